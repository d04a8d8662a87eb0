"""Damaged models, tables and compiled files end in an `rxn.Error`, or read as a model that prints back the same."""

import hashlib
import io
import json
import os
import re
import zipfile
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from feature_models import PIECES as FEATURE_PIECES
from feature_models import text_of
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from support import ROOT, simulator

import rxn
from rxn.analysis.fitting.problem import pose
from rxn.dsl.language.printer import model_text
from rxn.dsl.sbml.writer import sbml_text
from rxn.dsl.tables.reader import parse_table
from rxn.dsl.tables.series import time_series
from rxn.runtime.simulator import compile_model, compiled_model, open_archive

pytestmark = pytest.mark.filterwarnings("ignore::rxn.ModelWarning", "error::pandas.errors.ParserWarning")
many = settings(max_examples=int(os.environ.get("RXN_FUZZ_EXAMPLES", "250")), suppress_health_check=list(HealthCheck))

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
PAGES = ("variables", "draws", "compartments", "membranes")
FEATURES = re.findall(r"(?s)```rxn\n(.*?)```", "".join((ROOT / f"docs/{page}.md").read_text() for page in PAGES))
FEATURES += [text_of(frozenset(names.split())) for names in FEATURE_PIECES if " " in names]
FEATURES += [
    """variable u[i in 1..2] = i; for i in 1..2: u[i]' = -i * u[i]; compartment c[i in 1..2] = i
    species A[i in 1..2] = 9 in c[i]; rounded species B = 2.5; input f from (0, 1), (2, 3) stepwise
    go: A[1] + A[2] -> (binomial(B, 0.5)) B @ f after gamma(2, 1) in c[1]; observe n = firings(go)
    when n > 2 after 1 with cancellable, priority u[1]: divide beta(2, 2) keeping A, u[2] = 0
    warn when B > 5: "too many"; every 2 with priority 1: c[1] = 2""",
    """space lattice 3 x 3; region r = x < 1; membrane m around r; species A = 9, R = 2 per voxel on m in r
    diffuse A @ 1 across m in r; R => A @ R / patch_area; observe a = area(m in r); at 1: R = 3 on m""",
]
TABLES = [
    "time,light\n0,0.5\n1,1250\n2.5,3e2\n",
    "sep=;\r\nTime [min];LIGHT (nM);k;\r\n0;0,5;1;\r\n;;;\r\n1;1.250,0;1;\r\n",
    'Lamp 3\n\n"","t/h","light","series"\n"1","0","0,5","a\nb"\n"2","1","1 250","c"\n',
    "#  time [min]   light  X\n  0.0  5e-1  NA\n# warm\n  1.0  1.25e3  4\n",
    "time\tlight\tk\tseries\tX\nmin\tµM\t1/min\t-\t-\n0\t1\t2\t1.1\t3\n1\t2\t\t1.1\t\n1\t2\t3\t1.10\t5\n",
]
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
STRANGE_CELLS = [
    *STRANGE,
    *'",;\t\r#|\x1a\ufeff\u2028',
    "inf",
    "NaN",
    "True",
    "9" * 400,
    "1e999",
    "[h]",
    "(1/0)",
    "light",
]


@st.composite
def damaged(draw, texts, strange=STRANGE):
    pieces = PIECES.findall(draw(st.sampled_from(texts)))
    for _ in range(draw(st.integers(1, 3))):
        donor = draw(st.sampled_from([pieces, strange, PIECES.findall(draw(st.sampled_from(texts)))]))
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
    with suppress(rxn.Error):
        sbml_text(model)


def test_the_texts_are_sound_before_they_are_damaged():
    assert all(rxn.parse(text).species for text in [*MODELS, NET, FEATURES[-1], FEATURES[-2]])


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


@pytest.mark.thorough
@many
@given(damaged(FEATURES))
def test_a_damaged_model_of_two_features(text):
    read_and_plan(text)


@pytest.mark.thorough
@many
@given(damaged(TABLES, STRANGE_CELLS), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]), st.booleans())
def test_a_damaged_table_as_an_input_and_as_data(tmp_path, text, encoding, snapshots):
    (path := tmp_path / "damaged.csv").write_bytes(text.encode(encoding, "replace"))
    with suppress(rxn.ModelError):
        table = parse_table(path.name, path.read_bytes())
        series = time_series(table, table.column("light"))
        assert np.isfinite([series.times, series.values]).all() and (np.diff(series.times) > 0).all()
    with suppress(rxn.ModelError, rxn.UsageError):
        compiled = compiled_model(simulator("param k = 1 [1/s]; species X = 9; X -> 0 @ k"))
        data = pose(compiled, path, {"light": "normal(X, 1)"}, None, [], snapshots, None).data
        assert np.isfinite([data.time, *data.conditions.values()]).all()
        assert not np.isinf(list(data.observed.values())).any()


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
