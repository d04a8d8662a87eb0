"""Trees of prefix sums with eight children to a node, so that each level takes one SIMD operation."""

from collections.abc import Callable, Sequence
from itertools import accumulate

import numpy as np

from rxn.compiler.ir import INT, Builder, Operand, Value, Variable

_CHILDREN = 8
_HALF = _CHILDREN // 2
"""Children are compared in halves, since AVX2 is slow to join two vectors of flags into one mask."""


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

    def clear(self, depth: Value | None = None) -> None:
        """Set all weights to zero, or with a `depth` those of that many levels of the first tree."""
        nodes = self._nodes if depth is None else self.k.value(_level_start(depth + 1)).min(self._nodes)
        with self.k.range(0, nodes) as node:
            self._sums.store(node * _CHILDREN, 0.0, _CHILDREN)

    def add(self, root: Value | int, depth: Value | int, leaf: Value, amount: Value) -> None:
        """Add `amount` to the weight of a leaf in the tree at `root`."""
        level, index = self.k.variable(_level_start(depth)), self.k.variable(leaf)

        def ascend() -> None:
            self._add_in_node(root + level + (index >> 3), [(index & 7, amount)])
            level.set(level >> 3)
            index.set(index >> 3)

        self._repeat(depth, ascend)

    def add_all(self, root: int, depth: Value, amounts: Sequence[tuple[Value, Value]]) -> None:
        """Add amounts to several leaves. The top comes first, since that is what the next search waits for."""
        level, shift = self.k.variable(0), self.k.variable(3 * (depth - 1))
        self._add_in_node(root, [(leaf >> shift, amount) for leaf, amount in amounts])
        with self.k.loop() as loop:
            loop.exit_if(shift == 0)
            level.set(level * _CHILDREN + 1)
            shift -= 3
            for leaf, amount in amounts:
                self._add_in_node(root + level + (leaf >> shift >> 3), [((leaf >> shift) & 7, amount)])

    def _add_in_node(self, node: Value | int, amounts: Sequence[tuple[Value, Value]]) -> None:
        sums = self._sums.load(node * _CHILDREN, _CHILDREN)
        for child, amount in amounts:
            # The product is exact, so it does not matter whether the CPU fuses it with the sum.
            sums = self.k.intrinsic("fmuladd", self._later.load(child * _CHILDREN, _CHILDREN), amount, sums)
        self._sums.store(node * _CHILDREN, sums, _CHILDREN)

    def find(self, root: Value | int, depth: Value | int, point: Variable) -> Value:
        """Return the leaf in which `point` falls, and reduce `point` to the offset within that leaf.

        Rounding can give an index past the last leaf, which the caller must reject.
        """
        level, index, passed = self.k.variable(0), self.k.variable(0), self.k.variable(-0.0)

        def descend() -> None:
            # Each level waits for the one above. Adding what that passed is quicker than taking it from the point.
            node = (root + level + index) * _CHILDREN
            low, high = ((self._sums.load(node + half, _HALF) + passed <= point).mask() for half in (0, _HALF))
            child = self.k.intrinsic("ctpop", low & ~1, kind=INT) + self.k.intrinsic("ctpop", high, kind=INT)
            point.set(point - passed)
            passed.set(self._sums[node + child])
            level.set(level * _CHILDREN + 1)
            index.set(index * _CHILDREN + child)

        self._repeat(depth, descend)
        point -= passed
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


def _level_start(depth: Value | int) -> Value | int:
    """Return the index of the first node of the last level: (8^(depth - 1) - 1) / 7, or depth - 1 ones in octal."""
    return ((1 << 3 * (depth - 1)) - 1) & 0o111111111111111111111
