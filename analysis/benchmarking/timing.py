"""Times methods on one thread, and gives up in good time on those that are slow."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

from rxn.compiler.methods.choice import choose, obstacle
from rxn.compiler.methods.registry import METHODS
from rxn.dsl.errors import Error, UsageError
from rxn.dsl.model.checks.validation import validate
from rxn.dsl.model.model import Model
from rxn.runtime.arguments.request import NO_LIMIT, make_request
from rxn.runtime.compiled_model import CompiledModel
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.scheduler import Progress

_MAX_SHORTENINGS = 4


@dataclass(frozen=True)
class Timing:
    """The speed of one method on one model, as `rxn.bench` returns it.

    Attributes:
        method: the name of the method.
        seconds_a_run: the CPU time of one run, or None if the method cannot run the model.
        nanoseconds_a_firing: the CPU time of one firing, or None if there was none.
        share: the fraction of the end time that was simulated. Below 1, `seconds_a_run` is extrapolated.
        note: why the method was not timed, or that it is the choice of `auto`; otherwise empty.

    Example:
        >>> (timing,) = rxn.bench(rxn.parse("species X; 0 -> X @ 10"), until=1, methods=["nsm"])
        >>> timing.seconds_a_run, timing.note
        (None, 'needs a model with a space')
    """

    method: str
    seconds_a_run: float | None = None
    nanoseconds_a_firing: float | None = None
    share: float = 1.0
    note: str = ""


class Trial(NamedTuple):
    """One timed ensemble."""

    seconds: float
    firings: int
    runs: int
    until: float
    share: float
    """The fraction of the work that was done before the time ran out. Below 1, `firings` is not known."""


class _OutOfTime(Exception):
    pass


def checked_seconds(seconds: object) -> float:
    if not isinstance(seconds, Real) or not 0 < float(seconds) < math.inf:
        raise UsageError(f"seconds must be a positive number, not {seconds!r}")
    return float(seconds)


def attempt(compiled: CompiledModel, patience: float, **options: Any) -> Trial:
    """Time an ensemble, giving up after `patience` seconds.

    The clock is the thread's CPU time, which other programs disturb less.
    """
    done, firings = 1.0, 0

    def watch(share: float) -> None:
        nonlocal done
        if share < 1 and time.thread_time() > start + patience:
            done = share
            raise _OutOfTime

    request = make_request(compiled.inputs, threads=1, **options)
    ensemble = Ensemble(compiled.program, compiled.inputs, request, watch)
    ensemble.judges_evidence = ensemble.stiffness.is_on = False  # only the time is wanted
    start = time.thread_time()
    try:
        with ensemble.running() as batches:
            firings = sum(batch.firings for batch in batches)
    except _OutOfTime:
        pass
    return Trial(time.thread_time() - start, firings, request.runs, float(request.times[-1]), done)


def affordable(compiled: CompiledModel, seconds: float, until: float | None, **options: Any) -> list[Trial]:
    """Time single runs to earlier and earlier end times, until one takes under `seconds`, and return every trial."""
    attempt(compiled, math.inf, until=0, runs=1, **options)  # the first call may import a library
    trials = [attempt(compiled, seconds, until=until, runs=1, **options)]
    while trials[-1].share < 1 and len(trials) <= _MAX_SHORTENINGS:
        end = trials[-1].until * max(trials[-1].share, 1e-3) / 2
        trials.append(attempt(compiled, seconds, until=end, runs=1, **options))
    return trials


def measure(
    compiled: CompiledModel, seconds: float, until: float | None = None, runs: int | None = None, **options: Any
) -> Timing:
    """Time an ensemble that takes about `seconds` and has at most `runs` runs."""
    max_runs = make_request(compiled.inputs, until, runs=NO_LIMIT if runs is None else runs, **options).runs
    trials = affordable(compiled, seconds, until, **options)
    first, trial = trials[0], trials[-1]
    if trial.share < 1:
        return Timing(compiled.method, note=f"gets nowhere in {seconds:g} s")
    lanes = compiled.program.widths[-1]
    while trial.runs < max_runs and (trial.seconds < seconds / 3 or trial.runs < lanes):
        wanted = trial.runs * min(seconds / max(trial.seconds, 1e-9), 1000)
        count = min(max_runs, max(1, int(wanted / lanes)) * lanes)
        larger = attempt(compiled, 2 * max(lanes, 2) * seconds, until=trial.until, runs=count, **options)
        if larger.share < 1 or larger.runs <= trial.runs:
            break
        trial = larger
    each = 1e9 * trial.seconds / trial.firings if trial.firings else None
    share = trial.until / first.until if first.share < 1 and first.until else 1.0
    # Either way of scaling up can only overstate what it costs to start a run.
    whole = min(trial.seconds / trial.runs / share, first.seconds / first.share if 0 < first.share < 1 else math.inf)
    return Timing(compiled.method, whole, each, share)


def bench(
    model: Model, names: Iterable[str] | None, seconds: float, progress: Progress | None, **options: Any
) -> list[Timing]:
    """Time the named methods, and return them fastest first, with those that cannot run last."""
    seconds = checked_seconds(seconds)
    validate(model)
    names = [names] if isinstance(names, str) else list(dict.fromkeys(METHODS if names is None else names))
    for name in names:
        if name not in METHODS:
            choose(model, name, {})  # which refuses it, with a hint
    found = list(_timings(model, names, seconds, progress, options))
    return sorted(found, key=lambda timing: timing.seconds_a_run or math.inf)


def _timings(
    model: Model, names: list[str], seconds: float, progress: Progress | None, options: Mapping[str, Any]
) -> Iterator[Timing]:
    failures: list[Error] = []
    try:
        chosen = choose(model, "auto", {}).method.name
    except Error:  # the model is not discrete
        chosen = "auto"
    names = list(dict.fromkeys(chosen if name == "auto" else name for name in names))
    fitting = [name for name in names if not obstacle(METHODS[name], model)]
    for number, name in enumerate(fitting):
        if progress:
            progress(number / len(fitting))
        try:
            timing = measure(CompiledModel.from_model(model, name, {}), seconds, **options)
            yield replace(timing, note=timing.note or "the choice of auto" * (name == chosen))
        except UsageError:
            raise
        except Error as error:
            failures.append(error)
            yield Timing(name, note=f"fails: {str(error).splitlines()[0].rpartition('error: ')[2]}")
    if failures and len(failures) == len(fitting):
        raise failures[0]
    yield from (Timing(name, note=obstacle(METHODS[name], model)) for name in names if name not in fitting)
