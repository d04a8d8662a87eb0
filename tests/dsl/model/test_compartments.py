"""Well-mixed compartments: whose volume each rate and concentration uses."""

import json
import math
import pickle
from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import error_of, fits, simulator

import rxn
from rxn.dsl.model.checks.network import in_order
from rxn.dsl.model.compartments import mass_action_volume
from rxn.dsl.model.maths.expressions import TIME, evaluate, symbol
from rxn.dsl.sbml.writer import sbml_text

pytestmark = pytest.mark.filterwarnings("ignore::rxn.ModelWarning")

NANOMOLAR = 0.602214076
CELL = """compartment cell = 20 [fL], nucleus = 2 [fL]
    species M = 30 in nucleus, G = 3 in nucleus, P = 700 in cell, Q = 50 in cell
    species X = 1 in cell, Y = 1 in cell, N = 1 in nucleus, Z = 1 in nucleus
    param K = 100 [nM], on = 3e6 [1/(M*s)], k = 0.1 [1/s], v = 5 [nM/s], n = 2.5, flow = 4 [fL/s]\n"""
K, ON, V, M, P = 100 * NANOMOLAR, 0.003 / NANOMOLAR, 5 * NANOMOLAR, 30 / 2, 700 / 20


def last_value(text):
    """The value of the last statement at the start. A reaction's reactants are single molecules."""
    model, known = rxn.parse(CELL + text), {TIME: 0.0}
    for name in in_order(model):
        known[symbol(name)] = evaluate(model.declarations[name].value, known)
    if model.reactions:
        (reaction,) = model.reactions
        return evaluate(reaction.rate * mass_action_volume(model, reaction) ** (1 - reaction.order), known)
    if model.events:
        return evaluate(model.events[0].assignments[0][1], known)
    return known[symbol("o")]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("species o = 10 [nM] in nucleus", 20 * NANOMOLAR),
        ("species o = 10 + K in cell", 10 + 20 * K),
        ("volume cell; species o = K", 20 * K),
        ("volume 3 [fL]; species o = K", 3 * K),
        ("at 1: M = M + K", 30 + 2 * K),
        ("at 1: P = M + K * nucleus", 30 + 2 * K),
        ("at 1: P = floor(K)", math.floor(20 * K)),
        ("X + Y -> N @ on", ON / 20),
        ("N + Z -> X @ on", ON / 2),
        ("N + Z -> X @ 3", 3 / 2),
        ("X + N -> Y @ on in nucleus", ON / 2),
        ("X + N -> Y @ on in cell", ON / 20),
        ("X + N => Y @ on * X * N in cell", ON / 20),
        ("X + N => Y @ k * X * N", 0.1),
        ("0 -> N @ v", 2 * V),
        ("0 -> X + N @ v in cell", 20 * V),
        ("0 => X @ v * hill(M, K, 2)", 20 * V * M**2 / (K**2 + M**2)),
        ("N => X @ v * P / (K + P)", 2 * V * P / (K + P)),
        ("N => X @ v * (K + P) / (2 * K + P)", 2 * V * (K + P) / (2 * K + P)),
        ("N => X @ k * G * P / (K + P)", 0.3 * P / (K + P)),
        ("N => X @ k * G * P^2 / (K^2 + P^2)", 0.3 * P**2 / (K**2 + P**2)),
        ("N => X @ k * G * P^n / (K^n + P^n)", 0.3 * P**2.5 / (K**2.5 + P**2.5)),
        ("N => X @ v * K^n / (K^n + P^n)", 2 * V * K**2.5 / (K**2.5 + P**2.5)),
        ("N => X @ k * G * (P / cell) / K", 0.3 * P / K),
        ("N => X @ k / (1 + M / K + P / K)", 0.1 / (1 + M / K + P / K)),
        ("N => X @ flow * M", 4 * M),
        ("X => N @ flow * (P / cell - M / nucleus)", 4 * (P - M)),
        ("X -> Y @ on * M", ON * M),
        ("let share = P / K; N => X @ k * G * share", 0.3 * P / K),
        ("observe o = M / 1 [nM]", M / NANOMOLAR),
        ("observe o = (P + Q) / K", 37.5 / K),
        ("observe o = M * P / K^2", M * P / K**2),
        ("observe o = (M + P) / (cell + nucleus) / K", 730 / 22 / K),
        ("observe o = M + P", 730),
        ("observe o = (M > 20 [nM]) + 2 * (Q > 20 [nM])", 1),
    ],
)
def test_each_conversion_uses_its_own_volume(text, expected):
    assert last_value(text) == pytest.approx(expected, rel=1e-12)
    model = rxn.parse(CELL + text)
    assert rxn.parse(model.to_text()) == model


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("X + N -> Y @ 1", "the reactants are in 'nucleus' and 'cell'"),
        ("Y <-> X + N @ 1, 1", "add 'in nucleus'"),
        ("X + N => Y @ v", "add 'in nucleus'"),
        ("0 -> X + N @ 1", "the products are in"),
        ("species A, B in cell; 2 A -> B @ 1", "in no compartment"),
        ("species A = K", "write 'volume cell'"),
        ("N => X @ k * G * P / K", "cannot tell which species"),
        ("N => X @ on * M * P", "cannot tell which species"),
        ("observe o = (M + P) / K", "a sum of counts from several compartments"),
        ("observe o = floor(K)", "in which compartment"),
        ("at 1: P = M + K", "in which compartment"),
        ("0 => X @ k * M + v", "in which compartment"),
        ("0 => X @ k * P^n / (K^n + M^n)", "use hill"),
        ("species A in nucleos", "did you mean 'nucleus'"),
        ("param p = 1 in cell", "not a species"),
        ("at 1: M = 0 in nucleus", "is a compartment, not a region"),
        ("compartment c = 1 [s]", "expected a volume"),
        ("compartment c = 1 + P", "the size of 'c' cannot depend on 'P'"),
        ("compartment c = c", "in terms of itself"),
        ("compartment c", "has no value"),
        ("space lattice 2 x 2 x 2", "a model with a space cannot have compartments"),
    ],
)
def test_what_has_no_one_volume_is_refused(text, message):
    assert message in error_of(CELL + text)


