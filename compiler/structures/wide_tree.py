"""Trees of prefix sums with eight children to a node, so that each level takes one SIMD operation."""

from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np

from rxn.compiler.ir import INT, Builder, Operand, Value, Variable

_CHILDREN = 8


def depth_of(leaves: int) -> int:
    """Return the number of levels of a tree with this many leaves."""
    return max(1, -(-(leaves - 1).bit_length() // 3))


def _nodes(leaves: int) -> int:
    """Return the number of nodes of a tree. Levels are stored from the top, and all but the last are complete."""
    return ((1 << 3 * (depth_of(leaves) - 1)) - 1) // 7 + -(-leaves // _CHILDREN)


class Forest:
    """Several trees in one array. A node holds, for each child, the sum of the children before it."""

    def __init__(self, k: Builder, name: str, sizes: Sequence[int]) -> None:
        self.k = k
        *self.roots, self._nodes = [0, *accumulate(_nodes(max(size, 1)) for size in sizes)]
        # Rounding can lead a search past a tree's last leaf, and so into the nodes that follow it.
        self._sums = k.array(name, _CHILDREN * (self._nodes + 8 ** (depth_of(max(sizes)) - 1)))
        self._later = k.table(f"{name} later", np.triu(np.ones((_CHILDREN, _CHILDREN)), 1).ravel())

    def clear(self) -> None:
        with self.k.range(0, self._nodes) as node:
            self._sums.store(node * _CHILDREN, 0.0, _CHILDREN)

    def add(self, root: Value | int, depth: Value | int, leaf: Value, amount: Value) -> None:
        """Add `amount` to the weight of a leaf in the tree at `root`."""
        level = self.k.variable(((1 << 3 * (depth - 1)) - 1) // 7 if isinstance(depth, int) else _level_start(depth))
        index = self.k.variable(leaf)

        def ascend() -> None:
            node = (root + level + (index >> 3)) * _CHILDREN
            later = self._later.load((index & 7) * _CHILDREN, _CHILDREN)
            self._sums.store(node, self._sums.load(node, _CHILDREN) + later * amount, _CHILDREN)
            level.set(level >> 3)
            index.set(index >> 3)

        self._repeat(depth, ascend)

    def find(self, root: Value | int, depth: Value | int, point: Variable) -> Value:
        """Return the leaf in which `point` falls, and reduce `point` to the offset within that leaf.

        Rounding can give an index past the last leaf, which the caller must reject.
        """
        level, index = self.k.variable(0), self.k.variable(0)

        def descend() -> None:
            node = (root + level + index) * _CHILDREN
            child = self.k.intrinsic("ctpop", (self._sums.load(node, _CHILDREN) <= point).mask() & ~1, kind=INT)
            point.set(point - self._sums[node + child])
            level.set(level * _CHILDREN + 1)
            index.set(index * _CHILDREN + child)

        self._repeat(depth, descend)
        return index.get()

    def _repeat(self, times: Operand, step: Callable[[], None]) -> None:
        if isinstance(times, int):
            for _ in range(times):
                step()
            return
        left = self.k.variable(times)
        with self.k.loop() as loop:
            step()
            left -= 1
            loop.exit_if(left == 0)


def _level_start(depth: Value) -> Value:
    """Return the index of the first node of the last level: (8^(depth - 1) - 1) / 7, or depth - 1 ones in octal."""
    return ((1 << 3 * (depth - 1)) - 1) & 0o111111111111111111111
