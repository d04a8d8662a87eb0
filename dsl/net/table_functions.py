"""Reads BioNetGen's `tfun`. A table of time becomes an input, and one of anything else a formula."""

import re
from collections.abc import Callable
from dataclasses import replace
from itertools import count

import numpy as np

from rxn.dsl.attachments import attach
from rxn.dsl.errors import ModelError, Position, error_at
from rxn.dsl.model.inputs import Input, TimeSeries, reading
from rxn.dsl.model.maths.expressions import TIME, Expr, apply, number, symbol
from rxn.dsl.model.model import Formula
from rxn.dsl.source import Source
from rxn.dsl.tables.reader import parse_table, table_bytes
from rxn.dsl.tables.series import time_series

_ARGUMENTS = re.compile(
    r"""\s*(?:(?P<quote>['"])(?P<path>[^'"]+)(?P=quote)|\[(?P<xs>[^\]]*)\]\s*,\s*\[(?P<ys>[^\]]*)\])
    (?:\s*,\s*(?P<index>[^\W\d]\w*)(?:\(\))?)?
    (?:\s*,\s*method\s*=>\s*['"](?P<method>linear|step)['"])?\s*""",
    re.VERBOSE,
)
_USAGE = """write tfun([0,1],[2,3],time) or tfun('data.tfun',time), with method=>"step" to hold each value"""
_MAX_FORMULA_ROWS = 1000


class TableFunctions:
    """Collects the inputs of a file, the formulas that read those within larger expressions, and their files."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.inputs: list[Input] = []
        self.formulas: list[Formula] = []

    def read(self, at: Position, lookup: Callable[[str], Expr | None], name: str = "") -> Expr:
        """Return the call whose text is at `at`. If it is the whole of a function, its input takes that `name`."""
        if not (call := _ARGUMENTS.fullmatch(at.text, at.text.index("(") + 1, len(at.text) - 1)):
            raise error_at(at, "cannot read the arguments of 'tfun'", _USAGE)
        written, stepwise = call["index"] or "time", call["method"] == "step"
        if not (index := lookup(written) or (TIME if written.lower() in ("time", "t") else None)):
            raise error_at(at, f"unknown name '{written}'")
        series = self._from_file(call["path"], at) if call["path"] else _from_lists(call["xs"], call["ys"], at)
        if index is not TIME:
            if len(series.times) > _MAX_FORMULA_ROWS:
                raise error_at(at, f"a 'tfun' of anything but time has at most {_MAX_FORMULA_ROWS:,} rows")
            return _as_formula(series, index, stepwise)
        own = name or self._free_name()
        self.inputs.append(Input(own, series, stepwise, at))
        if name:
            return reading(name)
        self.formulas.append(Formula(own, reading(own), position=at))
        return symbol(own)

    def _from_file(self, path: str, at: Position) -> TimeSeries:
        try:
            self.source, content = attach(self.source, path, "table", at, table_bytes)
            table = parse_table(path, content)
            if len(table.columns) != 2:
                raise error_at(at, f"{path} must have two columns, and has {len(table.columns)}")
            # The file is not named again in printed text, since its column need not have the input's name.
            return time_series(table, table.columns[1])
        except ModelError as error:
            raise ModelError(*(replace(found, position=at) for found in error.diagnostics)) from None

    def _free_name(self) -> str:
        names = (f"table{n}" for n in count(1))
        return next(n for n in names if n not in self.source.text and all(n != each.name for each in self.inputs))


def _from_lists(xs: str, ys: str, at: Position) -> TimeSeries:
    try:
        times, values = (np.array([float(cell) for cell in listed.split(",")]) for listed in (xs, ys))
    except ValueError:
        raise error_at(at, "the lists of 'tfun' must hold numbers", _USAGE) from None
    series = TimeSeries(times, values)
    if len(series.times) != len(series.values):
        raise error_at(at, f"the lists of 'tfun' have {len(series.times)} and {len(series.values)} numbers")
    if fault := series.fault():
        raise error_at(at, f"at entry {fault[0] + 1} of this 'tfun', {fault[1]}")
    return series


def _as_formula(series: TimeSeries, x: Expr, stepwise: bool) -> Expr:
    """Return the table's value at `x`, as a balanced tree of choices among its pieces."""
    xs: list[float] = series.times.tolist()
    ys: list[float] = series.values.tolist()

    def piece(row: int) -> Expr:
        if stepwise or row in (-1, len(xs) - 1) or ys[row] == ys[row + 1]:
            return number(ys[max(row, 0)])
        return ys[row] + (ys[row + 1] - ys[row]) * ((x - xs[row]) / (xs[row + 1] - xs[row]))

    def among(first: int, last: int) -> Expr:
        if first == last:
            return piece(first)
        middle = (first + last + 1) // 2
        return apply("if", apply("<", x, xs[middle]), among(first, middle - 1), among(middle, last))

    return among(-1, len(xs) - 1)
