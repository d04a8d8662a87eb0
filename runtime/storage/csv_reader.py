"""Reads a CSV result back. The file does not state its dimensions, so they are found from the columns of keys."""

import csv
import io
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import xarray
from numpy.typing import NDArray

from rxn.dsl.errors import Diagnostic, warn
from rxn.dsl.model.space import AXES
from rxn.dsl.tables.cells import is_number
from rxn.dsl.tables.dialect import detect, normalised, parser_options
from rxn.runtime.arguments.request import BODY, PATCH
from rxn.runtime.memory import require_memory
from rxn.runtime.results.stopping import STOPPED
from rxn.runtime.storage.csv import unguarded
from rxn.runtime.storage.layout import dimensions, is_named
from rxn.runtime.storage.tables import Table


def read(path: Path, record: Collection[str] | None) -> xarray.Dataset:
    """Read a CSV result into a Dataset. The whole file is read, whatever `record` names."""
    require_memory(5 * path.stat().st_size, str(path), "write such a result as .nc, which is read piece by piece")
    text = normalised(path.read_bytes())
    result = _dataset(_frame(text))
    if not text.endswith(b"\n"):
        message = f"{path} has no line end after its last row, so its last value may be cut short"
        warn([Diagnostic(message, hint="if the file is whole, add a line end", severity="warning")])
    return result


def _dataset(frame: pandas.DataFrame) -> xarray.Dataset:
    names = list(frame.columns)
    table = {name: frame[name].to_numpy() for name in names}
    cut = names.index("time") + 1
    if names[cut:] and is_named(names[cut], "reaction") and table[names[cut]].dtype == object:
        table[names[cut]] = frame[names[cut]].map(unguarded).to_numpy()
        return xarray.Dataset({name: (_free("firing", names), values) for name, values in table.items()})
    text = [name for name, values in table.items() if values.dtype == object]
    membrane = text.pop(0) if text and is_named(text[0], f"{PATCH}_membrane") else ""
    if text:
        raise ValueError(f"the column '{text[0]}' does not hold numbers")
    flat = _with_patches(table, names[:cut], membrane) if membrane else _gridded(table, names[:cut], names[cut:])
    return _with_bodies(_with_stats(flat))


def _with_patches(table: Table, keys: list[str], membrane: str) -> xarray.Dataset:
    """Reshape the rows of the patches and those of any voxels apart, and join the two."""
    names, end = list(table), list(table).index(membrane)
    (patch, area), axes = names[end - 2 : end], [name for name in names[len(keys) : end] if is_named(name, *AXES)]
    is_patch = ~np.isnan(table[patch])

    def part(rows: NDArray[np.bool_], wanted: list[str]) -> Table:
        """Return the columns that apply to some rows. Those that were floats only for their gaps are whole again."""
        kept = {name: table[name][rows] for name in wanted}
        gapped = {name: np.isnan(table[name][~rows]).all() and not rows.all() for name in wanted}
        kept = {name: values for name, values in kept.items() if gapped[name] or not np.isnan(values).all()}
        return {name: v.astype(np.int64) if gapped[name] and (v % 1 == 0).all() else v for name, v in kept.items()}

    values, voxels = names[end + 1 :], xarray.Dataset()
    if not is_patch.all():
        own = part(~is_patch, [*names[: end - 2], *values])
        voxels = _gridded(own, keys, list(own)[len(keys) :])
    own = part(is_patch, [*keys, patch, *(name for name in values if name not in voxels)])
    whole = voxels.merge(_gridded(own, [*keys, patch], list(own)[len(keys) + 1 :]))
    described = {f"{PATCH}_{axis}": table[axis] for axis in axes} | {area: table[area], membrane: table[membrane]}
    whole.coords.update({name: (patch, column[is_patch][: whole.sizes[patch]]) for name, column in described.items()})
    whole.coords[membrane] = patch, [unguarded(name) for name in whole[membrane].values]
    return whole[[name for name in values if name in whole]]


def _frame(text: bytes) -> pandas.DataFrame:
    """Return the columns of the file, as rxn wrote it or as a spreadsheet or an editor saved it again."""
    # A log with no firings has no numbers to tell the dialect by.
    dialect = detect(text, ["time"]) or detect(text.partition(b"\n")[0] + b"\n0,0", ["time"])
    if not dialect or "time" not in dialect.header:
        raise ValueError("it has no column 'time'")
    names = [unguarded(cell) for cell in dialect.header if cell]
    if not text.endswith(b"\n"):
        last = next(csv.reader([text[text.rfind(b"\n") + 1 :].decode()], delimiter=dialect.delimiter))
        if len(last) < len(names) or not (is_number(last[len(names) - 1]) or last[-1] == "nan" or "reaction" in names):
            raise ValueError("its last row is cut short")
    file = io.BytesIO(text)
    file.seek(dialect.start)
    return pandas.read_csv(file, names=names, na_values=["nan"], low_memory=False, **parser_options(dialect))


