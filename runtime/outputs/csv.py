"""Results as CSV. Numbers read back exactly, and names stay text in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import IO

from rxn.runtime.outputs.tables import Table

_VALUES_AT_A_TIME = 2**16


def write_csv(file: IO[bytes], tables: Iterable[Table]) -> None:
    """The tables have the same columns, and follow one another."""
    for number, table in enumerate(tables):
        if number == 0:
            file.write(_header(list(table)))
        columns = list(table.values())
        line = ",".join("%d" if column.dtype.kind == "i" else "%r" for column in columns) + "\n"
        step = max(1, _VALUES_AT_A_TIME // len(columns))
        for first in range(0, len(columns[0]), step):
            rows = zip(*(column[first : first + step].tolist() for column in columns), strict=True)
            file.write("".join(map(line.__mod__, rows)).encode())


def _header(names: Sequence[str]) -> bytes:
    text = io.StringIO()
    # A spreadsheet runs a cell that starts with one of these signs, unless an apostrophe comes first.
    csv.writer(text, lineterminator="\n").writerow(
        "'" * name.lstrip().startswith(tuple("=+-@'")) + name for name in names
    )
    return text.getvalue().encode()
