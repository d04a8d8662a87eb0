"""Reads the measurements to fit: what is observed, in which series and under which parameter values."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.dsl.errors import Diagnostic, error_at, warn
from rxn.dsl.model.model import Parameter
from rxn.dsl.model.units.quantities import COUNT
from rxn.dsl.tables.series import known_unit, seconds_per_unit, time_warnings
from rxn.dsl.tables.table import Column, Table
from rxn.runtime.arguments.inputs import Inputs

Vector = NDArray[np.float64]
Indices = NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Data:
    """The rows in which something is observed, in the order of their series and then of time.

    Each series is one run of the model. With snapshots, each row is a series.
    """

    time: Vector
    observed: dict[str, Vector]
    """The values of each observed column, with NaN where it is empty."""
    conditions: dict[str, Vector]
    """The values that columns give to the model's parameters. They are constant within a series."""
    covariates: dict[str, Vector]
    """The columns that only the noise reads, such as the known error of each measurement."""
    series: Indices
    labels: list[str]
    """The name of each series."""
    source: str
    """What a message puts before a row's line number, such as `counts.csv, line`."""
    lines: Indices
    snapshots: bool

    def __len__(self) -> int:
        return len(self.time)

    @cached_property
    def spans(self) -> list[slice]:
        """The rows of each series."""
        return [slice(*ends) for ends in pairwise([0, *np.flatnonzero(np.diff(self.series)) + 1, len(self)])]

    @cached_property
    def condition_numbers(self) -> Indices:
        """For each row, a number that it shares with the rows that have the same `conditions`."""
        return group_numbers(len(self), *self.conditions.values())

    def condition(self, row: int) -> dict[str, float]:
        return {name: float(values[row]) for name, values in self.conditions.items()}

    def where(self, row: int) -> str:
        """Return the place of a row for a message, such as `counts.csv, line 7 (time 10)`."""
        return f"{self.source} {self.lines[row]} (time {self.time[row]:g})"

    def table(self, observed: Mapping[str, Vector]) -> Any:
        """Return these rows as a DataFrame, with the given values in the observed columns."""
        import pandas

        series = {} if self.snapshots or len(self.labels) == 1 else {"series": np.array(self.labels)[self.series]}
        return pandas.DataFrame({"time": self.time, **series, **self.conditions, **self.covariates, **observed})


def group_numbers(rows: int, *columns: NDArray[Any]) -> Indices:
    """Return for each row a number from 0, which it shares with the rows that equal it in all the columns."""
    return np.unique(np.column_stack([np.zeros(rows), *columns]), axis=0, return_inverse=True)[1].ravel()


def groups(numbers: Indices) -> Iterator[Indices]:
    """Yield the positions at which each number stands."""
    order = np.argsort(numbers, kind="stable")
    yield from np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


def read_data(
    table: Table, inputs: Inputs, noisy: Collection[str], covariates: Mapping[str, list[str]], snapshots: bool
) -> Data:
    """Return the data in a table.

    `noisy` names the columns that have noise. `covariates` has those that it reads, each with the columns that do.
    """
    model = inputs.model
    time, labelled = table.column("time"), None if snapshots else table.find("series")
    observed = {name: table.column(name) for name in noisy}
    read = {name: table.column(name) for name in covariates}
    taken = [time, labelled, *observed.values(), *read.values()]
    declared = {name: each for name, each in model.declarations.items() if each.value.op != "input"}
    parameters: dict[str, Column] = {}
    for column in (column for column in table.columns if column not in taken and column.name in declared):
        kind = parameters if isinstance(declared[column.name], Parameter) else observed
        kind[column.name] = table.column(column.name)
    _tell_of_unused(table, [*taken, *observed.values(), *parameters.values()], declared)
    values = {name: _observed(table, column, name in noisy) for name, column in observed.items()}
    rows = np.flatnonzero(np.any([~np.isnan(column) for column in values.values()], axis=0))
    if not len(rows):
        hint = "name a column after a species or an observable, or say what it measures with --noise (noise= in Python)"
        raise error_at(None, f"nothing is observed in {table.name}", hint)
    times = _complete(table, time, table.numbers(time), rows) * seconds_per_unit(table)
    warn([] if model.time_unit else time_warnings(table))
    given = {name: _parameter(table, column, inputs) for name, column in parameters.items()}
    if snapshots:
        series, labels = np.arange(len(table)), [str(line) for line in table.lines]
    else:
        series, labels = _series(table, labelled, times, given, rows)
    given = {name: _complete(table, parameters[name], column, rows) for name, column in given.items()}
    rows = rows[np.lexsort((times[rows], series[rows]))]
    present, numbers = np.unique(series[rows], return_inverse=True)
    return Data(
        times[rows],
        {name: column[rows] for name, column in values.items()},
        {name: column[rows] for name, column in given.items()},
        {name: _covariate(table, read[name], [values[each] for each in covariates[name]])[rows] for name in read},
        numbers,
        [labels[number] for number in present],
        table.where(0).rpartition(" ")[0],
        table.lines[rows],
        snapshots,
    )


