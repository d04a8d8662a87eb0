"""The states of a model and the rates between them, found as far as they are needed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rxn.compiler.plan.plan import Plan
from rxn.dsl.errors import Diagnostic, SimulationError
from rxn.dsl.model.expressions import TIME, Expr, evaluate, walk
from rxn.runtime.execution.faults import rate_of

Numbers = NDArray[np.int64]
Vector = NDArray[np.float64]

TOO_LARGE = "'rxn run --summary', 'rxn mean' and 'rxn probability' sample a model of any size"
_VALUES_AT_A_TIME = 2**21
_FIRST_SIZE, _GROWTH = 200, 1.5


class TooManyStates(SimulationError):
    """The limit on the number of states was passed."""


class States:
    """The states found so far, numbered from the initial state 0, and the rates between them.

    A state is *open* until its transitions are known, and absorbs the probability that reaches it.
    """

    def __init__(self, plan: Plan, values: Vector, max_states: int) -> None:
        self.plan, self._start, self._max_states = plan, values, max_states
        self._channels = [channel for channel in plan.channels if channel.change]
        self.moving = sorted({species for channel in self._channels for species, _ in channel.change})
        """The indices of the species that firings change. A state is their counts."""
        self._column = {species: column for column, species in enumerate(self.moving)}
        self.changes = np.zeros((len(self._channels), max(len(self.moving), 1)), np.int64)
        """What each reaction adds to the counts, as [reaction][species]."""
        for change, channel in zip(self.changes, self._channels, strict=True):
            for species, by in channel.change:
                change[self._column[species]] = by
        self._propensities = [channel.propensity for channel in self._channels]
        self._keys: list[bytes] = []
        self._numbers: dict[bytes, int] = {}
        self._links: list[tuple[Numbers, Numbers, Vector]] = []
        self._closed: set[int] = set()
        self.faults: dict[int, int] = {}
        """States that stay open because a rate is faulty there, and the reaction."""
        self.initial = self._initial()
        """The state that runs start in."""

    def set_values(self, values: Vector) -> None:
        """Take other parameter values and initial counts, and keep the states with their numbers."""
        closed = np.array(sorted(self._closed), np.int64)
        self._start, self._links, self._closed, self.faults = values, [], set(), {}
        self.initial = self._initial()
        self._close(closed)

    def _initial(self) -> int:
        return int(self.number(np.array([self._start[self.moving] if self.moving else [0]], np.int64))[0])

    def __len__(self) -> int:
        return len(self._keys)

    def counts(self, states: Numbers) -> Numbers:
        """Return the counts in these states as [state][species], for the species that firings change."""
        keys = b"".join(map(self._keys.__getitem__, states.tolist()))
        return np.frombuffer(keys, np.int64).reshape(len(states), self.changes.shape[1])

    def values(self, expressions: list[Expr], counts: NDArray[Any]) -> Iterator[NDArray[np.float64]]:
        """Evaluate each expression in every state of `counts`."""
        known: dict[Expr, Any] = {TIME: 0.0}
        for leaf in walk(*expressions):
            if leaf.op == "count" and leaf.value in self._column:
                known[leaf] = counts[:, self._column[leaf.value]].astype(float)
            elif leaf.op in ("count", "auxiliary", "constant"):
                known[leaf] = self._start[leaf.value]
        return (np.zeros(len(counts)) + evaluate(expr, known) for expr in expressions)

    def has_stopped(self, counts: NDArray[Any]) -> NDArray[np.bool_]:
        stopped = np.zeros(len(counts), bool)
        for condition in self.values([planned.trigger for planned in self.plan.events], counts):
            stopped |= condition != 0
        return stopped

    def open(self) -> Numbers:
        is_open = np.ones(len(self), bool)
        is_open[list(self._closed)] = False
        return np.flatnonzero(is_open)

    def propensities(self, counts: NDArray[Any]) -> Vector:
        """Return the propensities as [reaction][state], which are 0 where a run has stopped."""
        rates = np.array(list(self.values(self._propensities, counts))).reshape(-1, len(counts))
        rates[:, self.has_stopped(counts)] = 0
        return rates

    def extend(self, lost: Vector, tolerance: float) -> None:
        """Add states beyond those open states that matter, given what each adds to an error of over `tolerance`."""
        faulty = list(self.faults)
        if lost[faulty].sum() > tolerance / 2:
            raise self._fault(max(faulty, key=lost.__getitem__))
        exits = np.setdiff1d(self.open(), faulty)
        exits = exits[np.argsort(lost[exits])]
        # The exits that stay open have, between them, too little to matter yet.
        self.grow(exits[np.cumsum(lost[exits]) > tolerance / 10])

    def grow(self, frontier: Numbers) -> None:
        """Close the frontier's states, and then those that they lead to, until there are half as many states again."""
        size = int(max(_FIRST_SIZE, _GROWTH * len(self)))
        if len(self) < 0.9 * self._max_states:  # one try just short of the limit
            size = min(size, int(0.9 * self._max_states) + 1)
        while len(frontier := self._unexplored(frontier)):
            steps = (size - len(self)) // (2 * len(frontier) * max(len(self.changes), 1))
            frontier = self._close(self._unexplored(self._ahead(frontier, steps)) if steps > 1 else frontier)
            if len(self) >= size:
                break

    def _unexplored(self, states: Numbers) -> Numbers:
        return np.array(sorted(set(states.tolist()) - self._closed - self.faults.keys()), np.int64)

    def _ahead(self, states: Numbers, steps: int) -> Numbers:
        """Return the states, and those that any one reaction reaches from them in fewer than `steps` firings.

        A model of few species would otherwise gain only a few states from each evaluation of its rates.
        """
        reactions = np.arange(len(self.changes))
        steps = min(steps, _VALUES_AT_A_TIME // (len(states) * max(self.changes.size, 1) * max(len(reactions), 1)))
        if steps < 2 or not len(reactions):
            return states
        lines = self.counts(states)[:, None] + np.arange(steps)[:, None] * self.changes[:, None, None]
        rates = self.propensities(lines.reshape(-1, lines.shape[-1])).reshape(-1, *lines.shape[:-1])
        fires = (rates[reactions, reactions] > 0) & ((rates >= 0) & (rates < np.inf)).all(axis=0)
        is_reached = np.logical_and.accumulate(fires, axis=-1)[..., :-1]
        return np.concatenate([states, self.number(lines[:, :, 1:][is_reached])])

    def _close(self, states: Numbers) -> Numbers:
        """Find the transitions from these states, and return the states that they lead to."""
        chunk, reached = max(1, _VALUES_AT_A_TIME // max(self.changes.size, 1)), [states[:0]]
        for some in (states[first : first + chunk] for first in range(0, len(states), chunk)):
            counts = self.counts(some)
            rates = self.propensities(counts)
            for channel, index in np.argwhere(~((rates >= 0) & (rates < np.inf))):
                self.faults[int(some[index])] = self._channels[channel].reaction
                rates[:, index] = 0
            self._closed.update(state for state in some.tolist() if state not in self.faults)
            channels, indices = np.nonzero(rates)
            reached.append(self.number(counts[indices] + self.changes[channels]))
            self._links.append((some[indices], reached[-1], rates[channels, indices]))
        return np.concatenate(reached)

    def number(self, counts: Numbers) -> Numbers:
        """Return the number of each state of `counts`. Those that are new are added, as open states."""
        keys = np.ascontiguousarray(counts).view(f"V{8 * counts.shape[1]}").ravel().tolist()
        for key in keys:
            if key not in self._numbers:
                self._numbers[key] = len(self._keys)
                self._keys.append(key)
        if len(self) > self._max_states:
            hint = f"shorten the time, or raise the tolerance or --max-states (max_states= in Python); {TOO_LARGE}"
            raise TooManyStates(str(Diagnostic(f"the distribution needs over {self._max_states:,} states", hint=hint)))
        return np.fromiter(map(self._numbers.__getitem__, keys), np.int64, len(keys))

    def rates(self) -> Any:
        """Return the transition rates as a sparse matrix [to][from]."""
        if not self._links:
            return sparse.csr_array((len(self), len(self)))
        sources, targets, rates = map(np.concatenate, zip(*self._links, strict=True))
        return sparse.csr_array((rates, (targets, sources)), (len(self), len(self)))

    def describe(self, counts: NDArray[Any]) -> str:
        """Return the first counts of one state as text, such as 'A = 1, B = 0'."""
        named = zip(self.moving[:10], counts, strict=False)
        return ", ".join(f"{self.plan.model.species[species].name} = {count:.0f}" for species, count in named)

    def _fault(self, state: int) -> SimulationError:
        """Return the error for a state in which a rate is negative or not finite."""
        subject, position = rate_of(self.plan.model, self.faults[state])
        where = self.describe(self.counts(np.array([state]))[0])
        message = f"{subject} is negative, infinite or not a number" + f" where {where}" * bool(where)
        return SimulationError(str(Diagnostic(message, position)))
