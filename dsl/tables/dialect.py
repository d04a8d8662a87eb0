"""Finds how a table was saved: its encoding, its delimiter, its decimal mark and the row that names its columns."""

import csv
import io
import re
from collections.abc import Collection
from itertools import pairwise
from typing import Any, NamedTuple

from rxn.dsl.source import clean, decode
from rxn.dsl.tables.cells import MISSING, is_number, name_and_unit

HEAD_LINES = 200
"""The header is looked for in this many lines."""
BLANKS = " "
"""As a delimiter, any run of spaces and tabs."""
_DELIMITERS = ("\t", ";", ",", "|", BLANKS)
_SAMPLE_BYTES = 2**20
_WORD = re.compile(r'"[^"]*"|\S+(?:\s+[\[(][^\])]*[\])])?')
_IN_BRACKETS = re.compile(r"\[.*\]|\(.*\)|")


class Dialect(NamedTuple):
    delimiter: str
    decimal: str
    header: list[str]
    """The header's cells, with an empty one for each further cell that the first rows have."""
    lines_above: int
    """The number of lines before the first row of values."""
    start: int
    """The offset of that row."""


def normalised(content: bytes) -> bytes:
    """Return a text file as UTF-8 with Unix line ends."""
    if not content.isascii() or b"\0" in content[:200]:
        text, cleaned, start = decode(content), io.BytesIO(), 0
        while start < len(text):  # in blocks of lines, since cleaning takes many times the memory of its text
            end = text.find("\n", start + _SAMPLE_BYTES) + 1 or len(text)
            cleaned.write(_cleaned(text[start:end]))
            start = end
        return cleaned.getvalue()
    return _unix(content)


def _cleaned(lines: str) -> bytes:
    return _unix(lines.encode()) if lines.isascii() else clean(lines).encode()


def _unix(content: bytes) -> bytes:
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a\0")


def detect(text: bytes, expected: Collection[str] = ()) -> Dialect | None:
    """Return the dialect of a `normalised` table, or None if no row of names has numbers under it.

    Notes above the header may look like a table, so a row that has one of the `expected` names is preferred.
    """
    file = io.BytesIO(text)
    head = [file.readline() for _ in range(HEAD_LINES)]
    lines = [line.decode() for line in head]
    wanted = {name.casefold() for name in expected}
    for delimiter, least in (*((delimiter, 2) for delimiter in _DELIMITERS), (";", 1)):
        rows = _rows(lines, delimiter, wanted)
        if (at := _header_index(rows, least, wanted)) is None:
            continue
        width = max(len(cells) for _, cells in rows[at:])
        lines_above, header = rows[at]
        header = [header[0].lstrip("# "), *header[1:], *[""] * (width - len(header))]
        start = sum(map(len, head[:lines_above]))
        return Dialect(delimiter, _decimal_mark(text, start, delimiter), header, lines_above, start)
    return None


def parser_options(dialect: Dialect) -> dict[str, Any]:
    """Return the arguments with which `pandas.read_csv` reads the dialect, and every number exactly."""
    import pandas

    options = {"sep": r"\s+" if dialect.delimiter == BLANKS else dialect.delimiter, "decimal": dialect.decimal}
    if tuple(map(int, pandas.__version__.split(".")[:2])) < (3, 1):  # from then on, that is the default
        options["float_precision"] = "round_trip"
    return {**options, "header": None, "index_col": False, "keep_default_na": False, "skipinitialspace": True}


def _rows(lines: list[str], delimiter: str, wanted: set[str]) -> list[tuple[int, list[str]]]:
    """Return the last line and the cells of each row that is not empty. A row of units joins the row above."""
    split = []
    if delimiter == BLANKS:
        for number, line in enumerate(lines, 1):
            split.append((number, [word.strip('"') for word in _WORD.findall(line.lstrip("#"))]))
    else:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            split.extend((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
        except csv.Error:  # with the wrong delimiter, a wide row is one overlong cell
            return []
    rows: list[tuple[int, list[str]]] = []
    for number, cells in split:
        if not any(cells) or (rows and is_comment(lines[number - 1], delimiter)):
            continue
        if rows and _are_units(cells, rows[-1][1], wanted):
            units = (u if _IN_BRACKETS.fullmatch(u) else f"[{u}]" * (u != "-") for u in cells)
            cells = [f"{name} {unit}".strip() for name, unit in zip(rows.pop()[1], units, strict=True)]
        rows.append((number, cells))
    return rows


def _are_units(cells: list[str], above: list[str], wanted: set[str]) -> bool:
    if len(cells) != len(above) or any(map(is_number, [*cells, *above])) or set(cells) <= set(MISSING):
        return False
    return all(map(_IN_BRACKETS.fullmatch, cells)) or (_has_name(above, wanted) and not _has_name(cells, wanted))


def _has_name(cells: list[str], wanted: set[str]) -> bool:
    return any(name_and_unit(cell.lstrip("# "))[0].casefold() in wanted for cell in cells)


def is_comment(line: str, delimiter: str) -> bool:
    """Return whether a line is a remark, and not a row whose first cell starts with `#`."""
    return line.startswith("#") and delimiter not in line


def _header_index(rows: list[tuple[int, list[str]]], least: int, wanted: set[str]) -> int | None:
    """Return the index of the first row of at least `least` names with numbers under it."""
    found = []
    for index, ((_, cells), (_, below)) in enumerate(pairwise(rows)):
        if min(len(cells), len(below)) >= least and any(map(is_number, below)):
            if _has_name(cells, wanted):
                return index
            if not any(map(is_number, cells)):
                found.append(index)
    return found[0] if found else None


def _decimal_mark(text: bytes, start: int, delimiter: str) -> str:
    """Return the mark that the numbers show. 1,234 shows none, and semicolons go with decimal commas."""
    edge = re.escape(delimiter) + r'\s"'
    shown = []
    for mark in ".,":
        if (first := text.find(mark.encode(), start)) >= 0:
            sample = text[max(start - 1, first - 40) : first + _SAMPLE_BYTES].decode(errors="ignore")
            number = rf"[-+−]?(?![1-9]\d{{0,2}}[{mark}]\d{{3}}(?![\deE]))\d*[{mark}]\d+(?:[eE][-+]?\d+)?"
            if re.search(f'"{number}"' if mark == delimiter else f"[{edge}]{number}(?![^{edge}])", sample):
                shown.append(mark)
    return shown[0] if shown else "," if delimiter == ";" else "."
