"""The rules of dimensional analysis, on models that are only loaded."""

import math
import sys
import warnings
from itertools import permutations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import error_of

import rxn
from rxn.dsl.model.checks.network import in_order
from rxn.dsl.model.maths.expressions import TIME, evaluate, symbol
from rxn.dsl.model.units import quantities

NANOMOLAR = 0.602214076
"""In molecules for each femtolitre."""
CELL = """volume 7 [fL]; species A = 310, B = 170, G = 3, X, Y, P; X -> 0 @ d
    param K = 100 [nM], on = 3e6 [1/(M*s)], k = 6 [1/min], v = 5 [nM/s], Vn = 2 [fL], tau = 2 [min]
    param f = 0.6, n = 2.5, d = 0.3\n"""
K, ON, V, A, B = 100 * NANOMOLAR, 0.003 / NANOMOLAR, 5 * NANOMOLAR, 310 / 7, 170 / 7


def read(text):
    """The value at time 3 of the formula, or else the last rate or species, and the model's warnings."""
    with warnings.catch_warnings(action="ignore"):
        model = rxn.parse(text)
    known = {TIME: 3.0}
    for name in in_order(model):
        known[symbol(name)] = evaluate(model.declarations[name].value, known)
    last = text.rpartition("\n")[2]
    expr = model.formulas[-1].value if "observe" in last else model.reactions[-1].rate if "@" in last else None
    return evaluate(expr or model.species[-1].value, known), " ".join(map(str, model.warnings))


def value_or_none(text):
    try:
        return read(text)[0]
    except rxn.ModelError:
        return None


def parameter(text):
    (declared,) = rxn.parse(f"volume 1; const N = 3; param p = {text}").parameters
    return evaluate(declared.value, {}), declared.unit


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("10^-7 [M]", "1e-7 [M]"),
        ("10^3 [nM]", "1e3 [nM]"),
        ("10**3 [nM]", "1e3 [nM]"),
        ("10^-3 [1/min]", "1e-3 [1/min]"),
        ("2 * 10^6 [1/(M*s)]", "2e6 [1/(M*s)]"),
        ("5 × 10^−7 [s]", "5e-7 [s]"),
        ("-10^3 [ms]", "-1 [s]"),
        ("10^(-7) [M]", "1e-7 [M]"),
        ("10^(-N) [M]", "1 [mM]"),
        ("2^3^2 [s]", "512 [s]"),
        ("(1/2) [h]", "30 [min]"),
        ("(N + 1) [min]", "240 [s]"),
        ("1/(2 [s])", "0.5 [1/s]"),
        ("2 [um]^2", "4 [um^2]"),
        ("6 [s] / 10^3 [ms]", "6 [1]"),
    ],
)
def test_a_unit_measures_all_of_the_number_before_it(written, plain):
    assert parameter(written) == parameter(plain)


