"""Streams the runs of an ensemble to a file, a picture and a short table, as they finish."""

from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

from numpy.typing import NDArray

from rxn.dsl.errors import Diagnostic, UsageError
from rxn.runtime.ensemble import Ensemble, warn
from rxn.runtime.files import replacing
from rxn.runtime.outputs import vtk
from rxn.runtime.outputs.csv import write_csv
from rxn.runtime.outputs.tables import Table, run_tables, summary_tables
from rxn.runtime.results import Summariser, Summary, columns_of, totals_of
from rxn.runtime.worker import Batch

PICTURES = (".png", ".svg", ".pdf")
MOST_PANELS, MOST_MAPS, MOST_RUNS = 12, 6, 5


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
        picture = _Picture(ensemble) if plot else None
        with ensemble.running() as batches:
            for watcher in filter(None, (summariser, totaller, None if summary else picture)):
                batches = watcher.watching(batches)
            if data_file and streams_runs:
                write_csv(data_file, (table for batch in batches for table in run_tables(batch, ensemble)))
            last = deque(batches, maxlen=1)
        result = summariser and summariser.finish()
        if result and picture and plot and plot_file:
            picture.save(plot_file, plot.suffix.lower(), result)
        if result and space and data_file and isinstance(output, Path) and form in vtk.SUFFIXES:
            vtk.write_vtk(data_file, output, space.geometry, request.times, _fields(result))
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


def _fields(summary: Summary) -> dict[str, NDArray[Any]]:
    return {name: stats[0] for name, stats in summary.columns.items() if stats.ndim > 2}


class _Picture:
    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble, columns = ensemble, ensemble.request.columns
        names = [name for name, column in columns.items() if column.shape]
        self._is_map, most = bool(names), MOST_MAPS if names else MOST_PANELS
        if len(names := names or list(columns)) > most:
            observed = [name for name in names if name in ensemble.program.plan.outputs]
            message = f"the plot shows {len((observed or names)[:most])} of {len(names)} names"
            warn([Diagnostic(message, hint="choose them with --record", severity="notice")])
            names = (observed or names)[:most]
        self._runs: dict[str, list[NDArray[Any]]] = {name: [] for name in names}

    def watching(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Keeps the first few runs of those that pass."""
        for batch in batches:
            if batch.first < MOST_RUNS and not self._is_map:
                columns = columns_of(batch, self._ensemble.request)
                for name, kept in self._runs.items():
                    kept += list(columns[name][: MOST_RUNS - batch.first].copy())
            yield batch

    def save(self, file: IO[bytes], suffix: str, summary: Summary) -> None:
        from rxn.runtime.plots import figures, lines, maps

        plan, request = self._ensemble.program.plan, self._ensemble.request
        what = f"mean{'' if self._is_map else ' ± sd'} of {request.runs:,} runs" if request.runs > 1 else "one run"
        title = f"{plan.model.name}: {what}"
        if plan.space and (self._is_map or suffix == ".gif"):
            fields = {name: values for name, values in _fields(summary).items() if name in self._runs}
            if suffix == ".gif":
                maps.animate(file, title, plan.space.geometry, request.times, fields)
            else:
                figures.save(maps.draw_maps(title, plan.space.geometry, request.times, fields), file, suffix)
            return
        runs = self._runs if request.runs > 1 else {name: [summary.columns[name][0]] for name in self._runs}
        figures.save(
            lines.draw_lines(title, request.times, runs, summary.columns if request.runs > 1 else {}), file, suffix
        )
