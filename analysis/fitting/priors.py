"""Priors, each as an increasing function of a standard normal variable.

Samplers work on those variables, called *scores*. So they meet no bounds, no scales and no whole numbers, and the
prior density is the same for every parameter.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from rxn.analysis.fitting.data import Vector
from rxn.analysis.fitting.noise import first_call
from rxn.dsl.errors import UsageError, error_at, warn
from rxn.dsl.language.queries import read_queries
from rxn.dsl.language.values import has_unit
from rxn.dsl.model.maths.densities import log_density
from rxn.dsl.model.maths.distributions import DISTRIBUTIONS, for_every_distribution
from rxn.dsl.model.maths.expressions import Expr, evaluate, number, symbol
from rxn.dsl.model.model import Species
from rxn.runtime.arguments.inputs import Inputs

MAX_SCORE = 8.0
"""Beyond this the normal distribution function is 1 to rounding. It cuts off 1e-15 of a prior."""

_QUANTILES: Mapping[str, Callable[..., Any]] = for_every_distribution(
    {
        "uniform": lambda p, a, b: a + (b - a) * p,
        "loguniform": lambda p, a, b: np.clip(a * (b / a) ** p, a, b),
        "normal": lambda p, mean, sd: mean + sd * special.ndtri(p),
        "lognormal": lambda p, mu, sigma: np.exp(mu + sigma * special.ndtri(p)),
        "exponential": lambda p, mean: -mean * np.log1p(-p),
        "gamma": lambda p, shape, scale: scale * special.gammaincinv(shape, p),
        "beta": lambda p, a, b: special.betaincinv(a, b, p),
        "poisson": stats.poisson.ppf,
        "binomial": stats.binom.ppf,
        "geometric": lambda p, mean: stats.nbinom.ppf(p, 1, 1 / (1 + mean)),
        "negative_binomial": lambda p, mean, size: stats.nbinom.ppf(p, size, size / (size + mean)),
    }
)


@dataclass(frozen=True)
class Prior:
    """The prior of one parameter or initial count, in molecules, seconds and micrometres."""

    name: str
    distribution: str
    arguments: Sequence[float]
    is_count: bool
    """Whether values are rounded to whole numbers."""

    def __str__(self) -> str:
        return f"{self.distribution}({', '.join(f'{argument:g}' for argument in self.arguments)})"

    @property
    def is_logarithmic(self) -> bool:
        return self.distribution in ("loguniform", "lognormal")

    @property
    def is_bounded(self) -> bool:
        """Whether the two arguments are the ends of the range."""
        return self.distribution in ("uniform", "loguniform")

    def value(self, score: Any) -> Any:
        """Return the value for a score, or the values for an array of them."""
        value = self.unrounded(score)
        return np.floor(value + 0.5) if self.is_count else value

    def score(self, value: float) -> float:
        """Return roughly the score of a value, or 0 if the value lies far out."""
        grid = np.linspace(-3, 3, 601)
        return float(np.interp(value, self.unrounded(grid), grid, left=0, right=0))

    def log_density(self, score: Any) -> Any:
        """Return the log density of the value, or of its logarithm if the prior `is_logarithmic`."""
        value, x = self.unrounded(score), symbol("x")
        density = evaluate(log_density(self.distribution, x, *map(number, self.arguments)), {x: value})
        return density + np.log(value) if self.is_logarithmic else density

    def unrounded(self, score: Any) -> Any:
        return _QUANTILES[self.distribution](special.ndtr(np.clip(score, -MAX_SCORE, MAX_SCORE)), *self.arguments)


def values_at(priors: Sequence[Prior], scores: Vector) -> dict[str, Any]:
    """Return the value of each parameter, by name, for scores whose last axis runs over the priors."""
    return {prior.name: prior.value(scores[..., n]) for n, prior in enumerate(priors)}


def log_prior(scores: Vector) -> Any:
    """Return the log density of scores along the last axis, up to a constant."""
    return np.where(np.abs(scores).max(axis=-1) < MAX_SCORE, -0.5 * (scores**2).sum(axis=-1), -math.inf)


def read_prior(name: str, text: object, inputs: Inputs) -> Prior:
    """Return the prior that a text such as "loguniform(0.01, 10)" gives to a parameter or a species."""
    declared = inputs.settings.settable(name)
    call = first_call(text) if isinstance(text, str) else None
    if not call or (call.before + call.after).strip():
        hint = f"choose from {', '.join(DISTRIBUTIONS)}"
        raise UsageError(
            f"the prior of '{name}' must be a distribution such as \"uniform(0, 1)\", not {text!r}; {hint}"
        )
    family, texts, _, _ = call
    distribution = DISTRIBUTIONS[family]
    arguments = [_argument(name, each, n in distribution.with_unit, inputs) for n, each in enumerate(texts)]
    plain = [texts[n] for n in distribution.with_unit if arguments[n] and not has_unit(texts[n])]
    if plain and any(map(has_unit, texts)):
        raise UsageError(f"in the prior of '{name}', {text}, {plain[0]} needs a unit too")
    if not evaluate(distribution.is_valid(*map(number, arguments)), {}):
        raise UsageError(f"the prior of '{name}', {text}, needs finite arguments with {distribution.requirement}")
    is_amount = isinstance(declared, Species) or any(_is_term(name, each.value) for each in inputs.model.species)
    prior = Prior(name, family, arguments, is_amount and inputs.plan.is_discrete)
    if prior.value(-MAX_SCORE) == prior.value(MAX_SCORE):
        raise UsageError(f"the prior of '{name}', {text}, allows one value; give that with --set (set= in Python)")
    if not any(map(has_unit, texts)):
        warn(inputs.settings.read({name: float(prior.value(0.0))}, 1, "given a prior in")[1])
    return prior


def _is_term(name: str, value: Expr) -> bool:
    """Return whether the value is the name, or adds or subtracts it."""
    return value is symbol(name) or (value.op in ("+", "-", "neg") and any(_is_term(name, each) for each in value.args))


def _argument(name: str, text: str, has_own_unit: bool, inputs: Inputs) -> float:
    if has_unit(text):
        if not has_own_unit:
            raise UsageError(f"in the prior of '{name}', {text} must be a plain number")
        return float(inputs.settings.read({name: text}, 1)[0][name])
    (value,), _ = read_queries(inputs.model, [text])
    if value.op != "number":
        raise error_at(None, f"in the prior of '{name}', '{text}' must be a number or a const")
    return float(value.value)
