"""What is said of a fit: its table, and the reasons to doubt it."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas
import xarray
from scipy.special import ndtr

from rxn.analysis.fitting.context import HEADROOM
from rxn.analysis.fitting.job import Job, densest_draw
from rxn.analysis.fitting.likelihoods.choice import FEW_SURVIVORS
from rxn.analysis.fitting.priors import values_at
from rxn.analysis.fitting.samplers.abc import Population
from rxn.analysis.fitting.samplers.metropolis import (
    ENOUGH_DRAWS,
    EXPLODED,
    IS_ACCEPTED,
    LOG_LIKELIHOOD,
    MAX_R_HAT,
    WORK,
    Chains,
    Mixing,
)
from rxn.analysis.fitting.samplers.pilot import MAX_SPREAD
from rxn.dsl.errors import Diagnostic

_PRESSING = 0.03
"""The posterior presses on a bound if this fraction of it lies within a tenth of its width from there."""
_FAR_SCORE = 3


def posterior(job: Job) -> xarray.Dataset:
    """Return the value of each parameter over (chain, draw)."""
    draws, declared = job.draws, job.problem.model.declarations
    variables = {}
    for prior, values in zip(job.priors, values_at(job.priors, draws).values(), strict=True):
        unit = getattr(declared[prior.name], "unit", "")
        variables[prior.name] = (("chain", "draw"), values, {"prior": str(prior)} | ({"unit": unit} if unit else {}))
    return xarray.Dataset(variables, {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])})


def best_point(job: Job) -> dict[str, float]:
    if not job.draws.size:
        return {}
    scores = densest_draw(job) if job.best is None else job.best
    return {name: float(value) for name, value in values_at(job.priors, scores).items()}


def table(job: Job) -> pandas.DataFrame:
    """Return a row for each parameter, with its best value, mean, deviation, 95% interval and diagnostics."""
    if isinstance(job.state, Chains):
        r_hat, size, _ = Mixing.of(job.draws)
    else:
        r_hat, size = np.full(len(job.priors), math.nan), np.full(len(job.priors), job.state.effective_size)
    values = pandas.DataFrame({name: each.ravel() for name, each in values_at(job.priors, job.draws).items()})
    columns: dict[str, Any] = {
        "best": pandas.Series(best_point(job), dtype=float),
        "mean": values.mean(),
        "sd": values.std(),
    }
    columns |= {"2.5%": values.quantile(0.025), "median": values.median(), "97.5%": values.quantile(0.975)}
    return pandas.DataFrame(columns, values.columns).assign(r_hat=r_hat, ess=size)


def details(job: Job) -> dict[str, Any]:
    """Return the figures that are particular to the estimator."""
    state = job.state
    if isinstance(state, Population):
        return {
            "generations": state.generation,
            "tolerances": state.tolerances.tolist(),
            "acceptance": state.acceptance,
        }
    accepted = state.statistics[:, state.warm_up :, IS_ACCEPTED]
    found = {"warm_up": state.warm_up, "acceptance": float(accepted.mean())}
    return found | (
        {"particles": state.pilot.particles, "log_likelihood_sd": state.pilot.spread} if state.pilot.row >= 0 else {}
    )


def sample_statistics(job: Job) -> xarray.Dataset:
    """Return what the sampler knows of each draw, under the names that ArviZ uses."""
    if not isinstance(job.state, Chains):
        return xarray.Dataset()
    kept = job.state.statistics[:, job.state.statistics.shape[1] - job.draws.shape[1] :]
    columns = {"log_likelihood_estimate": kept[..., LOG_LIKELIHOOD], "accepted": kept[..., IS_ACCEPTED] > 0}
    return xarray.Dataset({name: (("chain", "draw"), values) for name, values in columns.items()})


def doubts(job: Job) -> list[Diagnostic]:
    """Return the warnings that a fit deserves."""
    state, found = job.state, list[tuple[str, str]]()
    if job.best is None:
        found.append(("the fit was interrupted", "--resume (resume= in Python) carries it on"))
    if job.draws.size:
        found += _on_chains(job, state) if isinstance(state, Chains) else _on_population(state)
        found += _on_priors(job)
    if state.tally.failed:
        message = f"{state.tally.failed:,} of {state.tally.proposals:,} proposals failed, and count as impossible"
        found.append((f"{message}. The first said:\n{state.tally.failure}", "a prior can rule such values out"))
    return [Diagnostic(message, hint=hint, severity="warning") for message, hint in found]


def _on_chains(job: Job, chains: Chains) -> Iterator[tuple[str, str]]:
    mixing, pilot = Mixing.of(chains.draws), chains.pilot
    if not mixing.is_mixed.all():
        names = _listed(
            [prior.name for prior, is_mixed in zip(job.priors, mixing.is_mixed, strict=True) if not is_mixed]
        )
        size = np.minimum(mixing.bulk, mixing.tail).min()
        figures = f"R-hat is up to {mixing.r_hat.max():.3f}, and the effective sample size down to {size:.0f}"
        hint = f"they should be under {MAX_R_HAT} and over {ENOUGH_DRAWS}; resume with more draws, or narrow the priors"
        yield f"the chains have not mixed for {names}: {figures}", hint
    if chains.agreement[0] == 1:
        message = f"only 1 of {chains.agreement[1]} searches found this optimum, so there may be a better one"
        yield message, "try another seed, narrower priors, or better first values in the model"
    if pilot.spread > MAX_SPREAD or pilot.survivors < FEW_SURVIVORS:
        figures = f"where {pilot.survivors:.1f} of {pilot.particles:,} particles carry the weight"
        hint = "look for an outlier there, or use more particles, wider noise or the estimator abc"
        yield f"the filter collapses at {job.problem.data.where(pilot.row)}, {figures}", hint
    kept = chains.statistics[:, chains.warm_up :]
    accepted = kept[..., EXPLODED][kept[..., IS_ACCEPTED] > 0]
    is_near = np.quantile(kept[..., WORK], 0.99) > chains.effort.limit * 4 / HEADROOM
    if is_near or accepted.sum() > 0.01 * len(accepted) or kept[..., EXPLODED].mean() > 0.1:
        if job.estimator == "fsp":
            yield "the posterior reaches values at which the master equation is too large", "narrow the priors"
        else:
            yield _cut_off(chains.effort.limit)


def _on_population(population: Population) -> Iterator[tuple[str, str]]:
    if population.effective_size < 100:
        yield f"the weights leave an effective sample size of {population.effective_size:.0f}", "ask for more draws"
    if population.misses and population.is_last:
        message = f"no simulation came near the data in {population.misses} of {len(population.scales)} summaries"
        yield message, "the model may be unable to give the data under these priors; look at the plot"
    if population.exploded > 0.5 or population.work > population.limit * 2 / HEADROOM:
        yield _cut_off(population.limit)


def _cut_off(limit: int) -> tuple[str, str]:
    hint = "if such runs could match the data, raise --max-firings (max_firings= in Python)"
    return f"runs within the posterior reach the limit of {limit:,} firings, which may cut it off", hint


def _on_priors(job: Job) -> Iterator[tuple[str, str]]:
    for prior, scores in zip(job.priors, job.draws.reshape(-1, len(job.priors)).T, strict=True):
        if prior.is_bounded:
            places = ndtr(scores)
            margin = np.ptp(np.quantile(places, [0.05, 0.95])) / 10
            ends = zip(("lower", "upper"), (places, 1 - places), prior.arguments, strict=True)
            if near := [f"{end} bound, {at:g}" for end, gaps, at in ends if (gaps <= margin).mean() > _PRESSING]:
                message = f"the posterior of '{prior.name}' presses on its prior's {' and '.join(near)}"
                yield message, "the data do not rule out values beyond; widen the prior, unless the bound is a true one"
        elif abs(np.median(scores)) > _FAR_SCORE:
            yield f"the posterior of '{prior.name}' lies far out in the tail of its prior, {prior}", "check the prior"


def _listed(names: Sequence[str]) -> str:
    return ", ".join(map(repr, names[:5])) + f" and {len(names) - 5} more" * (len(names) > 5)
