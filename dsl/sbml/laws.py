"""The algebra of kinetic laws: their factors, mass action in them, and the two directions of a reversible one."""

import math
from collections import Counter
from collections.abc import Callable, Collection
from fractions import Fraction
from typing import NamedTuple

from rxn.dsl.model.maths.expressions import (
    ONE,
    ZERO,
    Expr,
    apply,
    fold,
    names_in,
    never_negative,
    product,
    symbol,
    total,
)
from rxn.dsl.model.maths.operations import OPERATIONS
from rxn.dsl.model.model import MAX_ORDER, Side
from rxn.dsl.sbml.constants import Constants

_MAX_STEPS = 2000
_MAX_POWER = 8
_SMALLEST, _LARGEST = Fraction(1e-300), Fraction(1e300)


class Factors(NamedTuple):
    """A product of powers. The coefficient is an exact fraction, so that a unit conversion and its inverse cancel."""

    coefficient: Fraction
    powers: dict[Expr, int]

    def expression(self) -> Expr:
        above = [base**power for base, power in self.powers.items() if power > 0]
        below = [base**-power for base, power in self.powers.items() if power < 0]
        return product([float(self.coefficient), *above]) / product(below)


def factorise(law: Expr) -> Factors:
    """Split `law` into a numeric coefficient and whole powers of its other factors."""
    coefficient, powers, stack = Fraction(1), Counter[Expr](), [(law, 1)]
    for _ in range(_MAX_STEPS):
        if not stack:
            break
        node, power = stack.pop()
        if node.op == "number" and node is not ZERO and math.isfinite(node.value):
            coefficient *= Fraction(node.value) ** power
        elif node.op == "neg":
            coefficient *= -1 if power % 2 else 1
            stack.append((node.args[0], power))
        elif node.op in ("*", "/"):
            stack += [(node.args[1], power if node.op == "*" else -power), (node.args[0], power)]
        elif node.op == "^" and _is_small_power(node.args[1], power):
            stack.append((node.args[0], power * int(node.args[1].value)))
        else:
            powers[node] += power
    if stack or not _SMALLEST < abs(coefficient) < _LARGEST:
        return Factors(Fraction(1), {law: 1})
    return Factors(coefficient, {base: power for base, power in powers.items() if power})


def _is_small_power(exponent: Expr, power: int) -> bool:
    return exponent.op == "number" and exponent.value.is_integer() and abs(exponent.value * power) <= _MAX_POWER


def take_falling(powers: dict[Expr, int], species: Expr) -> int:
    """Remove the longest product x (x - 1) (x - 2) ... of `species` from `powers`, and return its length."""
    order = 0
    while powers.get(factor := species - order, 0) > 0:
        powers[factor] -= 1
        order += 1
    return order


def mass_action(law: Expr, reactants: Side, constants: Constants) -> tuple[Expr, Side] | None:
    """Return the rate constant and reactants, catalysts included, that make `law` mass action; or None."""
    coefficient, powers = factorise(law)
    orders = {base.value: take_falling(powers, base) for base in list(powers) if constants.is_species(base)}
    if (
        any(power and constants.varies(base) for base, power in powers.items())
        or any(orders.get(name, 0) < count for name, count in reactants)
        or sum(orders.values()) > MAX_ORDER
    ):
        return None
    coefficient *= math.prod(map(math.factorial, orders.values()))
    if abs(coefficient) > _LARGEST:
        return None
    return Factors(coefficient, powers).expression(), tuple((dict(reactants) | orders).items())


def vanishes_without(law: Expr, names: Collection[str]) -> bool:
    """Return whether the form of `law` shows that it is 0 when all the named species are 0."""
    absent = {ZERO, *map(symbol, names)}

    def visit(node: Expr, args: list[bool]) -> bool:
        match node.op:
            case "+" | "max" | "min":
                return all(args)
            case "*":
                return any(args)
            case "if":
                return all(args[1:])
            case "^":
                exponent = node.args[1]
                return args[0] and (exponent.value > 0 if exponent.op == "number" else exponent.op == "symbol")
            case op if op in OPERATIONS and OPERATIONS[op].keeps_zero:
                return args[0]
        return node in absent

    return fold(law, visit)


