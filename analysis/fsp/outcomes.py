"""Lists the outcomes of expressions that hold draws of counts, with their probabilities."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from rxn.compiler.plan.initial_rules import is_count, nearest_count
from rxn.compiler.plan.plan import Plan
from rxn.dsl.model.maths.distributions import DISTRIBUTIONS, draws_in
from rxn.dsl.model.maths.expressions import NAN, Expr, apply, evaluate, fold, number, rebuild
from rxn.runtime.memory import require_memory

_NEGLIGIBLE = 1e-22
"""The probability of the values of one draw that are left out, at most."""
_REMEDY = "'rxn run' samples such a model"


def _log_poisson(k: Any, mean: float, _: float) -> Any:
    return special.xlogy(k, mean) - mean - special.gammaln(k + 1)


def _log_binomial(k: Any, n: float, p: float) -> Any:
    ways = -np.log1p(n) - special.betaln(k + 1, np.maximum(n - k, 0) + 1)
    return np.where(k <= n, ways + special.xlogy(k, p) + special.xlog1py(np.maximum(n - k, 0), -p), -np.inf)


def _log_negative_binomial(k: Any, mean: float, size: float) -> Any:
    ways = -np.log(k + size) - special.betaln(k + 1, size)
    return ways + special.xlogy(k, mean / (mean + size)) - size * np.log1p(mean / size)


_LOG_PROBABILITIES: dict[str, Callable[[Any, float, float], Any]] = {
    "poisson": _log_poisson,
    "binomial": _log_binomial,
    "geometric": lambda k, mean, _: _log_negative_binomial(k, mean, 1),
    "negative_binomial": _log_negative_binomial,
}
"""These take the two operands that a plan gives a draw. They stand in for `scipy.stats`, which is slow to import."""


class Outcomes(NamedTuple):
    """Each outcome's row among the given states, its value of each expression, and its probability."""

    rows: NDArray[np.int64]
    values: list[NDArray[np.float64]]
    probabilities: NDArray[np.float64]


def outcomes(plan: Plan, expressions: list[Expr], leaves: dict[Expr, Any], states: int) -> Outcomes:
    """Return the joint outcomes of the expressions in some states, given each leaf's value in all or in each.

    A draw whose arguments are out of range has the one outcome NaN.
    """
    if states > 1 and not any(map(np.ndim, leaves.values())):  # every state has the same outcomes
        _, once, chances = outcomes(plan, expressions, leaves, 1)
        require_memory(80 * states * len(chances), "the outcomes of the draws", _REMEDY)
        rows = np.repeat(np.arange(states), len(chances))
        return Outcomes(rows, [np.tile(each, states) for each in once], np.tile(chances, states))
    rows, probabilities = np.arange(states), np.ones(states)
    for draw in sorted(draws_in(*expressions), key=lambda draw: draw.value):  # inner draws are numbered first
        known = dict(leaves)
        operands = np.array([np.zeros(len(rows)) + evaluate(arg, known) for arg in draw.args]).T
        cases, case_of_row = np.unique(np.where(operands[:, :1] != 0, operands, 0), axis=0, return_inverse=True)
        supports = [_support(plan.randomness.sites[draw.value].distribution, *case) for case in cases]
        sizes = np.array([len(values) for values, _ in supports], np.int64)
        repeats = sizes[case_of_row]
        require_memory(8 * int(repeats.sum()) * (10 + 2 * len(leaves)), "the outcomes of the draws", _REMEDY)
        parents = np.repeat(np.arange(len(rows)), repeats)
        entries = np.arange(len(parents)) + (np.cumsum(sizes)[case_of_row] - np.cumsum(repeats))[parents]
        values, weights = np.concatenate([np.empty((2, 0)), *supports], axis=1)[:, entries]
        leaves = {leaf: value[parents] if np.ndim(value) else value for leaf, value in leaves.items()} | {draw: values}
        rows, probabilities = rows[parents], probabilities[parents] * weights
    return Outcomes(rows, [np.zeros(len(rows)) + evaluate(expr, leaves) for expr in expressions], probabilities)


def _support(distribution: str, is_valid: float, first: float, second: float) -> NDArray[np.float64]:
    """Return the values that a draw can take, and below them their probabilities."""
    if not is_valid:
        return np.array([[np.nan], [1.0]])
    size = 2 * int(first) + 64
    while True:
        require_memory(64 * size, f"the outcomes of '{distribution}'", _REMEDY)
        probabilities = np.exp(_LOG_PROBABILITIES[distribution](np.arange(size), first, second))
        if probabilities[size // 2 :].sum() < _NEGLIGIBLE / 4:
            break
        size *= 2
    tails = np.minimum(np.cumsum(probabilities), np.cumsum(probabilities[::-1])[::-1])
    values = np.flatnonzero(tails > _NEGLIGIBLE / 4)
    return np.array([values, probabilities[values] / probabilities.sum()])


def as_count(plan: Plan, species: int, amount: Expr) -> Expr:
    """Return an amount of a species as a count, or NaN where a run would refuse it."""
    may_round = apply("and", number(plan.model.species[species].rounded), apply(">=", amount, 0))
    return apply("if", is_count(amount, may_round), nearest_count(amount), NAN)


def at_means(plan: Plan, expr: Expr) -> Expr:
    """Return `expr` with each draw replaced by its mean."""

    def visit(node: Expr, args: list[Expr]) -> Expr:
        if node.op != "draw":
            return rebuild(node, args)
        return DISTRIBUTIONS[plan.randomness.sites[node.value].distribution].mean(*args[1:])

    return fold(expr, visit)
