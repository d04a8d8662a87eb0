"""Every kind of vector unit gives the runs of the scalar code."""

import re
from functools import cache

import pytest
from support import ROOT

import rxn
from rxn.compiler import machine, pipeline
from rxn.compiler.machine import Target
from rxn.compiler.methods.choice import choose
from rxn.runtime.simulator import compile_model, compiled_model

X86 = "x86_64-unknown-linux-gnu"
UNITS = {
    "sse2": (Target(X86, "x86-64", "+sse2"), 2, r"mulpd\s.*%xmm"),
    "avx2": (Target(X86, "x86-64-v3", "+avx2,+fma,+bmi2"), 4, r"vmulpd\s.*%ymm"),
    "avx512": (Target(X86, "x86-64-v4", "+avx512f,+avx512dq,+avx512vl,+avx512bw"), 8, r"vmulpd\s.*%zmm"),
    "neon": (Target("aarch64-unknown-linux-gnu", "generic", "+neon"), 2, r"fmul\s+v\d+\.2d"),
}
MODEL = (ROOT / "models/autorepressor.rxn").read_text() + "at 20: M = 0"


def can_run(target):
    host = machine.host()
    same_kind = host.triple.split("-")[0] == target.triple.split("-")[0]
    return same_kind and set(target.features.split(",")) <= set(host.features.split(","))


@pytest.mark.quick_cases("neon")
@pytest.mark.parametrize("unit", UNITS)
def test_code_is_emitted_at_the_width_of_the_unit(unit):
    target, doubles, instruction = UNITS[unit]
    choice = choose(rxn.parse(MODEL), "direct", {})
    width = pipeline.widths(choice, target)[-1]
    assert width % doubles == 0
    assert target.vector_width == doubles
    assert re.search(instruction, machine.translate(pipeline.generate(choice, width).source, target, "asm").decode())


@cache
def scalar_runs(method):
    program = compiled_model(compiled := compile_model(rxn.parse(MODEL), method, {})).program
    program.widths = [1]
    return compiled.run(50, runs=40, seed=1, threads=1)


@pytest.mark.quick_cases("avx2-direct")
@pytest.mark.parametrize("method", ["direct", "cle", "rssa", "tau"])
@pytest.mark.parametrize("unit", UNITS)
def test_a_unit_gives_the_scalar_runs(unit, method, monkeypatch):
    target, expected = UNITS[unit][0], scalar_runs(method)
    if not can_run(target):
        pytest.skip(f"this CPU has no {unit}")
    native = Target(machine.host().triple, target.cpu, target.features)
    monkeypatch.setattr(machine, "host", lambda: native)
    assert compile_model(rxn.parse(MODEL), method, {}).run(50, runs=40, seed=1, threads=1).identical(expected)


@pytest.mark.thorough
def test_spilled_vectors_are_aligned():
    choice, target = choose(rxn.load(ROOT / "models/vilar.rxn"), "direct", {}), UNITS["avx512"][0]
    code = machine.translate(pipeline.generate(choice, 16).source, target, "asm").decode()
    assert set(re.findall(r"vmov(?:dq)?([au])\w+\s+%zmm\d+, \d*\(%rsp\)", code)) == {"a"}
