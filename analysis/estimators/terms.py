"""An estimate as a sum of independent sample means, and the sharing of runs among them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rxn.analysis.estimators.estimate import quantile
from rxn.analysis.estimators.problem import MAX_RUNS, EstimationProblem, caution, positive, read_runs
from rxn.analysis.estimators.sums import Reals, Sums
from rxn.analysis.estimators.tasks import GRAIN, cut, firing_cost, simulate
from rxn.compiler.estimators.observables import Rewrite, observable_name
from rxn.dsl.errors import SimulationError, UsageError
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.request import Request
from rxn.runtime.execution.scheduler import Cancellation
from rxn.runtime.results.datasets import columns_of

PILOT = 128
_GROWTH = 8
"""A round multiplies the samples by this at most, since an early variance is rough."""
_SAMPLES_A_KURTOSIS = 16
"""With so many, a variance is known to a quarter."""
_PATIENT_SAMPLES, _PATIENT_WORK = 2048, 1e9
"""How far a term is sampled only to firm up its variance: the more of these samples and this work."""
_MIN_ALIKE, _MAX_ALIKE = 512, 2**17
_USUAL_KURTOSIS = 10


class Term:
    """One sample mean, as [expression][time]. A sample is the mean of `group` neighbouring runs."""

    def __init__(
        self,
        problem: EstimationProblem,
        rewrite: Rewrite,
        settings: Mapping[str, float],
        stream: tuple[int, ...] = (),
        weight: float = 1.0,
        group: int = 1,
    ) -> None:
        self.recipe, self.weight, self.group = problem.recipe(rewrite), weight, group
        self.request = problem.request_for(
            self.recipe, [observable_name(n) for n in range(len(problem.expressions))], settings, *stream
        )
        choice = self.recipe.choice
        self.firing_cost = firing_cost(choice)
        self.fixed_cost = 100.0 + 2 * choice.plan.size * choice.plan.voxels + 3 * self.request.bytes_per_run
        """Of a run, in roughly nanoseconds."""
        self.patient_work = _PATIENT_WORK
        self.size = self.firings = 0
        self.sums: Sums

    def add(self, sums: Sums, firings: int) -> None:
        self.sums = self.sums.merged(sums) if self.size else sums
        self.size, self.firings = self.sums.size, self.firings + firings

    @property
    def cost(self) -> float:
        """Of a sample."""
        return self.group * self.fixed_cost + self.firing_cost * self.firings / self.size

    @property
    def variance(self) -> Reals:
        return self.sums.variance * self.weight**2

    @property
    def kurtosis(self) -> float:
        """Of each expression where it varies most, since that is what sets the runs."""
        times = self.sums.squares.argmax(axis=1)
        return float(self.sums.kurtosis[np.arange(len(times)), times].max())

    def credible_size(self, terms: Sequence["Term"]) -> float:
        """The samples that it takes to believe the variance, as far as it counts in the error of `terms`."""
        errors = {term: float(term.variance.max()) / term.size for term in terms}
        return _SAMPLES_A_KURTOSIS * self.kurtosis * errors[self] / (sum(errors.values()) or 1)

    def fewest(self, terms: Sequence["Term"], tolerance: float) -> float:
        affordable = self.patient_work / self.cost
        fewest = min(self.credible_size(terms), max(_PATIENT_SAMPLES, affordable))
        if not self.sums.squares.any(axis=1).all():  # enough that one sample off by 1 would not matter
            return max(fewest, min(max(3 * abs(self.weight) / tolerance, affordable, _MIN_ALIKE), _MAX_ALIKE))
        return fewest


def _sample(recipe: Recipe, request: Request, runs: range, group: int, cancellation: Cancellation) -> tuple[Sums, int]:
    start = recipe.prepared().inputs.start(request.settings)
    batch = simulate(recipe, request, runs, start, cancellation)
    rows = np.stack(list(columns_of(batch, request).values()), axis=1, dtype=float)
    return Sums.of(rows.reshape(-1, group, *rows.shape[1:]).mean(axis=1) if group > 1 else rows), batch.firings


def extend(problem: EstimationProblem, sizes: Mapping[Term, float], span: tuple[float, float] = (0, 0)) -> None:
    """Sample each term until it has so many samples."""
    tasks = [
        (term, runs)
        for term, size in sizes.items()
        for runs in cut(
            range(term.size * term.group, math.ceil(size) * term.group),
            term.cost / term.group if term.size else None,
            term.request.bytes_per_run,
        )
    ]
    calls = [partial(_sample, term.recipe, term.request, runs, term.group) for term, runs in tasks]
    for (sums, firings), (term, runs) in zip(problem.map(calls, span), tasks, strict=True):
        term.add(sums, firings)
        problem.firings, problem.runs = problem.firings + firings, problem.runs + len(runs)


@dataclass(frozen=True)
class Goal:
    """A standard error to reach, or else a number of runs for each term."""

    tolerance: float | None
    runs: int

    @classmethod
    def read(cls, tolerance: object, runs: object) -> "Goal":
        if tolerance is not None and runs is not None:
            raise UsageError("give a tolerance or a number of runs, not both")
        return cls(None if tolerance is None else positive("tolerance", tolerance), read_runs(runs))


Shares = Callable[[Sequence[Term]], list[float]]


def by_variance(terms: Sequence[Term]) -> list[float]:
    """The proportions that reach a standard error with the least work."""
    return [math.sqrt(term.variance.max() / term.cost) for term in terms]


def reach(
    problem: EstimationProblem,
    terms: Sequence[Term],
    goal: Goal,
    shares: Shares = by_variance,
    span: tuple[float, float] = (0, 1),
) -> None:
    fixed = {term: -(-goal.runs // term.group) for term in terms}
    extend(problem, {term: PILOT if goal.tolerance else min(PILOT, fixed[term]) for term in terms}, (span[0],) * 2)
    while True:
        _check_finite(problem, terms)
        wanted = _wanted(terms, goal.tolerance, shares) if goal.tolerance else fixed
        if all(size <= term.size for term, size in wanted.items()):
            return
        if (runs := sum(wanted.values())) > MAX_RUNS:
            raise SimulationError(f"a standard error of {goal.tolerance:g} would take about {runs:.1g} runs; raise it")
        sizes = {term: max(min(size, _GROWTH * term.size), term.size) for term, size in wanted.items()}
        work, done, due = (
            sum(term.cost * max(size.get(term, 0), term.size) for term in terms) for size in (wanted, {}, sizes)
        )
        extend(
            problem, sizes, (float(np.interp(done / work, (0, 1), span)), float(np.interp(due / work, (0, 1), span)))
        )


def _wanted(terms: Sequence[Term], tolerance: float, shares: Shares) -> dict[Term, float]:
    wanted = [term.fewest(terms, tolerance) for term in terms]
    if stderr(terms).max() > tolerance:
        parts = shares(terms)
        spread = sum(term.variance / part for term, part in zip(terms, parts, strict=True) if part)
        scale = 1.02 * float(np.max(spread)) / tolerance / tolerance  # a little over, or the last rounds would be tiny
        wanted = [max(least, scale * part if part else 0) for least, part in zip(wanted, parts, strict=True)]
    return {term: size + GRAIN * (size > term.size) for term, size in zip(terms, wanted, strict=True)}


def _check_finite(problem: EstimationProblem, terms: Sequence[Term]) -> None:
    for term in terms:
        for expression, time in np.argwhere(~np.isfinite(term.sums.mean + term.sums.squares)):
            raise SimulationError(
                f"'{problem.expressions[expression]}' is infinite or not a number in some run at time "
                f"{problem.request.times[time]:.10g}; 'if ... then ... else' can give it a value there"
            )


def stderr(terms: Sequence[Term]) -> Reals:
    return np.asarray(np.sqrt(sum(term.variance / term.size for term in terms)))


def figures(problem: EstimationProblem, terms: Sequence[Term], subject: str = "'{}'") -> Reals:
    """The value, its error and the ends of its interval, each as [expression][time]."""
    value, error = sum(term.weight * term.sums.mean for term in terms), stderr(terms)
    for expression in np.flatnonzero(~error.any(axis=1)):
        caution(
            f"{subject.format(problem.expressions[expression])} was the same in all {terms[-1].size:,} samples, "
            "so its standard error of 0 cannot allow for anything rarer",
            "'rxn probability' finds rare events",
        )
    half = quantile(min(term.size for term in terms) - 1) * error
    return np.array([value, error, value - half, value + half])


def doubt(terms: Sequence[Term], subjects: Sequence[str], hint: str) -> None:
    for term, subject in zip(terms, subjects, strict=True):
        if term.kurtosis > _USUAL_KURTOSIS and term.size < term.credible_size(terms):
            caution(
                f"the variance of {subject} is doubtful, and so is the standard error: "
                f"its kurtosis is {term.kurtosis:,.0f}, so it rests on a few of its {term.size:,} samples",
                hint,
            )
