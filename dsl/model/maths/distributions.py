"""The closed table of the distributions that a model may draw from.

A draw is a node of an expression, made by `draw`. Its number tells it from other draws of the same expression, so
`normal(0, 1) - normal(0, 1)` has two. Each expression of a model makes its own draws, whatever their numbers.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import TypeVar

from rxn.dsl.model.maths.expressions import Expr, Operand, apply, fold, number, rebuild, walk

T = TypeVar("T")

_MAX_COUNT = 2**52
_LINEAR_IN = {"neg": (0,), "*": (0, 1), "/": (0,), "if": (1, 2)}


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
    linear_in: tuple[int, ...] = (0, 1)
    """The arguments in each of which the mean is linear, so that a random one may be replaced by its own mean."""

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
        ("a", "b"),
        "0 < a <= b",
        lambda a, b: _all(_positive(a), _ordered(a, b)),
        _logarithmic_mean,
        with_unit=(0, 1),
        linear_in=(),
    ),
    "normal": Distribution(
        ("mean", "sd"), "sd >= 0", lambda mean, sd: _ordered(0, sd), lambda mean, sd: mean, with_unit=(0, 1)
    ),
    "lognormal": Distribution(
        ("mu", "sigma"),
        "sigma >= 0",
        lambda mu, sigma: _ordered(0, sigma),
        lambda mu, sigma: apply("exp", mu + sigma**2 / 2),
        linear_in=(),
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
        ("a", "b"),
        "a > 0 and b > 0",
        lambda a, b: _all(_positive(a), _positive(b)),
        lambda a, b: a / (a + b),
        linear_in=(),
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


def out_of_range(name: str, given: Sequence[float]) -> str:
    """Return the message for a draw whose arguments do not meet the requirement."""
    entry = DISTRIBUTIONS[name]
    values = " and ".join(f"{argument} = {value:.10g}" for argument, value in zip(entry.arguments, given, strict=False))
    requirement = entry.requirement if all(map(math.isfinite, given[: len(entry.arguments)])) else "finite arguments"
    return f"'{name}' needs {requirement}, but is given {values}"


def expected_value(expr: Expr) -> Expr | None:
    """Return the mean of an expression over its draws, or None unless it is linear in each of them.

    The mean is NaN where the arguments of a draw are out of range.
    """

    def visit(node: Expr, parts: list[tuple[Expr, frozenset[Expr]] | None]) -> tuple[Expr, frozenset[Expr]] | None:
        known = [part for part in parts if part]
        means, draws = [mean for mean, _ in known], frozenset[Expr]().union(*(draws for _, draws in known))
        entry = DISTRIBUTIONS[node.value[0]] if node.op == "draw" else None
        linear = entry.linear_in if entry else _LINEAR_IN.get(node.op, ())
        are_independent = node.op in ("+", "if") or len(draws) == sum(len(own) for _, own in known)
        is_linear = node.op == "+" or all(n in linear for n, (_, own) in enumerate(known) if own)
        if len(known) < len(parts) or not is_linear or not are_independent:
            return None
        if not entry:
            return rebuild(node, means), draws
        # The mean of a number of trials, like any amount in the rate equations, need not be whole.
        tested = [apply("ceil", means[0]), means[1]] if node.value[0] == "binomial" else means
        return apply("if", entry.is_valid(*tested), entry.mean(*means), math.nan), draws | {node}

    found = fold(expr, visit)
    return found[0] if found else None
