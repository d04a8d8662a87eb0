"""Records every firing of some runs: its run, time and reaction, and the state that it leaves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rxn.compiler.abi import FIRING_LOG, FIRING_LOG_LENGTH, LOG_KEYS
from rxn.compiler.driver.firing_log import LoggedRun, LoggingDriver
from rxn.compiler.methods.registry import METHODS
from rxn.compiler.pipeline import Variant
from rxn.dsl.errors import UsageError, error_at, warn
from rxn.dsl.language.printer import reaction_names
from rxn.dsl.model.maths.expressions import symbol
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.faults import describe_alert
from rxn.runtime.execution.worker import Batch, Worker
from rxn.runtime.memory import require_memory
from rxn.runtime.program import Program
from rxn.runtime.results.datasets import dataset, free_name
from rxn.runtime.storage.provenance import provenance
from rxn.runtime.storage.store import Target, checked_form, opened, storing
from rxn.runtime.storage.tables import Table

if TYPE_CHECKING:
    import xarray


def every_firing(ensemble: Ensemble) -> xarray.Dataset:
    """Simulate the runs, and return a dataset with a row for each firing."""
    import xarray  # slow to import

    logging, tables, size = _Logging(ensemble), list[Table](), 0

    def keep(table: Table) -> None:
        nonlocal size
        size += sum(values.nbytes for values in table.values())
        require_memory(2 * size, "a row for every firing", "'rxn run --every-firing -o FILE' streams them to a file")
        tables.append(table)

    logging.stream(keep)
    axis = free_name("firing", ensemble)
    columns = {name: (axis, np.concatenate([table[name] for table in tables])) for name in tables[0]}
    return xarray.Dataset(columns, attrs=logging.attributes | provenance(ensemble, ["--every-firing"]))


def stream_firings(ensemble: Ensemble, output: Target | None) -> Table | None:
    """Simulate the runs and write every firing to `output`. With no output, return the first ones for the terminal."""
    import xarray  # slow to import

    form, logging = checked_form(output), _Logging(ensemble)
    if output is None:
        tables: list[Table] = []
        logging.stream(lambda table: tables.append(table) if not (tables and len(tables[-1]["time"])) else None)
        return tables[-1]
    axis, attributes = free_name("firing", ensemble), provenance(ensemble, ["--every-firing"])
    with opened(output) as file, storing(file, form, [], lambda: logging.attributes | attributes) as write:
        logging.stream(lambda table: write(xarray.Dataset({name: (axis, values) for name, values in table.items()})))
    return None


class _Logging(Ensemble):
    """An ensemble whose kernel logs each firing. It uses one thread, so that the firings come in order."""

    def __init__(self, plain: Ensemble) -> None:
        choice, request = plain.program.choice, plain.request
        if not choice.method.exact:
            exact = (m.name for m in METHODS.values() if m.exact and m.spatial == choice.method.spatial)
            message = f"the method '{choice.method.name}' is approximate, and has no single firings to record"
            raise error_at(None, message, f"use {', '.join(exact)}")
        if choice.plan.bodies:
            raise error_at(None, "--every-firing cannot record a model with bodies", "sample it with --points")
        if choice.plan.space and request.columns:
            raise UsageError("in space, --every-firing records times and reactions alone; leave out --record")
        tallied = replace(choice.plan, keeps_tallies=True)
        logged = Variant(tallied, choice.method, choice.options, choice.reason, LoggedRun, LoggingDriver)
        program = Program(logged, cpu=plain.program.cpu)
        request = replace(request, threads=1, times=request.times[-1:])
        super().__init__(program, plain.inputs, request, plain.progress, numbered_from=0)
        self._plain, self._names = plain, np.array(reaction_names(choice.plan.model), object)
        self.attributes: dict[str, Any] = {}

    def stream(self, take: Callable[[Table], object]) -> None:
        self._take = take
        with self.running() as batches:
            firings = sum(batch.firings for batch in batches)
        self._plain.tallies = self.tallies
        warn(describe_alert(self.program.plan, alert) for alert in self.alerts)
        self.attributes = dataset(self._plain, "run", np.arange(0), {}, np.empty(0), firings).attrs

    def make_worker(self) -> Worker:
        return _Draining(self)

    def write_rows(self, rows: Any, batch: Batch) -> None:
        runs, times, reactions = rows[:, :LOG_KEYS].T
        assert (reactions >= 0).all(), "the method keeps no tallies"
        table = {
            free_name("run", self): runs.astype(np.int64),
            "time": times,
            free_name("reaction", self): self._names[reactions.astype(np.intp)],
        }
        for name, column in self.request.columns.items():
            if column.offset >= 0:
                table[name] = rows[:, LOG_KEYS + column.offset].astype(np.int64 if column.whole else float)
            else:
                each_run = np.broadcast_to(np.asarray(batch.start.known[symbol(name)], float), len(batch.samples))
                table[name] = each_run[runs.astype(np.intp) - batch.first]
        self._take(table)


class _Draining(Worker):
    """A worker that empties the kernel's log of firings at each pause."""

    def __init__(self, ensemble: _Logging) -> None:
        super().__init__(ensemble.program.plan, ensemble.program.kernel(1), ensemble.request, assistants=0)
        self._write_rows = ensemble.write_rows

    def drive(self, batch: Batch, at_pause: Callable[[float], None]) -> None:
        super().drive(batch, at_pause)
        self.in_pause(batch)

    def in_pause(self, batch: Batch) -> None:
        logged = self.view(FIRING_LOG_LENGTH)[0]
        rows = self.view(FIRING_LOG)[: logged[0], 0].copy()
        logged[0] = 0
        self._write_rows(rows.reshape(-1, LOG_KEYS + len(self.request.sources)), batch)
