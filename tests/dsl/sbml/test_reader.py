"""What an SBML model becomes."""

import math
import re

import pytest
from support import SHARED, needs_shared

import rxn
from rxn.compiler.plan.planner import make_plan
from rxn.dsl.language.printer import equation_text, event_text, expression_text, model_text
from rxn.dsl.model.checks.network import in_order
from rxn.dsl.model.maths.expressions import TIME, evaluate, symbol
from rxn.dsl.sbml.reader import read_sbml

AVOGADRO = 6.02214076e23


def values(model, **settings):
    known = {TIME: 0.0}
    for name in in_order(model):
        known[symbol(name)] = settings[name] if name in settings else evaluate(model.declarations[name].value, known)
    return known


def start(model, name, **settings):
    return values(model, **settings)[symbol(name)]


def derivatives(model, **settings):
    known, found = values(model, **settings), {species.name: 0 for species in model.species}
    for reaction in model.reactions:
        assert not reaction.mass_action
        for sign, side in ((-1, reaction.reactants), (1, reaction.products)):
            for name, count in side:
                found[name] += sign * count * evaluate(reaction.rate, known)
    return found | {variable.name: evaluate(variable.derivative, known) for variable in model.variables}


def reactions(model):
    return [f"{equation_text(r).split(': ')[1]} @ {expression_text(r.rate)}" for r in model.reactions]


def network(sbml, **options):
    return sbml(**options).species("A", 5).species("B", 7).species("M", 2).parameters(k=2, j=3)


@pytest.mark.parametrize(
    ("equation", "law", "expected"),
    [
        ("A + B -> M", "B * k * A", ["A + B -> M @ k"]),
        ("2 A -> B", "k * A * (A - 1) / 2", ["2 A -> B @ k"]),
        ("A + A -> B", "k * A * (A - 1)", ["2 A -> B @ 2 * k"]),
        ("3 A -> B", "k * (A - 2) * A * (A - 1) / 6", ["3 A -> B @ k"]),
        ("2 A -> B", "k * A^2", ["2 A => B @ k * A^2"]),
        ("2 A -> B", "k * A", ["2 A => B @ k * A"]),
        ("A -> B", "k * A * A", ["A => B @ k * A * A"]),
        ("A -> B", "k * A * M / j", ["A + M -> M + B @ k / j"]),
        ("A -> B", "k * A / M", ["A => B @ k * A / M"]),
        ("A -> B", "k", ["A => B @ k"]),
        (" -> B", "k", ["0 -> B @ k"]),
        ("-1 A -> B", "k", ["0 -> A + B @ k"]),
        ("A <-> B", "k * A", ["A -> B @ k"]),
        ("A <-> B", "k * A / (j + A)", ["A => B @ k * A / (j + A)"]),
        ("A <-> B", "cell * (k * A - j * B)", ["A -> B @ cell * k", "B -> A @ cell * j"]),
        ("A <-> B", "-(j * B - k * A)", ["A -> B @ k", "B -> A @ j"]),
        ("A <-> B", "k * A + -1 * j * B", ["A -> B @ k", "B -> A @ j"]),
        ("A <-> B", "k * A * (1 - B / (j * A))", ["A -> B @ k", "B -> A @ k / j"]),
        ("A <-> B", "(j - k) * (A - B)", ["A -> B @ j - k", "B -> A @ j - k"]),
        ("2 A <-> B", "k * A * (A - 1) / 2 - j * B", ["2 A -> B @ k", "B -> 2 A @ j"]),
        ("2 A <-> B", "k * A * (A - 1) / 2", ["2 A -> B @ k"]),
        ("A <-> B", "(A - j * B) / (k + A + B)", ["A => B @ A / (k + A + B)", "B => A @ j * B / (k + A + B)"]),
        (" <-> B", "k - j * B", ["0 -> B @ k", "B -> 0 @ j"]),
    ],
)
def test_laws(sbml, equation, law, expected):
    assert reactions(network(sbml).reaction(equation, law).read()) == expected


def test_a_reversible_law_is_split_through_rules_and_functions(sbml):
    model = network(sbml).function("net", "lambda(a, b, a - b)").parameters(v=None).rule("v", "net(k * A, j * B)")
    assert reactions(model.reaction("A <-> B", "v").read()) == ["A -> B @ k", "B -> A @ j"]


