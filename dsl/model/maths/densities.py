"""The log density of each distribution as an expression, so that NumPy and generated code evaluate the same one."""

import math
from collections.abc import Callable, Mapping

from rxn.dsl.model.maths.distributions import DISTRIBUTIONS, for_every_distribution
from rxn.dsl.model.maths.expressions import NAN, ONE, ZERO, Expr, apply, number, product

IMPOSSIBLE = number(-math.inf)
"""The log density outside a distribution's support."""

_HALF_LOG_TAU = math.log(math.tau) / 2
_SHIFT = 8
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)


def log_density(name: str, x: Expr, *args: Expr) -> Expr:
    """Return the log density at `x`, or for a distribution of counts the log probability.

    It is NaN if the arguments are invalid, and infinite at the one value of a distribution that has no spread.
    """
    distribution = DISTRIBUTIONS[name]
    value = _RULES[name](x, *args)
    if distribution.is_whole:
        value = _within(apply("and", apply(">=", x, 0), apply("==", x, apply("floor", x))), value)
    return apply("if", distribution.holds(*args), value, NAN)


def log_gamma(x: Expr) -> Expr:
    """Return the logarithm of the gamma function for x > 0, within 1e-12, by Stirling's series at x + 8."""
    z, series = x + _SHIFT, ZERO
    for coefficient in reversed(_STIRLING):
        series = series / (z * z) + coefficient
    rising = product((x + n) / z for n in range(_SHIFT))
    return (x - 0.5) * _log(z) - z + _HALF_LOG_TAU + series / z - _log(rising)


def _log(x: Expr) -> Expr:
    return apply("log", x)


def _times_log(factor: Expr, x: Expr) -> Expr:
    """Return factor * log(x), which is 0 if the factor is, even where x is 0."""
    return apply("if", apply("==", factor, 0), 0, factor * _log(x))


def _within(condition: Expr, value: Expr) -> Expr:
    return apply("if", condition, value, IMPOSSIBLE)


def _between(low: Expr | float, x: Expr, high: Expr | float) -> Expr:
    return apply("and", apply("<=", low, x), apply("<=", x, high))


def _normal(x: Expr, mean: Expr, sd: Expr) -> Expr:
    z = (x - mean) / sd
    point = _within(apply("==", x, mean), number(math.inf))
    return apply("if", apply(">", sd, 0), -0.5 * z * z - _log(sd) - _HALF_LOG_TAU, point)


def _gamma(x: Expr, shape: Expr, scale: Expr) -> Expr:
    value = _times_log(shape - 1, x / scale) - x / scale - _log(scale) - log_gamma(shape)
    point = _within(apply("==", x, 0), number(math.inf))
    return apply("if", apply(">", scale, 0), _within(apply(">=", x, 0), value), point)


def _beta(x: Expr, a: Expr, b: Expr) -> Expr:
    value = _times_log(a - 1, x) + _times_log(b - 1, 1 - x) + log_gamma(a + b) - log_gamma(a) - log_gamma(b)
    return _within(_between(0, x, 1), value)


def _binomial(x: Expr, n: Expr, p: Expr) -> Expr:
    ways = log_gamma(n + 1) - log_gamma(x + 1) - log_gamma(n - x + 1)
    return _within(apply("<=", x, n), ways + _times_log(x, p) + _times_log(n - x, 1 - p))


def _negative_binomial(x: Expr, mean: Expr, size: Expr) -> Expr:
    ways = log_gamma(x + size) - log_gamma(size) - log_gamma(x + 1)
    return ways + size * _log(size / (mean + size)) + _times_log(x, mean / (mean + size))


_RULES: Mapping[str, Callable[..., Expr]] = for_every_distribution(
    {
        "uniform": lambda x, a, b: _within(_between(a, x, b), -_log(b - a)),
        "loguniform": lambda x, a, b: _within(_between(a, x, b), -_log(x * _log(b / a))),
        "normal": _normal,
        "lognormal": lambda x, mu, sigma: _within(apply(">", x, 0), _normal(_log(x), mu, sigma) - _log(x)),
        "exponential": lambda x, mean: _gamma(x, ONE, mean),
        "gamma": _gamma,
        "beta": _beta,
        "poisson": lambda x, mean: _times_log(x, mean) - mean - log_gamma(x + 1),
        "binomial": _binomial,
        "geometric": lambda x, mean: _times_log(x, mean / (mean + 1)) - _log(mean + 1),
        "negative_binomial": _negative_binomial,
    }
)
