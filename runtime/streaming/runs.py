"""Streams the runs of an ensemble to a file, a picture and a short table, as they finish."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from rxn.dsl.errors import UsageError
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.worker import Batch
from rxn.runtime.files import is_stream, replacing, require_writable
from rxn.runtime.plots import MAX_RUNS, PICTURES
from rxn.runtime.results.datasets import columns_of, dataset, totals_of
from rxn.runtime.results.summaries import Summariser, Summary, summarising
from rxn.runtime.storage import vtk
from rxn.runtime.storage.csv import write_csv
from rxn.runtime.storage.provenance import provenance
from rxn.runtime.storage.store import SUFFIXES, Target, checked_form, opened, store_in, storing
from rxn.runtime.storage.tables import Table, run_tables, summary_tables
from rxn.runtime.streaming.picture import Picture, mean_fields
from rxn.runtime.streaming.run_checkpoint import RunCheckpoint

MIN_BYTES = {".csv": 2, ".parquet": 1, ".nc": 9}
"""The fewest bytes that a value takes on disk, the checkpoint included."""
_PART_A_NAME, _LARGEST_PART = 2**16, 2**25


def stream_runs(
    ensemble: Ensemble, summary: bool, output: Target | None, plot: Path | None, resume: bool = False
) -> Table | None:
    """Simulate the ensemble, and write its runs or summary to `output` and its picture to `plot`.

    With no output, return a table for the terminal: totals over space, and their means if there are several runs.
    """
    request, space = ensemble.request, ensemble.program.plan.space
    form = checked_form(output, (*SUFFIXES, *vtk.SUFFIXES) if space else SUFFIXES)
    checked_form(plot, (*PICTURES, ".gif") if space else PICTURES)
    path = output if isinstance(output, Path) and not is_stream(output) else None
    if resume and not path:
        raise UsageError("--resume needs the file that the job was writing: give -o")
    if request.keeps_state and form != ".nc":
        raise UsageError("--keep-state needs a file that can hold the state: give -o with a name that ends in .nc")
    streams_runs = bool(output) and form in SUFFIXES and not summary
    if path and streams_runs and not resume:
        values = sum(math.prod(column.shape) for column in request.columns.values() if column.offset >= 0)
        require_writable(path, request.runs * len(request.times) * values * MIN_BYTES[form])
    summariser = Summariser(request) if plot or (output and not streams_runs) else None
    totaller = None if output else Summariser(request, of_totals=True)
    summarisers = [each for each in (summariser, totaller) if each]
    picture = Picture(ensemble) if plot else None
    last: deque[Batch] = deque(maxlen=1)
    with ExitStack() as stack:
        settings = {"--summary": not streams_runs, "--plot": bool(summariser) and streams_runs, "format": form}
        checkpoint = None
        if path:
            checkpoint = stack.enter_context(RunCheckpoint(path, ensemble, summariser, settings).opened(resume))
        first = checkpoint.runs if checkpoint else 0
        if streams_runs or not (summary or output or (request.runs > 1 and not plot)):
            if picture and first:
                with ensemble.leading(min(first, MAX_RUNS)).running() as batches:
                    deque(picture.watching(batches), maxlen=0)
            batches = stack.enter_context(ensemble.running(first=first, paced=bool(checkpoint)))
            for watcher in filter(None, (*summarisers, picture)):
                batches = watcher.watching(batches)
            if output:
                _write_runs(batches, ensemble, output, form, checkpoint)
            last.extend(batches)
        else:
            for runs in stack.enter_context(summarising(ensemble, summarisers, first, bool(checkpoint))):
                if checkpoint:
                    checkpoint.reached(runs)
            if output and summariser:
                with opened(output, checkpoint.partial if checkpoint else None) as file:
                    _write_summary(summariser.finish(), ensemble, file, output, form)
    if summarisers and ensemble.program.plan.has_stop:
        summarisers[-1].finish().warn_of_unstopped(ensemble)
    if picture and plot and summariser:
        with replacing(plot) as file:
            picture.save(file, plot.suffix.lower(), summariser.finish())
    if not totaller:
        return None
    if summary or request.runs > 1:
        return next(summary_tables(totaller.finish(), ensemble))
    return {"time": request.times} | {name: values[0] for name, values in totals_of(last[0], request).items()}


def _write_runs(
    batches: Iterator[Batch], ensemble: Ensemble, output: Target, form: str, checkpoint: RunCheckpoint | None
) -> None:
    def tables(batches: Iterable[Batch]) -> Iterator[Table]:
        return (table for batch in batches for table in run_tables(batch, ensemble))

    if not checkpoint or not isinstance(output, Path):
        with opened(output) as file:
            write_csv(file, tables(batches))
    elif form == ".csv":
        write_csv(checkpoint.spool, tables(checkpoint.following(batches)), has_header=bool(checkpoint.runs))
        checkpoint.publish_spool()
    else:
        attributes: dict[str, Any] = {"firings": 0}
        with replacing(output, checkpoint.partial) as file:
            with storing(file, form, [ensemble.request.runs], lambda: attributes | provenance(ensemble)) as write:
                for batch in _joined(checkpoint.spooling(batches), ensemble):
                    runs, columns = batch.first + np.arange(len(batch.samples)), columns_of(batch, ensemble.request)
                    part = dataset(ensemble, "run", runs, columns, batch.stop_times, batch.firings)
                    attributes = {**part.attrs, "firings": attributes["firings"] + batch.firings}
                    write(part)


def _joined(batches: Iterable[Batch], ensemble: Ensemble) -> Iterator[Batch]:
    """Merge batches into larger ones. Each write has a cost for each name, so many names need large parts."""
    min_bytes, waiting = min(_LARGEST_PART, _PART_A_NAME * len(ensemble.request.columns)), list[Batch]()
    for batch in batches:
        waiting.append(batch)
        runs = range(waiting[0].first, batch.first + len(batch.samples))
        if len(runs) * ensemble.request.bytes_per_run >= min_bytes or runs.stop == ensemble.request.runs:
            if len(waiting) > 1:
                samples = np.concatenate([each.samples for each in waiting])
                stops = np.concatenate([each.stop_times for each in waiting])
                batch = Batch(runs.start, ensemble.start(runs), samples, stops, sum(b.firings for b in waiting))
            waiting.clear()
            yield batch


def _write_summary(result: Summary, ensemble: Ensemble, file: IO[bytes], output: Target, form: str) -> None:
    space = ensemble.program.plan.space
    if space and isinstance(output, Path) and form in vtk.SUFFIXES:
        vtk.write_vtk(file, output, space.geometry, ensemble.request.times, mean_fields(result))
    elif form == ".csv":
        write_csv(file, summary_tables(result, ensemble))
    else:
        store_in(file, form, result.dataset(ensemble), provenance(ensemble, ["--summary"]))
