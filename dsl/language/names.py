"""Turns parsed expressions into `Expr`s: looks up names, inlines constants and functions, and unrolls loops.

Each rule is a generator that yields the resolutions it needs, so nesting costs no Python stack.
"""

import math
import re
from collections.abc import Generator, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from itertools import chain
from typing import Any

from lark import Token, Tree

from rxn.dsl.errors import MAX_SHOWN, Diagnostic, ModelError, Position, Report, decimal_comma_hint, error_at, nearest
from rxn.dsl.language import families, literals
from rxn.dsl.language.columns import Columns, Member
from rxn.dsl.language.operators import ascii_signs, combine, reduced, signs_of
from rxn.dsl.language.statements import Node, Statements, locate, unquote
from rxn.dsl.model.checks.draws import NOT_IN_SPACE
from rxn.dsl.model.firings import FIRINGS_IN_SPACE, firings
from rxn.dsl.model.maths.distributions import DISTRIBUTIONS, draw
from rxn.dsl.model.maths.expressions import NAN, TIME, Expr, apply, number, symbol
from rxn.dsl.model.maths.operations import FUNCTIONS
from rxn.dsl.model.space import area, within
from rxn.dsl.model.units.quantities import quantity, without_noise

MAX_PARTS = 1_000_000
"""Of one expression, once its functions and sums are written out."""

Scope = Mapping[str, Expr]
Steps = Generator[Any, Any, Expr]

_OTHER_NAMES = {"ln": "log", "pow": "the operator ^"}
_REDUCTIONS = ("sum", "min", "max")
_STEPS_BEFORE_COUNTING = 20_000
"""An expression that gets this large has its terms and calls counted before any more are written out."""
_MIN_FOR_COLUMNS = 8
"""Fewer members are resolved sooner one by one."""