@pytest.mark.thorough
@settings(max_examples=60)
@given(
    place=st.sampled_from(["observe o =", "X => Y @", "N -> Y @", "0 -> N @"]),
    factors=st.lists(
        st.sampled_from(["* M", "* P", "/ K", "/ (K + P)", "/ nucleus", "* on", "* k", "* v"]), min_size=3, max_size=3
    ),
)
def test_the_order_of_factors_changes_nothing(place, factors):
    def value(order):
        try:
            return last_value(f"{place} 2 {' '.join(order)}")
        except rxn.ModelError:
            return None

    first, *others = map(value, permutations(factors))
    assert others == [first and pytest.approx(first, rel=1e-12)] * len(others)


TWO = """param V = {V}, v = 5 [nM/s]; compartment cell = V, nucleus = {nucleus}
    species A in cell, B in nucleus, M = {M} in nucleus, D in cell
    0 -> A @ v; 0 -> B @ v; 2 M -> D @ 1e7 [1/(M*s)]"""
USUAL = {"V": "20 [fL]", "nucleus": "cell / 10", "M": "100 [nM]"}


def test_two_sources_with_one_constant_fill_their_own_volumes():
    data = simulator(TWO.format(**USUAL)).run(times=[1], runs=4000, seed=1)
    assert fits(data["A"].values.ravel(), stats.poisson(20 * V))
    assert fits(data["B"].values.ravel(), stats.poisson(2 * V))


@pytest.mark.thorough
@pytest.mark.parametrize("given", [{"nucleus": "5 [fL]", "M": "1 [uM]"}, {"V": "0.1 [pL]"}, {"nucleus": "3"}])
def test_setting_a_size_equals_editing_the_file(given):
    options = {"until": 1, "points": 3, "runs": 5, "seed": 1}
    edited = simulator(TWO.format(**USUAL | given)).run(**options)
    assert simulator(TWO.format(**USUAL)).run(set=given, **options).equals(edited)


def test_a_concentration_follows_the_swept_size_of_its_compartment():
    compiled = simulator(TWO.format(**USUAL))
    data = compiled.sweep({"nucleus": ["1 [fL]", "10 [fL]"], "M": ["1 [uM]", "2 [uM]"]}, times=[0])
    assert data["M"].values.ravel().tolist() == [602, 1204, 6022, 12044]
    assert json.loads(data.attrs["compartments"]) == {"cell": ["A", "D"], "nucleus": ["B", "M"]}
    with pytest.raises(rxn.Error, match="the size of 'nucleus' must be positive"):
        compiled.run(times=[0], set={"nucleus": 0})
    with pytest.raises(rxn.ModelError, match="expected a volume"):
        compiled.run(times=[0], set={"nucleus": "1 [um^2]"})


