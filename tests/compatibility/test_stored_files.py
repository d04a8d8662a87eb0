"""What users stored with an earlier release opens whole."""

import gzip
import json
import pickle
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from compatibility.recording import RELEASE, contents, lacking, plain, recorded
from support import command

import rxn
from rxn.compiler.methods import choice

MODELS, RESULTS, JOBS, ESTIMATES = map(recorded, ("models", "results", "checkpoints", "estimates"))

pytestmark = pytest.mark.filterwarnings("ignore:notice")


def unpickled(name):
    return pickle.loads((RELEASE / f"pickles/{name}.pickle").read_bytes())


def assert_runs_as_recorded(simulator, name):
    assert simulator.method == MODELS[name]["compile"]["method"]
    assert not lacking(MODELS[name]["result"], contents(simulator.run(seed=1, **MODELS[name]["run"])))


@pytest.mark.quick_cases("language.rxn", "gene.rxn", "sbml.xml", "network.net", "mesh.rxn")
@pytest.mark.parametrize("name", MODELS)
def test_a_model_means_what_it_meant(name):
    assert_runs_as_recorded(rxn.compile(rxn.load(name, **MODELS[name]["load"]), **MODELS[name]["compile"]), name)


@pytest.mark.quick_cases("gene.rxn", "mesh.rxn", "sbml.xml")
@pytest.mark.parametrize("name", ["language.rxn", "gene.rxn", "mesh.rxn", "sbml.xml", "network.net"])
def test_a_compiled_model_runs_without_its_source(name):
    model, compiled = rxn.load(name, **MODELS[name]["load"]), Path(name).with_suffix(".rxnc")
    for source in (name, "square.msh"):
        Path(source).unlink()
    assert rxn.load(compiled) == model
    assert_runs_as_recorded(rxn.Simulator.load(compiled), name)


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_opens_whole(name):
    with rxn.open(f"../results/{name}") as data:
        assert not lacking(RESULTS[name], contents(data))
        assert list(data) == list(RESULTS[name]["variables"])


def test_a_result_can_be_repeated_from_its_attributes():
    data = rxn.open("../results/runs.parquet")
    options = json.loads(data.attrs["options"])
    model = rxn.parse(data.attrs["model_text"], **options["load"])
    assert rxn.compile(model, **options["compile"]).run(**options["run"]).equals(data)
    command(*shlex.split(data.attrs["command"]), "-o", "again.parquet")
    assert rxn.open("again.parquet").equals(data)


@pytest.mark.quick_cases("mesh_model-mesh.rxn")
@pytest.mark.parametrize(("stem", "name"), [("model", "language.rxn"), ("mesh_model", "mesh.rxn")])
def test_a_pickled_model(stem, name):
    expected = rxn.load(name, **MODELS[name]["load"])
    Path("square.msh").unlink()
    model = unpickled(stem)
    assert model == expected
    assert_runs_as_recorded(rxn.compile(model, **MODELS[name]["compile"]), name)


@pytest.mark.parametrize(("stem", "name"), [("simulator", "gene.rxn"), ("loaded_simulator", "network.net")])
def test_a_pickled_simulator(stem, name):
    assert_runs_as_recorded(simulator := unpickled(stem), name)
    simulator.save("again.rxnc")
    assert_runs_as_recorded(pickle.loads(pickle.dumps(rxn.Simulator.load("again.rxnc"))), name)


@pytest.mark.parametrize("name", ESTIMATES)
def test_a_pickled_estimate(name):
    estimate = unpickled("estimates")[name]
    assert isinstance(estimate, rxn.Estimate) and str(estimate) and repr(estimate)
    assert not lacking(ESTIMATES[name]["json"], plain(estimate.to_dict()))


