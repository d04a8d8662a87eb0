"""The public function that reads stored results."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from rxn.dsl.errors import UsageError
from rxn.runtime.outputs.store import fetch

if TYPE_CHECKING:
    import xarray

__all__ = ["open"]


def open(path: str | os.PathLike[str], *, record: Iterable[str] | None = None) -> xarray.Dataset:
    """Read back a `.csv`, `.parquet` or `.nc` result, or only the names in `record`.

    The last two keep the model's text, the seed and the options in `attrs`. A `.nc` file is read as it is used.
    """
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"expected the path of a result, not {path!r}")
    return fetch(Path(path), [record] if isinstance(record, str) else None if record is None else list(record))
