"""The commands that simulate one ensemble: `run` and `report`."""

import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from rxn.cli import terminal
from rxn.cli.common import tell
from rxn.cli.model_files import find_model, open_model
from rxn.cli.options import Compiling, ModelPath, Running, Sampling, Summary, with_groups
from rxn.compiler.methods.choice import STATS
from rxn.dsl.errors import UsageError
from rxn.runtime.files import refuse_overwriting
from rxn.runtime.results.statistics import statistics_rows
from rxn.runtime.storage.checkpoint import saved_seed
from rxn.runtime.storage.store import checked_form
from rxn.runtime.streaming.firings import stream_firings
from rxn.runtime.streaming.runs import stream_runs

_OUTPUT_HELP = "Write the result: .csv, .parquet or .nc, or in space also .vtu, .vtk or .pvd."


@with_groups
def run(
    model: ModelPath = None,
    *,
    running: Running,
    sampling: Sampling,
    compiling: Compiling,
    summary: Summary = False,
    every_firing: Annotated[
        bool, typer.Option("--every-firing", help="A row for each firing, in place of sample times.")
    ] = False,
    stats: Annotated[
        bool, typer.Option("--stats", help="Count each reaction's firings, and the method's work.")
    ] = False,
    keep_state: Annotated[
        bool, typer.Option("--keep-state", help="Keep each run's final state in OUT.nc, for --start.")
    ] = False,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="OUT.csv", help=_OUTPUT_HELP)] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="OUT.png", help="Draw the result: .png, .svg, .pdf, or .gif in space.")
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Carry on a job with -o that was cut short.")] = False,
) -> None:
    """Simulate a model. The end time, points and runs default to its 'simulate' line.

    Example: rxn run gene.rxn --until 200 --runs 1000 --summary -o gene.csv
    """
    path = model or find_model(prefer_compiled=True)
    for target in filter(None, (output, plot)):
        refuse_overwriting(target, path)
    sampling.protect_start(output)
    others = {
        "--keep-state": keep_state,
        "--summary": summary,
        "--plot": plot,
        "--cluster": running.cluster,
        "--resume": resume,
    }
    if every_firing and (clashes := [flag for flag, given in others.items() if given]):
        raise UsageError(f"--every-firing does not go with {clashes[0]}")
    compiled = open_model(path, compiling, **({STATS: True} if stats else {}))
    sampled = sampling.keywords(compiled.model.declarations)
    if every_firing and compiled.model.space:
        sampled["record"] = sampled["record"] or []
    if resume and output and running.seed is None:
        sampled["seed"] = saved_seed(output)
    with running.under_way() as keywords:
        ensemble = compiled.ensemble(**keywords | sampled, keep_state=keep_state)
        if running.seed is None:
            tell(f"seed {ensemble.request.seed}")
        to = output or (None if sys.stdout.isatty() else sys.stdout.buffer)
        shown = stream_firings(ensemble, to) if every_firing else stream_runs(ensemble, summary, to, plot, resume)
    if shown:
        print("\n".join(terminal.short_table(shown, shutil.get_terminal_size().columns, from_top=every_firing)))
    sys.stdout.flush()
    if compiled.program.plan.keeps_tallies:
        tell("\n".join(terminal.aligned(statistics_rows(compiled.program.plan, ensemble.tallies))))


@with_groups
def report(
    model: ModelPath = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.html", help="By default, MODEL with .html.")
    ] = None,
    *,
    running: Running,
    sampling: Sampling,
    compiling: Compiling,
) -> None:
    """Simulate a model, and write one HTML page with its reactions, plots, and how to repeat the run.

    Example: rxn report gene.rxn --runs 1000 -o gene.html
    """
    from rxn.runtime.streaming.report import write_report  # matplotlib is slow to import

    path = model or find_model(prefer_compiled=True)
    output = output or path.with_suffix(".html")
    refuse_overwriting(output, path)
    checked_form(output, (".html", ".htm"))
    compiled = open_model(path, compiling)
    with running.under_way() as keywords:
        write_report(compiled.ensemble(**keywords, **sampling.keywords(compiled.model.declarations)), output)
    tell(f"wrote {output}")


COMMANDS: list[Callable[..., None]] = [run, report]
