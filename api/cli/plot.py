"""The `plot` command."""

from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from rxn.cli.common import tell
from rxn.cli.options import recorded
from rxn.dsl.source import printable
from rxn.runtime.files import replacing
from rxn.runtime.plots import PICTURES
from rxn.runtime.storage.store import checked_form, fetch


class Kind(StrEnum):
    trajectories = "trajectories"
    mean = "mean"
    histogram = "histogram"
    phase = "phase"
    sweep = "sweep"
    map = "map"
    kymograph = "kymograph"


def plot(
    result: Annotated[Path, typer.Argument(metavar="RESULT", help="A .csv, .parquet or .nc file that rxn wrote.")],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="OUT.png", help=".png, .svg or .pdf. By default, RESULT with .png."),
    ] = None,
    kind: Annotated[Kind | None, typer.Option(help="By default, the one that suits the result.")] = None,
    record: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="The names to draw; for a phase plane, its two axes.")
    ] = None,
    at: Annotated[
        float | None, typer.Option(metavar="T", help="The sample time of a histogram or a sweep. By default, the last.")
    ] = None,
) -> None:
    """Draw a stored result.

    Example: rxn plot gene.nc --kind histogram --record P --at 100 -o gene.svg
    """
    from rxn.runtime.plots import figures, stored  # matplotlib is slow to import

    output = output or result.parent / f"{result.stem}.png"
    form = checked_form(output, PICTURES)
    # Only the names to be drawn are read. Whether "a,b" is one name or two is for the file to say.
    with fetch(result, record and [*record, *(recorded(record, ()) or ())], if_held=True) as data:
        figure = stored.draw(
            data, printable(result.stem), kind and kind.value, recorded(record, list(map(str, data))), at
        )
    with replacing(output) as file:
        figures.save(figure, file, form)
    tell(f"wrote {output}")


COMMANDS: list[Callable[..., None]] = [plot]