def _gridded(table: Table, keys: list[str], others: list[str]) -> xarray.Dataset:
    """Reshape the flat columns into arrays over the key columns and any axes of space."""
    sizes, rows = {}, len(table["time"])
    for key in keys:
        sizes[key], rows = _size(table[key], rows)
    if rows > 1 and not (others and is_named(others[0], "voxel", AXES[0])):  # one time, sampled again and again
        sizes["time"], rows = sizes["time"] * rows, 1
    on_mesh, spatial = rows > 1 and is_named(others[0], "voxel"), []
    for stem, name in zip(("voxel", *AXES) if on_mesh else AXES * (rows > 1), others, strict=False):
        if not is_named(name, stem) or (stem != "voxel" and table[name].dtype.kind != "f"):
            break
        spatial.append(name)
    for key in spatial[: 1 if on_mesh else None]:
        sizes[key], rows = _size(table[key], rows)
    if rows > 1:
        raise ValueError("some rows have the same keys")
    whole = xarray.Dataset(
        {name: (list(sizes), table[name].reshape(*sizes.values())) for name in others[len(spatial) :]}
    )
    for name in (*keys, *spatial):
        along = name if name in sizes else spatial[0]
        values = np.moveaxis(table[name].reshape(*sizes.values()), list(sizes).index(along), -1)
        if not (values == (first := values[(0,) * (len(sizes) - 1)])).all():
            raise ValueError(f"the rows are not in the order of the column '{name}'")
        whole.coords[name] = (along, first)
    within_a_run = dict.fromkeys(list(sizes)[keys.index("time") :], 0)
    stops = [name for name in others if is_named(name.partition("-")[0], "stop_time")]
    for name in [*stops, *(n for n in others[-2:] if len(stops) > 1 and is_named(n.partition("-")[0], STOPPED))]:
        once = whole[name].isel(within_a_run, drop=True)
        if once.dtype.kind == "f" and once.broadcast_like(whole[name]).equals(whole[name]):
            whole[name] = once
    return whole


def _size(key: NDArray[Any], rows: int) -> tuple[int, int]:
    """Return the number of values that a key takes in its first `rows`, and the number of rows for each value."""
    each = int(np.argmax(key[:rows] != key[0])) or rows
    if rows % each:
        raise ValueError("some rows are missing")
    return rows // each, each


def _with_stats(flat: xarray.Dataset) -> xarray.Dataset:
    """Stack the columns `A-mean` and `A-sd` of a summary into `A` along the dimension `stat`."""
    names, dims = list(map(str, flat.data_vars)), list(map(str, flat.dims))
    stems = [name.removesuffix("-mean") for name in names[::2]]
    if not names or names != [f"{stem}-{stat}" for stem in stems for stat in ("mean", "sd")]:
        return flat
    stat, swept = _free("stat", [*stems, *dims]), dims[: dims.index("time")]
    stacked = {
        stem: xarray.concat([flat[f"{stem}-{which}"] for which in ("mean", "sd")], stat).variable for stem in stems
    }
    ordered = {stem: variable.transpose(*swept, stat, ...) for stem, variable in stacked.items()}
    return xarray.Dataset(ordered, {**flat.coords, stat: ["mean", "sd"]})


def _with_bodies(flat: xarray.Dataset) -> xarray.Dataset:
    """Stack columns such as `body.x[0]` and `body.x[1]` into `body.x` along the dimension `body`."""
    features: dict[str, list[str]] = {}
    for name in map(str, flat.data_vars):
        if found := re.fullmatch(rf"({BODY}_*\..+)\[\d+\]", name):
            features.setdefault(found[1], []).append(name)
    along, anywhere = _free(BODY, list(map(str, flat.variables))), dict.fromkeys(dimensions(flat)[1], 0)
    for feature, names in features.items():
        if names == [f"{feature}[{body}]" for body in range(len(names))]:
            stacked = xarray.concat([flat[name].isel(anywhere) for name in names], along).variable
            flat = flat.drop_vars(names).assign({feature: stacked.transpose(..., along)})
            flat.coords[along] = np.arange(len(names))
    return flat


def _free(name: str, taken: Collection[str]) -> str:
    return _free(f"{name}_", taken) if name in taken else name
