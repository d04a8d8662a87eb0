"""Picks the reader for a file or a text, and the source in which a model is stored."""

import json
import math
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Literal

from rxn.dsl.errors import Diagnostic, ModelError, Position, UsageError, error_at, nearest, warn
from rxn.dsl.gc_pause import collector_paused
from rxn.dsl.language.printer import model_text
from rxn.dsl.language.reader import read_rxn
from rxn.dsl.language.values import defined_value, has_unit, read_quantity
from rxn.dsl.model import serialisation
from rxn.dsl.model.checks.validation import validate
from rxn.dsl.model.model import Formula, Model, as_read
from rxn.dsl.net.reader import read_net
from rxn.dsl.source import ORIGINAL, Format, Source, clean, decode
from rxn.dsl.translators import antimony, bngl

Translated = Literal["antimony", "bngl"]
"""The formats that are translated once, when the file is loaded. The model keeps the translation as its source."""

SUFFIXES: dict[str, Format | Translated] = {
    ".rxn": "rxn",
    ".net": "net",
    ".xml": "sbml",
    ".sbml": "sbml",
    ".ant": "antimony",
    ".bngl": "bngl",
}

_MAX_PRINTED_PARTS = 20_000_000
_SCALE_IS_FOR_SBML = "a scale applies to SBML models only"


@dataclass(frozen=True)
class Overrides:
    """What the user asks a model to be read with, in place of what its source has."""

    define: Mapping[str, float | str] | None = None
    scale: float | str | None = None
    """A number, or "auto"."""
    backward: bool = False


def read_bytes(path: Path) -> bytes:
    """Return the content of a file, or raise a `ModelError` that says why it cannot be read."""
    try:
        if path.exists() and not (path.is_file() or path.is_fifo()):
            raise ModelError(f"{path} is not a file")
        return path.read_bytes()
    except FileNotFoundError:
        folder = os.listdir(path.parent) if path.parent.is_dir() else []
        raise error_at(None, f"there is no file {path}", nearest(path.name, folder)) from None
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None


def read_file(path: Path, overrides: Overrides | None = None) -> Model:
    return read_text(decode(read_bytes(path)), str(path), overrides)


def read_text(text: str, name: str, overrides: Overrides | None = None) -> Model:
    source, overrides = source_of(text, name), overrides or Overrides()
    try:
        return read_with_overrides(source, overrides)
    except ModelError:
        # A line of Antimony may be one of .rxn too, so text is taken for Antimony only once it has failed as that.
        if source.format != "rxn" or not antimony.looks_like(source.text):
            raise
    return read_with_overrides(_translated(source, "antimony"), overrides)


def source_of(text: str, name: str) -> Source:
    """Return the source for a file's text, in a format that rxn reads itself."""
    text = clean(text)
    form = _format(text, name)
    return _translated(Source(name, text), form) if form == "antimony" or form == "bngl" else Source(name, text, form)


def _translated(source: Source, form: Translated) -> Source:
    _check_is_text(source)
    text, notices = (antimony if form == "antimony" else bngl).translate(source)
    warn(notices)
    original = ((ORIGINAL, source.text.encode()),)
    return Source(source.name, clean(text), "sbml" if form == "antimony" else "net", attachments=original)


def _check_is_text(source: Source) -> None:
    if "\0" in source.text:
        raise error_at(Position(source, source.text.index("\0")), "this is not a text file")
    if not source.text.strip():
        raise ModelError(f"{source.name} is empty")


def read_with_overrides(source: Source, overrides: Overrides) -> Model:
    """Read `source` with these overrides. The model's source keeps the number that a scale of "auto" picks."""
    define, scale = overrides.define or {}, overrides.scale
    for key, value in define.items():
        number = read_quantity(value).value if has_unit(value) else value
        if not isinstance(number, Real) or not math.isfinite(number):
            raise UsageError(f"the constant '{key}' must be defined as a number, not {value!r}")
    is_auto = isinstance(scale, str) and scale == "auto"
    if not (scale is None or is_auto or (isinstance(scale, Real) and 0 < scale < math.inf)):
        raise UsageError(f"scale must be a positive number or 'auto', not {scale!r}")
    if overrides.backward not in (True, False):
        raise UsageError(f"backward must be True or False, not {overrides.backward!r}")
    constants = dict(source.define) | {str(key): defined_value(value) for key, value in define.items()}
    backward = source.backward or bool(overrides.backward)
    source = replace(source, define=tuple(sorted(constants.items())), backward=backward)
    if is_auto:
        return _read_at_automatic_scale(source)
    return read_source(replace(source, scale=float(scale)) if scale else source)


