"""Compiling for a named CPU level."""

import platform
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest import mock

import pytest
from support import command

import rxn
from rxn.compiler import cpu_levels, machine, pipeline
from rxn.runtime.simulator import compiled_model

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="these are the levels of x86-64")
TEXT = "species X = 9; 0 <-> X @ 5, 1; simulate until 3"


@pytest.fixture(autouse=True)
def model_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("RXN_CPU", raising=False)
    Path("m.rxn").write_text(TEXT)


@pytest.fixture
def old_cpu(monkeypatch):
    old = replace(machine.host(), cpu="x86-64", features="+sse2,-avx2")
    monkeypatch.setattr(machine, "host", lambda: old)


def test_a_level_gives_the_same_runs_on_an_executor_too():
    sim = rxn.compile("m.rxn", cpu="x86-64")
    assert compiled_model(sim).recipe.prepared().program.target.cpu == "x86-64"
    with ThreadPoolExecutor(1) as pool:
        assert sim.run(runs=40, seed=1, executor=pool).identical(rxn.compile("m.rxn").run(runs=40, seed=1))


def test_the_flag_comes_before_the_environment(monkeypatch):
    monkeypatch.setenv("RXN_CPU", "x86-64")
    assert "%ymm" not in command("rxnc", "compile", "--emit", "asm").stdout
    assert "%zmm" in command("rxnc", "compile", "--emit", "asm", "--cpu", "x86-64-v4").stdout


def test_a_file_of_a_level_is_not_compiled_again_on_another_cpu(request):
    command("rxnc", "compile", "--cpu", "x86-64")
    request.getfixturevalue("old_cpu")
    with mock.patch.object(pipeline, "translate") as translate, mock.patch("rxn.runtime.cache.fetch") as fetch:
        rxn.Simulator.load("m.rxnc").run(runs=40)
    assert not translate.called and not fetch.called


def test_a_level_that_the_cpu_lacks_is_compiled_but_never_run(old_cpu):
    with pytest.raises(rxn.UsageError, match=r"cannot run code for x86-64-v3; .* native, x86-64$"):
        rxn.compile("m.rxn", cpu="x86-64-v3")
    assert "cannot run" in command("rxn", "run", "--cpu", "armv8-a", status=2).stderr
    command("rxnc", "compile", "--cpu", "x86-64-v4")
    assert compiled_model(rxn.Simulator.load("m.rxnc")).program.target == machine.host()


def test_an_unknown_level_is_refused(monkeypatch):
    monkeypatch.setenv("RXN_CPU", "avx2")
    with pytest.raises(rxn.UsageError, match=r"unknown CPU level 'avx2' in RXN_CPU; choose from .*x86-64-v3"):
        rxn.compile("m.rxn")


@pytest.mark.thorough
@pytest.mark.parametrize("level", ["x86-64-v2", "x86-64-v4"])
def test_a_c_library_checks_the_cpu(level):
    command("rxnc", "compile", "--emit", "c-library", "--cpu", level)
    expected = "M_OK" if cpu_levels.can_run(level) else "M_WRONG_CPU"
    body = f"double t = 1, x; return m_run(0, 1, 0, &t, 1, &x, 0) != {expected};"
    Path("main.c").write_text(f'#include "m.h"\nint main(void) {{ {body} }}')
    subprocess.run("cc main.c m.o -lm -o main && ./main", shell=True, check=True)
