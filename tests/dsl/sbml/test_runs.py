"""Runs of SBML models, against closed forms."""

import numpy as np
import pytest
from scipy import stats
from support import fits

import rxn
from rxn.runtime.simulator import compile_model

pytestmark = pytest.mark.filterwarnings("ignore::rxn.ModelWarning")
both_methods = pytest.mark.parametrize("method", ["direct", "rssa"])


def final(model, method="direct", until=2, runs=1, **options):
    data = compile_model(model.read(), method, {}).run(until=until, points=2, runs=runs, seed=1, **options)
    return {name: np.squeeze(values.values[:, -1]) for name, values in data.items()}


@both_methods
def test_ten_nanomolar_in_a_femtolitre_is_six_molecules(sbml, method):
    assert final(sbml(size=1e-15, substanceUnits="mole").concentration("A", 10e-9), method)["A"] == 6


@pytest.mark.quick_cases(1)
@both_methods
def test_a_reversible_law_has_the_noise_of_both_directions(sbml, method):
    model = sbml().species("A", 10).species("B", 10).reaction("A <-> B", "A - B")
    assert fits(final(model, method, until=10, runs=10_000)["A"], stats.binom(20, 0.5))


@pytest.mark.quick_cases(1)
@both_methods
def test_a_squared_law_is_kept_and_stops_at_one(sbml, method):
    model = sbml().species("A", 5).species("B", 0).parameters(k=0.04).reaction("2 A -> B", "k * A^2")
    data = compile_model(model.read(), method, {}).run(times=[0, 1, 1000], runs=10_000, seed=1)["A"].values
    assert fits(data[:, 1] == 5, stats.bernoulli(np.exp(-0.04 * 25)))
    assert (data[:, 2] == 1).all()


def test_a_parameter_is_set_in_the_units_of_the_file(sbml):
    model = sbml(size=1e-15, substanceUnits="mole").concentration("A", 0).parameters(k=0).reaction("-> A", "cell * k")
    assert fits(final(model, runs=10_000, set={"k": 5e-9})["A"], stats.poisson(2 * 5e-9 * 1e-15 * 6.02214076e23))


def test_an_initial_assignment_does_not_follow_later_changes(sbml):
    model = sbml().species("A", 3).parameters(k=1, copy=None).start("copy", "k + A + time")
    found = final(model.event("time >= 1", k="50", A="60"), record=["k", "A", "copy"], set={"k": 2})
    assert found == {"k": 50, "A": 60, "copy": 5}


def test_events_on_concentrations_and_compartments(sbml):
    model = sbml(size=10).concentration("kept", 2).concentration("along", 0).concentration("after", 0)
    model = model.event("time >= 1", "2", cell="20", along="3").event("time >= 1", "1", early=True, after="3")
    found = final(model.parameters(seen=None).rule("seen", "kept"))
    assert found == {"kept": 20, "along": 30, "after": 60, "seen": 1}


@pytest.mark.parametrize(
    ("options", "expected"), [({}, 2), ({"early": True}, 1), ({"persistent": False}, 0), ({"held": True}, 0)]
)
def test_simultaneous_events(sbml, options, expected):
    model = sbml().species("A", 1).species("B", 0).event("A == 1", "1", B="A", **options).event("A == 1", "2", A="2")
    assert final(model)["B"] == expected


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("size", "level", "count"), [(1.1, 30, 33), (0.07, 100, 7)])
@pytest.mark.parametrize(("sign", "extra"), [(">=", 0), ("==", 0), (">", 1)])
def test_a_concentration_meets_its_threshold_at_the_right_count(sbml, size, level, count, sign, extra):
    model = sbml(size=size).concentration("A", 0).species("N", 0).reaction("-> A", "100")
    data = rxn.compile(model.event(f"A {sign} {level}", N="A * cell").read()).run(2, points=2, seed=1)
    assert data["N"][0, -1] == count + extra


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["direct", "ode"])
def test_a_concentration_on_its_threshold_is_on_neither_side(sbml, method):
    model = sbml(size=1.1).concentration("A", 30).species("N", 0).event("A < 30", N="1").event("A > 30", N="2")
    assert not rxn.compile(rxn.parse(model.text()), method).run(1, points=2)["N"].any()


@pytest.mark.thorough
@pytest.mark.parametrize("condition", ["A < INF", "A > -INF", "2 * A >= 60"])
def test_other_comparisons_of_a_concentration(sbml, condition):
    model = sbml(size=1.1).concentration("A", 30).species("N", 0).event(condition, N="1")
    assert rxn.compile(model.read()).run(1, points=2)["N"][0, -1] == 1
