"""Damaged models and compiled files end in an `rxn.Error`, or read as a model that prints back the same."""

import hashlib
import io
import json
import re
import zipfile
from contextlib import suppress
from functools import cache

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import ROOT

import rxn
from rxn.dsl.language.printer import model_text
from rxn.runtime.simulator import compile_model, compiled_model, open_archive

pytestmark = pytest.mark.filterwarnings("ignore::rxn.ModelWarning")
many = settings(max_examples=250, suppress_health_check=list(HealthCheck))

NET = """begin parameters
 1 k 0.5
 2 K 2*k # derived
end parameters
begin functions
 1 f() if(G>K,k*G,ln(2))
end functions
begin species
 1 A() 10
 2 $B(x~1) K
end species
begin reactions
 1 1,1 2 k
 2 2 1,2 f
 3 1,2 0 Sat k K
 4 1 0 Hill k K 2
end reactions
begin groups
 1 G 2*1,2
end groups
"""
LARGE = ("fully_connected", "independent", "linear_chain", "multiscaled", "nuclear_import", "light_driven_gene")
MODELS = [re.sub("#.*", "", path.read_text()) for path in sorted(ROOT.glob("models/*.rxn")) if path.stem not in LARGE]
for page in ("language", "events", "units"):
    MODELS += re.findall(r"(?s)```rxn\n(.*?)```", (ROOT / f"docs/{page}.md").read_text())
PIECES = re.compile(r"\w+|\s+|[-<=>]+|.")
STRANGE = [
    "0",
    "-1",
    "0.5",
    "1e308",
    "1e-320",
    "9" * 30,
    "0/0",
    "time",
    "pi",
    "`",
    "\0",
    "²",
    "٣",
    "\n",
    "[nM]",
    "[]",
    "()",
]


@st.composite
def damaged(draw, texts):
    pieces = PIECES.findall(draw(st.sampled_from(texts)))
    for _ in range(draw(st.integers(1, 3))):
        donor = draw(st.sampled_from([pieces, STRANGE, PIECES.findall(draw(st.sampled_from(texts)))]))
        place, first = draw(st.integers(0, len(pieces) - 1)), draw(st.integers(0, len(donor) - 1))
        pieces[place : place + draw(st.integers(0, 2))] = donor[first : first + draw(st.sampled_from([0, 1, 1, 1, 9]))]
    return "".join(pieces)


def read_and_plan(text):
    try:
        model = rxn.parse(text)
    except rxn.Error as error:
        assert str(error)
        return
    assert rxn.parse(model_text(model)) == model
    with suppress(rxn.Error):
        compiled = compile_model(model, None, {})
        compiled_model(compiled).inputs.start({})


def test_the_texts_are_sound_before_they_are_damaged():
    assert all(rxn.parse(text).species for text in [*MODELS, NET])


@pytest.mark.thorough
@many
@given(damaged(MODELS))
def test_a_damaged_model(text):
    read_and_plan(text)


@pytest.mark.thorough
@many
@given(damaged([NET]))
def test_a_damaged_network(text):
    read_and_plan(text)


@cache
def compiled_file(folder):
    rxn.compile(rxn.parse("species X = 5; X -> 0 @ 1"), "rssa").save(folder / "whole.rxnc")
    return (folder / "whole.rxnc").read_bytes()


@pytest.mark.thorough
@many
@given(st.data())
def test_a_damaged_compiled_file(tmp_path, data):
    content = bytearray(compiled_file(tmp_path))
    place = data.draw(st.integers(0, len(content) - 1))
    content[place : place + data.draw(st.sampled_from([0, 1, 4, len(content)]))] = data.draw(st.binary(max_size=4))
    (tmp_path / "damaged.rxnc").write_bytes(content)
    with suppress(rxn.Error):
        assert open_archive(tmp_path / "damaged.rxnc").code == open_archive(tmp_path / "whole.rxnc").code


@pytest.mark.thorough
@many
@given(st.data())
def test_a_strange_manifest_under_a_right_checksum(tmp_path, data):
    with zipfile.ZipFile(io.BytesIO(compiled_file(tmp_path))) as whole:
        members = {name: whole.read(name) for name in whole.namelist()}
    manifest = json.loads(members["manifest.json"])
    part = data.draw(st.sampled_from([manifest, manifest["model"]]))
    atoms = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3)
    value = atoms | st.lists(atoms, max_size=2) | st.dictionaries(st.sampled_from(["N", "search"]), atoms)
    part[data.draw(st.sampled_from(sorted(part)))] = data.draw(value)
    members["manifest.json"] = json.dumps(manifest).encode()
    members["manifest.sha256"] = hashlib.sha256(members["manifest.json"]).hexdigest().encode()
    with zipfile.ZipFile(tmp_path / "strange.rxnc", "w") as strange:
        for name, content in members.items():
            strange.writestr(name, content)
    with suppress(rxn.Error):
        assert rxn.Simulator(open_archive(tmp_path / "strange.rxnc")).model.species[0].name == "X"
