"""Trees of prefix sums for weights that are searched far more often than they change."""

import math
from itertools import accumulate

import numpy as np

from rxn.compiler.ir import INT, Array, Builder, Operand, Value, Variable, subroutine
from rxn.compiler.structures.wide_tree import depth_of

_CHILDREN = 8


class PrefixTrees:
    """`rows` separate lists of weights, each under a tree whose nodes are one cache line and one SIMD comparison.

    A changed node is summed again and never adjusted, so rounding errors do not accumulate. That waits for the next
    call of `total`, so that changes to neighbouring weights share the work. Like nodes of all rows lie
    together, since the same few weights are usually the large ones, and then fill few pages.
    """

    def __init__(self, k: Builder, name: str, size: int, rows: int = 1) -> None:
        self.k, self.depth = k, depth_of(max(size, 1))
        self._rows = rows = rows | 1  # a stride of a power of two would put a row's nodes in one set of the cache
        nodes = [-(-max(size, 1) // _CHILDREN ** (self.depth - level)) for level in range(self.depth)]
        self._weights, self._prefixes = (
            [k.array(f"{name} {part} {level}", rows * count * _CHILDREN) for level, count in enumerate(nodes)]
            for part in ("weights", "prefixes")
        )
        self._totals = k.array(f"{name} totals", rows)
        self._is_stale = k.array(f"{name} is stale", rows * nodes[-1], np.uint8)
        self._stale = k.array(f"{name} stale nodes", rows * nodes[-1] + 1, np.int32)
        self._stale_count = k.scalar(f"{name} stale count", np.int64)

    def get(self, index: Value, row: Value | int = 0) -> Value:
        return self._weights[-1][self._node(index >> 3, row) * _CHILDREN + (index & 7)]

    def set(self, index: Value, weight: Operand, row: Value | int = 0) -> None:
        self._put(self.depth - 1, index, row, weight, self._stale_count)

    def total(self, row: Value | int = 0) -> Value:
        with self.k.when(self._stale_count != 0):
            self._sum_stale_nodes()
        return self._totals[row]

    def find(self, point: Variable, row: Value | int = 0) -> Value:
        """Return the index in whose weight `point` falls, and reduce `point` to the offset within that weight.

        `total` must be called first. Rounding never leads to a weight of zero.
        """
        index = self.k.value(0)
        for level in range(self.depth):
            index = self._descend(level, index, point, row)
        return index

    def find_many(self, count: Operand, points: Array, found: Array, rows: Array | None = None) -> None:
        """Emit `find` for the first `count` of `points`, a level at a time, so that cache misses overlap."""
        for level in range(self.depth):
            with self.k.range(0, count) as n:
                row = rows[n] if rows else 0
                child = found[n] = self._descend(level, found[n] if level else self.k.value(0), points.at(n), row)
                if rows and level + 1 < self.depth:
                    self._prefixes[level + 1].prefetch(self._node(child, row) * _CHILDREN)

    def _descend(self, level: int, node: Value, point: Variable, row: Value | int) -> Value:
        first, prefixes = self._node(node, row) * _CHILDREN, self._prefixes[level]
        child = self.k.intrinsic("ctpop", (prefixes.load(first, _CHILDREN) <= point).mask() & ~1, kind=INT)
        point -= prefixes[first + child]
        return node * _CHILDREN + child

    def _node(self, number: Value, row: Value | int) -> Value:
        return number * self._rows + row

    def _put(self, level: int, index: Value, row: Value | int, weight: Operand, count: Variable) -> None:
        """Emit code that stores a weight, and adds its node to the `count` stale ones."""
        node = self._node(index >> 3, row)
        self._weights[level][node * _CHILDREN + (index & 7)] = weight
        self._stale[count] = node
        count += self._is_stale[node] == 0
        self._is_stale[node] = 1

    @subroutine()
    def _sum_stale_nodes(self) -> None:
        """Emit a pass for each level, from the leaves up, which replaces the list of stale nodes with their parents."""
        k, count = self.k, self._stale_count.get()
        for level in reversed(range(self.depth)):
            with k.range(0, count) as n:
                self._is_stale[self._stale[n]] = 0
            parents = k.variable(0)
            with k.range(0, count) as n:
                node = self._stale[n]
                index, row, total = node // self._rows, node % self._rows, self._sum(level, node)
                if level:
                    self._put(level - 1, index, row, total, parents)
                else:
                    self._totals[row] = total
            count = parents.get()
        self._stale_count.set(0)

    def _sum(self, level: int, node: Value) -> Value:
        """Emit code that sets the prefix sums of a node, and return its total. Trailing zeros are put out of reach."""
        *before, total = accumulate(self._weights[level][node * _CHILDREN + child] for child in range(_CHILDREN))
        for child, prefix in enumerate(before, 1):
            self._prefixes[level][node * _CHILDREN + child] = (prefix < total).select(prefix, math.inf)
        return total