def test_a_power_of_ten_is_a_concentration():
    assert round(read("volume 1 [fL]; param K = 10^-7 [M]; species A = K")[0]) == 60


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("param T = 1/2 [h]", "write (1/2) [h], or 1/(2 [h])"),
        ("species Z = 1/2 [uM]", "write (1/2) [uM]"),
        ("param L = 1/2 [uM]; 0 => P @ f * A / L", "two ways"),
        ("at 3 * 1/2 [h]: A = 0", "write (1/2) [h]"),
        ("observe o = A / 2 * 10^3 [nM]", "write (2 * 10^3 [nM])"),
        ("param p = n^2 [nM]", "would belong to the exponent"),
    ],
)
def test_a_unit_that_could_belong_to_two_things_is_refused(text, message):
    assert message in error_of(CELL + text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("X -> 0 @ 1/2 [h]", 1 / 7200),
        ("X -> 0 @ log(2) / 10 [min]", math.log(2) / 600),
        ("X -> P @ on * B", ON * B),
        ("X -> P @ on * 170 [molecule]", ON * B),
        ("X + Y -> P @ on * G", 3 * ON),
        ("let a = on * G; X + Y -> P @ a", 3 * ON),
        ("X -> P @ k * G * K / (K + B)", 0.3 * K / (K + B)),
        ("X -> P @ v / (K + A)", V / (K + A)),
        ("X -> P @ k * time / 10", 0.03),
        ("X -> P @ k * exp(-f * (time - 2 [s]))", 0.1 * math.exp(-0.6)),
        ("X -> P @ k * exp(-(time - tau)^2 / (2 * 100^2))", 0.1 * math.exp(-(1.17**2) / 2)),
        ("X => P @ 2 [1/s] + v", 2 + 7 * V),
        ("X => P @ if A > K then 0 else v", 7 * V),
        ("0 -> P @ d * K", 0.3 * K),
        ("2 X -> P @ d / K", 0.6 / K),
        ("2 X -> P @ 1 [um^3/s] * on * B / (k + on * B)", ON * B / (0.1 + ON * B)),
        ("2 X -> P @ 1 [um^3/s] * A / (K * Vn)", 310 / (2 * K)),
        ("species Z = v / d", 7 * V / 0.3),
        ("species Z = 10 + K", 10 + 7 * K),
        ("observe o = v * A / (K + A)", V * A / (K + A)),
        ("observe o = 2 * K * (A / K) / (1 + A / K)", 2 * A / (1 + A / K)),
        ("observe o = A / 1 [nM] / Vn", 155 / NANOMOLAR),
        ("observe o = A / Vn / 1 [nM]", 155 / NANOMOLAR),
        ("observe o = A / (2 [um] * 1 [um] * 1 [um]) / K", 155 / K),
        ("let share = K / (K + B); observe o = A * share", 310 * K / (K + B)),
    ],
)
def test_what_fits_has_its_value_and_no_warning(text, expected):
    assert read(CELL + text) == (pytest.approx(expected, rel=1e-12), "")


def test_a_concentration_in_another_volume():
    text = "volume 1000 [fL]; param Vn = 1 [fL]; species N = 60; observe c = "
    assert [round(read(text + c)[0], 1) for c in ("N / 1 [nM] / Vn", "N / Vn / 1 [nM]")] == [99.6, 99.6]


@pytest.mark.parametrize(
    ("text", "expected", "message"),
    [
        ("X + Y -> P @ 0.1 / K", 0.1 / K, "plain factor is read in [1/s]"),
        ("X => P @ f * A * B / Vn", 0.6 * 310 * 85, "plain factor is read in [um^3/s]"),
        ("X -> P @ f * k * tau", 7.2, "plain factor is read in [1/s]"),
        ("observe o = A * K / (K + B)", 310 * K / (K + B), "the product is read in [1]"),
        ("observe o = v / K * G", V / K * 3 / 7, "the product is read in [1/(um^3*s)]"),
    ],
)
def test_a_reading_that_may_not_be_meant_gets_a_warning(text, expected, message):
    value, said = read(CELL + text)
    assert value == pytest.approx(expected)
    assert message in said


SOURCE = "volume 1000 [fL]; param k = 1 [1/s], leak = 0.6, K = 100 [nM]; species X = 100 [nM], P\n"


def test_a_plain_number_does_not_make_a_propensity_a_constant():
    message = error_of(SOURCE + "0 -> P @ k * (leak + hill(X, K, 2))")
    assert all(part in message for part in ("unit [1/s]", "expected [M/s]", "'=>'"))
    assert read(SOURCE + "0 => P @ k * (leak + hill(X, K, 2))")[0] == pytest.approx(1.1)


