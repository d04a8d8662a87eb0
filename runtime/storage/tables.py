"""Results as flat tables: a row for each run and time, and in space for each voxel and each patch too.

A feature of bodies has a column for each body, named as a member of a family is: `body.x[0]`.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxn.dsl.model.space import AXES, Mesh
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.worker import Batch
from rxn.runtime.results.datasets import columns_of, free_name, patch_coordinates, space_coordinates
from rxn.runtime.results.stopping import STOPPED
from rxn.runtime.results.summaries import Summary

Table = dict[str, NDArray[Any]]


class Place(NamedTuple):
    """The voxels or the patches: the columns that tell their rows apart, and the names that have a value in each."""

    coordinates: Table
    names: Sequence[str]


def run_tables(batch: Batch, ensemble: Ensemble) -> Iterator[Table]:
    """Yield the tables of a batch of runs."""
    runs = np.arange(batch.first, batch.first + len(batch.samples))
    columns = _body_by_body(columns_of(batch, ensemble.request), ensemble)
    if ensemble.program.plan.has_stop:
        columns[free_name("stop_time", ensemble)] = batch.stop_times[:, None]
    return _flat({free_name("run", ensemble): runs[:, None]}, columns, ensemble)


def summary_tables(summary: Summary, ensemble: Ensemble) -> Iterator[Table]:
    """Yield the tables of a summary, with the columns `A-mean` and `A-sd` for each name."""
    columns = _body_by_body(summary.columns, ensemble)
    if ensemble.program.plan.has_stop:
        columns[free_name("stop_time", ensemble)] = summary.stop_time[:, None]
        columns[free_name(STOPPED, ensemble)] = summary.stopped[:, None]
    stats = {f"{name}-{stat}": values[[n]] for name, values in columns.items() for n, stat in enumerate(("mean", "sd"))}
    return _flat({}, stats, ensemble)


def _body_by_body(columns: Table, ensemble: Ensemble) -> Table:
    table: Table = {}
    for name, values in columns.items():
        if values.ndim > 2 and ensemble.request.columns[name].feature >= 0:
            table |= {f"{name}[{body}]": values[:, :, body] for body in range(values.shape[2])}
        else:
            table[name] = values
    return table


def _flat(leading: Table, columns: Mapping[str, NDArray[Any]], ensemble: Ensemble) -> Iterator[Table]:
    """Flatten arrays into tables. All broadcast to [run][point], and some have the axes of space after those."""
    keys = {**leading, "time": ensemble.request.times[None, :]}
    shape = np.broadcast_shapes(*{values.shape[:2] for values in (*keys.values(), *columns.values())})
    every = {
        name: values if values.shape[:2] == shape else np.broadcast_to(values, (*shape, *values.shape[2:]))
        for name, values in {**keys, **columns}.items()
    }
    space = ensemble.program.plan.space
    if not space or all(values.ndim == 2 for values in every.values()):
        yield {name: values.ravel() for name, values in every.items()}
        return
    geometry = space.geometry
    coordinates: Table = {"voxel": np.arange(geometry.cells)} if isinstance(geometry.grid, Mesh) else {}
    coordinates |= dict(zip(AXES, geometry.centres, strict=False))
    coordinates = {free_name(name, ensemble): values for name, values in coordinates.items()}
    on_surface = [name for name, column in ensemble.request.columns.items() if column.membrane]
    on_surface = on_surface if leading else [f"{name}-{stat}" for name in on_surface for stat in ("mean", "sd")]
    in_volume = [name for name, values in every.items() if values.ndim > 2 and name not in on_surface]
    places = [Place(coordinates, in_volume)] if in_volume else []
    if on_surface:
        found = patch_coordinates(ensemble, space_coordinates(ensemble)[1])[1]
        patches = {name: values[1] if isinstance(values, tuple) else values for name, values in found.items()}
        places.append(Place(patch_columns(patches, [free_name(axis, ensemble) for axis in AXES]), on_surface))
    for at in np.ndindex(shape):
        yield from sample_tables({name: values[at] for name, values in every.items()}, list(keys), places)


def patch_columns(coordinates: Table, axes: Sequence[str]) -> Table:
    """Return the coordinates that a Dataset gives patches, with their centres in the columns of the voxels' `axes`."""
    number, *centres, area, membrane = coordinates
    return dict(zip(axes, map(coordinates.__getitem__, centres), strict=False)) | {
        name: coordinates[name] for name in (number, area, membrane)
    }


def sample_tables(sample: Table, keys: Sequence[str], places: Sequence[Place]) -> Iterator[Table]:
    """Yield one sample as a table for each of the places, all with the same columns. What does not apply is NaN."""
    coordinates = {name: values for place in places for name, values in place.coordinates.items()}
    for place in places:
        rows = len(next(iter(place.coordinates.values())))
        elsewhere = {name for other in places for name in (*other.coordinates, *other.names) if other is not place}
        table = {name: sample[name] for name in keys} | coordinates | sample | place.coordinates
        for name in elsewhere - {*place.coordinates, *place.names}:
            table[name] = np.array("" if table[name].dtype.kind in "OU" else np.nan)
        yield {name: np.broadcast_to(np.ravel(values), rows) for name, values in table.items()}
