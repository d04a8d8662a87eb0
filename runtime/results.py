"""Trajectories and their summaries: as plain arrays, and as `xarray.Dataset`s."""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rxn.dsl.expr import symbol
from rxn.dsl.space import AXES, Lattice
from rxn.runtime.ensemble import Ensemble
from rxn.runtime.memory import require_memory
from rxn.runtime.request import Column, Request
from rxn.runtime.worker import Batch

if TYPE_CHECKING:
    import xarray

VERSION = "0.1.0"
STATS = ("mean", "sd", "min", "max")
_BLOCK_VALUES = 2**16
"""Runs are summarised in blocks of about this many values, which stay in the cache."""


def free_name(name: str, ensemble: Ensemble, taken: Container[str] = ()) -> str:
    """`name`, with trailing underscores if the model uses it."""
    while name in ensemble.program.plan.model.declarations or name in taken:
        name += "_"
    return name


def columns_of(batch: Batch, request: Request) -> dict[str, NDArray[Any]]:
    """Each recorded name's values, as [run][point], and then the axes of space for a species."""
    return {
        name: _view(batch.samples, column) if column.place >= 0 else _parameter(batch, name)
        for name, column in request.columns.items()
    }


def totals_of(batch: Batch, request: Request) -> dict[str, NDArray[Any]]:
    """As `columns_of`, summed over space."""
    return {name: values.sum(axis=tuple(range(2, values.ndim))) for name, values in columns_of(batch, request).items()}


def _view(samples: NDArray[np.int64], column: Column) -> NDArray[Any]:
    part = samples[:, :, column.place : column.place + math.prod(column.shape)]
    return (part if column.whole else part.view(np.float64)).reshape(*samples.shape[:2], *column.shape)


def _parameter(batch: Batch, name: str) -> NDArray[np.float64]:
    value = np.asarray(batch.start.known[symbol(name)], dtype=float)
    return np.broadcast_to(value.reshape(-1, 1), batch.samples.shape[:2])


def space_coordinates(ensemble: Ensemble) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The dimensions of space, and the coordinates along them."""
    if not (space := ensemble.program.plan.space):
        return (), {}
    geometry = space.geometry
    axes = tuple(free_name(axis, ensemble) for axis in AXES[: len(geometry.centres)])
    if isinstance(geometry.grid, Lattice):
        dimensions = axes
        found: dict[str, Any] = {
            axis: (np.arange(size) + 0.5) * geometry.spacing for axis, size in zip(axes, geometry.shape, strict=True)
        }
    else:
        dimensions = (free_name("voxel", ensemble),)
        found = {dimensions[0]: np.arange(geometry.cells)}
        found |= {axis: (dimensions, centres) for axis, centres in zip(axes, geometry.centres, strict=True)}
    for name, values in {"voxel_volume": geometry.cell_volumes, **geometry.regions}.items():
        name = free_name(name, ensemble, {"run", "stat", "time", *found})
        found[name] = (dimensions, values.reshape(geometry.shape))
    return dimensions, found


def trajectories(ensemble: Ensemble) -> xarray.Dataset:
    request = ensemble.request
    shape = (request.runs, len(request.times))
    remedy = "use summary (--summary), record fewer names, or let 'rxn run -o' write the runs to a file"
    require_memory(8 * request.runs * (2 + shape[1] * _values_a_point(request)), "the result", remedy)
    samples, stop_times = np.empty((*shape, request.row_length), np.int64), np.empty(request.runs)
    parameters = {name: np.empty(shape) for name, column in request.columns.items() if column.place < 0}
    firings = 0
    with ensemble.running(samples) as batches:
        for batch in batches:
            runs = slice(batch.first, batch.first + len(batch.samples))
            stop_times[runs], firings = batch.stop_times, firings + batch.firings
            for name, values in parameters.items():
                values[runs] = np.reshape(batch.start.known[symbol(name)], (-1, 1))
    columns = {name: parameters[name] if c.place < 0 else _view(samples, c) for name, c in request.columns.items()}
    return dataset(ensemble, "run", np.arange(request.runs), columns, stop_times, firings)


def _values_a_point(request: Request) -> int:
    return sum(math.prod(column.shape) for column in request.columns.values())


class Moments:
    """The mean, standard deviation and range of each column over many rows, in constant memory.

    Rows are reduced in blocks of a fixed size, so the result does not depend on how they arrive.
    """

    def __init__(self, columns: int) -> None:
        self._block = np.empty((max(1, _BLOCK_VALUES // max(columns, 1)), columns))
        self._waiting = self._count = 0
        self._mean, self._squares = np.zeros(columns), np.zeros(columns)
        self._least, self._most = np.full(columns, np.inf), np.full(columns, -np.inf)

    def add(self, rows: NDArray[Any]) -> None:
        while len(rows):
            taken = min(len(rows), len(self._block) - self._waiting)
            self._block[self._waiting : self._waiting + taken], rows = rows[:taken], rows[taken:]
            self._waiting += taken
            if self._waiting == len(self._block):
                self._merge()

    def finish(self) -> NDArray[np.float64]:
        """As [stat][column]. The deviation is the sample's, and is not a number for a single row."""
        self._merge()
        with np.errstate(all="ignore"):
            stats = np.stack([self._mean, np.sqrt(self._squares / (self._count - 1)), self._least, self._most])
        return stats if self._count else np.full_like(stats, np.nan)

    def _merge(self) -> None:
        """The pairwise update of Chan, Golub and LeVeque (1983)."""
        block, added = self._block[: self._waiting], self._waiting
        if not added:
            return
        with np.errstate(all="ignore"):
            least = block.min(axis=0)
            np.minimum(self._least, least, out=self._least)
            np.maximum(self._most, block.max(axis=0), out=self._most)
            block -= least  # exact for counts, and so a constant column has no deviation at all
            excess = block.mean(axis=0)
            block -= excess
            shift, before = least + excess - self._mean, self._count
            self._count, self._waiting = before + added, 0
            self._squares += np.einsum("ij,ij->j", block, block) + shift**2 * (before * added / self._count)
            self._mean += shift * (added / self._count)


