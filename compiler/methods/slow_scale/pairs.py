"""Finds the reversible pairs of a plan, and how each is tied to the rest of the model.

Which of them are fast depends on values that a user may set, and on the state, so the kernel decides that.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from rxn.compiler.plan.plan import Change, Plan
from rxn.dsl.model.maths.expressions import Expr, walk

MAX_REACTIONS = 2000
"""The limit on reactions, because the ties between pairs can grow as their square."""


class Pair(NamedTuple):
    """The channels that make one change of the counts, and those that undo it."""

    change: Change
    forward: tuple[int, ...]
    backward: tuple[int, ...]

    @property
    def channels(self) -> tuple[int, ...]:
        return self.forward + self.backward

    @property
    def species(self) -> set[int]:
        return {species for species, _ in self.change}


def reversible_pairs(plan: Plan) -> list[Pair]:
    """Return the pairs. A channel that is deferred, or that makes more of what it reads, belongs to none."""
    by_change: dict[Change, list[int]] = defaultdict(list)
    for number, channel in enumerate(plan.channels):
        if all(index < plan.counts and (by < 0 or index not in channel.reads) for index, by in channel.change):
            by_change[tuple(sorted(channel.change))].append(number)
    opposites = ((change, tuple((species, -by) for species, by in change)) for change in by_change)
    return [
        Pair(change, tuple(by_change[change]), tuple(by_change[opposite]))
        for change, opposite in opposites
        if change < opposite and opposite in by_change
    ]


class Ties:
    """What depends on each pair, and what each pair depends on."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.pairs = plan, reversible_pairs(plan)
        terms = [_variables_in(term) for term in (plan.watch.args if plan.watch.op == "+" else [plan.watch])]
        self._watched = set[int]().union(*terms)
        self._reads = [set(channel.reads) for channel in plan.channels]
        self.is_watched = any(pair.species & self._watched for pair in self.pairs)
        """Whether the firing of some pair could leave the driver something to do, as by meeting a trigger."""
        self.readers = [
            sorted({channel for species in pair.species for channel in plan.readers[species]} - set(pair.channels))
            for pair in self.pairs
        ]
        """For each pair, the other channels whose propensities it changes."""
        self.inputs = [
            pair.species.union(
                *(self._reads[channel] for channel in (*pair.channels, *readers)),
                *(term for term in terms if term & pair.species),
            )
            for pair, readers in zip(self.pairs, self.readers, strict=True)
        ]
        """For each pair, the variables that its equilibrium, and what is averaged over it, depend on."""

    def neighbours(self) -> list[list[int]]:
        """Return, for each pair, those that must be averaged jointly with it if both are fast."""
        ties = list(zip((pair.species for pair in self.pairs), self.inputs, strict=True))
        return [
            [n for n, (theirs, their_inputs) in enumerate(ties) if theirs & inputs or species & their_inputs]
            for species, inputs in ties
        ]

    def modifiers(self) -> list[list[int]]:
        """Return, for each pair, the counts that its rates read and that it does not change, such as a catalyst's."""
        reads = (set[int]().union(*(self._reads[channel] for channel in pair.channels)) for pair in self.pairs)
        return [
            sorted(index for index in read - pair.species if index < self.plan.counts)
            for pair, read in zip(self.pairs, reads, strict=True)
        ]

    def dependents(self) -> list[list[int]]:
        """Return, for each variable, the pairs that have it as an input."""
        return transposed(self.inputs, self.plan.variables)

    def disturbed(self) -> list[list[int]]:
        """Return, for each channel, the pairs whose counts must be drawn before it fires.

        Those are the pairs whose inputs it changes and, if the driver may act on the firing, those that it reads.
        """
        dependents, found = self.dependents(), []
        for channel, reads in zip(self.plan.channels, self._reads, strict=True):
            changed = {index for index, _ in channel.change}
            pairs = {pair for index in changed for pair in dependents[index]}
            if changed & self._watched:
                pairs |= {number for number, pair in enumerate(self.pairs) if pair.species & reads}
            found.append(sorted(pairs))
        return found

    def changers(self) -> list[list[tuple[int, int]]]:
        """Return, for each species, the channels that change it, at once or through the driver, and by how much."""
        plan = self.plan
        found: list[list[tuple[int, int]]] = [[] for _ in range(plan.counts)]
        for number, channel in enumerate(plan.channels):
            change = channel.change
            if signal := dict(change).get(plan.signal):
                deferred = plan.deferred_firings[signal - 1]
                change = (*deferred.now, *deferred.later, *((species, 1) for species, _ in deferred.bursts))
            for species, by in change:
                found[species].append((number, by))
        return found


def transposed(lists: Iterable[Iterable[int]], size: int) -> list[list[int]]:
    """Return, for each number below `size`, the indices of the lists that hold it."""
    found: list[list[int]] = [[] for _ in range(size)]
    for index, items in enumerate(lists):
        for item in items:
            found[item].append(index)
    return found


def _variables_in(expression: Expr) -> set[int]:
    return {part.value for part in walk(expression) if part.op in ("count", "auxiliary")}
