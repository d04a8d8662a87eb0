"""Fits a model to data, and gives the likelihood of data. The work is done in `rxn.analysis.fitting`."""

import os
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Unpack

from rxn.analysis.estimators.estimate import Estimate
from rxn.analysis.fitting.results.fit import Fit
from rxn.dsl.errors import UsageError
from rxn.estimation import check_choice, compiled
from rxn.simulation import Subject

if TYPE_CHECKING:
    from rxn.analysis.estimators.problem import Options


def fit(
    model: Subject,
    data: Any,
    priors: Mapping[str, str],
    *,
    noise: Mapping[str, str] | None = None,
    snapshots: bool = False,
    start: float | str | None = None,
    estimator: str = "auto",
    method: str | None = None,
    chains: int = 4,
    draws: int | None = None,
    particles: int | None = None,
    summary: Callable[[Any], Any] | None = None,
    distance: Callable[[Any, Any], float] | None = None,
    output: str | os.PathLike[str] | None = None,
    resume: bool | Fit | str | os.PathLike[str] = False,
    **options: "Unpack[Options]",
) -> Fit:
    """Fit parameters and initial counts to data, by drawing from their posterior distribution.

    Once sampling has begun, Ctrl-C ends the fit early, with a warning, and returns what was drawn.

    Args:
        model: a `Model`, a path, or a `Simulator`, whose method and options are then used.
        data: the path of a table, or a DataFrame, with a `time` column. A column named after a species or an
            observable is observed, one named after a parameter sets it, and `series` marks independent time series.
        priors: for each name to fit, a distribution such as "loguniform(0.01, 10)".
        noise: for an observed column, what it measures, such as "normal(X, 10)". Other columns are seen exactly.
        snapshots: whether each row is a cell of its own.
        start: the time at which runs start, or "stationary" to start from the stationary law at time 0.
        estimator: `particle`, `fsp`, `abc`, or `auto`, which chooses one and says why.
        method: the simulation method; by default the model's own, or else `auto`. With `ode` only the noise is random.
        chains: the number of Markov chains.
        draws: the draws of each chain; by default enough for an effective sample size of 400. For `abc`, the size of
            a generation, which is 1,000 by default.
        particles: the particles of the filter; by default a pilot sets their number.
        summary: for `abc`, a function from a DataFrame like the data to some numbers.
        distance: for `abc`, a function of a simulated and the measured summary, or of two DataFrames if there is none.
        output: a `.nc` file, which is written as the fit goes on and at its end.
        resume: a `Fit` or a file to go on from, or True for `output` if that exists. All else but the `draws` of
            chains must be as it was.
        options: `seed`, `set`, `threads` and `executor`, as in `Simulator.run`; and `max_firings`, at which a run
            counts as exploded. By default that follows the runs which fit the data.

    Returns:
        The posterior, with its best point and diagnostics. Reasons to doubt it are issued as warnings.

    Raises:
        ModelError: the model, the data, a prior or the noise is wrong, or the estimator does not support them.
        SimulationError: no values were found under which the data are possible.
        UsageError: an argument is wrong.

    Example:
        >>> import pandas
        >>> model = rxn.parse("param k = 1; species X; 0 -> X @ k")
        >>> counts = pandas.DataFrame({"time": [10], "X": [99]})
        >>> found = rxn.fit(model, counts, {"k": "gamma(1, 100)"}, estimator="abc", draws=400, seed=1)
        >>> round(float(found.posterior["k"].mean()))
        10
    """
    from rxn.analysis.fitting import calls  # this import would slow the start of every command

    check_choice("estimator", estimator, calls.ESTIMATORS)
    if not isinstance(priors, Mapping) or not priors:
        raise UsageError(f'priors maps each name to fit to a distribution, as in {{"k": "uniform(0, 1)"}}: {priors!r}')
    call = calls.Call(compiled(model, method), data, noise, priors, snapshots, start, **options)
    return call.fit(estimator, chains, draws, particles, summary, distance, output, resume)


def likelihood(
    model: Subject,
    data: Any,
    *,
    noise: Mapping[str, str] | None = None,
    snapshots: bool = False,
    start: float | str | None = None,
    estimator: str = "auto",
    method: str | None = None,
    particles: int | None = None,
    repeats: int = 8,
    **options: "Unpack[Options]",
) -> Estimate:
    """Compute the log-likelihood of data: exactly from the master equation, or with a particle filter.

    Args:
        model: a `Model`, a path, or a `Simulator`, whose method and options are then used.
        data: the path of a table, or a DataFrame, as for `rxn.fit`.
        noise: for an observed column, what it measures, such as "normal(X, 10)". Other columns are seen exactly.
        snapshots: whether each row is a cell of its own.
        start: the time at which runs start, or "stationary" to start from the stationary law at time 0.
        estimator: `particle`, `fsp`, or `auto`, which takes `fsp` for a small model with exact data or snapshots.
        method: the simulation method; by default the model's own, or else `auto`. With `ode` only the noise is random.
        particles: the particles of the filter; 1,000 by default.
        repeats: the passes of the filter, whose likelihoods are averaged. One pass gives no standard error.
        options: `seed`, `set`, `threads` and `executor`, as in `Simulator.run`; and `max_firings`, at which a particle
            is dropped on its way from one row to the next.

    Returns:
        The natural logarithm of the likelihood, with its standard error, which is 0 if it is exact.

    Raises:
        ModelError: the model, the data or the noise is wrong, or the estimator does not support them.
        SimulationError: a run fails, or the master equation is too large.
        UsageError: an argument is wrong.

    Example:
        >>> import pandas
        >>> counts = pandas.DataFrame({"time": [1], "X": [0]})
        >>> round(rxn.likelihood(rxn.parse("species X; 0 -> X @ 3"), counts).value, 6)  # no firing: exp(-3)
        -3.0
    """
    from rxn.analysis.fitting import calls

    check_choice("estimator", estimator, [name for name in calls.ESTIMATORS if name != "abc"])
    call = calls.Call(compiled(model, method), data, noise, {}, snapshots, start, **options)
    return call.likelihood(estimator, particles, repeats)
