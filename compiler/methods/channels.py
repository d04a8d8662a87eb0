"""The reaction channels of a plan as tables, for methods that index them at run time."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import chain

import numpy as np

from rxn.compiler.driver.run import Run
from rxn.compiler.expressions.shapes import size
from rxn.compiler.ir import REAL, Value, subroutine
from rxn.compiler.ir.builder import Lists

_LARGEST_COUNTED = 100_000
_MAX_EDGES = 200_000


class Channels:
    """The rates, reactants, state changes and dependencies of every channel, as tables in generated code."""

    def __init__(self, run: Run) -> None:
        self.k, self.run = run.k, run
        channels = run.plan.channels
        self.count = len(channels)
        self.with_laws = [number for number, channel in enumerate(channels) if channel.law]
        """The channels that are not plain mass action."""
        self.law_numbers = {channel: law for law, channel in enumerate(self.with_laws)}
        laws = run.plan.laws
        self.laws = run.expressions("laws", laws, rates=True)
        self.law_cost = 10 + 2 * max(
            (size(law, limit=_LARGEST_COUNTED) for law in set(laws[:: 1 + len(laws) // 50])), default=0
        )
        """The cost of evaluating one rate law, in roughly nanoseconds."""
        self.pairs = [(*channel.factors, run.one, run.one)[:2] for channel in channels]
        """The two factors of each channel under mass action."""
        self.factors = first, second = np.fromiter(chain.from_iterable(self.pairs), np.int64).reshape(-1, 2).T
        """The same, as an array of the first factors and one of the second."""
        self.rates = np.array([channel.rate for channel in channels], np.int64).clip(0)
        """The index of each channel's rate constant."""
        law = np.full(self.count, -1)
        law[self.with_laws] = range(len(laws))
        self.rate, self.first, self.second, self.same, self.law = self.k.columns(
            "channels", [self.rates, first, second, (first == second) & (first != run.one), law]
        )

    @cached_property
    def changes(self) -> Lists:
        """For each channel, the (variable, change) pairs of its stoichiometry."""
        return self.k.lists("changes", [channel.change for channel in self.run.plan.channels], fields=2)

    @cached_property
    def readers(self) -> Lists:
        """For each variable, the channels whose propensities depend on it."""
        return self.k.lists("readers", self.run.plan.readers)

    @cached_property
    def _graph(self) -> Lists | None:
        """The dependency graph, or None if it is too large to stay in the CPU's cache."""
        plan = self.run.plan
        reached = [[plan.readers[variable] for variable, _ in channel.change] for channel in plan.channels]
        if sum(len(readers) for lists in reached for readers in lists) > _MAX_EDGES:
            return None
        return self.k.lists("dependents", [sorted(set().union(*lists)) for lists in reached])

    @contextmanager
    def dependents(self, channel: Value) -> Iterator[Value]:
        """Emit a loop over the channels whose propensities a firing may change. A channel may come more than once."""
        if self._graph:
            with self._graph.each(channel) as (dependent,):
                yield dependent
        else:
            with self.changes.each(channel) as (variable, _), self.readers.each(variable) as (dependent,):
                yield dependent

    @subroutine(REAL, inline=True)
    def propensity(self, channel: Value) -> Value:
        """Return the propensity of a channel in the present state."""
        values = self.run.values
        if self.with_laws:
            with self.k.when(self.law[channel] >= 0):
                self.k.leave(self.law_value(self.law[channel]))
        return (
            values[self.rate[channel]]
            * values[self.first[channel]]
            * (values[self.second[channel]] - self.same[channel])
        )

    @subroutine(REAL)
    def law_value(self, law: Value) -> Value:
        """Return the value of a custom rate law, given its index in `with_laws`."""
        self.run.spend(self.law_cost)
        return self.laws.value(law)

    def fire(self, channel: Value) -> None:
        """Emit code that applies one firing of a channel to the state."""
        with self.changes.each(channel) as (variable, by):
            self.run.values[variable] += by
