"""Finds the model that a command is about, and opens it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from rxn.cli.options import Compiling, pairs
from rxn.compiler.methods.choice import WELL_MIXED
from rxn.dsl.errors import Diagnostic, UsageError, warn
from rxn.dsl.formats import SUFFIXES, read_file, read_with_overrides
from rxn.dsl.model.model import Model
from rxn.dsl.source import decode
from rxn.runtime.compiled_model import CompiledModel
from rxn.runtime.simulator import open_archive
from rxn.runtime.storage import archive

_SNIFFED_BYTES = 2**14


def find_model(prefer_compiled: bool = False) -> Path:
    """Return the only model in the working folder. A `.rxnc` file and its source count as one."""
    files = sorted(path for path in Path().iterdir() if not path.name.startswith(".") and path.is_file())
    sources = [path for path in files if _is_source(path)]
    compiled = [path for path in files if archive.is_archive(path)]
    if len(sources) == 1 and not prefer_compiled:
        return sources[0]
    if len(sources) == len(compiled) == 1:
        origin = archive.read(compiled[0]).origin
        if origin and origin.exists() and os.path.samefile(origin, sources[0]):
            return compiled[0]
    if len(found := sources + compiled) == 1:
        return found[0]
    if not found:
        raise UsageError("there is no model in this folder; name one, or start from 'rxn examples'")
    raise UsageError(f"this folder has several models; name one of {', '.join(map(str, found))}")


def _is_source(path: Path) -> bool:
    if path.suffix.lower() != ".xml":
        return path.suffix.lower() in SUFFIXES
    with path.open("rb") as file:
        return "sbml" in decode(file.read(_SNIFFED_BYTES))


def load_model(path: Path, how: Compiling) -> Model:
    """Read a model file for a command that compiles it later, or not at all."""
    if archive.is_archive(path):
        model = read_with_overrides(open_archive(path).source, how.overrides)
    else:
        model = read_file(path, how.overrides)
    warn(model.warnings)
    return model


def open_model(path: Path, how: Compiling, **more_options: object) -> CompiledModel:
    """Open a model file for a command.

    A `.rxnc` file keeps its own settings where the command gives none. If its source has changed, that is used.
    """
    chosen: dict[str, Any] = {**pairs("--option", how.option), **more_options}
    chosen |= {WELL_MIXED: True} if how.well_mixed else {}
    if not archive.is_archive(path):
        model = read_file(path, how.overrides)
        warn(model.warnings)
        return CompiledModel.from_model(model, how.method, chosen, how.cpu)
    stored = archive.read(path)
    stored = replace(stored, cpu=how.cpu or stored.cpu)
    changed = stored.current_source()
    if changed:
        message = f"{stored.origin} has changed since {path} was compiled, so it is used instead"
        warn([Diagnostic(message, hint="'rxnc compile' brings the compiled file up to date", severity="notice")])
    elif how == Compiling(cpu=how.cpu) and not more_options:
        return CompiledModel(stored)
    model = read_with_overrides(changed or stored.source, how.overrides)
    warn(model.warnings)
    same_method = how.method in (None, stored.method)
    return CompiledModel.from_model(
        model, how.method or stored.method, {**(stored.options if same_method else {}), **chosen}, stored.cpu
    )
