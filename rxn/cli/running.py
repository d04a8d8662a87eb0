"""The commands that simulate a model as it stands: `run` and `report`."""

import shutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from rxn.cli import terminal
from rxn.cli.common import (
    Cluster,
    Defines,
    MaxFirings,
    MethodName,
    ModelPath,
    Options,
    Points,
    Record,
    Runs,
    Scale,
    Seed,
    Settings,
    Threads,
    Until,
    WellMixed,
    find_model,
    open_model,
    pairs,
    recorded,
    tell,
)
from rxn.compiler.choice import STATS
from rxn.dsl.errors import UsageError
from rxn.runtime.checkpoint import saved_seed
from rxn.runtime.cluster import connected
from rxn.runtime.delivery import deliver
from rxn.runtime.files import refuse_overwriting
from rxn.runtime.firings import deliver_firings
from rxn.runtime.outputs.store import checked_form
from rxn.runtime.stats import statistics_rows

_OUTPUT_HELP = "Write the result: .csv, .parquet or .nc, or in space also .vtu, .vtk or .pvd."


def run(
    model: ModelPath = None,
    until: Until = None,
    points: Points = None,
    runs: Runs = None,
    seed: Seed = None,
    method: MethodName = None,
    option: Options = None,
    settings: Settings = None,
    define: Defines = None,
    scale: Scale = None,
    well_mixed: WellMixed = False,
    record: Record = None,
    summary: Annotated[bool, typer.Option("--summary", help="Means and standard deviations in place of runs.")] = False,
    every_firing: Annotated[
        bool, typer.Option("--every-firing", help="A row for each firing, in place of sample times.")
    ] = False,
    stats: Annotated[
        bool, typer.Option("--stats", help="Count each reaction's firings, and the method's work.")
    ] = False,
    threads: Threads = None,
    max_firings: MaxFirings = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="OUT.csv", help=_OUTPUT_HELP)] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="OUT.png", help="Draw the result: .png, .svg, .pdf, or .gif in space.")
    ] = None,
    cluster: Cluster = None,
    resume: Annotated[bool, typer.Option("--resume", help="Carry on a job with -o that was cut short.")] = False,
) -> None:
    """Simulate a model. The end time, points and runs default to its 'simulate' line.

    Example: rxn run gene.rxn --until 200 --runs 1000 --summary -o gene.csv
    """
    path = model or find_model(prefer_compiled=True)
    for target in filter(None, (output, plot)):
        refuse_overwriting(target, path)
    others = {"--summary": summary, "--plot": plot, "--cluster": cluster, "--resume": resume}
    if every_firing and (clashes := [flag for flag, given in others.items() if given]):
        raise UsageError(f"--every-firing does not go with {clashes[0]}")
    simulator = open_model(path, method, [*(option or []), *[f"{STATS}=true"] * stats], define, scale, well_mixed)
    names = recorded(record, simulator.model.declarations)
    with connected(cluster) as executor, terminal.progress_bar() as progress:
        ensemble = simulator._ensemble(
            progress,
            executor,
            until=until,
            points=points,
            runs=runs,
            seed=saved_seed(output) if resume and output and seed is None else seed,
            set=pairs("--set", settings),
            record=[] if every_firing and simulator.model.space and not names else names,
            threads=threads,
            max_firings=max_firings,
        )
        if seed is None:
            tell(f"seed {ensemble.request.seed}")
        to = output or (None if sys.stdout.isatty() else sys.stdout.buffer)
        shown = deliver_firings(ensemble, to) if every_firing else deliver(ensemble, summary, to, plot, resume)
    if shown:
        print("\n".join(terminal.short_table(shown, shutil.get_terminal_size().columns, from_top=every_firing)))
    sys.stdout.flush()
    if simulator._program.plan.keeps_tallies:
        tell("\n".join(terminal.aligned(statistics_rows(simulator._program.plan, ensemble.tallies))))


def report(
    model: ModelPath = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.html", help="By default, MODEL with .html.")
    ] = None,
    until: Until = None,
    points: Points = None,
    runs: Runs = None,
    seed: Seed = None,
    method: MethodName = None,
    option: Options = None,
    settings: Settings = None,
    define: Defines = None,
    scale: Scale = None,
    well_mixed: WellMixed = False,
    record: Record = None,
    threads: Threads = None,
    max_firings: MaxFirings = None,
    cluster: Cluster = None,
) -> None:
    """Simulate a model, and write one HTML page with its reactions, plots, and how to repeat the run.

    Example: rxn report gene.rxn --runs 1000 -o gene.html
    """
    from rxn.runtime.report import write_report  # matplotlib is slow to import

    path = model or find_model(prefer_compiled=True)
    output = output or path.with_suffix(".html")
    refuse_overwriting(output, path)
    checked_form(output, (".html", ".htm"))
    simulator = open_model(path, method, option, define, scale, well_mixed)
    names, given = recorded(record, simulator.model.declarations), pairs("--set", settings)
    asked = {"until": until, "points": points, "runs": runs, "seed": seed, "max_firings": max_firings}
    with connected(cluster) as executor, terminal.progress_bar() as progress:
        write_report(simulator._ensemble(progress, executor, set=given, record=names, threads=threads, **asked), output)
    tell(f"wrote {output}")


COMMANDS: list[Callable[..., None]] = [run, report]
