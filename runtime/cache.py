"""A cache of machine code on disk, by `Kernel.key`. If it is damaged or cannot be written, only time is lost."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

import platformdirs

from rxn.dsl.errors import Error
from rxn.runtime.files import replacing

_DIGEST_SIZE = 32


def folder() -> Path:
    return Path(os.environ.get("RXN_CACHE_DIR") or platformdirs.user_cache_dir("rxn"))


def fetch(key: str) -> bytes | None:
    """Return the code that is stored under `key`, or None if it is missing or fails its checksum."""
    try:
        stored = (folder() / key).read_bytes()
    except OSError:
        return None
    digest, code = stored[:_DIGEST_SIZE], stored[_DIGEST_SIZE:]
    return code if digest == _digest(key, code) else None


def store(key: str, code: bytes) -> None:
    """Store `code` under `key`, if the cache can be written."""
    with suppress(OSError, Error):
        folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        with replacing(folder() / key) as file:
            file.write(_digest(key, code) + code)


def _digest(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()