@pytest.mark.parametrize(
    ("text", "found", "expected"),
    [
        ("X -> P @ 1 [nM/min]", "[M/s]", "expected [1/s]"),
        ("X -> P @ 1 [1/(nM*min)]", "[1/(M*s)]", "expected [1/s]"),
        ("X -> P @ 1 [nmol/s]", "[molecule/s]", "expected [1/s]"),
        ("X => P @ on", "[1/(M*s)]", "expected [1/s], or [M/s]"),
        ("species R = 1000 [molecule/um^2]", "[molecule/um^2]", "expected a count or a concentration"),
        ("species R = K * K", "[M^2]", "expected a count or a concentration"),
        ("species R = f * tau", "[s]", "expected a count or a concentration"),
        ("at f * k: A = 0", "[1/s]", "expected a time"),
        ("observe o = exp(-K)", "[M]", "divide it by a unit"),
        ("0 -> P @ v + k", "[1/s]", "expected [M/s] on both sides"),
        ("X -> P @ k * hill(A, K + 5, 2)", "a plain number", "write it as in 5 [M]"),
        ("X => P @ v * A / (K + f)", "a plain number", "expected [M] on both sides"),
        ("X + Y -> P @ k / n", "[1/s]", "declare it in [molecule]"),
        ("X -> P @ 1 [um^2/s] / f^2", "[um^2/s]", "a parameter with no unit is a pure number"),
        ("species R = 10^-n [M]", "if [M] is a unit", "round brackets"),
        ("X -> P @ f [1/s]", "if [1/s] is a unit", "round brackets"),
        ("X -> P @ k * K^n", "nothing cancels its unit", "(A / K)^n"),
    ],
)
def test_an_error_gives_the_unit_found_and_what_to_write(text, found, expected):
    message = error_of(CELL + text)
    assert found in message
    assert expected in message


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("param q = poisson(5) * K; observe o = A / q", "o = A / 7 / q"),
        ("param q = uniform(on, 2 * on); 2 X -> P @ q", "@ 2 * q"),
        ("observe o = A / c; variable c = K; c' = k * A - k * c", "c' = k * A / 7 - k * c"),
        ("r: X -> P @ k; observe o = firings(r) / K", "firings(r) / 7 / K"),
        ("species Z = poisson(K)", "poisson(K * 7)"),
        ("at 1: X = binomial(A, f) + K", "(binomial(A, f) / 7 + K) * 7"),
        ("when A > K after exponential(2 [min]): X = 0", "after exponential(120)"),
    ],
)
def test_draws_and_variables_carry_their_units(text, written):
    assert written in rxn.parse(CELL + text).to_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("param q = uniform(1, 5 [min])", "only one argument of 'uniform' has a unit"),
        ("param q = poisson(5) * on; X -> P @ q", "expected [1/s]"),
        ("param q = lognormal(K, 1)", "expected a pure number"),
        ("X -> P @ k after exponential(k)", "expected a time"),
        ("X -> (k) P @ k", "expected a count"),
        ("when A > K after k: X = 0", "expected a time"),
        ("at 1: divide K", "expected a pure number"),
        ("observe o = asin(tau)", "expected a pure number"),
        ("variable c = Vn; c' = k", "expected [um^3/s]"),
        ("variable c; c' = 1 [fL/s]; observe o = A / c / K", "would change the formulas"),
    ],
)
def test_every_place_for_a_value_is_checked(text, message):
    assert message in error_of(CELL + text)


def test_a_population_divides_a_rate_where_there_is_no_volume():
    epidemic = "param R0 = 2, g = 15 [1/min], beta = R0 * g, N = 1000; species S = 990, I = 10\n"
    value, said = read(epidemic + "S + I -> 2 I @ beta / N")
    assert (value, "read as a count" in said) == (pytest.approx(5e-4), True)
    assert read(epidemic + "3 I -> 0 @ g / N^2")[0] == pytest.approx(0.25e-6)
    assert "expected [1/(M*s)]" in error_of(epidemic + "S + I -> 2 I @ beta * N")


def test_a_plain_width_cancels_a_distance_from_a_point():
    rxn.parse("space lattice 4, spacing 1; param w = 2; species A; 0 => A @ exp(-(x - 500 [nm])^2 / w^2)")


def test_a_density_on_a_plane_is_no_rate_of_a_source():
    plane = "space lattice 2 x 2, spacing 3 [um]; species A = 100, P\n"
    assert "expected [1/(um^2*s)]" in error_of(plane + "0 -> P @ 1 [1/s]")


