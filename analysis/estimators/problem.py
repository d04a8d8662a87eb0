"""The checked arguments that all estimators share, and the count of the work that they have done."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rxn.analysis.estimators.estimate import Estimate
from rxn.compiler.estimators.observables import Rewrite
from rxn.compiler.methods.options import Positive
from rxn.compiler.plan.plan import Semantics
from rxn.dsl.errors import Diagnostic, SimulationError, UsageError, error_at, warn
from rxn.dsl.model.inputs import TimeSeries
from rxn.runtime.arguments.request import Request, make_request, refuse_unknown, varies
from rxn.runtime.compiled_model import CompiledModel
from rxn.runtime.execution.assumptions import blank_evidence, warn_of_violation
from rxn.runtime.execution.cluster import as_executor
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.scheduler import Progress, Scheduler, Task
from rxn.runtime.results.stopping import STOPPED, warn_of_unstopped

T = TypeVar("T")

DEFAULT_RUNS = 10_000
MAX_RUNS = 10**13


class Options(TypedDict, total=False):
    """The keywords of `Simulator.run` that every estimator takes too."""

    seed: int | None
    set: Mapping[str, object] | None
    threads: int | None
    max_firings: int | None
    executor: Any


class EstimationProblem:
    """The expressions to estimate in a model, the times and settings, and the scheduler for the runs."""

    def __init__(
        self,
        compiled: CompiledModel,
        expressions: str | Sequence[str],
        until: float | None = None,
        points: int | None = None,
        times: ArrayLike | None = None,
        progress: Progress | None = None,
        executor: Any = None,
        **options: Any,
    ) -> None:
        if "start" in options:
            raise UsageError(
                "an estimator takes no start: its runs begin at time 0, and cannot go on from an earlier stage; "
                "write the change between the stages as an event, or take the mean of Simulator.run(start=...)"
            )
        refuse_unknown(options, Options.__annotations__)
        if varies(compiled.model, options.get("set")):
            raise UsageError("an estimator chooses its own runs, so each name in set takes one value")
        self.expressions = listed("expressions", expressions)
        self._recipe = replace(compiled.recipe, expressions=self.expressions)
        if compiled.program.plan.semantics is Semantics.DETERMINISTIC:
            hint = f"'rxn run -m {compiled.method}' gives its one solution"
            raise error_at(None, f"the method '{compiled.method}' has no noise to estimate", hint)
        program, self.inputs, warnings = self._recipe.prepared()
        self.choice, self.model = program.choice, program.plan.model
        is_at_end = points is None and times is None
        self.request = make_request(self.inputs, until, 1 if is_at_end else points, times, runs=1, **options)
        self._given: Mapping[str, object] = options.get("set") or {}
        self._tables = {name: value for name, value in self.request.settings.items() if isinstance(value, TimeSeries)}
        self.start = self.inputs.start(self.request.settings)
        warn([*warnings, *self.request.notices, *self.start.notices])
        if self.choice.plan.has_warnings:
            warn([Diagnostic("an estimator does not report 'warn when' or constraints", severity="notice")])
        self.axes: dict[str, list[Any]] = {} if isinstance(expressions, str) else {"expression": [*self.expressions]}
        self.axes |= {} if is_at_end else {"time": self.request.times.tolist()}
        self._scheduler, self._progress = Scheduler(self.request.threads, as_executor(executor)), progress
        self.firings = self.runs = 0
        self.evidence = blank_evidence(self.choice)
        """The evidence on the method's assumptions, summed over all runs."""
        self.checking_runs = 0
        """The further runs that were made to check the estimate, and are no part of it."""

    def map(self, tasks: Sequence[Task[T]], span: tuple[float, float]) -> Iterator[T]:
        """Yield the result of each task in order, while the reported progress moves through `span`."""
        done = 0

        def report() -> None:
            if self._progress:
                self._progress(span[0] + (span[1] - span[0]) * done / len(tasks))

        with closing(self._scheduler.map(tasks, report)) as results:
            for result in results:
                done += 1
                report()
                yield result

    def recipe(self, rewrite: Rewrite) -> Recipe:
        """Return the recipe of the model that observes the expressions, as `rewrite` changes it."""
        return replace(self._recipe, rewrite=rewrite)

    def request_for(self, recipe: Recipe, record: list[str], settings: Mapping[str, float], *stream: int) -> Request:
        """Return the request for a recipe's runs, with random numbers that are independent for each `stream`.

        With no stream, the runs are those that `Simulator.run` gives for the same seed.
        """
        base = self.request
        seed = int(np.random.SeedSequence(base.seed, spawn_key=stream).generate_state(1, np.uint64)[0])
        options: dict[str, Any] = {"runs": 1, "threads": 1, "max_firings": base.max_firings, "record": record}
        request = make_request(
            recipe.prepared().inputs, times=base.times, seed=seed if stream else base.seed, **options
        )
        return replace(request, settings={**settings, **self._tables})

    @property
    def settings(self) -> dict[str, float]:
        """The values that `set` gave, by name. The tables that it gave go into every request."""
        return {name: float(value) for name, value in self.request.settings.items() if name not in self._tables}

    def settings_with(self, name: str, value: object) -> dict[str, float]:
        """Return the settings if `name` is set too. A concentration in `set` then follows a change of the volume."""
        settings, _ = self.inputs.settings.read({**self._given, **self._tables, name: value}, 1)
        return {name: float(value) for name, value in settings.items() if name not in self._tables}

    @contextmanager
    def checking(self) -> Iterator[None]:
        """Count the runs made inside as checking runs. If one of them fails, warn and go on after the block."""
        firings, runs = self.firings, self.runs
        try:
            yield
        except SimulationError as error:
            caution(f"the estimate may miss a rare outcome, since a further run that was to check it failed:\n{error}")
        self.checking_runs += self.runs - runs
        self.firings, self.runs = firings, runs

    def estimate(
        self, figures: Sequence[Any], estimator: str, method: str, stopped: float = 1, **rest: Any
    ) -> Estimate:
        """Return the `Estimate` whose value, standard error and two ends of the interval are `figures`.

        `stopped` is the share of the runs that a `stop when` ended, if the model has one.
        """
        rest["details"] = {**rest.get("details", {}), "checking_runs": self.checking_runs}
        if self.choice.plan.has_stop:
            rest["details"][STOPPED] = stopped
            warn_of_unstopped(stopped, self.request.times[-1], "the estimate takes those as they were then")
        warn_of_violation(self.choice, self.evidence)
        shape = tuple(map(len, self.axes.values()))
        value, stderr, low, high = (np.reshape(x, shape) if shape else np.asarray(x, float).item() for x in figures)
        return Estimate(
            value, stderr, (low, high), self.firings, self.runs, self.request.seed, estimator, method, self.axes, **rest
        )


