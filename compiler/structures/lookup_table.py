"""A time series laid out so that generated code finds a row, or bounds many, in a time that does not grow with it.

The span of the times is cut into equal buckets, one for each row, and a search looks within one bucket.
Above the values stands a pyramid, whose level L has the least and the greatest of each block of 2^L rows.
"""

import math
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.ir import INT, REAL, Builder, Value

_LEVELS = 40
_BLOCKS = 5
"""A range of rows is covered by at most this many blocks of one level."""


class _Header(IntEnum):
    """The first words of a table. The first three are reals, and the others are offsets."""

    FIRST_TIME = 0
    BUCKETS_PER_TIME = 1
    LAST_BUCKET = 2
    BUCKETS = 3
    """For each bucket, the last row before it."""
    ROWS = 4
    """Pairs of a time and a value, with one more at minus infinity and one at infinity."""
    PYRAMID = 5
    """For each level, the offsets of its first least and greatest value. Blocks are two words apart."""


def lay_out(times: NDArray[np.float64], values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the words that a `LookupTable` reads. Rows inside a flat stretch change nothing, and are left out."""
    values = np.pad(values, 1, "edge")
    matters = np.pad((values[1:-1] != values[:-2]) | (values[1:-1] != values[2:]), 1, constant_values=True)
    matters[1] = True
    times, values = np.pad(times, 1, constant_values=(-math.inf, math.inf))[matters], values[matters]
    count, first = len(times) - 2, float(times[1])
    scale = max(count - 1, 1) / max(float(times[-2]) - first, 1e-290)
    with np.errstate(all="ignore"):
        bucket_of = np.fmin((times[1:-1] - first) * scale, count - 1).astype(np.int64)
    buckets = np.bincount(bucket_of + 1, minlength=count + 1).cumsum(dtype=np.int64)

    header = np.zeros(_Header.PYRAMID + 2 * _LEVELS)
    header[: _Header.BUCKETS] = first, scale, count - 1
    offsets, parts = header.view(np.int64), [header, buckets.view(np.float64), np.stack([times, values], 1).ravel()]
    offsets[_Header.BUCKETS], offsets[_Header.ROWS] = len(header), len(header) + len(buckets)
    levels = offsets[_Header.PYRAMID :].reshape(-1, 2)
    levels[0] = offsets[_Header.ROWS] + 1
    least = greatest = values
    for level in range(1, len(values).bit_length()):
        least, greatest = _in_pairs(np.minimum, least), _in_pairs(np.maximum, greatest)
        levels[level] = sum(map(len, parts)) + np.arange(2)
        parts.append(np.stack([least, greatest], 1).ravel())
    return np.concatenate(parts)


def _in_pairs(combine: np.ufunc, values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Combine each two neighbours. An odd one at the end stands alone."""
    combined = values[::2].copy()
    combine(combined[: len(values) // 2], values[1::2], out=combined[: len(values) // 2])
    return combined


class LookupTable:
    """Emits scalar code that reads the words from `lay_out` at an address."""

    def __init__(self, k: Builder, address: Value) -> None:
        self.k = k
        self._reals, self._integers = k.outside("lookup", address), k.outside("lookup", address, np.int64)

    def time(self, row: Value) -> Value:
        return self._reals[self._integers[_Header.ROWS] + 2 * row]

    def value(self, row: Value) -> Value:
        return self._reals[self._integers[_Header.ROWS] + 2 * row + 1]

    def find(self, time: Value) -> Value:
        """Return the last row that is not after `time`. There is always one more."""
        k, reals, integers = self.k, self._reals, self._integers
        bucket = ((time - reals[_Header.FIRST_TIME]) * reals[_Header.BUCKETS_PER_TIME]).max(0.0)
        bucket = bucket.min(reals[_Header.LAST_BUCKET]).to(INT)
        low = k.variable(bucket + 1)  # right if the rows are evenly spaced, which spares a large table a cache miss
        with k.when((self.time(low.get()) > time) | (self.time(low + 1) <= time)):
            entry = integers[_Header.BUCKETS] + bucket
            low.set(integers[entry])
            high = k.variable(integers[entry + 1])
            with k.loop() as loop:
                middle = (low + high + 1) >> 1
                is_past = self.time(middle) > time
                high.set(is_past.select(middle - 1, high))
                low.set(is_past.select(low, middle))
                loop.exit_if(low >= high)
        return low.get()

    def extremes(self, first: Value, last: Value) -> tuple[Value, Value]:
        """Return bounds on the values of the rows from `first` to `last`, which are exact for up to three rows."""
        exponent = ((last - first + 1).to(REAL).bits_as(INT) >> 52) - 1023
        level = (exponent - 1).max(0)
        lows, highs = (self._integers[_Header.PYRAMID + 2 * level + end] for end in (0, 1))
        low, high = self.k.value(math.inf), self.k.value(-math.inf)
        for step in range(_BLOCKS):
            block = ((first >> level) + step).min(last >> level)
            low, high = low.min(self._reals[lows + 2 * block]), high.max(self._reals[highs + 2 * block])
        return low, high
