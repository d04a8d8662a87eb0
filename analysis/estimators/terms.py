"""An estimate as a sum of independent sample means, and the allocation of runs among them."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from rxn.analysis.estimators.estimate import quantile
from rxn.analysis.estimators.problem import MAX_RUNS, EstimationProblem, caution, positive, read_runs
from rxn.analysis.estimators.sums import Reals, Sums
from rxn.analysis.estimators.tasks import GRAIN, checking_size, cut, firing_cost, for_checking, simulate
from rxn.compiler.estimators.coupled_pair import HALT, paired_name
from rxn.compiler.estimators.observables import Rewrite, observable_name
from rxn.dsl.errors import SimulationError, UsageError
from rxn.runtime.arguments.request import Request
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.scheduler import Cancellation
from rxn.runtime.results.datasets import columns_of

PILOT = 128
_MAX_GROWTH = 8
"""A round multiplies the number of samples by at most this, since an early estimate of the variance is rough."""
_SAMPLES_PER_KURTOSIS = 16
"""With this many samples for each unit of kurtosis, a variance is known to within a quarter."""
_VARIANCE_SAMPLES, _VARIANCE_WORK = 2048, 1e9
"""The limit on sampling a term only to confirm its variance: these samples or this work, whichever is more."""
_MIN_CONSTANT_SAMPLES, _MAX_CONSTANT_SAMPLES = 512, 2**17
"""The limits on the number of samples that are taken of a term whose samples have all been equal."""
_USUAL_KURTOSIS = 10
_UNDERESTIMATE, _GROSS_UNDERESTIMATE = 1.1, 2
"""The factors by which a larger sample must raise a standard error to join an estimate, and to cause a warning."""


class Term:
    """One sample mean of a sum, as [expression][time]. A sample is the mean of `group` consecutive runs."""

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
        choice, record = self.recipe.choice, [observable_name(n) for n in range(len(problem.expressions))]
        record += [HALT, paired_name(HALT)] * (HALT in choice.plan.model.declarations)
        self.request = problem.request_for(self.recipe, record, settings, *stream)
        self.firing_cost = firing_cost(choice)
        self.fixed_cost = 100.0 + 2 * choice.plan.size * choice.plan.voxels + 3 * self.request.bytes_per_run
        """The cost of a run apart from its firings, in roughly nanoseconds."""
        self.variance_budget = _VARIANCE_WORK
        self.size = self.firings = 0
        self.sums: Sums
        self.stopped = 0.0
        """The number of runs that a `stop when` ended. Each copy of a coupled pair counts for a half."""

    def add(self, sums: Sums, firings: int, stopped: float) -> None:
        self.sums = self.sums.merged(sums) if self.size else sums
        self.size, self.firings = self.sums.size, self.firings + firings
        self.stopped += stopped

    @property
    def cost(self) -> float:
        """The mean cost of one sample, in roughly nanoseconds."""
        return self.group * self.fixed_cost + self.firing_cost * self.firings / self.size

    @property
    def variance(self) -> Reals:
        return self.sums.variance * self.weight**2

    @property
    def kurtosis(self) -> float:
        """The largest kurtosis of any expression, each at the time of its largest variance, which sets the runs."""
        times = self.sums.squares.argmax(axis=1)
        return float(self.sums.kurtosis[np.arange(len(times)), times].max())

    def credible_size(self, terms: Sequence["Term"]) -> float:
        """Return the samples needed to trust the variance, in proportion to its part in the error of `terms`."""
        errors = {term: float(term.variance.max()) / term.size for term in terms}
        return _SAMPLES_PER_KURTOSIS * self.kurtosis * errors[self] / (sum(errors.values()) or 1)

    def min_size(self, terms: Sequence["Term"], tolerance: float) -> float:
        """Return the fewest samples that this term needs, however small its variance seems."""
        affordable = self.variance_budget / self.cost
        size = min(self.credible_size(terms), max(_VARIANCE_SAMPLES, affordable))
        if not self.sums.squares.any(axis=1).all():  # enough that one sample off by 1 would not matter
            enough = max(3 * abs(self.weight) / tolerance, affordable, _MIN_CONSTANT_SAMPLES)
            return max(size, min(enough, _MAX_CONSTANT_SAMPLES))
        return size


def _sample(
    recipe: Recipe, request: Request, runs: range, group: int, cancellation: Cancellation
) -> tuple[Sums, int, float, Reals | float]:
    start = recipe.prepared().inputs.start(request.settings)
    batch = simulate(recipe, request, runs, start, cancellation)
    columns = columns_of(batch, request)
    ends = [columns.pop(name)[:, -1] for name in (HALT, paired_name(HALT)) if name in columns] or [batch.stop_times]
    rows = np.stack(list(columns.values()), axis=1, dtype=float)
    sums = Sums.of(rows.reshape(-1, group, *rows.shape[1:]).mean(axis=1) if group > 1 else rows)
    return sums, batch.firings, float(np.isfinite(ends).sum() / len(ends)), batch.total_evidence


def extend(problem: EstimationProblem, sizes: Mapping[Term, float], span: tuple[float, float] = (0, 0)) -> None:
    """Sample each term until it has the number of samples in `sizes`, while progress moves through `span`."""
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
    for (sums, firings, stopped, evidence), (term, runs) in zip(problem.map(calls, span), tasks, strict=True):
        term.add(sums, firings, stopped)
        problem.evidence += evidence
        problem.firings, problem.runs = problem.firings + firings, problem.runs + len(runs)


@dataclass(frozen=True)
class Goal:
    """When to stop sampling: at a standard error of `tolerance`, or else after `runs` runs of each term."""

    tolerance: float | None
    runs: int

    @classmethod
    def read(cls, tolerance: object, runs: object) -> "Goal":
        if tolerance is not None and runs is not None:
            raise UsageError("give a tolerance or a number of runs, not both")
        return cls(None if tolerance is None else positive("tolerance", tolerance), read_runs(runs))


Allocation = Callable[[Sequence[Term]], list[float]]


def by_variance(terms: Sequence[Term]) -> list[float]:
    """Return the relative sample sizes that reach a standard error with the least work (Neyman allocation)."""
    return [math.sqrt(term.variance.max() / term.cost) for term in terms]


def sample_to_goal(
    problem: EstimationProblem,
    terms: Sequence[Term],
    goal: Goal,
    allocation: Allocation = by_variance,
    span: tuple[float, float] = (0, 1),
) -> None:
    """Sample the terms until the goal is met, in the proportions that `allocation` gives, and check their variance.

    A few runs can all miss a rare branch, and so show a variance that is far too small. So where runs are cheap, many
    more are made. If those show a larger variance they join the estimate or, if its runs are fixed, cause a warning.
    """
    _sample_in_rounds(problem, terms, goal, allocation, span)
    larger = _larger_samples(problem, terms, goal, span[1])
    _check_finite(problem, larger if goal.tolerance else [])
    error = stderr(terms)
    better = np.sqrt(sum(more.variance / term.size for more, term in zip(larger, terms, strict=True)))
    if goal.tolerance and (better > _UNDERESTIMATE * error).any():
        for term, more in zip(terms, larger, strict=True):
            runs = (more.size - term.size) * term.group
            problem.runs, problem.checking_runs = problem.runs + runs, problem.checking_runs - runs
            problem.firings += more.firings - term.firings
            term.sums, term.size, term.firings, term.stopped = more.sums, more.size, more.firings, more.stopped
        _sample_in_rounds(problem, terms, goal, allocation, (span[1], span[1]))
    elif not goal.tolerance:
        # The interval already allows for the noise in a variance, and a standard error of 0 has its own warning.
        widening = quantile(terms[0].size - 1) / quantile(math.inf)
        error, better = error.max(axis=1), better.max(axis=1)
        for n in np.flatnonzero((error > 0) & ~(better <= _GROSS_UNDERESTIMATE * widening * error)):
            caution(
                f"the standard error for '{problem.expressions[n]}' is doubtful: {larger[0].size:,} samples show "
                f"outcomes that the first {terms[0].size:,} missed, and put it at {better[n]:.2g}, not {error[n]:.2g}",
                "ask for more runs, or give a tolerance",
            )


def _larger_samples(problem: EstimationProblem, terms: Sequence[Term], goal: Goal, progress: float) -> list[Term]:
    """Return a copy of each term that has gone on sampling, for as long as that is cheap."""
    larger = [copy.copy(term) for term in terms]
    with problem.checking():
        for term in larger:
            term.request = for_checking(term.request)
        while True:
            size = checking_size(sum(term.cost for term in larger), goal.tolerance is not None)
            if not (sizes := {term: min(size, _MAX_GROWTH * term.size) for term in larger if size > 1.5 * term.size}):
                return larger
            extend(problem, sizes, (progress, progress))
    return list(terms)


def _sample_in_rounds(
    problem: EstimationProblem, terms: Sequence[Term], goal: Goal, allocation: Allocation, span: tuple[float, float]
) -> None:
    fixed = {term: -(-goal.runs // term.group) for term in terms}
    extend(problem, {term: PILOT if goal.tolerance else min(PILOT, fixed[term]) for term in terms}, (span[0],) * 2)
    while True:
        _check_finite(problem, terms)
        wanted = _wanted(terms, goal.tolerance, allocation) if goal.tolerance else fixed
        if all(size <= term.size for term, size in wanted.items()):
            return
        if (runs := sum(wanted.values())) > MAX_RUNS:
            raise SimulationError(f"a standard error of {goal.tolerance:g} would take about {runs:.1g} runs; raise it")
        sizes = {term: max(min(size, _MAX_GROWTH * term.size), term.size) for term, size in wanted.items()}
        work, done, due = (
            sum(term.cost * max(size.get(term, 0), term.size) for term in terms) for size in (wanted, {}, sizes)
        )
        extend(
            problem, sizes, (float(np.interp(done / work, (0, 1), span)), float(np.interp(due / work, (0, 1), span)))
        )


def _wanted(terms: Sequence[Term], tolerance: float, allocation: Allocation) -> dict[Term, float]:
    """Return the sample size that each term needs for the tolerance, judged by its samples so far."""
    wanted = [term.min_size(terms, tolerance) for term in terms]
    if stderr(terms).max() > tolerance:
        parts = allocation(terms)
        spread = sum(term.variance / part for term, part in zip(terms, parts, strict=True) if part)
        scale = 1.02 * float(np.max(spread)) / tolerance / tolerance  # a little over, or the last rounds would be tiny
        wanted = [max(floor, scale * part if part else 0) for floor, part in zip(wanted, parts, strict=True)]
    return {term: size + GRAIN * (size > term.size) for term, size in zip(terms, wanted, strict=True)}


def _check_finite(problem: EstimationProblem, terms: Sequence[Term]) -> None:
    for term in terms:
        for expression, time in np.argwhere(~np.isfinite(term.sums.mean + term.sums.squares)):
            raise SimulationError(
                f"'{problem.expressions[expression]}' is infinite or not a number in some run at time "
                f"{problem.request.times[time]:.10g}; 'if ... then ... else' can give it a value there"
            )


def share_stopped(terms: Sequence[Term]) -> float:
    """Return the share of the terms' runs that a `stop when` ended."""
    return sum(term.stopped for term in terms) / sum(term.size * term.group for term in terms)


