"""Streams a sweep to a file as its runs finish, with a checkpoint from which it can resume."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rxn.compiler.ir.memory import compact
from rxn.dsl.errors import UsageError
from rxn.runtime.files import is_stream, replacing, require_writable
from rxn.runtime.results.sweeps import Arrays, Sweep
from rxn.runtime.storage.checkpoint import Checkpoint
from rxn.runtime.storage.csv import write_csv
from rxn.runtime.storage.layout import tables_of
from rxn.runtime.storage.store import Target, checked_form, opened, storing
from rxn.runtime.streaming.runs import MIN_BYTES

if TYPE_CHECKING:
    import xarray

Rows = Iterable[tuple[int, Arrays]]


def stream_sweep(
    sweep: Sweep, output: Target, provenance: Mapping[str, Any], settings: Mapping[str, object], resume: bool
) -> None:
    """Simulate a sweep and write it. `settings` are the options that a job must share with one that it resumes."""
    form = checked_form(output)
    if not isinstance(output, Path) or is_stream(output):
        if resume:
            raise UsageError("--resume needs the file that the job was writing: give -o")
        with opened(output) as file, storing(file, form, sweep.shape, dict) as write:
            for block in _blocks(sweep, sweep.rows()):
                write(block)
        return
    if not resume:
        require_writable(output, math.prod(sweep.shape) * sweep.values_per_row * MIN_BYTES[form])
    with _SweepCheckpoint(output, sweep, {**settings, "format": form}).opened(resume) as checkpoint:
        first = checkpoint.first_row
        rows = checkpoint.following(sweep.rows(first, paced=True))
        if form == ".csv":
            tables = (table for block in _blocks(sweep, rows, first) for table in tables_of(block))
            write_csv(checkpoint.spool, tables, has_header=bool(first))
            checkpoint.publish_spool()
            return
        attributes: dict[Any, Any] = {}
        with replacing(output, checkpoint.partial) as file:
            with storing(file, form, sweep.shape, lambda: attributes | dict(provenance)) as write:
                for block in _blocks(sweep, checkpoint.spooling(rows)):
                    attributes = block.attrs
                    write(block)


class _SweepCheckpoint(Checkpoint):
    """Unless it is CSV, the spool has for each set of rows their number, the names and the arrays."""

    def __init__(self, output: Path, sweep: Sweep, settings: Mapping[str, object]) -> None:
        self._sweep, self._runs_per_point = sweep, sweep.first.request.runs
        super().__init__(output, sweep.first, math.prod(sweep.shape[:-1]) * self._runs_per_point, settings)

    @property
    def first_row(self) -> int:
        return self.runs * self._sweep.shape[-1] // self._runs_per_point

    def state(self, runs: int) -> dict[str, Any]:
        return self._sweep.state()

    def restore(self, arrays: dict[str, Any]) -> None:
        self._sweep.restore(arrays)

    def following(self, rows: Rows) -> Rows:
        """Yield the rows, and save after each set. The caller writes one to the spool before it takes the next."""
        done = self.first_row
        for count, arrays in rows:
            yield count, arrays
            done += count
            self.reached(done * self._runs_per_point // self._sweep.shape[-1])

    def spooling(self, rows: Rows) -> Rows:
        """Yield the saved rows, and then spool and yield the new ones."""
        saved = self.saved_arrays()
        for header in saved:
            arrays = {str(name): next(saved) for name in next(saved)}
            yield int(header), {name: v if v.dtype.kind == "f" else v.astype(np.int64) for name, v in arrays.items()}
        for count, arrays in rows:
            packed = (values if values.dtype.kind == "f" else compact(values) for values in arrays.values())
            self.append((np.array(count), np.array(list(arrays), str), *packed))
            yield count, arrays


def _blocks(sweep: Sweep, rows: Rows, first: int = 0) -> Iterator["xarray.Dataset"]:
    """Yield consecutive rows as parts of the result."""
    for count, arrays in rows:
        done = 0
        for ranges in _boxes(first, first + count, sweep.shape):
            size = math.prod(map(len, ranges))
            yield sweep.block(ranges, {name: values[done : done + size] for name, values in arrays.items()})
            done += size
        first += count


def _boxes(start: int, stop: int, shape: Sequence[int]) -> Iterator[list[range]]:
    """Cut a stretch of an array, in C order, into the fewest boxes. Yield the range of each along each axis."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    while start < stop:
        axis = next(n for n, stride in enumerate(strides) if start % stride == 0 and start + stride <= stop)
        *outer, at = (start // stride % size for stride, size in zip(strides[: axis + 1], shape, strict=False))
        count = min(shape[axis] - at, (stop - start) // strides[axis])
        yield [*(range(n, n + 1) for n in outer), range(at, at + count), *map(range, shape[axis + 1 :])]
        start += count * strides[axis]
