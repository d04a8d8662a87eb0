"""Files whose right result follows from the SBML specifications."""

import math
from pathlib import Path

import pytest

import rxn
from rxn.dsl.language.printer import model_text

CASES = Path(__file__).parent / "cases"
MATHML = 'xmlns="http://www.w3.org/1998/Math/MathML"'
COMP = f"""<?xml version="1.0"?>
<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1"
    xmlns:c="http://www.sbml.org/sbml/level3/version1/comp/version1" c:required="true">
  <model id="outer">
    <listOfParameters>
      <parameter id="two" value="2" constant="true"/>
      <parameter id="rate" value="3" constant="true">
        <c:listOfReplacedElements><c:replacedElement c:submodelRef="a" c:idRef="k"/></c:listOfReplacedElements>
      </parameter>
    </listOfParameters>
    <c:listOfSubmodels>
      <c:submodel c:id="a" c:modelRef="inner"/>
      <c:submodel c:id="b" c:modelRef="inner" c:timeConversionFactor="two"/>
    </c:listOfSubmodels>
  </model>
  <c:listOfModelDefinitions>
    <c:modelDefinition id="inner">
      <listOfParameters>
        <parameter id="k" value="1" constant="true"/><parameter id="x" value="0" constant="false"/>
      </listOfParameters>
      <listOfRules><rateRule variable="x"><math {MATHML}>
        <apply><times/><ci>k</ci><cn type="e-notation">1<sep/>1</cn></apply>
      </math></rateRule></listOfRules>
    </c:modelDefinition>
  </c:listOfModelDefinitions>
</sbml>"""
LEVEL_1 = """<?xml version="1.0"?>
<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="1"><model name="old">
  <listOfCompartments><compartment name="c" volume="2"/></listOfCompartments>
  <listOfSpecies>
    <specie name="A" compartment="c" initialAmount="8"/><specie name="B" compartment="c" initialAmount="0"/>
  </listOfSpecies>
  <listOfParameters><parameter name="y" value="0"/></listOfParameters>
  <listOfRules><parameterRule name="y" formula="log(A) + sqr(2)"/></listOfRules>
  <listOfReactions><reaction name="R" reversible="false">
    <listOfReactants><specieReference specie="A"/></listOfReactants>
    <listOfProducts><specieReference specie="B" stoichiometry="1" denominator="2"/></listOfProducts>
    <kineticLaw formula="k * A * c"><listOfParameters><parameter name="k" value="1"/></listOfParameters></kineticLaw>
  </reaction></listOfReactions>
</model></sbml>"""


def final(model, until=1, method="ode", record=None):
    model = model if isinstance(model, rxn.Model) else rxn.parse(model)
    data = rxn.compile(model, method).run(times=[until], record=record, seed=1)
    return {name: data[name].item() for name in data.data_vars}


@pytest.mark.parametrize(
    ("case", "name", "value"),
    [
        ("triggered_twice_in_an_instant", "x", 2),
        ("and_of_one_number", "x", 1),
        ("resize_then_concentration", "S", 6),
        ("carriage_return", "x", 6),
        ("arctan_parameter", "x", 0.7853981634),
    ],
)
@pytest.mark.filterwarnings("ignore:(?s).*notice")
@pytest.mark.parametrize("method", ["ode", pytest.param("direct", marks=pytest.mark.thorough)])
def test_cases(case, name, value, method):
    model = rxn.load(CASES / f"{case}.xml")
    assert final(model, 2, method, [name])[name] == pytest.approx(value)
    assert rxn.parse(model_text(model)).events == model.events


def test_equal_priorities_seen_by_a_third():
    data = rxn.compile(CASES / "equal_priorities_seen_by_a_third.xml", "ode").run(
        times=[2], record=["x"], runs=200, seed=1
    )
    assert set(data["x"].values.ravel()) == {0, 1} and 70 < data["x"].sum() < 130


