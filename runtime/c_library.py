"""A model as an object file and a header, for a C or C++ program that has no Python."""

import hashlib
import math
import re
from pathlib import Path

from rxn.compiler import machine
from rxn.compiler.abi import ASSUMPTION_LIMITS, ENTRY, JOB, START, TIME, Status, evidence_rows, queue_width
from rxn.compiler.driver.initial_values import write_start
from rxn.compiler.ir.memory import ALIGNMENT, as_constants
from rxn.compiler.methods.choice import Choice
from rxn.dsl.errors import ModelError, error_at
from rxn.dsl.language.printer import reaction_names
from rxn.runtime.arguments.inputs import Inputs
from rxn.runtime.arguments.request import NO_LIMIT, make_request
from rxn.runtime.execution.assumptions import MESSAGES, advice, blank_evidence
from rxn.runtime.files import replacing
from rxn.runtime.program import Program
from rxn.runtime.templates import render
from rxn.runtime.version import VERSION

INTERFACE_VERSION = 1
_MEANINGS = {
    "OK": "no fault",
    "BAD_ARGUMENT": "an argument is null or not a number, a name cannot be set, or the times do not rise from 0 on",
    "BAD_START": "an initial count, the volume or the time of an event is impossible",
    "NO_MEMORY": "out of memory",
    Status.BAD_RATE.name: "a rate is negative, infinite or not a number",
    Status.BAD_DELAY.name: "a delay is negative or not a number",
    Status.BAD_ASSIGNMENT.name: "an event gives a value that is no count, or not a number",
    Status.COUNT_TOO_LARGE.name: "a count passed 2^52",
    Status.OUTPUT_TOO_LARGE.name: "an observable passed 2^63",
    Status.TOO_MANY_FIRINGS.name: "the run went past max_firings",
    Status.ENDLESS_EVENTS.name: "an endless chain of events",
    Status.NO_WINDOW.name: "the formulas of time cannot be bounded over any span",
    "BAD_FILLING": "a voxel is given an amount that is no count",
    "OTHER_FAULT": "the run met a fault; rxn run with the same seed describes it",
    Status.SOLVER_STALLED.name: "the ODE solver made no headway",
    Status.BAD_PRIORITY.name: "the priority of an event is not a number",
    Status.BAD_DRAW.name: "the arguments of a random draw are out of range",
    Status.BAD_BURST.name: "the size of a burst is no count",
    "WRONG_CPU": "this CPU lacks instructions that the library was compiled to use",
}
_TESTABLE_FEATURES = ("ssse3", "sse4.2", "popcnt", "avx", "avx2", "fma", "bmi", "bmi2", "avx512dq", "avx512vl")
"""Features that tell the levels of x86-64 apart, and that `__builtin_cpu_supports` knows in both GCC and Clang."""
"""The return codes of the library. Programs rely on their names and positions, so add at the end."""
_CODE_NAMES = {status: status.name for status in Status} | {
    Status.BAD_VOXEL_AMOUNT: "BAD_FILLING",
    Status.BAD_EVENT_DELAY: Status.BAD_DELAY.name,
}


def write_c_library(program: Program, inputs: Inputs, output: Path) -> Path:
    """Write the object file and its header, and return the header's path. All names in them start with `output`'s."""
    plan, method = program.plan, program.choice.method
    for each in plan.model.inputs:
        raise error_at(
            each.position, f"a C library cannot hold the input '{each.name}'", "write it as a formula of time"
        )
    prefix, header = _identifier(output.stem), output.with_suffix(".h")
    kernel, start = program.generate(1), write_start(plan, inputs.rules)
    sources = [kernel.source, str(start.module), as_constants({"tables": kernel.tables, "start_tables": start.tables})]
    exports = {ENTRY: "kernel", START: "start", "tables": "tables", "start_tables": "start_tables"}
    # The header's offsets hold for this object alone, so the linker is made to refuse any other.
    hidden = f"{prefix}_{hashlib.sha256(''.join(sources).encode()).hexdigest()[:8]}"
    exports = {name: f"{hidden}_{role}" for name, role in exports.items()}
    code = machine.linkable(sources, exports, program.target if program.cpu else None)
    request = make_request(inputs, times=[0], runs=1)
    columns = sorted(request.columns.items(), key=lambda item: item[1].offset)
    enabled = program.target.features.split(",")
    text = render(
        "library.h.jinja",
        p=prefix,
        queue_width=queue_width(plan),
        P=prefix.upper(),
        hidden=hidden,
        version=VERSION,
        interface_version=INTERFACE_VERSION,
        method=method.name,
        sha256=program.choice.model_sha256,
        features=[name for name in _TESTABLE_FEATURES if program.cpu and f"+{name}" in enabled],
        meanings=_MEANINGS,
        Status=Status,
        code_names=_CODE_NAMES,
        job=JOB.names,
        time_offset=kernel.workspace.offsets[TIME.name],
        workspace=kernel.workspace.size,
        alignment=ALIGNMENT,
        no_limit=NO_LIMIT,
        plan=plan,
        request=request,
        declarations=[(_literal(name), _is_settable(inputs, name)) for name in plan.model.declarations],
        columns=[(_literal(name), c.offset, math.prod(c.shape), c.whole) for name, c in columns],
        evidence_rows=len(blank_evidence(program.choice)),
        assumptions=[] if method.exact else _assumptions(program.choice),
        reactions=list(map(_literal, reaction_names(plan.model))),
    )
    with replacing(output) as object_file, replacing(header) as header_file:
        object_file.write(code)
        header_file.write(text.encode("ascii"))
    return header


def _assumptions(choice: Choice) -> list[tuple[str, range, float, bool]]:
    """Return each assumption's warning, rows of evidence and limit, and whether its rows stand for reactions."""
    found = []
    for each, rows in evidence_rows(choice.plan).items():
        cause = MESSAGES[each].format(subjects="a reaction" if each.is_of_reactions else "a species")
        found.append(
            (_literal(f"{cause}; {advice(choice, each)}"), rows, ASSUMPTION_LIMITS[each], each.is_of_reactions)
        )
    return found


def _is_settable(inputs: Inputs, name: str) -> bool:
    try:
        return bool(inputs.settings.settable(name))
    except ModelError:
        return False


def _identifier(name: str) -> str:
    plain = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_")
    return plain if plain[:1].isalpha() else f"model_{plain}".rstrip("_")


def _literal(name: str) -> str:
    """Return a C string of UTF-8, with each byte in octal that could end it, make a trigraph or upset a compiler."""
    plain = (chr(byte) if 32 <= byte < 127 and chr(byte) not in '"\\?' else f"\\{byte:03o}" for byte in name.encode())
    return f'"{"".join(plain)}"'