def listed(what: str, given: Any) -> tuple[str, ...]:
    """Return the argument `what` as a tuple of texts, whether it was given as one text or as several."""
    texts = (given,) if isinstance(given, str) or not np.iterable(given) else tuple(given)
    if not texts or not all(isinstance(text, str) and text.strip() for text in texts):
        raise UsageError(f"{what} must be one text or a list of some, not {given!r}")
    return tuple(text.strip() for text in texts)


def positive(name: str, value: object, maximum: float = np.inf, is_whole: bool = False) -> Any:
    """Return the argument `name` as a positive number, or raise a `UsageError`."""
    option = Positive("", 1, maximum, is_whole)
    try:
        return option.read(name, value)
    except UsageError:
        raise UsageError(f"{name} must be {option.values}, not {value!r}") from None


def read_runs(runs: object) -> int:
    """Return the argument `runs`, checked, or its default."""
    count: int = DEFAULT_RUNS if runs is None else positive("runs", runs, MAX_RUNS, is_whole=True)
    if count < 4:
        raise UsageError(f"a standard error needs at least 4 runs, not {count}")
    return count


def caution(message: str, hint: str = "") -> None:
    """Issue a warning about the quality of an estimate."""
    warn([Diagnostic(message, hint=hint, severity="warning")])
