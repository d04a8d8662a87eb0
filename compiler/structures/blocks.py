"""A two-level search: n weights are summed and searched in blocks, at a cost of √n."""

import math

import numpy as np

from rxn.compiler.ir import Array, Builder, Operand, Value, Variable


class BlockSums:
    """`rows` separate lists of weights, each with a sum for every block.

    A changed block is summed again and never adjusted, so rounding errors do not accumulate.
    """

    def __init__(self, k: Builder, name: str, size: int, rows: int = 1) -> None:
        self.k = k
        self.block_size = 8 * math.ceil(math.sqrt(max(size, 1)) / 8)
        self._blocks = math.ceil(max(size, 1) / self.block_size)
        self._weights = k.array(name, rows * self._blocks * self.block_size)
        self._sums = k.array(f"{name} sums", rows * self._blocks)
        self._is_stale = k.array(f"{name} stale", rows * self._blocks, np.uint8)

    def get(self, index: Value, row: Value | int = 0) -> Value:
        return self._weights[row * self._blocks * self.block_size + index]

    def set(self, index: Value, weight: Operand, row: Value | int = 0) -> None:
        self._weights[row * self._blocks * self.block_size + index] = weight
        self._is_stale[row * self._blocks + index // self.block_size] = 1

    def total(self, row: Value | int = 0) -> Value:
        """Return the sum of a row, after summing its changed blocks again."""
        k, size = self.k, self.block_size
        total = k.variable(0.0)
        with k.range(row * self._blocks, (row + 1) * self._blocks) as block:
            with k.when(self._is_stale[block] != 0):
                partial = k.variable(k.value(0.0).spread(8))
                with k.range(block * size, (block + 1) * size, 8) as first:
                    partial += self._weights.load(first, 8)
                self._sums[block], self._is_stale[block] = partial.get().fold(Value.__add__), 0
            total += self._sums[block]
        return total.get()

    def find(self, point: Variable, row: Value | int = 0) -> Value:
        """Return the index in which `point` falls, as `linear_search` does. `total` must be called first."""
        block = linear_search(self._sums, row * self._blocks, (row + 1) * self._blocks, point)
        found = linear_search(self._weights, block * self.block_size, (block + 1) * self.block_size, point)
        return found - row * self._blocks * self.block_size


def linear_search(weights: Array, start: Operand, stop: Operand, point: Variable) -> Value:
    """Return the index in whose weight `point` falls, and reduce `point` to the offset within that weight.

    If rounding carries the point past the end, the last index with a positive weight is returned.
    """
    k = weights.k
    assert isinstance(k, Builder)
    index, found = k.variable(start), k.variable(start)
    with k.loop() as loop:
        weight = weights[index]
        found.set((weight > 0).select(index, found))
        index += 1
        loop.exit_if((point < weight) | (index == stop))
        point -= weight
    return found.get()
