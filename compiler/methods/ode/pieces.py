"""Numbers the pieces between the jumps and turns of a formula.

A solver's step can pass over a whole pulse, and find the formula the same at both ends. The number of the piece
is then not the same. Formulas of time alone are left to `rxn.runtime.execution.ode.turns`.
"""

import math
from collections.abc import Iterator

from rxn.compiler.plan.plan import Plan
from rxn.dsl.model.expressions import Expr, apply, fold, walk
from rxn.dsl.model.operations import COMPARISONS, Shape, shaped


def compared_in_triggers(plan: Plan) -> list[Expr]:
    triggers = [planned.trigger for planned in plan.events if planned.event.kind in ("when", "stop")]
    return [part for part in walk(*triggers) if part.op in COMPARISONS]


def trigger_pieces(plan: Plan) -> list[Expr]:
    """While none changes, no trigger changes."""
    comparisons = compared_in_triggers(plan)
    return list(dict.fromkeys([*(_side(*part.args) for part in comparisons), *_pieces(comparisons)]))


def law_pieces(plan: Plan) -> list[Expr]:
    return list(dict.fromkeys(_pieces(plan.laws)))


def _pieces(roots: list[Expr]) -> Iterator[Expr]:
    moves: dict[Expr, bool] = {}
    sums: dict[Expr, tuple[Expr, ...]] = {}

    def sums_among_factors(node: Expr, args: list[tuple[Expr, ...]]) -> tuple[Expr, ...]:
        if node.op in ("*", "/", "neg"):
            return tuple(dict.fromkeys(factor for arg in args for factor in arg))
        return (node,) if node.op == "+" and moves[node] else ()

    for root in roots:
        fold(root, lambda node, args: any(args) or node.op in ("count", "auxiliary"), moves)
        fold(root, sums_among_factors, sums)

    def may_change_sign(node: Expr) -> bool:
        return any(part.op == "+" and moves[part] for part in walk(node))

    periodic, turning_at_zero = shaped(Shape.PERIODIC), [*shaped(Shape.VALLEY), "^"]
    for node in (node for node in moves if node.args and moves[node]):
        first, last = node.args[0], node.args[-1]
        match node.op:
            case op if op in (*COMPARISONS, "min", "max"):
                yield _side(first, last)
            case "mod":
                yield apply("floor", first / last)
            case op if op in periodic:
                yield apply("floor", first / (math.pi / 2))
            case op if op in turning_at_zero and may_change_sign(first):
                yield _side(first, 0)
            case "*" if sums[first] and sums[last]:
                yield from (_side(factor, 0) for factor in sums[node])


def _side(a: Expr, b: Expr | float) -> Expr:
    return apply(">", a, b) - apply("<", a, b)
