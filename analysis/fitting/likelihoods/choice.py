"""Chooses among the estimators, and evaluates a likelihood at one point."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from scipy.special import logsumexp

from rxn.analysis.estimators.estimate import Estimate, quantile
from rxn.analysis.estimators.problem import caution
from rxn.analysis.fitting.context import Context
from rxn.analysis.fitting.likelihoods.likelihood import Effort, Likelihood, describe_zero, evaluate_at
from rxn.analysis.fitting.likelihoods.master_equation import ExactLikelihood
from rxn.analysis.fitting.likelihoods.particle import ParticleLikelihood
from rxn.analysis.fitting.likelihoods.snapshots import SnapshotLikelihood
from rxn.analysis.fitting.likelihoods.time_series import TimeSeriesLikelihood
from rxn.analysis.fitting.problem import Problem
from rxn.dsl.errors import ModelError, SimulationError, UsageError
from rxn.runtime.execution.scheduler import Cancellation

ESTIMATORS = ("auto", "particle", "fsp", "abc")
FEW_SURVIVORS = 1.5
"""The filter has collapsed at a row where the effective number of particles is below this."""
_DEFAULT_PARTICLES = 1000
_PATIENCE = 100
"""One value of the likelihood may take this many times the work that a fit first allows for a proposal."""


def make_likelihood(problem: Problem, estimator: str) -> Likelihood:
    """Return the likelihood of the estimator `particle`, `fsp` or `ode`, or raise an error that says why not."""
    if estimator != "fsp":
        return ParticleLikelihood(problem)
    if not problem.recipe.choice.method.exact:
        raise UsageError(f"the estimator 'fsp' solves the master equation, and cannot use '{problem.recipe.method}'")
    return (SnapshotLikelihood if problem.data.snapshots else TimeSeriesLikelihood)(problem)


def candidates(
    problem: Problem, wants_particles: bool, points: Sequence[Mapping[str, float]]
) -> Iterator[tuple[str, str]]:
    """Yield the estimators that `auto` tries, each with the reason. The size of the model is judged at `points`."""
    if problem.is_deterministic:
        yield "ode", "the model is deterministic, so the likelihood is that of the noise"
        return
    snapshots, is_exact = problem.data.snapshots, len(problem.exact_columns) == len(problem.noise)
    kind = "the data are snapshots" if snapshots else "the data are exact" if is_exact else "the data have noise"
    if snapshots or (is_exact and not wants_particles):
        if not (obstacle := _obstacle_to_fsp(problem, points)):
            yield "fsp", f"{kind}, and the model is small enough for its master equation"
        kind += f", and {obstacle or 'the master equation grew too large'}"
    if not snapshots:
        problem.require_counts()
        try:
            make_likelihood(problem, "particle")
        except ModelError as error:
            kind = error.diagnostics[0].message
        else:
            yield "particle", "particles were asked for" if wants_particles and is_exact else kind
            kind += ", and the filter collapses"
    yield "abc", kind


def _obstacle_to_fsp(problem: Problem, points: Sequence[Mapping[str, float]]) -> str:
    if not problem.recipe.choice.method.exact:
        return "an approximate method was asked for"
    problem.require_counts()
    try:
        likelihood = make_likelihood(problem, "fsp")
    except ModelError as error:
        return error.diagnostics[0].message
    evaluate = likelihood.evaluator(Effort(1, likelihood.first_limit, is_soft=True), Cancellation())
    return "the model is too large for its master equation" * all(evaluate(point, 0).exploded for point in points)


def estimate(problem: Problem, estimator: str, particles: int | None, repeats: int, context: Context) -> Estimate:
    """Return the log-likelihood as `rxn.likelihood` describes it."""
    reason = "it was asked for"
    if estimator == "auto":
        estimator, reason = next(candidates(problem, particles is not None, [{}]))
        estimator = estimator.replace("abc", "particle")
    likelihood = make_likelihood(problem, estimator)
    limit = None if isinstance(likelihood, ExactLikelihood) else context.max_firings
    effort = Effort(particles or _DEFAULT_PARTICLES, limit or _PATIENCE * likelihood.first_limit)
    seeds = np.random.default_rng(context.seed).integers(2**63, size=repeats if likelihood.is_random else 1).tolist()
    found = [one for (one,) in context.map([partial(evaluate_at, likelihood, effort, {}, [each]) for each in seeds])]
    for failed in (each for each in found if each.failure or (each.exploded and each.row < 0)):
        raise SimulationError(describe_zero(likelihood, failed))
    values = np.array([each.value for each in found])
    typical = sorted(found, key=lambda each: (each.survivors, -each.row))[len(found) // 2]
    if typical.value == -math.inf:
        hint = "more particles or wider noise may help" * (likelihood.is_random and typical.exploded < 1)
        caution(describe_zero(likelihood, typical), hint)
    elif likelihood.is_random and typical.survivors < FEW_SURVIVORS:
        hint = "the value is likely too low; look for an outlier there, or use more particles or wider noise"
        caution(
            f"the filter collapses at {problem.data.where(typical.row)}, where one particle has all the weight", hint
        )
    elif likelihood.is_random and len(values) > 1 and not np.ptp(values) < 6:
        caution("the passes of the filter differ widely, so the value and its error are too low", "use more particles")
    if (exploded := max(each.exploded for each in found)) and typical.exploded < 1:
        message = (
            f"up to {exploded:.1%} of the particles passed {effort.limit:,} firings between rows, and were dropped"
        )
        caution(message, "if such runs could match the data, raise --max-firings (max_firings= in Python)")
    value, stderr = float(logsumexp(values) - math.log(len(values))), 0.0
    if likelihood.is_random:
        has_spread = len(values) > 1 and value > -math.inf
        stderr = float(np.exp(values - value).std(ddof=1)) / math.sqrt(len(values)) if has_spread else math.nan
    margin = stderr * quantile(max(len(values) - 1, 1))
    runs = effort.particles * len(found) * len(problem.data.spans) * likelihood.is_random
    details = {"reason": reason} | ({"passes": values.tolist()} if likelihood.is_random else {})
    work = sum(each.firings for each in found), runs, context.seed
    method = problem.recipe.choice.method.name
    return Estimate(value, stderr, (value - margin, value + margin), *work, estimator, method, details=details)
