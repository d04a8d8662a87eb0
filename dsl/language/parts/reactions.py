"""Reads a reaction of a `.rxn` file."""

import re
from collections.abc import Iterator

from lark import Token, Tree

from rxn.dsl.errors import Diagnostic, ModelError, decimal_comma_hint, error_at, nearest
from rxn.dsl.language.families import is_whole
from rxn.dsl.language.names import Resolver, Scope
from rxn.dsl.language.operators import ascii_signs
from rxn.dsl.language.parts.compartments import read_compartment
from rxn.dsl.language.parts.space import SpaceReader
from rxn.dsl.language.statements import Node, misspelt_keyword, unquote
from rxn.dsl.model.maths.expressions import NAN, Expr, number, walk
from rxn.dsl.model.model import Reaction, Side, side

_ARROWS = {"→": "->", "⇌": "<->"}


def read_reaction(space: SpaceReader, node: Node, scope: Scope) -> Iterator[Reaction]:
    """Yield one reaction for each direction of the statement."""
    names = space.names
    labelled, left, arrow, right, rates, delays, within = node.children
    arrow = _ARROWS.get(arrow, ascii_signs(arrow))
    ways = 1 + arrow.startswith("<")
    position, label = names.at(node), ""
    if labelled:
        token, indices = labelled.children
        label = names.member(token, indices.children if indices else [], scope)
    (reactants, _), (products, bursts) = _side(names, left, scope, True), _side(names, right, scope, ways == 2)
    sides = reactants, products
    laws = [names.expression(rate, scope) for rate in rates.children]
    if len(laws) != ways:
        hint = "write '@ forward, backward'" if ways == 2 else "a reaction with two directions takes <-> or <=>"
        message = f"'{arrow}' takes {'two rates' if ways == 2 else 'one rate'}, not {len(laws)}"
        raise error_at(names.at(rates), message, decimal_comma_hint(position) or hint)
    if ways == 2 and re.fullmatch(r"[0-9]+,[0-9]+", names.at(rates).text):
        hint = decimal_comma_hint(position) + ", and give both rates; if not, put a space after the comma"
        names.report.add(Diagnostic("this is read as two rates", names.at(rates), hint, "warning"))
    delay_values: list[Expr | None] = [names.expression(d, scope) for d in delays.children] if delays else [None] * ways
    if len(delay_values) != ways:
        hint = decimal_comma_hint(position) or "give one for each direction, with 0 for none"
        raise error_at(
            names.at(delays), f"'{arrow}' takes {ways} delay{'s' * (ways - 1)}, not {len(delay_values)}", hint
        )
    compartment = read_compartment(names, within, scope)
    region = "" if compartment else space.region(within)
    for way, (law, delay) in enumerate(zip(laws, delay_values, strict=True)):
        yield Reaction(
            sides[way], sides[1 - way], law, "-" in arrow, label, delay, position, region, compartment, bursts
        )


def doubled_reactants(reaction: Reaction) -> Iterator[Diagnostic]:
    """Yield a warning for each reactant that a mass-action rate constant names, and so counts twice."""
    is_multiplied = reaction.mass_action and reaction.reactants and reaction.rate.op != "number"
    named = [part.value for part in walk(reaction.rate) if part.op in ("symbol", "content")] if is_multiplied else []
    for name in (name for name, _ in reaction.reactants if name in named):
        message = f"this rate names its own reactant '{name}', and '->' multiplies by the reactants again"
        yield Diagnostic(message, reaction.position, "if the rate is the whole propensity, write '=>'", "warning")


def _side(names: Resolver, node: Node, scope: Scope, is_taken: bool) -> tuple[Side, tuple[tuple[str, Expr], ...]]:
    """Return the terms whose coefficients are fixed, and the bursts. A side that `is_taken` may have no burst."""
    if node.data == "nothing":
        if node.children[0] != "0":
            raise error_at(names.at(node), "this count has no species", "an empty side is written 0")
        return (), ()
    terms, bursts = [], []
    if minus := [sign for sign in node.children[1::2] if sign != "+"]:
        raise error_at(names.at(minus[0]), "species are joined by '+'", "a name with a hyphen goes in backticks")
    for written, ref in (term.children for term in node.children[::2]):
        if not written:
            terms.append((names.target(ref, scope), 1))
        elif (coefficient := _coefficient(names, written, scope)).op == "number":
            terms.append((names.target(ref, scope), _whole(names, coefficient, written)))
        elif is_taken:
            message = "the coefficient of a reactant must be known when the model is compiled"
            raise error_at(names.at(written), message, "use a number, a const or a loop's index")
        else:
            bursts.append((names.target(ref, scope), coefficient))
    return side(terms), tuple(bursts)


def _coefficient(names: Resolver, written: Node, scope: Scope) -> Expr:
    if isinstance(written, Token):
        return number(float(written))
    (inner,) = written.children
    if not isinstance(inner, Token):
        return names.expression(inner, scope)
    if (name := unquote(inner)) not in scope and name not in names.constants:
        if name in names.statements.unread_names:
            raise ModelError()  # the line that may declare it is already reported
        hint = f"join species with '+'; declare a fixed coefficient with 'const', or write a product's as ({inner})"
        hint = hint if name in names.declared else misspelt_keyword(name) or nearest(name, names.constants) or hint
        raise error_at(names.at(inner), f"'{name}' stands as a coefficient, but is no const or loop index", hint)
    return names.expression(Tree("ref", [inner, None]), scope)


def _whole(names: Resolver, coefficient: Expr, written: Node) -> int:
    if coefficient is NAN and names.report.failed:
        raise ModelError()
    value = float(coefficient.value)
    if not (value.is_integer() if isinstance(written, Token) else is_whole(value)):
        raise error_at(names.at(written), "a reaction takes and makes whole molecules", "scale the reaction up")
    if round(value) < 0:
        raise error_at(names.at(written), f"a coefficient cannot be negative, but this is {value:g}")
    return round(value)
