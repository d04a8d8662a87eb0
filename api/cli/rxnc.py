"""The `rxnc` command: everything about a model short of running it."""

import math
import os
import sys
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from rxn.cli.common import application, execute, tell
from rxn.cli.model_files import find_model, load_model, open_model
from rxn.cli.options import Backward, Compiling, Defines, MethodName, ModelPath, Scale, with_groups
from rxn.compiler import cpu_levels, pipeline
from rxn.compiler.explain import explain
from rxn.dsl.errors import Diagnostic, Report, UsageError, warn
from rxn.dsl.formats import SUFFIXES
from rxn.dsl.language.printer import model_text
from rxn.dsl.model.model import Model
from rxn.dsl.model.space import Mesh
from rxn.runtime.compiled_model import CompiledModel
from rxn.runtime.execution.faults import rate_of
from rxn.runtime.files import refuse_overwriting, replacing
from rxn.runtime.storage.archive import is_archive

_MAX_EXPLAINED = 40

app = application("Compile, check, explain and convert models of reaction networks.")


class Emit(StrEnum):
    llvm = "llvm"
    asm = "asm"
    c_library = "c-library"


@app.command("compile")
@with_groups
def compile_command(
    model: ModelPath = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="By default, MODEL with .rxnc.")] = None,
    *,
    compiling: Compiling,
    emit: Annotated[
        Emit | None, typer.Option(help="Write instead the optimised code as text, or an object file and a C header.")
    ] = None,
    native: Annotated[bool, typer.Option("--native", help="Let a C library use all of this CPU's features.")] = False,
) -> None:
    """Compile a model into a .rxnc file.

    Example: rxnc compile gene.rxn -m rssa --define N=50
    """
    path = model or find_model()
    if native and emit is not Emit.c_library:
        raise UsageError("--native goes with --emit c-library; all other code is for this CPU already")
    if native and compiling.cpu:
        raise UsageError("--native is short for --cpu native; give one of the two")
    compiling = replace(compiling, cpu=cpu_levels.NATIVE) if native else compiling
    if emit is Emit.c_library:
        output = output or path.with_suffix(".o")
        if output.suffix not in (".o", ".obj"):
            raise UsageError(f"{output} is no name for an object file, which ends in .o; the header goes beside it")
        refuse_overwriting(output.with_suffix(".h"), path)
    if output:
        refuse_overwriting(output, *([] if is_archive(path) and not emit else [path]))
        if output.suffix.lower() in SUFFIXES or is_archive(output) == bool(emit):
            raise UsageError(f"{output} is no name for {'text' if emit else 'a compiled model, which ends in .rxnc'}")
    compiled = open_model(path, compiling)
    _check_start(compiled)
    if output and emit is Emit.c_library:
        from rxn.runtime.c_library import write_c_library  # jinja2 is slow to import

        tell(f"wrote {write_c_library(compiled.program, compiled.inputs, output)}")
    elif emit:
        program = compiled.program
        text = pipeline.translate(program.generate(program.widths[-1]), program.target, emit.value)
        if not output:
            sys.stdout.buffer.write(text)
            return
        with replacing(output) as file:
            file.write(text)
    else:
        output = output or path.with_suffix(".rxnc")
        compiled.save(output)
    tell(f"wrote {output} ({compiled.method})")


@app.command()
def check(model: ModelPath = None, define: Defines = None, scale: Scale = None, backward: Backward = False) -> None:
    """Report every error and warning in a model.

    Example: rxnc check gene.rxn
    """
    path = model or find_model()
    compiled = open_model(path, Compiling(define=define, scale=scale, backward=backward))
    _check_start(compiled)
    print(f"{path}: {len(compiled.model.species):,} species, {len(compiled.model.reactions):,} reactions, no errors")


@app.command("explain")
def explain_command(
    model: ModelPath = None,
    method: MethodName = None,
    define: Defines = None,
    scale: Scale = None,
    backward: Backward = False,
    everything: Annotated[bool, typer.Option("--all", help=f"List more than {_MAX_EXPLAINED} of each.")] = False,
) -> None:
    """Show propensities, their bounds, conservation laws, and the method chosen.

    Example: rxnc explain gene.rxn
    """
    compiled = open_model(model or find_model(), Compiling(method, define=define, scale=scale, backward=backward))
    program, initial = compiled.program, compiled.inputs.start({}).known
    for line in explain(program.choice, initial, None if everything else _MAX_EXPLAINED):
        print(line)


@app.command()
def convert(
    source: Annotated[Path, typer.Argument(metavar="IN", help="A .rxn, SBML, .ant, .bngl, .net or .rxnc file.")],
    output: Annotated[Path, typer.Argument(metavar="OUT", help="A .rxn file, or an SBML one (.xml, .sbml).")],
    define: Defines = None,
    scale: Scale = None,
    backward: Backward = False,
) -> None:
    """Write a model as .rxn or as SBML.

    Example: rxnc convert BIOMD0000000012.xml repressilator.rxn
    """
    form = SUFFIXES.get(output.suffix.lower())
    if form not in ("rxn", "sbml"):
        raise UsageError(f"cannot convert to {output}: the name must end in .rxn, .xml or .sbml")
    refuse_overwriting(output, source)
    model = load_model(source, Compiling(define=define, scale=scale, backward=backward))
    if form == "sbml":
        from rxn.dsl.sbml.writer import sbml_text  # libsbml is slow to import

        text = sbml_text(model)
    else:
        text = model_text(_moved(model, source.parent, output.parent))
    with replacing(output) as file:
        file.write(text.encode())
    tell(f"wrote {output}")


def _moved(model: Model, before: Path, after: Path) -> Model:
    """Return the model with the paths of its mesh and tables relative to the folder `after`, where it is written."""

    def moved(path: str) -> str:
        if not path or Path(path).is_absolute():
            return path
        return Path(os.path.relpath((before / path).resolve(), after.resolve())).as_posix()

    if model.space and isinstance(mesh := model.space.grid, Mesh):
        model = replace(model, space=replace(model.space, grid=replace(mesh, path=moved(mesh.path))))
    inputs = (replace(each, series=replace(each.series, path=moved(each.series.path))) for each in model.inputs)
    return replace(model, inputs=tuple(inputs))


def _check_start(compiled: CompiledModel) -> None:
    """Raise the errors that a run with the model's own values would meet at its start."""
    plan, report = compiled.program.plan, Report()
    with report:
        start = compiled.inputs.start({})
        warn(start.notices)
        drawn = {step.target for step in plan.randomness.steps}
        for index, number in plan.rate_constants.items():
            if index not in drawn and not 0 <= (value := start.values[0, index]) < math.inf:
                subject, position = rate_of(plan.model, number)
                report.add(
                    Diagnostic(f"{subject} has the constant {value:g}", position, "it must be finite, and not negative")
                )
    report.finish()


def main() -> None:
    execute(app, "rxnc")
