"""Continuous variables beside exact reactions, against closed forms."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats
from support import SIGNIFICANCE, error_of, every_exact_sampler, fits, has_mean, is_within, simulator

import rxn
from rxn.dsl.sbml.writer import sbml_text

GROWTH = "param g = 0.5; variable V = 1; V' = g * V; volume V\n"
SOURCE = GROWTH + "species X; 0 -> X @ 1"
MADE = 2 * (math.exp(1.5) - 1)
"""The integral of V up to time 3."""
SWITCH = "species On, Off = 1; Off <-> On @ 2, 3; variable p; p' = On - p"


def last(text, method="auto", **options):
    data = simulator(text, method).run(points=2, seed=1, **options)
    return {name: values.values[..., -1] for name, values in data.items() if "time" in values.dims}


@pytest.mark.quick_cases("direct")
@every_exact_sampler
def test_closed_forms(sampler):
    """A rate that follows a growing variable, a pair that meets in a growing volume, and a switching gene."""
    text = f"{GROWTH}{SWITCH}; species X, A = 1, B = 1; 0 => X @ V * (time < 3); A + B -> 0 @ 1"
    data = sampler.compile(text).run(times=[3, 15], runs=3000, seed=1)
    assert np.allclose(data["V"], np.exp([1.5, 7.5]), rtol=1e-6)
    assert fits(data["X"][:, 0], stats.poisson(MADE))
    assert fits(data["A"][:, 0], stats.bernoulli(math.exp(-2 * (1 - math.exp(-1.5)))))
    assert stats.kstest(data["p"][:, 1], stats.beta(2, 3).cdf).pvalue > SIGNIFICANCE
    assert stats.kstest(data["p"][:, 1], stats.beta(2.3, 3).cdf).pvalue < SIGNIFICANCE


@pytest.mark.filterwarnings("ignore:.*'cle' may be inaccurate")
@pytest.mark.quick_cases("ode")
@pytest.mark.parametrize("method", ["direct", "rssa", "tau", "cle", "ode"])
def test_triggers_read_variables_and_events_set_them(method):
    text = GROWTH + "variable born; species X; 0 -> X @ 1; when V >= 2: V = V / 2, born = time; stop when born > 4"
    found = last(text, method, until=10)
    assert found["born"] == pytest.approx(6 * math.log(2), rel=1e-6)
    assert found["V"] == pytest.approx(1, rel=1e-6)


@pytest.mark.thorough
def test_a_rate_that_feeds_back_on_its_variable():
    """The age since the last firing is the hazard, so the stationary age is half-normal."""
    text = "variable age; age' = 1; species N; 0 => N @ age; when N > 0: N = 0, age = 0"
    assert stats.kstest(last(text, until=20, runs=4000)["age"], stats.halfnorm.cdf).pvalue > SIGNIFICANCE


@pytest.mark.thorough
def test_a_run_depends_on_neither_the_sample_times_nor_the_other_runs():
    sim = simulator(f"{SWITCH}; species X; 0 => X @ 5 * (1 - p)")
    few, many = sim.run(until=5, points=2, runs=1, seed=3), sim.run(until=10, points=101, runs=40, seed=3)
    assert all(few[name][0, -1] == many[name][0, 50] for name in ("p", "X"))


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["tau", "implicit-tau", "cle"])
def test_leaps_follow_a_variable_and_refuse_to_drive_one(method):
    assert has_mean(last(SOURCE, method, until=3, runs=400, set={"V": 100})["X"], 100 * MADE, slack=2)
    with pytest.raises(rxn.ModelError, match="a continuous variable whose derivative reads a species"):
        simulator(SWITCH, method)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["auto", "ode"])
def test_a_stage_goes_on_from_the_variables_of_the_last(method):
    sim = simulator(SOURCE + "; variable u = uniform(0, 1); u' = 1", method)
    first = sim.run(start=-1, times=[1], runs=2000, seed=1, keep_state=True)
    second = sim.run(start=first, times=[2], seed=1)
    assert np.allclose(second["u"].values, first["u"].values + 1)
    assert stats.kstest(second["u"][:, 0], stats.uniform(3, 1).cdf).pvalue > SIGNIFICANCE
    assert has_mean(second["X"], MADE, slack=1e-6)
    assert np.allclose(sim.run(start=first, times=[2], set={"V": 5})["V"], 5 * math.exp(0.5))


def test_units():
    text = """variable V = 2 [fL], c = 10 [nM]; volume V; species A = 1 [uM]
        V' = V / 1 [min]; c' = (A - c) / 1 [s]; observe level = c / 1 [nM]"""
    found = last(text, "ode", until=30, set={"c": "5 [nM]"})
    assert found["V"] == pytest.approx(2 * math.exp(0.5))
    assert found["level"] == pytest.approx(1000 * math.exp(-0.5) * 60 / 59)
    assert "the derivative of 'V' cannot have the unit" in error_of("variable V = 2 [fL]; V' = 1 [um/s]")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("species X; X' = 1", "'X' is not a variable"),
        ("variable u; u' = 1; u' = 2", "u'"),
        ("variable u; param k = u", "cannot depend on 'u'"),
        ("variable u; at u: u = 1", "cannot depend on 'u'"),
        ("variable u; u -> 0 @ 1", "'u'"),
        ("space lattice 3; variable u", "a model with a space cannot have continuous variables"),
    ],
)
def test_mistakes(text, words):
    assert words in error_of(text)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["auto", "ode"])
@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("variable u = -1; u' = sqrt(u)", "the derivative of 'u' is not finite"),
        ("variable u = 1; u' = u^2", "'u'"),
        ("param k = 0; variable u = 1 / k", "the initial value of 'u' must be finite"),
        ("variable u; param k = 0; at 1: u = 1 / k", "the event 'at 1: u = 1 / k' gives"),
        (
            "variable V = 1; V' = -1; volume V; species A; 0 -> A @ 1",
            "the rate of '0 -> A'",
        ),
    ],
)
def test_faults(method, text, words):
    with pytest.raises(rxn.Error, match=words):
        last(text, method, until=3)


def test_the_keyword_is_still_a_name():
    model = rxn.parse("species variable = 1; variable -> 0 @ 1; variable u[1..2]; for i in 1..2: u[i]′ = i")
    assert [variable.name for variable in model.variables] == ["u[1]", "u[2]"]
    assert rxn.parse(model.to_text()).variables == pickle.loads(pickle.dumps(model)).variables == model.variables


@pytest.mark.thorough
def test_sbml_carries_variables_as_rate_rules():
    text = sbml_text(rxn.parse(SOURCE))
    assert "rateRule" in text
    assert fits(last(text, until=3, runs=3000)["X"], stats.poisson(MADE))
    assert last(text, "ode", until=3)["X"] == pytest.approx(MADE)


@pytest.mark.thorough
def test_estimators():
    model = rxn.parse(SOURCE)
    slope = rxn.sensitivity(model, "X", wrt="V", until=3, runs=20_000, seed=1, step=0.1)
    assert is_within(slope.value, MADE, slope.stderr)
    mean = rxn.mean(model, "X", until=3, runs=2000, seed=1, estimator="antithetic")
    assert is_within(mean.value, MADE, mean.stderr)
    chance = rxn.probability(model, "X >= 10", until=3, runs=4000, seed=1)
    assert is_within(chance.value, stats.poisson(MADE).sf(9), chance.stderr)
    for refused in (
        lambda: rxn.mean(model, "X", until=3, estimator="mlmc", tolerance=0.1),
        lambda: rxn.probability(model, "X >= 10", until=3, estimator="splitting"),
        lambda: rxn.distribution(model, until=3),
    ):
        with pytest.raises(rxn.ModelError, match="continuous variables"):
            refused()