GROWING = """variable V = 2 [fL]; V' = 1 [fL/s]; compartment cell = V, nucleus = cell / 2, vesicle = 1 [fL]
    species A = 5 [nM] in nucleus, B in nucleus, C in vesicle
    0 -> B @ 5 [nM/s]; 0 -> C @ 5 [nM/s]; at 1: vesicle = 3 [fL]; at 2: A = 100 [nM]"""


@pytest.mark.thorough
def test_a_size_follows_a_variable_or_an_event():
    data = simulator(GROWING).run(times=[0, 2], runs=3000, seed=1)
    assert data["A"].values[0].tolist() == [3, 120]
    assert fits(data["B"].values[:, 1], stats.poisson(3 * V))
    assert fits(data["C"].values[:, 1], stats.poisson(4 * V))


@pytest.mark.thorough
def test_the_derivative_by_a_size():
    slope = rxn.sensitivity(simulator(TWO.format(**USUAL)), "B", "nucleus", until=1, runs=4000, seed=1)
    assert abs(slope.value - V) < 4 * slope.stderr < V / 2


def test_a_burst_has_the_volume_of_its_species():
    model = rxn.parse(CELL + "volume 5; 0 -> (poisson(K)) N @ v; X -> (floor(K)) N @ k; at 1: Q = binomial(M, 0.5) > K")
    assert mass_action_volume(model, model.reactions[0]) is symbol("nucleus")
    assert model.to_text().count("(K * nucleus)") == 2
    assert "binomial(M, 0.5) / nucleus > K" in model.to_text()


@pytest.mark.thorough
def test_a_later_stage_takes_no_concentration_for_a_size_that_may_have_changed():
    first = simulator(GROWING).run(times=[1.5], seed=1, keep_state=True)
    with pytest.raises(rxn.ModelError, match="the volume may have changed"):
        simulator(GROWING).run(times=[3], start=first, set={"C": "1 [uM]"})


def test_a_family_of_compartments():
    text = "compartment c[i in 1..3] = i; species A[i in 1..3] in c[i]; for i in 1..2: A[i] + A[3] -> 0 @ 1 in c[i]"
    model = rxn.parse(text)
    assert [mass_action_volume(model, reaction).value for reaction in model.reactions] == ["c[1]", "c[2]"]
    assert rxn.parse(model.to_text()) == model


def test_compartment_is_still_a_name():
    assert rxn.parse("species compartment = 1; compartment -> 0 @ 1; compartment + compartment -> 0 @ 1").reactions


def test_an_edited_model_keeps_and_checks_its_compartments():
    model = rxn.parse(GROWING)
    assert pickle.loads(pickle.dumps(model)) == rxn.parse(model.to_text()) == model
    with pytest.raises(rxn.ModelError, match="the reactants are in"):
        model.with_reaction({"B": 1, "C": 1}, {}, 1)
    with pytest.raises(rxn.ModelError, match="unknown compartment 'vesicle'"):
        rxn.compile(replace(model, compartments=("cell", "nucleus")))


EXPORTED = """variable V = 20; V' = 3; compartment cell = V, `the nucleus` = 2; volume 5
    species M = 60 in `the nucleus`, P = 300 in cell, Q = 100 in cell, C in cell, L = 40, R = 30
    0 -> M @ 4; P + Q -> C @ 0.1; M + P -> C @ 0.01 in `the nucleus`; L + R -> C @ 0.2; M -> P @ 0.3
    at 1: `the nucleus` = 4"""


@pytest.mark.thorough
@pytest.mark.parametrize("reader", ["rxn", "roadrunner"])
def test_sbml_has_the_compartments_and_the_same_solution(reader):
    text, names = sbml_text(rxn.parse(EXPORTED)), list("MPQCLR")
    expected = simulator(EXPORTED, "ode").run(until=2, points=4)
    if reader == "rxn":
        found = simulator(text, "ode").run(until=2, points=4)
    else:
        runner = pytest.importorskip("roadrunner").RoadRunner(text)
        assert sorted(runner.model.getCompartmentIds()) == ["cell", "outside", "the_nucleus"]
        found = runner.simulate(0, 2, 4, [*names, "[M]"])
        assert found["[M]"][[0, -1]] == pytest.approx(found["M"][[0, -1]] / [2, 4])
    for name in names:
        assert np.ravel(found[name]) == pytest.approx(np.ravel(expected[name]), rel=1e-4)
