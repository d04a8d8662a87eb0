"""Results as CSV. Numbers read back exactly, and names stay text in a spreadsheet."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rxn.runtime.ensemble import Ensemble
from rxn.runtime.results import Summary, columns_of, free_name
from rxn.runtime.worker import Batch

_VALUES_AT_A_TIME = 2**16

Table = dict[str, NDArray[Any]]


def run_table(batch: Batch, ensemble: Ensemble) -> Table:
    """Columns, each as [run][point]."""
    runs = np.arange(batch.first, batch.first + len(batch.samples))
    table = {free_name("run", ensemble): runs[:, None], "time": ensemble.request.times}
    table |= columns_of(batch, ensemble.request)
    if ensemble.program.plan.has_stop:
        table[free_name("stop_time", ensemble)] = batch.stop_times[:, None]
    return {name: np.broadcast_to(values, batch.samples.shape[:2]) for name, values in table.items()}


def summary_table(summary: Summary, ensemble: Ensemble) -> Table:
    times, columns = ensemble.request.times, dict(summary.columns)
    if ensemble.program.plan.has_stop:
        columns[free_name("stop_time", ensemble)] = np.broadcast_to(summary.stop_time[:, None], (4, len(times)))
    table = {"time": times}
    for name, (mean, sd, *_) in columns.items():
        table |= {f"{name}-mean": mean, f"{name}-sd": sd}
    return {name: values[None, :] for name, values in table.items()}


def write_csv(file: IO[bytes], tables: Iterable[Table]) -> None:
    """The tables have the same columns, and follow one another."""
    for number, table in enumerate(tables):
        if number == 0:
            file.write(_header(list(table)))
        columns = [values.ravel() for values in table.values()]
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
