import math

import pytest
from scipy import stats
from support import error_of, fits, simulator

import rxn
from rxn.dsl.model.maths.expressions import evaluate

PER_NANOMOLAR_FEMTOLITRE = 0.602214076


def test_a_concentration_becomes_a_count_with_a_notice():
    with pytest.warns(rxn.ModelWarning, match="A from 6.022141 to 6"):
        assert simulator("volume 1 [fL]; species A = 10 [nM]").run(times=[0])["A"].item() == 6


@pytest.mark.parametrize(
    ("quantity", "expected"), [("2 [min]", 120), ("10 [um^2/s]", 10), ("1 [pL]", 1000), ("3 [1/h]", 3 / 3600)]
)
def test_conversions(quantity, expected):
    assert evaluate(rxn.parse(f"param p = {quantity}").parameters[0].value, {}) == pytest.approx(expected)


def test_a_constant_with_a_concentration_is_the_chemists():
    """d[B]/dt = k [A]^2, so the one pair reacts at 2 k / (N V)."""
    sample = simulator("volume 2 [fL]; species A = 2, B; 2 A -> B @ 0.5 [1/(nM*s)]").run(times=[1], runs=10_000, seed=1)
    assert fits(sample["B"], stats.bernoulli(1 - math.exp(-2 * 0.5 / (2 * PER_NANOMOLAR_FEMTOLITRE))))


def test_a_count_is_compared_with_a_concentration_through_the_volume():
    text = "volume 10 [fL]; species A = 60; observe level = hill(A, 10 [nM], 1); simulate until 1 [min]"
    data = simulator(text).run()
    assert data["level"][0, 0] == pytest.approx(60 / (60 + 100 * PER_NANOMOLAR_FEMTOLITRE))
    assert data["time"][-1] == 60


def test_set_takes_a_unit():
    compiled = simulator("volume 1 [pL]; param k = 1 [1/min]; species A")
    data = compiled.run(times=[0], set={"k": "120 [1/h]", "A": "1 [nM]"}, record=["k", "A"])
    assert (data["k"].item(), data["A"].item()) == (pytest.approx(1 / 30), 602)
    with pytest.raises(rxn.ModelError, match=r"expected \[1/s\]"):
        compiled.run(times=[0], set={"k": "1 [nM]"})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("volume 1 [fL]; species A, B; A + B -> 0 @ 1 [1/s]", "expected [1/(M*s)]"),
        ("species A; A -> 0 @ 1 [s]", "expected [1/s]"),
        ("volume 1 [s]", "expected a volume"),
        ("species A = 1 [min]", "expected a count or a concentration"),
        ("species A; at 1 [um]: A = 1", "expected a time"),
        ("param k = 1 [s] + 1 [um]", "cannot add or compare"),
        ("param k = 1 [kg]", "not made of amounts, lengths and times"),
        ("param k = 1 [blorp]", "unknown unit"),
        ("param k = 1 [m^9^9^9]", "cannot read the unit"),
    ],
)
def test_a_unit_must_fit_its_place(text, message):
    assert message in error_of(text)


MIXED = """volume 10 [fL]; param K = 100 [nM], affinity = 0.01 [1/nM], on = 0.01 [1/(nM*s)], off = 1, q = 0.001
    species A = 1000, B = 100 [nM], C\n"""
CELL = 10 * PER_NANOMOLAR_FEMTOLITRE


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("B / (K + B)", 0.5),
        ("1 / (1 + B / K)", 0.5),
        ("K / B", 1),
        ("B / 1 [nM]", 100),
        ("B^2 / (K^2 + B^2)", 0.5),
        ("affinity * B / (1 + B * affinity)", 0.5),
        ("on * B / (off + on * B)", 0.5),
        ("A * B / K", 1000),
        ("on * A * B", 1000),
    ],
)
def test_a_count_against_a_concentration_is_one_too(formula, expected):
    data = simulator(f"{MIXED}observe value = {formula}", "ode").run(times=[0])
    assert data["value"].item() == pytest.approx(expected)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("reaction", "rate"),
    [
        ("0 -> C @ 2 / (1 + B / K)", 10),
        ("0 => C @ 2 * affinity * B / (1 + affinity * B)", 1),
        ("0 => C @ 2 [nM/s] * B / (K + B)", CELL),
        ("A => A + C @ q * A * B / (K + B)", 0.5),
        ("2 A -> 2 A + C @ q / (1 + B / K)", 25),
        ("2 A -> 2 A + C @ 0.001 [um^3/s] * B / (K + B)", 25),
        ("2 A -> 2 A + C @ on * B / (K + B)", 0.005 * 1000**2 / CELL),
        ("A -> A + C @ on * B", 1000),
        ("0 -> C @ 2 [1/s] * A * B / (K + B)", 1000),
        ("param n = 2.5; 0 -> C @ 2 [1/s] * A * B^n / (K^n + B^n)", 1000),
        ("param n = 2.5; 0 -> C @ 2 [1/s] * A / (1 + (K / B)^n)", 1000),
        ("param L = 1 [nM]; at 0: L = B; 0 => C @ hill(B, L, 1)", 0.5),
    ],
)
def test_such_ratios_in_rates(reaction, rate):
    assert simulator(MIXED + reaction, "ode").run(times=[1])["C"].item() == pytest.approx(rate)


@pytest.mark.parametrize("text", ["at 1/2 [h]: A = 1", "0 -> A @ 1 after n/2 [h]", "A -> 0 @ 1/10 [1/min]"])
def test_a_fraction_does_not_turn_its_unit_over_in_silence(text):
    assert "cannot have the unit" in error_of("param n = 1; species A; " + text)


def test_a_defined_constant_keeps_its_unit():
    text = "const T = 1 [min], later = 2 * T; param p = later"
    assert evaluate(rxn.parse(text, define={"T": 2}).parameters[0].value, {}) == 240
    with pytest.raises(rxn.ModelError, match="its unit comes from a formula"):
        rxn.parse(text, define={"later": 2})


IN_SPACE = "space lattice 2 x 2 x 1, spacing 2; region r = x < 2; param K = 50 [nM], n = 2; species A = 100 [nM], P\n"


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 => P @ 3 * (A / volume) / K", 4 * 6),
        ("0 => P @ 3 / (1 + A / volume / K)", 4),
        ("0 => P @ 3 * (A / volume) / (K + A / volume)", 4 * 2),
        ("let Kn = K^n; 0 => P @ 5 * A^n / (Kn + A^n)", 4 * 4),
        ("at 0: P = sum(A in r) / sum(volume in r) / 1 [nM]", 100),
    ],
)
def test_concentrations_in_space(text, expected):
    assert simulator(IN_SPACE + text, "ode").run(times=[1])["P"].sum() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 => P @ 3 [nM/s] * (A / volume) / K", "expected [1/s]"),
        ("0 => P @ (A / volume)^n / (K^n + (A / volume)^n)", "raise the count itself"),
        ("param Kn = K^n", "declare it with 'let'"),
        ("2 A -> P @ 1 [1/s] * A / (K^n + A^n)", "expected [1/(M*s)]"),
        ("body B radius 1 { species Q }; place 1 B; observe o = sum(Q in B) / K", "mixed with a concentration"),
    ],
)
def test_a_concentration_with_no_one_reading_is_refused(text, message):
    assert message in error_of(IN_SPACE + text)
