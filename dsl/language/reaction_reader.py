"""Reads a reaction of a `.rxn` file."""

import re
from collections.abc import Iterator

from rxn.dsl.errors import Diagnostic, decimal_comma_hint, error_at
from rxn.dsl.language.compartment_reader import read_compartment
from rxn.dsl.language.names import Resolver, Scope, ascii_signs
from rxn.dsl.language.space_reader import SpaceReader
from rxn.dsl.language.statements import Node
from rxn.dsl.model.expressions import Expr, walk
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
    sides = _side(names, left, scope), _side(names, right, scope)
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
        yield Reaction(sides[way], sides[1 - way], law, "-" in arrow, label, delay, position, region, compartment)


def doubled_reactants(reaction: Reaction) -> Iterator[Diagnostic]:
    """Yield a warning for each reactant that a mass-action rate constant names, and so counts twice."""
    is_multiplied = reaction.mass_action and reaction.reactants
    named = [part.value for part in walk(reaction.rate) if part.op in ("symbol", "content")] if is_multiplied else []
    for name in (name for name, _ in reaction.reactants if name in named):
        message = f"this rate names its own reactant '{name}', and '->' multiplies by the reactants again"
        yield Diagnostic(message, reaction.position, "if the rate is the whole propensity, write '=>'", "warning")


def _side(names: Resolver, node: Node, scope: Scope) -> Side:
    if node.data == "nothing":
        if node.children[0] != "0":
            raise error_at(names.at(node), "this count has no species", "an empty side is written 0")
        return ()
    terms = []
    if minus := [sign for sign in node.children[1::2] if sign != "+"]:
        raise error_at(names.at(minus[0]), "species are joined by '+'", "a name with a hyphen goes in backticks")
    for count, ref in (term.children for term in node.children[::2]):
        if count and not float(count).is_integer():
            raise error_at(names.at(count), "a reaction takes and makes whole molecules", "scale the reaction up")
        terms.append((names.target(ref, scope), int(float(count or 1))))
    return side(terms)