def test_concentrations_cancel_against_the_compartment(sbml):
    model = sbml(size=4).concentration("A", 2).concentration("B", 3).parameters(k=1)
    model = model.reaction("A + B ->", "cell * k * A * B").reaction("A ->", "cell * k * A").read()
    assert reactions(model) == ["A + B -> 0 @ k / cell", "A -> 0 @ k"]
    assert (start(model, "A"), start(model, "A", cell=10)) == (8, 20)


def test_a_boundary_species_is_not_waited_for(sbml):
    model = sbml().species("S", 0, boundaryCondition=True).species("X", 0).reaction("S -> X", "3")
    model = model.reaction("S -> X", "2 * S").read()
    assert reactions(model) == ["0 -> X @ 3", "S -> S + X @ 2"]
    assert [species.fixed for species in model.species] == [True, False]


@pytest.mark.parametrize("level", [(2, 1), (2, 4), (3, 2)])
def test_local_parameters_hide_other_ids(sbml, level):
    model = sbml(*level).species("A", 1).parameters(k=1, R1_k=2)
    model = model.reaction("A ->", "k * A", {"k": 3}).reaction("-> A", "A + k", {"A": 4}).read()
    assert reactions(model) == ["A -> 0 @ R1_k_", "0 -> A @ R2_A + k"]
    assert [start(model, name) for name in ("k", "R1_k", "R1_k_", "R2_A")] == [1, 2, 3, 4]


def test_rules_are_observed_and_species_are_amounts(sbml):
    model = sbml(size=None).concentration("A", 3).concentration("T", None).parameters(p=None, v=2)
    model = model.rule("cell", "2 * v").rule("T", "A + 1").rule("p", "T").read()
    assert {f.name: start(model, f.name) for f in model.formulas if f.observed} == {"cell": 4, "T": 16, "p": 4}


def test_reaction_and_reference_ids_in_formulas(sbml):
    model = network(sbml).reaction("A -> n B", "k * A").start("n", "j").parameters(p=None).rule("p", "R1 * n").read()
    assert start(model, "p") == 30
    assert reactions(model) == ["A -> 3 B @ k"]


def test_a_parameter_in_a_stoichiometry_cannot_be_set_in_vain(sbml):
    simulator = rxn.compile(network(sbml).reaction("A -> n B", "k * A").start("n", "j").read(), "direct")
    with pytest.raises(rxn.ModelError, match="cannot set 'j'"):
        simulator.run(until=1, set={"j": 1})


def test_stoichiometry_math(sbml):
    text = network(sbml, level=2, version=4).reaction("A -> 9 B", "k * A").text()
    text = text.replace(' stoichiometry="9">', f"><stoichiometryMath>{sbml.math('j + 1')}</stoichiometryMath>")
    with pytest.warns(rxn.ModelWarning, match="read as counts"):
        assert reactions(rxn.parse(text)) == ["A -> 4 B @ k"]


def test_conversion_factors(sbml):
    model = sbml(conversionFactor="two").species("A", 9).species("B", 0, conversionFactor="three")
    model = model.parameters(two=2, three=3).reaction("A -> B", "5")
    assert reactions(model.read()) == ["2 A => 3 B @ 5"]
    assert derivatives(model.read(continuous=True)) == {"A": -10, "B": 15}


def test_a_conversion_factor_between_units_leaves_single_discrete_reactions(sbml):
    model = sbml(extentUnits="mole").unit("mmol", "mole", -3).parameters(f=1000)
    model = model.species("A", 0, substanceUnits="mmol", conversionFactor="f").reaction("-> A", "1e-23").read()
    assert model.reactions[0].products == (("A", 1),)
    assert model.reactions[0].rate.value == pytest.approx(6.02214076)


def test_an_id_named_time_is_not_the_clock(sbml):
    clock = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">time</csymbol>'
    model = sbml().parameters(time=5, p=None).rule("p", f"<apply><minus/><ci>time</ci>{clock}</apply>").read()
    assert expression_text(model.formulas[0].value) == "time_ - time"
    assert "renamed 'time_'" in model.warnings[0].message
    assert rxn.parse(model_text(model)) == model


def test_moles_become_molecules_and_parameters_keep_their_units(sbml):
    model = sbml(size=1e-15, substanceUnits="nmol").unit("nmol", "mole", -9).concentration("A", 10).parameters(k=7)
    model = model.concentration("B", 0).reaction("A + B ->", "cell * k * A * B").reaction("A ->", "cell * k * A").read()
    assert not model.warnings
    assert start(model, "A") == pytest.approx(6.02214076)
    assert start(model, "k") == 7
    assert evaluate(model.reactions[0].rate, values(model)) == pytest.approx(7 / (AVOGADRO * 1e-24))
    assert reactions(model)[1] == "A -> 0 @ k"


