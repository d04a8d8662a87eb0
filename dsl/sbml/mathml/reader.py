"""Reads MathML into expressions, with function definitions inlined."""

import re
from collections.abc import Callable, Mapping
from graphlib import CycleError, TopologicalSorter

from rxn.dsl.errors import ModelError, decimal_comma_hint, error_at, nearest
from rxn.dsl.model.maths.expressions import NAN, TIME, Expr, apply, number, substitute, walk
from rxn.dsl.sbml.elements import Element
from rxn.dsl.sbml.mathml.functions import CONSTANTS, OPERATORS, QUALIFIERS, takes

Lookup = Callable[[Element], Expr]
"""A function that gives the expression for a <ci> element."""

SYMBOLS = "http://www.sbml.org/sbml/symbols/"
SBML_AVOGADRO = 6.02214179e23  # fixed by the specification, and not quite the SI's value
RATE_OF = "rateOf"
"""The operation of a node that stands for the rate of change of its operand, until `Symbols` works that out."""

_MAX_PARTS = 50_000
"""The most nodes of a function with its calls inlined, which can double in size with each level of calls."""
_DECIMAL = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)"
_WHOLE = r"[-+]?[0-9]+"
_NUMBERS = {
    "real": re.compile(rf"({_DECIMAL}(?:e{_WHOLE})?|[-+]?inf|nan)", re.IGNORECASE),
    "integer": re.compile(f"({_WHOLE})"),
    "e-notation": re.compile(rf"({_DECIMAL})\s*\0\s*({_WHOLE})"),
    "rational": re.compile(rf"({_WHOLE})\s*\0\s*({_WHOLE})"),
}


class Mathematics:
    """Converts MathML to expressions, given the function definitions of a model."""

    def __init__(self, definitions: Mapping[str, Element]) -> None:
        self._functions: dict[str, tuple[list[Expr], Expr] | ModelError] = {}
        calls = {name: _called(definition) for name, definition in definitions.items()}
        try:
            order = list(TopologicalSorter(calls).static_order())
        except CycleError as error:
            name = error.args[1][0]
            raise error_at(definitions[name].position, f"the function '{name}' calls itself") from None
        for name in filter(definitions.__contains__, order):
            try:
                self._functions[name] = self._define(name, definitions[name])
            except ModelError as error:  # it matters only if the function is called
                self._functions[name] = error

    def expression(self, root: Element, lookup: Lookup) -> Expr:
        order, stack = [], [root]
        while stack:
            operands = _operands(element := stack.pop())
            order.append((element, len(operands)))
            stack += operands
        values: list[Expr] = []
        for element, count in reversed(order):
            first = len(values) - count
            values[first:] = [self._value(element, values[first:], lookup)]
        return values[0]

    def _define(self, name: str, definition: Element) -> tuple[list[Expr], Expr]:
        while definition.tag == "semantics" and definition.children:
            definition = definition.children[0]
        variables = [child.child("ci") for child in definition.children if child.tag == "bvar"]
        arguments = {ci.text: Expr("argument", value=ci.text) for ci in variables if ci}
        if definition.tag != "lambda" or len(definition.children) != len(arguments) + 1:
            raise error_at(definition.position, f"the function '{name}' needs distinct arguments and one body")

        def lookup(ci: Element) -> Expr:
            if ci.text not in arguments:
                raise error_at(ci.position, f"'{ci.text}' is not an argument of the function '{name}'")
            return arguments[ci.text]

        return list(arguments.values()), self.expression(definition.children[-1], lookup)

    def _value(self, element: Element, args: list[Expr], lookup: Lookup) -> Expr:
        match element.tag:
            case "ci":
                return lookup(element)
            case "cn":
                return read_number(element)
            case "csymbol":
                return _symbol(element)
            case "apply" if element.children:
                head = element.children[0]
                return self._call(head, args) if head.tag == "ci" else _operation(element, args)
            case "piecewise":
                value = args.pop() if len(args) % 2 else NAN
                while args:
                    value = apply("if", args.pop(), args.pop(), value)
                return value
            case "semantics" | "degree" | "logbase" if len(args) == 1:
                return args[0]
            case tag if tag in CONSTANTS:
                return number(CONSTANTS[tag])
        raise error_at(element.position, f"<{element.tag}> is not a formula that SBML allows here")

    def _call(self, head: Element, args: list[Expr]) -> Expr:
        function = self._functions.get(head.text)
        if function is None:
            raise error_at(head.position, f"unknown function '{head.text}'", nearest(head.text, self._functions))
        if isinstance(function, ModelError):
            raise function
        arguments, body = function
        if len(args) != len(arguments):
            raise error_at(head.position, f"'{head.text}' takes {len(arguments)} arguments, not {len(args)}")
        value = substitute(body, dict(zip(arguments, args, strict=True)))
        if sum(1 for _ in walk(value)) > _MAX_PARTS:
            raise error_at(head.position, f"written out, this call of '{head.text}' has over {_MAX_PARTS:,} parts")
        return value


