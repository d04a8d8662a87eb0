"""Reads the files that a model's text names, which from then on travel with its source."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from rxn.dsl.errors import Position, error_at
from rxn.dsl.source import Source


def attach(
    source: Source, path: str, kind: str, position: Position, read: Callable[[Path], bytes] = Path.read_bytes
) -> tuple[Source, bytes]:
    """Return the source with the file at `path` attached, and that file's content. Messages call it a `kind`."""
    attached = dict(source.attachments)
    if path in attached:
        return source, attached[path]
    file = Path(source.name).parent / path
    try:
        if file.exists() and not file.is_file():
            raise error_at(position, f"{file} is not a file")
        content = read(file)
    except (OSError, ValueError) as error:
        message = f"cannot read the {kind} {file}: {getattr(error, 'strerror', error)}"
        raise error_at(position, message, "its path is taken from the model's folder") from None
    return replace(source, attachments=(*source.attachments, (path, content))), content
