"""Runs a folder of SBML files, such as curated BioModels, side by side with libRoadRunner, to time 100 at 101 points.

    python benchmarks/biomodels.py FOLDER [--only ode stochastic convergence] [--models 435 711]

`ode` gives the agreement with libRoadRunner, and the CPU time of loading, of a second run and of a sweep. `stochastic`
gives the share that runs under `auto` with `--scale auto --backward`. `convergence` gives the distance between the mean
of such runs and `ode` as the scale grows. It needs `pip install libroadrunner`, and a system that can fork.
"""

import argparse
import importlib
import multiprocessing
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import roadrunner
from common import print_table
from numpy.typing import NDArray

import rxn

UNTIL, POINTS = 100, 101
RTOL = 1e-8
AGREEMENT = 1e-3
"""The largest difference that counts as agreement, as a share of a variable's peak."""
SWEPT = 1000
CONVERGING, CONVERGING_RUNS, CONVERGING_FIRINGS = 20, 16, 10**5
"""How many models to follow, with how many runs, and the most firings that one may take at the automatic scale."""

Result = dict[str, Any]


def cpu_seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """Return the shortest CPU time of some repeats."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def distance(found: NDArray[Any], expected: NDArray[Any]) -> float:
    """Return the largest difference between two tables of [time][variable], as a share of the variable's peak."""
    peaks = np.maximum(np.nanmax(abs(expected), axis=0, initial=0, where=np.isfinite(expected)), 1e-300)
    with np.errstate(all="ignore"):
        is_same = (found == expected) | (np.isnan(found) & np.isnan(expected))
        return float(np.nan_to_num(np.where(is_same, 0, abs(found - expected) / peaks), nan=np.inf).max(initial=0))


def table_of(data: Any, names: list[str]) -> NDArray[Any]:
    """Return the mean over runs, as [time][variable]."""
    return np.array([data[name].values.mean(axis=0) for name in names]).reshape(len(names), POINTS).T


class Peer:
    """libRoadRunner, recording the amounts of species and the other variables that rxn records."""

    def __init__(self, path: Path, recorded: list[str]) -> None:
        self.runner = runner = roadrunner.RoadRunner(str(path))
        model = runner.model
        known = {*model.getFloatingSpeciesIds(), *model.getBoundarySpeciesIds(), *model.getGlobalParameterIds()}
        self.names = [name for name in recorded if name in known]
        runner.timeCourseSelections = ["time", *self.names]
        runner.integrator.relative_tolerance = RTOL

    def run(self, **settings: float) -> NDArray[Any]:
        self.runner.reset()
        for name, value in settings.items():
            self.runner[name] = value
        return np.asarray(self.runner.simulate(0, UNTIL, POINTS))[:, 1:]

    def run_tightly(self) -> NDArray[Any]:
        """Run with tolerances and steps that are too small to be at fault."""
        self.runner.resetAll()  # a plain reset keeps the parameters that events have set
        integrator = self.runner.integrator
        integrator.relative_tolerance, integrator.absolute_tolerance = 1e-11, 1e-22
        integrator.maximum_time_step, integrator.maximum_num_steps = UNTIL / 1e4, 10**6
        return self.run()


def solve(path: Path) -> Iterator[Result]:
    """Yield the figures of `ode` on one file, as each is ready."""
    start = time.process_time()
    simulator = rxn.compile(rxn.load(path), "ode", rtol=RTOL)
    yield {"load": time.process_time() - start}
    data = simulator.run(UNTIL, points=POINTS)
    yield {"runs": True}
    peer = Peer(path, list(map(str, data)))
    found, theirs = table_of(data, peer.names), peer.run()
    yield {"distance": distance(found, theirs)}
    ours_once = cpu_seconds(lambda: simulator.run(UNTIL, points=POINTS), 5)
    theirs_once = cpu_seconds(peer.run, 5)
    yield {"ms": 1e3 * ours_once, "their ms": 1e3 * theirs_once, "run": theirs_once / ours_once}
    if swept := swept_parameter(simulator.model, peer):
        values = peer.runner[swept] * np.linspace(0.9, 1.1, SWEPT)
        simulator.sweep({swept: values[:64]}, 1e-3, threads=1)  # compiles the code for vector lanes
        ours = cpu_seconds(lambda: simulator.sweep({swept: values}, UNTIL, points=POINTS, threads=1))
        original, sample = peer.runner[swept], values[:: SWEPT // 20]  # their runs are independent, so a sample will do
        theirs_each = cpu_seconds(lambda: [peer.run(**{swept: value}) for value in sample]) / len(sample)
        peer.runner[swept] = original
        yield {"sweep": SWEPT * theirs_each / ours}
    if distance(found, theirs) > AGREEMENT:
        tight = peer.run_tightly()
        ours_tight = table_of(rxn.compile(path, "ode", rtol=1e-11).run(UNTIL, points=POINTS), peer.names)
        moved = f"rxn moves by {distance(found, ours_tight):.1g}, and libRoadRunner by {distance(theirs, tight):.1g}"
        yield {"note": f"at a tolerance of 1e-11 {moved}; they then differ by {distance(ours_tight, tight):.1g}"}


def swept_parameter(model: rxn.Model, peer: Peer) -> str | None:
    """Return the first global parameter that is a number other than 0."""
    known = set(peer.runner.model.getGlobalParameterIds())
    return next(
        (p.name for p in model.parameters if p.name in known and p.value.op == "number" and p.value.value), None
    )


def simulate(path: Path, max_firings: int) -> Iterator[Result]:
    """Yield the figures of one stochastic run."""
    model = rxn.load(path, scale="auto", backward=True)
    simulator = rxn.compile(model)
    yield {"scale": model.source.scale, "method": simulator.method}
    data = simulator.run(UNTIL, points=POINTS, seed=1, max_firings=max_firings)
    yield {"firings": data.attrs["firings"]}


def converge(path: Path) -> Iterator[Result]:
    """Yield the root mean square distance of the mean from `ode`, at 1/100, 1 and 100 times the automatic scale."""
    model = rxn.load(path, scale="auto", backward=True)
    assert model.source.scale
    options: dict[str, Any] = {"points": POINTS, "seed": 1, "threads": 1}
    if not rxn.compile(model).run(UNTIL, max_firings=CONVERGING_FIRINGS, **options).attrs["firings"]:
        return
    names = [species.name for species in model.species if not species.fixed]
    expected = table_of(rxn.compile(path, "ode").run(UNTIL, points=POINTS), names)
    errors = []
    for scale in (model.source.scale * factor for factor in (0.01, 1, 100)):
        data = rxn.compile(rxn.load(path, scale=scale, backward=True)).run(UNTIL, runs=CONVERGING_RUNS, **options)
        errors.append(float(np.sqrt(np.mean((table_of(data, names) / scale - expected) ** 2)) / abs(expected).max()))
    yield {"errors": errors}


def isolated(job: Callable[[Path], Iterator[Result]], path: Path, seconds: int) -> Result:
    """Return all that a job yields in a process of its own, with a note of an error, a crash or a lack of time."""

    def work(pipe: Connection) -> None:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # CVODE prints its warnings
        try:
            for figures in job(path):
                pipe.send(figures)
        except rxn.Error as error:
            pipe.send({"note": str(error).splitlines()[0].split("error: ")[-1]})
        except Exception as error:
            pipe.send({"note": repr(error)[:200]})

    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=work, args=(writer,))
    process.start()
    writer.close()
    result: Result = {}
    try:
        while reader.poll(seconds):  # a limit on CPU time would make the CPU clock too coarse
            result |= reader.recv()
        process.kill()
        result["note"] = f"a step took over {seconds} s"
    except EOFError:
        pass
    process.join()
    if process.exitcode:
        result.setdefault("note", f"crashed with the status {process.exitcode}")
    return result


