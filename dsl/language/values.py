"""Reads a value that is given outside the file, such as "5 [nM]" after `--set` or `--define`, as the file would."""

import re
from contextlib import suppress
from functools import lru_cache
from typing import TypeGuard

from rxn.dsl.errors import Position, Report, error_at
from rxn.dsl.language.names import Resolver
from rxn.dsl.language.operators import ascii_signs
from rxn.dsl.language.statements import Statements, parse_expression
from rxn.dsl.model.units.conversion import constant_quantity
from rxn.dsl.model.units.quantities import Quantity, quantity
from rxn.dsl.source import Source

_ONE_NUMBER = re.compile(r"\s*([^\s\[]+)\s*\[([^\[\]]*)\]\s*")


def has_unit(value: object) -> TypeGuard[str]:
    """Return whether a value that a user gives is text with a unit."""
    return isinstance(value, str) and "[" in value


def defined_value(value: float | str) -> float | str:
    """Return a constant's new value as a source holds it: a float, or else its text if that has a unit."""
    return value.strip() if has_unit(value) else float(value)


@lru_cache(maxsize=4096)
def read_quantity(text: str) -> Quantity:
    """Return the quantity that a text such as "5 [nM]" or "2 * 10^6 [1/(M*s)]" stands for."""
    if simple := _ONE_NUMBER.fullmatch(ascii_signs(text)):
        with suppress(ValueError):
            return quantity(float(simple[1]), simple[2])
    source, report = Source("<value>", text.replace("\n", " ")), Report()
    whole, names = Position(source, 0, len(text)), Resolver(Statements(source), report)
    if re.search(r"\d,\d", text):
        raise error_at(whole, "cannot read this value", "write a decimal point, not a decimal comma")
    value = names.expression(parse_expression(source, source.text, 0), {})
    report.finish()
    return constant_quantity(value, whole)