def stderr(terms: Sequence[Term]) -> Reals:
    """Return the standard error of the sum of the terms."""
    return np.asarray(np.sqrt(sum(term.variance / term.size for term in terms)))


def mean_and_error(problem: EstimationProblem, terms: Sequence[Term], subject: str = "'{}'") -> Reals:
    """Return the value, the standard error and the two ends of the interval, each as [expression][time]."""
    value, error = sum(term.weight * term.sums.mean for term in terms), stderr(terms)
    for expression in np.flatnonzero(~error.any(axis=1)):
        caution(
            f"{subject.format(problem.expressions[expression])} was the same in all {terms[-1].size:,} samples, "
            "so its standard error of 0 cannot allow for anything rarer",
            "'rxn probability' finds rare events",
        )
    half = quantile(min(term.size for term in terms) - 1) * error
    return np.array([value, error, value - half, value + half])


def warn_of_heavy_tails(terms: Sequence[Term], subjects: Sequence[str], hint: str) -> None:
    """Warn of each term whose kurtosis is too high for its variance to be trusted at its sample size."""
    for term, subject in zip(terms, subjects, strict=True):
        if term.kurtosis > _USUAL_KURTOSIS and term.size < term.credible_size(terms):
            caution(
                f"the variance of {subject} is doubtful, and so is the standard error: "
                f"its kurtosis is {term.kurtosis:,.0f}, so it rests on a few of its {term.size:,} samples",
                hint,
            )
