"""The exact likelihood of time series, by the forward algorithm on the master equation.

Between two rows, only some states are solved for: those that can be reached from the first row, in which no count that
only rises or only falls has passed its value at the second. Counts are also capped. States past a cap absorb what
reaches them, and the cap is raised until that is negligible.
"""

import math
from collections.abc import Mapping
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from rxn.analysis.fitting.data import Indices, Vector
from rxn.analysis.fitting.likelihoods.likelihood import Effort
from rxn.analysis.fitting.likelihoods.master_equation import MARGIN, TOLERANCES, Counts, ExactLikelihood, Solver
from rxn.analysis.fitting.problem import STATIONARY
from rxn.analysis.fitting.runs import StationaryLaw
from rxn.analysis.fsp.states import TooManyStates
from rxn.analysis.fsp.uniformisation import most_steps
from rxn.compiler import machine, pipeline
from rxn.compiler.estimators.uniformisation import FIELDS, uniformisation_kernel
from rxn.dsl.errors import SimulationError, error_at
from rxn.dsl.model.checks.draws import first_draw
from rxn.runtime.program import LoadedKernel

_ACCURACY = 1e-7
"""What passes the caps on the way to a row must be this fraction of its probability, or else below the tolerance."""
_TOLERANCES = (1e-18, 1e-60, 1e-250)
"""Those of a series that starts from one state. They can be smaller than those of a stationary law."""
_STEPS_PER_STATE = 500
"""A guess, which turns the limit on work into a limit on states before any is solved for."""

Whole = tuple[int, ...]


class _Stretch(NamedTuple):
    """The states between two rows, in the order of their keys."""

    counts: Counts
    sources: NDArray[np.int32]
    """As [state][move], the state from which the move leads here, or -1. The last move is staying put."""
    is_open: NDArray[np.bool_]
    is_past: Vector
    """As [state][species], 1 where the count has passed its cap, which makes the state open."""
    starts: Indices
    """The position of each state that the stretch starts from, or -1 if that cannot lead to the row."""
    ends: Indices
    """The states that agree with the counts that the row gives exactly."""
    depth: int
    """The most firings that it takes to reach one of the states. A search takes at least as many steps."""


class _Pass(NamedTuple):
    """What the forward algorithm has made of one series."""

    terms: Vector
    chances: Vector
    """The probability of each row given those before, with its noise scaled to a highest weight of 1."""
    low_caps: NDArray[np.bool_]


class TimeSeriesLikelihood(ExactLikelihood):
    """Its work is the number of products of a probability and a rate."""

    first_limit = 10**8

    def check_model(self) -> None:
        plan = self.inputs.plan
        refused = {
            "a model with no reactions": not self.species,
            "events": plan.events,
            "rates that depend on time": plan.window,
            "random draws or bursts": first_draw(plan.model) or plan.deferred_firings,
        }
        for feature in (feature for feature, is_present in refused.items() if is_present):
            message = f"the estimator 'fsp' cannot support {feature} in a time series"
            raise error_at(None, message, "use particle or abc")
        super().check_model()

    @cached_property
    def species(self) -> list[int]:
        """The species that firings change."""
        return sorted({index for channel in self.inputs.plan.channels for index, _ in channel.change})

    @cached_property
    def changes(self) -> tuple[Whole, ...]:
        changes = (dict(channel.change) for channel in self.inputs.plan.channels)
        return tuple(tuple(change.get(index, 0) for index in self.species) for change in changes)

    @cached_property
    def seen(self) -> Counts:
        """The counts that each row gives exactly, or -1, as [row][species]."""
        empty = np.full(len(self.problem.data), math.nan)
        columns = np.array([self.exact_counts.get(index, empty) for index in self.species]).reshape(-1, len(empty))
        return np.nan_to_num(columns.T, nan=-1).astype(np.int64)

    def solver(self, effort: Effort) -> Solver:
        return _Solver(self, effort)


