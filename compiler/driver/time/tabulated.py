"""Looks up the inputs of a model in their tables, which the job supplies, so that no table is part of the code."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from rxn.compiler.ir import INT, Array, Builder, Value, Variable, subroutine
from rxn.compiler.plan.plan import Plan
from rxn.compiler.plan.tabulated import InputField
from rxn.compiler.structures.lookup_table import LookupTable


class TabulatedInputs:
    """Emits scalar code that keeps each `InputField` of one lane."""

    def __init__(self, k: Builder, plan: Plan, values: Array, addresses: Value) -> None:
        self.k, self._count, self._values, self._addresses = k, len(plan.tabulated), values, addresses
        self.next_due = k.scalar("next row")
        """The time of the next row at which the driver must act."""
        self._first, self._stepwise, self._stops = k.columns("inputs", zip(*plan.tabulated, strict=True))

    @subroutine()
    def show(self, time: Value) -> None:
        """Emit code that sets the value of each input at `time`, its line, and the time of the next row to stop at."""
        next_row = self.k.variable(math.inf)
        with self._each() as (number, table, fields):
            row = table.find(time)
            fields[InputField.ROW].set(row)
            for field, value in zip(fields[InputField.START :], _line(table, row), strict=True):
                field.set(value)
            fields[InputField.VALUE].set(self._value(number, table, row, time))
            next_row.set((self._stops[number] != 0).select(next_row.min(table.time(row + 1)), next_row))
        self.next_due.set(next_row)

    @subroutine()
    def bound(self, end: Value) -> None:
        """Emit code that bounds each input from the time that was last shown to `end`."""
        with self._each() as (number, table, fields):
            first, last = fields[InputField.ROW].to(INT), table.find(end)
            now, then = fields[InputField.VALUE].get(), self._value(number, table, last, end)
            low, high = table.extremes((first + 1).min(last), last)
            fields[InputField.LOW].set((last > first).select(low, now).min(now).min(then))
            fields[InputField.HIGH].set((last > first).select(high, now).max(now).max(then))

    def _value(self, number: Value, table: LookupTable, row: Value, time: Value) -> Value:
        """Return the value at a time within a row. Rounding never takes it past the next row's, so bounds hold."""
        start, width, level, rise = _line(table, row)
        following = table.value(row + 1)
        between = (level + rise * ((time - start) / width)).max(level.min(following)).min(level.max(following))
        return (self._stepwise[number] != 0).select(level, between)

    @contextmanager
    def _each(self) -> Iterator[tuple[Value, LookupTable, list[Variable]]]:
        k, addresses = self.k, self.k.outside("input tables", self._addresses, np.int64)
        with k.range(0, self._count) as number:
            fields = [self._values.at(self._first[number] + field) for field in InputField]
            yield number, LookupTable(k, addresses[number]), fields


def _line(table: LookupTable, row: Value) -> tuple[Value, Value, Value, Value]:
    """Return the start, width, level and rise of a row. Outside the table the width is infinite."""
    time, level = table.time(row), table.value(row)
    return (row == 0).select(0.0, time), table.time(row + 1) - time, level, table.value(row + 1) - level
