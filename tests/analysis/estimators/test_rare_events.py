import math

import numpy as np
import pytest
from scipy import linalg, stats
from support import simulator

import rxn
from rxn.compiler.estimators.splitting import level_function
from rxn.dsl.language.printer import expression_text
from rxn.dsl.language.queries import read_queries

pytestmark = pytest.mark.filterwarnings("error::rxn.ModelWarning")

BIRTH = "param k = 1; species X; 0 -> X @ k"


@pytest.mark.quick_cases("75-8.4171e-06")
@pytest.mark.parametrize(("count", "exact"), [(55, 0.11857), (65, 2.2907e-3), (75, 8.4171e-6), (90, 1.4541e-10)])
def test_first_passages_of_the_thesis(example, agrees, count, exact):
    found = rxn.probability(example("production_decay"), f"mRNA >= {count}", seed=1)
    assert agrees(found, exact)
    assert found.stderr < 0.1 * exact
    levels = [row["level"] for row in found.levels]
    assert levels[-1] == "target"
    assert (np.diff([40, *levels[:-1], count]) > 0).all()
    if count == 75:
        plain_firings = 200 * exact / found.stderr**2
        assert found.firings < plain_firings / 200


def test_an_event_that_is_not_rare_is_counted(agrees):
    found = rxn.probability(simulator(BIRTH), "X >= 2", until=2, seed=1)
    assert (found.estimator, len(found.levels)) == ("plain", 1)
    assert agrees(found, stats.poisson(2).sf(1))


def test_a_sure_event_keeps_an_error():
    found = rxn.probability(simulator(BIRTH), "X >= 2", until=99, runs=100, seed=1)
    assert found.value == found.interval[1] == 1
    assert 0.95 < found.interval[0] < 1 - found.stderr < 1


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["direct", "rssa", "next-reaction"])
def test_clones_inherit_the_time_the_events_and_what_they_have_set(agrees, method):
    text = "param k = 0; species X, n; 0 => X @ time + k; at 1: k = k + 1; when X >= 1: n = n + 1"
    found = rxn.probability(simulator(text, method), "X + n >= 12", until=2, runs=5000, seed=1)
    assert found.estimator == "splitting"
    assert agrees(found, stats.poisson(3).sf(10))


def test_a_target_is_seen_between_samples_and_before_an_event_undoes_it(agrees):
    found = rxn.probability(simulator(BIRTH + "; when X == 9: X = 0"), "X == 9", until=1, seed=1)
    assert agrees(found, stats.poisson(1).sf(8))


@pytest.mark.thorough
def test_a_stopped_run_goes_no_further(agrees):
    model = simulator("species X, Y; 0 -> X @ 1; 0 -> Y @ 3; stop when Y > 0")
    assert agrees(rxn.probability(model, "X >= 10", until=100, seed=1), 0.25**10)
    with pytest.raises(rxn.ModelError, match="cannot depend on time"):
        rxn.probability(model, "X >= 10 and time > 1", until=100)


@pytest.mark.thorough
def test_a_target_may_turn_true_with_time_alone(agrees):
    found = rxn.probability(simulator(BIRTH), "X == 0 and time >= 1", until=5, seed=1)
    assert agrees(found, math.exp(-1))


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["direct", "rssa"])
def test_a_level_may_read_the_time(agrees, method):
    found = rxn.probability(simulator(BIRTH, method), "X >= 9", until=2, level="X - 2 * time", seed=1)
    assert agrees(found, stats.poisson(2).sf(8))
    assert found.details["level"] == "X - 2 * time"


@pytest.mark.thorough
def test_a_poor_level_adds_no_bias(agrees):
    model = simulator("species X, Y; 0 -> X @ 1; 0 -> Y @ 1")
    assert agrees(rxn.probability(model, "X >= 5", until=1, level="X + Y", seed=1), 0.0036598)


@pytest.mark.thorough
def test_a_rare_extinction(agrees):
    counts = np.arange(1, 60)
    generator = np.diag(np.full(58, 10.0), 1) + np.diag(counts[1:] * 1.0, -1) - np.diag(10.0 * (counts < 59) + counts)
    exact = 1 - linalg.expm(3 * generator)[9].sum()
    model = simulator("species X = 10; 0 -> X @ 10; X -> 0 @ 1")
    assert agrees(rxn.probability(model, "X <= 0", until=3, seed=1), exact)


@pytest.mark.parametrize(
    ("target", "level"),
    [
        ("X >= 2 * k", "X"),
        ("X < 3", "-X"),
        ("X > Y", "X - Y"),
        ("X == 4", "-abs(X - 4)"),
        ("high", "X - 5"),
        ("not high", "5 - X"),
        ("X > 5 and time > 1", "X - 5"),
        ("X > 5 or Y < 1", "max(X - 5, 1 - Y)"),
        ("not (X > 5 or Y < 1)", "min(5 - X, 0) + min(Y - 1, 0)"),
        ("time > 1", "0"),
    ],
)
def test_the_level_function_comes_from_the_target(target, level):
    model = rxn.parse("param k = 1; species X, Y; let high = X > 5")
    (found, expected), _ = read_queries(model, [target, level])
    assert expression_text(level_function(model, found)) == expression_text(expected)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("target", "message"),
    [
        ("S1 > 280", "none of 200 got to the level"),
        ("S1 + S2 + S3 > 280", "stalled at 280"),
        ("S1 == 0.5", "stalled at"),
    ],
)
def test_a_target_out_of_reach_is_an_error_and_not_zero(example, target, message):
    with pytest.raises(rxn.SimulationError, match=f"(?s)no run reached.*{message}.*out of reach"):
        rxn.probability(example("cyclical"), target, until=1, runs=200, seed=1)


@pytest.mark.thorough
def test_levels_that_stall_short_of_the_target_are_reported():
    with pytest.warns(rxn.ModelWarning, match="stalled at 3|doubtful") as caught:
        found = rxn.probability(simulator(BIRTH), "X >= 8", until=1, level="min(X, 3)", runs=10**5, seed=1)
    assert any("stalled at 3" in str(warning.message) for warning in caught)
    assert 1 / 3 < found.value / stats.poisson(1).sf(7) < 3  # so few runs get there that its standard error is as large


def test_an_estimate_that_rests_on_few_runs_is_doubted():
    with pytest.warns(rxn.ModelWarning, match="doubtful: the estimate rests on about"):
        rxn.probability(simulator(BIRTH), "X >= 14", until=2, runs=2000, seed=1)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("text", "feature"),
    [
        ("species X; 0 -> X @ 2 after 1", "delays"),
        ("space lattice 2, spacing 1; species X; diffuse X @ 1; 0 -> X @ 0.5", "space"),
    ],
)
def test_what_splitting_cannot_support_is_counted(agrees, text, feature):
    model = simulator(text)
    assert agrees(rxn.probability(model, "X >= 4", until=2, seed=1), stats.poisson(2).sf(3))
    with pytest.raises(rxn.SimulationError, match=f"(?s)below 0.03.*cannot support {feature}"):
        rxn.probability(model, "X >= 4", until=0.01, runs=100, seed=1)
    with pytest.raises(rxn.ModelError, match=f"(?s)cannot support {feature}.*'plain'"):
        rxn.probability(model, "X >= 4", until=2, estimator="splitting")
