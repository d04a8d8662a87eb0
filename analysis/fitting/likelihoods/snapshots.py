"""The exact likelihood of independent cells, from one solution of the master equation for each condition."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from rxn.analysis.fitting.data import Indices, Vector, group_numbers, groups
from rxn.analysis.fitting.likelihoods.likelihood import Effort
from rxn.analysis.fitting.likelihoods.master_equation import MARGIN, TOLERANCES, Counts, ExactLikelihood, Solver
from rxn.analysis.fitting.problem import STATIONARY
from rxn.analysis.fitting.runs import TOLERANCE, StationaryLaw
from rxn.analysis.fsp.states import States, TooManyStates
from rxn.analysis.fsp.transient import propagate
from rxn.dsl.errors import error_at

_PAIRS_AT_A_TIME = 2**20


class SnapshotLikelihood(ExactLikelihood):
    """Its work is the number of states."""

    first_limit = 5000

    def check_model(self) -> None:
        plan = self.inputs.plan
        if self.problem.start_time and (plan.window or plan.events):
            message = (
                "the master equation cannot start at a time other than 0 if the model has events or reads the time"
            )
            raise error_at(None, message)
        super().check_model()

    @cached_property
    def distinct(self) -> tuple[Indices, Indices]:
        """One row of each set of equal rows, and for every row the position of its own among those."""
        data = self.problem.data
        numbers = group_numbers(len(data), data.time, *self.problem.row_settings.values())
        return np.unique(numbers, return_index=True)[1], numbers

    def solver(self, effort: Effort) -> Solver:
        return _Solver(self, effort)


class _Solver(Solver):
    def __init__(self, likelihood: SnapshotLikelihood, effort: Effort) -> None:
        self._likelihood, self._effort, problem = likelihood, effort, likelihood.problem
        self._law = StationaryLaw(problem.model, effort.limit) if problem.start == STATIONARY else None
        self._states: dict[int, States] = {}

    def __call__(self, settings: Mapping[str, float], values: Vector) -> tuple[Vector, float]:
        data, (distinct, positions) = self._likelihood.problem.data, self._likelihood.distinct
        terms, work = np.empty(len(distinct)), 0
        for some in groups(data.condition_numbers[distinct]):
            rows = distinct[some]
            times, time_numbers = np.unique(data.time[rows], return_inverse=True)
            for tolerance in TOLERANCES:
                species, counts, laws = self._laws(settings, values, rows[0], times, tolerance)
                is_accurate = True
                for law, at in zip(laws, groups(time_numbers), strict=True):
                    terms[some[at]], chances = self._terms(values, rows[at], species, counts[law > 0], law[law > 0])
                    is_accurate &= bool(chances.min() > MARGIN * tolerance)
                    terms[some[at][(chances > 0) & (chances <= MARGIN * TOLERANCES[-1])]] = -math.inf
                if is_accurate or self._effort.is_soft:
                    break
            work = max(work, len(counts))
        if self._effort.is_soft:
            terms[terms == -math.inf] = math.log(TOLERANCE / MARGIN)
        return terms[positions], work

    def _laws(
        self, settings: Mapping[str, float], values: Vector, row: int, times: Vector, tolerance: float
    ) -> tuple[list[int], Counts, Vector]:
        """Return the species that change, the states, and their probabilities as [time][state]."""
        problem, inputs, plan = self._likelihood.problem, self._likelihood.inputs, self._likelihood.inputs.plan
        if self._law:
            species, counts, law = self._law({**settings, **problem.data.condition(row)}, tolerance)
            if not (plan.events or (plan.window and times[-1] > 0)):
                return species, counts, np.tile(law, (len(times), 1))
        if states := self._states.pop(row, None):
            states.set_values(values[row])
        states, initial = states or States(plan, values[row], self._effort.limit, inputs.tables(settings)), None
        if self._law:
            every = np.tile(values[row, : plan.counts].astype(np.int64), (len(counts), 1))
            every[:, species] = counts
            initial = np.bincount(states.number(every[:, states.moving]), law).astype(float)
        spans = times - problem.start_time
        if states.propensities(states.counts(np.array([states.initial]))).sum() * spans[-1] > 20 * self._effort.limit:
            raise TooManyStates("the master equation needs too many steps")
        laws = propagate(states, spans, tolerance, initial)
        held = np.setdiff1d(np.arange(len(states)), states.open())
        # The states never shrink, so those of an extreme proposal would slow down all that follow.
        if len(states) < 200 + 4 * np.count_nonzero(laws.max(axis=0) > tolerance / 1000):
            self._states[row] = states
        return states.moving, states.counts(held), laws[:, held]

    def _terms(
        self, values: Vector, rows: Indices, species: Sequence[int], counts: Counts, law: Vector
    ) -> tuple[Vector, Vector]:
        """Return the log-likelihood of each row, and the probability of the state that adds most to it."""
        terms, chances = np.full(len(rows), -math.inf), np.zeros(len(rows))
        order, first, sizes = self._matches(rows, species, counts)
        found = np.flatnonzero(sizes)
        for some in groups(np.cumsum(sizes[found]) // _PAIRS_AT_A_TIME) if len(found) else ():
            at, starts = found[some], np.cumsum(sizes[found[some]]) - sizes[found[some]]
            owners = np.repeat(np.arange(len(at)), sizes[at])
            states = order[np.arange(len(owners)) + (first[at] - starts)[owners]]
            parts = self._likelihood.log_weights(values, rows[at][owners], species, counts[states]) + np.log(
                law[states]
            )
            with np.errstate(invalid="ignore"):
                terms[at] = np.logaddexp.reduceat(parts, starts)
            is_largest = parts == np.maximum.reduceat(parts, starts)[owners]
            chances[at] = np.maximum.reduceat(law[states] * is_largest, starts) * (terms[at] > -math.inf)
        return terms, chances

    def _matches(self, rows: Indices, species: Sequence[int], counts: Counts) -> tuple[Indices, Indices, Indices]:
        """Order the states, and return for each row the start and the length of the stretch that it could be in."""
        seen, keys = np.zeros(len(rows)), np.zeros(len(counts))
        for index, column in self._likelihood.exact_counts.items():
            if index in species and not np.isnan(column[rows]).any():
                own = counts[:, species.index(index)]
                radix = max(own.max(initial=0), column[rows].max()) + 1
                seen, keys = seen * radix + column[rows], keys * radix + own
        order = np.argsort(keys, kind="stable")
        first = np.searchsorted(keys[order], seen)
        return order, first, np.searchsorted(keys[order], seen, side="right") - first