def test_unused_species_without_value():
    with pytest.warns(rxn.ModelWarning, match="'U' has no initial amount.*starts at 0|no unit of amount"):
        model = rxn.load(CASES / "unused_species_without_value.xml")
    assert final(model) == pytest.approx({"U": 0, "S": math.exp(-1)}, rel=1e-5)


def test_other_gaps_that_nothing_reads(sbml):
    model = sbml().species("A", 1).parameters(p=None, q=None).reaction("A ->", "A", {"k": None}).reaction("->", None)
    with pytest.warns(rxn.ModelWarning, match="'p' has no value"):
        assert len(rxn.parse(model.event("time > 1", p="2").text()).events) == 1


def test_a_delayed_concentration_meets_the_size_of_its_own_time(sbml):
    model = sbml().concentration("S", 1).rule("cell", "1", "rateRule")
    assert final(model.event("time >= 1", delay="2", early=True, S="5 * time").text(), 4)["S"] == pytest.approx(5 * 4)


def test_a_violated_constraint_gives_its_message_and_time(sbml):
    message = '<message><p xmlns="http://www.w3.org/1999/xhtml">A is <b>too</b>\n"low"</p></message>'
    model = sbml().species("A", 8).reaction("A ->", "A").add("constraint", sbml.math("A > 4") + message)
    with pytest.warns(rxn.ModelWarning, match=r"constraint is violated: A is too 'low' \(first at time 0.6931"):
        assert final(model.text())["A"] == pytest.approx(8 / math.e, rel=1e-5)


def test_rate_of(sbml):
    model = sbml(size=2).concentration("S", 3).species("N", 4).parameters(k=5, p=1, a=None, b=None, c=None, d=None)
    model.rule("cell", "1", "rateRule").rule("p", "2 * p", "rateRule").reaction("2 S -> N", "k")
    model.function("slope", "lambda(x, rateOf(x))").rule("a", "rateOf(S)").rule("b", "slope(N)")
    found = final(model.rule("c", "rateOf(k)").start("d", "rateOf(p)").rule("d", "0", "rateRule").text(), 0)
    assert [found[name] for name in "abcd"] == pytest.approx([-10 / 2 - 3 / 2, 5, 0, 2])


def test_a_rate_rule_for_a_concentration_whose_compartment_follows_a_formula(sbml):
    model = sbml().concentration("C", 1).rule("C", "1", "rateRule").rule("cell", "1 + time^2")
    assert final(model.text(), 2)["C"] == pytest.approx(3 * 5, rel=1e-5)


def test_submodels_are_flattened():
    assert final(COMP) == pytest.approx({"a__x": 30, "b__x": 5})


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            "</sbml>",
            '<c:listOfExternalModelDefinitions><c:externalModelDefinition c:id="e" c:source="other.xml"/>'
            "</c:listOfExternalModelDefinitions></sbml>",
            "the external model 'other.xml'",
        ),
        ('c:id="a" c:modelRef="inner"', 'c:id="a" c:modelRef="outer"', "'outer' is a submodel of itself"),
        ('c:id="a" c:modelRef="inner"', 'c:id="a" c:modelRef="absent"', "absent"),
        ('c:idRef="k"', 'c:idRef="absent"', "absent"),
        ("1<sep/>1", "1,5<sep/>1", "cannot read '1,5"),
        ("<ci>k</ci>", "<ci>kk</ci>", r"\(flattened\):\d+.*unknown id"),
    ],
)
def test_faulty_submodels(old, new, words):
    with pytest.raises(rxn.ModelError, match=words):
        rxn.parse(COMP.replace(old, new))


@pytest.mark.filterwarnings("ignore:(?s).*notice")
def test_level_1():
    left = 8 / math.e
    expected = {"A": left, "B": (8 - left) / 2, "y": math.log(left / 2) + 4}
    assert final(LEVEL_1) == pytest.approx(expected, rel=1e-5)
    with pytest.raises(rxn.ModelError, match="cannot read the formula"):
        rxn.parse(LEVEL_1.replace("k * A", "k * * A"))
