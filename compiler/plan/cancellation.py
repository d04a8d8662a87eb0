"""Keeps rounding from making a propensity negative, as it does 0.3 - 0.1 X at X = 3."""

from collections.abc import Callable

from rxn.compiler.plan.indexing import Varies
from rxn.dsl.model.maths.expressions import Expr, apply, fold, rebuild

_ROUNDING = 2.0**-48
"""The error of a sum, as a share of the sizes of its terms."""


def without_negative_rounding(law: Expr, varies: Callable[[Expr], Varies]) -> Expr:
    """Return `law`, in which a difference that is a factor counts as 0 if only rounding has taken it below 0."""

    def operands(node: Expr) -> tuple[Expr, ...]:
        is_moving_sum = node.op == "+" and Varies.WITH_TIME in varies(node)
        return node.args if is_moving_sum or node.op in ("*", "/", "^", "sqrt", "if", "min") else ()

    def is_fixed_sum(node: Expr) -> bool:
        return node.op == "+" and not varies(node)

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if args:
            return rebuild(node, args)
        if node.op != "+" or fold(node, _is_whole, operands=_arithmetic):
            return node
        # A difference of constants within it is no cancellation, as in the common leak + (top - leak) * hill(...).
        size = fold(
            node, _size, operands=lambda part: () if part is not node and is_fixed_sum(part) else _arithmetic(part)
        )
        if size is node:
            return node
        return apply("if", apply("and", apply("<", node, 0), apply(">", node, -_ROUNDING * size)), 0, node)

    return fold(law, visit, operands=operands)


def _arithmetic(node: Expr) -> tuple[Expr, ...]:
    return node.args if node.op in ("+", "neg", "*", "/") else ()


def _is_whole(node: Expr, args: list[bool]) -> bool:
    if args:
        return node.op != "/" and all(args)
    return node.op == "count" or (node.op == "number" and node.value.is_integer())


def _size(node: Expr, args: list[Expr]) -> Expr:
    """Return a part with each subtraction made an addition. One that has none comes back as it is."""
    if node.op == "neg":
        return args[0]
    if node.op == "number" and node.value < 0:
        return -node
    if node.op == "/":
        return rebuild(node, [args[0], node.args[1]])
    return rebuild(node, args) if args else node