def test_a_pint_that_cannot_be_imported_is_not_an_unknown_unit(monkeypatch):
    monkeypatch.setitem(sys.modules, "pint", None)
    monkeypatch.setattr(quantities, "_registry", quantities._registry.__wrapped__)
    with pytest.raises(rxn.Error, match="pint, which failed to load"):
        rxn.parse("param T = 1 [fortnight]")


PURE = ["2", "f", "hill(A, K, n)", "A / (K + A)", "K / (K + B)", "(B / K)^n", "(f + repress(B, K, 2))"]
PURE += ["exp(-time / tau)", "(1 + 0.1 * time)", "A^n / (K^n + A^n)", "on * B / (k + on * B)", "(A > K)"]
REACTIONS = ["0 -> P", "X -> P", "X + Y -> P", "2 X + Y -> P"]
CONSTANTS = [["nM/min", "molecule/(fL*s)"], ["1/s", "1/h"], ["1/(uM*s)", "um^3/s"], ["1/(M^2*s)", "um^6/s"]]


@settings(max_examples=120)
@given(
    order=st.integers(0, 3),
    unit=st.sampled_from([*(unit for units in CONSTANTS for unit in units), "min", "1/s^2", "um^2/s", "nM*s"]),
    factors=st.lists(st.sampled_from(PURE), max_size=2),
    position=st.integers(0, 2),
)
def test_a_rate_constant_is_accepted_only_with_the_dimension_of_its_order(order, unit, factors, position):
    rate = " * ".join([*factors[:position], "c", *factors[position:]])
    value = value_or_none(f"{CELL}param c = 4 [{unit}]; {REACTIONS[order]} @ {rate}")
    assert (value is not None) == (unit in CONSTANTS[order])


FACTORS = ["* A", "* B", "/ A", "* K", "/ K", "/ 1 [nM]", "/ Vn", "* Vn", "/ (K + A)", "* f", "* on", "* k", "* v"]


@settings(max_examples=25)
@given(
    place=st.sampled_from(["observe o =", "X => P @", "X -> P @", "2 X -> P @", "0 -> P @", "species Z ="]),
    factors=st.lists(st.sampled_from([*FACTORS, "* tau", "* d", "* time"]), min_size=3, max_size=3),
)
def test_the_order_of_factors_changes_nothing(place, factors):
    first, *others = (value_or_none(f"{CELL}{place} 2 {' '.join(order)}") for order in permutations(factors))
    assert others == [first and pytest.approx(first, rel=1e-12)] * len(others)


SPELLINGS = {
    "7 [fL]": ["0.007 [pL]", "7 [um^3]", "7 * 10^-15 [L]"],
    "100 [nM]": ["0.1 [uM]", "10^-7 [M]", "100 [nmol/L]", "60.2214076 [molecule/fL]"],
    "3e6 [1/(M*s)]": ["0.18 [1/(nM*min)]", "3 * 10^3 [m^3/(mol*s)]"],
    "6 [1/min]": ["0.1 [Hz]", "360 [1/h]"],
    "5 [nM/s]": ["0.3 [uM/min]"],
    "2 [min]": ["(1/30) [h]", "120000 [ms]"],
}


@settings(max_examples=40)
@given(
    use=st.sampled_from(["2 X -> P @ on", "X -> P @ k", "0 -> P @ v", "X => P @ v", "observe o = K", "species Z = K"]),
    factor=st.sampled_from(PURE),
    spelt=st.fixed_dictionaries({usual: st.sampled_from(others) for usual, others in SPELLINGS.items()}),
)
def test_another_unit_for_the_same_quantity_changes_nothing(use, factor, spelt):
    text = other = f"{CELL}{use} * {factor}"
    for usual, spelling in spelt.items():
        other = other.replace(usual, spelling)
    assert read(other)[0] == pytest.approx(read(text)[0], rel=1e-12)
