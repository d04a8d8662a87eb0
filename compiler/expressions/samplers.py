"""The sampler of each distribution that a model may draw from.

They are exact up to rounding, and use plain arithmetic alone, so that every vector width gives the same bits.
"""

from collections.abc import Callable

from rxn.compiler.ir import Value
from rxn.compiler.ir.distributions import Distributions
from rxn.compiler.ir.elementary import exp, log
from rxn.dsl.model.maths.distributions import for_every_distribution

_MAX_MEAN = 2.0**60
"""Far past the largest count, and yet a mean at which the Poisson sampler ends."""


def geometric(exponential: Value, scale: Value) -> Value:
    """Return a geometric draw, given a standard exponential one and the scale that `rxn.compiler.plan.draws` finds."""
    return scale.k.intrinsic("floor", exponential * scale)


def _between(low: Value, high: Value, share: Value) -> Value:
    """Return a weighted mean, which unlike low + share (high - low) cannot overflow."""
    return (low * (1 - share) + high * share).max(low).min(high)


def _loguniform(source: Distributions, low: Value, high: Value) -> Value:
    return exp(_between(log(low), log(high), source.generator(0).positive_uniform())).max(low).min(high)


def _normal(source: Distributions, mean: Value, sd: Value) -> Value:
    return mean + sd * source.generator(0).normals()[0]


def _beta(source: Distributions, a: Value, b: Value) -> Value:
    """Return the share of one gamma draw in the sum of two. At small shapes both underflow, so logarithms are used."""
    first, second = (log(source.gamma(0, shape + 1)) - source.generator(0).exponential() / shape for shape in (a, b))
    return 1 / (1 + exp(second - first))


def _negative_binomial(source: Distributions, mean: Value, size: Value) -> Value:
    return source.poisson(0, (source.gamma(0, size) / size * mean).min(_MAX_MEAN))


SAMPLERS: dict[str, Callable[[Distributions, Value, Value], Value]] = {
    "uniform": lambda source, low, high: _between(low, high, source.generator(0).positive_uniform()),
    "loguniform": _loguniform,
    "normal": _normal,
    "lognormal": lambda source, mu, sigma: exp(_normal(source, mu, sigma)),
    "exponential": lambda source, mean, _: mean * source.generator(0).exponential(),
    "gamma": lambda source, shape, scale: source.gamma(0, shape) * scale,
    "beta": _beta,
    "poisson": lambda source, mean, _: source.poisson(0, mean),
    "binomial": lambda source, n, p: source.binomial(0, n, p),
    "geometric": lambda source, _, scale: geometric(source.generator(0).exponential(), scale),
    "negative_binomial": _negative_binomial,
}
"""Each emits scalar code for one draw, given the last two operands of a planned draw. They must be in range."""
for_every_distribution(SAMPLERS)
