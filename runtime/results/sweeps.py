"""Parameter sweeps: one compiled model, run at every combination of some values.

Each point has the runs that `Simulator.run` gives there for the same seed (common random numbers), so points differ
by their values and not by chance. Points with few runs share an ensemble, which keeps the SIMD lanes and threads busy.
"""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rxn.dsl.errors import SimulationError, UsageError, warn
from rxn.dsl.language.values import has_unit
from rxn.dsl.model.checks.network import Dependence
from rxn.dsl.model.compartments import compartment_of
from rxn.dsl.model.maths.expressions import symbol
from rxn.dsl.model.model import Parameter, Species
from rxn.runtime.arguments.request import Request
from rxn.runtime.arguments.settings import is_concentration, read_value
from rxn.runtime.compiled_model import CompiledModel
from rxn.runtime.execution.assumptions import describe_violation, find_violation
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.scheduler import Progress, subrange
from rxn.runtime.execution.worker import Batch, Worker
from rxn.runtime.memory import require_memory
from rxn.runtime.results import datasets, summaries
from rxn.runtime.results.moments import Moments
from rxn.runtime.results.stopping import STOPPED, stopped_stats, warn_of_unstopped

if TYPE_CHECKING:
    import xarray

_MAX_SHARED_RUNS = 4096
_MAX_SHARED_BYTES = 2**26
_PACE_SECONDS = 1.0

Arrays = dict[str, NDArray[Any]]


class _Repeating(Ensemble):
    """The runs of several points, one point after another. The random streams repeat every `period` runs."""

    def __init__(self, first: Ensemble, request: Request, progress: Progress | None, period: int) -> None:
        super().__init__(first.program, first.inputs, request, progress)
        self.period, self.judges_evidence, self.stiffness = period, False, first.stiffness
        self.evidence_of_points: defaultdict[int, Any] = defaultdict(float)

    def add_evidence(self, batch: Batch) -> None:
        if batch.evidence is not None:
            points = (batch.first + np.arange(len(batch.evidence))) // self.period
            firsts = np.flatnonzero(np.diff(points, prepend=-1))
            for point, evidence in zip(points[firsts], np.add.reduceat(batch.evidence, firsts), strict=True):
                self.evidence_of_points[int(point)] += evidence

    def make_worker(self) -> Worker:
        worker = super().make_worker()
        worker.set_job(period=self.period)
        return worker


