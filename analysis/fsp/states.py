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

TOO_LARGE = "'rxn run --summary', 'rxn mean' and 'rxn probability' sample a model of any size"
_VALUES_AT_A_TIME = 2**21


class States:
    """The states found so far, numbered from the initial state 0.

    A state is *open* until its transitions are known, and absorbs the probability that reaches it.
    """

    def __init__(self, plan: Plan, start: NDArray[np.float64], max_states: int) -> None:
        self.plan, self._start, self._max_states = plan, start, max_states
        self._channels = [channel for channel in plan.channels if channel.change]
        self._moving = sorted({species for channel in self._channels for species, _ in channel.change})
        self._column = {species: column for column, species in enumerate(self._moving)}
        self._changes = np.zeros((len(self._channels), max(len(self._moving), 1)), np.int64)
        for change, channel in zip(self._changes, self._channels, strict=True):
            for species, by in channel.change:
                change[self._column[species]] = by
        self._propensities = [channel.propensity for channel in self._channels]
        self._keys: list[bytes] = []
        self._numbers: dict[bytes, int] = {}
        self._links: list[tuple[Numbers, Numbers, NDArray[np.float64]]] = []
        self._closed: set[int] = set()
        self.faults: dict[int, int] = {}
        """States that stay open because a rate is faulty there, and the reaction."""
        self._number(np.array([start[self._moving] if self._moving else [0]], np.int64))

    def __len__(self) -> int:
        return len(self._keys)

    def counts(self, states: Numbers) -> Numbers:
        """Return the counts in these states as [state][species], for the species that firings change."""
        return np.frombuffer(b"".join(map(self._keys.__getitem__, states.tolist())), np.int64).reshape(len(states), -1)

    def values(self, expressions: list[Expr], counts: Numbers) -> Iterator[NDArray[np.float64]]:
        """Evaluate each expression in every state of `counts`."""
        known: dict[Expr, Any] = {TIME: 0.0}
        for leaf in walk(*expressions):
            if leaf.op == "count" and leaf.value in self._column:
                known[leaf] = counts[:, self._column[leaf.value]].astype(float)
            elif leaf.op in ("count", "auxiliary", "constant"):
                known[leaf] = self._start[leaf.value]
        return (np.zeros(len(counts)) + evaluate(expr, known) for expr in expressions)

    def has_stopped(self, counts: Numbers) -> NDArray[np.bool_]:
        stopped = np.zeros(len(counts), bool)
        for condition in self.values([planned.trigger for planned in self.plan.events], counts):
            stopped |= condition != 0
        return stopped

    def open(self) -> Numbers:
        is_open = np.ones(len(self), bool)
        is_open[list(self._closed)] = False
        return np.flatnonzero(is_open)

    def grow(self, frontier: Numbers, size: int) -> None:
        """Close the frontier's states, and then those that they lead to, until there are `size` states in all."""
        chunk = max(1, _VALUES_AT_A_TIME // max(self._changes.size, 1))
        if len(self) < 0.9 * self._max_states:  # one try just short of the limit
            size = min(size, int(0.9 * self._max_states) + 1)
        while len(frontier):
            before = len(self)
            for first in range(0, len(frontier), chunk):
                self._close(frontier[first : first + chunk])
            frontier = np.arange(before, len(self) if len(self) < size else before)

    def _close(self, states: Numbers) -> None:
        counts = self.counts(states)
        rates = np.array(list(self.values(self._propensities, counts))).reshape(-1, len(states))
        rates[:, self.has_stopped(counts)] = 0
        for channel, index in np.argwhere(~((rates >= 0) & (rates < np.inf))):
            self.faults[int(states[index])] = self._channels[channel].reaction
            rates[:, index] = 0
        self._closed.update(state for state in states.tolist() if state not in self.faults)
        channels, indices = np.nonzero(rates)
        targets = self._number(counts[indices] + self._changes[channels])
        self._links.append((states[indices], targets, rates[channels, indices]))

    def _number(self, counts: Numbers) -> Numbers:
        keys = np.ascontiguousarray(counts).view(f"V{8 * counts.shape[1]}").ravel().tolist()
        for key in keys:
            if key not in self._numbers:
                self._numbers[key] = len(self._keys)
                self._keys.append(key)
        if len(self) > self._max_states:
            hint = f"shorten the time, or raise the tolerance or --max-states (max_states= in Python); {TOO_LARGE}"
            raise SimulationError(
                str(Diagnostic(f"the distribution needs over {self._max_states:,} states", hint=hint))
            )
        return np.fromiter(map(self._numbers.__getitem__, keys), np.int64, len(keys))

    def rates(self) -> Any:
        """Return the transition rates as a sparse matrix [to][from]."""
        sources, targets, rates = map(np.concatenate, zip(*self._links, strict=True))
        return sparse.csr_array((rates, (targets, sources)), (len(self), len(self)))

    def fault(self, state: int) -> SimulationError:
        """Return the error for a state in which a rate is negative or not finite."""
        subject, position = rate_of(self.plan.model, self.faults[state])
        counts = zip(self._moving[:10], self.counts(np.array([state]))[0], strict=False)
        where = ", ".join(f"{self.plan.model.species[species].name} = {count}" for species, count in counts)
        message = f"{subject} is negative, infinite or not a number" + f" where {where}" * bool(where)
        return SimulationError(str(Diagnostic(message, position)))
