"""A sparse LU factorisation whose order and fill are worked out at compile time, as in KPP (Damian and others, 2002).

The pivots are the diagonal, which suits the matrices of implicit steps. Where the fill would be too great, as for
diffusion in three dimensions, there is none: the factorisation is then incomplete, and serves as a preconditioner.
"""

import heapq
import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.ir import Builder, Value, Variable, subroutine

Indices = NDArray[np.int64]
RightSide = Callable[[Value | int], Value]
Solution = Callable[[Value | int], Variable]

_MAX_WORK, _MAX_WORK_PER_ENTRY = 30_000_000, 300
"""The multiplications of one factorisation, beyond which iterating is the faster."""
_MAX_ORDERED_ROWS = 200_000
_MAX_UNROLLED_ENTRIES, _MAX_UNROLLED_FACTOR = 400, 120
ALWAYS_COMPLETE = 256
"""A matrix of up to this many rows is factored completely, however dense."""


class _Row(NamedTuple):
    """The places of a row's entries, by their columns."""

    left: dict[int, int]
    diagonal: dict[int, int]
    right: dict[int, int]


class SparseLU:
    """`values` holds the matrix, a row at a time, until `factor` overwrites it. One spare entry follows."""

    def __init__(self, k: Builder, name: str, size: int, rows: Indices, columns: Indices) -> None:
        self.k, self.size = k, size
        keys = np.unique(np.append(rows * size + columns, np.arange(size) * (size + 1)))
        ordered = _markowitz(size, keys) if size <= _MAX_ORDERED_ROWS else None
        self.is_complete = ordered is not None
        order, keys = ordered or (np.arange(size), keys)
        self._rank = np.argsort(order)
        self._keys = np.sort(self._key(*np.divmod(keys, max(size, 1))))
        self.entries = len(keys)
        self.is_unrolled = self.entries <= _MAX_UNROLLED_ENTRIES
        self.values, self._work = k.array(name, self.entries + 1), k.array(f"{name} row", size)
        self._pattern = [order[side] for side in np.divmod(self._keys, max(size, 1))]
        self.column = k.table(f"{name} columns", self._pattern[1])
        self._order = k.table(f"{name} order", order)
        firsts = [self._rank * size + offset for offset in (0, self._rank, size)]
        self.first, self.diagonal, self.stop = k.columns(f"{name} rows", np.searchsorted(self._keys, firsts))

    def places(self, rows: Indices, columns: Indices) -> Indices:
        """Return where these entries lie in `values`."""
        return np.searchsorted(self._keys, self._key(rows, columns))

    def _key(self, rows: Indices, columns: Indices) -> Indices:
        return self._rank[rows] * self.size + self._rank[columns]

    @cached_property
    def _rows(self) -> dict[int, _Row] | None:
        """The rows in the order of elimination, if there are so few entries that the code is written out for each."""
        if not self.is_unrolled:
            return None
        rows: dict[int, _Row] = {}
        for place, (row, column) in enumerate(zip(*(side.tolist() for side in self._pattern), strict=True)):
            left, diagonal, right = rows.setdefault(row, _Row({}, {}, {}))
            (right if diagonal else diagonal if row == column else left)[column] = place
        return rows

    @subroutine()
    def factor(self) -> None:
        """Eliminate a row at a time, and leave the inverse of each pivot on the diagonal."""
        if self._rows is not None and self.entries <= _MAX_UNROLLED_FACTOR:
            self._factor_unrolled(self._rows)
            return
        k, values, work, column = self.k, self.values, self._work, self.column
        with k.range(0, self.size) as n:
            row = self._order[n]
            with k.range(self.first[row], self.stop[row]) as place:
                work[column[place]] = values[place]
            with k.range(self.first[row], self.diagonal[row]) as place:
                above = column[place]
                multiple = values[place] = work[above] * values[self.diagonal[above]]
                with k.range(self.diagonal[above] + 1, self.stop[above]) as other:
                    work[column[other]] -= multiple * values[other]
            values[self.diagonal[row]] = 1 / work[row]
            with k.range(self.diagonal[row] + 1, self.stop[row]) as place:
                values[place] = work[column[place]]

    def _factor_unrolled(self, rows: dict[int, _Row]) -> None:
        done: dict[int, dict[int, Value]] = {}
        for row, (left, diagonal, right) in rows.items():
            places = left | diagonal | right
            entries = done[row] = {column: self.values[place] for column, place in places.items()}
            for above in left:
                entries[above] *= done[above][above]
                for column in rows[above].right:
                    entries[column] -= entries[above] * done[above][column]
            entries[row] = 1 / entries[row]
            for column, place in (places if left else diagonal).items():
                self.values[place] = entries[column]

    def _solve_unrolled(self, rows: dict[int, _Row], right_side: RightSide, solution: Solution) -> None:
        found: dict[int, Value] = {}
        for row, (left, _, _) in rows.items():
            found[row] = right_side(row)
            for column, place in left.items():
                found[row] -= self.values[place] * found[column]
        for row, (_, diagonal, right) in reversed(rows.items()):
            for column, place in reversed(right.items()):  # the entry that was found last comes last
                found[row] -= self.values[place] * found[column]
            found[row] *= self.values[diagonal[row]]
            solution(row).set(found[row])

    def solve(self, right_side: RightSide, solution: Solution) -> None:
        """Emit code that solves the factored system. The solution may take the place of the right side."""
        if self._rows is not None:
            self._solve_unrolled(self._rows, right_side, solution)
            return
        k = self.k

        def less_products(start: Value, first: Value, stop: Value) -> Value:
            rest = k.variable(start)
            with k.range(first, stop) as place:
                rest -= self.values[place] * solution(self.column[place])
            return rest.get()

        with k.range(0, self.size) as n:
            row = self._order[n]
            solution(row).set(less_products(right_side(row), self.first[row], self.diagonal[row]))
        with k.range(0, self.size) as n:
            row = self._order[self.size - 1 - n]
            rest = less_products(solution(row), self.diagonal[row] + 1, self.stop[row])
            solution(row).set(rest * self.values[self.diagonal[row]])


def _markowitz(size: int, keys: Indices) -> tuple[Indices, Indices] | None:
    """Return an order of pivots that keeps the fill small, and the entries with that fill; or None if it is too large.

    An entry is given as row * size + column.
    """
    in_row, in_column = [set[int]() for _ in range(size)], [set[int]() for _ in range(size)]
    for row, column in zip(*(side.tolist() for side in np.divmod(keys, max(size, 1))), strict=True):
        if row != column:
            in_row[row].add(column)
            in_column[column].add(row)

    def cost(pivot: int) -> int:
        return len(in_row[pivot]) * len(in_column[pivot])

    queue, order, filled = sorted((cost(pivot), pivot) for pivot in range(size)), dict[int, None](), list[int]()
    work_left = math.inf if size <= ALWAYS_COMPLETE else min(_MAX_WORK, _MAX_WORK_PER_ENTRY * len(keys))
    while queue:
        listed, pivot = heapq.heappop(queue)
        if pivot in order or listed != cost(pivot):
            continue
        if (work_left := work_left - listed) < 0:
            return None
        order[pivot], right, below = None, in_row[pivot], in_column[pivot]
        filled += [pivot * (size + 1), *(pivot * size + c for c in right), *(r * size + pivot for r in below)]
        for sets, members, added in ((in_row, below, right), (in_column, right, below)):
            for member in members:
                sets[member] |= added
                sets[member] -= {member, pivot}
        for neighbour in right | below:
            heapq.heappush(queue, (cost(neighbour), neighbour))
    return np.array(list(order), np.int64), np.array(filled, np.int64)