@dataclass
class Resolver:
    """The names that a file declares, and the rules that turn its parsed expressions into `Expr`s."""

    statements: Statements
    report: Report
    constants: dict[str, Node | Expr] = field(default_factory=dict)
    functions: dict[str, tuple[list[str], Node]] = field(default_factory=dict)
    declared: dict[str, Position] = field(default_factory=dict)
    """Parameters, species and formulas."""
    built_in: dict[str, Expr] = field(default_factory=lambda: {"time": TIME, "pi": number(math.pi)})
    regions: list[str] = field(default_factory=list)
    compartments: set[str] = field(default_factory=set)
    membranes: list[str] = field(default_factory=list)
    """The declared membranes, and the groups of faces of a mesh."""
    has_unread_mesh: bool = False
    """Whether the mesh could not be read, in which case any name may be one of its regions."""
    bodies: dict[str, dict[str, Expr]] = field(default_factory=dict)
    """The species of each kind of body."""
    has_units: bool = False
    well_mixed_only: Diagnostic | None = None
    """The error to give if the model has a space, for the first expression that needs it to have none."""
    _draws: int = 0
    """How many draws the expression at hand has made."""
    _expanding: dict[str, None] = field(default_factory=dict)
    _calls: dict[tuple[str, tuple[Expr, ...]], Expr] = field(default_factory=dict)
    _positions: dict[int, tuple[Node | Token, Position]] = field(default_factory=dict)
    _unknown: set[int | None] = field(default_factory=set)

    def at(self, node: Node | Token) -> Position:
        if id(node) not in self._positions:  # a family needs it again for each of its members
            self._positions[id(node)] = node, locate(self.statements.source, node)
        return self._positions[id(node)][1]

    def expression(self, node: Node, scope: Scope) -> Expr:
        """Return the expression of `node`. An unknown name is reported and read as NaN, so the rest is checked too."""
        if isinstance(scope, Member) and (plain := scope.columns.expression(node, scope.row)):
            return plain
        stack, steps = [self._resolve(node, scope)], 0
        result: Any = None
        outer_draws, self._draws = self._draws, 0
        try:
            while stack:
                try:
                    stack.append(stack[-1].send(result))
                    result, steps = None, steps + 1
                except StopIteration as done:
                    result = done.value
                    stack.pop()
                if steps == _STEPS_BEFORE_COUNTING and result is None:
                    self._refuse_long_sums(node, scope)
                    self._refuse_branching_calls(node)
                if steps > MAX_PARTS:
                    raise self._too_large(node)
        finally:
            self._draws = outer_draws
            for unfinished in stack:
                unfinished.close()
        assert isinstance(result, Expr)
        return result

    def member(self, name: Token, indices: list[Node], scope: Scope) -> str:
        """Return a name with its indices evaluated, such as `S` or `S[3]`."""
        values = [self.whole_number(self.expression(index, scope), index) for index in indices]
        return families.member_name(unquote(name), values)

    def target(self, ref: Node, scope: Scope) -> str:
        """Return the declared name that a reaction or an event refers to."""
        if isinstance(scope, Member) and (plain := scope.columns.target(ref, scope.row)):
            return plain
        token, indices = ref.children
        name = self.member(token, indices.children if indices else [], scope)
        if name in scope and scope[name].op == "content":
            return name
        if name in self.constants or name in scope:
            raise error_at(self.at(ref), f"'{name}' is a constant", "declare it with 'species' or 'param'")
        if name not in self.declared:
            self._report_unknown(name, token, scope, f"declare it: species {name}")
        return name

    def region(self, token: Token) -> str:
        name = unquote(token)
        if self.has_unread_mesh:
            raise ModelError()  # the mesh's own error is already reported
        if name in self.compartments:
            raise error_at(self.at(token), f"'{name}' is a compartment, not a region", "a species is in only one")
        if name not in self.regions and name not in self.statements.unread_names:
            hint = nearest(name, self.regions) or f"declare it: region {name} = x < 1"
            hint = f"it is a membrane: a species lives 'on {name}'" if name in self.membranes else hint
            raise error_at(self.at(token), f"unknown region '{name}'", hint)
        return name

    def membrane(self, token: Token) -> str:
        name = unquote(token)
        if self.has_unread_mesh or (name not in self.membranes and name in self.statements.unread_names):
            raise ModelError()  # the cause is already reported
        if name not in self.membranes:
            hint = nearest(name, self.membranes) or f"declare it: membrane {name} around REGION"
            hint = f"it is a region; its surface is: membrane NAME around {name}" if name in self.regions else hint
            raise error_at(self.at(token), f"unknown membrane '{name}'", hint)
        return name

    def whole_number(self, value: Expr, node: Node) -> int:
        if value is NAN and self.report.failed:
            raise ModelError()
        if value.op != "number":
            hint = "use numbers, loop variables and names declared with 'const'"
            raise error_at(self.at(node), "this must be known when the model is compiled", hint)
        if not families.is_whole(value.value):
            raise error_at(self.at(node), f"this must be a whole number, but is {value.value:g}")
        return round(float(value.value))

    def clauses(self, loops: Node, scope: Scope) -> tuple[list[families.Clause], Scope]:
        """Return the ranges and the condition of `loops`, and a scope in which their variables are leaves."""
        clauses: list[families.Clause] = []
        for part in filter(None, loops.children):
            if part.data == "loop":
                name, span = unquote(part.children[0]), part.children[1]
                low, high = (self.expression(end, scope) for end in span.children)
                variable = Expr("loop", value=(name, part.children[0].start_pos))
                clauses.append(families.Range(name, variable, low, high, self.at(span)))
                scope = {**scope, name: variable}
            else:
                clauses.append(families.Where(self.expression(part, scope), self.at(part)))
        if self.report.failed and any(NAN in clause for clause in clauses):
            raise ModelError()
        return clauses, scope

    def scopes(self, loops: Node, scope: Scope) -> Iterator[Scope]:
        """Yield `scope` with each combination of the loop variables in turn."""
        for variables in families.combinations(self.clauses(loops, scope)[0]):
            rows = list(zip(*(map(number, values.tolist()) for values in variables.values()), strict=True))
            columns = Columns(self, scope, variables) if len(rows) >= _MIN_FOR_COLUMNS else None
            for row, values in enumerate(rows):
                inner = Member(scope) if columns else dict(scope)
                inner.update(zip(variables, values, strict=True))
                if columns and isinstance(inner, Member):
                    inner.columns, inner.row = columns, row
                yield inner

    def refuse_oversized_functions(self) -> None:
        """Refuse a function whose nested calls would pass `MAX_PARTS`, without writing any of them out."""
        sizes: dict[str, int] = {}
        for name, body in self._functions_in_order():
            longest: dict[int, int] = {}
            for node in body.iter_subtrees():  # from the leaves up
                inner = max((longest.get(id(child), 0) for child in node.children), default=0)
                longest[id(node)] = inner + sizes.get(_called(node), 0) + (node.data != "arguments")
            sizes[name] = longest[id(body)]
            if sizes[name] > MAX_PARTS:
                raise self._too_large(body)

    def _functions_in_order(self) -> Iterator[tuple[str, Node]]:
        """Yield the name and the body of each function, after those that it calls."""
        calls = {name: map(_called, body.iter_subtrees()) for name, (_, body) in self.functions.items()}
        with suppress(CycleError):  # it is reported when the function is expanded
            for name in filter(self.functions.__contains__, TopologicalSorter(calls).static_order()):
                yield name, self.functions[name][1]

    def _refuse_branching_calls(self, whole: Node) -> None:
        """Refuse an expression whose calls pass `MAX_PARTS` between them. Calls that are spelt alike count once."""
        sizes: dict[str, int] = {}
        for name, body in [*self._functions_in_order(), ("", whole)]:
            numbers: dict[int, int] = {}
            distinct: dict[tuple[object, ...], int] = {}
            for node in body.iter_subtrees():
                key = (_called(node), node.data, *(numbers.get(id(child), child) for child in node.children))
                numbers[id(node)] = distinct.setdefault(key, len(distinct))
            sizes[name] = sum(sizes.get(str(called), 0) + (kind != "arguments") for called, kind, *_ in distinct)
        if sizes[""] > MAX_PARTS:
            raise self._too_large(whole)

    def _refuse_long_sums(self, whole: Node, scope: Scope) -> None:
        """Refuse an expression whose sums have over `MAX_PARTS` terms between them, without writing those out."""
        stack: list[tuple[Node, list[families.Clause], Scope]] = [(whole, [], scope)]
        terms = 0
        while stack:
            node, clauses, scope = stack.pop()
            if node.data != "reduction":
                stack += [(child, clauses, scope) for child in node.children if isinstance(child, Tree)]
                continue
            with suppress(ModelError):  # a fault is reported when the sum is written out
                more, scope = self.clauses(node.children[2], scope)
                terms += families.count(clauses + more)
                stack.append((node.children[1], clauses + more, scope))
            if terms > MAX_PARTS:
                raise self._too_large(whole)

    def _too_large(self, node: Node) -> ModelError:
        return error_at(self.at(node), f"written out, this expression has over {MAX_PARTS:,} parts")

    def _resolve(self, node: Node, scope: Scope) -> Steps:
        if isinstance(scope, Member) and (plain := scope.columns.expression(node, scope.row)):
            return plain
        parts, source = node.children, self.statements.source
        if measured := literals.split_unit(source, node):
            value: Expr = yield self._resolve(measured[0], scope)
            if value.op == "number":
                return self.number(without_noise(value.value), measured[1])
            return value * self.number(1, measured[1])
        match node.data:
            case "number":
                return self._number(*parts)
            case "ref":
                return (yield from self._reference(node, scope))
            case "call" | "within" if parts[0] == "area" and "area" not in self.functions:
                return self._area(node)
            case "call":
                return (yield from self._call(node, scope))
            case "reduction":
                return (yield from self._reduction(node, scope))
            case "within":
                inner = {**scope, **self.bodies.get(unquote(parts[2]), {})}
                return self._within(node, (yield self._resolve(parts[1], inner)))
        args = []
        fractions = literals.fractions(source, node) if node.data == "product" else {}
        for index, part in enumerate(parts):
            if not isinstance(part, Token):
                arg = yield self._resolve(part, scope)
                is_fraction = index in fractions and arg.op == "quantity"
                args.append(arg.value._replace(fraction=fractions[index]).leaf if is_fraction else arg)
        return combine(node.data, signs_of(node), args)

    def _number(self, digits: Token, unit: Token | None = None) -> Expr:
        value = float(ascii_signs(digits))
        if math.isinf(value):
            raise error_at(self.at(digits), "this number is too large", "the largest is about 1.8e308")
        return self.number(value, unit)

    def number(self, value: float, unit: Token | None) -> Expr:
        if unit is None:
            return number(value)
        self.has_units = True
        return quantity(value, ascii_signs(unit[1:-1]), self.at(unit)).leaf

    def _reference(self, node: Node, scope: Scope) -> Steps:
        token, indices = node.children[0], [*node.children, None][1]
        name = unquote(token)
        if indices:
            values = []
            for index in indices.children:
                values.append(self.whole_number((yield self._resolve(index, scope)), index))
            name = families.member_name(name, values)
        if name in scope:
            return scope[name]
        if name in self.declared:
            return symbol(name)
        if name in self.constants:
            constant = self.constants[name]
            if not isinstance(constant, Expr):
                constant = self.constants[name] = yield from self._expand(name, token, constant, {})
            return constant
        if name in self.built_in:
            return self.built_in[name]
        self._report_unknown(name, token, scope, f"declare it, as in: param {name} = 1")
        return NAN

    def _call(self, node: Node, scope: Scope) -> Steps:
        token, arguments = node.children
        name, args = unquote(token), []
        if name == "firings" and name not in self.functions:
            return (yield from self._firings(node, scope))
        for argument in arguments.children if arguments else []:
            args.append((yield self._resolve(argument, scope)))
        if name in self.functions:
            parameters, body = self.functions[name]
            self._check_arity(token, parameters, len(args))
            key = (name, tuple(args))
            if key in self._calls:
                return self._calls[key]
            draws = self._draws
            value = yield from self._expand(name, token, body, dict(zip(parameters, args, strict=True)))
            if self._draws == draws:  # or else each call makes its own draws
                self._calls[key] = value
            return value
        # A value cannot be called, so a species named `exp` leaves the function within reach.
        if name in _REDUCTIONS and len(args) >= 2:
            return reduced(name, args)
        if name in FUNCTIONS:
            self._check_arity(token, list(FUNCTIONS[name]), len(args))
            return apply(name, *args)
        if name in DISTRIBUTIONS:
            self._check_arity(token, list(DISTRIBUTIONS[name].arguments), len(args))
            self.well_mixed_only = self.well_mixed_only or Diagnostic(NOT_IN_SPACE, self.at(token))
            self._draws += 1
            return draw(name, *args, serial=self._draws - 1) if NAN not in args or not self.report.failed else NAN
        if name in self.statements.unread_names:
            return NAN
        known = [*self.functions, *FUNCTIONS, *DISTRIBUTIONS]
        hint = f"use {_OTHER_NAMES[name]}" if name in _OTHER_NAMES else nearest(name, known)
        if name == "sum":
            raise error_at(self.at(token), "'sum' needs a loop", "write sum(S[i] for i in 1..N)")
        if name in self.declared or name in self.constants:
            raise error_at(self.at(token), f"'{name}' is not a function", f"to multiply, write {name} * (...)")
        raise error_at(self.at(token), f"unknown function '{name}'", hint)

    def _firings(self, node: Node, scope: Scope) -> Steps:
        arguments = node.children[1].children if node.children[1] else []
        if [argument.data for argument in arguments] != ["ref"]:
            raise error_at(self.at(node), "'firings' takes the label of one reaction", "write firings(LABEL)")
        token, indices = arguments[0].children
        values = []
        for index in indices.children if indices else []:
            values.append(self.whole_number((yield self._resolve(index, scope)), index))
        self.well_mixed_only = self.well_mixed_only or Diagnostic(FIRINGS_IN_SPACE, self.at(node))
        is_unread = unquote(token) in self.statements.unread_names
        return NAN if is_unread else firings(families.member_name(unquote(token), values))

    def _reduction(self, node: Node, scope: Scope) -> Steps:
        token, term, loops = node.children
        if token not in _REDUCTIONS:
            raise error_at(self.at(token), f"'{token}' takes no loop", "sum, min and max do")
        terms = []
        for inner in self.scopes(loops, scope):
            terms.append((yield self._resolve(term, inner)))
        if not terms and token != "sum":
            raise error_at(self.at(node), f"this '{token}' has no terms")
        return reduced(token, terms)

    def _area(self, node: Node) -> Expr:
        _, written, *region = node.children
        listed = [written] if region else written.children if written else []
        if len(listed) != 1 or listed[0].data != "ref" or any(listed[0].children[1:]):
            raise error_at(
                self.at(node), "'area' takes the name of a membrane", "write area(skin), or area(skin in REGION)"
            )
        return area(self.membrane(listed[0].children[0]), *map(self.region, region))

    def _within(self, node: Node, what: Expr) -> Expr:
        token, _, region = node.children
        if token == "sum" and unquote(region) in self.bodies and what is not NAN:
            if what not in self.bodies[unquote(region)].values():
                raise error_at(self.at(node), f"only a species of '{unquote(region)}' can be summed over those bodies")
            return within(what, unquote(region))
        if token != "sum" or (what.op not in ("symbol", "volume") and what is not NAN):
            hint = "write sum(A in core), or sum(volume in core)"
            raise error_at(self.at(node), "only the sum of one species can be taken over a region", hint)
        if unquote(region) in self.bodies:
            raise ModelError()  # the name is unknown, which is reported
        return within(what, self.region(region))

    def _expand(self, name: str, token: Token, body: Node, scope: Scope) -> Steps:
        if name in self._expanding:
            path = list(self._expanding)
            cycle = " -> ".join([*path[path.index(name) :], name])
            raise error_at(self.at(token), f"'{name}' is defined in terms of itself: {cycle}")
        self._expanding[name] = None
        try:
            value: Expr = yield self._resolve(body, scope)
        finally:
            del self._expanding[name]
        return value

    def _check_arity(self, token: Token, parameters: list[str], given: int) -> None:
        if given != len(parameters):
            position = self.at(token)
            message = f"'{token}' takes {len(parameters)} argument{'s' * (len(parameters) != 1)}, not {given}"
            raise error_at(position, message, decimal_comma_hint(position) or f"write {token}({', '.join(parameters)})")

    def _report_unknown(self, name: str, token: Token, scope: Scope, fallback: str) -> None:
        family = unquote(token)
        if token.start_pos in self._unknown or family in self.statements.unread_names:
            return
        self._unknown.add(token.start_pos)
        if len(self._unknown) > MAX_SHOWN:
            hint = ""  # it would never be shown, and the search is slow
        elif members := [other for other in self.declared if other.startswith(family + "[")]:
            hint = f"the family runs from {members[0]} to {members[-1]}"
        elif spaced := self._brackets_after_name(token):
            hint = f"if [{spaced}] is a unit, it must follow a number or round brackets, as in (2 * k) [{spaced}]"
        elif name in self.functions:
            hint = f"it is a function: write {name}({', '.join(self.functions[name][0])})"
        else:
            hint = nearest(name, chain(scope, self.constants, self.declared))
            hint = hint or ("the clock is called 'time'" if name == "t" else fallback)
        with self.report:
            raise error_at(self.at(token), f"unknown name '{name}'", hint)

    def _brackets_after_name(self, token: Token) -> str:
        """Return the text of square brackets around `token` that stand apart from a name, as in `k [1/s]`."""
        text, at = self.statements.source.text, self.at(token).offset
        opened = max(text.rfind("[", 0, at), 1)
        found = re.match(r"\s\[([^\]\n]*)\]", text[opened - 1 : at + 80])
        return found[1] if found and opened + found.end() > at + 1 else ""


def _called(node: Node) -> str:
    """Return the name of the function that a node calls, or an empty string."""
    return unquote(node.children[0]) if node.data == "call" else ""