class _Solver(Solver):
    def __init__(self, likelihood: TimeSeriesLikelihood, effort: Effort) -> None:
        self._likelihood, self._limit, problem = likelihood, effort.limit, likelihood.problem
        self._law = StationaryLaw(problem.model) if problem.start == STATIONARY else None
        self._is_soft = effort.is_soft
        self._kernel, self._work = _kernel(len(likelihood.changes) + 1), 0.0
        self._job = self._kernel.workspace.allocate()[: 8 * len(FIELDS)].view(np.int64)

    def __call__(self, settings: Mapping[str, float], values: Vector) -> tuple[Vector, float]:
        data = self._likelihood.problem.data
        terms, self._work = np.zeros(len(data)), 0.0
        for rows in data.spans:
            for tolerance in TOLERANCES if self._law else _TOLERANCES:
                try:
                    found = self._series(rows, {**settings, **data.condition(rows.start)}, values, tolerance)
                except TooManyStates:
                    if np.isfinite(terms[rows]).all():
                        raise
                    break
                terms[rows] = found.terms
                if self._is_soft or found.chances.min() > MARGIN * tolerance:
                    break
            else:
                terms[rows][found.chances <= MARGIN * tolerance] = -math.inf
            if not np.isfinite(terms[rows]).all():
                break
        return terms, self._work

    def _series(self, rows: slice, settings: Mapping[str, float], values: Vector, tolerance: float) -> _Pass:
        """Solve for one series, with caps that are high enough."""
        likelihood = self._likelihood
        counts, law = values[rows.start, likelihood.species].astype(np.int64)[None], np.ones(1)
        if self._law:
            _, counts, law = self._law(settings, tolerance)
        caps = 3 * np.maximum(likelihood.seen[rows].max(axis=0), counts.max(axis=0)) // 2 + 10
        while (found := self._forward(rows, values, counts, law, caps, tolerance)).low_caps.any():
            caps = caps * (1 + found.low_caps)
        return found

    def _forward(
        self, rows: slice, values: Vector, counts: Counts, law: Vector, caps: Counts, tolerance: float
    ) -> _Pass:
        """Go through one series, and stop early if caps are too low or a row is impossible."""
        likelihood, times = self._likelihood, self._likelihood.problem.data.time[rows]
        stretches, max_states = [], min(self._limit // _STEPS_PER_STATE, 2_000_000)
        for seen in likelihood.seen[rows].tolist():
            stretch = _stretch(likelihood.changes, counts.tobytes(), tuple(seen), tuple(caps.tolist()), max_states)
            stretches.append(stretch)
            counts = stretch.counts[stretch.ends]
            if sum(len(each.counts) for each in stretches) > 10 * max_states:
                raise TooManyStates("the master equation needs too many states")
        rates, weights = self._rates_and_weights(stretches, values, rows.start)
        spans, is_whole = np.diff(times, prepend=likelihood.problem.start_time), likelihood.seen[rows].min(1) >= 0
        found = _Pass(np.zeros(len(times)), np.ones(len(times)), np.zeros(len(caps), bool))
        lost_before = np.zeros(len(caps))  # it may be just what a later row needs
        for row, stretch in enumerate(stretches):
            present = np.zeros(len(stretch.counts) + 1)
            present[stretch.starts] = law
            reached = self._advance(stretch, rates[row], present[:-1], spans[row], tolerance)
            law = reached[stretch.ends]
            weight = np.where(law > 0, weights[row], -math.inf)
            highest = weight.max(initial=-math.inf)
            law = law * np.exp(weight - highest) if math.isfinite(highest) else 0 * law
            chance, lost = law.sum(), reached @ stretch.is_past
            if not highest < math.inf:
                found.terms[row] = highest
                break
            if (at_stake := lost + _ACCURACY * MARGIN * lost_before).sum() > max(
                _ACCURACY * chance, tolerance / MARGIN
            ):
                return found._replace(low_caps=at_stake >= at_stake.max() / 100)
            found.terms[row], found.chances[row] = highest + math.log(chance) if chance else -math.inf, chance
            if not chance:
                break
            law, lost_before = law / chance, np.maximum(lost_before, lost / chance) * (not is_whole[row])
        return found

    def _rates_and_weights(
        self, stretches: list[_Stretch], values: Vector, first: int
    ) -> tuple[list[Vector], list[Vector]]:
        """Return for each stretch its rates as [state][reaction], and the log density of its row in each end state."""
        likelihood, rows = self._likelihood, first + np.arange(len(stretches))
        sizes, end_sizes = [len(each.counts) for each in stretches], [len(each.ends) for each in stretches]
        counts = np.concatenate([each.counts for each in stretches])
        ends = np.concatenate([each.counts[each.ends] for each in stretches])
        laws = [channel.propensity for channel in likelihood.inputs.plan.channels]
        columns = likelihood.evaluate(laws, values, np.repeat(rows, sizes), likelihood.species, counts)
        rates = np.column_stack([*columns, np.zeros(len(counts))])
        rates[np.concatenate([each.is_open for each in stretches])] = 0
        weights = likelihood.log_weights(values, np.repeat(rows, end_sizes), likelihood.species, ends)
        return np.split(rates, np.cumsum(sizes)[:-1]), np.split(weights, np.cumsum(end_sizes)[:-1])

    def _advance(self, stretch: _Stretch, rates: Vector, present: Vector, span: float, tolerance: float) -> Vector:
        """Return the probabilities after `span`, by uniformisation."""
        is_faulty = ~((rates >= 0) & (rates < math.inf)).all(axis=1)
        rates[is_faulty] = 0  # harmless unless such a state is reached
        leaving = rates.sum(axis=1)
        fastest = leaving.max(initial=0)
        result = present
        if mean := fastest * span:
            steps = most_steps(max(mean, stretch.depth * self._is_soft), tolerance)
            self._work += steps * rates.size
            if not self._work <= self._limit:
                raise TooManyStates("the master equation needs too many steps")
            n, rates[:, -1] = np.arange(int(steps)), fastest - leaving
            weights = np.exp(n * math.log(mean) - mean - gammaln(n + 1))
            sources = np.maximum(stretch.sources, 0)
            chances = np.take_along_axis(rates, sources, axis=0) * ((stretch.sources >= 0) / fastest)
            result = np.zeros(len(present))
            arrays = sources, chances, weights, present, np.empty(len(present)), result
            self._job[:] = len(present), len(n), *(array.ctypes.data for array in arrays)
            self._kernel(self._job.ctypes.data)
        if result[is_faulty].any():
            raise SimulationError("a rate is negative, infinite or not a number")
        return result


@cache
def _kernel(moves: int) -> LoadedKernel:
    generated = uniformisation_kernel(moves)
    return LoadedKernel(generated, pipeline.translate(generated, machine.host()))


@lru_cache(maxsize=4096)
def _stretch(moves: tuple[Whole, ...], first: bytes, seen: Whole, caps: Whole, max_states: int) -> _Stretch:
    """Return the states on the way from the `first` states to a row, whatever the rates may be."""
    changes, target = np.array(moves, np.int64), np.array(seen)
    starts = np.frombuffer(first, np.int64).reshape(-1, len(caps))
    shape = np.array(caps) + changes.max(axis=0, initial=0) + 1
    if np.prod(shape, dtype=float) > 2**62:
        raise TooManyStates("the master equation needs too many states")
    low = np.where((changes <= 0).all(axis=0), target.clip(0), 0)
    high = np.where((changes >= 0).all(axis=0) & (target >= 0), target, shape - 1)
    strides = np.cumprod([1, *shape[:-1]])

    def keys_of(counts: Counts) -> Counts:
        return np.where(((counts >= low) & (counts <= high)).all(axis=-1), counts @ strides, -1)

    def counts_of(keys: Counts) -> Counts:
        counts: Counts = keys[:, None] // strides % shape
        return counts

    found, frontier, depth = {-1}, keys_of(starts), -1
    while fresh := set(frontier.tolist()) - found:
        found |= fresh
        if len(found) > max_states:
            raise TooManyStates("the master equation needs too many states")
        counts, depth = counts_of(np.fromiter(fresh, np.int64)), depth + 1
        frontier = keys_of(counts[(counts <= caps).all(axis=1), None] + changes).ravel()
    keys = np.array(sorted(found), np.int64)
    counts = counts_of(keys[1:])

    def positions(wanted: Counts) -> Indices:
        at = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        return np.where(keys[at] == wanted, at - 1, -1)

    sources = positions(keys_of(counts[:, None] - np.vstack([changes, 0 * shape]))).astype(np.int32)
    is_past = (counts > caps).astype(np.float64)
    is_open = np.asarray(is_past.any(axis=1))
    ends = np.flatnonzero(((counts == target) | (target < 0)).all(axis=1) & ~is_open)
    return _Stretch(counts, sources, is_open, is_past, positions(keys_of(starts)), ends, depth)
