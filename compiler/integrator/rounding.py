"""Estimates the rounding error of a rate in which terms cancel, as they do in `1 - exp(-x)` near 0."""

from typing import NamedTuple

from rxn.dsl.model.maths.derivatives import gradient
from rxn.dsl.model.maths.expressions import ZERO, Expr, apply, fold, substitute, total

_OPERAND = Expr("count", value=-1)


class Cancellation(NamedTuple):
    terms: Expr = ZERO
    varies: bool = False
    can_saturate: bool = False
    """Whether it is more than a polynomial. The Jacobian shows how large the terms of a polynomial are."""


def cancelled_terms(rate: Expr, memo: dict[Expr, Cancellation]) -> Expr:
    """Return the size of the terms that may cancel within `rate`, each weighted by its effect on the rate."""
    return fold(rate, _visit, memo).terms


def _visit(node: Expr, args: list[Cancellation]) -> Cancellation:
    if not any(arg.varies for arg in args):
        return Cancellation(varies=node.op == "count")
    is_polynomial = node.op in ("+", "neg", "*", "if") or (node.op == "/" and not args[1].varies)
    can_saturate = not is_polynomial or any(arg.can_saturate for arg in args)
    terms = [_effect(node, place) * arg.terms for place, arg in enumerate(args) if arg.terms is not ZERO]
    if node.op == "+" and any(term.op == "neg" or (term.op == "number" and term.value < 0) for term in node.args):
        terms += [apply("abs", term) for term, arg in zip(node.args, args, strict=True) if arg.can_saturate]
    return Cancellation(total(terms), True, can_saturate)


def _effect(node: Expr, place: int) -> Expr:
    """Return the size of the derivative of an operation with respect to one operand."""
    marked = Expr(node.op, (*node.args[:place], _OPERAND, *node.args[place + 1 :]))
    slope = gradient(marked, {other: {} for other in node.args}).get(_OPERAND.value, ZERO)
    return apply("abs", substitute(slope, {_OPERAND: node.args[place]}))