def test_level_2_takes_its_unit_from_substance(sbml):
    assert start(sbml(2, 4).unit("substance", "mole", -21).species("A", 1).read(), "A") == pytest.approx(602.214076)


@pytest.mark.parametrize("options", [{"level": 2, "version": 4}, {"substanceUnits": None}])
def test_undeclared_units_are_counts_unless_scaled(sbml, options):
    model = sbml(**options).species("A", 0.25).reaction("-> A", "3").reaction("A ->", "A^2")
    (notice,) = model.read().warnings
    assert notice.severity == "notice"
    assert "--scale" in notice.hint
    with pytest.raises(rxn.ModelError, match=r"(?s)'A', 0\.25, is not a whole.*--scale"):
        rxn.compile(model.read(), "direct").run(until=1)
    scaled = model.read(scale=100)
    assert not scaled.warnings
    assert start(scaled, "A") == 25
    assert [evaluate(r.rate, values(scaled)) for r in scaled.reactions] == [300, 6.25]


def test_the_continuous_reading_keeps_units_and_laws(sbml):
    model = sbml(substanceUnits="mole").species("A", 0.5).species("B", 3).reaction("2 A <-> B", "A * (A - 1) - B")
    model = model.read(continuous=True, scale=100)
    assert start(model, "A") == 0.5
    assert derivatives(model) == {"A": 6.5, "B": -3.25}


def test_rate_rules_follow_the_product_rule(sbml):
    model = sbml(size=2).concentration("A", 3, boundaryCondition=True).parameters(p=1)
    model = model.rule("A", "-p", "rateRule").rule("cell", "5", "rateRule").rule("p", "A", "rateRule").read()
    assert derivatives(model) == {"A": 2 * -1 + 3 * 5, "cell": 5, "p": 3}
    assert not model.species


def test_real_and_variable_stoichiometry_become_fluxes(sbml):
    model = network(sbml).reaction("0.5 A -> n B", "k").rule("n", "M + 1").read()
    assert derivatives(model, M=4) == {"A": -1, "B": 10, "M": 0}


def test_event_options_and_priorities(sbml):
    model = network(sbml).event("A > 1", held=True, M="0").event("A > 2", "3 - 5", persistent=False, B="1")
    model = model.event("A > 3", "1", early=True, B="M").event("time >= 4", "0", early=True, A="1").read()
    assert [event_text(event) for event in model.events] == [
        "when A > 3 with trigger_values: B = M",
        "at 4: A = 1",
        "when A > 2 with cancellable: B = 1",
        "when A > 1 with skip_start: M = 0",
    ]


def test_priorities_that_may_tie_or_change_are_kept(sbml):
    model = network(sbml).event("A > 1", "1", delay="j", M="0").event("time >= 4", "j", A="1").read()
    assert [event_text(event) for event in model.events] == [
        "when A > 1 after j with priority 1: M = 0",
        "at 4 with priority j: A = 1",
    ]


@pytest.mark.parametrize("version", [1, 4])
def test_level_2_events_have_fixed_options(sbml, version):
    (event,) = network(sbml, level=2, version=version).event("A > 1", M="0").read().events
    assert (event.skip_start, event.trigger_values, event.cancellable) == (True, True, False)


