"""Results as CSV. Numbers read back exactly, and names stay text in a spreadsheet."""

from collections.abc import Iterable
from functools import lru_cache
from typing import IO, Any

from numpy.typing import NDArray

from rxn.runtime.storage.tables import Table

_VALUES_AT_A_TIME = 2**16
_MIN_ROWS_AT_A_TIME = 128
"""With fewer, a wide table's time goes into slicing its columns."""
_FORMATS = {"i": "%d", "u": "%d", "b": "%d", "f": "%r"}
_ACTIVE = tuple("=+-@'")
"""A spreadsheet runs a cell that starts with one of these signs, unless an apostrophe comes first."""


def write_csv(file: IO[bytes], tables: Iterable[Table], has_header: bool = False) -> None:
    """Write tables with the same columns one after another, under a header unless the file `has_header` already."""
    for number, table in enumerate(tables):
        if number == 0 and not has_header:
            file.write(f"{','.join(map(_cell, table))}\n".encode())
        columns = list(table.values())
        line = ",".join(_FORMATS.get(column.dtype.kind, "%s") for column in columns) + "\n"
        step = max(_MIN_ROWS_AT_A_TIME, _VALUES_AT_A_TIME // len(columns))
        for first in range(0, len(columns[0]), step):
            rows = zip(*(_listed(column[first : first + step]) for column in columns), strict=True)
            file.write("".join(map(line.__mod__, rows)).encode())


def unguarded(cell: str) -> str:
    """Return a cell's text without the apostrophe that guards it from a spreadsheet."""
    return cell[1:] if cell.startswith("'") and cell[1:].lstrip().startswith(_ACTIVE) else cell


def _listed(column: NDArray[Any]) -> Iterable[object]:
    listed: list[Any] = column.tolist()
    return listed if column.dtype.kind in _FORMATS else map(_cell, listed)


@lru_cache(maxsize=2**16)
def _cell(text: str) -> str:
    text = "'" * text.lstrip().startswith(_ACTIVE) + text
    return '"' + text.replace('"', '""') + '"' if any(sign in text for sign in ',"\r\n') else text
