"""The `.rxnc` file: a zip archive of a manifest, the model's text and machine code."""

import hashlib
import io
import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, get_args

from rxn.compiler import cpu_levels, machine
from rxn.dsl.errors import ModelError
from rxn.dsl.formats import read_bytes, source_of
from rxn.dsl.language.values import defined_value
from rxn.dsl.source import Format, Source, clean, decode
from rxn.runtime.files import refuse_overwriting, replacing
from rxn.runtime.version import VERSION

FORMAT_VERSION = 2
"""Version 2 adds edited models and `backward`. Any other model is written as version 1, which release 0.1 reads."""
_MANIFEST, _CHECKSUM, _MODEL, _CODE = "manifest.json", "manifest.sha256", "model.txt", "code/"
_ATTACHED = "attached/"
_LARGEST = 2**30


@dataclass(frozen=True)
class Archive:
    source: Source
    method: str
    options: Mapping[str, object]
    code: Mapping[str, bytes]
    """By `Kernel.key`, so code for another CPU or from another compiler is simply never asked for."""
    origin: Path | None = None
    """The file that the model came from, if any."""
    cpu: str | None = None
    """The CPU level to compile for, if one was named."""

    def current_source(self) -> Source | None:
        """The model as its file now reads, if that differs from the one inside."""
        if self.source.format == "json" or not self.origin or not os.path.isfile(self.origin):
            return None
        text = clean(decode(read_bytes(self.origin)))
        beside = ((self.origin.parent / name, content) for name, content in self.source.attachments)
        if text == (self.source.original or self.source.text) and not any(
            os.path.isfile(f) and read_bytes(f) != content for f, content in beside
        ):
            return None
        if self.source.original:
            return replace(source_of(text, str(self.origin)), scale=self.source.scale, backward=self.source.backward)
        return replace(self.source, text=text, name=str(self.origin), attachments=())


def is_archive(path: Path) -> bool:
    return path.suffix.lower() == ".rxnc"


def write(path: Path, archive: Archive) -> None:
    source, origin = archive.source, archive.origin
    if origin:
        refuse_overwriting(path, origin)
    members = {_MODEL: source.text.encode(), **{_CODE + key: code for key, code in archive.code.items()}}
    members |= {f"{_ATTACHED}{number}": content for number, (_, content) in enumerate(source.attachments)}
    manifest = {
        "format": "rxnc",
        "format_version": FORMAT_VERSION if source.format == "json" or source.backward else 1,
        "rxn_version": VERSION,
        "cpu": machine.host().cpu,
        "cpu_level": archive.cpu,
        "model": {
            "name": Path(source.name).name,
            "path": origin and _relative(origin, path.parent),
            "format": source.format,
            "define": dict(source.define),
            "scale": source.scale,
            "backward": source.backward,
            "attached": [name for name, _ in source.attachments],
        },
        "method": archive.method,
        "options": dict(archive.options),
        "sha256": {name: _digest(content) for name, content in members.items()},
    }
    members[_MANIFEST] = json.dumps(manifest, indent=1).encode()
    members[_CHECKSUM] = _digest(members[_MANIFEST]).encode()
    with replacing(path) as file, zipfile.ZipFile(file, "w") as zipped:
        for name, content in members.items():
            zipped.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def read(path: Path) -> Archive:
    content = read_bytes(path)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as zipped:
            if sum(member.file_size for member in zipped.infolist()) > _LARGEST:
                raise ValueError("it unpacks to more than 1 GB")
            return _unpack(path, zipped)
    except ModelError:
        raise
    except Exception as error:  # zipfile and json have no one error for bad input
        raise ModelError(f"{path} is damaged, or is no .rxnc file ({error}); compile the model again") from None


def _unpack(path: Path, zipped: zipfile.ZipFile) -> Archive:
    def checked(name: str, digest: str) -> bytes:
        content = zipped.read(name)
        if _digest(content) != digest:
            raise ValueError(f"the checksum of {name} is wrong")
        return content

    version = json.loads(zipped.read(_MANIFEST))["format_version"]
    if version not in range(1, FORMAT_VERSION + 1):
        raise ModelError(f"{path} has format version {version}, and this rxn reads {FORMAT_VERSION}; upgrade rxn")
    manifest: dict[str, Any] = json.loads(checked(_MANIFEST, zipped.read(_CHECKSUM).decode()))
    members = {name: checked(name, digest) for name, digest in manifest["sha256"].items()}
    model = manifest["model"]
    if model["format"] not in get_args(Format):
        raise ValueError("the model's format is unknown")
    define = tuple((name, defined_value(value)) for name, value in model["define"].items())
    scale = model["scale"] and float(model["scale"])
    attached = tuple((str(name), members[f"{_ATTACHED}{number}"]) for number, name in enumerate(model["attached"]))
    text, backward = members[_MODEL].decode(), bool(model.get("backward"))
    source = Source(str(model["name"]), text, model["format"], define, scale, attached, backward)
    code = {name.removeprefix(_CODE): content for name, content in members.items() if name.startswith(_CODE)}
    origin = path.parent / model["path"] if model["path"] else None
    # Code for a level that this CPU lacks is passed over, like any other code for another CPU.
    level = manifest.get("cpu_level")
    level = level if level in cpu_levels.LEVELS and cpu_levels.can_run(level) else None
    return Archive(source, str(manifest["method"]), dict(manifest["options"]), code, origin, level)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _relative(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # they are on different drives
        return path.resolve().as_posix()
