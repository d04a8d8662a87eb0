"""Has libsbml rewrite what the reader does not take as it is: Level 1, and the submodels of the package `comp`."""

from graphlib import CycleError, TopologicalSorter
from typing import Any

import libsbml

from rxn.dsl.errors import Diagnostic, ModelError, Position, error_at
from rxn.dsl.sbml.elements import COMP, MATHML, MAX_DEPTH, Element, parse_xml, xml_text
from rxn.dsl.sbml.mathml.reader import read_number
from rxn.dsl.source import Source

_MAX_ELEMENTS = 2_000_000
_MAX_OPERATORS = 5000
"""libsbml nests a long sum in pairs, and recurses over it."""


def converted(root: Element, ignored: set[str]) -> Element:
    """Return a document as one flat model of Level 2 or 3. `ignored` has the namespaces of packages to leave out."""
    if root.attributes.get("level", "").strip() == "1":
        return _from_level_1(root, ignored)
    if any(element.namespace == COMP for element in root.descendants()):
        return _flattened(root, ignored)
    return root


def error_message(error: Any) -> str:
    """Return what one of libsbml's errors says of the file, without the general rule that comes before."""
    detail = [line.strip() for line in error.getMessage().strip().splitlines()]
    return str(next(line for line in reversed(detail) if not line.startswith("Reference:")))


def _from_level_1(root: Element, ignored: set[str]) -> Element:
    for element in root.descendants():
        if sum(map(element.attributes.get("formula", "").count, "+-*/^(")) > _MAX_OPERATORS:
            raise error_at(element.position, f"a formula of Level 1 may have up to {_MAX_OPERATORS:,} operators")
        if "formula" in element.attributes and libsbml.parseFormula(element.attributes["formula"]) is None:
            raise error_at(element.position, "cannot read the formula of this element")
    document = _read(root, ignored)
    # Version 1 keeps the units of a kinetic law, which must not be dropped in silence.
    return _result(root, document, document.setLevelAndVersion(2, 1, False), "as Level 2")


def _flattened(root: Element, ignored: set[str]) -> Element:
    _check_submodels(root)
    for element in (element for element in root.descendants() if element.namespace == MATHML):
        if element.tag == "cn":
            read_number(element)  # libsbml would take `1,5` for 1
        elif element.tag == "math" and sum(1 for _ in element.descendants()) > 2 * _MAX_OPERATORS:
            raise error_at(element.position, "this formula is too long for a model with submodels")
    document, options = _read(root, ignored), libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    options.addOption("performValidation", False)  # it is slow, and the flat model is checked like any other
    has_worked = document.convert(options) == libsbml.LIBSBML_OPERATION_SUCCESS
    _raise_errors(root.position, document, "invalid SBML")  # it passes over a replacement that names nothing
    return _result(root, document, has_worked, "flattened")


def _check_submodels(root: Element) -> None:
    """Refuse what would make libsbml open another file, never end, or run out of memory."""

    def attribute(element: Element, name: str) -> str:
        return element.attributes.get(f"{COMP} {name}", element.attributes.get(name, "")).strip()

    models = {}
    for element in root.descendants():
        if element.tag == "externalModelDefinition":
            message = f"the external model '{attribute(element, 'source')}' is not read: a model opens no other file"
            raise error_at(element.position, message, "flatten the model, or copy that one in as a <modelDefinition>")
        if element.tag in ("model", "modelDefinition"):
            models[attribute(element, "id")] = element
    uses = {
        name: [attribute(part, "modelRef") for part in model.descendants() if part.tag == "submodel"]
        for name, model in models.items()
    }
    try:
        order = [name for name in TopologicalSorter(uses).static_order() if name in models]
    except CycleError as error:
        name = error.args[1][0]
        raise error_at(models[name].position, f"the model '{name}' is a submodel of itself") from None
    sizes: dict[str, int] = {}
    depths: dict[str, int] = {}
    for name in order:
        sizes[name] = sum(1 for _ in models[name].descendants()) + sum(sizes.get(used, 0) for used in uses[name])
        depths[name] = 1 + max((depths.get(used, 0) for used in uses[name]), default=0)
        if sizes[name] > _MAX_ELEMENTS or depths[name] > MAX_DEPTH:
            raise error_at(models[name].position, f"the model '{name}' is too large when its submodels are written out")


def _read(root: Element, ignored: set[str]) -> Any:
    document = libsbml.readSBMLFromString(xml_text(root, ignored))
    _raise_errors(root.position, document, "invalid SBML")
    return document


def _result(root: Element, document: Any, has_worked: bool, form: str) -> Element:
    """Return the root of a converted document. Its positions are in libsbml's text, under a name that says so."""
    if not has_worked:
        _raise_errors(root.position, document, f"the model cannot be read {form}")
        raise error_at(root.position, f"the model cannot be read {form}")
    return parse_xml(Source(f"{root.position.source.label} ({form})", libsbml.writeSBMLToString(document), "sbml"))


def _raise_errors(position: Position, document: Any, problem: str) -> None:
    errors = map(document.getError, range(document.getNumErrors()))
    found = [error_message(error) for error in errors if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR]
    if found:
        raise ModelError(*(Diagnostic(f"{problem}: {message}", position) for message in dict.fromkeys(found)))
