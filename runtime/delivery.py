"""Streams the runs of an ensemble to a file, a picture and a short table, as they finish."""

from collections import deque
from contextlib import ExitStack
from pathlib import Path
from typing import IO

from rxn.dsl.errors import UsageError
from rxn.runtime.ensemble import Ensemble
from rxn.runtime.files import replacing
from rxn.runtime.outputs import vtk
from rxn.runtime.outputs.csv import write_csv
from rxn.runtime.outputs.tables import Table, run_tables, summary_tables
from rxn.runtime.picture import Picture, mean_fields
from rxn.runtime.results import totals_of
from rxn.runtime.summaries import Summariser

PICTURES = (".png", ".svg", ".pdf")


def deliver(ensemble: Ensemble, summary: bool, output: Path | IO[bytes] | None, plot: Path | None) -> Table | None:
    """With no output, return a table for the terminal: of totals, and of means if there are several runs."""
    request, space = ensemble.request, ensemble.program.plan.space
    form = _form(output, (".csv", *vtk.SUFFIXES) if space else (".csv",))
    _form(plot, (*PICTURES, ".gif") if space else PICTURES)
    with ExitStack() as stack:
        data_file, plot_file = (
            stack.enter_context(replacing(to)) if isinstance(to, Path) else to for to in (output, plot)
        )
        streams_runs = form == ".csv" and not summary
        summariser = Summariser(request) if plot or (data_file and not streams_runs) else None
        totaller = Summariser(request, of_totals=True) if not data_file else None
        picture = Picture(ensemble) if plot else None
        with ensemble.running() as batches:
            for watcher in (summariser, totaller, None if summary else picture):
                batches = watcher.watching(batches) if watcher else batches
            if data_file and streams_runs:
                write_csv(data_file, (table for batch in batches for table in run_tables(batch, ensemble)))
            last = deque(batches, maxlen=1)
        result = summariser and summariser.finish()
        if result and picture and plot and plot_file:
            picture.save(plot_file, plot.suffix.lower(), result)
        if result and space and data_file and isinstance(output, Path) and form in vtk.SUFFIXES:
            vtk.write_vtk(data_file, output, space.geometry, request.times, mean_fields(result))
        elif result and data_file and summary:
            write_csv(data_file, summary_tables(result, ensemble))
    if not totaller:
        return None
    if summary or request.runs > 1:
        return next(summary_tables(totaller.finish(), ensemble))
    return {"time": request.times} | {name: values[0] for name, values in totals_of(last[0], request).items()}


def _form(target: Path | IO[bytes] | None, suffixes: tuple[str, ...]) -> str:
    if not isinstance(target, Path) or (".csv" in suffixes and (target.is_char_device() or target.is_fifo())):
        return ".csv"
    if target.suffix.lower() not in suffixes:
        raise UsageError(f"cannot write {target}: for this model the name must end in {' or '.join(suffixes)}")
    return target.suffix.lower()
