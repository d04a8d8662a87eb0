"""The commands `bench`, `compare` and `distribution`."""

import json
import shlex
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import rxn
from rxn.analysis.benchmarking import timing, tuning
from rxn.analysis.comparison import comparison
from rxn.cli import terminal
from rxn.cli.common import tell
from rxn.cli.model_files import find_model, load_model, open_model
from rxn.cli.options import (
    AsJson,
    Backward,
    Compiling,
    Defines,
    ModelPath,
    Options,
    Record,
    Scale,
    Seed,
    Settings,
    Threads,
    Until,
    WellMixed,
    pairs,
    recorded,
)
from rxn.comparison import BENCH_SECONDS, TOLERANCE, TUNE_SECONDS
from rxn.compiler.methods.registry import METHODS
from rxn.dsl.errors import UsageError
from rxn.dsl.model.model import Model
from rxn.runtime.files import refuse_overwriting, replacing
from rxn.runtime.storage.csv import write_csv
from rxn.runtime.storage.store import checked_form

_MAX_ROWS = 20


def bench(
    model: ModelPath = None,
    until: Until = None,
    method: Annotated[list[str] | None, typer.Option("--method", "-m", help="Time only this method.")] = None,
    seconds: Annotated[float | None, typer.Option(metavar="S", help="For each method (1), or for tuning (20).")] = None,
    runs: Annotated[int | None, typer.Option(metavar="R", help="The most runs at once; 1 times single runs.")] = None,
    tune: Annotated[bool, typer.Option("--tune", help="Find the fastest options of rssa.")] = False,
    search: Annotated[str | None, typer.Option(help="The search of rssa to tune. By default, the fastest.")] = None,
    settings: Settings = None,
    define: Defines = None,
    scale: Scale = None,
    backward: Backward = False,
    as_json: AsJson = False,
) -> None:
    """Time every method that fits the model, on one thread.

    Example: rxn bench gene.rxn --until 50
    """
    if (search and not tune) or (tune and (runs is not None or method not in (None, ["rssa"]))):
        raise UsageError("--tune is for rssa alone, and takes --search but not --runs; --search needs --tune")
    loaded, given = _load(model, Compiling(define=define, scale=scale, backward=backward)), pairs("--set", settings)
    if tune:
        found = tuning.tune(loaded, search, TUNE_SECONDS if seconds is None else seconds, until, set=given)
        print(json.dumps(asdict(found)) if as_json else "\n".join(_advice(found)))
        return
    seconds = BENCH_SECONDS if seconds is None else seconds
    with terminal.progress_bar() as progress:
        timings = timing.bench(loaded, method, seconds, progress, until=until, runs=runs, set=given, seed=1)
    print(json.dumps([asdict(each) for each in timings]) if as_json else "\n".join(_timing_lines(timings)))


def _load(path: Path | None, how: Compiling) -> Model:
    """Load a model. For a `.rxnc` file whose source has changed, the source is used."""
    if (path := path or find_model()).suffix.lower() == ".rxnc":
        return open_model(path, how).model
    return load_model(path, how)


def _advice(found: tuning.Tuning) -> Iterator[str]:
    def text(value: Any) -> str:
        return ",".join(f"{name}:{width}" for name, width in value.items()) if isinstance(value, dict) else str(value)

    yield shlex.join(["-m", "rssa", *(w for n, v in found.options.items() for w in ("--option", f"{n}={text(v)}"))])
    yield f"{found.speedup:.2f} times the speed of rssa with no options" + ", so use none" * (found.speedup < 1)


def _timing_lines(timings: list[timing.Timing]) -> Iterator[str]:
    rows, unfit = [("method", "kind", "seconds a run", "relative", "ns a firing", "")], dict[str, list[str]]()
    for each in timings:
        if each.seconds_a_run is None:
            unfit.setdefault(each.note, []).append(each.method)
            continue
        notes = [each.note] * bool(each.note) + [f"from the first {100 * each.share:.2g}% of a run"] * (each.share < 1)
        kind = "exact" if METHODS[each.method].exact else "approximate"
        relative = each.seconds_a_run / (timings[0].seconds_a_run or each.seconds_a_run)
        firing = f"{each.nanoseconds_a_firing:,.1f}" if each.nanoseconds_a_firing else ""
        rows.append((each.method, kind, f"{each.seconds_a_run:.3g}", f"{relative:,.1f}", firing, "; ".join(notes)))
    yield from terminal.aligned(rows)
    yield from (f"not timed: {', '.join(names)} ({'each ' * (len(names) > 1)}{why})" for why, names in unfit.items())


