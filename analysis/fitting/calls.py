"""Checks the arguments of `rxn.fit` and `rxn.likelihood`, and sees a fit through interruptions."""

import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from rxn.analysis.estimators import problem as estimators
from rxn.analysis.estimators.estimate import Estimate
from rxn.analysis.fitting import job as jobs
from rxn.analysis.fitting.context import Context
from rxn.analysis.fitting.job import Job
from rxn.analysis.fitting.likelihoods import choice
from rxn.analysis.fitting.likelihoods.choice import ESTIMATORS as ESTIMATORS
from rxn.analysis.fitting.priors import read_prior
from rxn.analysis.fitting.problem import pose
from rxn.analysis.fitting.results import storage
from rxn.analysis.fitting.results.fit import Fit, fit_of, job_of
from rxn.analysis.fitting.samplers.distance import Distance
from rxn.dsl.errors import Diagnostic, UsageError, warn
from rxn.runtime.arguments.request import make_request, refuse_unknown
from rxn.runtime.compiled_model import CompiledModel
from rxn.runtime.execution.cluster import as_executor
from rxn.runtime.execution.scheduler import Progress, Scheduler
from rxn.runtime.files import refuse_overwriting, require_writable
from rxn.runtime.simulator import compile_model

_SAVE_SECONDS = 20


class Call:
    """The problem that the shared arguments pose, with the seed and the scheduler."""

    def __init__(
        self,
        compiled: CompiledModel,
        data: Any,
        noise: Mapping[str, str] | None,
        priors: Mapping[str, str],
        snapshots: bool,
        start: object,
        progress: Progress | None = None,
        **options: Any,
    ) -> None:
        refuse_unknown(options, estimators.Options.__annotations__)
        request = make_request(compiled.inputs, times=[0], seed=options.get("seed"), threads=options.get("threads"))
        self._max_firings = _count("max_firings", options.get("max_firings"), 2**50)
        self._scheduler = Scheduler(request.threads, as_executor(options.get("executor")))
        self._seed, self._has_seed, self._progress = request.seed, options.get("seed") is not None, progress
        self._problem = pose(compiled, data, noise, options.get("set"), priors, snapshots, start)
        self._priors = [read_prior(name, text, self._problem.recipe.prepared().inputs) for name, text in priors.items()]
        self._files = [compiled.model.source.name, *([os.fspath(data)] if isinstance(data, str | os.PathLike) else [])]
        self._fraction = 0.0
        if compiled.program.plan.has_warnings:
            warn([Diagnostic("a fit does not report 'warn when' or constraints", severity="notice")])

    def likelihood(self, estimator: str, particles: int | None, repeats: int) -> Estimate:
        particles, repeats = _count("particles", particles, 10**8), _count("repeats", repeats, 10**6) or 1
        context = Context([], self._seed, self._max_firings, self._scheduler, self._report)
        found = choice.estimate(self._problem, estimator, particles, repeats, context)
        self._check_method({})
        return found

    def fit(
        self,
        estimator: str,
        chains: int,
        draws: int | None,
        particles: int | None,
        summary: Callable[[Any], Any] | None,
        distance: Callable[[Any, Any], float] | None,
        output: str | os.PathLike[str] | None,
        resume: bool | Fit | str | os.PathLike[str],
    ) -> Fit:
        own = [name for name, given in (("summary", summary), ("distance", distance)) if given is not None]
        if not all(callable(given) for given in (summary, distance) if given is not None):
            raise UsageError("summary and distance are functions")
        if own and estimator not in ("auto", "abc"):
            raise UsageError(f"{own[0]} belongs to the estimator 'abc'")
        if particles is not None and (own or estimator in ("fsp", "abc")):
            raise UsageError("particles belongs to the estimator 'particle'; draws sets the size of the sample")
        for name in {"chain", "draw"} & {prior.name for prior in self._priors}:
            raise UsageError(f"cannot fit '{name}', which is the name of a dimension of the posterior; rename it")
        counts = _count("chains", chains, 1000) or 4, _count("particles", particles, 10**8)
        options = jobs.Options(estimator, self._seed, *counts, self._max_firings, " and a ".join(own))
        draws, path = _count("draws", draws, 10**7), Path(output) if output else None
        if resume is True and path and not path.exists():
            resume = False  # as after a kill during the first search
        job = self._resumed(options, path if resume is True else resume) if resume else None
        if job and job.estimator == "abc" and draws not in (None, size := job.draws.shape[1]):
            raise UsageError(f"cannot resume: the earlier fit has {size:,} draws, and ABC cannot change their number")
        if path:
            if path.suffix.lower() != ".nc":
                raise UsageError(f"a fit is written as netCDF, so {path} must end in .nc")
            refuse_overwriting(path, *self._files)
            require_writable(path)
        seed, measure = (job.options if job else options).seed, Distance(self._problem.data, summary, distance)
        context = Context(self._priors, seed, self._max_firings, self._scheduler, self._report)
        saved_at = time.monotonic()
        job = job or jobs.begin(self._problem, options, draws, measure, context)
        try:
            for job, self._fraction in jobs.rounds(job, draws, measure, context):  # noqa: B020
                self._report()
                if path and time.monotonic() > saved_at + _SAVE_SECONDS:
                    storage.write(job, path)
                    saved_at = time.monotonic()
        except KeyboardInterrupt:
            job = replace(job, best=None)
        finally:
            if path:
                storage.write(job, path)
        found = fit_of(job)
        warn(found.warnings)
        if found.is_complete:
            self._check_method(found.best)
        return found

    def _report(self) -> None:
        if self._progress:
            self._progress(self._fraction)

    def _resumed(self, options: jobs.Options, source: Any) -> Job:
        """Return the job to go on from, after checking that it is the one that is asked for now."""
        if not isinstance(source, Fit | str | os.PathLike):
            raise UsageError("resume takes a Fit or its file, or True to go on from the file that is to be written")
        job = job_of(source) if isinstance(source, Fit) else storage.read(Path(source))
        options = options if self._has_seed else options._replace(seed=job.options.seed)
        old, new = _described(job.problem, job.priors, job.options), _described(self._problem, self._priors, options)
        if different := [name for name in old if old[name] != new[name]]:
            raise UsageError(f"cannot resume: the earlier fit differs in its {' and '.join(different)}")
        return job

    def _check_method(self, values: Mapping[str, float]) -> None:
        """Make ordinary runs with an approximate method, so that it can warn if its assumptions break."""
        problem, data = self._problem, self._problem.data
        if not problem.recipe.choice.method.exact and not problem.is_deterministic:
            simulator = compile_model(problem.model, problem.recipe.method, problem.recipe.options)
            settings = {**problem.settings, **data.condition(len(data) - 1), **values}
            times = sorted(set(data.time[:: 1 + len(data) // 100]))
            simulator.run(times=times, start=problem.start_time, runs=200, seed=self._seed, set=settings, record=[])


def _count(name: str, given: object, maximum: int) -> int | None:
    return None if given is None else int(estimators.positive(name, given, maximum, is_whole=True))


def _described(problem: Any, priors: Any, options: jobs.Options) -> dict[str, str]:
    """Return all that decides the draws, by what a message calls it."""
    recipe, data = problem.recipe, replace(problem.data, source="", lines=problem.data.series, labels=[])
    parts = {"model": recipe.model.sha256, "method": (recipe.method, recipe.options), "data": data, "priors": priors}
    parts |= {"noise": problem.noise_texts, "settings": problem.settings, "start": problem.start, **options._asdict()}
    return {name.replace("_", " "): repr(storage.plain(part)) for name, part in parts.items()}
