"""Reads `.rxn` text into a `Model`."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

from lark import Token, Tree

from rxn.dsl.errors import Position, Report, error_at, nearest
from rxn.dsl.language import families, literals
from rxn.dsl.language.loops import LOOPS, members, unrolled
from rxn.dsl.language.names import Resolver, Scope
from rxn.dsl.language.parts.bodies import BodyReader
from rxn.dsl.language.parts.compartments import read_compartment, with_growing_sizes
from rxn.dsl.language.parts.inputs import InputReader
from rxn.dsl.language.parts.reactions import doubled_reactants, read_reaction
from rxn.dsl.language.parts.space import SPACE_STATEMENTS, SpaceReader
from rxn.dsl.language.statements import Node, parse_statements, unquote
from rxn.dsl.language.values import has_unit, read_quantity
from rxn.dsl.model.checks.network import check
from rxn.dsl.model.maths.expressions import NAN, ONE, ZERO, Expr, walk
from rxn.dsl.model.model import (
    EVENT_OPTIONS,
    MAX_REACTIONS,
    ContinuousVariable,
    Declaration,
    Defaults,
    Event,
    Formula,
    Model,
    Parameter,
    Reaction,
    Species,
)
from rxn.dsl.model.parts import Division, warning_event
from rxn.dsl.model.space import EVERYWHERE
from rxn.dsl.model.units.conversion import convert_units, duration, plain_number_notice
from rxn.dsl.source import Source


def read_rxn(source: Source) -> Model:
    """Return the model of a `.rxn` text, or raise a `ModelError` with all its faults."""
    return _Reader(source).read()


def read_as_written(source: Source) -> Model:
    """Return the model of a sound `.rxn` text, with its quantities not yet converted to plain numbers."""
    return _Reader(source).as_written()


def read_names(source: Source) -> Resolver:
    """Return the resolver of a `.rxn` text, which knows the constants and functions that its `Model` has lost."""
    reader = _Reader(source)
    reader.read()
    return reader.names


class _Reader:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.report = Report()
        self.statements = parse_statements(source, self.report)
        self.names = Resolver(self.statements, self.report)
        self.at = self.names.at
        self.space = SpaceReader(self.names)
        self.bodies = BodyReader(self.space)
        self.inputs = InputReader(self.names)
        self.taken: dict[str, Position] = {}
        self.settings: dict[str, Any] = {}
        self.reactions: list[Reaction] = []
        self.events: list[Event] = []
        self.homes: dict[str, str] = {}
        """The membrane of each species, if it has one."""
        self.variables: dict[str, ContinuousVariable] = {}

    def read(self) -> Model:
        model = self.as_written()
        if model.space and self.names.well_mixed_only:
            self.report.add(self.names.well_mixed_only)
            self.report.finish()
        check(model, self.report)
        for reaction in (*model.reactions, *(reaction for body in model.bodies for reaction in body.reactions)):
            for warning in doubled_reactants(reaction):
                self.report.add(warning)
        if self.names.has_units and not self.report.failed:
            model = replace(convert_units(model, self.report), time_unit="s")
        defaults = Defaults(*map(self.settings.get, ("until", "points", "runs", "method")))
        return replace(model, defaults=defaults, warnings=self.report.finish())

    def as_written(self) -> Model:
        # Names come first, since anything may be used above the line that declares it.
        for node in self.statements.nodes:
            with self.report:
                self._declare_inlined(node)
                self.space.declare(node, self._take_name)
                self.inputs.declare(node, self._take_name)
        self.names.refuse_oversized_functions()
        self._define_constants()
        self._refuse_oversized()
        listed = list(self._declare_members())
        for node in (node for node in self.statements.nodes if node.data == "body"):
            with self.report:
                self.bodies.declare(node, self._take_name)
        self._check_functions()
        self.names.compartments = compartments = {name for kind, name, *_ in listed if kind == "compartment"}
        declared = list(with_growing_sizes([self._declaration(*member) for member in listed], compartments))
        self.homes = {item.name: item.membrane for item in declared if isinstance(item, Species)}
        self.variables = {item.name: item for item in declared if isinstance(item, ContinuousVariable)}
        for node, scope in unrolled(self.names, self.statements.nodes, {}):
            with self.report:
                self._statement(node, scope)
        model = Model(
            self.space.source,
            self.settings.get("model", self.source.stem),
            tuple(item for item in declared if isinstance(item, Parameter)),
            tuple(item for item in declared if isinstance(item, Species)),
            tuple(item for item in declared if isinstance(item, Formula)),
            tuple(self.reactions),
            tuple(self.events),
            self.settings.get("volume", ONE),
            volume_position=self.taken.get("setting volume"),
            space=self.space.space(),
            bodies=tuple(self.bodies.bodies),
            places=tuple(self.bodies.places),
            compartments=tuple(sorted(compartments)),
            variables=tuple(self.variables.values()),
        )
        return self.inputs.add_to(model)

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
        written = dict(constants)
        for name, value in dict(self.source.define).items():
            with self.report:
                if name not in constants:
                    hint = nearest(name, constants) or "parameters and species are set at run time, with --set"
                    raise error_at(None, f"cannot define '{name}': the model has no such const", hint)
                constants[name] = self._defined(name, written[name], value)
        for name, value in self.source.define:
            with self.report:
                node = written.get(name)
                is_formula = isinstance(node, Tree) and not has_unit(value) and not literals.unit_of(node)
                if any(part.op == "quantity" for part in walk(self.names.expression(node, {}) if is_formula else NAN)):
                    hint = "give the value with a unit, or define what it is computed from"
                    raise error_at(None, f"cannot define '{name}': its unit comes from a formula", hint)

    def _defined(self, name: str, written: Node | Expr, value: float | str) -> Expr:
        """Return the new value of a constant. A plain number replaces only the number, and the unit stays."""
        if isinstance(value, str):
            self.names.has_units = True
            return read_quantity(value).leaf
        if unit := literals.unit_of(written) if isinstance(written, Tree) else None:
            self.report.add(plain_number_notice(name, "defined as", unit[1:-1].strip()))
        return self.names.number(value, unit)

    def _refuse_oversized(self) -> None:
        stack: list[tuple[Node, list[families.Clause], Scope]] = [(node, [], {}) for node in self.statements.nodes]
        reactions = 0
        while stack:
            node, clauses, scope = stack.pop()
            with self.report:
                if node.data in LOOPS:
                    more, scope = self.names.clauses(node.children[0], scope)
                    body, node.children[1:] = node.children[1:], []  # it stays empty if it is refused
                    families.count(clauses + more)
                    node.children += body
                    stack += [(inner, clauses + more, scope) for inner in body]
                elif node.data == "reaction":
                    reactions += (families.count(clauses) if clauses else 1) * (
                        1 + node.children[2].startswith(("<", "⇌"))
                    )
            if reactions > MAX_REACTIONS:
                raise error_at(self.at(node), f"the model has more than {MAX_REACTIONS:,} (5 million) reactions")

    def _declare_members(self) -> Iterator[tuple[str, str, Node, Scope]]:
        for node, scope in unrolled(self.names, self.statements.nodes, {}, only="declare"):
            if node.data != "declare" or node.children[0] == "const":
                continue
            for item in node.children[1:]:
                token = item.children[0]
                with self.report:
                    for name, inner in members(self.names, item, scope):
                        self._take_name(name, token)
                        self.names.declared[name] = self.at(token)
                        yield node.children[0], name, item, inner
                    continue
                self.statements.unread_names.add(unquote(token))

    def _check_functions(self) -> None:
        """Report faults in constants and functions that nothing uses, too."""
        for name in self.names.constants:
            position = self.taken[f"name {name}"]
            with self.report:
                value = self.names.expression(Tree("ref", [Token("NAME", f"`{name}`", position.offset), None]), {})
                if any(part.op in ("symbol", "time", "draw", "firings") for part in walk(value)):
                    hint = "declare it with 'param' or 'let'"
                    raise error_at(position, f"the constant '{name}' depends on what is known only at run time", hint)
        for parameters, body in self.names.functions.values():
            if not any(ref.children[1] for ref in body.find_data("ref")) and not any(body.find_data("reduction")):
                with self.report:
                    self.names.expression(body, dict.fromkeys(parameters, ONE))

    def _declaration(self, kind: str, name: str, item: Node, scope: Scope) -> Declaration:
        position, written, value, placement = self.names.declared[name], item.children[2], ZERO, EVERYWHERE
        compartment = membrane = ""
        with self.report:
            if written:
                value = self.names.expression(written, scope)
            elif not kind.endswith(("species", "variable")):
                raise error_at(position, f"'{name}' has no value", f"write {kind} {name} = ...")
            per_voxel, on, location = item.children[3:]
            compartment = read_compartment(self.names, location, scope)
            placement = self.space.placement(per_voxel, None if compartment else location)
            membrane = self.space.membrane(on)
            if compartment and not kind.endswith("species"):
                raise error_at(position, f"'{name}' is not a species, and cannot be in a compartment")
            if (any(placement) or membrane) and not kind.endswith("species"):
                raise error_at(position, f"'{name}' is not a species, and cannot be placed", "write sum(A in REGION)")
        if kind.endswith("species"):
            return Species(
                name, value, "fixed" in kind, "rounded" in kind, position, placement, compartment, membrane=membrane
            )
        if kind == "variable":
            return ContinuousVariable(name, value, position=position)
        return (
            Parameter(name, value, position=position)
            if kind in ("param", "compartment")
            else Formula(name, value, kind == "observe", position)
        )

    def _statement(self, node: Node, scope: Scope) -> None:
        if node.data == "reaction":
            self.reactions += read_reaction(self.space, node, scope)
        elif node.data == "warn":
            condition, message = self.names.expression(node.children[0], scope), node.children[1][1:-1].strip()
            self.events.append(warning_event(condition, message or "the condition holds", self.at(node)))
        elif node.data in ("timed", "when", "stop"):
            self._event(node, scope)
        elif node.data == "derivative":
            self._derivative(node, scope)
        elif node.data in SPACE_STATEMENTS:
            self.space.read(node, scope)
        elif node.data in ("body", "place"):
            self.bodies.read(node, scope)
        elif node.data == "contact":
            raise error_at(self.at(node), "'on contact' belongs inside a body")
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

    def _derivative(self, node: Node, scope: Scope) -> None:
        name, position = self.names.target(node.children[0], scope), self.at(node)
        if name not in self.variables:
            hint = f"declare it with 'variable {name}'; species change by reactions"
            raise error_at(position, f"'{name}' is not a variable, and cannot have a derivative", hint)
        self._take(f"derivative {name}", f"{name}'", position)
        derivative = self.names.expression(node.children[1], scope)
        self.variables[name] = replace(self.variables[name], derivative=derivative, derivative_position=position)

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

    def _event(self, node: Node, scope: Scope) -> None:
        written = node.children
        kind, trigger = written[:2] if node.data == "timed" else (node.data, written[0])
        flags = self._event_options(kind, written[2].children if kind != "stop" and written[2] else [], scope)
        if kind == "when" and written[1]:
            flags["delay"] = self.names.expression(written[1], scope)
        for action in (each for each in written[-1].children if kind != "stop" and each.data == "action"):
            raise error_at(self.at(action), f"only a body can '{action.children[0]}'", "an event sets NAME = VALUE")
        actions = written[-1].children if kind != "stop" else []
        for action in (each for each in actions if each.data == "division"):
            if "division" in flags:
                raise error_at(self.at(action), "an event divides once")
            flags["division"] = self._division(action, scope)
        listed = [action.children for action in actions if action.data == "assignment"]
        assignments = tuple((self.names.target(a[0], scope), self.names.expression(a[1], scope)) for a in listed)
        placements = tuple(self.space.placement(per_voxel, region) for _, _, per_voxel, _, region in listed)
        for (name, _), (*_, on, _) in zip(assignments, listed, strict=True):
            if on and self.space.membrane(on) != self.homes.get(name):
                raise error_at(
                    self.at(on), f"'{name}' does not live on '{unquote(on)}'", "its declaration says where it lives"
                )
        flags["placements"] = placements if any(map(any, placements)) else ()
        condition = self.names.expression(trigger, scope)
        self.events.append(Event(cast(Any, str(kind)), condition, assignments, position=self.at(node), **flags))

    def _division(self, node: Node, scope: Scope) -> Division:
        _, share, kept = node.children
        names = []
        for ref in kept.children if kept else ():
            prefix = f"{unquote(ref.children[0])}["
            family = [] if ref.children[1] else [name for name in self.names.declared if name.startswith(prefix)]
            is_whole_family = family and prefix[:-1] not in self.names.declared
            names += family if is_whole_family else [self.names.target(ref, scope)]
        return Division(self.names.expression(share, scope) if share else ONE / 2, tuple(dict.fromkeys(names)))

    def _event_options(self, kind: str, options: list[Node], scope: Scope) -> dict[str, Any]:
        """Return what follows `with`, as fields of an `Event`."""
        allowed, fields = [*EVENT_OPTIONS * (kind == "when"), "priority"], dict[str, Any]()
        for name, *value in (option.children for option in options):
            if name not in allowed:
                raise error_at(self.at(name), f"unknown option '{name}' of '{kind}'", f"use {', '.join(allowed)}")
            if value and name in fields:
                raise error_at(self.at(name), "an event has one priority")
            fields[str(name)] = self.names.expression(value[0], scope) if value else True
        return fields
