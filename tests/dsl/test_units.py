import math

import pytest
from scipy import stats
from support import error_of, fits, simulator

import rxn
from rxn.dsl.expr import evaluate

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
