"""Reads one cell of a table: a number in any common spelling, or a column's name with its unit."""

import math
import re

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NAN")
"""What programs write for a value that is missing."""

_ASCII = str.maketrans("−－＋．，", "--+.,")
_NAME_AND_UNIT = re.compile(r"(.*?\S)\s*(?:\[([^\[\]]*)\]|\((.*)\))", re.DOTALL)
_NUMBER = re.compile(r"[-+]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?|inf|infinity)", re.IGNORECASE)
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


def name_and_unit(heading: str) -> tuple[str, str]:
    """Split `time [min]` or `time (min)` into the name and the unit. `X[2]` is a name, of a member of a family."""
    found = _NAME_AND_UNIT.fullmatch(heading.strip())
    if not found or re.fullmatch(r"[-\d,\s]*", unit := found[2] or found[3] or ""):
        return heading.strip(), ""
    return found[1], unit.strip()


def is_number(cell: str) -> bool:
    """Return whether a cell is a number, with either decimal mark."""
    cell = cell.translate(_ASCII)
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def number(cell: str, decimal: str) -> float:
    """Return the number in a cell of a table whose decimal mark is `decimal`, or NaN if it is missing.

    Raises a ValueError that says why, if the cell is no number or could be two.
    """
    plain = cell.strip().translate(_ASCII)
    if plain in MISSING:
        return math.nan
    if found := _AMBIGUOUS.fullmatch(plain):
        if found[1] != decimal:
            readings = f"{plain.replace(',', '.')} or {plain.replace(found[1], '')}"
            raise ValueError(f"'{plain}' could be {readings}; save the table with no thousands separators, or write "
                             f"decimals with '{decimal}'")  # fmt: skip
    elif found := _GROUPED.fullmatch(plain):
        plain = plain.replace(found[1], "")
    if not _NUMBER.fullmatch(plain):
        raise ValueError(f"{cell.strip()[:40]!r} is not a number")
    return float(plain.replace(",", "."))
