import math

import numpy as np
import pytest
from scipy import special, stats

from rxn.dsl.model.maths.densities import log_density, log_gamma
from rxn.dsl.model.maths.expressions import evaluate, number, symbol

X = symbol("x")
CASES = [
    ("uniform", (1, 4), stats.uniform(1, 3)),
    ("loguniform", (0.1, 4), stats.loguniform(0.1, 4)),
    ("normal", (2, 0.5), stats.norm(2, 0.5)),
    ("lognormal", (1, 0.4), stats.lognorm(0.4, scale=math.e)),
    ("exponential", (3,), stats.expon(scale=3)),
    ("gamma", (2.5, 3), stats.gamma(2.5, scale=3)),
    ("beta", (2, 3.5), stats.beta(2, 3.5)),
    ("poisson", (4.5,), stats.poisson(4.5)),
    ("poisson", (0,), stats.poisson(0)),
    ("binomial", (7, 0.3), stats.binom(7, 0.3)),
    ("binomial", (3, 1), stats.binom(3, 1)),
    ("geometric", (4,), stats.geom(0.2, loc=-1)),
    ("negative_binomial", (6, 2), stats.nbinom(2, 0.25)),
]


@pytest.mark.parametrize(("name", "arguments", "reference"), CASES)
def test_a_log_density_is_that_of_scipy(name, arguments, reference):
    points = np.array([-1, 0, 0.25, 0.5, 1, 2, 3, 3.5, 7, 8, 500])
    expected = reference.logpmf(points) if hasattr(reference, "pmf") else reference.logpdf(points)
    found = evaluate(log_density(name, X, *map(number, arguments)), {X: points})
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-11)


def test_log_gamma_is_accurate_from_tiny_to_huge():
    points = np.logspace(-12, 15, 200)
    np.testing.assert_allclose(evaluate(log_gamma(X), {X: points}), special.gammaln(points), rtol=1e-13, atol=1e-12)


def test_invalid_arguments_give_nan_and_no_spread_gives_a_point():
    assert math.isnan(evaluate(log_density("poisson", X, number(-1)), {X: 0.0}))
    point = evaluate(log_density("normal", X, number(2), number(0)), {X: np.array([1.0, 2.0])})
    assert point.tolist() == [-math.inf, math.inf]
