"""Propensities of reactions, and the recognition of mass action in any law."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

from rxn.compiler.plan.plan import count
from rxn.dsl.model.expressions import ONE, Expr, apply, product

Needs = Sequence[tuple[int, int]]
"""Indices of counts, and how many of each a firing takes."""

_MAX_FACTORS = 500


class MassAction(NamedTuple):
    constant: Expr
    factors: tuple[int, ...]

    def law(self) -> Expr:
        """With no factor below zero, so that its bounds are not either."""
        earlier = [self.factors[:place].count(index) for place, index in enumerate(self.factors)]
        left = (apply("max", count(i) - n, 0) if n else count(i) for i, n in zip(self.factors, earlier, strict=True))
        return product([self.constant, *left])

    def flux(self) -> Expr:
        """For real amounts: x^n in place of x (x - 1) ..."""
        return product([self.constant, *(count(index) ** order for index, order in Counter(self.factors).items())])


def combinatorial(rate: Expr, needs: Needs, volume: Expr) -> MassAction:
    """k V^(1 - order) times the number of ways to pick the reactants."""
    factors = tuple(index for index, needed in needs for _ in range(needed))
    if volume is not ONE and len(factors) != 1:
        rate = rate / volume ** (len(factors) - 1) if factors else rate * volume
    if len(factors) > len(needs):
        rate = rate / math.prod(float(math.factorial(needed)) for _, needed in needs)
    return MassAction(rate, factors)


def guarded(law: Expr, needs: Needs, is_real: bool = False) -> Expr:
    """`law`, but 0 without the reactants. Of a real amount, any part of the last molecule is enough."""
    present = [apply(">", count(i), needed - 1) if is_real else apply(">=", count(i), needed) for i, needed in needs]
    return apply("if", reduce(lambda a, b: apply("and", a, b), present), law, 0) if present else law


def recognise(law: Expr, needs: Needs, is_constant: Callable[[Expr], bool]) -> MassAction | None:
    """`law` as a constant times x (x - 1) ... for some counts x, if that is 0 whenever a reactant is missing."""
    constant, offsets, stack = ONE, Counter[tuple[int, float]](), [law]
    for _ in range(_MAX_FACTORS):
        if not stack:
            break
        node = stack.pop()
        if is_constant(node):
            constant *= node
        elif node.op == "*":
            stack += reversed(node.args)
        elif node.op == "/" and is_constant(node.args[1]):
            stack += [1 / node.args[1], node.args[0]]
        elif node.op == "count":
            offsets[node.value, 0] += 1
        elif (shifted := _shifted_count(node)) is not None:
            offsets[shifted] += 1
        else:
            return None
    orders = Counter(index for index, _ in offsets.elements())
    falling = Counter((index, -n) for index, order in orders.items() for n in range(order))
    if stack or offsets != falling or any(orders[index] < needed for index, needed in needs):
        return None
    return MassAction(constant, tuple(orders.elements()))


def _shifted_count(node: Expr) -> tuple[int, float] | None:
    if node.op == "max" and node.args[1].op == "number" and node.args[1].value == 0:
        node = node.args[0]
    if node.op == "+" and [term.op for term in node.args] == ["count", "number"]:
        return node.args[0].value, node.args[1].value
    return None