def compare(
    method: Annotated[str, typer.Option("--method", "-m", help="The method to test.")],
    model: ModelPath = None,
    against: Annotated[str, typer.Option(metavar="METHOD", help="The exact method to compare it with.")] = "auto",
    option: Options = None,
    until: Until = None,
    points: Annotated[int | None, typer.Option(metavar="N", help="Times to compare. 5 by default.")] = None,
    runs: Annotated[
        int | None, typer.Option(metavar="R", help="10,000 by default, or as many as is practical.")
    ] = None,
    seed: Seed = None,
    settings: Settings = None,
    define: Defines = None,
    scale: Scale = None,
    backward: Backward = False,
    well_mixed: WellMixed = False,
    record: Record = None,
    threads: Threads = None,
    plot: Annotated[Path | None, typer.Option(metavar="OUT.png", help="Draw the distributions.")] = None,
    as_json: AsJson = False,
) -> None:
    """Test a method's distributions against an exact method's.

    Example: rxn compare gene.rxn -m tau --option epsilon=0.1 --plot tau.png
    """
    path = model or find_model()
    tested = open_model(path, Compiling(method, option, define, scale, well_mixed, backward=backward))
    with ExitStack() as stack:
        if plot:
            refuse_overwriting(plot, path)
        picture = plot and stack.enter_context(replacing(comparison.picture_path(plot)))
        found = comparison.compare(
            tested,
            comparison.reference(tested, against),
            stack.enter_context(terminal.progress_bar()),
            until=until,
            points=points,
            runs=runs,
            seed=seed,
            set=pairs("--set", settings),
            record=recorded(record, tested.model.declarations),
            threads=threads,
        )
        if plot and picture:
            comparison.draw_comparison(found, picture, plot.suffix.lower())
    facts = {name: getattr(found, name) for name in ("method", "against", "runs", "seed", "agrees")}
    facts["distances"] = comparison.worst_distances(found)
    print(json.dumps(facts) if as_json else "\n".join(_comparison_lines(found)))


def _comparison_lines(found: comparison.Comparison) -> Iterator[str]:
    worst = comparison.worst_distances(found)
    rows: list[tuple[str, ...]] = [("name", "measure", "time", "distance", "self-distance", "limit", "")]
    for row in worst[:_MAX_ROWS]:
        figures = (f"{row[key]:.3g}" for key in ("distance", "self_distance", "limit"))
        rows.append((row["name"], row["measure"], f"{row['time']:g}", *figures, "differs" * row["differs"]))
    yield from terminal.aligned(rows)
    if len(worst) > _MAX_ROWS:
        yield f"({len(worst) - _MAX_ROWS:,} smaller distances not shown; --json lists them)"
    if "mean" in found.distances["measure"]:
        yield f"{found.method} has one run and no spread, so only the means of the totals are compared"
    yield str(found)


def distribution(
    model: ModelPath = None,
    until: Until = None,
    points: Annotated[int | None, typer.Option(metavar="N", help="By default, the end time alone.")] = None,
    stationary: Annotated[bool, typer.Option("--stationary", help="Solve for the stationary distribution.")] = False,
    settings: Settings = None,
    define: Defines = None,
    scale: Scale = None,
    backward: Backward = False,
    record: Record = None,
    tolerance: Annotated[float, typer.Option(metavar="E", help="The most probability to lose.")] = TOLERANCE,
    max_states: Annotated[int | None, typer.Option(metavar="N", help="Up to a million by default.")] = None,
    output: Annotated[Path | None, typer.Option("--output", "-o", metavar="OUT.csv", help="The file to write.")] = None,
    as_json: AsJson = False,
) -> None:
    """Solve the master equation of a small model by finite state projection, with a bound on the error.

    Example: rxn distribution gene.rxn --until 20 --record mRNA -o mrna.csv
    """
    from rxn.analysis.fsp import marginals

    loaded = _load(path := model or find_model(), Compiling(define=define, scale=scale, backward=backward))
    if output:
        refuse_overwriting(output, path)
        checked_form(output, (".csv",))
    with ExitStack() as stack:
        file = output and stack.enter_context(replacing(output))
        data = rxn.distribution(
            loaded,
            until,
            points=points,
            set=pairs("--set", settings),
            record=recorded(record, loaded.declarations),
            tolerance=tolerance,
            max_states=max_states,
            stationary=stationary,
        )
        data = marginals.over_time(data)
        is_piped = not (file or as_json or sys.stdout.isatty())
        if file or is_piped:
            write_csv(file or sys.stdout.buffer, marginals.tables(data))
    if as_json:
        print(json.dumps(marginals.plain(data)))
        return
    if not is_piped:
        print("\n".join(terminal.aligned(marginals.overview(data))))
    for name, values in data.items():
        if values.ndim == 1:
            tell(f"{str(name).replace('_', ' ').strip()}: {np.asarray(values)[-1]:.6g}")
    tell(f"states: {data.attrs['states']:,}")


COMMANDS: list[Callable[..., None]] = [distribution, compare, bench]