def _called(definition: Element) -> list[str]:
    heads = (element.children[0] for element in definition.descendants() if element.tag == "apply" and element.children)
    return [head.text for head in heads if head.tag == "ci"]


def _operands(element: Element) -> list[Element]:
    if element.tag == "semantics":
        return element.children[:1]
    if element.tag in ("apply", "piecewise", "degree", "logbase") and element.has_loose_text:
        raise error_at(element.position, f"<{element.tag}> holds text that is in no <ci> or <cn>")
    if element.tag == "piecewise":
        for part in element.children:
            shape = (part.tag, len(part.children))
            if shape != ("piece", 2) and (shape != ("otherwise", 1) or part is not element.children[-1]):
                raise error_at(part.position, "expected a <piece> with a value and a condition, or a last <otherwise>")
        return [operand for part in element.children for operand in part.children]
    if element.tag == "apply":
        return element.children[1:]
    return element.children if element.tag in ("degree", "logbase") else []


def _operation(element: Element, args: list[Expr]) -> Expr:
    head, *operands = element.children
    if head.tag == "csymbol" and _symbol_name(head) == RATE_OF:
        if len(args) != 1:
            raise error_at(head.position, f"{RATE_OF}() takes one argument")
        return Expr(RATE_OF, (args[0],), RATE_OF)
    if head.tag not in OPERATORS:
        name = f"the function {_symbol_name(head)}()" if head.tag == "csymbol" else f"the operator <{head.tag}>"
        raise error_at(head.position, f"{name} is not supported")
    qualifier, default = QUALIFIERS.get(head.tag, ("", None))
    for index, operand in enumerate(operands):
        if operand.tag in ("degree", "logbase") and (index or operand.tag != qualifier):
            raise error_at(operand.position, f"<{operand.tag}> cannot stand here")
    if default and not element.child(qualifier):
        args = [default, *args]
    if not takes(head.tag, len(args)):
        raise error_at(head.position, f"<{head.tag}> has the wrong number of arguments")
    return OPERATORS[head.tag](*args)


def read_number(element: Element) -> Expr:
    """Return the value of a <cn> element."""
    kind = element.attributes.get("type", "real").strip()
    if kind not in _NUMBERS or element.attributes.get("base", "10").strip() != "10":
        raise error_at(element.position, f"a number must be in base 10, and of type {', '.join(_NUMBERS)}")
    found = _NUMBERS[kind].fullmatch(element.text)
    if not found:
        message = f"cannot read '{element.text.replace(chr(0), '<sep/>')[:40]}' as a number of type {kind}"
        raise error_at(element.position, message, decimal_comma_hint(element.position))
    if kind == "rational":
        return number(float(found[1])) / float(found[2])
    return number(float("e".join(found.groups())))


def _symbol_name(element: Element) -> str:
    return element.attributes.get("definitionURL", "").strip().removeprefix(SYMBOLS)


def _symbol(element: Element) -> Expr:
    name = _symbol_name(element)
    if name not in ("time", "avogadro"):
        raise error_at(element.position, f"the symbol '{name}' is not supported")
    return TIME if name == "time" else number(SBML_AVOGADRO)
