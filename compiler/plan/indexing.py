"""Sorts the parts of expressions by what they depend on, and gives each number of a run its index."""

from collections.abc import Callable, Iterable
from enum import IntFlag
from functools import reduce
from operator import or_

from rxn.compiler.plan.draws import DrawSites
from rxn.compiler.plan.plan import Link, Semantics, auxiliary, constant, continuous, count
from rxn.compiler.plan.tabulated import plan_input
from rxn.compiler.space.membranes.patches import INNER, OUTER
from rxn.dsl.model.checks.network import Dependence
from rxn.dsl.model.maths.expressions import ONE, ZERO, Expr, apply, fold, rebuild, symbol
from rxn.dsl.model.membranes import species_beside_membranes
from rxn.dsl.model.model import Formula, Model


class Varies(IntFlag):
    """What the value of an expression may change with during a run."""

    WITH_SETTINGS = 1
    """With parameters that events set."""
    WITH_STATE = 2
    WITH_TIME = 4
    """With time itself, or with a continuous variable."""


_LEAVES = {"setting": Varies.WITH_SETTINGS, "time": Varies.WITH_TIME, "continuous": Varies.WITH_TIME}
_LEAVES["tabulated"] = Varies.WITH_TIME
_LEAVES |= dict.fromkeys(
    ("count", "auxiliary", "constant", "clock", "property", "region", "volume", "within", "draw", "area"),
    Varies.WITH_STATE,
)


def pinned(name: str) -> Expr:
    """Return the leaf that is 1 if a name was given a value of its own, and so no longer follows its formula."""
    return Expr("pinned", value=name)


def _setting(initial: Expr) -> Expr:
    return Expr("setting", value=initial)


def _opened(node: Expr) -> tuple[Expr, ...]:
    return () if node.op in ("initial", "within") else node.args


def _variation(node: Expr, args: list[int]) -> int:
    """Return the `Varies` of a node as a plain integer, since those combine many times faster than flags."""
    return reduce(or_, args, int(_LEAVES.get(node.op, 0)))


class Values:
    """Assigns the indices of a run's values. All auxiliaries must come before any constant, to keep them together."""

    def __init__(self, model: Model, semantics: Semantics) -> None:
        self.model = model
        self.index = {species.name: index for index, species in enumerate(model.species)}
        self.variables = self.size = len(model.species)
        self.inputs: dict[int, Expr] = {}
        self.derived: dict[int, Expr] = {}
        self.draws = DrawSites(model, semantics is Semantics.DISCRETE)
        self._variable_leaf = count if semantics is Semantics.DETERMINISTIC else continuous
        beside = [(self.index[name], side) for name in species_beside_membranes(model) for side in (INNER, OUTER)]
        self.links = {key: Link(self.add_auxiliary().value, *key) for key in beside}
        """By species and side. They stand for counts, and so come before any other auxiliary."""
        for variable in model.variables:
            self.index[variable.name] = self.add_auxiliary(symbol(variable.name)).value
        self.tabulated = {each.name: plan_input(each.stepwise, self.add_auxiliary) for each in model.inputs}
        self._assigned = {name for event in model.events for name, _ in event.assignments} - self.index.keys()
        self._follows = Dependence(model, map(symbol, self._assigned))
        self._constants: dict[Expr, int] = {}
        self._live: dict[Expr, Expr] = {}
        self._hoisted: dict[Expr, Expr] = {}
        self._varies: dict[Expr, int] = {}

    def live(self, expr: Expr) -> Expr:
        """Return an expression of the model as a run evaluates it: only parameters that never change stay symbols."""
        return fold(expr, self._resolve, self._live, self._definition)

    def stop_at_rows(self, names: Iterable[str]) -> None:
        """Have the driver act at each row of these inputs. Expressions that `live` has yet to see read their lines."""
        self.tabulated |= {name: self.tabulated[name]._replace(stops_at_rows=True) for name in names}

    def varies(self, expr: Expr) -> Varies:
        return Varies(fold(expr, _variation, self._varies, _opened))

    def is_constant(self, expr: Expr) -> bool:
        """Return whether an expression from `live` keeps its value between events."""
        return fold(expr, _variation, self._varies, _opened) <= Varies.WITH_SETTINGS

    def add_auxiliary(self, initial: Expr = ZERO) -> Expr:
        """Add a variable that the driver keeps, and return its leaf."""
        assert self.variables == self.size
        self.inputs[self.size] = initial
        self.variables = self.size = self.size + 1
        return auxiliary(self.size - 1)

    def constant_index(self, expr: Expr) -> int:
        """Return the index of the constant that holds `expr`, which is added on first use."""
        if expr not in self._constants:
            is_derived = expr.op != "setting" and bool(self.varies(expr))
            formula = self._hoist(expr, {}, self._is_given) if is_derived else expr
            self._constants[expr], self.size = self.size, self.size + 1
            (self.derived if is_derived else self.inputs)[self.size - 1] = (
                expr.value if expr.op == "setting" else formula
            )
        return self._constants[expr]

    def hoist(self, expr: Expr) -> Expr:
        """Return `expr` with each largest constant part replaced by a constant that is computed ahead."""
        return self._hoist(expr, self._hoisted, self.is_constant)

    def is_pinned(self, name: str) -> Expr:
        return _setting(pinned(name))

    def targets(self, name: str, value: Expr) -> list[tuple[int, Expr]]:
        """Return the index and the new value of each value that changes when an event sets `name`."""
        if name in self.index:
            return [(self.index[name], value)]
        targets = [(self.constant_index(_setting(symbol(name))), value)]
        if self._follows(self.model.declarations[name].value):
            targets.append((self.constant_index(self.is_pinned(name)), ONE))
        return targets

    def _is_given(self, expr: Expr) -> bool:
        return expr.op == "setting" or not self.varies(expr)

    def _hoist(self, expr: Expr, memo: dict[Expr, Expr], is_ready: Callable[[Expr], bool]) -> Expr:
        def visit(node: Expr, args: list[Expr]) -> Expr:
            return (
                constant(self.constant_index(node)) if node.op != "number" and is_ready(node) else rebuild(node, args)
            )

        return fold(expr, visit, memo, lambda node: () if is_ready(node) else node.args)

    def _definition(self, node: Expr) -> tuple[Expr, ...]:
        if node.op != "symbol":
            return _opened(node)
        declared = self.model.declarations[node.value]
        is_inlined = isinstance(declared, Formula) or (node.value not in self.index and self._follows(declared.value))
        return (self.draws.declared.get(node.value, declared.value),) if is_inlined else ()

    def _resolve(self, node: Expr, args: list[Expr]) -> Expr:
        if node.op == "input":
            planned = self.tabulated[node.value]
            return planned.line if planned.stops_at_rows else planned.leaf
        if node.op != "symbol":
            return node if node.op in ("initial", "within") else rebuild(node, args)
        if node.value in self.index:
            index = self.index[node.value]
            return count(index) if index < len(self.model.species) else self._variable_leaf(index)
        if isinstance(self.model.declarations[node.value], Formula):
            return args[0]
        if args:
            return apply("if", self.is_pinned(node.value), _setting(node), args[0])
        return _setting(node) if node.value in self._assigned else node
