import math

import numpy as np
import pytest
from support import simulator

import rxn


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["auto", "rssa"])
def test_coupling_is_right_and_has_far_less_variance(example, agrees, method):
    model, names, left = example("production_decay", method), ["transcription", "decay", "mRNA"], math.exp(-2.5)
    exact = [40 * (1 - left), -1600 * (1 - left), left]
    coupled = rxn.sensitivity(model, "mRNA", names, runs=4000, seed=1)
    independent = rxn.sensitivity(model, "mRNA", names, runs=4000, seed=1, estimator="independent")
    assert agrees(coupled, exact)
    assert agrees(independent, exact)
    assert (independent.stderr**2 > 10 * coupled.stderr**2).all()
    assert coupled.details["between"]["mRNA"] == [39, 41]


@pytest.mark.filterwarnings("ignore:.*the same in all")
def test_expressions_names_and_times_each_have_an_axis(agrees):
    model = simulator("param k = 3, n = 20; volume 2; species X = n, Y; X -> 0 @ 1; 0 -> Y @ k^2")
    found = rxn.sensitivity(model, ["X + Y", "X + k"], ["k", "n", "Y"], times=[0.5, 1], tolerance=0.3, seed=1, step=0.1)
    time, zero = np.array([0.5, 1]), np.zeros(2)
    assert list(found.axes) == ["expression", "wrt", "time"]
    assert agrees(found, [[12 * time, np.exp(-time), zero + 1], [zero + 1, np.exp(-time), zero]])
    assert found.details["between"]["Y"] == [0, 1]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("species X = 2; 2 X -> 0 @ p", -2 * math.exp(-2) * 2),
        ("species X; 0 => X @ 3 * p * time", 6),
        ("species X; 0 -> X @ 10 * p after 0.5", 15),
        ("species X; 0 -> X @ 10 after p", -10),
        ("param k = 10; species X; 0 -> X @ k; at p: k = 0", 10),
        ("species X, Y; 0 -> X @ 10; 0 -> Y @ p; stop when Y > 0; at 9: X = 0", 10 * (3 * math.exp(-2) - 1)),
        ("species X, Y; 0 -> Y @ p; stop when Y > 0; at 1: X = 5", -5 * math.exp(-1)),
    ],
)
def test_what_a_model_may_hold(agrees, text, exact):
    found = rxn.sensitivity(simulator(f"param p = 1; {text}"), "X", "p", until=2, step=0.05, seed=1)
    assert agrees(found, exact, 0.002 * abs(exact))
    assert found.stderr < 0.1 * abs(exact)


@pytest.mark.thorough
def test_space_needs_independent_differences(agrees):
    model = simulator("param k = 1; space lattice 3, spacing 1; species X; diffuse X @ 1; 0 -> X @ k")
    with pytest.raises(rxn.ModelError, match=r"(?s)cannot support space.*'independent'"):
        rxn.sensitivity(model, "X", "k", until=1)
    assert agrees(rxn.sensitivity(model, "X", "k", until=1, estimator="independent", step={"k": 0.5}, seed=1), 3)


def test_a_rounded_count_is_flagged():
    model = simulator("param c = 10; rounded species X = c; X -> 0 @ 1")
    with pytest.warns(rxn.ModelWarning, match="same in all"), pytest.warns(rxn.ModelWarning, match="are rounded"):
        rxn.sensitivity(model, "X", "c", until=1, runs=100, estimator="coupled", seed=1)


def test_a_dose_moves_by_whole_molecules(agrees):
    model = simulator("param dose = 10; species A; at 1: A = A + dose; A -> 0 @ 1")
    found = rxn.sensitivity(model, "A", "dose", until=2, runs=4000, seed=1)
    assert found.details["between"]["dose"] == [9, 11]
    assert agrees(found, 1 / math.e)
