"""Writes a Dataset, whole or in parts, in the format that a file's name asks for, and reads it back."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from rxn.dsl.errors import Error, UsageError, nearest
from rxn.runtime.files import is_stream, replacing, require_writable
from rxn.runtime.storage.csv import write_csv
from rxn.runtime.storage.layout import FORMAT_VERSION, VERSION_KEY, dimensions, firing_keys, tables_of

if TYPE_CHECKING:
    import xarray

Target = Path | IO[bytes]
"""Where a result goes: a file, or a stream, which takes CSV."""

SUFFIXES = (".csv", ".parquet", ".nc")
_MODULES = {".csv": "csv_reader", ".parquet": "parquet", ".nc": "netcdf"}


def format_module(suffix: str) -> Any:
    """Import the module of a format. This is put off until needed, because their libraries are slow to import."""
    return import_module(f"rxn.runtime.storage.{_MODULES[suffix]}")


def checked_form(target: Target | None, suffixes: tuple[str, ...] = SUFFIXES) -> str:
    """Return the suffix that selects the format, having checked that the file can be written.

    Call this before a run, so that no work is lost.
    """
    if not isinstance(target, Path) or (".csv" in suffixes and is_stream(target)):
        return ".csv"
    if (suffix := target.suffix.lower()) not in suffixes:
        raise UsageError(f"cannot write {target}: the name must end in {' or '.join(suffixes)}")
    require_writable(target)
    if suffix == ".parquet":  # pyarrow is an extra
        format_module(suffix)
    return suffix


def store(dataset: xarray.Dataset, path: Target, provenance: Mapping[str, Any] | None = None) -> None:
    """Write a Dataset to a file or stream, adding `provenance` to its attributes, which CSV cannot hold."""
    form = checked_form(path)
    with opened(path) as file:
        store_in(file, form, dataset, provenance)


def store_in(file: IO[bytes], form: str, dataset: xarray.Dataset, provenance: Mapping[str, Any] | None) -> None:
    """Write a whole Dataset to an open file, in the format of the suffix `form`."""
    with storing(
        file, form, [dataset.sizes[dimensions(dataset)[0][0]]], lambda: {**dataset.attrs, **(provenance or {})}
    ) as write:
        write(dataset)


@contextmanager
def opened(target: Target, partial: Path | None = None) -> Iterator[IO[bytes]]:
    """Yield a stream as it is, or a file that replaces the path once it is complete."""
    if isinstance(target, Path):
        with replacing(target, partial) as file:
            yield file
    else:
        yield target


@contextmanager
def storing(
    file: IO[bytes], form: str, sizes: Sequence[int], attributes: Callable[[], Mapping[str, Any]]
) -> Iterator[Callable[[xarray.Dataset], None]]:
    """Yield a function that writes a Dataset in parts. `attributes` is called at the end.

    The parts are blocks of the first dimensions, in C order, and `sizes` has the full size of each of those. It is
    empty if there is one dimension, whose size is not known yet.
    """
    if form == ".csv":
        has_header = False

        def write(part: xarray.Dataset) -> None:
            nonlocal has_header
            write_csv(file, tables_of(part), has_header)
            has_header = True

        yield write
        return
    module = format_module(form)
    with ExitStack() as stack:
        with _uninterrupted():
            writer = module.Writer(file, sizes)
            stack.callback(_uninterrupted()(writer.close))
        yield _uninterrupted()(writer.write)
        with _uninterrupted():
            writer.finish({**attributes(), VERSION_KEY: FORMAT_VERSION})


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Defer Ctrl-C to the end of the block. The libraries call back into Python, and may lose what is raised there."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    held = []
    handler = signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            signal.raise_signal(signal.SIGINT)


def fetch(path: Path, record: list[str] | None = None, if_held: bool = False) -> xarray.Dataset:
    """Read a stored result, or only the names in `record`.

    With `if_held`, a missing name is no error, and the result may have further names.
    """
    if path.suffix.lower() not in SUFFIXES:
        raise UsageError(f"{path} is no result: the name must end in {' or '.join(SUFFIXES)}")
    if not path.is_file():
        raise Error(f"there is no file {path}")
    module = format_module(path.suffix.lower())
    try:
        dataset: xarray.Dataset = module.read(path, record)
    except (Error, MemoryError):
        raise
    except Exception as error:  # the libraries have no one error for bad input
        raise Error(f"{path} is damaged, or is no result of rxn ({error})") from None
    if record is None or if_held:
        return dataset
    names = list(map(str, dataset.data_vars))
    for name in set(record) - set(names):
        raise Error(f"{path} does not hold '{name}'; {nearest(name, names) or 'check the name'}")
    return dataset[list(dict.fromkeys([*firing_keys(dataset), *record]))]