def tabulate(job: Callable[[Path], Iterator[Result]], paths: list[Path], seconds: int, *columns: str) -> list[Result]:
    """Print a row for each file, and return the results."""
    results = []

    def rows() -> Iterator[list[Any]]:
        for path in paths:
            results.append(result := isolated(job, path, seconds))
            yield [path.stem, *map(result.get, columns), result.get("note", "")]

    print_table(["model", *columns, "note"], rows())
    return results


def share(count: int, total: int) -> str:
    return f"{count} of {total} ({count / max(total, 1):.1%})"


def ode(paths: list[Path], args: argparse.Namespace) -> None:
    results = tabulate(solve, paths, args.seconds, "distance", "load", "ms", "their ms", "run", "sweep")
    print(f"rxn runs {share(sum('runs' in result for result in results), len(results))}")
    distances = [result["distance"] for result in results if "distance" in result]
    print(f"of those that both run, {share(sum(each <= AGREEMENT for each in distances), len(distances))} agree")
    for key, what in {"load": "seconds to load and compile", "run": "speed-up of a run", "sweep": "of a sweep"}.items():
        if values := [result[key] for result in results if key in result]:
            print(f"median {what}: {statistics.median(values):.3g}")


def stochastic(paths: list[Path], args: argparse.Namespace) -> None:
    results = tabulate(
        partial(simulate, max_firings=args.max_firings), paths, args.seconds, "scale", "method", "firings"
    )
    ended = sum("firings" in result for result in results)
    cut = sum(f"limit of {args.max_firings:,} firings" in result.get("note", "") for result in results)
    print(f"{share(ended + cut, len(results))} run: {ended} to the end, and {cut} until they are cut short")


def convergence(paths: list[Path], args: argparse.Namespace) -> None:
    """Follow the first models that have firings, and few enough of them to run at 100 times the scale."""
    found: list[list[float]] = []

    def rows() -> Iterator[list[Any]]:
        for path in paths:
            if len(found) < CONVERGING and (errors := isolated(converge, path, args.seconds).get("errors")):
                found.append(errors)
                yield [path.stem, *errors]

    print_table(["model", "scale / 100", "automatic scale", "scale * 100"], rows())
    print(f"the distance falls at each step in {share(sum(a > b > c for a, b, c in found), len(found))}")


def main() -> None:
    parts = {part.__name__: part for part in (ode, stochastic, convergence)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument("--models", nargs="+", default=[""], help="the ends of the files' names, without the suffix")
    parser.add_argument("--seconds", type=int, default=120, help="the time that one step of a model may take")
    parser.add_argument("--max-firings", type=int, default=10**8, help="where to cut a stochastic run short")
    args = parser.parse_args()
    paths = [path for path in sorted(args.folder.glob("*.xml")) if path.stem.endswith(tuple(args.models))]
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    with tempfile.TemporaryDirectory() as cache:
        os.environ["RXN_CACHE_DIR"] = cache  # so that every model is compiled
        importlib.import_module("rxn.dsl.sbml.reader")  # the times of loading leave out the imports
        rxn.compile(rxn.parse("species X = 1; X -> 0 @ 1"), "ode").run(1)
        for name in args.only:
            parts[name](paths, args)


if __name__ == "__main__":
    main()
