"""`firings(LABEL)`, under every kind of method."""

import math

import pytest
from scipy import stats
from support import error_of, fits, has_mean, simulator

import rxn

COUNTED = """
species X, Y, Z[1..2], W
make: 0 -> X @ 6; lose: X -> 0 @ 1
slow: 0 -> Y @ 2 * time after 100
for i in 1..2 { each[i]: 0 -> Z[i] @ i; both: 0 -> (geometric(3)) W @ 1 }
observe made = firings(make), left = firings(make) - firings(lose), started = firings(slow)
observe family = sum(firings(each[i]) for i in 1..2), shared = firings(both)
"""


@pytest.mark.quick_cases("direct")
@pytest.mark.parametrize("method", ["direct", "rssa"])
def test_counts_follow_their_closed_forms(method):
    data = simulator(COUNTED, method).run(2, points=2, runs=2000, seed=1).isel(time=-1)
    assert (data["left"] == data["X"]).all() and data["made"].dtype.kind == "i"
    for name, mean in {"made": 12, "started": 4, "family": 6, "shared": 4}.items():
        assert fits(data[name], stats.poisson(mean)), name


def test_a_count_may_drive_rates_and_events():
    text = "species X; make: 0 => X @ 9 * (firings(make) < 7); when firings(make) == 3: X = 100"
    assert (simulator(text).run(99, runs=9, seed=1)["X"][:, -1] == 104).all()


def test_division_leaves_a_count_alone():
    text = "species A = 9, X; make: A -> X @ 1; at 50: divide 0; observe made = firings(make)"
    data = simulator(text).run(99, seed=1).isel(time=-1)
    assert (data["X"].item(), data["made"].item()) == (0, 9)


@pytest.mark.quick_cases("ode")
@pytest.mark.parametrize("method", ["ode", "tau", "hybrid", "cle"])
def test_other_methods_count_too(method):
    text = "species X; make: 0 -> X @ 1000; lose: X -> 0 @ 1; observe lost = firings(lose)"
    lost = simulator(text, method).run(1, runs=100, seed=1)["lost"].values[:, -1]
    assert lost == pytest.approx(1000 / math.e) if method == "ode" else has_mean(lost, 1000 / math.e, 7)


def test_a_model_that_counts_can_be_edited():
    model = rxn.parse("species X; make: 0 -> X @ 1; observe made = firings(make)")
    edited = model.with_reaction({"X": 1}, {}, 2).with_reaction({}, {"X": 1}, "firings(make)")
    assert rxn.parse(edited.to_text()) == edited and len(edited.reactions) == 3
    with pytest.raises(rxn.ModelError, match="no reaction has the label 'make'"):
        model.without_reactions("make")


def test_the_counter_is_hidden():
    model = rxn.parse("compartment c = 2; species X in c; make: 0 -> X @ 50; observe made = firings(make)")
    sim = rxn.compile(model)
    data = sim.run(1, runs=100, seed=1)
    assert sim.model == model == rxn.parse(model.to_text()) and list(data) == ["X", "made"]
    assert has_mean(data["made"][:, -1], 100)
    with pytest.raises(rxn.ModelError, match="cannot set"):
        sim.run(1, set={"firings(make)": 3})


@pytest.mark.thorough
def test_estimators_and_the_master_equation_read_it():
    model = rxn.parse("param k = 3; species X; make: 0 -> X @ k; X -> 0 @ 1; observe made = firings(make)")
    law = rxn.distribution(model, until=1, points=2, record=["made"])["made"][-1]
    assert law.values[:8] == pytest.approx(stats.poisson(3).pmf(range(8)), abs=1e-8)
    slope = rxn.sensitivity(model, "firings(make) - made / 2", "k", until=1, runs=20_000, seed=1)
    assert abs(slope.value - 0.5) < 4 * slope.stderr < 0.3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("observe n = firings(mak)", "did you mean 'make'"),
        ("observe n = firings(X)", "no reaction has the label 'X'"),
        ("observe n = firings(make + 1)", "the label of one reaction"),
        ("r[1]: X -> 0 @ 1; observe n = firings(r)", "sum(firings(r[i])"),
        ("flip: X <-> 0 @ 1, 1; observe n = firings(flip)", "goes both ways"),
        ("param p = firings(make)", "cannot depend on 'firings(make)'"),
        ("const c = firings(make)", "known only at run time"),
        ("space lattice 2, spacing 1; observe n = firings(make)", "a space cannot count firings"),
    ],
)
def test_faults(text, message):
    assert message in error_of(f"species X; make: 0 -> X @ 1; {text}")