def test_other_pickled_objects():
    others = unpickled("others")
    assert others["reactions"] == rxn.load("gene.rxn").reactions
    assert isinstance(others["error"], rxn.ModelError) and "<text>:1:1" in str(others["error"])
    assert others["timings"][0].method == "direct" and others["timings"][0].seconds_a_run > 0
    assert others["tuning"].options["search"] == "linear" and others["tuning"].speedup > 0


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("stem", ["simulator", "loaded_simulator", "model", "mesh_model", "estimates", "others"])
def test_a_pickle_loads_in_a_process_that_has_not_imported_rxn(stem):
    code = "import pickle, sys; print(repr(pickle.load(sys.stdin.buffer)))"
    with open(f"../pickles/{stem}.pickle", "rb") as file:
        done = subprocess.run([sys.executable, "-c", code], stdin=file, capture_output=True, text=True)
    assert done.stdout == f"{unpickled(stem)!r}\n", done.stderr


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", ESTIMATES)
def test_the_json_of_an_estimate_keeps_its_keys_and_their_meaning(name):
    old, new = ESTIMATES[name]["json"], json.loads(command(*shlex.split(ESTIMATES[name]["command"])).stdout)
    for key in ("value", "stderr", "interval"):
        assert np.array(new[key]) == pytest.approx(np.array(old.pop(key)))
    for old_level, new_level in zip(old.pop("levels"), new["levels"], strict=True):
        assert {key: new_level[key] for key in old_level} == pytest.approx(old_level)
    assert not lacking(old, new)


def resume(output, *changes, status=0):
    return command(*shlex.split(JOBS[output]["command"]), "--resume", *changes, status=status).stderr


@pytest.fixture
def checkpoints():
    shutil.copytree("../checkpoints", ".", dirs_exist_ok=True)


@pytest.mark.parametrize("output", JOBS)
def test_a_checkpoint_resumes_with_a_notice(checkpoints, output):
    told = resume(output)
    assert f"resuming after {JOBS[output]['finished']:,} of" in told
    assert re.search(rf"notice: .*rxn 0\.1\.0.* {re.escape(rxn.__version__)}", told)
    with rxn.open(output) as data:
        found = contents(data)
    assert not lacking(JOBS[output]["result"], found | {"attrs": {"firings": found["attrs"].get("firings")}})
    assert not Path(f"{output}.checkpoint").exists()


def test_the_finished_runs_of_a_checkpoint_are_kept_and_not_made_again(checkpoints):
    spool, state = Path("runs.csv.checkpoint/spool"), Path("runs.csv.checkpoint/state")
    spool.write_bytes(marked := spool.read_bytes().replace(b"\n0,0.0,2,", b"\n0,0.0,7,"))
    with np.load(state) as stored:
        arrays = dict(stored)
    header = json.loads(arrays["header"].item()) | {"checksum": zlib.crc32(marked)}
    with state.open("wb") as file:
        np.savez(file, **arrays | {"header": json.dumps(header)})
    resume("runs.csv")
    assert rxn.open("runs.csv")["M"].values[:, 0].tolist() == [7] + [2] * 99


def test_a_checkpoint_resumes_though_auto_now_chooses_another_method(checkpoints):
    with mock.patch.object(choice, "fastest_exact", return_value=("first-reaction", "")):
        assert f"resuming after {JOBS['runs.csv']['finished']} of" in resume("runs.csv")
    assert Path("runs.csv").read_bytes().startswith((RELEASE / "checkpoints/runs.csv.checkpoint/spool").read_bytes())


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("what", "change"),
    [
        ("model", "--define G=3"),
        ("seed", "--seed 2"),
        ("runs", "--runs 41"),
        ("times", "--until 7"),
        ("set", "--set decay=1"),
        ("method", "-m tree"),
        ("options", "--option search=linear"),
    ],
)
def test_a_checkpoint_of_another_job_is_refused_and_kept(checkpoints, what, change):
    output = "runs.nc" if what == "method" else "runs.parquet"
    assert f"differs in its {what};" in resume(output, *change.split(), status=1)
    for name in (f"{output}.checkpoint/state", f"{output}.checkpoint/spool"):
        assert Path(name).read_bytes() == (RELEASE / "checkpoints" / name).read_bytes()


def test_the_stored_files_are_small_and_name_no_folder():
    paths = [path for path in RELEASE.rglob("*") if path.is_file() and path.suffix != ".pyc"]
    assert 50_000 < sum(path.stat().st_size for path in paths) < 400_000
    for path in paths:
        parts = [gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()]
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as zipped:
                parts += map(zipped.read, zipped.namelist())
        assert not any(re.search(rb"/(tmp|home|Users|work)\b", part.replace(b"\0", b"")) for part in parts), path
