"""Reads a `Table` from a file or a DataFrame. A file that could be read in two ways is an error."""

import io
import os
import re
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.dsl.errors import Error, ModelError, UsageError, error_at
from rxn.dsl.tables.cells import MISSING, name_and_unit
from rxn.dsl.tables.dialect import HEAD_LINES, Dialect, detect, is_comment, normalised, parser_options
from rxn.dsl.tables.table import Column, Table

MAX_ROWS = 10_000_000
MAX_BYTES = 2**31
_CHUNK_BYTES = 2**22
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_table(data: Any, expected: Collection[str] = ("time",), text: Collection[str] = ()) -> Table:
    """Return the table at a path, or in a DataFrame. The other arguments are those of `parse_table`."""
    if isinstance(data, str | os.PathLike):
        try:
            return parse_table(str(data), table_bytes(Path(data)), expected, text)
        except FileNotFoundError:
            raise Error(f"there is no file {data}") from None
        except OSError as error:
            raise Error(f"cannot read {data}: {error.strerror}") from None
    import pandas

    if not isinstance(data, pandas.DataFrame):
        raise UsageError(f"a table is a path or a DataFrame, not {type(data).__name__}")
    _require_few("the DataFrame", len(data))
    frame = data.reset_index(drop=not any(data.index.names))
    return _table("the DataFrame", frame, map(str, frame.columns), np.arange(len(frame)), ".", is_file=False)


def table_bytes(path: Path) -> bytes:
    """Return the content of a table's file. One that is too long is refused before it has all been read."""
    content, feeds, returns = io.BytesIO(), 0, 0
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK_BYTES):
            codes = np.frombuffer(chunk, np.uint8)
            feeds += int(np.count_nonzero(codes == ord("\n")))
            returns += int(np.count_nonzero(codes == ord("\r")))
            _require_few(str(path), (feeds or returns) - HEAD_LINES)
            if max(content.tell(), os.fstat(file.fileno()).st_size) > MAX_BYTES:
                raise error_at(None, f"{path} is larger than {MAX_BYTES >> 30} GB", "keep fewer rows or columns")
            content.write(chunk)
    return content.getvalue()


def parse_table(name: str, content: bytes, expected: Collection[str] = ("time",), text: Collection[str] = ()) -> Table:
    """Return the table in `content`, which messages call `name`.

    `expected` has names that tell the header from notes above it. The columns named in `text` keep their spelling,
    so that the labels 1.1 and 1.10 differ.
    """
    if content.startswith(_WORKBOOKS):
        raise error_at(None, f"{name} is a workbook or an archive", "save the sheet as CSV")
    content = normalised(content)
    if b"\0" in content:
        raise error_at(None, f"{name} is not a text file", "save the table as CSV")
    if not (dialect := detect(content, expected)):
        hint = "a table has a row that names its columns, such as `time,light`, and then rows of numbers"
        raise error_at(None, f"{name} has no header with numbers under it", hint)
    count = content.count(b"\n", dialect.start) + (not content.endswith(b"\n"))
    _require_few(name, count - (len(tail := content[-HEAD_LINES:-1]) - len(tail.rstrip(b"\n"))))
    frame = _frame(name, content, dialect, {label.casefold() for label in text})
    lines = np.arange(len(frame)) + dialect.lines_above + 1
    if len(frame) < count:  # a quoted cell has line ends in it
        inside = frame.map(lambda cell: cell.count("\n") if isinstance(cell, str) else 0).sum(axis=1).to_numpy()
        lines += np.cumsum(inside) - inside
    named = max(index for index, heading in enumerate(dialect.header) if heading) + 1
    if (beyond := frame.iloc[:, named:].notna().any(axis=1).to_numpy()).any():
        raise _too_wide(name, int(lines[beyond.argmax()]), dialect)
    return _table(name, frame.iloc[:, :named], dialect.header[:named], lines, dialect.decimal, is_file=True)


def _frame(name: str, content: bytes, dialect: Dialect, text: set[str]) -> Any:
    """Return the cells under the header, with a row for each line, even an empty one."""
    import pandas

    file = io.BytesIO(content)
    file.seek(dialect.start)
    if content.find(b"#", dialect.start) >= 0:
        kept = (b"\n" if line[:1] == b"#" and is_comment(line.decode(), dialect.delimiter) else line for line in file)
        file = io.BytesIO(b"".join(kept))
    as_text = {n: object for n, heading in enumerate(dialect.header) if name_and_unit(heading)[0].casefold() in text}
    try:
        with warnings.catch_warnings(action="ignore", category=pandas.errors.DtypeWarning):
            warnings.simplefilter("error", pandas.errors.ParserWarning)
            return pandas.read_csv(
                file,
                names=range(len(dialect.header)),
                dtype=as_text,
                na_values=MISSING,
                skip_blank_lines=False,
                **parser_options(dialect),
            )
    except pandas.errors.ParserWarning:  # pandas would cut the first row short
        raise _too_wide(name, dialect.lines_above + 1, dialect) from None
    except pandas.errors.ParserError as error:
        if found := re.search(r"fields in line (\d+)", str(error)):
            raise _too_wide(name, dialect.lines_above + int(found[1]), dialect) from None
        if found := re.search(r"string starting at row (\d+)", str(error)):
            raise ModelError(f"{name}, line {dialect.lines_above + int(found[1]) + 1}: a quote is not closed") from None
        raise ModelError(f"cannot read the table {name}: {error}") from None


def _table(name: str, frame: Any, header: Iterable[str], lines: NDArray[Any], decimal: str, is_file: bool) -> Table:
    """Return the rows that are not empty, in the columns that have a name or a value."""
    filled = frame.notna().to_numpy()
    rows = slice(None) if (used := filled.any(axis=1)).all() else used
    columns = []
    for index, heading in enumerate(header):
        if heading or filled[:, index].any():
            cells = frame.iloc[:, index]
            kind = float if cells.dtype.kind in "iuf" else object
            cells = cells.astype(kind).to_numpy(kind, na_value=np.nan)
            columns.append(Column(*name_and_unit(heading), cells[rows]))
    return Table(name, tuple(columns), lines[rows], decimal, is_file)


def _too_wide(name: str, line: int, dialect: Dialect) -> ModelError:
    hint = "if its numbers have decimal commas, separate the columns with semicolons" * (dialect.delimiter == ",")
    return error_at(None, f"{name}, line {line}: the row has more cells than the header has names", hint)


def _require_few(name: str, rows: int) -> None:
    if rows > MAX_ROWS:
        raise error_at(None, f"{name} has more than {MAX_ROWS:,} rows", "thin it out, or cut it to the times you need")
