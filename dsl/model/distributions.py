"""The closed table of the distributions that a model may draw from.

A draw is a node of an expression, made by `draw`. Its number tells it from other draws of the same expression, so
`normal(0, 1) - normal(0, 1)` has two. Each expression of a model makes its own draws, whatever their numbers.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import TypeVar

from rxn.dsl.model.expressions import Expr, Operand, apply, number, walk

T = TypeVar("T")

_MAX_COUNT = 2**52


@dataclass(frozen=True)
class Distribution:
    """One family of distributions. Its functions take an expression for each argument, and return an expression."""

    arguments: tuple[str, ...]
    requirement: str
    """What `holds` asks of the arguments, in words."""
    holds: Callable[..., Expr]
    mean: Callable[..., Expr]
    is_whole: bool = False
    """Whether a draw is a whole number from 0 up, and not a real."""
    with_unit: tuple[int, ...] = ()
    """The arguments that have the unit of the draw, which for a whole draw is a count. The rest are pure numbers."""

    def is_valid(self, *args: Expr) -> Expr:
        """Return the condition that the arguments are finite and meet the `requirement`."""
        return _all(self.holds(*args), *(apply("<", apply("abs", arg), math.inf) for arg in args))


def _all(*conditions: Expr) -> Expr:
    return reduce(lambda a, b: apply("and", a, b), conditions)


def _ordered(*values: Operand) -> Expr:
    return _all(*(apply("<=", low, high) for low, high in pairwise(values)))


def _positive(value: Expr) -> Expr:
    return apply(">", value, 0)


def _logarithmic_mean(a: Expr, b: Expr) -> Expr:
    return apply("if", apply("==", a, b), a, (b - a) / apply("log", b / a))


def _is_binomial(n: Expr, p: Expr) -> Expr:
    return _all(_ordered(0, n, _MAX_COUNT), apply("==", n, apply("floor", n)), _ordered(0, p, 1))


def _of_counts(arguments: tuple[str, ...], requirement: str, holds: Callable[..., Expr]) -> Distribution:
    """Return the entry of a distribution of counts whose first argument is its mean."""
    return Distribution(arguments, requirement, holds, lambda mean, *_: mean, is_whole=True, with_unit=(0,))


DISTRIBUTIONS: dict[str, Distribution] = {
    "uniform": Distribution(("a", "b"), "a <= b", _ordered, lambda a, b: (a + b) / 2, with_unit=(0, 1)),
    "loguniform": Distribution(
        ("a", "b"), "0 < a <= b", lambda a, b: _all(_positive(a), _ordered(a, b)), _logarithmic_mean, with_unit=(0, 1)
    ),
    "normal": Distribution(
        ("mean", "sd"), "sd >= 0", lambda mean, sd: _ordered(0, sd), lambda mean, sd: mean, with_unit=(0, 1)
    ),
    "lognormal": Distribution(
        ("mu", "sigma"),
        "sigma >= 0",
        lambda mu, sigma: _ordered(0, sigma),
        lambda mu, sigma: apply("exp", mu + sigma**2 / 2),
    ),
    "exponential": Distribution(
        ("mean",), "mean >= 0", lambda mean: _ordered(0, mean), lambda mean: mean, with_unit=(0,)
    ),
    "gamma": Distribution(
        ("shape", "scale"),
        "shape > 0 and scale >= 0",
        lambda shape, scale: _all(_positive(shape), _ordered(0, scale)),
        lambda shape, scale: shape * scale,
        with_unit=(1,),
    ),
    "beta": Distribution(
        ("a", "b"), "a > 0 and b > 0", lambda a, b: _all(_positive(a), _positive(b)), lambda a, b: a / (a + b)
    ),
    "poisson": _of_counts(("mean",), "0 <= mean <= 2^52", lambda mean: _ordered(0, mean, _MAX_COUNT)),
    "binomial": Distribution(
        ("n", "p"),
        "a whole n from 0 to 2^52, and 0 <= p <= 1",
        _is_binomial,
        lambda n, p: n * p,
        is_whole=True,
        with_unit=(0,),
    ),
    "geometric": _of_counts(("mean",), "0 <= mean <= 2^52", lambda mean: _ordered(0, mean, _MAX_COUNT)),
    "negative_binomial": _of_counts(
        ("mean", "size"),
        "0 <= mean <= 2^52 and size > 0",
        lambda mean, size: _all(_ordered(0, mean, _MAX_COUNT), _positive(size)),
    ),
}


def for_every_distribution(rules: Mapping[str, T]) -> Mapping[str, T]:
    """Return a back end's rules, after checking that it has one for each distribution and no other."""
    if unmatched := rules.keys() ^ DISTRIBUTIONS.keys():
        raise NotImplementedError(f"these distributions lack a rule, or are not in the table: {sorted(unmatched)}")
    return rules


def draw(name: str, *args: Operand, serial: int = 0) -> Expr:
    """Return a draw from the named distribution. Its `value` is the name and the `serial` number."""
    return Expr("draw", tuple(arg if isinstance(arg, Expr) else number(arg) for arg in args), (name, serial))


def draws_in(*roots: Expr) -> list[Expr]:
    """Return the draws that the expressions make directly, once each."""
    return [node for node in walk(*roots) if node.op == "draw"]
