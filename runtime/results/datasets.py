"""Turns batches of samples into arrays by name, and into `xarray.Dataset`s."""

from __future__ import annotations

import json
import math
from collections.abc import Container
from copy import copy
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.plan.spatial.body_plan import KIND
from rxn.dsl.model.compartments import contents
from rxn.dsl.model.maths.expressions import symbol
from rxn.dsl.model.space import AXES, Lattice
from rxn.runtime.arguments.request import BODY, PATCH, Column, Request
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.worker import Batch
from rxn.runtime.memory import require_memory
from rxn.runtime.results.statistics import statistics
from rxn.runtime.results.stopping import STOPPED
from rxn.runtime.storage.kept_state import state_attributes
from rxn.runtime.version import VERSION

if TYPE_CHECKING:
    import xarray

_MAX_TEMPLATE_SIZE = 100_000


def free_name(name: str, ensemble: Ensemble, taken: Container[str] = ()) -> str:
    """Return `name`, with as many trailing underscores as it takes to differ from the model's names and `taken`."""
    while name in ensemble.program.plan.model.declarations or name in taken:
        name += "_"
    return name


def columns_of(batch: Batch, request: Request) -> dict[str, NDArray[Any]]:
    """Return each recorded name's values as [run][point], followed by the axes of space or of bodies if it has any."""
    return {
        name: _view(batch.samples, column) if column.offset >= 0 else _parameter(batch, name)
        for name, column in request.columns.items()
    }


def totals_of(batch: Batch, request: Request) -> dict[str, NDArray[Any]]:
    """Return `columns_of` summed over space and over bodies. The coordinates and kinds of bodies are averaged."""
    totals = {}
    for name, values in columns_of(batch, request).items():
        column = request.columns[name]
        is_mean = column.feature == KIND or (column.feature >= 0 and not column.whole)
        totals[name] = (np.mean if is_mean else np.sum)(values, axis=tuple(range(2, values.ndim)))
    return totals


def _view(samples: NDArray[np.int64], column: Column) -> NDArray[Any]:
    if not column.shape:
        return (samples if column.whole else samples.view(np.float64))[:, :, column.offset]
    part = samples[:, :, column.offset : column.offset + math.prod(column.shape)]
    return (part if column.whole else part.view(np.float64)).reshape(*samples.shape[:2], *column.shape)


def _parameter(batch: Batch, name: str) -> NDArray[np.float64]:
    value = np.asarray(batch.start.known[symbol(name)], dtype=float)
    return np.broadcast_to(value.reshape(-1, 1), batch.samples.shape[:2])


def space_coordinates(ensemble: Ensemble) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Return the names of the dimensions of space, and the coordinates along them."""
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


def patch_coordinates(ensemble: Ensemble, taken: Container[str]) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Return the name of the dimension of patches, and as coordinates their numbers, centres, areas and membranes."""
    space = ensemble.program.plan.space
    if not space or not (patches := space.geometry.patches):
        return (), {}
    patch = free_name(PATCH, ensemble, taken)
    columns = {**dict(zip(AXES, patches.centres, strict=False)), "area": patches.areas, "membrane": patches.membranes}
    found = {free_name(f"{PATCH}_{name}", ensemble, taken): (patch, values) for name, values in columns.items()}
    return (patch,), {patch: np.arange(len(patches)), **found}


def body_coordinates(ensemble: Ensemble, taken: Container[str]) -> tuple[tuple[str, ...], dict[str, Any]]:
    """Return the name of the dimension of bodies, and as coordinates their numbers and each kind's name and radius."""
    if not (bodies := ensemble.program.plan.bodies):
        return (), {}
    body, kind, radius = (free_name(name, ensemble, taken) for name in (BODY, "kind", "radius"))
    names, radii = (np.array(values) for values in zip(*(each[:2] for each in bodies.kinds), strict=True))
    return (body,), {body: np.arange(bodies.count), kind: names, radius: (kind, radii)}