@dataclass(frozen=True)
class Summary:
    columns: dict[str, NDArray[np.float64]]
    """As `columns_of`, with the stat in place of the run."""
    stop_time: NDArray[np.float64]
    """Over the runs that stopped."""
    firings: int

    def dataset(self, ensemble: Ensemble) -> xarray.Dataset:
        return dataset(ensemble, "stat", np.array(STATS), self.columns, self.stop_time, self.firings)


class Summariser:
    def __init__(self, request: Request, of_totals: bool = False) -> None:
        self._request, self._firings, self._columns_of = request, 0, totals_of if of_totals else columns_of
        self._shapes = {name: () if of_totals else column.shape for name, column in request.columns.items()}
        size = len(request.times) * sum(map(math.prod, self._shapes.values()))
        require_memory(8 * size * (12 + 4 * request.threads), "the summary", "record fewer names or points")
        self._values, self._stops = Moments(size), Moments(1)
        self._is_plain = not of_totals and all(column.whole for column in request.columns.values())
        self._is_plain &= (places := [column.place for column in request.columns.values()]) == sorted(places)

    def watching(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        for batch in batches:
            self.add(batch)
            yield batch

    def add(self, batch: Batch) -> None:
        rows = batch.samples
        if not self._is_plain and self._shapes:
            columns = self._columns_of(batch, self._request).values()
            rows = np.concatenate([values.reshape(*rows.shape[:2], -1) for values in columns], axis=-1)
        self._values.add(rows.reshape(len(rows), -1))
        self._stops.add(batch.stop_times[~np.isnan(batch.stop_times), None])
        self._firings += batch.firings

    def finish(self) -> Summary:
        points = len(self._request.times)
        ends = [0, *accumulate(map(math.prod, self._shapes.values()))]
        stats = self._values.finish().reshape(len(STATS), points, ends[-1])
        columns = {
            name: stats[:, :, first:stop].reshape(len(STATS), points, *shape)
            for (name, shape), (first, stop) in zip(self._shapes.items(), pairwise(ends), strict=True)
        }
        return Summary(columns, self._stops.finish()[:, 0], self._firings)


def summarise(ensemble: Ensemble) -> Summary:
    summariser = Summariser(ensemble.request)
    with ensemble.running() as batches:
        for batch in batches:
            summariser.add(batch)
    return summariser.finish()


def dataset(
    ensemble: Ensemble,
    axis: str,
    labels: NDArray[Any],
    columns: dict[str, NDArray[Any]],
    stops: NDArray[Any],
    firings: int,
) -> xarray.Dataset:
    import xarray  # slow to import, and the commands do without it

    program, request = ensemble.program, ensemble.request
    axis = free_name(axis, ensemble)
    dimensions, coordinates = space_coordinates(ensemble)
    variables: dict[str, Any] = {
        name: ((axis, "time", *dimensions)[: values.ndim], values) for name, values in columns.items()
    }
    if program.plan.has_stop:
        variables[free_name("stop_time", ensemble)] = (axis, stops)
    attributes = {
        "method": program.choice.method.name,
        "seed": request.seed,
        "runs": request.runs,
        "firings": firings,
        "model_sha256": program.plan.model.source.sha256,
        "rxn_version": VERSION,
    }
    return xarray.Dataset(variables, {axis: labels, "time": request.times, **coordinates}, attributes)
