"""The text of a model, and everything else needed to read it again."""

import codecs
import hashlib
import json
import re
import unicodedata
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import PurePath
from typing import Literal

Format = Literal["rxn", "net", "sbml", "json"]
"""The last is the serialised form of an edited model."""

ORIGINAL = "<original>"
"""The name of the attachment that holds the user's own text, if the text of a source is a translation of that."""

SCALE_HINT = "--scale auto or --scale N (scale= in rxn.load) sets the molecules for each unit of amount"
BACKWARD_HINT = "--backward (backward=True in rxn.load) fires a reaction in reverse while its law is negative"

_MARKS = [  # UTF-32 first: its little-endian mark starts like that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


@dataclass(frozen=True)
class Source:
    """The text of a model, with the constants, scale and files that it is read with."""

    name: str
    text: str = field(repr=False)
    format: Format = "rxn"
    define: tuple[tuple[str, float | str], ...] = ()
    scale: float | None = None
    attachments: tuple[tuple[str, bytes], ...] = field(default=(), repr=False)
    """The files that the text names, such as a mesh."""
    backward: bool = False
    """Whether a kinetic law that is negative fires its reaction in reverse."""
    observed: tuple[str, ...] = ()
    """The ids of an SBML file that are computed only on request, such as reactions. They do not change the hash."""

    @property
    def original(self) -> str | None:
        """The text that `text` was translated from, if any."""
        return next((content.decode() for name, content in self.attachments if name == ORIGINAL), None)

    @property
    def label(self) -> str:
        """The name for messages, which says so if lines are those of a translation and not of the file."""
        is_translated = any(name == ORIGINAL for name, _ in self.attachments)
        return f"{self.name} (as {'SBML' if self.format == 'sbml' else '.net'})" if is_translated else self.name

    @property
    def stem(self) -> str:
        """The name of the file without its folder and suffix, which names a model that does not name itself."""
        return printable(PurePath(self.name).stem)

    @cached_property
    def sha256(self) -> str:
        """The hash of the text and of all that it is read with."""
        settings = json.dumps([self.define, self.scale]) if self.define or self.scale else ""
        settings += "backward" * self.backward
        attached = b"".join(content for _, content in self.attachments)
        return hashlib.sha256((self.text + settings).encode() + attached).hexdigest()


def decode(data: bytes) -> str:
    """Return the text of a file in any encoding that editors commonly save."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if max(even, odd) > len(data[:200]) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le", errors="replace")
    for encoding in ("utf-8", "cp1252"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")


def clean(text: str) -> str:
    """Return `text` with one spelling of line ends and accents, and no byte-order mark or end-of-file character."""
    text = re.sub("\r\n?|[\x85\u2028\u2029]", "\n", text.lstrip("\ufeff").rstrip("\x1a\0"))
    return unicodedata.normalize("NFC", text.encode(errors="replace").decode())


def printable(text: str) -> str:
    """Return a text that may hold a file's name, with a mark in place of any bytes in it that are not UTF-8."""
    return text.encode(errors="surrogateescape").decode(errors="replace")
