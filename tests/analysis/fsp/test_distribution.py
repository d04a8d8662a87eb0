import math

import numpy as np
import pytest
from scipy import stats
from support import ROOT

import rxn

BIRTHS = "param k = 10; species X; 0 -> X @ k; X -> 0 @ 1"


def solve(text, until=1, **options):
    return rxn.distribution(rxn.parse(text), until, **options)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-12])
def test_the_bound_is_the_whole_error(tolerance):
    data = solve(BIRTHS, 3, points=4, set={"k": 300}, tolerance=tolerance)
    exact = stats.poisson(300 * (1 - np.exp(-data["time"].values[:, None])))
    lacking = exact.pmf(data["X_value"]) - data["X"].values
    assert lacking.min() > -1e-13
    assert lacking.sum(axis=1) + exact.sf(data["X_value"].max())[:, 0] == pytest.approx(data["error_bound"], abs=1e-12)
    assert 0 < data["error_bound"][-1] <= tolerance


def test_michaelis_menten():
    data = rxn.distribution(ROOT / "models/michaelis_menten.rxn")
    for name, mean, sd in (("S", 73.023, 6.759), ("E", 46.699, 5.397)):
        values = data[f"{name}_value"].weighted(data[name][0])
        assert (values.mean(), values.std()) == pytest.approx((mean, sd), abs=6e-4)


@pytest.mark.parametrize(("level", "chance"), [(55, 0.11857), (65, 2.2907e-3), (75, 8.4171e-6), (90, 1.4541e-10)])
def test_a_rare_first_passage(level, chance):
    text = f"species mRNA = 40; 0 -> mRNA @ 1; mRNA -> 0 @ 0.025; stop when mRNA >= {level}"
    assert solve(text, 100, tolerance=1e-16)["stopped"].item() == pytest.approx(chance, rel=5e-5)


def test_a_stiff_model():
    data = solve("species A = 1, B = 1, C; A <-> C @ 1e12, 3e12; B -> 0 @ 1e-6", 1e6)
    assert data["B"].sel(B_value=1).item() == pytest.approx(math.exp(-1), rel=1e-10)
    assert data["A"].sel(A_value=1).item() == pytest.approx(0.75, rel=1e-10)


def test_laws_volumes_observables_and_parameters():
    text = "volume 2; param k = 1; species A = 2, B, X = 3; 2 A -> B @ k; X => 0 @ 2; observe half = X / 2"
    data = solve(text, record=["A", "half", "k"])
    assert data["A"].sel(A_value=2).item() == pytest.approx(math.exp(-0.5))
    assert data["half_value"].values.tolist() == [0, 0.5, 1, 1.5]
    assert data["half"][0, 0] == pytest.approx(stats.poisson(2).sf(2))
    assert data["k"].sel(k_value=1).item() == pytest.approx(1)


def test_the_joint_distribution():
    data = solve("species A = 6, B, C; A -> B @ 1; A -> C @ 2", joint=True)
    left = math.exp(-3)
    expected = stats.multinomial(6, [left, (1 - left) / 3, 2 * (1 - left) / 3])
    assert data["probability"][0].values == pytest.approx(expected.pmf(np.stack([data[n] for n in "ABC"], axis=1)))


@pytest.mark.parametrize("text", ["species error_bound = 2, state", "species error_bound = 2; 0 -> error_bound @ 0"])
def test_an_idle_model_whose_names_clash(text):
    data = solve(text, points=3)
    assert data["error_bound"].values.tolist() == [[pytest.approx(1)]] * 3
    assert (data["error_bound_"] == 0).all()


def test_a_fault_counts_only_where_there_is_probability():
    text = "species X; 0 => X @ 60.5 - X; X -> 0 @ 1"
    assert solve(text, 0.1)["error_bound"] < 1e-8
    with pytest.raises(rxn.SimulationError, match=r"'0 => X' is negative.* where X = 61"):
        solve(text.replace("0 @ 1", "0 @ 0.01"), 10)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("species X[1..9]; for i in 1..9: 0 -> X[i] @ 50", {"max_states": 5000}, "over 5,000 states"),
        ("species X[1..9]; for i in 1..9: 0 -> X[i] @ 1e9", {}, "steps on .* states"),
        ("species X; 0 -> X @ 1 after 1", {}, "cannot support delays"),
        ("species X; when X > 1: X = 1", {}, "cannot support the event 'when'"),
        ("species X; stop when time > 0.5", {}, "depends on time"),
        ("species X; observe y = X + time; stop when X > 0", {}, "cannot record 'y'"),
        ("space lattice 2, spacing 1; species X", {}, "cannot support a space"),
        (BIRTHS, {"tolerance": 0}, "tolerance must be"),
        (BIRTHS, {"max_states": "many"}, "max_states must be"),
        (BIRTHS, {"set": {"k": -1}}, "negative"),
    ],
)
def test_refusals(text, options, message):
    with pytest.raises(rxn.Error, match=message):
        solve(text, **options)
