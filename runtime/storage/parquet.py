"""Results as Parquet: a row for each run and time. A value with more dimensions, as in space, is a list."""

import base64
import io
import json
import math
import zlib
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
import xarray
from numpy.typing import NDArray

from rxn.dsl.errors import Error
from rxn.runtime.memory import require_memory
from rxn.runtime.storage.layout import VERSION_KEY, check_version, dimensions, spread

try:
    import pyarrow as pa
    import pyarrow.parquet as pq
except ImportError:
    raise Error("Parquet needs pyarrow: pip install 'rxn[parquet]'") from None

_GROUP_VALUES = 2**21
_ATTRIBUTES, _LAYOUT = "rxn", "rxn_layout"


class Writer:
    """Writes a Dataset in parts. Row groups have a fixed size, so the bytes do not depend on how the runs arrive."""

    def __init__(self, file: IO[bytes], sizes: Sequence[int]) -> None:
        self._file, self._sizes = file, sizes
        self._writer: Any = None
        self._waiting: list[Any] = []

    def write(self, part: xarray.Dataset) -> None:
        rows, _ = dimensions(part)
        names = [*(name for name in rows if name in part.coords), *part.data_vars]
        columns = {str(name): spread(part, name, rows) for name in names}
        table = pa.table({name: _column(values, len(rows)) for name, values in columns.items()})
        if self._writer is None:
            self._writer = pq.ParquetWriter(self._file, table.schema, compression="zstd", store_schema=False)
            self._layout, self._axis = _layout(part, rows, columns), rows[0]
            self._layout["sizes"] |= zip(rows, self._sizes, strict=False)
            self._group = max(1, _GROUP_VALUES // sum(math.prod(v.shape[len(rows) :]) for v in columns.values()))
        elif not self._sizes:
            self._layout["sizes"][self._axis] += part.sizes[self._axis]
        self._waiting.append(table)
        self._write_groups(self._group)

    def finish(self, attributes: Mapping[str, Any]) -> None:
        self._write_groups(1)
        described = {_ATTRIBUTES: dict(attributes), _LAYOUT: self._layout}
        self._writer.add_key_value_metadata(
            {key: json.dumps(value, default=lambda array: array.tolist()) for key, value in described.items()}
        )
        self._writer.close()

    def close(self) -> None:
        with suppress(OSError, AttributeError):  # after a failure, which has been reported
            self._writer.close()

    def _write_groups(self, min_rows: int) -> None:
        if sum(map(len, self._waiting)) >= min_rows:
            table = pa.concat_tables(self._waiting)
            while len(table) >= min_rows:
                self._writer.write_table(table[: self._group].combine_chunks(), self._group)
                table = table[self._group :]
            self._waiting = [table]


def _column(values: NDArray[Any], depth: int) -> Any:
    flat = pa.array(values.ravel(), pa.string() if values.dtype.kind in "OU" else None)
    if values.ndim == depth:
        return flat
    starts = np.arange(math.prod(values.shape[:depth]) + 1) * math.prod(values.shape[depth:])
    return pa.LargeListArray.from_arrays(starts, flat)


def _layout(part: xarray.Dataset, rows: list[str], columns: Collection[str]) -> dict[str, Any]:
    return {
        "rows": rows,
        "sizes": dict(part.sizes),
        "columns": {name: part.variables[name].dims for name in columns},
        "coordinates": {name: (c.dims, _packed(c.values)) for name, c in part.coords.items() if name not in columns},
    }


def _packed(values: NDArray[Any]) -> str:
    np.save(file := io.BytesIO(), values, allow_pickle=False)
    return base64.b64encode(zlib.compress(file.getvalue())).decode()


def _unpacked(text: str) -> Any:
    return np.load(io.BytesIO(zlib.decompress(base64.b64decode(text))), allow_pickle=False)


def read(path: Path, record: Collection[str] | None) -> xarray.Dataset:
    """Read a Parquet result into a Dataset, or only the names in `record`."""
    with pq.ParquetFile(path) as file:
        metadata = file.metadata.metadata or {}
        attributes = json.loads(metadata.get(_ATTRIBUTES.encode(), "{}"))
        check_version(path, attributes.get(VERSION_KEY))
        layout = json.loads(metadata[_LAYOUT.encode()])
        rows, sizes = layout["rows"], layout["sizes"]
        columns = layout["columns"]
        keys = rows if "time" in rows else list(columns)[:3]
        wanted = {name: dims for name, dims in columns.items() if name in keys or name in (record or columns)}
        values = sum(math.prod(sizes[dimension] for dimension in dims) for dims in wanted.values())
        require_memory(8 * (values + 2 * file.metadata.num_rows), str(path), "read fewer names (record=, --record)")
        variables = {}
        for name, dims in wanted.items():
            # By number, since pyarrow reads a dot in a name as a path.
            column = file.reader.read_column(list(columns).index(name)).combine_chunks()
            more = [dimension for dimension in dims if dimension not in rows]
            flat = (column.flatten() if more else column).to_numpy(zero_copy_only=False)
            whole = flat.reshape([sizes[dimension] for dimension in (*rows, *more)])
            own = whole[tuple(slice(None) if dimension in dims else 0 for dimension in rows)]
            variables[name] = (dims, own.astype(str if own.dtype == object and name in rows else own.dtype))
    coordinates = {name: (dims, _unpacked(text)) for name, (dims, text) in layout["coordinates"].items()}
    attributes = {name: np.array(value) if isinstance(value, list) else value for name, value in attributes.items()}
    return xarray.Dataset(variables, coordinates, attributes)
