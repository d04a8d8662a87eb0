"""Rewrites rates so that they are smooth within a step, and lists where they jump or bend.

Every comparison, `floor`, `min` and the like becomes a *switch*: a smooth function g, and the level at which it is held
for the step. The level is 1 if g > 0 and otherwise 0, or for a staircase floor(g). The solver ends a step where a
level changes (Hairer, Nørsett and Wanner, section II.6).

Where the flow points at a threshold from both sides, the solution slides along it (Filippov). The level then rises
linearly across a boundary layer about as thin as the tolerance, and `if` blends its branches by it. The stiff solver
finds the blend that holds the solution in the layer.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from rxn.dsl.model.maths.derivatives import Gradient, gradient
from rxn.dsl.model.maths.expressions import ZERO, Expr, apply, fold, rebuild, total, walk
from rxn.dsl.model.maths.operations import COMPARISONS, CONDITIONS, SWITCHES


class Role(IntEnum):
    JUMP = 0
    KINK = 1
    """The rate is continuous there."""
    TIMED = 2
    """No unknown but the clock moves it, so nothing can slide along it."""
    TRIGGER = 3
    """No rate reads it."""


class Mode(IntEnum):
    """What the solver keeps for each switch. Expressions read the first three through `mode` leaves."""

    LEVEL = 0
    STEEPNESS = 1
    """One over the width of the boundary layer, or 0 while the switch is in none."""
    THRESHOLD = 2
    LAST_FALL = 3
    """The number of the step at which the level last fell."""


class Switch(NamedTuple):
    function: Expr
    is_staircase: bool
    role: Role


class _Locked(NamedTuple):
    value: Expr
    is_blended: Expr = ZERO
    """Of a condition: not zero if it may lie between 0 and 1."""


class Discontinuities:
    """`switches` lists each after those that its function reads."""

    def __init__(self, clock: int) -> None:
        self.switches: dict[Switch, int] = {}
        self._clock = clock
        self._reads: dict[Expr, frozenset[bool]] = {}
        self._locked: dict[Expr, _Locked] = {}
        self._gradients: dict[Expr, Gradient] = {}

    def lock(self, rate: Expr) -> Expr:
        """Return `rate` with each discontinuity held at the level of its switch."""
        return fold(rate, self._visit, self._locked).value

    def watch(self, trigger: Expr) -> None:
        """Add switches of which one must change level before `trigger` can change."""
        for node in walk(trigger):
            if node.op in COMPARISONS and self.varies(node):
                _compare(node.op, node.args[0], node.args[1], lambda function: self._level(function, Role.TRIGGER))
            elif node.op in ("and", "or", "not"):
                for number in (arg for arg in node.args if arg.op not in CONDITIONS):
                    self.watch(apply("!=", number, 0))

    def magnitude(self, switch: Switch) -> Expr:
        """Return how much the switch's function changes for a relative change of 1 in the unknowns."""
        slopes = gradient(switch.function, self._gradients) if switch.role <= Role.KINK else {}
        return total(apply("abs", slope * Expr("count", value=index)) for index, slope in slopes.items())

    def varies(self, expr: Expr) -> frozenset[bool]:
        """Return, for the unknowns that `expr` reads, whether each is the clock. It is empty for a constant."""

        def visit(node: Expr, args: list[frozenset[bool]]) -> frozenset[bool]:
            return frozenset([node.value == self._clock]) if node.op == "count" else frozenset().union(*args)

        return fold(expr, visit, self._reads)

    def _level(self, function: Expr, role: Role, is_staircase: bool = False) -> _Locked:
        if not self.varies(function) and role is not Role.TRIGGER:  # it reads other switches alone
            return _Locked(apply("floor", function) if is_staircase else apply(">", function, 0))
        role = Role.TIMED if role is not Role.TRIGGER and all(self.varies(function)) else role
        first = len(Mode) * self.switches.setdefault(Switch(function, is_staircase, role), len(self.switches))
        level, steepness, threshold = (Expr("mode", value=first + field) for field in range(3))
        if role is not Role.JUMP:
            return _Locked(level)
        return _Locked(apply("if", steepness, level + steepness * (function - threshold), level), steepness)

    def _visit(self, node: Expr, args: list[_Locked]) -> _Locked:
        values = [arg.value for arg in args]
        if not args or not self.varies(node):
            return _Locked(node)
        if node.op in COMPARISONS:
            return _compare(node.op, values[0], values[1], lambda function: self._level(function, Role.JUMP))
        if node.op in CONDITIONS:
            return _combine(node.op, *map(self._truth, node.args, args))
        if node.op == "if":
            (truth, is_blended), a, b = self._truth(node.args[0], args[0]), *values[1:]
            return _Locked(apply("if", is_blended, b + truth * (a - b), apply("if", truth, a, b)))
        return _Locked(
            self._piecewise(node.op, values[0], values[-1]) if node.op in SWITCHES else rebuild(node, values)
        )

    def _truth(self, node: Expr, locked: _Locked) -> _Locked:
        if node.op in CONDITIONS:
            return locked
        return _compare("!=", locked.value, ZERO, lambda function: self._level(function, Role.JUMP))

    def _piecewise(self, op: str, a: Expr, b: Expr) -> Expr:
        def floor(x: Expr) -> Expr:
            return self._level(x, Role.JUMP, is_staircase=True).value

        def if_positive(x: Expr, then: Expr, otherwise: Expr) -> Expr:
            return apply("if", self._level(x, Role.KINK).value, then, otherwise)

        rules: dict[str, Callable[[], Expr]] = {
            "floor": lambda: floor(a),
            "ceil": lambda: -floor(-a),
            "mod": lambda: a - b * floor(a / b),
            "abs": lambda: if_positive(a, a, -a),
            "max": lambda: if_positive(a - b, a, b),
            "min": lambda: if_positive(a - b, b, a),
        }
        return rules[op]()


def _compare(op: str, a: Expr, b: Expr, is_positive: Callable[[Expr], _Locked]) -> _Locked:
    """Return a comparison in terms of strict ones, so that it is right where a equals b."""
    if op in ("<", ">"):
        return is_positive(a - b if op == ">" else b - a)
    if op == "!=":
        return _combine("or", is_positive(a - b), is_positive(b - a))
    return _combine("not", _compare({"<=": ">", ">=": "<", "==": "!="}[op], a, b, is_positive))


def _combine(op: str, *conditions: _Locked) -> _Locked:
    """Return `not`, `and` or `or` of conditions that may lie between 0 and 1."""
    a, b = conditions[0].value, conditions[-1].value
    value = 1 - a if op == "not" else a * b if op == "and" else a + b - a * b
    return _Locked(value, total(condition.is_blended for condition in conditions))