def _read_at_automatic_scale(source: Source) -> Model:
    if source.format != "sbml":
        raise ModelError(_SCALE_IS_FOR_SBML)
    from rxn.dsl.sbml.reader import pick_scale

    _check_is_text(source)
    with collector_paused():
        scale, notice = pick_scale(source)
    model = read_source(replace(source, scale=scale))
    return as_read(replace(model, warnings=(notice, *model.warnings), _as_read=None))


@collector_paused()
def read_source(source: Source) -> Model:
    """Read `source` with the reader of its format. Pickles of release 0.1 call this."""
    _check_is_text(source)
    if source.define and source.format != "rxn":
        raise ModelError(f"cannot define '{source.define[0][0]}': only .rxn models have constants; use --set")
    if source.scale is not None and source.format != "sbml":
        raise ModelError(_SCALE_IS_FOR_SBML)
    if source.backward and source.format != "sbml":
        message = "--backward (backward=True) applies to SBML models only"
        raise error_at(None, message, "write a reaction for each direction, at max(law, 0) and max(-law, 0)")
    if source.format == "json":
        return _read_json(source)
    if source.format == "sbml":
        from rxn.dsl.sbml.reader import read_sbml  # libsbml is slow to import

        return as_read(read_sbml(source))
    return as_read(read_net(source) if source.format == "net" else read_rxn(source))


def _read_json(source: Source) -> Model:
    try:
        data = json.loads(source.text)
    except (RecursionError, ValueError) as error:
        raise ModelError(f"the stored model in {source.name} is damaged ({error})") from None
    model = serialisation.decode(data, Model)
    validate(model)
    return model


@collector_paused()
def exact_source(model: Model) -> Source:
    """Return a source from which `read_source` gives this model, with the same hash."""
    if not model.is_edited:
        return model.source
    # A stored model names no folder of its author's.
    stored = replace(model, source=replace(model.source, name=Path(model.source.name).name))
    text = json.dumps(serialisation.encode(stored, positions=False), separators=(",", ":"))
    return Source(_edited_name(model, ".json"), text, "json")


def readable_source(model: Model) -> Source:
    """Return a source that gives the same runs as this model. That of an edited model is `.rxn` text if it can be."""
    if not model.is_edited:
        return model.source
    data = serialisation.encode(model, positions=False)
    sizes: list[int] = []
    for _, _, *operands in data["expressions"]:  # text repeats a shared part wherever it is used
        sizes.append(min(1 + sum(sizes[row] for row in operands), _MAX_PRINTED_PARTS))
    if sum(sizes) < _MAX_PRINTED_PARTS:
        printed = Source(_edited_name(model, ".rxn"), model_text(model), attachments=model.source.attachments)
        with suppress(ModelError):
            # Printed text has no units. They only say how a setting such as "5 [nM]" is converted.
            plain = replace(model, parameters=tuple(replace(p, unit="") for p in model.parameters))
            plain = replace(plain, variables=tuple(replace(v, unit="") for v in model.variables), time_unit="")
            if read_rxn(printed).sha256 == plain.sha256:
                return printed
    return exact_source(model)


def _edited_name(model: Model, suffix: str) -> str:
    stem = re.sub(r"[^\w.-]", "", Path(model.source.name).stem)
    return f"{stem}-edited{suffix}"


def in_own_units(model: Model) -> Model:
    """Return the model that differential equations solve.

    An SBML file is read again, in its own units and with its laws as fluxes. An edited model no longer has a file.
    """
    if model.source.format != "sbml":
        return model
    from rxn.dsl.sbml.reader import is_in_molecules, read_sbml

    if not model.is_edited:
        return read_sbml(model.source, continuous=True)
    if not model.in_file_units and not is_in_molecules(model.source):
        message = "the model is edited, so 'ode' solves it in molecules, and not in the units of its SBML file"
        warn([Diagnostic(message, hint="'set' changes a value and keeps the file's units", severity="warning")])
    return model


def able_to_record(model: Model, names: Iterable[str]) -> Model:
    """Return `model`, or an SBML file read again if `names` has ids that it leaves out, such as those of reactions."""
    if model.source.format != "sbml":
        return model
    found = ((name, model.declarations.get(name)) for name in names if isinstance(name, str))
    lacking = [name for name, known in found if known is None or (isinstance(known, Formula) and not known.observed)]
    return read_source(replace(model.source, observed=tuple(lacking))) if lacking and not model.is_edited else model


def _format(text: str, name: str) -> Format | Translated:
    if re.match(rf'\s*{{\s*"format":\s*"{serialisation.FORMAT}"', text):
        return "json"
    if re.match(r"\s*<[?!\w]", text):
        return "sbml"
    if bngl.looks_like(text):
        return "bngl"
    by_suffix = SUFFIXES.get(Path(name).suffix.lower())
    return by_suffix or ("net" if re.search(r"^[ \t]*begin (parameters|species)", text, re.MULTILINE) else "rxn")
