"""The `fit` command."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from rxn import fitting
from rxn.cli import terminal
from rxn.cli.common import tell
from rxn.cli.model_files import find_model, open_model
from rxn.cli.options import Cluster, Compiling, Seed, Settings, Threads, pairs, with_groups
from rxn.dsl.errors import UsageError
from rxn.runtime.execution.cluster import connected
from rxn.runtime.files import require_writable
from rxn.runtime.plots import PICTURES
from rxn.runtime.storage.store import checked_form
from rxn.startup import INTERRUPTED

Count = int | None


@with_groups
def fit(
    files: Annotated[list[Path], typer.Argument(metavar="[MODEL] DATA", help="The model, and a table with times.")],
    prior: Annotated[list[str], typer.Option(metavar="NAME=DISTRIBUTION", help="A parameter or species to fit.")],
    noise: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=EXPR", help="What a column measures. By default, its own name.")
    ] = None,
    snapshots: Annotated[bool, typer.Option("--snapshots", help="Each row is a cell of its own.")] = False,
    start: Annotated[str | None, typer.Option(metavar="T", help="When runs start, or 'stationary'.")] = None,
    estimator: Annotated[str, typer.Option(metavar="NAME", help="auto, particle, fsp or abc.")] = "auto",
    chains: Annotated[int, typer.Option(metavar="N", help="The number of Markov chains.")] = 4,
    draws: Annotated[Count, typer.Option(metavar="N", help="For each chain. By default, until they mix.")] = None,
    particles: Annotated[Count, typer.Option(metavar="N", help="By default, a pilot sets their number.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="FIT.nc", help="ArviZ opens it.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FIT.png", help="Draw the posterior and the data.")] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Carry on the fit in the file of -o.")] = False,
    seed: Seed = None,
    settings: Settings = None,
    threads: Threads = None,
    max_firings: Annotated[Count, typer.Option(metavar="N", help="A run that needs more has exploded.")] = None,
    cluster: Cluster = None,
    *,
    compiling: Compiling,
) -> None:
    """Fit parameters and initial counts to data, and print their posterior distribution.

    Example: rxn fit lv.rxn counts.csv --prior "k1=loguniform(0.01, 10)" --noise "prey=normal(X, 10)" -o fit.nc
    """
    if len(files) > 2:
        raise UsageError(f"give one model and one table, not {len(files)} files; put a prior or noise in quotes")
    if resume and not output:
        raise UsageError("--resume needs -o, with the file of the fit to carry on")
    if plot:
        checked_form(plot, PICTURES)
        require_writable(plot)
    compiled: Any = open_model(files[0] if len(files) == 2 else find_model(prefer_compiled=True), compiling)
    given: dict[str, Any] = {"noise": _named("--noise", noise), "snapshots": snapshots, "start": _start(start)}
    given |= {"estimator": estimator, "chains": chains, "draws": draws, "particles": particles, "seed": seed}
    given |= {"output": output, "resume": resume, "set": pairs("--set", settings), "max_firings": max_firings}
    with connected(cluster) as executor, terminal.progress_bar() as progress:
        given |= {"threads": threads, "executor": executor, "progress": progress}
        found = fitting.fit(compiled, files[-1], _named("--prior", prior), **given)
    if found.best:
        print(found)
    if output:
        tell(f"wrote {output}")
    if plot and found.best:
        found.plot(plot)
        tell(f"wrote {plot}")
    if not found.is_complete:
        raise typer.Exit(INTERRUPTED)


def _named(flag: str, items: list[str] | None) -> dict[str, str]:
    """Parse NAME=EXPRESSION arguments. The expression may itself contain '='."""
    found = {}
    for item in items or []:
        name, _, text = (part.strip() for part in item.partition("="))
        if not name or not text:
            raise UsageError(f"{flag} takes NAME=DISTRIBUTION, not '{item}'")
        if name.strip("`") in found:
            raise UsageError(f"{flag} is given twice for '{name}'")
        found[name.strip("`")] = text
    return found


def _start(text: str | None) -> float | str | None:
    try:
        return float(text) if text else None
    except ValueError:
        return text


COMMANDS: list[Callable[..., None]] = [fit]
