"""What cannot be read is refused by name, at its place in the file."""

import pytest

import rxn

XML = '<?xml version="1.0"?>\n'
PACKAGE = 'xmlns:{0}="http://www.sbml.org/sbml/level3/version1/{0}/version1" {0}:required="{1}" level='


@pytest.fixture
def model(sbml):
    return sbml().species("A", 5).species("B", 7).parameters(k=2, p=1)


def refusal(text):
    with pytest.raises(rxn.ModelError) as caught:
        rxn.parse(text)
    return caught.value.diagnostics[0]


def doubling(model):
    model.function("f0", "lambda(x, sin(x))")
    for n in range(60):
        model.function(f"f{n + 1}", f"lambda(x, f{n}(f{n}(x)))")
    return model.rule("p", "f60(A)")


REFUSED = {
    "algebraic rules": (lambda m: m.add("algebraicRule", m.math("p - A")), "<algebraicRule"),
    "delay()": (lambda m: m.reaction("A ->", "delay(A, 1)"), "<csymbol"),
    "<diff>": (lambda m: m.rule("p", "<apply><diff/><ci>A</ci></apply>"), "<diff"),
    "wrong number of arguments": (lambda m: m.rule("p", "<apply><divide/><ci>A</ci></apply>"), "<divide"),
    "cannot read '1,5'": (lambda m: m.rule("p", "<cn>1,5</cn>"), "<cn"),
    "base 10": (lambda m: m.rule("p", '<cn base="2">11</cn>'), "<cn"),
    "a second": (lambda m: m.rule("p", "<cn>1</cn><ci>A</ci>"), "<ci"),
    "in no <ci>": (lambda m: m.rule("p", "<apply><plus/>1<ci>A</ci></apply>"), "<apply"),
    "must be a double": (lambda m: m.parameters(q="1,5"), "<parameter"),
    "'R1' has no kinetic law": (lambda m: m.reaction("A ->", None), "<reaction"),
    "no stoichiometry": (lambda m: m.reaction("? A ->", "k"), "<speciesReference"),
    "parameter 'q' has no value": (lambda m: m.parameters(q=None).reaction("A ->", "q"), "<parameter"),
    "'q' of 'R1' has no value": (lambda m: m.reaction("A ->", "q", {"q": None}), "<localParameter"),
    "'C' has no initial amount": (lambda m: m.species("C").rule("p", "C"), "<species"),
    "'D' has no initial amount": (lambda m: m.species("D").reaction("D ->", "1"), "<species"),
    "both an initial amount": (lambda m: m.species("C", 1, initialConcentration=1), "<species"),
    "'bag' has no size": (
        lambda m: m.add("compartment", id="bag", constant=True).concentration("C", 1, compartment="bag"),
        "<compartment",
    ),
    "no compartment 'bag'": (lambda m: m.concentration("C", 1, compartment="bag"), "<species"),
    "unit 'drops' is not defined": (lambda m: m.species("C", 1, substanceUnits="drops"), "<species"),
    "unknown id 'kk'": (lambda m: m.reaction("A ->", "kk"), "<ci"),
    "unknown id 'q'": (lambda m: m.rule("q", "1"), "<assignmentRule"),
    "no species 'k'": (lambda m: m.reaction("k ->", "1"), "<speciesReference"),
    "'A' is declared twice": (lambda m: m.parameters(A=1), "<species"),
    "'p' has two rules": (lambda m: m.rule("p", "1").rule("p", "1", "rateRule"), "<rateRule"),
    "already has": (lambda m: m.rule("p", "1").start("p", "1"), "<initialAssignment"),
    "cannot change 'A'": (lambda m: m.rule("A", "1").reaction("A ->", "1"), "<speciesReference"),
    "cannot set the formula 'p'": (lambda m: m.rule("p", "1").event("A > 1", p="0"), "<event"),
    "in terms of itself": (lambda m: m.rule("p", "k").rule("k", "p").reaction("A <-> B", "p"), "<assignmentRule"),
    "'f' calls itself": (lambda m: m.function("f", "lambda(x, f(x))"), "<lambda"),
    "unknown function 'f'": (lambda m: m.rule("p", "f(1)"), "<ci"),
    "takes 1 arguments": (lambda m: m.function("f", "lambda(x, x)").rule("p", "f(1, 2)"), "<ci"),
    "not an argument": (lambda m: m.function("f", "lambda(x, k)").rule("p", "f(1)"), "<ci"),
    "over 50,000 parts": (doubling, "<ci"),
    "rate of change of 'p' depends on itself": (lambda m: m.rule("p", "rateOf(p)", "rateRule"), "<parameter"),
    "rate of change of 'R1' depends on itself": (lambda m: m.reaction("A ->", "rateOf(A)"), "<reaction"),
}


@pytest.mark.parametrize("words", REFUSED)
def test_refused(model, words):
    change, place = REFUSED[words]
    found = refusal(change(model).text())
    assert words in found.message
    assert found.position.text == place


