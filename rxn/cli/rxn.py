"""The `rxn` command: runs models."""

import re
import shutil
import sys
from collections.abc import Container
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from rxn.cli import judging, questions, terminal
from rxn.cli.common import (
    Defines,
    MethodName,
    ModelPath,
    Options,
    Scale,
    WellMixed,
    application,
    execute,
    find_model,
    open_model,
    pairs,
    tell,
)
from rxn.compiler.choice import STATS
from rxn.compiler.registry import METHODS
from rxn.dsl.errors import UsageError, nearest
from rxn.runtime.delivery import deliver
from rxn.runtime.files import refuse_overwriting
from rxn.runtime.stats import statistics_rows

app = application("Run stochastic simulations of reaction networks.")


@app.command()
def run(
    model: ModelPath = None,
    until: Annotated[float | None, typer.Option(metavar="T", help="The last sample time.")] = None,
    points: Annotated[
        int | None, typer.Option(metavar="N", help="Sample times, with both ends. 101 by default.")
    ] = None,
    runs: Annotated[int | None, typer.Option(metavar="R", help="1 by default.")] = None,
    seed: Annotated[int | None, typer.Option(metavar="S", help="With none, one is drawn and reported.")] = None,
    method: MethodName = None,
    option: Options = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Set a parameter or an initial count.")
    ] = None,
    define: Defines = None,
    scale: Scale = None,
    well_mixed: WellMixed = False,
    record: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="By default, all species and observables.")
    ] = None,
    summary: Annotated[bool, typer.Option("--summary", help="Means and standard deviations in place of runs.")] = False,
    stats: Annotated[
        bool, typer.Option("--stats", help="Count each reaction's firings, and the method's work.")
    ] = False,
    threads: Annotated[int | None, typer.Option(metavar="N", help="All cores by default.")] = None,
    max_firings: Annotated[int | None, typer.Option(metavar="N", help="A run that needs more is an error.")] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="OUT.csv", help="Write the result: .csv, or .vtu, .vtk, .pvd in space."),
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="OUT.png", help="Draw the result: .png, .svg, .pdf, or .gif in space.")
    ] = None,
) -> None:
    """Simulate a model. The end time, points and runs default to its 'simulate' line.

    Example: rxn run gene.rxn --until 200 --runs 1000 --summary -o gene.csv
    """
    path = model or find_model(prefer_compiled=True)
    for target in filter(None, (output, plot)):
        refuse_overwriting(target, path)
    simulator = open_model(path, method, [*(option or []), *[f"{STATS}=true"] * stats], define, scale, well_mixed)
    with terminal.progress_bar() as progress:
        ensemble = simulator._ensemble(
            progress,
            until=until,
            points=points,
            runs=runs,
            seed=seed,
            set=pairs("--set", settings),
            record=record and [name for names in record for name in _names(names, simulator.model.declarations)],
            threads=threads,
            max_firings=max_firings,
        )
        if seed is None:
            tell(f"seed {ensemble.request.seed}")
        shown = deliver(ensemble, summary, output or (None if sys.stdout.isatty() else sys.stdout.buffer), plot)
    if shown:
        print("\n".join(terminal.short_table(shown, shutil.get_terminal_size().columns)))
    sys.stdout.flush()
    if simulator._program.plan.keeps_tallies:
        tell("\n".join(terminal.aligned(statistics_rows(simulator._program.plan, ensemble.tallies))))


def _names(text: str, declared: Container[str]) -> list[str]:
    """Split at commas, but not those in backticks or brackets, as in S[1,2] or A(b,c)."""
    if text in declared:
        return [text]
    return [name.strip().strip("`") for name in re.findall(r"(?:`[^`]*`|\[[^\]]*\]|\([^)]*\)|[^,])+", text)]


for command in (*questions.COMMANDS, *judging.COMMANDS):
    app.command()(command)


@app.command()
def methods() -> None:
    """List the simulation methods and their options."""
    rows = [("method", "kind", "")]
    for method in METHODS.values():
        rows.append(
            (method.name, "spatial, " * method.spatial + ("exact" if method.exact else "approximate"), method.summary)
        )
        for name, option in method.options.items():
            default = f"; {str(option.default).lower()} by default" if option.default is not None else ""
            rows.append(("", "", f"  {name}: {option.summary} ({option.values}{default})"))
    print("\n".join(terminal.aligned(rows)))


@app.command()
def examples(name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The one to print.")] = None) -> None:
    """List the example models, or print one.

    Example: rxn examples repressilator > repressilator.rxn
    """
    shipped = sorted((item for item in files("rxn.models").iterdir() if item.name.endswith(".rxn")), key=str)
    texts = {item.name.removesuffix(".rxn"): item.read_text(encoding="utf-8") for item in shipped}
    if name is None:
        print("\n".join(terminal.aligned((key, text.splitlines()[1].lstrip("# ")) for key, text in texts.items())))
    elif (key := name.removesuffix(".rxn")) in texts:
        sys.stdout.buffer.write(texts[key].encode())
    elif (attached := files("rxn.models") / Path(name).name).is_file() and name.endswith(".msh"):
        sys.stdout.buffer.write(attached.read_bytes())
    else:
        raise UsageError(f"there is no example '{name}'; {nearest(key, texts) or 'rxn examples lists them'}")


def main() -> None:
    execute(app, "rxn")
