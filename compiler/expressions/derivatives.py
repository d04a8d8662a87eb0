"""The derivative reading: how an expression changes with each count."""

import math

from rxn.dsl.model.expressions import ONE, ZERO, Expr, apply, fold, total
from rxn.dsl.model.operations import CONDITIONS

Gradient = dict[int, Expr]
"""By the index of a count. Those that the expression does not vary with are left out."""


def gradient(expr: Expr, memo: dict[Expr, Gradient] | None = None) -> Gradient:
    """Where an expression jumps or bends, this is the slope on one side."""

    def visit(node: Expr, args: list[Gradient]) -> Gradient:
        if node.op == "count":
            return {node.value: ONE}
        if node.op in ("floor", "ceil", *CONDITIONS) or not any(args):
            return {}
        if node.op in ("if", "min", "max"):  # the branch not taken may be undefined
            first = node.args[0] if node.op == "if" else apply("<=" if node.op == "min" else ">=", *node.args)
            a, b = args[-2:]
            return {index: apply("if", first, a.get(index, ZERO), b.get(index, ZERO)) for index in a | b}
        terms: dict[int, list[Expr]] = {}
        for partial, inner in zip(_partials(node), args, strict=True):
            for index, slope in inner.items():
                terms.setdefault(index, []).append(partial * slope)
        return {index: total(added) for index, added in terms.items()}

    return fold(expr, visit, memo)


def _partials(node: Expr) -> list[Expr]:
    """With respect to each operand."""
    a, b = node.args[0], node.args[-1]
    match node.op:
        case "+":
            return [ONE] * len(node.args)
        case "neg":
            return [-ONE]
        case "*":
            return [b, a]
        case "/":
            return [1 / b, -node / b]
        case "^":
            return [b * a ** (b - 1), node * apply("log", a)]
        case "mod":
            return [ONE, -apply("floor", a / b)]
        case "hill" | "repress":
            half, ratio = node.args[1], a / node.args[1]
            rise = ratio ** (b - 1) * apply("repress", *node.args) ** 2
            rise = rise if node.op == "hill" else -rise
            return [rise * b / half, -rise * b * ratio / half, rise * ratio * apply("log", ratio)]
        case "mm":
            return [node.args[1] * b / (b + a) ** 2, a / (b + a), -node / (b + a)]
    slopes = {
        "exp": node,
        "log": 1 / a,
        "log10": 1 / (a * math.log(10)),
        "sqrt": 0.5 / node,
        "abs": apply("if", apply("<", a, 0), -1, 1),
        "sin": apply("cos", a),
        "cos": -apply("sin", a),
        "tan": 1 + node * node,
        "tanh": 1 - node * node,
    }
    return [slopes[node.op]]
