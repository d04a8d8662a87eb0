"""The states of a model and the rates between them, found as far as they are needed."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rxn.analysis.fsp.outcomes import as_count, outcomes
from rxn.compiler.plan.plan import Change, Plan
from rxn.dsl.errors import Diagnostic, SimulationError
from rxn.dsl.model.inputs import Input
from rxn.dsl.model.maths.expressions import ONE, TIME, Expr, evaluate, walk
from rxn.runtime.execution.faults import rate_of
from rxn.runtime.memory import require_memory

Numbers = NDArray[np.int64]
Vector = NDArray[np.float64]

TOO_LARGE = "'rxn run --summary', 'rxn mean' and 'rxn probability' sample a model of any size"
_VALUES_AT_A_TIME, _MANY = 2**21, 2000
_FIRST_SIZE, _GROWTH = 200, 1.5


class TooManyStates(SimulationError):
    """The limit on the number of states was passed."""


class Reaction(NamedTuple):
    """A reaction as the master equation sees it, whatever channels the plan has made of it."""

    number: int
    propensity: Expr
    change: Change
    bursts: tuple[tuple[int, Expr], ...]
    is_timed: bool


def _reactions(plan: Plan) -> list[Reaction]:
    """Return the reactions that change some count."""
    timed = dict(plan.window.rates) if plan.window else {}
    deferred = {each.reaction: (each.now, each.bursts) for each in plan.deferred_firings}
    found = []
    for number, channel in {channel.reaction: channel for channel in plan.channels}.items():
        change, bursts = deferred.get(number, (channel.change, ()))
        if change or bursts:
            found.append(Reaction(number, timed.get(number, channel.propensity), change, bursts, number in timed))
    return found


class States:
    """The states found so far, numbered from the initial state 0, and the rates between them.

    A state is *open* until its transitions are known, and absorbs the probability that reaches it.
    """

    def __init__(self, plan: Plan, values: Vector, max_states: int, tables: Sequence[Input] = ()) -> None:
        """`tables` take the place of the model's own inputs."""
        self.plan, self._max_states = plan, max_states
        self.tables = dict(zip((each.leaf for each in plan.tabulated), tables or plan.model.inputs, strict=True))
        self.time = 0.0
        """The time that expressions read, unless they are given another."""
        self.parameters = self._with_derived(values)
        self.reactions = _reactions(plan)
        self.is_timed = any(reaction.is_timed for reaction in self.reactions)
        changed = {species for reaction in self.reactions for species, _ in (*reaction.change, *reaction.bursts)}
        changed |= {index for planned in plan.events for index, _ in planned.assignments if index < plan.counts}
        self.moving = sorted(changed)
        """The indices of the species that firings or events change. A state is their counts."""
        self._column = {species: column for column, species in enumerate(self.moving)}
        self.changes = np.zeros((len(self.reactions), max(len(self.moving), 1)), np.int64)
        """What each reaction adds to the counts apart from its bursts, as [reaction][species]."""
        for change, reaction in zip(self.changes, self.reactions, strict=True):
            for species, by in reaction.change:
                change[self._column[species]] = by
        self._propensities = [ONE if reaction.is_timed else reaction.propensity for reaction in self.reactions]
        self._is_timed = np.array([reaction.is_timed for reaction in self.reactions], bool)
        self._has_bursts = np.array([bool(reaction.bursts) for reaction in self.reactions], bool)
        self._keys: list[bytes] = []
        self._numbers: dict[bytes, int] = {}
        self._links: list[tuple[Numbers, Numbers, Numbers, Vector]] = []
        """The reactions, sources, targets and rates of the transitions. A rate that depends on time counts as 1."""
        self._closed: set[int] = set()
        self.faults: dict[int, Reaction] = {}
        """States that stay open because a rate or a burst is faulty there, and the reaction."""
        self.initial = self._initial()
        """The state that runs start in."""

    def set_values(self, values: Vector) -> None:
        """Take other parameter values and initial counts, and keep the states with their numbers."""
        closed = np.array(sorted(self._closed), np.int64)
        self.parameters, self._links, self._closed, self.faults = self._with_derived(values), [], set(), {}
        self.initial = self._initial()
        self._close(closed)

    def _with_derived(self, values: Vector) -> Vector:
        """Return the values, with the constants that follow from parameters which events set."""
        values = values.copy()
        for index, expr in self.plan.derived:
            values[index] = evaluate(expr, self.leaves([expr], parameters=values))
        return values

    def _initial(self) -> int:
        return int(self.number(np.array([self.parameters[self.moving] if self.moving else [0]], np.int64))[0])

    def __len__(self) -> int:
        return len(self._keys)

    def counts(self, states: Numbers) -> Numbers:
        """Return the counts in these states as [state][species], for the species that firings change."""
        keys = b"".join(map(self._keys.__getitem__, states.tolist()))
        return np.frombuffer(keys, np.int64).reshape(len(states), self.changes.shape[1])

    def leaves(
        self, expressions: list[Expr], counts: Any = None, time: Any = None, parameters: Vector | None = None
    ) -> dict[Expr, Any]:
        """Return the value of each leaf of the expressions, in every state of `counts` if they read any."""
        known: dict[Expr, Any] = {TIME: self.time if time is None else time}
        for leaf in walk(*expressions):
            if leaf.op == "count" and leaf.value in self._column:
                known[leaf] = counts[:, self._column[leaf.value]].astype(float)
            elif leaf in self.tables:
                known[leaf] = self.tables[leaf].at(known[TIME])
            elif leaf.op in ("count", "auxiliary", "constant"):
                known[leaf] = (self.parameters if parameters is None else parameters)[leaf.value]
        return known

    def values(self, expressions: list[Expr], counts: NDArray[Any], **given: Any) -> Iterator[NDArray[np.float64]]:
        """Evaluate each expression in every state of `counts`. The keywords are those of `leaves`."""
        known = self.leaves(expressions, counts, **given)
        return (np.zeros(len(counts)) + evaluate(expr, known) for expr in expressions)

    def has_stopped(self, counts: NDArray[Any]) -> NDArray[np.bool_]:
        stopped = np.zeros(len(counts), bool)
        stops = [planned.trigger for planned in self.plan.events if planned.event.kind == "stop"]
        for condition in self.values(stops, counts):
            stopped |= condition != 0
        return stopped

    def open(self) -> Numbers:
        is_open = np.ones(len(self), bool)
        is_open[list(self._closed)] = False
        return np.flatnonzero(is_open)

    def propensities(self, counts: NDArray[Any]) -> Vector:
        """Return the propensities as [reaction][state], which are 0 where a run has stopped.

        One that depends on time is 1 wherever its reaction would leave no count negative.
        """
        rates = np.array(list(self.values(self._propensities, counts))).reshape(-1, len(counts))
        if self.is_timed:
            rates[self._is_timed] = (counts + self.changes[self._is_timed, None] >= 0).all(axis=-1)
        rates[:, self.has_stopped(counts)] = 0
        return rates

    def extend(self, lost: Vector, tolerance: float, idle: int = 0) -> None:
        """Add states beyond those open states that matter, given what each adds to an error of over `tolerance`."""
        faulty = list(self.faults)
        if lost[faulty].sum() > tolerance / 2:
            worst = max(faulty, key=lost.__getitem__)
            raise self.fault(worst, self.faults[worst])
        exits = np.setdiff1d(self.open(), faulty)
        exits = exits[np.argsort(lost[exits])]
        # The exits that stay open have, between them, too little to matter yet.
        self.grow(exits[np.cumsum(lost[exits]) > tolerance / 10], idle)

    def grow(self, frontier: Numbers, idle: int = 0) -> None:
        """Close the frontier's states, and then those that they lead to, until there are half as many states again.

        That does not count the `idle` number of states, which no longer matter.
        """
        size = idle + int(max(_FIRST_SIZE, _GROWTH * (len(self) - idle)))
        if len(self) < 0.9 * self._max_states:  # one try just short of the limit
            size = min(size, int(0.9 * self._max_states) + 1)
        # Bursts lead to many states that stay open, so there it is the closed ones that count.
        closed = max(_FIRST_SIZE, idle + _GROWTH * (len(self._closed) - idle)) if self._has_bursts.any() else np.inf
        while len(frontier := self._unexplored(frontier)):
            frontier = self._close(self._unexplored(self._ahead(frontier, size - len(self))))
            if len(self) >= size or len(self._closed) >= closed:
                break

    def _unexplored(self, states: Numbers) -> Numbers:
        return np.array(sorted(set(states.tolist()) - self._closed - self.faults.keys()), np.int64)

    def _ahead(self, states: Numbers, room: int) -> Numbers:
        """Return the states, and up to `room` that any one reaction reaches from them by firing again and again.

        A model of few species would otherwise gain only a few states from each evaluation of its rates.
        """
        reactions = np.arange(len(self.changes))
        steps = min(
            room // (2 * len(states)),
            _VALUES_AT_A_TIME // (len(states) * max(self.changes.size, 1) * max(len(reactions), 1)),
        )
        if steps < 4 or not len(reactions):
            return states
        lines = self.counts(states)[:, None] + np.arange(steps)[:, None] * self.changes[:, None, None]
        rates = self.propensities(lines.reshape(-1, lines.shape[-1])).reshape(-1, *lines.shape[:-1])
        fires = (rates[reactions, reactions] > 0) & ((rates >= 0) & (rates < np.inf)).all(axis=0)
        fires[self._has_bursts] = False
        is_reached = np.logical_and.accumulate(fires, axis=-1)[..., :-1]
        is_reached &= np.cumsum(is_reached.sum(axis=(0, 1))) <= room
        return np.concatenate([states, self.number(lines[:, :, 1:][is_reached])])

    def _close(self, states: Numbers) -> Numbers:
        """Find the transitions from these states, and return the states that they lead to."""
        chunk, reached = max(1, _VALUES_AT_A_TIME // max(self.changes.size, 1)), [states[:0]]
        for some in (states[first : first + chunk] for first in range(0, len(states), chunk)):
            counts = self.counts(some)
            rates = self.propensities(counts)
            for channel, index in np.argwhere(~((rates >= 0) & (rates < np.inf))):
                self.faults[int(some[index])] = self.reactions[channel]
                rates[:, index] = 0
            channels, indices = np.nonzero(rates * ~self._has_bursts[:, None])
            links: list[tuple[Any, ...]] = [
                (channels, some[indices], counts[indices] + self.changes[channels], rates[channels, indices])
            ]
            links += [
                self._bursts(channel, some, rates[channel]) for channel in np.flatnonzero(self._has_bursts).tolist()
            ]
            if len(links) > 1:
                links = [tuple(column[~np.isin(link[1], list(self.faults))] for column in link) for link in links]
            self._closed.update(state for state in some.tolist() if state not in self.faults)
            for channels, sources, after, link_rates in links:
                reached.append(self.number(after.astype(np.int64)))
                self._links.append((channels, sources, reached[-1], link_rates))
        return np.unique(np.concatenate(reached))

    def _bursts(self, channel: int, states: Numbers, rates: Vector) -> tuple[Any, ...]:
        """Return a link for each outcome of a reaction's bursts in these states, with the counts that it leaves."""
        reaction, states, rates = self.reactions[channel], states[rates > 0], rates[rates > 0]
        sizes, counts = [as_count(self.plan, *burst) for burst in reaction.bursts], self.counts(states)
        rows, values, probabilities = outcomes(self.plan, sizes, self.leaves(sizes, counts), len(states))
        after = (counts + self.changes[channel])[rows].astype(float)
        for (species, _), size in zip(reaction.bursts, values, strict=True):
            after[:, self._column[species]] += size
        self.faults |= dict.fromkeys(states[rows[np.isnan(after).any(axis=1)]].tolist(), reaction)
        require_memory(100 * sum(len(link[0]) for link in self._links), "the transitions of the bursts", TOO_LARGE)
        return np.full(len(rows), channel), states[rows], after, rates[rows] * probabilities

    def number(self, counts: Numbers) -> Numbers:
        """Return the number of each state of `counts`. Those that are new are added, as open states."""
        repeats: Any = slice(None)
        if len(counts) > _MANY and np.log2(counts.max(axis=0) + 1.0).sum() < 62:  # most are repeats, as after bursts
            codes = np.ravel_multi_index(tuple(counts.T), tuple(counts.max(axis=0) + 1))
            _, firsts, repeats = np.unique(codes, return_index=True, return_inverse=True)
            counts = counts[firsts]
        keys = np.ascontiguousarray(counts).view(f"V{8 * counts.shape[1]}").ravel().tolist()
        for key in keys:
            if key not in self._numbers:
                self._numbers[key] = len(self._keys)
                self._keys.append(key)
        if len(self) > self._max_states:
            hint = f"shorten the time, or raise the tolerance or --max-states (max_states= in Python); {TOO_LARGE}"
            raise TooManyStates(str(Diagnostic(f"the distribution needs over {self._max_states:,} states", hint=hint)))
        numbers: Numbers = np.fromiter(map(self._numbers.__getitem__, keys), np.int64, len(keys))[repeats]
        return numbers

    def rates(self, timed: int | None = None) -> Any:
        """Return the rates of the transitions that do not depend on time, as a sparse matrix [to][from].

        Given the index of a reaction that does, return the probability of each transition when that reaction fires.
        """
        if not self._links:
            return sparse.csr_array((len(self), len(self)))
        channels, sources, targets, rates = map(np.concatenate, zip(*self._links, strict=True))
        kept = (~self._is_timed[channels] if timed is None else channels == timed) & (sources != targets)
        return sparse.csr_array((rates[kept], (targets[kept], sources[kept])), (len(self), len(self)))

    def describe(self, counts: NDArray[Any]) -> str:
        """Return the first counts of one state as text, such as 'A = 1, B = 0'."""
        named = zip(self.moving[:10], counts, strict=False)
        return ", ".join(f"{self.plan.model.species[species].name} = {count:.0f}" for species, count in named)

    def fault(self, state: int, reaction: Reaction, time: float | None = None) -> SimulationError:
        """Return the error for a state in which a reaction's rate or burst is faulty."""
        subject, position = rate_of(self.plan.model, reaction.number)
        counts = self.counts(np.array([state]))
        message = f"{subject} is negative, infinite or not a number" + f" at time {time or 0:g}" * (time is not None)
        if time is None and 0 <= self.propensities(counts)[self.reactions.index(reaction), 0] < np.inf:
            message = "a burst of this reaction is not a count, or has a draw whose arguments are out of range"
        where = self.describe(counts[0])
        return SimulationError(str(Diagnostic(message + f" where {where}" * bool(where), position)))
