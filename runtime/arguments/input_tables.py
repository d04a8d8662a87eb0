"""The tables of a model's inputs for some runs: its own, or those that `set` gives in their place."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.structures.lookup_table import lay_out
from rxn.dsl.errors import Diagnostic, UsageError, error_at
from rxn.dsl.language.values import has_unit, read_quantity
from rxn.dsl.model.inputs import Input, TimeSeries
from rxn.dsl.model.units.quantities import without_noise
from rxn.dsl.tables.reader import MAX_ROWS, read_table
from rxn.dsl.tables.series import known_unit, time_series, time_warnings
from rxn.runtime.memory import require_memory

_BYTES_PER_ROW = 110
"""While a table is laid out. It then takes 40."""


def read_series(declared: Input, given: Any, has_units: bool) -> tuple[TimeSeries, list[Diagnostic]]:
    """Return the table that `set` gives for an input, and any warnings.

    It is a pair of times and values, a file, a DataFrame, or one value for all times.
    """
    if isinstance(given, TimeSeries):
        return given, []
    if has_unit(given) and given.rstrip().endswith("]"):
        return TimeSeries(np.zeros(1), np.array([_number_in_unit_of(declared, given)])), []
    if isinstance(given, str | Real):
        with suppress(ValueError):
            given = [0.0], [float(given)]
    pandas = sys.modules.get("pandas")
    if not isinstance(given, str | os.PathLike) and not (pandas and isinstance(given, pandas.DataFrame)):
        return _from_pair(declared.name, given), _plain_notices(declared)
    table = read_table(given, ("time", declared.name))
    series = time_series(table, table.column(declared.name), table.name * table.is_file)
    notices = [] if series.unit else _plain_notices(declared)
    if not declared.series.unit and _has_dimension(series.unit):  # in the model's file, that header would count
        message = f"{table.name} gives '{declared.name}' in [{series.unit}], and its values are used as they stand"
        notices = [Diagnostic(message, declared.position, "give the model's own table a unit too", "warning")]
    return _in_unit_of(declared, series, table.name), notices + ([] if has_units else time_warnings(table))


def _has_dimension(unit: str) -> bool:
    one = known_unit(unit)
    return bool(one and any(one.dimension))


def _plain_notices(declared: Input) -> list[Diagnostic]:
    """Return the notice for numbers with no unit, if the model's own table has one."""
    unit = declared.series.unit
    message = f"'{declared.name}' is set to plain numbers, which are read in {unit}, as its own table is"
    return [Diagnostic(message, severity="notice")] * _has_dimension(unit)


def _number_in_unit_of(declared: Input, text: str) -> float:
    """Return a value such as "5 [nM]" in the unit of the model's own table."""
    given, own = read_quantity(text), known_unit(declared.series.unit)
    if not own or own.dimension != given.dimension:
        hint = f"expected [{declared.series.unit}]" if own else "its own table has no unit; give a plain number"
        message = f"'{declared.name}' cannot be set in [{given.dimension.conventional}]"
        raise error_at(declared.position, message, hint)
    return without_noise(given.value / own.value)


def _from_pair(name: str, given: Any) -> TimeSeries:
    usage = f"the input '{name}' must be set to a pair (times, values) of equal lengths, a file or one number"
    try:
        if any(np.asarray(column).dtype.kind in "mM" or hasattr(column, "magnitude") for column in given):
            raise UsageError(f"the times and values of '{name}' must be plain numbers")  # NumPy would drop the unit
        times, values = (np.array(column, dtype=float) for column in given)
    except UsageError:
        raise
    except (TypeError, ValueError, OverflowError):
        raise UsageError(usage) from None
    if times.ndim != 1 or times.shape != values.shape or not times.size:
        raise UsageError(f"{usage}, not the shapes {times.shape} and {values.shape}")
    if len(times) > MAX_ROWS:
        raise UsageError(f"the table for '{name}' has more than {MAX_ROWS:,} rows")
    series = TimeSeries(times, values)
    if fault := series.fault():
        raise UsageError(f"the table for '{name}', at index {fault[0]}: {fault[1]}")
    return series


def _in_unit_of(declared: Input, series: TimeSeries, table: str) -> TimeSeries:
    """Return the series in the unit of the model's own table, since that unit is built into the model."""
    own, given = declared.series.unit, series.unit
    if not own or not given or own == given:
        return series
    old, new = known_unit(own), known_unit(given)
    if not old or not new or old.dimension != new.dimension:
        raise error_at(declared.position, f"{table} gives '{declared.name}' in [{given}]", f"expected [{own}]")
    return replace(series, values=series.values * without_noise(new.value / old.value), unit=own)


class InputTables:
    """The tables of some inputs, in the memory that a kernel reads through `addresses`."""

    def __init__(self, inputs: Sequence[Input]) -> None:
        self._words = [_laid_out(each.series) for each in inputs]
        self.addresses = np.array([words.ctypes.data for words in self._words], np.int64)


_known: WeakKeyDictionary[TimeSeries, NDArray[np.float64]] = WeakKeyDictionary()


def _laid_out(series: TimeSeries) -> NDArray[np.float64]:
    if (words := _known.get(series)) is None:
        require_memory(_BYTES_PER_ROW * len(series.times), "the table of an input", "keep fewer rows")
        words = _known[series] = lay_out(series.times, series.values)
    return words
