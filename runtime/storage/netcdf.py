"""Results as netCDF-4, with the dimensions of the Dataset."""

import io
import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
import xarray

from rxn.dsl.source import printable
from rxn.runtime.storage.layout import VERSION_KEY, check_version, dimensions

_CHUNK = 2**12
_TRUE_NAME = "long_name"
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."
_USE = np.dtype([("dataset", h5py.ref_dtype), ("dimension", np.uint32)], align=True)


class Writer:
    """Writes a Dataset in parts, as `store.storing` describes."""

    def __init__(self, file: IO[bytes], sizes: Sequence[int]) -> None:
        self._guard, self._sizes, self._written = _Guarded(file), sizes, 0
        self._file = h5py.File(self._guard, "w", track_order=True)
        self._arrays: dict[Hashable, Any] = {}

    def write(self, part: xarray.Dataset) -> None:
        axes, is_first = dimensions(part)[0][: len(self._sizes) or 1], not self._arrays
        if is_first:
            self._declare(part, axes)
        corner: Any = np.unravel_index(self._written, self._sizes) if len(self._sizes) > 1 else [self._written]
        block = {axis: slice(first, first + part.sizes[axis]) for axis, first in zip(axes, corner, strict=True)}
        self._written += math.prod(part.sizes[axis] for axis in axes)
        for array in () if self._sizes else self._arrays.values():
            array.resize(self._written, axis=0)
        for name, variable in part.variables.items():
            if variable.size and (is_first or block.keys() & variable.dims):
                index = tuple(block.get(str(dimension), slice(None)) for dimension in variable.dims)
                self._arrays[name][index] = variable.values.astype(_stored_type(variable.dtype), copy=False)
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
        for name, variable in {**bare, **part.variables}.items():
            growing = {} if self._sizes else {"maxshape": (None,), "chunks": (_CHUNK,)}
            shape, kind = [sizes[dimension] for dimension in variable.dims], _stored_type(variable.dtype)
            arrays[name] = self._file.create_dataset(names[str(name)], shape, kind, track_order=True, **growing)
            arrays[name].attrs[_TRUE_NAME] = name
            if variable.dtype == bool:
                arrays[name].attrs["dtype"] = "bool"
        numbers = {name: np.int32(number) for number, name in enumerate(sizes)}
        uses: dict[Hashable, list[Any]] = {name: [] for name in sizes}
        for name, variable in part.variables.items():
            arrays[name].attrs["_Netcdf4Coordinates"] = [numbers[dimension] for dimension in variable.dims]
            if name not in sizes:
                scales = np.empty(variable.ndim, h5py.vlen_dtype(h5py.ref_dtype))
                for index, dimension in enumerate(variable.dims):
                    scales[index] = np.array([arrays[dimension].ref], h5py.ref_dtype)
                    uses[dimension].append((arrays[name].ref, index))
                arrays[name].attrs["DIMENSION_LIST"] = scales
        for name, number in numbers.items():
            arrays[name].make_scale(_BARE_DIMENSION if name in bare else names[str(name)])
            arrays[name].attrs["_Netcdf4Dimid"] = number
            if uses[name]:
                arrays[name].attrs["REFERENCE_LIST"] = np.array(uses[name], _USE)
        if others := [names[str(name)] for name in part.coords if name not in sizes]:
            self._file.attrs["coordinates"] = " ".join(others)


def _stored_type(dtype: np.dtype[Any]) -> Any:
    return h5py.string_dtype() if dtype.kind in "OU" else np.int8 if dtype.kind == "b" else dtype


def _stored_names(names: Iterable[str]) -> dict[str, str]:
    """Escape the names for storage: HDF5 reads a name as a path, and netCDF separates coordinates with spaces."""
    stored = {name: name for name in names}
    for name in stored:
        plain = "%2E" if name == "." else name.replace("/", "%2F").replace(" ", "%20")
        while plain != name and plain in stored.values():
            plain += "_"
        stored[name] = plain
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