def directions(law: Expr, taken: list[str], made: list[str], constants: Constants) -> tuple[Expr, Expr] | None:
    """Return the forward and backward rates whose difference is `law`, or None if its form does not show them.

    One factor of the law must be a difference, between terms that need the reactants and terms that need the
    products. Other differences, such as x - 1 in a rate of dimerisation, belong to one direction and stay whole.
    """
    inlined = constants.inlined(law)
    coefficient, powers = factorise(inlined)
    signed = _signed_factors(powers, constants, _is_taken_as_positive)
    if not signed:
        return (law, ZERO) if coefficient > 0 else None
    found = []
    for difference in signed:
        if difference.op != "+" or powers[difference] != 1:
            continue
        rest = Factors(abs(coefficient), {**powers, difference: 0}).expression()
        halves: tuple[list[Expr], list[Expr]] = [], []
        for term in _terms(difference):
            factors = factorise(term)
            is_backward = factors.coefficient * coefficient < 0
            halves[is_backward].append(Factors(abs(factors.coefficient), factors.powers).expression())
        forward, backward = (factorise(rest * total(half)).expression() for half in halves)
        if all(halves) and all(
            not needed or vanishes_without(rate, needed) for rate, needed in ((forward, taken), (backward, made))
        ):
            found.append((forward, backward))
    return found[0] if len(found) == 1 else None


def may_be_net(law: Expr, taken: list[str], made: list[str], constants: Constants) -> bool:
    """Return whether the products may make `law` negative when the reactants are gone."""
    inlined = constants.inlined(law)
    if set(made).isdisjoint(names_in(inlined)) or vanishes_without(inlined, taken):
        return False
    return bool(_signed_factors(factorise(inlined).powers, constants, _is_taken_as_positive))


def by_sign(forward: Expr, backward: Expr, constants: Constants) -> tuple[Expr, Expr]:
    """Return rates with the same difference, in which whatever is negative counts for the other direction."""

    def parts(rate: Expr) -> tuple[Expr, Expr]:
        coefficient, powers = factorise(constants.inlined(rate))
        if coefficient > 0 and not _signed_factors(powers, constants, constants.stays_positive):
            return rate, ZERO
        return apply("max", rate, 0), apply("max", -rate, 0)

    (ahead, ahead_reversed), (back, back_reversed) = parts(forward), parts(backward)
    return ahead + back_reversed, back + ahead_reversed


def _signed_factors(powers: dict[Expr, int], constants: Constants, is_positive: Callable[[Expr], bool]) -> list[Expr]:
    """Return the factors that may be negative. `is_positive` says of a name or a constant that it never turns so."""
    unexplained = dict(powers)
    for base in filter(constants.is_species, powers):
        take_falling(unexplained, base)
    return [
        base for base, power in unexplained.items() if power and not _is_never_negative(base, constants, is_positive)
    ]


def _is_taken_as_positive(name: Expr) -> bool:
    """A law is split as its author meant it, and one that turns out negative stops the run."""
    return True


def _terms(difference: Expr) -> list[Expr]:
    """Return the terms of a sum, with nested sums flattened."""
    terms, stack = list[Expr](), [difference]
    while stack:
        node = stack.pop()
        if node.op == "+" and len(terms) + len(stack) < _MAX_STEPS:
            stack += reversed(node.args)
        else:
            terms.append(node)
    return terms


def _is_never_negative(expr: Expr, constants: Constants, is_positive: Callable[[Expr], bool]) -> bool:
    """Return whether the form of `expr`, with the file's parameter values, shows that it is never negative."""

    def visit(node: Expr, args: list[bool]) -> bool:
        if not constants.varies(node):
            return constants.at_start(node) >= 0 and is_positive(node)
        if node.op in ("log", "log10"):
            return node.args[0].op == "+" and ONE in node.args[0].args and args[0]
        return is_positive(node) if node.op == "symbol" else node.op == "time" or never_negative(node, args)

    return fold(expr, visit)
