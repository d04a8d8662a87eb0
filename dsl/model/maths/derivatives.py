"""Symbolic derivatives of an expression with respect to each count."""

import math
from collections.abc import Callable, Mapping

from rxn.dsl.model.maths.expressions import ONE, ZERO, Expr, apply, fold, total
from rxn.dsl.model.maths.operations import CONDITIONS, STEPS, for_every_operation

Gradient = dict[int, Expr]
"""The partial derivatives, by the index of a count. Counts that the expression does not vary with are left out."""
_Rule = Callable[[Expr, list[Gradient]], Gradient]


def gradient(expr: Expr, memo: dict[Expr, Gradient] | None = None) -> Gradient:
    """Return the partial derivatives of `expr`. At a jump or a kink they are those of one side."""

    def visit(node: Expr, args: list[Gradient]) -> Gradient:
        if node.op == "count":
            return {node.value: ONE}
        return _RULES[node.op](node, args) if any(args) else {}

    return fold(expr, visit, memo)


def _chain_rule(partials: Callable[..., list[Expr]]) -> _Rule:
    def rule(node: Expr, args: list[Gradient]) -> Gradient:
        terms: dict[int, list[Expr]] = {}
        for partial, inner in zip(partials(node, *node.args), args, strict=True):
            for index, slope in inner.items():
                terms.setdefault(index, []).append(partial * slope)
        return {index: total(added) for index, added in terms.items()}

    return rule


def _of_branch_taken(node: Expr, args: list[Gradient]) -> Gradient:
    """Select between the gradients of two branches. The chain rule will not do: one branch may be undefined."""
    first = node.args[0] if node.op == "if" else apply("<=" if node.op == "min" else ">=", *node.args)
    a, b = args[-2:]
    return {index: apply("if", first, a.get(index, ZERO), b.get(index, ZERO)) for index in a | b}


def _hill_partials(node: Expr, x: Expr, half: Expr, n: Expr) -> list[Expr]:
    ratio = x / half
    rise = ratio ** (n - 1) * apply("repress", x, half, n) ** 2
    rise = rise if node.op == "hill" else -rise
    return [rise * n / half, -rise * n * ratio / half, rise * ratio * apply("log", ratio)]


_PARTIALS: dict[str, Callable[..., list[Expr]]] = {
    "+": lambda y, *terms: [ONE] * len(terms),
    "neg": lambda y, x: [-ONE],
    "*": lambda y, a, b: [b, a],
    "/": lambda y, a, b: [1 / b, -y / b],
    "^": lambda y, a, b: [b * a ** (b - 1), y * apply("log", a)],
    "mod": lambda y, a, b: [ONE, -apply("floor", a / b)],
    "hill": _hill_partials,
    "repress": _hill_partials,
    "mm": lambda y, x, vmax, km: [vmax * km / (km + x) ** 2, x / (km + x), -y / (km + x)],
    "exp": lambda y, x: [y],
    "log": lambda y, x: [1 / x],
    "log10": lambda y, x: [1 / (x * math.log(10))],
    "sqrt": lambda y, x: [0.5 / y],
    "abs": lambda y, x: [apply("if", apply("<", x, 0), -1, 1)],
    "sin": lambda y, x: [apply("cos", x)],
    "cos": lambda y, x: [-apply("sin", x)],
    "tan": lambda y, x: [1 + y * y],
    "tanh": lambda y, x: [1 - y * y],
    "asin": lambda y, x: [1 / apply("sqrt", (1 - x) * (1 + x))],
    "acos": lambda y, x: [-1 / apply("sqrt", (1 - x) * (1 + x))],
    "atan": lambda y, x: [1 / (1 + x * x)],
    "sinh": lambda y, x: [apply("cosh", x)],
    "cosh": lambda y, x: [apply("sinh", x)],
    "asinh": lambda y, x: [1 / apply("cosh", y)],
    "acosh": lambda y, x: [1 / apply("sinh", y)],
    "atanh": lambda y, x: [1 / ((1 - x) * (1 + x))],
}
"""The derivatives with respect to each operand, given the operation's value `y` and its operands."""

_RULES: Mapping[str, _Rule] = for_every_operation(
    {
        **dict.fromkeys((*STEPS, *CONDITIONS), lambda node, args: {}),
        **dict.fromkeys(("if", "min", "max"), _of_branch_taken),
        **{op: _chain_rule(partials) for op, partials in _PARTIALS.items()},
    }
)
