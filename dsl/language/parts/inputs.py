"""Reads the `input` statements of a model, and the tables that they name."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from lark import Token

from rxn.dsl.attachments import attach
from rxn.dsl.errors import Diagnostic, ModelError, Position, error_at
from rxn.dsl.language.names import Resolver
from rxn.dsl.language.statements import Node, unquote
from rxn.dsl.model.inputs import Input, TimeSeries, reading
from rxn.dsl.model.maths.expressions import Expr, substitute, symbol
from rxn.dsl.model.model import Formula, Model, map_expressions
from rxn.dsl.model.units.conversion import duration
from rxn.dsl.source import Source
from rxn.dsl.tables.reader import parse_table, table_bytes
from rxn.dsl.tables.series import known_unit, time_series, time_warnings
from rxn.dsl.tables.table import Table


class InputReader:
    """Declares the names of the inputs, and then adds their tables to the model."""

    def __init__(self, names: Resolver) -> None:
        self._names = names
        self._declared: list[tuple[str, Position, Node]] = []
        self._tables: dict[str, Table] = {}

    def declare(self, node: Node, take_name: Callable[[str, Token], None]) -> None:
        for token in node.children[0].children if node.data == "input" else ():
            take_name(name := unquote(token), token)
            self._names.declared[name] = self._names.at(token)
            self._declared.append((name, self._names.at(token), node))

    def add_to(self, model: Model) -> Model:
        """Return the model with its inputs, and with their files attached to its source."""
        if not self._declared:
            return model
        source, inputs = model.source, []
        for name, position, node in self._declared:
            _, table, stepwise = node.children
            with self._names.report:
                if isinstance(table, Token):
                    source, series = self._from_file(source, name, table)
                else:
                    series = self._from_rows(table)
                inputs.append(Input(name, series, bool(stepwise), position))
        units = {symbol(each.name): self._with_unit(each) for each in inputs}
        if any(name is not value for name, value in units.items()):
            model = map_expressions(model, lambda expr: substitute(expr, units))
        formulas = (Formula(name, reading(name), position=position) for name, position, _ in self._declared)
        return replace(model, source=source, inputs=tuple(inputs), formulas=(*formulas, *model.formulas))

    def _from_file(self, source: Source, name: str, quoted: Token) -> tuple[Source, TimeSeries]:
        path, position = quoted[1:-1], self._names.at(quoted)
        try:
            source, content = attach(source, path, "table", position, table_bytes)
            if path not in self._tables:
                self._tables[path] = parse_table(path, content, ["time", *(each[0] for each in self._declared)])
                for warning in () if self._names.has_units else time_warnings(self._tables[path], position):
                    self._names.report.add(warning)
            return source, time_series(self._tables[path], self._tables[path].column(name), path)
        except ModelError as error:
            raise ModelError(*(replace(found, position=position) for found in error.diagnostics)) from None

    def _from_rows(self, rows: Node) -> TimeSeries:
        numbers = []
        for row in rows.children:
            time, value = (self._names.expression(written, {}) for written in row.children)
            time = time if time.op == "number" else duration(time, self._names.at(row))
            if time.op != "number" or value.op != "number":
                raise error_at(self._names.at(row), "a row of an input is a constant time and a plain number")
            numbers.append((time.value, value.value))
        series = TimeSeries(*np.array(numbers).T.copy())
        if fault := series.fault():
            raise error_at(self._names.at(rows.children[fault[0]]), fault[1])
        return series

    def _with_unit(self, declared: Input) -> Expr:
        """Return what a use of an input stands for. In a model with units, an amount or a rate takes its header's."""
        name, one = symbol(declared.name), known_unit(declared.series.unit)
        if not one or not any(one.dimension):
            return name
        length, _, concentration, _ = one.dimension
        if self._names.has_units and concentration == round(concentration) and length == -3 * concentration:
            return name * one.leaf
        message = f"the values of '{declared.name}' are used as they stand, and not converted from their unit"
        hint = f"to convert them, write {declared.name} * 1 [{declared.series.unit}] and leave it out of the header"
        self._names.report.add(Diagnostic(message, declared.position, hint, "notice"))
        return name