FORMULAS = {
    **{name: (f"{name}(x)", getattr(math, name)) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp")},
    "arcsinh": ("arcsinh(-1e9 * x)", lambda x: math.asinh(-1e9 * x)),
    "arccosh": ("arccosh(x + 1) + arcsech(x)", lambda x: math.acosh(x + 1) + math.acosh(1 / x)),
    "arctanh": ("arctanh(x) + arccoth(2 / x)", lambda x: math.atanh(x) + math.atanh(x / 2)),
    "arccsch": ("arccsch(x)", lambda x: math.asinh(1 / x)),
    "arcsin": ("arcsin(x) + 2 * arccsc(2 / x)", lambda x: math.asin(x) + 2 * math.asin(x / 2)),
    "arccos": ("arccos(x) + 2 * arcsec(2 / x)", lambda x: math.acos(x) + 2 * math.acos(x / 2)),
    "arctan": ("arctan(x) + 2 * arccot(2 / x)", lambda x: math.atan(x) + 2 * math.atan(x / 2)),
    "reciprocals": ("sec(x) + 2 * csc(x) + cot(x)", lambda x: 1 / math.cos(x) + 2 / math.sin(x) + 1 / math.tan(x)),
    "hyperbolic": ("sech(x) - csch(x) * coth(x)", lambda x: 1 / math.cosh(x) - 1 / math.sinh(x) / math.tanh(x)),
    "logarithms": ("ln(x) + log(2, x) - log10(x)", lambda x: math.log(x) + math.log2(x) - math.log10(x)),
    "roots": ("sqrt(x) + root(3, -x) + root(4, x)", lambda x: x**0.5 - x ** (1 / 3) + x**0.25),
    "rounding": ("floor(-x) + 3 * ceil(x) + abs(-x)", lambda x: 2 + x),
    "rem": ("rem(-7, x)", lambda x: math.fmod(-7, x)),
    "quotient": ("quotient(-7, x)", lambda x: math.trunc(-7 / x)),
    "extremes": ("max(0, x, 0.1) - min(1, 2, -x)", lambda x: 2 * x),
    "factorial": ("factorial(ceil(20 * x))", lambda x: math.factorial(6)),
    "chain": ("piecewise(1, lt(0, x, 0.2), 2, lt(0, x, 1), 3)", lambda x: 2),
    "logic": ("piecewise(1, xor(x > 0, x > 0.1, x > 0.2) && implies(x > 1, false) && !(x == 1), 0)", lambda x: 1),
    "constants": ("pi + exponentiale * arctan(2)", lambda x: math.pi + math.e * math.atan(2)),
    "avogadro": ("avogadro", lambda x: 6.02214179e23),
    "rational": ('<cn type="rational"> 1 <sep/> 8 </cn>', lambda x: 0.125),
    "e-notation": ('<cn type="e-notation"> 1.5 <sep/> -3 </cn>', lambda x: 0.0015),
    "long integer": ('<cn type="integer">99999999999</cn>', lambda x: 99999999999),
    "semantics": ("<semantics><ci>x</ci><annotation>other</annotation></semantics>", lambda x: x),
    "no otherwise": ("piecewise(1, x > 1)", lambda x: math.nan),
}


@pytest.mark.parametrize(("formula", "expected"), FORMULAS.values(), ids=FORMULAS)
def test_mathml(sbml, formula, expected):
    model = sbml().parameters(x=0.3, y=None).rule("y", formula).read()
    for read in (model, rxn.parse(model_text(model))):
        assert start(read, "y") == pytest.approx(expected(0.3), rel=1e-12, nan_ok=True)


def test_functions_in_any_order_bind_their_own_arguments(sbml):
    model = sbml().function("f", "lambda(x, y, g(y, x))").function("g", "lambda(x, y, x - 2 * y)")
    model = model.function("unused", "lambda(x, delay(x, 1))").parameters(x=1, y=10, z=None).rule("z", "f(y, x)")
    assert start(model.read(), "z") == -19


@pytest.mark.thorough
def test_a_sum_of_many_terms(sbml):
    model = sbml().species("A", 2).species("B", 1).parameters(p=None)
    model = model.rule("p", f"<apply><plus/>{'<ci>A</ci>' * 10_000}</apply>").reaction("A <-> B", "p - B").read()
    assert [evaluate(r.rate, values(model)) for r in model.reactions] == [20_000, 1]


@needs_shared
def test_a_bionetgen_export_plans_to_plain_mass_action():
    plan, twin = (make_plan(rxn.load(SHARED / "workloads" / f"multisite2.{suffix}")) for suffix in ("xml", "net"))
    assert all(channel.law is None for channel in plan.channels)
    assert [sorted(channel.factors) for channel in plan.channels] == [sorted(c.factors) for c in twin.channels]


@needs_shared
@pytest.mark.filterwarnings("ignore::rxn.ModelWarning")
def test_every_case_of_the_test_suite_has_both_readings():
    paths = sorted((SHARED / "data").glob("*/*/*.xml"))
    assert paths
    for path in paths:
        try:
            model = rxn.load(path)
        except rxn.ModelError as error:
            assert re.search(r"algebraic rules|delay\(\)|fast reaction", error.diagnostics[0].message), path
            continue
        assert not any(r.mass_action for r in read_sbml(model.source, continuous=True).reactions)
        assert rxn.parse(model_text(model)).species == model.species
