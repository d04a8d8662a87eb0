"""Results as netCDF-4, with the dimensions of the Dataset."""

import io
import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import xarray
from numpy.typing import NDArray

from rxn.dsl.source import printable
from rxn.runtime.storage.layout import VERSION_KEY, check_version, dimensions

_CHUNK = 2**12
_TRUE_NAME = "long_name"
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."
_TEXT, _SCALES = h5py.string_dtype(), h5py.vlen_dtype(h5py.ref_dtype)
_USE = np.dtype([("dataset", h5py.ref_dtype), ("dimension", np.uint32)], align=True)


class Writer:
    """Writes a Dataset in parts, as `store.storing` describes."""

    def __init__(self, file: IO[bytes], sizes: Sequence[int]) -> None:
        self._guard, self._sizes, self._written = _Guarded(file), sizes, 0
        self._file = h5py.File(self._guard, "w", track_order=True)
        self._arrays: dict[Hashable, Any] = {}
        # HDF5's own calls, with types and shapes made once, are several times faster than h5py's classes.
        self._types, self._space = cache(_types), cache(_space)

    def write(self, part: xarray.Dataset) -> None:
        axes, is_first = dimensions(part)[0][: len(self._sizes) or 1], not self._arrays
        if is_first:
            self._declare(part, axes)
        corner: Any = np.unravel_index(self._written, self._sizes) if len(self._sizes) > 1 else [self._written]
        starts = dict(zip(axes, map(int, corner), strict=True))
        self._written += math.prod(part.sizes[axis] for axis in axes)
        for array in () if self._sizes else self._arrays.values():
            array.set_extent((self._written,))
        selections: dict[Hashable, tuple[Any, Any]] = {}
        for name, variable in part.variables.items():
            if variable.size and (is_first or starts.keys() & variable.dims):
                if variable.dims not in selections:
                    selections[variable.dims] = _selection(self._arrays[name], variable, starts)
                kind = _stored_type(variable.dtype)
                values = np.asarray(variable.values, kind, order="C")
                self._arrays[name].write(*selections[variable.dims], values, self._types(kind)[1])
        self._guard.check()

    def finish(self, attributes: Mapping[str, Any]) -> None:
        for name, value in attributes.items():
            value = printable(value) if isinstance(value, str) else value
            self._file.attrs[name] = int(value) if isinstance(value, bool) else value
        self.close()
        self._guard.check()

    def close(self) -> None:
        self._file.close()

    def _declare(self, part: xarray.Dataset, axes: list[str]) -> None:
        """Create the arrays and their netCDF dimensions, which are HDF5 scales.

        The scales are attached by hand, because the library takes time that is quadratic in the number of variables.
        """
        sizes, arrays = dict(part.sizes), self._arrays
        sizes.update(zip(axes, self._sizes or [0], strict=True))
        bare = {name: xarray.Variable(name, np.empty(0, np.float32)) for name in sizes if name not in part.variables}
        names = _stored_names(map(str, {**sizes, **part.variables}))
        settings, links = _creation_settings(is_growing=not self._sizes)
        for name, variable in {**bare, **part.variables}.items():
            space = self._space(tuple(sizes[dimension] for dimension in variable.dims), not self._sizes)
            kind = self._types(_stored_type(variable.dtype))[0]
            arrays[name] = h5py.h5d.create(self._file.id, names[str(name)].encode(), kind, space, settings, links)
            self._attach(name, _TRUE_NAME, np.array(name, _TEXT))
            if variable.dtype == bool:
                self._attach(name, "dtype", np.array("bool", _TEXT))
        numbers = {name: np.int32(number) for number, name in enumerate(sizes)}
        references = {name: h5py.h5r.create(array, b".", h5py.h5r.OBJECT) for name, array in arrays.items()}
        uses: dict[Hashable, list[Any]] = {name: [] for name in sizes}
        for name, variable in part.variables.items():
            self._attach(name, "_Netcdf4Coordinates", np.array([numbers[dimension] for dimension in variable.dims]))
            if name not in sizes:
                scales = np.empty(variable.ndim, _SCALES)
                for index, dimension in enumerate(variable.dims):
                    scales[index] = np.array([references[dimension]], h5py.ref_dtype)
                    uses[dimension].append((references[name], index))
                self._attach(name, "DIMENSION_LIST", scales)
        for name, number in numbers.items():
            scale = h5py.Dataset(arrays[name])
            scale.make_scale(_BARE_DIMENSION if name in bare else names[str(name)])
            scale.attrs["_Netcdf4Dimid"] = number
            if uses[name]:
                scale.attrs["REFERENCE_LIST"] = np.array(uses[name], _USE)
        if others := [names[str(name)] for name in part.coords if name not in sizes]:
            self._file.attrs["coordinates"] = " ".join(others)

    def _attach(self, array: Hashable, name: str, values: NDArray[Any]) -> None:
        """Give an array an attribute."""
        # NumPy takes all types of objects to be equal, so the name tells them apart.
        stored, in_memory = self._types(values.dtype, name)
        attribute = h5py.h5a.create(self._arrays[array], name.encode(), stored, self._space(values.shape))
        attribute.write(values, in_memory)


