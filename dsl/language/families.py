"""Enumerates the values of a `for`'s variables, on arrays so that an oversized family is refused at once."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxn.dsl.errors import Position, error_at
from rxn.dsl.model.maths.expressions import Expr, evaluate, walk
from rxn.dsl.model.model import MAX_REACTIONS

MAX_TRIED = 200_000_000
"""Combinations that one `for` may test against its `where`."""
_ROWS = 1 << 16

Table = dict[Expr, NDArray[np.float64]]
Variables = dict[str, NDArray[np.float64]]


class Range(NamedTuple):
    """The clause `name in low..high` of a `for`."""

    name: str
    variable: Expr
    low: Expr
    high: Expr
    position: Position


class Where(NamedTuple):
    """The clause `where condition` of a `for`."""

    condition: Expr
    position: Position


Clause = Range | Where


def is_whole(value: Any) -> bool:
    if isinstance(value, float):  # many times faster than NumPy
        return abs(value) < 2**53 and abs(value - round(value)) <= 1e-9
    with np.errstate(invalid="ignore"):
        return bool(np.all((np.abs(value - np.rint(value)) <= 1e-9) & (np.abs(value) < 2**53)))


def member_name(family: str, indices: Sequence[int]) -> str:
    return f"{family}[{','.join(map(str, indices))}]" if indices else family


def count(clauses: Sequence[Clause]) -> int:
    """Return the number of combinations, or refuse a family that is too large."""
    return sum(rows for rows, _ in _tables(clauses))


def combinations(clauses: Sequence[Clause]) -> Iterator[Variables]:
    """Yield the values of the loop variables for the members of a family, some thousands at a time."""
    count(clauses)  # refuses before the first one is used
    ranges = [clause for clause in clauses if isinstance(clause, Range)]
    for _, table in _tables(clauses):
        yield {span.name: table[span.variable] + 0.0 for span in ranges}


def _tables(clauses: Sequence[Clause]) -> Iterator[tuple[int, Table]]:
    """Yield the combinations in order, some thousands at a time."""
    stack: list[Iterator[tuple[int, Table]]] = [iter([(1, {})])]
    tried = kept = 0
    while stack:
        found = next(stack[-1], None)
        if found is None:
            stack.pop()
            continue
        rows, table = found
        if len(stack) > len(clauses):
            kept += rows
            yield found
        elif isinstance(clause := clauses[len(stack) - 1], Where):
            keep = _values(clause.condition, rows, table, clause.position) != 0
            stack.append(iter([(int(keep.sum()), {variable: column[keep] for variable, column in table.items()})]))
        else:
            low, high = (_values(end, rows, table, clause.position) for end in (clause.low, clause.high))
            if not (is_whole(low) and is_whole(high)):
                raise error_at(clause.position, "the ends of a range must be whole numbers", "use floor or ceil")
            sizes = np.maximum(np.rint(high) - np.rint(low) + 1, 0)
            tried += int(sizes.sum())
            stack.append(_extend(table, clause.variable, np.rint(low), sizes))
        if kept > MAX_REACTIONS or tried > MAX_TRIED:
            limit = f"{MAX_REACTIONS:,} (5 million) members, out of {MAX_TRIED:,} combinations"
            raise error_at(clauses[0].position, f"this family is too large: the limit is {limit}")


def _extend(
    table: Table, variable: Expr, low: NDArray[np.float64], sizes: NDArray[np.float64]
) -> Iterator[tuple[int, Table]]:
    ends = np.cumsum(sizes)
    size = int(sizes.sum())
    for first in range(0, size, _ROWS):
        flat = np.arange(first, min(first + _ROWS, size))
        parent = np.searchsorted(ends, flat, side="right")
        added = low[parent] + flat - (ends - sizes)[parent]
        yield len(flat), {**{name: column[parent] for name, column in table.items()}, variable: added}


def _values(expr: Expr, rows: int, table: Table, position: Position) -> NDArray[np.float64]:
    for part in walk(expr):
        if part.op == "initial" or (not part.args and part.op != "number" and part not in table):
            hint = "use plain numbers, loop variables and names declared with 'const'"
            raise error_at(position, "this must be known when the model is compiled", hint)
    return np.broadcast_to(evaluate(expr, dict(table)), rows)