class Sweep:
    """The checked arguments of a sweep over every combination of the values in `over`. `dataset` simulates it."""

    def __init__(
        self,
        compiled: CompiledModel,
        over: Mapping[str, Any],
        summary: bool,
        progress: Progress | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(over, Mapping) or not over:
            raise UsageError("a sweep takes a mapping of names to lists of values, such as {'k': [0.1, 0.2]}")
        given: Any = options.get("set") or {}
        if not isinstance(given, Mapping):
            raise UsageError(f"set takes a mapping of names to values, not {given!r}")
        if both := over.keys() & given.keys():
            raise UsageError(f"'{min(both)}' is both swept and set")
        if options.get("keep_state"):
            raise UsageError("a sweep cannot keep the state; run each point with keep_state")
        for name in over.keys() & {each.name for each in compiled.model.inputs}:
            compiled.inputs.settings.settable(name)  # which says why a table cannot be swept
        tables, warnings = compiled.inputs.settings.read_tables(given)  # once, and not at every point
        warn(warnings)
        given = options["set"] = {**given, **tables}
        self._compiled, self._summary, self._progress = compiled, summary, progress
        self._axes = {name: _listed(name, values) for name, values in over.items()}
        """The values as they were given, since a concentration becomes a count only in the volume of its point."""
        self._labels = {name: self._read_labels(name, given) for name in self._axes}
        self._shape = tuple(map(len, self._axes.values()))
        self._size, self._firings = math.prod(self._shape), 0
        self._given, self._options = given, options
        self._violations: list[int] = []
        self._first_evidence = self._evidence = np.zeros(0)
        """The evidence of the first point that broke an assumption, and of the runs so far at an unfinished one."""
        self._first = self._ensemble(0, None)
        self._request = request = self._first.request
        self._options = {**options, "seed": request.seed, "start": request.origin}
        self.shape = (*self._shape, len(summaries.STATS) if summary else request.runs)
        """The sizes of the swept dimensions, and then of `run` or `stat`. Their combinations are the *rows*."""
        self._stopped = np.ones(self._size * (summary and self._first.program.plan.has_stop))

    def _read_labels(self, name: str, given: Mapping[str, Any]) -> NDArray[np.float64]:
        """Return the coordinate of a swept name, in molecules, seconds and micrometres.

        Concentrations of a species are labelled by their counts, unless the volume differs between the runs.
        """
        model, values = self._compiled.model, self._axes[name]
        fixed = {other: value for other, value in given.items() if not np.ndim(value)}
        labels = self._compiled.inputs.settings.read({name: values} | fixed, len(values))[0][name]
        volume = symbol(home) if (home := compartment_of(model, name)) else model.volume
        if Dependence(model, map(symbol, (given.keys() | self._axes.keys()) - fixed.keys()))(volume):
            labels, dimensions = read_value(name, values, len(values))
            if len(set(map(is_concentration, dimensions))) > 1 and isinstance(model.declarations[name], Species):
                raise UsageError(
                    f"the volume varies, so '{name}' must be swept over counts or concentrations, not both"
                )
        distinct, uses = np.unique(labels, return_counts=True)
        if uses.max() > 1:
            raise UsageError(f"'{name}' takes the value {distinct[uses.argmax()]:g} twice; a value labels its result")
        return np.array(labels, float)

    def _point(self, index: Any) -> dict[str, Any]:
        indices = np.unravel_index(index, self._shape)
        return {name: values[at] for (name, values), at in zip(self._axes.items(), indices, strict=True)}

    def _label(self, point: int) -> str:
        return ", ".join(f"{n} = {v if isinstance(v, str) else f'{v:.10g}'}" for n, v in self._point(point).items())

    def _check_assumptions(self, point: int, evidence: NDArray[np.float64]) -> None:
        """Judge each point by its own runs, so that many good points cannot hide a bad one."""
        if find_violation(self._compiled.program.choice, evidence):
            self._violations.append(point)
            self._first_evidence = evidence if len(self._violations) == 1 else self._first_evidence

    def _warn_of_violations(self) -> None:
        choice = self._compiled.program.choice
        if self._violations and (violation := find_violation(choice, self._first_evidence)):
            share = f"{len(self._violations):,} of {self._size:,}"
            where = f" at {share} points of the sweep, such as {self._label(self._violations[0])}"
            warn([describe_violation(choice, violation, where)])

    def _ensemble(self, point: int, progress: Progress | None) -> Ensemble:
        options: dict[str, Any] = {**self._options, "set": {**self._given, **self._point(point)}}
        return self._compiled.ensemble(progress, **options)

    @property
    def first(self) -> Ensemble:
        """The ensemble of the first point."""
        return self._first

    @property
    def values_per_row(self) -> int:
        return len(self._request.times) * sum(math.prod(column.shape) for column in self._request.columns.values())

    def dataset(self) -> xarray.Dataset:
        """Simulate every point, and return the result of `Simulator.sweep`."""
        remedy = "use summary (--summary), or let 'rxn sweep -o' write the runs to a file"
        require_memory(8 * math.prod(self.shape) * self.values_per_row, "the result", remedy)
        whole, done = Arrays(), 0
        for count, arrays in self.rows():
            for name, values in arrays.items():
                if name not in whole:
                    whole[name] = np.empty((math.prod(self.shape), *values.shape[1:]), values.dtype)
                whole[name][done : done + count] = values
            done += count
        return self.block([range(size) for size in self.shape], whole)

    def rows(self, first: int = 0, paced: bool = False) -> Iterator[tuple[int, Arrays]]:
        """Simulate from row `first` on, and yield counts of rows with each variable's values in them.

        If `paced`, some come every few seconds where runs are short enough, as checkpoints need.
        """
        request, (point, run) = self._request, divmod(first, self.shape[-1])
        most = min(_MAX_SHARED_RUNS, _MAX_SHARED_BYTES // max(request.bytes_per_run, 1)) // request.runs
        most = 1 if self._options.get("executor") or self._first.program.plan.keeps_tallies else max(most, 1)
        shared = 1 if paced else most
        while point < self._size:
            points, began = range(point, min(point + shared, self._size)), time.monotonic()
            for count, arrays in self._rows_of(points, run, paced):
                if self._stopped.size:
                    shares = arrays[datasets.free_name(STOPPED, self._first)][:: self.shape[-1]]
                    self._stopped[first // self.shape[-1] :][: len(shares)] = shares
                first += count
                yield count, arrays
            point, run = points.stop, 0
            shared = min(most, 4 * shared if time.monotonic() < began + _PACE_SECONDS else shared)
        self._warn_of_violations()
        if self._stopped.size:
            self._warn_of_unstopped(self._stopped)

    def block(self, ranges: Sequence[range], arrays: Arrays) -> xarray.Dataset:
        """Return the result over a range of each dimension of `shape`, given the rows of that block."""
        import xarray  # slow to import

        axis, labels = ("stat", np.array(summaries.STATS)) if self._summary else ("run", np.array(ranges[-1]))
        columns, blank = {name: arrays[name][: len(labels)] for name in self._request.columns}, np.zeros(len(labels))
        layout = datasets.dataset(self._first, axis, labels, columns, blank, 0, blank if self._summary else None)
        names, shape = self._dimensions(layout), list(map(len, ranges))
        variables = {
            name: ((*names, *layout[name].dims), values.reshape(*shape, *values.shape[1:]))
            for name, values in arrays.items()
        }
        swept = (values[span.start : span.stop] for values, span in zip(self._labels.values(), ranges, strict=False))
        coordinates: dict[Any, Any] = {**dict(zip(names, swept, strict=True)), **layout.coords}
        common = ("method", "seed", "model_sha256", "rxn_version", "compartments", "time_unit")
        attributes = {name: layout.attrs[name] for name in common if name in layout.attrs}
        return xarray.Dataset(
            variables, coordinates, attributes | {"runs": self._request.runs, "firings": self._firings}
        )

    def state(self) -> Arrays:
        """Return what the sweep has gathered besides its rows, for a checkpoint."""
        counts = {"firings": np.array(self._firings), "violations": np.array(self._violations, np.int64)}
        return counts | {"stopped": self._stopped, "first_evidence": self._first_evidence, "evidence": self._evidence}

    def restore(self, state: Arrays) -> None:
        self._firings, self._violations = int(state["firings"]), state["violations"].tolist()
        self._stopped, self._first_evidence, self._evidence = (
            state[name] for name in ("stopped", "first_evidence", "evidence")
        )

    def _warn_of_unstopped(self, shares: NDArray[np.float64]) -> None:
        """Warn once, of the point at which the fewest runs stopped, unless none did there and some did elsewhere."""
        point = int(np.where((shares > 0) & (shares < 1), shares - 1, shares).argmin())
        where = f" at {self._label(point)} (some did not at {(shares < 1).sum():,} of {len(shares):,} points)"
        warn_of_unstopped(shares[point], self._request.times[-1], where=where)

    def _dimensions(self, layout: xarray.Dataset) -> list[str]:
        """Return the name of each swept dimension, with an underscore unless it is a parameter that is not recorded."""
        declared, names = self._compiled.model.declarations, list[str]()
        for name in self._axes:
            is_taken = name in layout.variables or not isinstance(declared[name], Parameter)
            names.append(datasets.free_name(name, self._first, {*names, *map(str, layout)}) if is_taken else name)
        return names

    def _rows_of(self, points: range, first_run: int, paced: bool) -> Iterator[tuple[int, Arrays]]:
        if len(points) > 1:
            # After an error the points are run again one by one, so that it names the right point and run.
            with suppress(SimulationError):
                yield len(points) * self.shape[-1], self._together(points)
                return
        for point in points:
            try:
                yield from self._alone(point, first_run, paced)
            except SimulationError as error:
                raise SimulationError(f"{error}\n    in the sweep at {self._label(point)}") from None

    def _alone(self, point: int, first_run: int, paced: bool) -> Iterator[tuple[int, Arrays]]:
        """Simulate one point as an ensemble of its own."""
        ensemble = self._ensemble(point, self._reporter(point, 1))
        ensemble.judges_evidence, ensemble.stiffness = False, self._first.stiffness
        if self._summary:
            data = summaries.summarise(ensemble).dataset(ensemble)
            self._check_assumptions(point, ensemble.evidence)
            self._firings += data.attrs["firings"]
            yield self.shape[-1], {str(name): variable.values for name, variable in data.items()}
            return
        ensemble.evidence += self._evidence if first_run else 0
        with ensemble.running(first=first_run, paced=paced) as batches:
            for batch in batches:
                self._firings, self._evidence = self._firings + batch.firings, ensemble.evidence
                if batch.first + len(batch.samples) == self._request.runs:
                    self._check_assumptions(point, ensemble.evidence)
                stops = {datasets.free_name("stop_time", ensemble): batch.stop_times}
                arrays = datasets.columns_of(batch, ensemble.request)
                yield len(batch.samples), arrays | stops if ensemble.program.plan.has_stop else arrays

    def _together(self, points: range) -> Arrays:
        """Simulate several points as one ensemble."""
        runs, compiled = self._request.runs, self._compiled
        given = {name: np.tile(v, len(points)) if np.ndim(v) else v for name, v in self._given.items()}
        given |= {name: values.repeat(runs) for name, values in self._point(points).items()}
        settings, notices = compiled.inputs.settings.read(given, runs * len(points))
        notices = [notice for notice in notices if notice not in self._request.notices]
        origin = self._request.origin.of_runs(np.tile(np.arange(runs), len(points)))
        if origin.states:
            settings = compiled.inputs.settings.over_state(given, settings, origin)
        request = replace(self._request, runs=runs * len(points), settings=settings, notices=notices, origin=origin)
        ensemble = _Repeating(self._first, request, self._reporter(points[0], len(points)), runs)
        data = datasets.trajectories(ensemble)
        for point, evidence in ensemble.evidence_of_points.items():
            self._check_assumptions(points[point], evidence)
        self._firings += data.attrs["firings"]
        arrays = {str(name): v.values.reshape(len(points), runs, *v.shape[1:]) for name, v in data.items()}
        if self._summary:
            stops = datasets.free_name("stop_time", ensemble)
            stopped = [stopped_stats(int(np.isfinite(times).sum()), runs) for times in arrays.get(stops, ())]
            arrays = {name: np.stack([_stats(rows, name == stops) for rows in v]) for name, v in arrays.items()}
            arrays |= {datasets.free_name(STOPPED, ensemble): np.stack(stopped)} if stopped else {}
        return {
            name: values.reshape(len(points) * self.shape[-1], *values.shape[2:]) for name, values in arrays.items()
        }

    def _reporter(self, done: int, points: int) -> Progress | None:
        return subrange(self._progress, done / self._size, (done + points) / self._size)


def _listed(name: str, values: Any) -> NDArray[Any]:
    """Return the values of one swept name as an array of floats, or of objects if some have units."""
    if not np.iterable(values) or isinstance(values, str) or not (listed := list(values)):
        raise UsageError(f"'{name}' must be swept over a list of one or more values, not {values!r}")
    if any(np.ndim(value) for value in listed):
        raise UsageError(f"'{name}' must be swept over a flat list of values")
    read = [value if has_unit(value) else read_value(name, value, 1).number for value in listed]
    return np.array(read, object if any(map(has_unit, read)) else float)


def _stats(rows: NDArray[Any], are_stops: bool) -> NDArray[np.float64]:
    moments = Moments(rows[0].size)
    moments.add(rows[~np.isnan(rows), None] if are_stops else rows.reshape(len(rows), -1))
    return moments.finish().reshape(-1, *rows.shape[1:])
