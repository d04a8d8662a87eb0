"""Reads `.rxn` text into a `Model`."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePath
from typing import Any, cast

from lark import Token, Tree

from rxn.dsl import families
from rxn.dsl.checks import check
from rxn.dsl.dimensions import convert_units, duration
from rxn.dsl.errors import Diagnostic, Position, Report, decimal_comma_hint, error_at, nearest
from rxn.dsl.expr import NAN, ONE, ZERO, Expr, names_in, number, parts
from rxn.dsl.model import (
    EVENT_OPTIONS,
    MOST_REACTIONS,
    Defaults,
    Event,
    Formula,
    Model,
    Parameter,
    Reaction,
    Side,
    Species,
    side,
)
from rxn.dsl.resolve import Resolver, Scope, ascii_signs
from rxn.dsl.source import Source
from rxn.dsl.space import EVERYWHERE
from rxn.dsl.space_reader import SPACE_STATEMENTS, SpaceReader
from rxn.dsl.statements import Node, parse_statements, unquote

_LOOPS = ("block", "each")
_ARROWS = {"→": "->", "⇌": "<->"}


def read_rxn(source: Source) -> Model:
    return _Reader(source).read()


class _Reader:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.report = Report()
        self.statements = parse_statements(source, self.report)
        self.names = Resolver(self.statements, self.report)
        self.at = self.names.at
        self.space = SpaceReader(self.names)
        self.taken: dict[str, Position] = {}
        self.settings: dict[str, Any] = {}
        self.reactions: list[Reaction] = []
        self.events: list[Event] = []

    def read(self) -> Model:
        # Names come first, since anything may be used above the line that declares it.
        for node in self.statements.nodes:
            with self.report:
                self._declare_inlined(node)
                self.space.declare(node, self._take_name)
        self._define_constants()
        self._refuse_oversized()
        members = list(self._declare_members())
        self._check_functions()
        declared = [self._declaration(*member) for member in members]
        for node, scope in self._unrolled(self.statements.nodes, {}):
            with self.report:
                self._statement(node, scope)
        model = Model(
            self.space.source,
            self.settings.get("model", PurePath(self.source.name).stem),
            tuple(item for item in declared if isinstance(item, Parameter)),
            tuple(item for item in declared if isinstance(item, Species)),
            tuple(item for item in declared if isinstance(item, Formula)),
            tuple(self.reactions),
            tuple(self.events),
            self.settings.get("volume", ONE),
            volume_position=self.taken.get("setting volume"),
            space=self.space.space(),
        )
        check(model, self.report)
        self._warn_of_doubled_reactants()
        if self.names.has_units and not self.report.failed:
            model = convert_units(model, self.report)
        defaults = Defaults(*map(self.settings.get, ("until", "points", "runs", "method")))
        return replace(model, defaults=defaults, warnings=self.report.finish())

    def _take(self, key: str, name: str, position: Position) -> None:
        if key in self.taken:
            raise error_at(position, f"'{name}' is declared twice", f"the first is on line {self.taken[key].line}")
        if key == "name time":
            raise error_at(position, "'time' is the clock and cannot be declared", "choose another name")
        self.taken[key] = position

    def _take_name(self, name: str, token: Token) -> None:
        self._take(f"name {name}", name, self.at(token))

    def _declare_inlined(self, node: Node) -> None:
        if node.data == "function":
            token, listed, body = node.children
            parameters = [unquote(name) for name in listed.children] if listed else []
            self._take_name(unquote(token), token)
            self.names.functions[unquote(token)] = (parameters, body)
            if len(set(parameters)) < len(parameters) or "time" in parameters:
                raise error_at(self.at(listed), "a function's arguments need names that differ, and are not 'time'")
        elif node.data == "declare" and node.children[0] == "const":
            for token, extents, value, *placed in (item.children for item in node.children[1:]):
                with self.report:
                    self._take_name(unquote(token), token)
                    self.names.constants[unquote(token)] = value or NAN
                    if extents or not value or any(placed):
                        raise error_at(self.at(token), "a constant is one value", f"write const {token} = 1")

    def _define_constants(self) -> None:
        constants = self.names.constants
        overridden = dict(self.source.define)
        for name, value in overridden.items():
            with self.report:
                if name not in constants:
                    hint = nearest(name, constants) or "parameters and species are set at run time, with --set"
                    raise error_at(None, f"cannot define '{name}': the model has no such const", hint)
                constants[name] = number(value)

    def _refuse_oversized(self) -> None:
        stack: list[tuple[Node, list[families.Clause], Scope]] = [(node, [], {}) for node in self.statements.nodes]
        reactions = 0
        while stack:
            node, clauses, scope = stack.pop()
            with self.report:
                if node.data in _LOOPS:
                    more, scope = self.names.clauses(node.children[0], scope)
                    body, node.children[1:] = node.children[1:], []  # it stays empty if it is refused
                    families.count(clauses + more)
                    node.children += body
                    stack += [(inner, clauses + more, scope) for inner in body]
                elif node.data == "reaction":
                    reactions += (families.count(clauses) if clauses else 1) * (
                        1 + node.children[2].startswith(("<", "⇌"))
                    )
            if reactions > MOST_REACTIONS:
                raise error_at(self.at(node), f"the model has more than {MOST_REACTIONS:,} (5 million) reactions")

    def _unrolled(self, nodes: list[Node], scope: Scope, only: str = "") -> Iterator[tuple[Node, Scope]]:
        for node in nodes:
            if node.data not in _LOOPS:
                yield node, scope
            elif node.children[1:] and (not only or any(node.find_data(only))):
                with self.report:
                    for inner in self.names.scopes(node.children[0], scope):
                        yield from self._unrolled(node.children[1:], inner, only)

    def _declare_members(self) -> Iterator[tuple[str, str, Node, Scope]]:
        for node, scope in self._unrolled(self.statements.nodes, {}, only="declare"):
            if node.data != "declare" or node.children[0] == "const":
                continue
            for item in node.children[1:]:
                token, extents, *_ = item.children
                with self.report:
                    for name, inner in self._members(token, extents.children if extents else [], scope):
                        self._take_name(name, token)
                        self.names.declared[name] = self.at(token)
                        yield node.children[0], name, item, inner
                    continue
                self.statements.unread_names.add(unquote(token))

    def _members(self, token: Token, extents: list[Node], scope: Scope) -> Iterator[tuple[str, Scope]]:
        """The names that `S`, `S[i]`, `S[1..N]` or `S[i in 1..N]` declares."""
        if not any(extent.data in ("loop", "range") for extent in extents):
            yield self.names.member(token, extents, scope), scope
            return
        loops = []
        for axis, extent in enumerate(extents):
            span = extent if extent.data == "range" else Tree("range", [extent, extent])
            loops.append(extent if extent.data == "loop" else Tree("loop", [token.update(value=f"#{axis}"), span]))
        for inner in self.names.scopes(Tree("loops", loops), scope):
            indices = [int(inner[unquote(str(loop.children[0]))].value) for loop in loops]
            yield families.member_name(unquote(token), indices), inner

    def _check_functions(self) -> None:
        """Report faults in constants and functions that nothing uses, too."""
        for name in self.names.constants:
            position = self.taken[f"name {name}"]
            with self.report:
                value = self.names.expression(Tree("ref", [Token("NAME", f"`{name}`", position.offset), None]), {})
                if any(part.op in ("symbol", "time") for part in parts(value)):
                    hint = "declare it with 'param' or 'let'"
                    raise error_at(position, f"the constant '{name}' depends on what is known only at run time", hint)
        for parameters, body in self.names.functions.values():
            if not any(ref.children[1] for ref in body.find_data("ref")) and not any(body.find_data("gather")):
                with self.report:
                    self.names.expression(body, dict.fromkeys(parameters, ONE))

    def _declaration(self, kind: str, name: str, item: Node, scope: Scope) -> Parameter | Species | Formula:
        position, written, value, placement = self.names.declared[name], item.children[2], ZERO, EVERYWHERE
        with self.report:
            if written:
                value = self.names.expression(written, scope)
            elif not kind.endswith("species"):
                raise error_at(position, f"'{name}' has no value", f"write {kind} {name} = ...")
            placement = self.space.placement(*item.children[3:])
            if any(placement) and not kind.endswith("species"):
                raise error_at(position, f"'{name}' is not a species, and cannot be placed", "write sum(A in REGION)")
        if kind.endswith("species"):
            return Species(name, value, "fixed" in kind, "rounded" in kind, position, placement)
        return (
            Parameter(name, value, position=position)
            if kind == "param"
            else Formula(name, value, kind == "observe", position)
        )

    def _statement(self, node: Node, scope: Scope) -> None:
        if node.data == "reaction":
            self._reaction(node, scope)
        elif node.data in ("timed", "when", "stop"):
            self._event(node, scope)
        elif node.data in SPACE_STATEMENTS:
            self.space.read(node, scope)
        elif scope and (node.data != "declare" or node.children[0] == "const"):
            raise error_at(self.at(node), "this cannot stand inside a 'for'", "move it out of the loop")
        elif node.data == "model":
            self._set("model", node, unquote(node.children[0]))
        elif node.data == "volume":
            self._set("volume", node, self.names.expression(node.children[0], {}))
        elif node.data == "simulate":
            for setting in node.children:
                with self.report:
                    self._set(str(setting.children[0]), setting, self._default(*setting.children))

    def _set(self, name: str, node: Node, value: object) -> None:
        self._take(f"setting {name}", name, self.at(node))
        self.settings[name] = value

    def _default(self, name: str, written: Any) -> float | str:
        if name == "method":
            return unquote(written)
        value = self.names.expression(written, {})
        if name != "until":
            count = self.names.whole_number(value, written)
            if count < 1:
                raise error_at(self.at(written), f"'{name}' must be at least 1")
            return count
        value = duration(value, self.at(written))
        if value.op != "number" or not 0 <= value.value < math.inf:
            raise error_at(self.at(written), "'until' must be a constant time, 0 or later")
        return float(value.value)

    def _reaction(self, node: Node, scope: Scope) -> None:
        labelled, left, arrow, right, rates, delays, within = node.children
        arrow = _ARROWS.get(arrow, ascii_signs(arrow))
        ways = 1 + arrow.startswith("<")
        position, label = self.at(node), ""
        if labelled:
            token, indices = labelled.children
            label = self.names.member(token, indices.children if indices else [], scope)
        sides = self._side(left, scope), self._side(right, scope)
        laws = [self.names.expression(rate, scope) for rate in rates.children]
        if len(laws) != ways:
            hint = "write '@ forward, backward'" if ways == 2 else "a reaction with two directions takes <-> or <=>"
            message = f"'{arrow}' takes {'two rates' if ways == 2 else 'one rate'}, not {len(laws)}"
            raise error_at(self.at(rates), message, decimal_comma_hint(position) or hint)
        if ways == 2 and re.fullmatch(r"[0-9]+,[0-9]+", self.at(rates).text):
            hint = decimal_comma_hint(position) + ", and give both rates; if not, put a space after the comma"
            self.report.add(Diagnostic("this is read as two rates", self.at(rates), hint, "warning"))
        waits: list[Expr | None] = (
            [self.names.expression(d, scope) for d in delays.children] if delays else [None] * ways
        )
        if len(waits) != ways:
            hint = decimal_comma_hint(position) or "give one for each direction, with 0 for none"
            raise error_at(self.at(delays), f"'{arrow}' takes {ways} delay{'s' * (ways - 1)}, not {len(waits)}", hint)
        region = self.space.region(within)
        for way, (law, wait) in enumerate(zip(laws, waits, strict=True)):
            reaction = Reaction(sides[way], sides[1 - way], law, "-" in arrow, label, wait, position, region)
            self.reactions.append(reaction)

    def _warn_of_doubled_reactants(self) -> None:
        for reaction in self.reactions:
            named = names_in(reaction.rate) if reaction.mass_action and reaction.reactants else []
            for name in (name for name, _ in reaction.reactants if name in named):
                message = f"this rate names its own reactant '{name}', and '->' multiplies by the reactants again"
                hint = "if the rate is the whole propensity, write '=>'"
                self.report.add(Diagnostic(message, reaction.position, hint, "warning"))

    def _side(self, node: Node, scope: Scope) -> Side:
        if node.data == "nothing":
            if node.children[0] != "0":
                raise error_at(self.at(node), "this count has no species", "an empty side is written 0")
            return ()
        terms = []
        if minus := [sign for sign in node.children[1::2] if sign != "+"]:
            raise error_at(self.at(minus[0]), "species are joined by '+'", "a name with a hyphen goes in backticks")
        for count, ref in (term.children for term in node.children[::2]):
            if count and not float(count).is_integer():
                raise error_at(self.at(count), "a reaction takes and makes whole molecules", "scale the reaction up")
            terms.append((self.names.target(ref, scope), int(float(count or 1))))
        return side(terms)

    def _event(self, node: Node, scope: Scope) -> None:
        written = node.children
        kind, trigger = written[:2] if node.data == "timed" else (node.data, written[0])
        options = written[1].children if kind == "when" and written[1] else []
        for option in options:
            if option not in EVENT_OPTIONS:
                raise error_at(self.at(option), f"unknown option '{option}'", f"use {', '.join(EVENT_OPTIONS)}")
        listed = [assignment.children for assignment in (written[-1].children if kind != "stop" else [])]
        assignments = tuple((self.names.target(a[0], scope), self.names.expression(a[1], scope)) for a in listed)
        placements = tuple(self.space.placement(*assignment[2:]) for assignment in listed)
        flags: dict[str, Any] = {str(option): True for option in options}
        flags["placements"] = placements if any(map(any, placements)) else ()
        condition = self.names.expression(trigger, scope)
        self.events.append(Event(cast(Any, str(kind)), condition, assignments, position=self.at(node), **flags))
