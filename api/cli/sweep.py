"""The command `sweep`."""

import math
import re
import shutil
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from rxn.cli import terminal
from rxn.cli.common import tell
from rxn.cli.model_files import find_model, open_model
from rxn.cli.options import Compiling, ModelPath, Running, Sampling, Summary, pairs, with_groups
from rxn.dsl.errors import UsageError
from rxn.dsl.language.values import has_unit
from rxn.dsl.model.units.quantities import without_noise
from rxn.runtime.files import refuse_overwriting
from rxn.runtime.memory import require_memory

_RANGE = re.compile(r"(.+)\.\.(.+):(\d{1,15})(log)?")


@with_groups
def sweep(
    over: Annotated[
        list[str], typer.Option(metavar="NAME=A,B,C", help="Values; or A..B:N for N even ones, or A..B:Nlog.")
    ],
    model: ModelPath = None,
    *,
    running: Running,
    sampling: Sampling,
    compiling: Compiling,
    summary: Summary = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="OUT.csv", help="Write the result: .csv, .parquet or .nc.")
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Carry on a sweep with -o that was cut short.")] = False,
) -> None:
    """Simulate a model at every combination of some values, with one compile.

    Example: rxn sweep gene.rxn --over k=0.1,0.2,0.5 --over G=1..5:5 --runs 100 --summary -o sweep.csv
    """
    from rxn.runtime.results.sweeps import Sweep
    from rxn.runtime.storage.checkpoint import saved_seed
    from rxn.runtime.storage.provenance import provenance
    from rxn.runtime.storage.store import checked_form
    from rxn.runtime.streaming.sweeps import stream_sweep

    path, axes = model or find_model(prefer_compiled=True), pairs("--over", over)
    if len(axes) < len(over):
        raise UsageError("--over names something twice")
    if output:
        refuse_overwriting(output, path)
        sampling.protect_start(output)
        checked_form(output)
    compiled = open_model(path, compiling)
    is_shown = not output and not resume and sys.stdout.isatty()
    sampled = sampling.keywords(compiled.model.declarations)
    values = {name: _values(name, text) for name, text in axes.items()}
    if resume and output and running.seed is None:
        sampled["seed"] = saved_seed(output)
    with running.under_way() as keywords:
        job = Sweep(compiled, values, summary or is_shown, **keywords | sampled)
        if running.seed is None:
            tell(f"seed {job.first.request.seed}")
        shown = list(_last_rows(job.dataset())) if is_shown else []
        if not is_shown:
            flags = [word for text in over for word in ("--over", text)] + ["--summary"] * summary
            sampled |= running.keywords() | {"seed": job.first.request.seed}
            unswept = compiled.ensemble(**sampled)
            if any(map(has_unit, (given := keywords["set"]).values())):  # their counts may differ between points
                unswept.request = replace(unswept.request, settings=given)
            settings = {"--over": values, "--summary": summary}
            stream_sweep(job, output or sys.stdout.buffer, provenance(unswept, flags, "sweep"), settings, resume)
    if shown:
        print("\n".join(shown))
    sys.stdout.flush()


def _values(name: str, text: str) -> list[Any]:
    if not (span := _RANGE.fullmatch(text)):
        return [value.strip() for value in text.split(",")]
    (start, unit), (end, end_unit) = (_split_unit(each) for each in (span[1], span[2]))
    try:
        first, last = float(start), float(end if unit in ("", end_unit) else "nan")
    except ValueError:
        first = last = math.nan
    if not math.isfinite(first - last) or (span[4] and min(first, last) <= 0):
        rule = "the ends must be numbers in one unit, and positive with 'log'"
        raise UsageError(f"cannot sweep '{name}' over {text}: {rule}")
    require_memory(1000 * int(span[3]), f"{int(span[3]):,} values of '{name}'", "ask for fewer")
    spaced = (np.geomspace if span[4] else np.linspace)(first, last, int(span[3]))
    values = map(without_noise, spaced)
    return [f"{value!r} {end_unit}" for value in values] if end_unit else list(values)


def _split_unit(text: str) -> tuple[str, str]:
    number, bracket, unit = text.strip().partition("[")
    return number, bracket + unit


def _last_rows(data: Any) -> Iterator[str]:
    """Yield a table of each point of the sweep at the last time, without the species in space."""
    from rxn.runtime.storage.layout import dimensions, patch_names, tables_of

    last = data.drop_dims([*dimensions(data)[1], *patch_names(data)[:1]]).isel(time=[-1])
    yield from terminal.short_table(next(tables_of(last)), shutil.get_terminal_size().columns, from_top=True)
    yield "(at the last time; -o FILE.csv writes all times)"


COMMANDS: list[Callable[..., None]] = [sweep]
