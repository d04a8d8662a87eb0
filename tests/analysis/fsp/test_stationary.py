import numpy as np
import pytest
from scipy import special, stats

import rxn
from rxn.analysis.fsp.projection import master_plan
from rxn.analysis.fsp.states import States
from rxn.analysis.fsp.stationary import stationary
from rxn.runtime.arguments.inputs import Inputs

TELEGRAPH = "param on = 0.5, off = 1.5; species G, H = 1, X; H <-> G @ on, off; G -> G + X @ 60; X -> 0 @ 1"


def solve(text, **options):
    return rxn.distribution(rxn.parse(text), stationary=True, **options)


def distance(data, exact):
    """Return the sum of all errors in the distribution of X."""
    expected = exact(data["X_value"].values)
    return np.abs(data["X"].values - expected).sum() + abs(1 - expected.sum())


def birth_and_death(birth, death, size=20_000):
    x = np.arange(size, dtype=float)
    return special.softmax(np.cumsum([0, *np.log(birth(x[:-1]) / death(x[1:]))])).__getitem__


def beta_poisson(x, on=0.5, off=1.5, rate=60):
    scale = special.gammaln(on + x) - special.gammaln(on) - special.gammaln(on + off + x) + special.gammaln(on + off)
    return stats.poisson(rate).pmf(x) * np.exp(scale) * special.hyp1f1(off, on + off + x, rate)


@pytest.mark.parametrize("tolerance", [1e-3, 1e-11])
@pytest.mark.parametrize(
    ("text", "exact"),
    [
        (TELEGRAPH, beta_poisson),
        ("species X = 5000; 0 -> X @ 900; X -> 0 @ 1", stats.poisson(900).pmf),
        ("species X; 0 -> X @ 0.99; X => 0 @ 1", stats.geom(0.01, loc=-1).pmf),
        ("species S = 1, G, X; S -> G @ 0.001; G -> G + X @ 300; X -> 0 @ 1", stats.poisson(300).pmf),
        ("species X = 30, Y; X <-> Y @ 1, 2", stats.binom(30, 2 / 3).pmf),
    ],
)
def test_closed_forms(text, exact, tolerance):
    data = solve(text, tolerance=tolerance)
    assert "time" not in data.dims
    assert data["error_estimate"] <= tolerance
    assert distance(data, exact) <= data["error_estimate"] + 1e-11


def test_a_switch_that_almost_never_flips():
    data = solve(TELEGRAPH, set={"on": 1e-30, "off": 3e-30})
    assert distance(data, lambda x: 0.75 * (x == 0) + 0.25 * stats.poisson(60).pmf(x)) < 1e-8


def test_a_mode_beyond_a_deep_valley():
    data = solve("species X; 0 => X @ 10 + 3000 * hill(X, 600, 4); X -> 0 @ 1")
    exact = birth_and_death(lambda x: 10 + 3000 * x**4 / (x**4 + 600.0**4), lambda x: x)
    assert exact(np.arange(1000)).sum() < 1e-9
    assert distance(data, exact) < 1e-8


@pytest.mark.parametrize("size", [20, 3000])
def test_extinction_is_certain_however_long_it_takes(size):
    data = solve(f"species X = {size}; X -> 2 X @ 2; X => 0 @ X + X^2 / {size}")
    assert data["X"].sel(X_value=0) == 1


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("species X; 0 -> X @ 1", "no stationary distribution: 'X' can grow"),
        ("species X = 1; X -> 2 X @ 2; X -> 0 @ 1", "no stationary distribution: 'X' can grow"),
        ("species X; 0 -> X @ 5; X -> 0 @ 1; 2 X -> 3 X @ 0.002", "no stationary distribution: 'X' can grow"),
        ("species X; 0 -> X @ 1; X => 0 @ 1", "no stationary distribution, or one that needs"),
        ("species A = 5, B = 5; A + B -> 2 A @ 1; A + B -> 2 B @ 1", "several .* A = (0|10), B"),
        ("species S = 1, A, X; S -> A @ 1; S -> 0 @ 1; 0 -> X @ 9; A -> A + X @ 9; X -> 0 @ 1", "several"),
        ("species X; 0 => X @ 10.5 - X; X -> 0 @ 0.1", "negative.* where X = 11"),
    ],
)
def test_no_single_answer(text, message):
    with pytest.raises(rxn.SimulationError, match=message):
        solve(text, max_states=40_000)


def test_times_are_refused():
    with pytest.raises(rxn.UsageError, match="has no time"):
        solve(TELEGRAPH, until=1)


def test_states_serve_other_parameter_values():
    inputs = Inputs(master_plan(rxn.parse(TELEGRAPH)))
    states = States(inputs.plan, inputs.start({"on": 0.0}).values[0], 10_000)
    for on in (0.0, 2.0, 0.1, 0.0):
        states.set_values(inputs.start({"on": on}).values[0])
        probabilities, _ = stationary(states, 1e-10)
        assert probabilities @ states.counts(np.arange(len(states)))[:, 2] == pytest.approx(60 * on / (on + 1.5))
