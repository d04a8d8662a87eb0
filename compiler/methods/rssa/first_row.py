"""The first row of the factored search: the channels with at most one reactant, as one term for each count.

In a rule-based network few of the species are present at a time. So a count takes a leaf of the row's tree only when
it appears, and the tree is only as deep as those need. When the leaves run out, absent counts give theirs up.
"""

from collections.abc import Sequence

import numpy as np

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value, Variable, subroutine
from rxn.compiler.structures.wide_tree import Forest

_NO_LEAF = -1
_ROOM = 1.25
"""The least number of leaves for each count that is present, after the absent ones have given theirs up."""


class FirstRow:
    """The weights of the row's terms. Up to `at_once` counts may change together."""

    def __init__(self, run: Run, at_once: int) -> None:
        self.k, self.run, self._at_once = run.k, run, max(at_once, 1)
        k, self._most = run.k, run.plan.counts + 1 + self._at_once
        fields = [("count", np.float64), ("rate", np.float64), ("leaf", np.int64), ("start", np.int64)]
        self.count, self.rate, self._leaf, self.start = k.records("first row", run.sinks.stop, fields)
        """For each variable, the count that its weight stands for, its rate constant, and its first outcome."""
        self._owner, self._start = k.records("leaves", self._most, [("owner", np.int32), ("start", np.int32)])
        self._tree = Forest(k, "first row sums", [self._most])
        self.depth, self._taken, self._capacity = (
            k.scalar(f"first row {name}", np.int64) for name in ("depth", "taken", "capacity")
        )

    def clear(self) -> None:
        with self.k.range(0, self.run.sinks.stop) as variable:
            self.count[variable] = 0.0
            # A term whose rate is zero adds nothing, so any leaf will do for it.
            self._leaf[variable] = (self.rate[variable] == 0).select(0, _NO_LEAF)
        self._taken.set(0)
        self._pack()

    def find(self, point: Variable) -> tuple[Value, Value]:
        """Return the variable and first outcome of the term in which `point` falls, and reduce `point` to its offset.

        If rounding leads past the last term, the function that is being written returns.
        """
        leaf = self._tree.find(0, self.depth.get(), point)
        with self.k.when(leaf >= self._taken, rarely=True):
            self.k.leave()
        return self._owner[leaf], self._start[leaf]

    def add(self, changes: Sequence[tuple[Value, Value]]) -> list[Value]:
        """Add amounts to the counts of distinct variables, and return what that adds to the weight of each."""
        k, lowest = self.k, self.k.value(0)
        for variable, _ in changes:
            lowest |= self._leaf[variable]
        with k.when(lowest < 0):
            with k.when(self._taken + self._at_once > self._capacity, rarely=True):
                self._pack()
            for variable, _ in changes:
                self._give_leaf_unless(self._leaf[variable] != _NO_LEAF, variable)
        rises = [(self._leaf[variable], amount * self.rate[variable]) for variable, amount in changes]
        self._tree.add_all(0, self.depth.get(), rises)
        for variable, amount in changes:
            self.count[variable] += amount
        return [rise for _, rise in rises]

    def _give_leaf_unless(self, has_one: Value, variable: Value) -> None:
        """Give a variable the next leaf, with no branch. Whatever is written past the last leaf is never read."""
        self._owner[self._taken], self._start[self._taken] = variable, self.start[variable]
        self._leaf[variable] = has_one.select(self._leaf[variable], self._taken)
        self._taken += ~has_one

    @subroutine()
    def _pack(self) -> None:
        """Take the leaves from absent counts, and build a tree with room to spare for the others."""
        k, before = self.k, self._taken.get()
        self._taken.set(0)
        with k.range(0, before) as leaf:
            variable = self._owner[leaf]
            self._leaf[variable] = _NO_LEAF
            self._give_leaf_unless(self.count[variable] == 0, variable)
        self.depth.set(1)
        with k.loop() as loop:
            self._capacity.set((1 << 3 * self.depth).min(self._most))
            loop.exit_if((self._capacity == self._most) | (self._capacity >= _ROOM * self._taken + 2 * self._at_once))
            self.depth += 1
        self._tree.clear(self.depth.get())
        with k.range(0, self._taken) as leaf:
            variable = self._owner[leaf]
            self._tree.add(0, self.depth.get(), leaf, self.count[variable] * self.rate[variable])
        self.run.spend(5 * before)
