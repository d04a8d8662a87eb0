"""The public functions that judge methods."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from rxn.analysis.benchmarking import timing, tuning
from rxn.analysis.comparison import comparison
from rxn.dsl.errors import UsageError
from rxn.dsl.model.model import Model
from rxn.runtime.compiled_model import CompiledModel
from rxn.runtime.simulator import Simulator, compiled_model
from rxn.simulation import Subject, load

if TYPE_CHECKING:
    import xarray

Settings = Mapping[str, object] | None

BENCH_SECONDS, TUNE_SECONDS, TOLERANCE = 1.0, 20.0, 1e-8


def _model(model: Subject) -> Model:
    return model.model if isinstance(model, Simulator) else model if isinstance(model, Model) else load(model)


def bench(
    model: Subject,
    until: float | None = None,
    *,
    methods: Iterable[str] | None = None,
    seconds: float = BENCH_SECONDS,
    runs: int | None = None,
    set: Settings = None,
) -> list[timing.Timing]:
    """Time every method, or those in `methods`, for about `seconds` each on one thread. The fastest comes first.

    A record has `method`, `seconds_a_run`, `nanoseconds_a_firing`, `share` and `note`. `runs` limits the ensemble:
    with 1, methods are timed as for a single run.
    """
    return timing.bench(_model(model), methods, seconds, None, until=until, runs=runs, set=set, seed=1)


def tune(
    model: Subject,
    until: float | None = None,
    *,
    search: str | None = None,
    seconds: float = TUNE_SECONDS,
    set: Settings = None,
) -> tuning.Tuning:
    """Find the fastest `options` of `rssa`, and their `speedup` over none. By default every search is tried."""
    return tuning.tune(_model(model), search, seconds, until, set=set)


def compare(
    model: Subject,
    method: str | None = None,
    *,
    against: str | Simulator = "auto",
    options: Settings = None,
    until: float | None = None,
    points: int | None = None,
    times: ArrayLike | None = None,
    runs: int | None = None,
    seed: int | None = None,
    set: Settings = None,
    record: Iterable[str] | None = None,
    threads: int | None = None,
) -> comparison.Comparison:
    """Test the distributions of `method`, with its `options`, against those of an exact method.

    The result has `agrees`, `distances` and `plot(path)`. `model` and `against` may each be a `Simulator`. By default
    there are 5 points, and 10,000 runs or as many as is practical. The other arguments are those of `Simulator.run`.
    """
    if isinstance(model, Simulator) and method is None and options is None:
        tested = compiled_model(model)
    elif method is None:
        raise UsageError("name the method to compare")
    elif isinstance(options, Mapping | None):
        tested = CompiledModel.from_model(_model(model), method, options or {})
    else:
        raise UsageError(f"options takes a mapping of names to values, not {options!r}")
    return comparison.compare(
        tested,
        compiled_model(against) if isinstance(against, Simulator) else comparison.reference(tested, against),
        until=until,
        points=points,
        times=times,
        runs=runs,
        seed=seed,
        set=set,
        record=record,
        threads=threads,
    )


def distribution(
    model: Subject,
    until: float | None = None,
    *,
    points: int | None = None,
    times: ArrayLike | None = None,
    set: Settings = None,
    record: Iterable[str] | None = None,
    tolerance: float = TOLERANCE,
    max_states: int | None = None,
    joint: bool = False,
) -> xarray.Dataset:
    """Solve the master equation of a small model, by default for the end time alone.

    Each recorded name `X` holds probabilities over `time` and `X_value`. With `joint`, `probability` is over `time`
    and `state`, and each name is a coordinate of `state`. No probability is too high, and together they lack
    `error_bound`, which is at most `tolerance`. With `stop when`, `stopped` is the chance of having stopped.
    """
    from rxn.analysis.fsp import projection  # SciPy and xarray are slow to import

    return projection.distribution(
        _model(model), tolerance, max_states, joint, until=until, points=points, times=times, set=set, record=record
    )
