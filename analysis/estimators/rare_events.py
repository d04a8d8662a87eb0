"""Estimates the probability of reaching a target, by multilevel splitting (the sSSA of Thanh, 2013, chapter 6).

At each stage, pilot runs choose the next level, and independent runs find the fraction that passes it. Each run that
passes is cloned, and its clones share its weight. The weight of a run that hits the target counts at once, so a poor
level function costs work and never adds bias.

Every weight descends from one of the first runs, its root. The roots' totals have the same mean and are uncorrelated,
since all survivors get the same number of clones. So their variance gives a standard error that allows for cloning.
"""

import copy
import math
from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxn.analysis.estimators.estimate import Estimate, quantile
from rxn.analysis.estimators.problem import EstimationProblem, caution
from rxn.analysis.estimators.sums import Reals
from rxn.analysis.estimators.tasks import checking_size, cut, firing_cost, for_checking, simulate
from rxn.compiler.abi import StateField, StateLayout
from rxn.compiler.estimators.observables import SPACE, observables, obstacle, refuse
from rxn.compiler.estimators.splitting import GOAL, OUTCOME, PEAK, Outcome, counting, level_function, splitting_kernel
from rxn.compiler.methods.info import DELAYED_EVENTS, DELAYS, INPUTS, VARIABLES
from rxn.dsl.errors import SimulationError, UsageError
from rxn.dsl.language.printer import expression_text
from rxn.runtime.arguments.request import Request
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.scheduler import Cancellation
from rxn.runtime.execution.states import States
from rxn.runtime.execution.worker import Batch
from rxn.runtime.memory import require_memory

ESTIMATORS = ("auto", "splitting", "plain")
_NOT_SPLIT = (SPACE, DELAYS, INPUTS, DELAYED_EVENTS, VARIABLES)
"""A model with any of these features is left to plain counting."""
_PASSING = 0.25
"""The fraction of the pilot runs that reach the level that they choose."""
_NOT_RARE = 0.1
"""When this fraction of the pilot runs hit the target, the target is the next level."""
_MIN_PILOT, _MAX_PILOT = 64, 512
_LAST_PILOT = 2**15
"""The most pilot runs that are tried before the level function is said to have stalled."""
_MIN_WEIGHT = 1e-100
_MIN_ROOTS = 30
_GROWTH, _IMPLAUSIBLE = 16, 1e-3
"""The growth of the checking runs from round to round, and the p-value at which they contradict the estimate."""
_MAX_TEXT_LENGTH = 80
_PILOT, _ESTIMATE, _PARENTS, _CHECK = range(4)
"""The independent streams of random numbers."""
_Z = 1.959963984540054


class _Outcomes(NamedTuple):
    """What became of some runs of a stage. `hit` and `passed` hold their numbers in the stage."""

    hit: NDArray[np.intp]
    passed: NDArray[np.intp]
    states: Reals
    """The final states of the runs that passed."""
    peaks: Reals
    """The highest level of each pilot run, which is infinite for a hit. Other runs have none."""
    firings: int
    evidence: Reals | float
    unstopped: int
    """The number of runs that went on to the end time."""


