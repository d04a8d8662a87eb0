"""Simulates from the posterior: the posterior predictive distribution."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray

from rxn.analysis.fitting.data import Data, Vector
from rxn.analysis.fitting.job import Job
from rxn.analysis.fitting.priors import values_at
from rxn.analysis.fitting.samplers.metropolis import Chains
from rxn.analysis.fitting.simulated import Simulation
from rxn.dsl.errors import Diagnostic, UsageError, warn
from rxn.dsl.model.maths.expressions import symbol
from rxn.dsl.model.model import Declaration
from rxn.runtime.execution.scheduler import Cancellation

_RUNS_AT_A_TIME = 20_000


def replicate(job: Job, simulation: Simulation, draws: int, seed: int, given: Mapping[str, Any]) -> Vector:
    """Return simulated data as [draw][row][expression], each for a random draw of the posterior."""
    scores, random, data = job.draws.reshape(-1, len(job.priors)), np.random.default_rng(seed), simulation.problem.data
    if not len(scores):
        raise UsageError("the fit has no draws yet; resume it")
    limit = job.state.effort.limit if isinstance(job.state, Chains) and job.estimator != "fsp" else 0
    # The limit of a fit is for the way from one row to the next, and predictions may reach further than the data.
    limit = job.options.max_firings or 30 * max(limit, getattr(job.state, "limit", 0), job.problem.firing_limit)
    parts, lost = [], 0
    for some in np.array_split(
        random.choice(len(scores), draws), min(draws, 1 + draws * len(data.spans) // _RUNS_AT_A_TIME)
    ):
        values = {name: each for name, each in values_at(job.priors, scores[some]).items() if name not in given}
        found, tally, _ = simulation(values, len(some), limit, int(random.integers(2**63)), Cancellation())
        parts.append(found)
        lost += tally.exploded + tally.failed
    if lost:
        message = f"{lost:,} of {draws:,} predictions passed {limit:,} firings or failed, and are NaN"
        warn([Diagnostic(message, severity="warning")])
    return np.concatenate(parts)


def predict(job: Job, times: Vector, draws: int, seed: int, given: Mapping[str, Any]) -> xarray.Dataset:
    """Return the observed columns and the state over (draw, time), and over the data's conditions if it has some."""
    problem, data, model = job.problem, job.problem.data, job.problem.model
    conditions = {name: values for name, values in data.conditions.items() if name not in given}
    distinct = np.unique(np.column_stack([np.zeros(len(data)), *conditions.values()]), axis=0)
    series = np.repeat(np.arange(len(distinct)), len(times))
    rows = Data(
        np.tile(times, len(distinct)),
        {name: np.zeros(len(series)) for name in data.observed},
        {name: distinct[series, 1 + n] for n, name in enumerate(conditions)},
        {name: np.full(len(series), given.get(name, np.median(values))) for name, values in data.covariates.items()},
        series,
        [""] * len(distinct),
        "",
        series,
        snapshots=False,
    )
    state: list[Declaration] = [
        *model.species,
        *model.variables,
        *(formula for formula in model.formulas if formula.observed),
    ]
    expressions = {each.name: symbol(each.name) for each in state} | problem.noise
    asked = replace(problem, data=rows, settings={**problem.settings, **given})
    found = replicate(job, Simulation(asked, expressions), draws, seed, given)
    found = found.reshape(draws, len(distinct), len(times), -1)
    variables = {name: (("draw", "condition", "time"), found[..., n]) for n, name in enumerate(expressions)}
    coordinates: dict[str, Any] = {name: ("condition", distinct[:, 1 + n]) for n, name in enumerate(conditions)}
    result = xarray.Dataset(variables, {"draw": np.arange(draws), "time": times, **coordinates}, {"seed": seed})
    if len(conditions) == 1:
        return result.swap_dims(condition=next(iter(conditions)))
    return result if conditions else result.squeeze("condition")
