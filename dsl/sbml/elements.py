"""Parses XML into a tree of elements that know their position in the file."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat
from xml.sax.saxutils import escape, quoteattr

from rxn.dsl.errors import Position, error_at
from rxn.dsl.source import Source

MAX_DEPTH = 1000
MATHML = "http://www.w3.org/1998/Math/MathML"
COMP = "http://www.sbml.org/sbml/level3/version1/comp/version1"

_XML = "http://www.w3.org/XML/1998/namespace"
_COMMENTS = ("notes", "annotation")

# Pasted spaces and minus signs are replaced one for one, so that offsets stay valid.
_PASTED = str.maketrans("\u00a0\u202f\u2212", "  -")


@dataclass(eq=False, slots=True)
class Element:
    namespace: str
    tag: str
    attributes: dict[str, str]
    """An attribute in a namespace has the key `namespace name`."""
    position: Position
    children: list[Element] = field(default_factory=list)
    text: str = ""
    """The element's own text, with a NUL for each child."""

    def child(self, tag: str) -> Element | None:
        return next((child for child in self.children if child.tag == tag), None)

    def descendants(self) -> Iterator[Element]:
        stack = [self]
        while stack:
            yield (element := stack.pop())
            stack += reversed(element.children)

    def ids(self) -> set[str]:
        """Return every id that the formulas in this element read."""
        return {element.text for element in self.descendants() if element.tag == "ci"}

    def parts(self) -> list[Element | str]:
        """Return the pieces of text and the children, in the order of the file."""
        first, *pieces = self.text.split("\0")
        return [first, *(part for pair in zip(self.children, pieces, strict=True) for part in pair)]

    @property
    def has_loose_text(self) -> bool:
        return bool(self.text.replace("\0", "").strip())


def parse_xml(source: Source) -> Element:
    """Return the root element. A DOCTYPE is refused, so no entity is expanded and no other file is opened."""
    return _Parser(source).parse()


def xml_text(root: Element, ignored: set[str]) -> str:
    """Return a tree as XML again, without notes, annotations, empty lists and what is in the `ignored` namespaces."""
    used = {key.rpartition(" ")[0] for element in root.descendants() for key in element.attributes}
    prefixes = {namespace: f"p{n}" for n, namespace in enumerate(sorted(used - ignored - {"", _XML}))}
    prefixes |= {COMP: "comp"} if COMP in used else {}  # libsbml's flattening crashes on any other prefix
    text = ['<?xml version="1.0" encoding="UTF-8"?>']
    stack: list[Element | str] = [root]
    while stack:
        element = stack.pop()
        if isinstance(element, str):
            text.append(element)
        elif element.namespace not in ignored and not is_ignored(element):
            prefix = prefixes.get(element.namespace) if element.namespace != root.namespace else None
            tag, attributes = (f"{prefix}:{element.tag}", {}) if prefix else (element.tag, {"xmlns": element.namespace})
            attributes |= {f"xmlns:{prefix}": namespace for namespace, prefix in prefixes.items() if element is root}
            for key, value in element.attributes.items():
                namespace, _, name = key.rpartition(" ")
                if not namespace or namespace in prefixes:
                    attributes[f"{prefixes[namespace]}:{name}" if namespace else name] = value.strip()
            text.append(f"<{tag}{''.join(f' {key}={quoteattr(value)}' for key, value in attributes.items())}>")
            inner = [escape(part) if isinstance(part, str) else part for part in element.parts()]
            stack += [f"</{tag}>", *reversed(inner)]
    return "".join(text)


def is_ignored(element: Element) -> bool:
    """Return whether `element` is a comment, or an empty list, which some versions of SBML forbid."""
    is_empty_list = element.tag.startswith("listOf") and all(child.tag in _COMMENTS for child in element.children)
    return is_empty_list or element.tag in _COMMENTS


class _Parser:
    def __init__(self, source: Source) -> None:
        self.source = source
        text = source.text.translate(_PASTED).lstrip()
        self.data = text.encode()
        self.byte, self.offset = 0, len(source.text) - len(text)
        self.open = [Element("", "", {}, Position(source, 0))]
        self.texts: list[list[str]] = [[]]
        # The text is already decoded, so this overrides the encoding that it declares.
        self.expat = expat.ParserCreate("utf-8", " ")
        self.expat.buffer_text = True
        self.expat.StartElementHandler = self._start
        self.expat.EndElementHandler = self._end
        self.expat.CharacterDataHandler = lambda characters: self.texts[-1].append(characters)
        self.expat.StartDoctypeDeclHandler = self._refuse_doctype

    def parse(self) -> Element:
        try:
            self.expat.Parse(self.data, True)
        except expat.ExpatError as error:
            inner, hint = self.open[-1], ""
            if inner.tag:
                hint = f"<{inner.tag}> of line {inner.position.line} is still open here"
            message = f"this is not well-formed XML: {expat.ErrorString(error.code)}"
            raise error_at(self._at(self.expat.ErrorByteIndex), message, hint) from None
        return self.open[0].children[0]

    def _at(self, byte: int, length: int = 1) -> Position:
        self.offset += len(self.data[self.byte : max(byte, 0)].decode(errors="ignore"))
        self.byte = max(byte, self.byte)
        return Position(self.source, self.offset, length)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        namespace, _, tag = name.rpartition(" ")
        element = Element(namespace, tag, attributes, self._at(self.expat.CurrentByteIndex, len(tag) + 1))
        if len(self.open) > MAX_DEPTH:
            raise error_at(element.position, f"elements are nested more than {MAX_DEPTH:,} deep")
        self.open[-1].children.append(element)
        self.texts[-1].append("\0")
        self.open.append(element)
        self.texts.append([])

    def _end(self, name: str) -> None:
        self.open.pop().text = "".join(self.texts.pop()).strip()

    def _refuse_doctype(self, *declaration: object) -> None:
        position = Position(self.source, self.source.text.find("<!DOCTYPE"), len("<!DOCTYPE"))
        message = "this is not SBML: it has a DOCTYPE, which can define entities and name other files"
        raise error_at(position, message, "if the rest is SBML, delete the DOCTYPE")
