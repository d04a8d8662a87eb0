"""Named CPU levels: sets of instructions that many CPUs share, so that one piece of machine code serves them all."""

import os

from rxn.compiler import machine
from rxn.compiler.machine import Target
from rxn.dsl.errors import UsageError

NATIVE = "native"
"""The name for all the instructions of whichever CPU does the compiling."""
VARIABLE = "RXN_CPU"

_V2 = "sse2 sse3 ssse3 sse4.1 sse4.2 popcnt cx16 sahf"
_V3 = f"{_V2} avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave"
_V4 = f"{_V3} avx512f avx512bw avx512cd avx512dq avx512vl"
LEVELS = {
    "x86-64": ("x86_64", "x86-64", "sse2"),
    "x86-64-v2": ("x86_64", "x86-64-v2", _V2),
    "x86-64-v3": ("x86_64", "x86-64-v3", _V3),
    "x86-64-v4": ("x86_64", "x86-64-v4", _V4),
    "armv8-a": ("aarch64", "generic", ""),
}
"""The architecture, LLVM's name and the features of each level. Those of x86-64 are the levels of its System V ABI."""


def requested(cpu: object = None) -> str | None:
    """Return the level that `cpu` names, or else the environment, or None if neither names one."""
    name = (os.environ.get(VARIABLE) or None) if cpu is None else cpu
    if name is None or (isinstance(name, str) and name in (NATIVE, *LEVELS)):
        return name
    origin = f" in {VARIABLE}" if cpu is None else ""
    raise UsageError(f"unknown CPU level '{name}'{origin}; choose from {', '.join([NATIVE, *LEVELS])}")


def target(level: str | None) -> Target:
    """Return what LLVM needs to compile for a level. This CPU need only be of the same architecture."""
    if level is None or level == NATIVE:
        return machine.host()
    architecture, name, features = LEVELS[level]
    if architecture != _architecture():
        raise _refusal(level)
    return Target(machine.host().triple, name, ",".join(f"+{feature}" for feature in features.split()))


def can_run(level: str | None) -> bool:
    """Return whether this CPU has every instruction of the level."""
    if level is None or level == NATIVE:
        return True
    architecture, _, features = LEVELS[level]
    present = {"+sse2", *machine.host().features.split(",")}
    return architecture == _architecture() and all(f"+{feature}" in present for feature in features.split())


def check_can_run(level: str | None) -> None:
    """Refuse a level whose code would crash this process."""
    if not can_run(level):
        raise _refusal(level)


def _refusal(level: str | None) -> UsageError:
    usable = ", ".join([NATIVE, *filter(can_run, LEVELS)])
    return UsageError(f"this CPU cannot run code for {level}; --cpu (cpu= in Python, or {VARIABLE}) may be {usable}")


def _architecture() -> str:
    return machine.host().triple.split("-")[0].replace("arm64", "aarch64")
