"""Picks the reader for a file or a text."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from pathlib import Path

from rxn.dsl.errors import ModelError, Position, UsageError, error_at, nearest
from rxn.dsl.gc_pause import collector_paused
from rxn.dsl.language.reader import read_rxn
from rxn.dsl.model.model import Model
from rxn.dsl.net.reader import read_net
from rxn.dsl.source import Format, Source, clean, decode

SUFFIXES: dict[str, Format] = {".rxn": "rxn", ".net": "net", ".xml": "sbml", ".sbml": "sbml"}


def read_bytes(path: Path) -> bytes:
    try:
        if path.exists() and not (path.is_file() or path.is_fifo()):
            raise ModelError(f"{path} is not a file")
        return path.read_bytes()
    except FileNotFoundError:
        folder = os.listdir(path.parent) if path.parent.is_dir() else []
        raise error_at(None, f"there is no file {path}", nearest(path.name, folder)) from None
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def read_file(path: Path, define: Mapping[str, float] | None = None, scale: float | None = None) -> Model:
    return read_text(decode(read_bytes(path)), str(path), define, scale)


def read_text(text: str, name: str, define: Mapping[str, float] | None = None, scale: float | None = None) -> Model:
    text = clean(text)
    return read_changed(Source(name, text, _format(text, name)), define, scale)


def read_changed(source: Source, define: Mapping[str, float] | None, scale: float | None) -> Model:
    """`source`, with these settings over its own."""
    for key, value in (define or {}).items():
        if not isinstance(value, Real) or not math.isfinite(value):
            raise UsageError(f"the constant '{key}' must be defined as a number, not {value!r}")
    if scale is not None and not (isinstance(scale, Real) and 0 < scale < math.inf):
        raise UsageError(f"scale must be a positive number, not {scale!r}")
    constants = dict(source.define) | {str(key): float(value) for key, value in (define or {}).items()}
    return read_source(
        replace(source, define=tuple(sorted(constants.items())), scale=float(scale) if scale else source.scale)
    )


@collector_paused()
def read_source(source: Source) -> Model:
    if "\0" in source.text:
        raise error_at(Position(source, source.text.index("\0")), "this is not a text file")
    if not source.text.strip():
        raise ModelError(f"{source.name} is empty")
    if source.define and source.format != "rxn":
        raise ModelError(f"cannot define '{source.define[0][0]}': only .rxn models have constants; use --set")
    if source.scale is not None and source.format != "sbml":
        raise ModelError("a scale applies to SBML models only")
    if source.format == "sbml":
        from rxn.dsl.sbml.reader import read_sbml  # libsbml is slow to import

        return read_sbml(source)
    return read_net(source) if source.format == "net" else read_rxn(source)


def in_own_units(model: Model) -> Model:
    """As differential equations read it: an SBML model keeps its file's units, and its laws are fluxes."""
    if model.source.format != "sbml":
        return model
    from rxn.dsl.sbml.reader import read_sbml

    return read_sbml(model.source, continuous=True)


def _format(text: str, name: str) -> Format:
    if re.match(r"\s*<[?!\w]", text):
        return "sbml"
    by_suffix = SUFFIXES.get(Path(name).suffix.lower())
    return by_suffix or ("net" if re.search(r"^[ \t]*begin (parameters|species)", text, re.MULTILINE) else "rxn")
