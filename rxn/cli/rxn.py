"""The `rxn` command: runs models."""

import re
import shutil
import sys
from collections import deque
from collections.abc import Container
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path
from typing import IO, Annotated

import typer

from rxn.cli import terminal
from rxn.cli.common import (
    Defines,
    MethodName,
    ModelPath,
    Options,
    Scale,
    application,
    execute,
    find_model,
    open_model,
    pairs,
    tell,
)
from rxn.compiler.registry import METHODS
from rxn.dsl.errors import UsageError, nearest
from rxn.runtime.csv_output import Table, run_table, summary_table, write_csv
from rxn.runtime.ensemble import Ensemble
from rxn.runtime.files import refuse_overwriting, replacing
from rxn.runtime.plot import FORMATS, Plot
from rxn.runtime.results import Summariser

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
    record: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="By default, all species and observables.")
    ] = None,
    summary: Annotated[bool, typer.Option("--summary", help="Means and standard deviations in place of runs.")] = False,
    threads: Annotated[int | None, typer.Option(metavar="N", help="All cores by default.")] = None,
    max_firings: Annotated[int | None, typer.Option(metavar="N", help="A run that needs more is an error.")] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.csv", help="Write the result here.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="OUT.png", help="Draw the result: .png, .svg or .pdf.")] = None,
) -> None:
    """Simulate a model. The end time, points and runs default to its 'simulate' line.

    Example: rxn run gene.rxn --until 200 --runs 1000 --summary -o gene.csv
    """
    path = model or find_model(prefer_compiled=True)
    for target, suffixes in ((output, (".csv",)), (plot, FORMATS)):
        if target:
            refuse_overwriting(target, path)
            if target.suffix.lower() not in suffixes and not (target is output and target.is_char_device()):
                raise UsageError(f"cannot write {target}: the name must end in {' or '.join(suffixes)}")
    simulator = open_model(path, method, option, define, scale)
    with ExitStack() as stack:
        data_file, plot_file = (stack.enter_context(replacing(to)) if to else None for to in (output, plot))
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
            destination = data_file or (None if sys.stdout.isatty() else sys.stdout.buffer)
            shown = _simulate(ensemble, summary, destination, plot_file, plot.suffix.lower() if plot else "")
    if shown:
        print("\n".join(terminal.short_table(shown, shutil.get_terminal_size().columns)))
    sys.stdout.flush()


def _simulate(
    ensemble: Ensemble, summary: bool, data_file: IO[bytes] | None, plot_file: IO[bytes] | None, plot_suffix: str
) -> Table | None:
    """Stream the runs to wherever they go. With no data file, return the table for the terminal."""
    request = ensemble.request
    wants_summary = summary or (not data_file and request.runs > 1)
    summariser = Summariser(request) if wants_summary or plot_file else None
    picture = Plot(ensemble) if plot_file else None
    with ensemble.running() as batches:
        for watcher in (summariser, None if summary else picture):
            batches = watcher.watching(batches) if watcher else batches
        if data_file and not summary:
            write_csv(data_file, (run_table(batch, ensemble) for batch in batches))
        last = deque(batches, maxlen=1)
    result = summariser and summariser.finish()
    if picture and plot_file and result:
        picture.save(plot_file, plot_suffix, result)
    if data_file and not summary:
        return None
    table = summary_table(result, ensemble) if wants_summary and result else run_table(last[0], ensemble)
    if data_file:
        write_csv(data_file, [table])
    return None if data_file else table


def _names(text: str, declared: Container[str]) -> list[str]:
    """Split at commas, but not those in backticks or brackets, as in S[1,2] or A(b,c)."""
    if text in declared:
        return [text]
    return [name.strip().strip("`") for name in re.findall(r"(?:`[^`]*`|\[[^\]]*\]|\([^)]*\)|[^,])+", text)]


@app.command()
def methods() -> None:
    """List the simulation methods and their options."""
    rows = [("method", "kind", "options", "")]
    for method in METHODS.values():
        options = " ".join(f"{name}={'|'.join(values)}" for name, values in method.options.items())
        rows.append((method.name, "exact" if method.exact else "approximate", options, method.summary))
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
    else:
        raise UsageError(f"there is no example '{name}'; {nearest(key, texts) or 'rxn examples lists them'}")


def main() -> None:
    execute(app, "rxn")
