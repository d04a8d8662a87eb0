"""Writes files atomically, and refuses early those that cannot be written."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from rxn.dsl.errors import Error


def refuse_overwriting(path: Path, *models: str | Path) -> None:
    """Raise an error if `path` is the same file as one of `models`."""
    for model in models:
        if os.path.exists(path) and os.path.exists(model) and os.path.samefile(path, model):
            raise Error(f"{path} is the model itself; name another file to write")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the operating system's errors inside the block into an `Error` that names `path`."""
    try:
        if path.is_dir():
            raise Error(f"cannot write {path}: it is a folder")
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Error(f"cannot write {path}: {error.strerror or error}") from None


def is_stream(path: Path) -> bool:
    """Return whether `path` is a pipe or a device, which a rename would destroy."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def real(path: Path) -> Path:
    """Return `path` with its symbolic links resolved, so that a link is written through and not replaced."""
    return Path(os.path.realpath(path))


def settle(file: IO[bytes]) -> None:
    """Flush `file` to the disk, so that what has been written survives a crash."""
    file.flush()
    os.fsync(file.fileno())


@contextmanager
def replacing(path: Path, partial: Path | None = None) -> Iterator[IO[bytes]]:
    """Provide a temporary file that replaces `path` if the block succeeds. Opening it first makes errors come early."""
    with writing(path):
        if is_stream(path):
            with path.open("wb") as stream:
                yield stream
            return
        mode, partial = "w+b" if partial else "x+b", partial or _beside(path)
        try:
            with partial.open(mode) as stream:
                yield stream
                settle(stream)
            partial.replace(real(path))
        finally:
            if os.path.exists(partial):
                partial.unlink()


def require_writable(path: Path, size: int = 0) -> None:
    """Refuse now a file that could not be written after the run. `size` is a lower bound on its bytes."""
    with writing(path):
        if is_stream(path):
            return
        probe = _beside(path)
        try:
            probe.write_bytes(b"\0")
        finally:
            if os.path.exists(probe):
                probe.unlink()
        _, used, free = shutil.disk_usage(probe.parent)
    if size > free and used:  # some network file systems report nothing at all
        raise Error(
            f"cannot write {path}: it needs {size / 1e6:,.1f} MB or more, and the disk has {free / 1e6:,.1f} MB free; "
            "use --summary, or record fewer names or points"
        )


def _beside(path: Path) -> Path:
    return real(path).with_name(f".{real(path).name[:50]}.{secrets.token_hex(4)}.part")