def _run_stage(
    recipe: Recipe,
    request: Request,
    runs: range,
    parents: Reals,
    clones: int,
    goal: float | None,
    cancellation: Cancellation,
) -> _Outcomes:
    """Simulate runs until they hit the target, pass the level `goal`, or end. Pilot runs have no goal.

    Run n is a clone of parent n // `clones`, and `parents` begins with the parent of the first of `runs`.
    """
    program, inputs, _ = recipe.prepared()
    start = copy.copy(inputs.start(request.settings))
    if not parents.size:  # plain counting clones nothing, so it suits a model whose state cannot be saved
        batch = simulate(recipe, request, runs, start, cancellation)
        hit = np.flatnonzero(batch.samples[:, -1, 0].view(float) == Outcome.HIT)
        return _Outcomes(runs.start + hit, hit[:0], parents, np.empty(0), *_tallies(batch))
    layout = StateLayout.of(program.plan)
    outcome, peak, threshold = (layout.column("parameter", name) for name in (OUTCOME, PEAK, GOAL))
    states = parents[np.arange(runs.start, runs.stop) // clones - runs.start // clones]
    states[:, [StateField.STOPPED, StateField.STAGE]] = 0  # the request has a seed of its own for each stage
    states[:, outcome] = Outcome.FAILED
    edge = math.inf if goal in (None, math.inf) else np.nextafter(goal, -math.inf)
    states[:, peak], states[:, threshold] = -math.inf if goal is None else edge, edge
    start.states = States(layout, states)
    batch = simulate(recipe, request, runs, start, cancellation, keeps_states=True)
    assert batch.final_states
    states = batch.final_states.rows
    hit, passed = (np.flatnonzero(states[:, outcome] == each) for each in (Outcome.HIT, Outcome.PASSED))
    states[hit, peak] = math.inf
    peaks = states[: len(runs) * (goal is None), peak].copy()
    return _Outcomes(runs.start + hit, runs.start + passed, states[passed], peaks, *_tallies(batch))


def _tallies(batch: Batch) -> tuple[int, Reals | float, int]:
    return batch.firings, batch.total_evidence, int(np.isnan(batch.stop_times).sum())


def probability(problem: EstimationProblem, runs: int, estimator: str) -> Estimate:
    """Estimate the probability of the problem's first expression, the target. A second is the level function."""
    has_level = len(problem.expressions) > 1
    if has_level and estimator == "plain":
        raise UsageError("the estimator 'plain' has no use for a level")
    if has_level or estimator == "splitting":
        refuse(problem.choice, "splitting", _NOT_SPLIT, "the estimator 'plain'")
    if not problem.choice.method.exact:
        message = f"the method '{problem.choice.method.name}' looks for the target only between its steps"
        caution(message, "an exact method misses no brief visit")
    splits = estimator != "plain" and not obstacle(problem.choice, _NOT_SPLIT)
    return _Splitting(problem, runs, splits).estimate()


class _Splitting:
    """One estimate of a probability: by splitting if `splits` and the event is rare, and otherwise by counting."""

    def __init__(self, problem: EstimationProblem, runs: int, splits: bool) -> None:
        self._problem, self._runs, self._splits = problem, runs, splits
        self._recipe = problem.recipe(splitting_kernel if splits else counting)
        self._states = States.fresh(self._recipe.choice.plan, 1).rows if splits else np.empty((1, 0))
        self._cost: float | None = None
        self._rows: list[dict[str, Any]] = []
        self._stall = ""
        self._unstopped = 0.0
        """The estimated probability that a run neither hits the target nor stops."""
        target, *given = observables(problem.model)
        function = level_function(problem.model, target)
        self._function = problem.expressions[1] if given else expression_text(function, _MAX_TEXT_LENGTH)

    def estimate(self) -> Estimate:
        level = self._next_level(0, -math.inf, 1.0) if self._splits else math.inf
        return self._split(level) if level < math.inf else self._count()

    def _count(self) -> Estimate:
        """Count the runs that hit the target, in constant memory, and give Wilson's interval."""
        runs = self._runs
        counts = [(len(p.hit), p.unstopped) for p in self._launch((0, _ESTIMATE), self._states, runs, math.inf)]
        hits, unstopped = map(sum, zip(*counts, strict=True))
        self._unstopped = unstopped / runs
        self._record_level(math.inf, runs, 0, hits)
        if not hits:
            raise SimulationError(self._failure())
        value = hits / runs
        centre, scale = value + _Z**2 / (2 * runs), 1 + _Z**2 / runs
        half = _Z * math.sqrt(value * (1 - value) / runs + (_Z / (2 * runs)) ** 2)
        low, high = (centre - half) / scale, (centre + half) / scale if hits < runs else 1
        return self._result("plain", [value, math.sqrt(value * (1 - value) / runs) or (1 - low) / _Z, low, high])

    def _split(self, level: float) -> Estimate:
        """Run stage after stage, from the first `level`, until no run passes."""
        require_memory(4 * self._runs * (32 + self._states.nbytes), "the states at a level", "ask for fewer runs")
        roots, clones, weight = np.arange(self._runs), self._runs, 1.0
        hits: list[tuple[NDArray[np.intp], Reals]] = []
        for stage in count():
            parts = list(self._launch((stage, _ESTIMATE), self._states, clones, level))
            hit, passed, self._states = map(np.concatenate, list(zip(*parts, strict=True))[:3])
            self._record_level(level, len(roots), len(passed), len(hit))
            self._unstopped += weight * sum(part.unstopped for part in parts) / self._runs
            hits.append((roots[hit], np.full(len(hit), weight)))
            if not len(passed):
                break
            clones = max(round(self._runs / len(passed)), 1)
            roots, weight = roots[passed].repeat(clones), weight / clones
            level = self._next_level(stage + 1, level, weight)
        totals = np.bincount(*map(np.concatenate, zip(*hits, strict=True))).astype(float)
        if not totals.any():
            raise SimulationError(self._failure())
        return self._weigh(totals)

    def _weigh(self, totals: Reals) -> Estimate:
        """Return the estimate, given the total weight with which each root's descendants hit the target."""
        runs, value, shares = self._runs, float(totals.sum()) / self._runs, totals / totals.sum()
        effective_roots = 1 / float((shares**2).sum())
        relative = math.sqrt(max(1 / effective_roots - 1 / runs, 1 / runs**2) * runs / (runs - 1))
        freedom = 1 / float(effective_roots**2 * (shares**4).sum())  # Satterthwaite's, one degree for each root
        factor = math.exp(quantile(max(freedom, 2)) * relative)  # a product of shares is skewed; its logarithm is not
        if effective_roots < _MIN_ROOTS:
            cause = f"the estimate rests on about {effective_roots:.0f} of the first runs"
            caution(f"the standard error is doubtful: {cause}", "give more runs, or a better level function")
        if self._stall:
            caution(f"{self._stall}, short of the target", "one that rises all the way would need fewer runs")
        figures = [value, value * relative, value / factor, min(value * factor, max(value, 1))]
        self._check_by_counting(figures[-1])
        return self._result("splitting", figures, level=self._function, effective_runs=effective_roots)

    def _check_by_counting(self, high: float) -> None:
        """Warn if cheap plain runs hit the target more often than `high` allows, by a way that no root took."""
        from scipy.special import pdtrc  # slow to import

        fresh = States.fresh(self._recipe.choice.plan, 1).rows
        with self._problem.checking():
            hits = runs = 0
            while (size := min(checking_size(self._cost or 1, True), _GROWTH * runs + _MIN_PILOT) - runs) > runs:
                hits += sum(len(part.hit) for part in self._launch((0, _CHECK, runs), fresh, size, math.inf))
                runs += size
            if hits and pdtrc(hits - 1, runs * high) < _IMPLAUSIBLE:
                caution(
                    f"the estimate is too low: {hits:,} of {runs:,} further plain runs reached the target, "
                    "by a way that the levels missed",
                    "give more runs, a level function that rises along that way too, or use the estimator 'plain'",
                )

    def _record_level(self, level: float, runs: int, passed: int, hit: int) -> None:
        self._rows.append(
            {"level": level if level < math.inf else "target", "runs": runs, "passed": passed, "hit": hit}
        )

    def _result(self, estimator: str, figures: list[float], **details: object) -> Estimate:
        method = self._recipe.choice.method.name
        stopped = max(1 - self._unstopped, 0)
        return self._problem.estimate(figures, estimator, method, stopped, levels=tuple(self._rows), details=details)

    def _next_level(self, stage: int, level: float, weight: float) -> float:
        """Choose a level strictly above `level` from pilot runs. Infinity stands for the target itself."""
        pilot_runs = min(max(self._runs // 5, _MIN_PILOT), _MAX_PILOT)
        picks = np.random.default_rng(np.random.SeedSequence(self._problem.request.seed, spawn_key=(stage, _PARENTS)))
        sizes = (pilot_runs, min(max(self._runs, 4 * pilot_runs), _LAST_PILOT)) if weight > _MIN_WEIGHT else ()
        for attempt, size in enumerate(sizes):
            parents = self._states[picks.integers(len(self._states), size=size)]
            parts = self._launch((stage, _PILOT, attempt), parents, 1, None)
            peaks = np.sort(np.concatenate([part.peaks for part in parts]))
            if peaks[-math.ceil(_NOT_RARE * size)] == math.inf:
                return math.inf
            higher = peaks[(peaks > (peaks[0] if stage == 0 else level)) & (peaks < math.inf)]
            if len(higher):
                return float(higher[-min(math.ceil(_PASSING * size), len(higher))])
            if peaks[-1] == math.inf and attempt == 0:  # the target is the next step
                return math.inf
        top = level if stage else peaks[0]
        self._stall = f"the level function '{self._function}' stalled at {top:.10g}"
        if weight <= _MIN_WEIGHT:
            self._stall = f"at the level {top:.10g} of '{self._function}' the probability was below {_MIN_WEIGHT:g}"
        return math.inf

    def _launch(self, stream: tuple[int, ...], parents: Reals, clones: int, level: float | None) -> Iterator[_Outcomes]:
        """Simulate `clones` runs from each of `parents` towards `level`, and yield the outcome of each task."""
        problem, size = self._problem, len(parents) * clones
        request = problem.request_for(self._recipe, [OUTCOME], problem.settings, *stream)
        request = for_checking(request) if stream[1] == _CHECK else request
        # The progress bar cannot know how many stages are to come.
        span = (1 - 0.9 ** stream[0], 1 - 0.9 ** (stream[0] + 1)) if level != math.inf else (1 - 0.9 ** stream[0], 1)
        span = (1, 1) if stream[1] == _CHECK else span
        for runs in self._rounds(size):
            tasks = cut(runs, self._cost, parents[0].nbytes)
            calls = [
                partial(
                    _run_stage, self._recipe, request, t, parents[t[0] // clones : t[-1] // clones + 1], clones, level
                )
                for t in tasks
            ]
            before = problem.firings
            for part in problem.map(calls, span if level is not None else (span[0],) * 2):
                problem.firings += part.firings
                problem.evidence += part.evidence
                yield part
            problem.runs += len(runs)
            self._cost = 500 + firing_cost(self._recipe.choice) * (problem.firings - before) / len(runs)

    def _rounds(self, size: int) -> Iterator[range]:
        """Split `size` runs into rounds. The very first is small, to measure what a run costs."""
        first = 0 if self._cost else min(size, _MIN_PILOT)
        return filter(None, (range(first), range(first, size)))

    def _failure(self) -> str:
        """Return the message for an estimate in which no run hit the target."""
        problem, last = self._problem, self._rows[-1]
        message = f"no run reached '{problem.expressions[0]}' by time {problem.request.times[-1]:.10g}"
        if not self._splits:
            feature = obstacle(problem.choice, _NOT_SPLIT)
            hint = f"splitting cannot support {feature}, so raise runs" if feature else "use the estimator 'splitting'"
            return f"{message}: with 95% confidence its probability is below {3 / self._runs:.2g}\n    hint: {hint}"
        cause = self._stall or f"none of {last['runs']:,} got to the level {last['level']} of '{self._function}'"
        hint = "it may be out of reach; if not, give more runs, or a level function that rises on the way there"
        return f"{message}: {cause}\n    hint: {hint}"
