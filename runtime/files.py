"""Writes files whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from rxn.dsl.errors import Error


def refuse_overwriting(path: Path, *models: str | Path) -> None:
    for model in models:
        if os.path.exists(path) and os.path.exists(model) and os.path.samefile(path, model):
            raise Error(f"{path} is the model itself; name another file to write")


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once the block has ended well. It is opened first, to fail early."""
    try:
        if path.is_dir():
            raise Error(f"cannot write {path}: it is a folder")
        if path.exists() and not path.is_file():  # a pipe or a device, which a rename would destroy
            with path.open("wb") as stream:
                yield stream
            return
        final = Path(os.path.realpath(path))
        partial = final.with_name(f".{final.name[:100]}.{secrets.token_hex(4)}.part")
        try:
            with partial.open("xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            partial.replace(final)
        finally:
            if os.path.exists(partial):
                partial.unlink()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise Error(f"cannot write {path}: {error.strerror or error}") from None
