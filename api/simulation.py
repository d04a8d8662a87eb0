"""The public functions."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from rxn.compiler.methods.info import MethodInfo
from rxn.compiler.methods.registry import METHODS
from rxn.dsl.errors import UsageError, warn
from rxn.dsl.formats import read_changed, read_file, read_text
from rxn.dsl.model.model import Model
from rxn.runtime.simulator import Simulator, compile_model, compiled_model, open_archive
from rxn.runtime.storage.archive import is_archive
from rxn.runtime.storage.store import fetch

if TYPE_CHECKING:
    import xarray

Subject = Model | Simulator | str | os.PathLike[str]


def load(
    path: str | os.PathLike[str], *, define: Mapping[str, float] | None = None, scale: float | None = None
) -> Model:
    """Read a `.rxn`, SBML, BioNetGen `.net` or `.rxnc` file.

    `define` overrides constants of a `.rxn` model. `scale` is the molecules for each unit of amount in an SBML model.
    """
    if not isinstance(path, str | os.PathLike) or "\n" in str(path):
        raise UsageError("expected the path of a model; rxn.parse reads a model's text")
    if is_archive(Path(path)):
        model = read_changed(open_archive(Path(path)).source, define, scale)
    else:
        model = read_file(Path(path), define, scale)
    warn(model.warnings)
    return model


def parse(text: str, *, define: Mapping[str, float] | None = None, scale: float | None = None) -> Model:
    """Read a model from its text, in any of the formats of `load`."""
    if not isinstance(text, str):
        raise UsageError("expected the text of a model; rxn.load reads a file")
    model = read_text(text, "<text>", define, scale)
    warn(model.warnings)
    return model


def compile(model: Model | str | os.PathLike[str], method: str | None = None, **options: object) -> Simulator:
    """Make a simulator. `method` defaults to the model's own, or `auto`; keywords are its options.

    With `well_mixed=True`, a spatial model runs as the same chemistry in its whole volume.
    """
    if isinstance(model, str | os.PathLike) and is_archive(Path(model)) and method is None and not options:
        return Simulator.load(model)
    simulator = compile_model(model if isinstance(model, Model) else load(model), method, options)
    compiled_model(simulator).program.all_kernels()
    return simulator


def open(path: str | os.PathLike[str], *, record: Iterable[str] | None = None) -> xarray.Dataset:
    """Read back a `.csv`, `.parquet` or `.nc` result, or only the names in `record`.

    The last two keep the model's text, the seed and the options in `attrs`. A `.nc` file is read as it is used.
    """
    if not isinstance(path, str | os.PathLike):
        raise UsageError(f"expected the path of a result, not {path!r}")
    return fetch(Path(path), [record] if isinstance(record, str) else None if record is None else list(record))


def methods() -> list[MethodInfo]:
    """Every method, with its `name`, `summary`, `options`, and whether it is `exact` and `spatial`."""
    return list(METHODS.values())
