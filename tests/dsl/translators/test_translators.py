import math
import pickle
import shutil
import sys
from importlib.util import find_spec

import pytest
from support import command

import rxn

pytestmark = pytest.mark.filterwarnings("ignore:(?s).*notice")
needs_antimony = pytest.mark.skipif(not find_spec("antimony"), reason="needs antimony")
needs_bngl = pytest.mark.skipif(not (find_spec("bionetgen") and shutil.which("perl")), reason="needs bionetgen")

ANTIMONY = """// no import here
J0: A -> B; k * A
A = 100; B = 0; k = 1
"""
BNGL = """begin model
begin parameters
  k 1  # per second
end parameters
begin molecule types
  A(s~u~p)
  P(l,r)
end molecule types
begin seed species
  A(s~u) 100
  P(l,r) 0
end seed species
begin observables
  Molecules A A(s~u)
end observables
begin reaction rules
  A(s~u) -> \\
     A(s~p) k
  P(r) + P(l) -> P(r!1).P(l!1) k
end reaction rules
end model
generate_network({overwrite=>1, prefix=>"other", max_stoich=>{"P"=>3}})
simulate({method=>"ode", t_end=>1e12, n_steps=>1e12})
"""
FORMATS = [
    pytest.param("m.ant", ANTIMONY, "antimony", marks=needs_antimony, id="antimony"),
    pytest.param("m.bngl", BNGL, "bionetgen", marks=needs_bngl, id="bngl"),
]


def left(model):
    return rxn.compile(model, "ode").run(times=[1])["A"].item()


@pytest.mark.parametrize(("name", "text", "package"), FORMATS)
def test_files_and_text_load(folder, name, text, package):
    (folder / name).write_text(text)
    model = rxn.load(name)
    assert left(model) == pytest.approx(100 / math.e, rel=1e-5)
    assert rxn.parse(text) == model
    assert [path.name for path in folder.iterdir()] == [name]


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "text", "package"), FORMATS)
def test_what_is_stored_needs_no_package(folder, monkeypatch, name, text, package):
    (folder / name).write_text(text)
    model = rxn.load(name)
    command("rxnc", "compile", name, "-o", "m.rxnc")
    command("rxn", "run", name, "--until", "1", "--runs", "20", "-o", "out.nc")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, package, None)
        assert pickle.loads(pickle.dumps(model)) == rxn.load("m.rxnc") == model
        command("rxn", "run", "m.rxnc", "--until", "1", "-o", "again.nc")
    (folder / name).write_text(text.replace("100", "200"))
    command("rxn", "run", "m.rxnc", "--until", "1", "-o", "changed.nc")
    assert rxn.open("changed.nc")["A"][0, 0] == 200


@pytest.mark.parametrize(
    ("text", "package", "words"),
    [(ANTIMONY, "antimony", r"is Antimony(?s:.*)rxn\[antimony\]"), (BNGL, "bionetgen", r"is BNGL(?s:.*)rxn\[bngl\]")],
    ids=["antimony", "bngl"],
)
def test_one_message_says_what_to_install(monkeypatch, text, package, words):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(rxn.ModelError, match=words) as caught:
        rxn.parse(text)
    assert len(caught.value.diagnostics) == 1


@pytest.mark.parametrize("text", ["species A, B; A -> B; B -> A @ 1", "species A, B; A -> B; param k = 1"])
def test_a_faulty_rxn_model_is_not_taken_for_antimony(text):
    with pytest.raises(rxn.ModelError, match="'@' and a rate"):
        rxn.parse(text)


@needs_antimony
@pytest.mark.parametrize(
    ("line", "words"), [('import "other.ant"', "<text>:4:1: .*'import'"), ("k = = 2", "<text>:4:1: .*invalid Antimony")]
)
def test_faulty_antimony(line, words):
    with pytest.raises(rxn.ModelError, match=words):
        rxn.parse(ANTIMONY + line)


@needs_bngl
@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('{"P"=>3}', "1 + length('x')", "plain numbers and names"),
        ("generate_network(", "readFile(", "opens no other file"),
        ("generate_network(", "simulate_nf(", "without a network"),
        ("end observables", "", "expected 'end observables'"),
        pytest.param("A(s~u) 100", "A(s~q) 100", "<text>:10:1: .*BioNetGen cannot", marks=pytest.mark.thorough),
    ],
)
def test_faulty_bngl(old, new, words):
    with pytest.raises(rxn.ModelError, match=words):
        rxn.parse(BNGL.replace(old, new))


@needs_bngl
@pytest.mark.thorough
def test_the_limits_of_the_network_hold_and_other_actions_do_not():
    with pytest.warns(rxn.ModelWarning, match="'setConcentration' is not carried out"):
        model = rxn.parse(BNGL + 'setConcentration("A(s~u)", 5)')
    assert len(model.species) == 2 + 3 and model.species[0].value.value == 100
