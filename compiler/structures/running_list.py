"""A list of weights for linear search, with a total that is adjusted as they change."""

import math

import numpy as np

from rxn.compiler.ir import Builder, Operand, Value, subroutine
from rxn.compiler.structures.blocks import linear_search

MAX_ROUNDING = 2.0**21
"""A running sum is recomputed before it can be off by this many of its rounding errors: 2e-10 of it at the worst."""


class RunningList:
    """Weights with a running total, which is summed again before its rounding error can matter."""

    def __init__(self, k: Builder, name: str, size: int) -> None:
        self.k, self._size = k, max(size, 1)
        self._weights = k.array(name, self._size)
        self._total, self._peak = k.scalar(f"{name} total"), k.scalar(f"{name} peak")
        self._updates = k.scalar(f"{name} updates", np.int64)

    @property
    def total(self) -> Value:
        """The sum of the weights. Each update can add one rounding error of the largest total so far."""
        is_close = self._peak * self._updates <= MAX_ROUNDING * self._total
        with self.k.when(~(is_close & (self._total < math.inf)), rarely=True):
            self.build()
        return self._total.get()

    def __getitem__(self, index: Value) -> Value:
        return self._weights[index]

    def __setitem__(self, index: Value, weight: Operand) -> None:
        self._total += weight - self._weights[index]
        self._peak.set(self._total.max(self._peak))
        self._updates += 1
        self._weights[index] = weight

    def put(self, index: Value, weight: Operand) -> None:
        """Set a weight without updating the total. `build` must follow."""
        self._weights[index] = weight

    @subroutine()
    def build(self) -> None:
        """Sum the weights from scratch."""
        self._total.set(0.0)
        with self.k.range(0, self._size) as index:
            self._total += self._weights[index]
        self._peak.set(self._total)
        self._updates.set(0)

    def swap(self, a: Value, b: Value) -> None:
        self._weights[a], self._weights[b] = self._weights[b], self._weights[a]

    def find(self, point: Value) -> Value:
        """Return the index in whose weight `point` falls."""
        return linear_search(self._weights, 0, self._size, self.k.variable(point))
