"""Takes the `TimeSeries` of an input from a table, whose first column is the time."""

import re

import numpy as np

from rxn.dsl.errors import Diagnostic, ModelError, Position, error_at
from rxn.dsl.model.inputs import TimeSeries
from rxn.dsl.model.units.quantities import DURATION, Quantity, quantity
from rxn.dsl.tables.table import Column, Table

_UNIT_IN_NAME = re.compile(r"(?:time|t)(?:[ _]in)?[ _/,]+(\w+)", re.IGNORECASE)


def time_series(table: Table, column: Column, path: str = "") -> TimeSeries:
    """Return a column against the time in seconds, or raise a `ModelError` that names the row at fault."""
    clock = time_column(table)
    if column is clock:
        raise error_at(None, f"the first column of {table.name} must be the time, and is '{column.name}'")
    times, factor = table.numbers(clock), seconds_per_unit(table)
    if factor != 1:  # 300 [ms] divided by 1000 is exactly 0.3, which it is not when multiplied by 0.001
        times = times * factor if factor > 1 else times / float(f"{1 / factor:.15g}")
    series = TimeSeries(np.array(times), np.array(table.numbers(column)), path, column.unit)
    if not len(table):
        raise error_at(None, f"{table.name} has no rows")
    if fault := series.fault():
        raise error_at(None, f"{table.where(fault[0])}, column '{column.name}': {fault[1]}")
    return series


def time_column(table: Table) -> Column:
    """Return the first column, past any unnamed one of row numbers, as pandas and R write."""
    if not table.columns:
        raise error_at(None, f"{table.name} has no columns")
    first, named = table.columns[0], table.find("time")
    if named and named is not first and first.name:
        raise error_at(None, f"the first column of {table.name} must be the time, and is '{first.name}'", "move 'time'")
    return named or first


def seconds_per_unit(table: Table) -> float:
    """Return the factor that turns the table's times into seconds, which is 1 if its header names no unit."""
    unit = _time_unit(table)
    for spelling in (unit or "s", unit.lower()):
        if spelling == "s":
            return 1.0
        if (one := known_unit(spelling)) and one.dimension == DURATION and spelling != "Ms":
            return one.value
    message = f"the time in {table.name} has the unit '{unit}', which is no unit of time"
    raise error_at(None, message, "use s, min, h or day, or leave the unit out to keep the numbers as they are")


def time_warnings(table: Table, position: Position | None = None) -> list[Diagnostic]:
    """Return what to tell the user of a model with no units, whose own times may not be in seconds."""
    if seconds_per_unit(table) == 1:
        return []
    message = f"the times in {table.name} are converted from [{_time_unit(table)}] to seconds"
    hint = "the model has no units; give it some, or take the unit out of the header to keep the numbers as they are"
    return [Diagnostic(message, position, hint, "warning")]


def _time_unit(table: Table) -> str:
    """Return the unit in the header of the times, which may also be part of the name, as in `t/min` or `time_h`."""
    clock = table.find("time") or time_column(table)
    found = None if clock.unit else _UNIT_IN_NAME.fullmatch(clock.name)
    if found and (one := known_unit(found[1].lower())) and one.dimension == DURATION:
        return found[1]
    return clock.unit


def known_unit(unit: str) -> Quantity | None:
    """Return 1 of a header's unit, or None if there is none or a model cannot have it, as with lux."""
    try:
        return quantity(1.0, unit) if unit else None
    except ModelError:
        return None