NOT_DISCRETE = [
    ("'B' in 'R1' is not constant", lambda m: m.reaction("A -> n B", "k").start("n", "p").rule("p", "1", "rateRule")),
    ("'B' in 'R1' is 0.5 molecules", lambda m: m.reaction("A -> 0.5 B", "k")),
    ("'B' in 'R1' is not constant", lambda m: m.reaction("A -> n B", "k").rule("n", "A")),
    ("'B' in 'R1' is not constant", lambda m: m.reaction("A -> n B", "k").start("n", "p").event("A > 1", p="2")),
    ("measured in 'gram'", lambda m: m.species("C", 1, substanceUnits="gram")),
    ("different units", lambda m: m.species("C", 1, substanceUnits="mole").reaction("A -> C", "k")),
    ("'R1' cannot be split", lambda m: m.parameters(q=-1).reaction("A <-> B", "k * A + q * B")),
    *(
        ("'R1' cannot be split", lambda m, law=law: m.reaction("A <-> B", law))
        for law in ["(A - B)^3", "ln(A / B)", "sin(A)", "A * (1 - A / k)", "k - B", "(A - B) * (A - k * B)", "-k * B"]
    ),
]


@pytest.mark.parametrize(("words", "change"), NOT_DISCRETE)
def test_loaded_but_refused_by_discrete_methods(model, words, change):
    loaded = rxn.parse(change(model).text())
    assert loaded == model.read(continuous=True)
    with pytest.raises(rxn.ModelError, match=rf"<text>:\d+:\d+: error: .*{words}"):
        rxn.compile(loaded, "direct")


def test_fast_reactions(sbml):
    text = sbml(3, 1).species("A", 1).reaction("A ->", "1", fast=True).text()
    assert "the fast reaction 'R1'" in refusal(text).message


def test_a_law_in_units_of_its_own(sbml):
    text = sbml(2, 1).species("A", 1).reaction("A ->", "1").text()
    assert "'timeUnits'" in refusal(text.replace("<kineticLaw", '<kineticLaw timeUnits="second"')).message


def test_packages(model):
    def with_package(name, required):
        text = model.text().replace("level=", PACKAGE.format(name, required))
        return text.replace("</model>", f"<{name}:listOfThings/></model>")

    assert "required package 'qual'" in refusal(with_package("qual", "true")).message
    assert "package 'multi'" in refusal(with_package("multi", "false")).message
    assert rxn.parse(with_package("layout", "false")) == model.read()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (XML + "<sbml><model></sbml>", "not well-formed XML: mismatched tag"),
        (XML, "not well-formed XML"),
        (XML + "<sbml>&undefined;</sbml>", "undefined entity"),
        (XML + "<html/>", "not SBML"),
        (XML + '<sbml level="3" version="2"/>', "namespace"),
        (XML + '<sbml xmlns="http://www.sbml.org/sbml/level1" level="4" version="2"/>', "Level 4"),
        (XML + '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"/>', "no <model>"),
        (XML + '<sbml xmlns="http://www.sbml.org/sbml/level2" level="3" version="9"><model/></sbml>', "invalid SBML"),
        (XML + '<!DOCTYPE sbml [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><sbml>&b;</sbml>', "DOCTYPE"),
        (XML + '<!DOCTYPE sbml SYSTEM "other.dtd"><sbml/>', "DOCTYPE"),
        pytest.param(XML + "<sbml>" + "<a>" * 1_000_000, "nested more than 1,000 deep", id="deep"),
    ],
)
def test_files_that_are_not_sbml(text, words):
    assert words in refusal(text).message


def test_an_include_is_not_followed(model, folder):
    (folder / "more.xml").write_text("<listOfRules/>")
    include = '<include xmlns="http://www.w3.org/2001/XInclude" href="more.xml"/></model>'
    assert "<include>" in refusal(model.text().replace("</model>", include)).message


def test_positions_count_characters(model):
    text = model.add("parameter", id="q", name="αβγ", constant=True).rule("p", "<ci>nowhere</ci>").text()
    text = text.replace("\n", " ")
    assert str(refusal(text).position) == f"<text>:1:{text.index('<ci>nowhere') + 1}"


@pytest.mark.parametrize("encoding", ["UTF-16", "ISO-8859-1", "utf-8-sig"])
def test_files_as_people_save_them(model, folder, encoding):
    text = model.add("parameter", id="q", name="é", value=-1, constant=True).reaction("A -> B", "k * A").text()
    saved = "\n" + text.replace("UTF-8", encoding).replace("\n", "\r\n").replace(" id=", "\u00a0id=")
    (folder / "saved.xml").write_bytes(saved.encode(encoding))
    assert rxn.load("saved.xml") == rxn.parse(text.replace('"-1"', '"−1"')) == model.read()
