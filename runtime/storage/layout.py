"""The dimensions of a result: swept names, then `run` or `stat`, then `time`, then space, `patch` or `body`."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rxn.dsl.errors import Error
from rxn.dsl.model.space import AXES
from rxn.runtime.arguments.request import BODY, PATCH
from rxn.runtime.storage.tables import Place, Table, patch_columns, sample_tables

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION, VERSION_KEY = 1, "rxn_format_version"
"""The format version of `.nc` and `.parquet` results."""
_ROWS_AT_A_TIME = 2**16


def check_version(path: object, version: Any) -> None:
    """Raise an error unless a stored result has the format version that this release reads."""
    if version is None:
        raise Error(f"{path} was not written by rxn")
    if version != FORMAT_VERSION:
        raise Error(f"{path} has format version {version}, and this rxn reads {FORMAT_VERSION}; upgrade rxn")


def is_named(name: object, *stems: str) -> bool:
    """Return whether `name` is one of `stems`, allowing for the underscores that it gains if the model uses it too."""
    return bool(re.fullmatch(f"({'|'.join(stems)})_*", str(name)))


def dimensions(dataset: xarray.Dataset) -> tuple[list[str], list[str]]:
    """Return a result's dimensions up to and including `time`, and its dimensions of space."""
    every = (dataset.variables[name].dims for name in dataset)
    shapes = [dims[:-1] if is_of_bodies(dims) or is_of_patches(dims) else dims for dims in every]
    order = list(map(str, max(shapes, key=len, default=dataset.dims)))
    cut = order.index("time") + 1 if "time" in order else len(order)
    return order[:cut], order[cut:] if shapes else []


def is_of_bodies(dims: Sequence[object]) -> bool:
    """Return whether a variable with these dimensions has a value for each body."""
    return len(dims) > 1 and dims[-2] == "time" and is_named(dims[-1], BODY)


def is_of_patches(dims: Sequence[object]) -> bool:
    """Return whether a variable with these dimensions is a surface species."""
    return len(dims) > 1 and dims[-2] == "time" and is_named(dims[-1], PATCH)


def patch_names(dataset: xarray.Dataset) -> list[str]:
    """Return the names of the patches' numbers, centres, areas and membranes, if the result has a surface species."""
    along = next((v.dims[-1] for v in dataset.data_vars.values() if is_of_patches(v.dims)), None)
    own = [str(name) for name, coordinate in dataset.coords.items() if coordinate.dims == (along,)]
    stems = [PATCH, *(f"{PATCH}_{suffix}" for suffix in (*AXES, "area", "membrane"))]
    return [name for stem in stems for name in own if is_named(name, stem)]


def firing_keys(dataset: xarray.Dataset) -> list[str]:
    """Return the names of the run, time and reaction variables in a record of every firing, and otherwise none."""
    return list(map(str, dataset.data_vars))[:3] if "time" in dataset.data_vars else []


def spread(dataset: xarray.Dataset, name: object, over: list[str]) -> NDArray[Any]:
    """Return a variable or coordinate broadcast to the dimensions `over`, with any others of its own after those."""
    variable: Any = dataset.variables[name]
    if list(variable.dims) == over:
        return np.asarray(variable.values)
    sizes = {dimension: dataset.sizes[dimension] for dimension in (*over, *variable.dims)}
    return np.asarray(variable.set_dims(sizes).values)


def tables_of(dataset: xarray.Dataset) -> Iterator[Table]:
    """Yield a Dataset as the tables of `run_tables` or `summary_tables`, with a leading column for each swept name."""
    leading, space = dimensions(dataset)
    stat = next((name for name in leading if is_named(name, "stat") and dataset[name].dtype.kind in "OU"), None)
    over = [name for name in (*leading, *space) if name != stat]
    keys = [name for name in over if name in dataset.coords]
    keys += [str(name) for name in dataset.coords if len(space) == 1 and name not in over and is_named(name, *AXES)]
    columns = {name: spread(dataset, name, over) for name in keys}
    on_surface: Table = {}
    in_volume: list[str] = []
    for name, variable in dataset.data_vars.items():
        values = spread(dataset, name, over)
        each = {str(name): values}
        if is_of_bodies(variable.dims):
            each = {f"{name}[{body}]": values[..., body] for body in range(values.shape[-1])}
        if stat and stat in variable.dims:
            stats = {which: dataset[stat].values.tolist().index(which) for which in ("mean", "sd")}
            across = (slice(None),) * len(over)
            each = {f"{stem}-{which}": v[(*across, n)] for stem, v in each.items() for which, n in stats.items()}
        columns |= each
        on_surface |= each if is_of_patches(variable.dims) else {}
        in_volume += each if space and space[0] in variable.dims else ()
    shape = [dataset.sizes[name] for name in over]
    if on_surface:
        yield from _with_patches(dataset, columns, keys, in_volume, list(on_surface))
        return
    depth = next(n for n in range(len(shape)) if math.prod(shape[n + 1 :]) <= _ROWS_AT_A_TIME)
    step = _ROWS_AT_A_TIME // max(1, math.prod(shape[depth + 1 :]))
    for outer in np.ndindex(*shape[:depth]):
        for first in range(0, max(1, shape[depth]), step):
            yield {name: values[outer][first : first + step].ravel() for name, values in columns.items()}


def _with_patches(
    dataset: xarray.Dataset, columns: Table, keys: list[str], in_volume: list[str], on_surface: list[str]
) -> Iterator[Table]:
    """Yield the rows of the voxels and then those of the patches, sample by sample. `columns` span the space."""
    leading, space = dimensions(dataset)
    shape = columns["time"].shape[: columns["time"].ndim - len(space)]
    voxels = {name: columns.pop(name)[(0,) * len(shape)].ravel() for name in keys if name not in leading}
    axes = [next((str(key) for key in dataset.coords if is_named(key, axis)), axis) for axis in AXES]
    patches = patch_columns({name: dataset[name].values for name in patch_names(dataset)}, axes)
    places = [Place(voxels, in_volume)] * bool(in_volume) + [Place(patches, on_surface)]
    for at in np.ndindex(shape):
        anywhere = at + (0,) * len(space)
        sample = {name: values[at if name in in_volume else anywhere] for name, values in columns.items()}
        yield from sample_tables(sample, [key for key in keys if key in leading], places)