def trajectories(ensemble: Ensemble) -> xarray.Dataset:
    """Simulate an ensemble, and return every run, as `Simulator.run` does."""
    request = ensemble.request
    shape = (request.runs, len(request.times))
    remedy = "use summary (--summary), record fewer names, or let 'rxn run -o' write the runs to a file"
    require_memory(8 * request.runs * (2 + shape[1] * _values_per_point(request)), "the result", remedy)
    samples, stop_times = np.empty((*shape, request.row_length), np.int64), np.empty(request.runs)
    parameters = {name: np.empty(shape) for name, column in request.columns.items() if column.offset < 0}
    firings = 0
    with ensemble.running(samples) as batches:
        for batch in batches:
            runs = slice(batch.first, batch.first + len(batch.samples))
            stop_times[runs], firings = batch.stop_times, firings + batch.firings
            for name, values in parameters.items():
                values[runs] = np.reshape(batch.start.known[symbol(name)], (-1, 1))
    columns = {name: parameters[name] if c.offset < 0 else _view(samples, c) for name, c in request.columns.items()}
    return dataset(ensemble, "run", np.arange(request.runs), columns, stop_times, firings)


def _values_per_point(request: Request) -> int:
    return sum(math.prod(column.shape) for column in request.columns.values())


def dataset(
    ensemble: Ensemble,
    axis: str,
    labels: NDArray[Any],
    columns: dict[str, NDArray[Any]],
    stops: NDArray[Any],
    firings: int,
    stopped: NDArray[Any] | None = None,
) -> xarray.Dataset:
    """Return `columns` as a dataset with the ensemble's coordinates and attributes. `axis` names their first axis.

    A summary has `stopped` besides `stops`, whose statistics leave out the runs that did not stop.
    """
    import xarray  # slow to import, and the commands do without it

    program, request = ensemble.program, ensemble.request
    axis = free_name(axis, ensemble)
    dimensions, coordinates = space_coordinates(ensemble)
    along_bodies, of_bodies = body_coordinates(ensemble, coordinates)
    along_patches, of_patches = patch_coordinates(ensemble, coordinates)
    coordinates |= of_bodies | of_patches
    others = {name: along_bodies for name, column in request.columns.items() if column.feature >= 0}
    others |= {name: along_patches for name, column in request.columns.items() if column.membrane}
    variables: dict[str, Any] = {
        name: ((axis, "time", *others.get(name, dimensions))[: values.ndim], values) for name, values in columns.items()
    }
    if program.plan.has_stop:
        variables[free_name("stop_time", ensemble)] = ((axis,), stops)
        if stopped is not None:
            variables[free_name(STOPPED, ensemble)] = ((axis,), stopped)
    attributes: dict[Any, Any] = {
        "method": program.choice.method.name,
        "seed": request.seed,
        "runs": request.runs,
        "firings": firings,
        "model_sha256": program.choice.model_sha256,
        "rxn_version": VERSION,
    }
    if program.plan.model.compartments:
        attributes["compartments"] = json.dumps(contents(program.plan.model))
    if unit := program.plan.model.time_unit:
        attributes["time_unit"] = unit
    if program.plan.keeps_tallies:
        attributes |= statistics(program.plan, ensemble.tallies)
    if request.keeps_state and ensemble.recipe and (origin := ensemble.next_origin()):
        attributes |= state_attributes(origin, ensemble.recipe.model)
    if coordinates or not 0 < len(labels) * len(request.times) <= _MAX_TEMPLATE_SIZE:
        return xarray.Dataset(variables, {axis: labels, "time": request.times, **coordinates}, attributes)
    # Making a dataset aligns and merges its parts, which takes longer than a short run. These are known to fit.
    template = _template(axis, tuple(labels.tolist()), request.times.tobytes())
    parts: dict[Any, Any] = {
        name: xarray.Variable(dims, data, fastpath=True) for name, (dims, data) in variables.items()
    }
    parts |= {name: copy(coordinate) for name, coordinate in template.variables.items()}
    return template._replace(variables=parts, attrs=attributes)


@lru_cache(maxsize=16)
def _template(axis: str, labels: tuple[Any, ...], times: bytes) -> xarray.Dataset:
    """Return a dataset that has only its coordinates."""
    import xarray

    return xarray.Dataset(coords={axis: np.array(labels), "time": np.frombuffer(times)})
