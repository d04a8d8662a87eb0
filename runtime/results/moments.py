"""Means, standard deviations and ranges over many rows, with the same bits however the rows are divided among workers.

Rows are reduced in blocks of a fixed size, and blocks are merged up a binary tree that is fixed by the rows' numbers.
A worker that holds a range of rows reduces the subtrees inside it, and sends only those and the rows at its two ends.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Arrays = Mapping[str, NDArray[Any]]

_BLOCK_VALUES = 2**16
"""A block has about this many values, which stay in the cache."""


class _Subtree(NamedTuple):
    first: int
    rows: int
    stats: NDArray[np.float64]
    """The mean, the sum of squared deviations, the minimum and the maximum, each as [column]."""


class Moments:
    """Accumulates the statistics of each column, over rows that arrive in order."""

    def __init__(self, columns: int, first: int = 0) -> None:
        """`first` is the number of the first row that will be added."""
        self._block = np.empty((max(1, _BLOCK_VALUES // max(columns, 1)), columns))
        self._head = np.empty((-first % len(self._block), columns))
        """The rows that end a block which began before `first`."""
        self._first, self._in_head, self._waiting = first + len(self._head), 0, 0
        self._subtrees: list[_Subtree] = []

    @property
    def rows(self) -> int:
        """The number of rows so far, if they began with row 0."""
        return self._first + self._waiting

    def add(self, rows: NDArray[Any]) -> None:
        """Add the next rows, given as [row][column]."""
        taken = min(len(rows), len(self._head) - self._in_head)
        self._head[self._in_head : self._in_head + taken], rows = rows[:taken], rows[taken:]
        self._in_head += taken
        while len(rows):
            taken = min(len(rows), len(self._block) - self._waiting)
            self._block[self._waiting : self._waiting + taken], rows = rows[:taken], rows[taken:]
            self._waiting += taken
            if self._waiting == len(self._block):
                self._push(self._waiting, _reduced(self._block))
                self._waiting = 0

    def partial(self) -> dict[str, NDArray[Any]]:
        """Return the state of the accumulator as arrays, which `absorb` takes."""
        return {
            "head": self._head[: self._in_head],
            "sizes": np.array([subtree.rows for subtree in self._subtrees], np.int64),
            "subtrees": np.array([subtree.stats for subtree in self._subtrees]),
            "tail": self._block[: self._waiting].copy(),
        }

    def absorb(self, partial: Arrays) -> None:
        """Merge the state of another accumulator, whose rows must directly follow those of this one."""
        self.add(partial["head"])
        for rows, stats in zip(partial["sizes"].tolist(), partial["subtrees"], strict=True):
            self._push(rows, stats)
        self.add(partial["tail"])

    def finish(self) -> NDArray[np.float64]:
        """Return the mean, sample standard deviation, minimum and maximum, as [stat][column]."""
        ends = (self._head[: self._in_head], self._block[: self._waiting])
        parts = [*self._subtrees, *(_Subtree(0, len(rows), _reduced(rows.copy())) for rows in ends if len(rows))]
        if not parts:
            return np.full((4, self._block.shape[1]), np.nan)
        _, rows, (mean, squares, minimum, maximum) = reduce(_merged, parts)
        with np.errstate(all="ignore"):
            return np.stack([mean, np.sqrt(squares / (rows - 1)), minimum, maximum])

    def _push(self, rows: int, stats: NDArray[np.float64]) -> None:
        subtrees, new = self._subtrees, _Subtree(self._first, rows, stats)
        self._first += rows
        while subtrees and subtrees[-1].rows == new.rows and subtrees[-1].first % (2 * new.rows) == 0:
            new = _merged(subtrees.pop(), new)
        subtrees.append(new)


@np.errstate(all="ignore")
def _reduced(block: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the `stats` of a block of rows, and overwrite the block in doing so."""
    minimum, maximum = block.min(axis=0), block.max(axis=0)
    block -= minimum  # exact for counts, and so a constant column has no deviation at all
    excess = block.mean(axis=0)
    block -= excess
    block *= block  # and not einsum, which fuses the product and the sum on some CPUs alone
    return np.stack([minimum + excess, block.sum(axis=0), minimum, maximum])


@np.errstate(all="ignore")
def _merged(left: _Subtree, right: _Subtree) -> _Subtree:
    """Merge two neighbouring subtrees, by the pairwise update of Chan, Golub and LeVeque (1983)."""
    a, b, rows = left.stats, right.stats, left.rows + right.rows
    shift = b[0] - a[0]
    mean, squares = a[0] + shift * (right.rows / rows), a[1] + b[1] + shift**2 * (left.rows * right.rows / rows)
    return _Subtree(left.first, rows, np.stack([mean, squares, np.minimum(a[2], b[2]), np.maximum(a[3], b[3])]))
