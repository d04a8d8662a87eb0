"""Estimates look for rare outcomes with further runs, and say when runs did not stop."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import simulator

import rxn

RARE = """param k = 2e-4; species X = 100, G = 1, J
    G -> J @ k; G -> 0 @ 1; X -> 0 @ 0.5; J -> J + X @ 20000; J -> 0 @ 1"""
DECAY = "param k = 1; species X = 10; X -> 0 @ k; stop when X == 0"
STOPPED = (1 - math.exp(-3)) ** 10


@pytest.mark.quick_cases("plain-1")
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("estimator", ["plain", "antithetic", "mlmc"])
@pytest.mark.filterwarnings("ignore::rxn.ModelWarning")
def test_a_rare_branch_is_found(agrees, estimator, seed):
    found = rxn.mean(simulator(RARE), "X", until=2, tolerance=0.2, estimator=estimator, seed=seed)
    assert agrees(found, 38.34)
    assert found.stderr <= 0.2 and found.value > 37.5


@pytest.mark.thorough
@pytest.mark.parametrize("estimator", ["coupled", "independent"])
def test_a_sensitivity_finds_it_too(agrees, estimator):
    model = simulator(RARE.replace("20000", "200 * s").replace("param", "param s = 100,"))
    found = rxn.sensitivity(model, "X", "s", until=2, tolerance=0.003, step=0.5, estimator=estimator, seed=1)
    assert agrees(found, (38.34 - 100 / math.e) / 100)


@pytest.mark.thorough
def test_the_check_is_the_same_on_any_threads_or_cluster():
    def estimate(**how):
        return rxn.mean(simulator(RARE), "X", until=2, tolerance=0.5, seed=1, **how).to_dict()

    with ThreadPoolExecutor(2) as pool:
        assert estimate(threads=1) == estimate(threads=3) == estimate(executor=pool)


def test_fixed_runs_that_missed_the_branch_get_a_warning():
    with pytest.warns(rxn.ModelWarning, match="outcomes that the first 300 missed"):
        found = rxn.mean(simulator(RARE), "X", until=2, runs=300, seed=2)
    assert found.runs == 300 < found.details["checking_runs"]


def test_a_check_that_agrees_is_silent():
    with warnings.catch_warnings(action="error"):
        for seed in range(10):
            found = rxn.mean(simulator(RARE), "X", until=2, runs=30, set={"k": 0}, seed=seed)
            assert found.runs == 30 < found.details["checking_runs"]


def test_a_checking_run_that_fails_is_a_warning():
    with pytest.warns(rxn.ModelWarning, match="a further run that was to check it failed"):
        assert rxn.mean(simulator(RARE), "X", until=2, runs=100, max_firings=500, seed=1).runs == 100


def test_splitting_is_checked_by_plain_runs():
    model = simulator("species X, G = 1; 0 -> X @ 10; G -> 100 X @ 2e-4")
    with pytest.warns(rxn.ModelWarning, match="the estimate is too low"):
        assert rxn.probability(model, "X >= 32", until=1, runs=300, seed=1).value < 1e-5


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("estimator", ["plain", "antithetic", "coupled", "independent"])
def test_an_estimate_says_how_many_runs_stopped(estimator):
    given = {"until": 3, "runs": 10_000, "estimator": estimator, "seed": 1}
    with pytest.warns(rxn.ModelWarning, match="did not stop"):
        if estimator in ("plain", "antithetic"):
            found = rxn.mean(simulator(DECAY), "X", **given)
        else:
            found = rxn.sensitivity(simulator(DECAY), "X", "k", **given)
    assert found.details["stopped"] == pytest.approx(STOPPED, abs=0.02)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("estimator", "target"), [("plain", 4), ("splitting", 12)])
def test_a_probability_says_how_many_runs_were_undecided(estimator, target):
    model = simulator("species X, Y; 0 -> X @ 1; 0 -> Y @ 1; stop when Y > 0")
    with pytest.warns(rxn.ModelWarning, match="did not stop"):
        found = rxn.probability(model, f"X >= {target}", until=1, estimator=estimator, seed=1)
    undecided = math.exp(-2) * sum(1 / math.factorial(n) for n in range(target))
    assert found.details["stopped"] == pytest.approx(1 - undecided, abs=0.02)
    with warnings.catch_warnings(action="error"):
        assert rxn.probability(model, f"X >= {target}", until=99, estimator=estimator, seed=1).details["stopped"] == 1
