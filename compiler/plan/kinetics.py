"""Propensities of reactions, and the recognition of mass action in any law."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

from rxn.compiler.plan.plan import count
from rxn.dsl.model.maths.expressions import ONE, ZERO, Expr, apply, product

Needs = Sequence[tuple[int, int]]
"""Indices of counts, and how many of each a firing takes."""

_MAX_FACTORS = 500


class MassAction(NamedTuple):
    """A rate constant times counts. A count that stands n times in `factors` means x (x - 1) ... (x - n + 1)."""

    constant: Expr
    factors: tuple[int, ...]

    def law(self) -> Expr:
        """Return the propensity. No factor can fall below zero, so that its bounds cannot either."""
        earlier = [self.factors[:position].count(index) for position, index in enumerate(self.factors)]
        left = (apply("max", count(i) - n, 0) if n else count(i) for i, n in zip(self.factors, earlier, strict=True))
        return product([self.constant, *left])

    def flux(self) -> Expr:
        """Return the rate for real amounts, with x^n in position of x (x - 1) ..."""
        return product([self.constant, *(count(index) ** order for index, order in Counter(self.factors).items())])


def combinatorial(rate: Expr, needs: Needs, volume: Expr) -> MassAction:
    """Return mass action with the propensity k V^(1 - order) times the number of ways to pick the reactants."""
    factors = tuple([index for index, needed in needs for _ in range(needed)])
    if volume is not ONE and len(factors) != 1:
        rate = rate / volume ** (len(factors) - 1) if factors else rate * volume
    if len(factors) > len(needs):
        rate = rate / math.prod(float(math.factorial(needed)) for _, needed in needs)
    return MassAction(rate, factors)


def guarded(law: Expr, needs: Needs, is_real: bool = False, otherwise: Expr = ZERO) -> Expr:
    """Return `law`, or `otherwise` when a reactant is missing. Of a real amount, any part of the last will do."""
    present = [apply(">", count(i), needed - 1) if is_real else apply(">=", count(i), needed) for i, needed in needs]
    return apply("if", reduce(lambda a, b: apply("and", a, b), present), law, otherwise) if present else law


def recognise(law: Expr, needs: Needs, is_constant: Callable[[Expr], bool]) -> MassAction | None:
    """Return `law` as mass action if it has that form and is 0 whenever a reactant is missing, or else None."""
    constants: list[Expr] = []
    factors: list[tuple[int, float]] = []
    stack = [law]
    for _ in range(_MAX_FACTORS):
        if not stack:
            break
        node = stack.pop()
        if is_constant(node):
            constants.append(node)
        elif node.op == "*":
            stack += reversed(node.args)
        elif node.op == "/" and is_constant(node.args[1]):
            stack += [1 / node.args[1], node.args[0]]
        elif node.op == "count":
            factors.append((node.value, 0))
        elif (shifted := _shifted_count(node)) is not None:
            factors.append(shifted)
        else:
            return None
    offsets = Counter(factors)
    orders = Counter(index for index, _ in offsets.elements())
    falling = Counter((index, -n) for index, order in orders.items() for n in range(order))
    if stack or offsets != falling or any(orders[index] < needed for index, needed in needs):
        return None
    return MassAction(product(constants), tuple(orders.elements()))


def _shifted_count(node: Expr) -> tuple[int, float] | None:
    if node.op == "max" and node.args[1].op == "number" and node.args[1].value == 0:
        node = node.args[0]
    if node.op == "+" and [term.op for term in node.args] == ["count", "number"]:
        return node.args[0].value, node.args[1].value
    return None
