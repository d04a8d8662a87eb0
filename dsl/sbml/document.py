"""An SBML file as libsbml reads it, with the position and the MathML of each part.

libsbml is given an outline of the file: the core elements, one to a line, with no formulas. Its own reading of
MathML takes `1,5` for 1, and turns a long sum into a tree deep enough to overflow the stack.
"""

import re
from typing import Any
from xml.sax.saxutils import quoteattr

import libsbml

from rxn.dsl.errors import Diagnostic, Position, Report, decimal_comma_hint, error_at
from rxn.dsl.sbml.conversion import converted, error_message
from rxn.dsl.sbml.elements import MATHML, Element, is_ignored, parse_xml
from rxn.dsl.sbml.mathml.reader import RATE_OF
from rxn.dsl.source import Source

Part = Any
"""An object of libsbml: a species, a reaction, a rule..."""

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
# These change the mathematics wherever they are used, even if a file says that they are not required.
_ALWAYS_REQUIRED = ("arrays", "comp", "distrib", "dyn", "multi", "qual", "spatial")
_LABELS = ("metaid", "sboTerm", "name")
_HARMLESS = (
    libsbml.IncorrectOrderInModel,
    libsbml.IncorrectOrderInReaction,
    libsbml.IncorrectOrderInKineticLaw,
    libsbml.IncorrectOrderInEvent,
)


class Document:
    """A parsed and validated SBML file."""

    def __init__(self, source: Source) -> None:
        self.source = source
        root = parse_xml(source)
        _refuse_other_formats(root)
        self._lines: list[Element] = []
        report = Report()
        optional = _optional_packages(root)
        root = converted(root, optional)
        self._owner = libsbml.readSBMLFromString(self._outline(root, optional, report))
        for index in range(self._owner.getNumErrors()):
            self._add_error(self._owner.getError(index), report)
        report.finish()
        self.model: Part = self._owner.getModel()
        if self.model is None:
            raise error_at(root.position, "the file has no <model>")
        self.mentioned = root.ids()
        """Every id that some formula reads."""
        self.has_rate_of = RATE_OF in root.position.source.text
        """Whether any formula may use `rateOf`."""

    def at(self, part: Part) -> Position:
        """Return the position of `part` in the file."""
        return self._element(part).position

    def math(self, part: Part | None) -> Element | None:
        """Return the formula of `part`, if it has one."""
        math = None if part is None else self._element(part).child("math")
        if math and len(math.children) > 1:
            raise error_at(math.children[1].position, "<math> holds one formula, and this is a second")
        if math and math.has_loose_text:
            raise error_at(math.position, "<math> holds MathML elements, not plain text")
        return math.children[0] if math and math.children else None

    def message(self, part: Part) -> str:
        """Return the message of a constraint, as one line of plain text."""
        stack: list[Element | str] = [self._element(part).child("message") or ""]
        pieces = []
        while stack:
            item = stack.pop()
            if isinstance(item, str):
                pieces.append(item)
            else:
                stack += reversed(item.parts())
        return " ".join(" ".join(pieces).split())

    def _element(self, part: Part) -> Element:
        return self._lines[min(max(int(part.getLine()), 1), len(self._lines)) - 1]

    def _outline(self, root: Element, optional: set[str], report: Report) -> str:
        text = ['<?xml version="1.0" encoding="UTF-8"?>']
        stack: list[Element | str] = [root]
        while stack:
            element = stack.pop()
            if isinstance(element, str):
                text.append(element)
            elif element.tag == "math":
                text.append(f'<math xmlns="{MATHML}"><true/></math>')
            elif element.namespace != root.namespace:
                if element.namespace not in optional:
                    report.add(Diagnostic(_foreign(element), element.position))
            elif not is_ignored(element) and element.tag != "message":
                attributes = {"xmlns": root.namespace} if element is root else {}
                attributes |= {k: v for k, v in element.attributes.items() if " " not in k and k not in _LABELS}
                listed = "".join(f" {key}={quoteattr(value.strip())}" for key, value in attributes.items())
                text.append("\n" * bool(self._lines) + f"<{element.tag}{listed}>")
                self._lines.append(element)
                stack += [f"</{element.tag}>", *reversed(element.children)]
        return "".join(text)

    def _add_error(self, error: Part, report: Report) -> None:
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and error.getErrorId() not in _HARMLESS:
            message = re.sub(
                r"\s+For more information.*|http://www\.sbml\.org/sbml/level\S+ ", "", error_message(error)
            )
            position = self.at(error)
            report.add(Diagnostic(f"invalid SBML: {message}", position, decimal_comma_hint(position)))


def _refuse_other_formats(root: Element) -> None:
    if root.tag != "sbml":
        raise error_at(root.position, f"this is XML but not SBML: it starts with <{root.tag}>, not <sbml>")
    if not root.namespace.startswith("http://www.sbml.org/sbml/level"):
        raise error_at(root.position, "<sbml> does not declare an SBML namespace")
    level = root.attributes.get("level", "").strip()
    if level not in ("1", "2", "3"):
        message = f"SBML Level {level} is not supported" if level else "<sbml> does not give its level"
        raise error_at(root.position, message, "Levels 1, 2 and 3 are read")


def _optional_packages(root: Element) -> set[str]:
    """Return the namespaces of packages that do not affect the mathematics, and refuse required packages."""
    optional = set()
    for key, value in root.attributes.items():
        namespace, _, name = key.rpartition(" ")
        if namespace and name == "required":
            package = _package_name(namespace)
            if value.strip() not in ("false", "0") and package not in ("comp", "l3v2extendedmath"):
                raise error_at(root.position, f"the required package '{package}' is not supported")
            if package not in _ALWAYS_REQUIRED:
                optional.add(namespace)
    return optional


def _package_name(namespace: str) -> str:
    return found[1] if (found := _PACKAGE.fullmatch(namespace)) else namespace


def _foreign(element: Element) -> str:
    if _PACKAGE.fullmatch(element.namespace):
        return f"<{element.tag}> of the package '{_package_name(element.namespace)}' is not supported"
    return f"<{element.tag}> of the namespace '{element.namespace}' is not part of SBML"
