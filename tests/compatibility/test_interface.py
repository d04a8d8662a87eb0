"""A program written for an earlier release keeps working. A later release may add to the interface, and no more."""

import ast
import json
import runpy
import shlex
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
from compatibility import recording
from compatibility.recording import RELEASE, lacking, layout, recorded, signature
from support import command

import rxn
from rxn.compiler.registry import METHODS

OLD, SEEDS = recorded("interface"), recorded("seeds")
RESEEDED = {"rssa"}
"""The methods for which CHANGELOG.md says that a seed gives other runs."""
PARTS = runpy.run_path(RELEASE / "program.py")["PARTS"]
LINES = [line for line in (RELEASE / "commands.txt").read_text().splitlines() if line.startswith("rxn")]
OPTIONS = {
    "rssa": {"search": "tree", "width": 0.2, "widths": "M:0.3", "low_count": 10, "low_width": 2},
    "huffman": {"every": 10, "threshold": 2, "forecast": False},
    "tau": {"epsilon": 0.1, "tau": 0.01},
    "implicit-tau": {"epsilon": 0.1},
    "k-leap": {"epsilon": 0.1, "firings": 2},
    "hybrid": {"epsilon": 0.1},
    "cle": {"epsilon": 0.1, "tau": 0.01},
    "ode": {"solver": "radau", "rtol": 1e-6, "atol": 1e-6},
    "spatial-tau": {"epsilon": 0.1, "tau": 0.01},
    "gmp": {"smooth": False},
}

pytestmark = pytest.mark.filterwarnings("ignore::rxn.ModelWarning")


@pytest.mark.parametrize("part", recording.INTERFACE)
def test_nothing_is_gone_or_changed(part):
    assert not lacking(OLD[part], recording.INTERFACE[part]())


def test_a_loss_or_a_change_is_noticed_and_an_addition_is_not():
    old = signature(lambda a, b=1, *, c=2: None)
    assert not lacking(old, signature(lambda a, b=1, c=2, *, d=3: None))
    changed = [lambda a, b=1: 0, lambda a, b=2, *, c=2: 0, lambda a, *, b=1, c=2: 0, lambda a, c=2, b=1: 0]
    assert all(lacking(old, signature(function)) for function in changed)
    old = layout(SimpleNamespace(a=1, b=[{"c": "text"}]), seen=set())
    assert not lacking(old, layout(SimpleNamespace(a=2, b=[{"c": "", "d": 1}], e=3), old))
    for other in (SimpleNamespace(a=1), SimpleNamespace(a="1", b=[{"c": ""}]), SimpleNamespace(a=1, b=[{}])):
        assert len(lacking(old, layout(other, old))) == 1


@pytest.mark.quick_cases("reading", "simulating")
@pytest.mark.parametrize("part", PARTS, ids=lambda part: part.__name__)
def test_a_program_gets_what_it_got(part):
    old = OLD[part.__name__]
    assert not lacking(old, {name: layout(value, old[name]) for name, value in part()})


@pytest.mark.thorough
@pytest.mark.parametrize("method", OPTIONS)
def test_the_options_of_a_method(method):
    assert OPTIONS[method].keys() == OLD["methods"][method]["options"].keys()
    model = "mesh.rxn" if OLD["methods"][method]["spatial"] else "gene.rxn"
    assert rxn.compile(model, method, **OPTIONS[method]).run(runs=1, seed=1).attrs["method"] == method


@pytest.fixture(scope="module")
def cluster():
    from distributed import LocalCluster

    with LocalCluster(n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None) as local:
        yield local.scheduler_address


@pytest.mark.thorough
@pytest.mark.parametrize("line", LINES, ids=lambda line: "-".join(line.split()[:3]))
def test_a_command(line, request):
    words = [request.getfixturevalue("cluster") if word == "CLUSTER" else word for word in shlex.split(line)]
    printed = command(*words).stdout
    assert all(Path(word).stat().st_size for word in words if word.startswith("out."))
    if "--json" in words:
        assert not lacking(OLD["json"][line], layout(json.loads(printed), OLD["json"][line]))


def test_the_program_and_the_commands_use_all_of_the_interface():
    nodes = list(ast.walk(ast.parse((RELEASE / "program.py").read_text())))
    words = {getattr(node, "arg", None) for node in nodes} | {n.value for n in nodes if isinstance(n, ast.Constant)}
    assert {name for old in OLD["names"].values() if "is a" not in old for name in old.get("()", ())} <= words
    for name, flags in OLD["flags"].items():
        used = {word for line in LINES if line.startswith(f"{name} ") for word in line.split()}
        assert {flag for flag in flags if flag.startswith("-") and "completion" not in flag} <= used, name
    assert OPTIONS.keys() == {name for name, old in OLD["methods"].items() if old["options"]}


def test_the_c_interface():
    command("rxnc", "compile", "gene.rxn", "-m", "direct", "--emit", "c-library")
    assert not lacking(OLD["c"], recording.c_interface(Path("gene.h").read_text()))
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    subprocess.run(["cc", "-I.", "../program.c", "gene.o", "-lm", "-o", "program"], check=True)
    assert subprocess.run(["./program"], check=True, capture_output=True, text=True).stdout == OLD["c output"]


def test_the_examples_that_import_internal_modules():
    with mock.patch.dict(METHODS):  # they add a method
        runpy.run_path("../architecture.py")


@pytest.mark.quick_cases("direct", "nsm")
@pytest.mark.parametrize("method", [method for method in SEEDS if method not in RESEEDED])
def test_a_seed_gives_the_counts_that_it_gave(method):
    old = SEEDS[method]
    data = rxn.compile(old["model"], method).run(points=2, runs=9, seed=1, threads=1)
    assert {name: data[name].values[:, -1].tolist() for name in old["counts"]} == old["counts"]
    assert data.attrs["firings"] == old["firings"]