def _tell_of_unused(table: Table, used: list[Column | None], declared: Collection[str]) -> None:
    if unused := [column.name for column in table.columns if column not in used]:
        spelt = {name.casefold(): name for name in declared}
        alike = [f"'{name}' is not '{spelt[name.casefold()]}'" for name in unused if name.casefold() in spelt]
        message = f"these columns of {table.name} are not used: {', '.join(map(repr, unused))}"
        warn([Diagnostic(message, hint=f"letter case matters: {alike[0]}" if alike else "", severity="notice")])


def _complete(table: Table, column: Column, values: Vector, rows: Any) -> Vector:
    """Return `values`, after checking that they are finite in `rows`."""
    for row in rows[~np.isfinite(values[rows])][:1]:
        raise error_at(None, f"{table.where(row)} needs a finite number in the column '{column.name}'")
    return values


def _covariate(table: Table, column: Column, readers: list[Vector]) -> Vector:
    """Return a column that noise reads. It may be empty where its `readers` are, and has its median there."""
    is_read = ~np.isnan(readers).all(axis=0)
    values = _complete(table, column, table.numbers(column), np.flatnonzero(is_read))
    return np.where(is_read, values, np.median(values[is_read]) if is_read.any() else 1)


def _observed(table: Table, column: Column, has_noise: bool) -> Vector:
    values = table.numbers(column)
    _complete(table, column, values, np.flatnonzero(~np.isnan(values)))
    if (one := known_unit(column.unit)) and one.dimension != COUNT:
        message = f"the column '{column.name}' is in [{column.unit}], and observed values are not converted"
        hint = "--noise (noise= in Python) must say what the column measures, as a plain number in that unit"
        if not has_noise:
            raise error_at(None, message, hint)
        warn([Diagnostic(message, hint=hint, severity="notice")])
    return values


def _parameter(table: Table, column: Column, inputs: Inputs) -> Vector:
    """Return the values that a column gives to its parameter, read as `set` reads them."""
    values = table.numbers(column).copy()
    known = np.flatnonzero(~np.isnan(values))
    distinct, places = np.unique(values[known], return_inverse=True)
    if len(distinct):
        given = [f"{value!r} [{column.unit}]" for value in distinct.tolist()] if column.unit else distinct
        settings, notices = inputs.settings.read({column.name: given}, len(distinct))
        warn(notices)
        values[known] = np.asarray(settings[column.name])[places]
    return values


def _series(
    table: Table, column: Column | None, times: Vector, given: dict[str, Vector], rows: Any
) -> tuple[Indices, list[str]]:
    """Return the series of each row, and their names. A parameter that a series gives once is filled in for it.

    Rows of one time that differ in a parameter cannot be one run, so they are split into a series for each value.
    """
    names = table.labels(column) if column else [""] * len(table)
    for row in (row for row in rows if column and not names[row]):
        raise error_at(None, f"{table.where(row)} names no series")
    first = {name: number for number, name in enumerate(dict.fromkeys(names))}
    series, labels = np.zeros(len(table), np.intp), list[str]()
    for members in groups(np.array([first[name] for name in names])):
        varying = []
        for name, values in given.items():
            distinct = np.unique(values[members][~np.isnan(values[members])])
            if len(distinct) == 1:
                values[members] = distinct[0]
            varying += [name] * (len(distinct) > 1)
        parts = group_numbers(len(members), *(np.nan_to_num(given[name][members]) for name in varying))
        if varying and group_numbers(len(members), parts, times[members]).max() < len(np.unique(times[members])):
            hint = "mark separate runs in a 'series' column; what changes during a run needs an event or an input"
            raise error_at(None, f"'{varying[0]}' changes within one time series of {table.name}", hint)
        for part in (members[some] for some in groups(parts)):
            series[part] = len(labels)
            words = [names[part[0]], *(f"{name}={given[name][part[0]]:g}" for name in varying)]
            labels.append(" ".join(filter(None, words)))
    return series, labels
