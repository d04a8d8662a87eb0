"""The public functions that benchmark and compare methods, and solve the master equation."""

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
    """Time the simulation methods on a model, on one thread and without the time to compile.

    Args:
        model: a `Model`, a path, or a `Simulator`, of which only the model is used.
        until: the end time; by default that of the model's `simulate` line.
        methods: the names of the methods to time; all by default.
        seconds: roughly how long to time each method.
        runs: the largest ensemble to time. With 1, methods are timed on single runs, which use no SIMD lanes.
        set: values for parameters and initial counts.

    Returns:
        A `Timing` for each method, fastest first. The methods that cannot run the model come last.

    Raises:
        ModelError: the model, or a value in `set`, is wrong.
        SimulationError: the runs fail under every method.
        UsageError: a method is unknown, or another argument is wrong.

    Example:
        >>> model = rxn.parse("species X; 0 -> X @ 10; X -> 0 @ 1")
        >>> [timing.method for timing in rxn.bench(model, 1, methods=["nsm", "direct"], seconds=0.02)]
        ['direct', 'nsm']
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
    """Find the fastest options of the method `rssa` for a model. They are found by timing, so they vary by call.

    Args:
        model: a `Model`, a path, or a `Simulator`, of which only the model is used.
        until: the end time; by default that of the model's `simulate` line.
        search: the search to tune: `linear`, `tree`, `alias` or `factored`. By default the fastest is taken.
        seconds: roughly how long to tune the widths of the fluctuation intervals.
        set: values for parameters and initial counts.

    Returns:
        The options, and their speed-up over `rssa` with no options.

    Raises:
        ModelError: the model, or a value in `set`, is wrong, or `rssa` does not support the model.
        SimulationError: a run fails, or no reaction fires.
        UsageError: the search is unknown, or another argument is wrong.

    Example:
        >>> model = rxn.parse("species X; 0 -> X @ 10; X -> 0 @ 1")
        >>> rxn.tune(model, 10, search="linear", seconds=0.1).options["search"]
        'linear'
    """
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
    """Test whether a method gives the same distributions as an exact method.

    Args:
        model: a `Model` or a path; or a `Simulator`, which is tested as it is unless `method` is given.
        method: the name of the method to test.
        against: the exact method, as a name or a `Simulator`. It makes twice as many runs.
        options: the options of `method`.
        until: the end time; by default that of the model's `simulate` line.
        points: the number of evenly spaced times to compare; 5 by default.
        times: any rising times, in place of `until` and `points`.
        runs: the runs of `method`; by default 10,000, or down to 100 for a large model.
        seed: fixes the result. With none, one is drawn.
        set: one value for each parameter or initial count to change.
        record: the names to compare; by default all species and observables.
        threads: all cores by default.

    Returns:
        The verdict, and the distances that it rests on.

    Raises:
        ModelError: the model, or a value in `set`, is wrong, or a method does not support the model.
        SimulationError: a run fails.
        UsageError: no method is named, `against` is not exact, or another argument is wrong.

    Example:
        >>> model = rxn.parse("species X; 0 -> X @ 10; X -> 0 @ 1")
        >>> print(rxn.compare(model, "tree", until=1, runs=500, seed=1))
        tree agrees with direct, in 500 runs with seed 1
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
    stationary: bool = False,
) -> xarray.Dataset:
    """Solve the chemical master equation of a small model by finite state projection (FSP).

    Args:
        model: a `Model`, a path, or a `Simulator`, of which only the model is used.
        until: the end time; by default that of the model's `simulate` line.
        points: the number of evenly spaced times; by default the end time alone.
        times: any rising times, in place of `until` and `points`.
        set: values for parameters and initial counts.
        record: the names whose distributions are wanted; by default all species and observables.
        tolerance: the most probability that may leave the projected states.
        max_states: the most states to use; by default a million, or fewer for a model of many reactions.
        joint: whether to return the probability of each state in place of the marginal distributions.
        stationary: whether to solve for the distribution that runs settle into, in place of that at given times.

    Returns:
        For each recorded name `X`, probabilities over `time` and `X_value`. With `joint`, `probability` is over `time`
        and `state`, and each name is a coordinate of `state`. No probability is too high, and together they lack
        `error_bound`, which is at most `tolerance`. With `stop when`, `stopped` is the probability of having stopped.
        A stationary distribution has no `time` and sums to 1, and `error_estimate` takes the place of `error_bound`.

    Raises:
        ModelError: the model is wrong, or has what the master equation cannot support, such as a space or delays.
        SimulationError: the solution needs too many states or steps, a rate is negative or not finite, or there is
            no stationary distribution or more than one.
        UsageError: an argument is wrong.

    Example:
        >>> data = rxn.distribution(rxn.parse("species X; 0 -> X @ 2"), until=1)
        >>> round(data["X"].sel(time=1, X_value=0).item(), 6)  # Poisson: exp(-2)
        0.135335
        >>> data = rxn.distribution(rxn.parse("species X; 0 -> X @ 2; X -> 0 @ 1"), stationary=True)
        >>> round(data["X"].sel(X_value=0).item(), 6)
        0.135335
    """
    from rxn.analysis.fsp import projection  # SciPy and xarray are slow to import

    options = {"until": until, "points": points, "times": times, "set": set, "record": record}
    return projection.distribution(_model(model), tolerance, max_states, joint, stationary, **options)
