"""Alias tables (Walker, 1977) of the distributions of counts, from which all lanes draw at once with no branch."""

import math
from collections.abc import Callable

import numpy as np

from rxn.compiler.ir import INT, REAL, Builder, Value, subroutine

CAPACITY = 1024
"""The most entries of a table. A distribution whose tail is longer has none."""
_NEGLIGIBLE = 1e-18
"""The probability that a table may leave out, which is less than a uniform draw can resolve."""
_MAX_SHARE = 1 - 2.0**-42
"""An entry is its alias plus its own share of the column. This is the largest share that such a sum holds."""

RECURRENCES: dict[str, Callable[[Value, Value], tuple[Value, Value]]] = {
    "poisson": lambda mean, _: (mean, mean * 0),
    "binomial": lambda n, p: (n * (p / (1 - p)), -(p / (1 - p))),
    "negative_binomial": lambda mean, size: (size * (mean / (mean + size)), mean / (mean + size)),
}
"""For each distribution, a and b such that P(n + 1) / P(n) = (a + b n) / (n + 1)."""


class BurstTable:
    """The table of one draw. Each lane has its own, which is kept for as long as its runs have the same arguments."""

    def __init__(self, k: Builder, name: str, distribution: str) -> None:
        self.k, self._recurrence = k, RECURRENCES[distribution]
        self.size = k.scalar(f"{name} size")
        """The number of entries, which is 0 if there is no table."""
        (self._entries,) = k.records(name, CAPACITY * k.width, [("entries", np.float64)])
        self._shares, self._stack = k.records(f"{name} work", CAPACITY, [("shares", np.float64), ("stack", np.int64)])
        self._arguments, self._is_built = k.array(f"{name} arguments", 2), k.scalar(f"{name} is built", np.int64)
        self._offsets = k.table(f"{name} offsets", np.arange(float(k.width)) * CAPACITY)

    def draw(self, uniform: Value) -> Value:
        """Return the count for a uniform draw, in every lane."""
        k, point = self.k, uniform * self.size
        column = k.intrinsic("floor", point)
        index = (column + self._offsets.load(0, k.width) + 2.0**52).bits_as(INT) & (2**32 - 1)
        entry = self._entries.gather(index)
        alias = k.intrinsic("floor", entry)
        return (point - column < entry - alias).select(column, alias)

    @subroutine()
    def build(self, first: Value, second: Value) -> None:
        """Emit scalar code that makes the lane's table for these arguments, unless it has that already."""
        k = self.k
        with k.when((self._is_built != 0) & (self._arguments[0] == first) & (self._arguments[1] == second)):
            k.leave()
        self._arguments[0], self._arguments[1] = first, second
        self._is_built.set(1)
        self.size.set(0.0)
        a, b = self._recurrence(first, second)
        count, weight, total = k.variable(0), k.variable(1.0), k.variable(0.0)
        with k.loop() as loop:
            self._shares[count] = weight
            total += weight
            ratio = (a + b * count) / (count + 1)
            count += 1
            weight *= ratio
            with k.when((count == CAPACITY) | ~(total < math.inf) | ~(weight >= 0)):
                k.leave()
            # No later ratio exceeds this one or b, so the tail is within a geometric series.
            loop.exit_if(weight <= _NEGLIGIBLE * total * (1 - ratio.max(b)))
        self._pair_off(count.get(), total.get())
        self.size.set(count.to(REAL))

    def _pair_off(self, count: Value, total: Value) -> None:
        """Emit code that fills each short column from a long one (Vose, 1991). Their stacks grow towards each other."""
        k, shares, stack = self.k, self._shares, self._stack
        first = k.value(0) if k.lane is None else k.lane * CAPACITY
        short, long = k.variable(0), k.variable(count)

        def push(column: Value) -> None:
            is_short = shares[column] < 1
            stack[is_short.select(short, long - 1)] = column
            short.set(short + is_short)
            long.set(long - ~is_short)

        with k.range(0, count) as column:
            shares[column] = shares[column] / total * count
            self._entries[first + column] = column
            push(column)
        with k.loop() as loop:
            loop.exit_if((short == 0) | (long == count))
            taker, giver = stack[short - 1], stack[long]
            short -= 1
            long += 1
            self._entries[first + taker] = giver + shares[taker].min(_MAX_SHARE)
            shares[giver] = (shares[giver] + shares[taker]) - 1
            push(giver)
