"""Parameter sweeps: one compiled model, run at every combination of some values.

Each point has the runs that `Simulator.run` gives there for the same seed (common random numbers), so points differ
by their values and not by chance. Points with few runs share an ensemble, which keeps the SIMD lanes and threads busy.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rxn.dsl.errors import SimulationError, UsageError, warn
from rxn.dsl.language.values import has_unit
from rxn.dsl.model.checks import Dependence
from rxn.dsl.model.compartments import compartment_of
from rxn.dsl.model.expressions import symbol
from rxn.dsl.model.model import Parameter, Species
from rxn.runtime.compiled_model import CompiledModel
from rxn.runtime.execution.assumptions import Violation, describe_violation, find_violation
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.request import Request
from rxn.runtime.execution.scheduler import Progress, subrange
from rxn.runtime.execution.settings import is_concentration, read_value
from rxn.runtime.execution.worker import Batch, Worker
from rxn.runtime.memory import require_memory
from rxn.runtime.results import datasets, summaries
from rxn.runtime.results.moments import Moments
from rxn.runtime.results.stopping import STOPPED, stopped_stats, warn_of_unstopped

if TYPE_CHECKING:
    import xarray

_MAX_SHARED_RUNS = 4096
_MAX_SHARED_BYTES = 2**26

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
        self._violations: dict[int, Violation] = {}
        self._first = self._ensemble(0, None)
        self._request = request = self._first.request
        self._options = {**options, "seed": request.seed, "start": request.origin}
        rows = len(summaries.STATS) if summary else request.runs
        size = 8 * self._size * rows * len(request.times) * sum(math.prod(c.shape) for c in request.columns.values())
        require_memory(size, "the result", "use summary (--summary), or fewer values, names or points")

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
        if violation := find_violation(self._compiled.program.choice, evidence):
            self._violations[point] = violation

    def _warn_of_violations(self) -> None:
        if self._violations:
            first, share = min(self._violations), f"{len(self._violations):,} of {self._size:,}"
            where = f" at {share} points of the sweep, such as {self._label(first)}"
            warn([describe_violation(self._compiled.program.choice, self._violations[first], where)])

    def _ensemble(self, point: int, progress: Progress | None) -> Ensemble:
        options: dict[str, Any] = {**self._options, "set": {**self._given, **self._point(point)}}
        return self._compiled.ensemble(progress, **options)

    def dataset(self) -> xarray.Dataset:
        """Simulate every point, and return the result of `Simulator.sweep`."""
        import xarray  # slow to import

        request, whole = self._request, Arrays()
        shared = min(_MAX_SHARED_RUNS, _MAX_SHARED_BYTES // max(request.bytes_per_run, 1)) // request.runs
        shared = 1 if self._options.get("executor") or self._first.program.plan.keeps_tallies else max(shared, 1)
        for first in range(0, self._size, shared):
            points = range(first, min(first + shared, self._size))
            for part, arrays in self._parts(points):
                for name, values in arrays.items():
                    if name not in whole:
                        whole[name] = np.empty((self._size, *values.shape[1:]), values.dtype)
                    whole[name][part.start : part.stop] = values
        self._warn_of_violations()
        if self._summary and self._first.program.plan.has_stop:
            self._warn_of_unstopped(whole[datasets.free_name(STOPPED, self._first)][:, 0])
        layout, names = self._layout, self._dimensions()
        variables = {
            name: ((*names, *layout[name].dims), values.reshape(*self._shape, *values.shape[1:]))
            for name, values in whole.items()
        }
        coordinates: dict[Any, Any] = {**dict(zip(names, self._labels.values(), strict=True)), **layout.coords}
        common = ("method", "seed", "model_sha256", "rxn_version", "compartments", "time_unit")
        kept = [key for key in common if key in layout.attrs]
        attributes = {name: layout.attrs[name] for name in kept} | {"runs": request.runs, "firings": self._firings}
        return xarray.Dataset(variables, coordinates, attributes)

    def _warn_of_unstopped(self, shares: NDArray[np.float64]) -> None:
        """Warn once, of the point at which the fewest runs stopped, unless none did there and some did elsewhere."""
        point = int(np.where((shares > 0) & (shares < 1), shares - 1, shares).argmin())
        where = f" at {self._label(point)} (some did not at {(shares < 1).sum():,} of {len(shares):,} points)"
        warn_of_unstopped(shares[point], self._request.times[-1], where=where)

    def _dimensions(self) -> list[str]:
        """Return the name of each swept dimension, with an underscore unless it is a parameter that is not recorded."""
        declared, names = self._compiled.model.declarations, list[str]()
        for name in self._axes:
            is_taken = name in self._layout.variables or not isinstance(declared[name], Parameter)
            names.append(datasets.free_name(name, self._first, {*names, *map(str, self._layout)}) if is_taken else name)
        return names

    def _parts(self, points: range) -> Iterator[tuple[range, Arrays]]:
        """Simulate `points`, and yield ranges of them with their arrays, whose first axis is the point."""
        if len(points) > 1:
            try:
                yield points, self._together(points)
                return
            except SimulationError:
                pass  # the points are run again one by one, so that the error names the right point and run
        for point in points:
            yield range(point, point + 1), self._alone(point)

    def _alone(self, point: int) -> Arrays:
        """Simulate one point as an ensemble of its own."""
        try:
            ensemble = self._ensemble(point, self._reporter(point, 1))
            ensemble.judges_evidence, ensemble.stiffness = False, self._first.stiffness
            data = summaries.summarise(ensemble).dataset(ensemble) if self._summary else datasets.trajectories(ensemble)
        except SimulationError as error:
            raise SimulationError(f"{error}\n    in the sweep at {self._label(point)}") from None
        self._check_assumptions(point, ensemble.evidence)
        self._layout, self._firings = data, self._firings + data.attrs["firings"]
        return {str(name): variable.values[None] for name, variable in data.items()}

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
        axis, labels = ("stat", np.array(summaries.STATS)) if self._summary else ("run", np.arange(runs))
        columns = {name: arrays[name][0] for name in request.columns}
        blank = np.zeros(len(labels))
        self._layout = datasets.dataset(ensemble, axis, labels, columns, blank, 0, blank if self._summary else None)
        return arrays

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