def _types(dtype: Any, use: str = "") -> tuple[Any, Any]:
    """Return HDF5's types for a NumPy type, in the file and in memory."""
    return h5py.h5t.py_create(dtype, logical=True), h5py.h5t.py_create(dtype)


def _space(shape: tuple[int, ...], is_growing: bool = False) -> Any:
    return h5py.h5s.create_simple(shape, (h5py.h5s.UNLIMITED,) if is_growing else None)


def _selection(array: Any, part: xarray.Variable, starts: Mapping[str, int]) -> tuple[Any, Any]:
    """Return HDF5's descriptions of a part in memory, and of its place in the array."""
    place = array.get_space()
    if part.dims:
        place.select_hyperslab(tuple(starts.get(str(dimension), 0) for dimension in part.dims), part.shape)
    return _space(part.shape), place


def _creation_settings(is_growing: bool) -> tuple[Any, Any]:
    """Return HDF5's properties for a new array and for its name."""
    settings, links = h5py.h5p.create(h5py.h5p.DATASET_CREATE), h5py.h5p.create(h5py.h5p.LINK_CREATE)
    settings.set_obj_track_times(False)
    settings.set_attr_creation_order(h5py.h5p.CRT_ORDER_TRACKED | h5py.h5p.CRT_ORDER_INDEXED)
    if is_growing:
        settings.set_chunk((_CHUNK,))
    links.set_char_encoding(h5py.h5t.CSET_UTF8)
    return settings, links


def _stored_type(dtype: np.dtype[Any]) -> Any:
    return _TEXT if dtype.kind in "OU" else np.dtype(np.int8) if dtype.kind == "b" else dtype


def _stored_names(names: Iterable[str]) -> dict[str, str]:
    """Escape the names for storage: HDF5 reads a name as a path, and netCDF separates coordinates with spaces."""
    stored = {name: name for name in names}
    taken = set(stored)
    for name in stored:
        plain = "%2E" if name == "." else name.replace("/", "%2F").replace(" ", "%20")
        while plain != name and plain in taken:
            plain += "_"
        stored[name] = plain
        taken.add(plain)
    return stored


class _Guarded(io.RawIOBase):
    """A file that hides a failed write until `check`, because HDF5 cannot close a file after one and may crash."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._failure: OSError | None = None

    def check(self) -> None:
        if self._failure:
            raise self._failure

    def _tried(self, action: str, *arguments: Any) -> Any:
        try:
            return 0 if self._failure else getattr(self._file, action)(*arguments)
        except OSError as error:
            self._failure = error
            return 0

    def write(self, data: Any) -> int:
        self._tried("write", data)
        return len(data)

    def readinto(self, buffer: Any) -> Any:
        return self._tried("readinto", buffer)

    def seek(self, offset: int, whence: int = 0) -> Any:
        return self._tried("seek", offset, whence)

    def truncate(self, size: int | None = None) -> Any:
        return self._tried("truncate", size)


def read(path: Path, record: Collection[str] | None) -> xarray.Dataset:
    """Open a netCDF result lazily, so that values stay on disk until they are used."""
    stored = xarray.open_dataset(path, engine="h5netcdf", decode_times=False, decode_timedelta=False)
    check_version(path, stored.attrs.get(VERSION_KEY))
    names = {name: variable.attrs.pop(_TRUE_NAME, name) for name, variable in stored.variables.items()}
    dataset = stored.rename({name: true for name, true in names.items() if name != true})
    dataset.attrs = {name: v.item() if isinstance(v, np.generic) else v for name, v in stored.attrs.items()}
    dataset.set_close(stored.close)
    return dataset
