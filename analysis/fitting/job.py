"""A fit in progress: it begins with the choice of an estimator, and then advances in rounds until it is done."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, spatial

from rxn.analysis.estimators.problem import caution
from rxn.analysis.fitting.context import Context, Unsuitable
from rxn.analysis.fitting.data import Vector
from rxn.analysis.fitting.likelihoods.choice import candidates, make_likelihood
from rxn.analysis.fitting.likelihoods.likelihood import Effort, Likelihood
from rxn.analysis.fitting.priors import Prior, log_prior, values_at
from rxn.analysis.fitting.problem import Problem
from rxn.analysis.fitting.samplers import abc, metropolis
from rxn.analysis.fitting.samplers.abc import Population
from rxn.analysis.fitting.samplers.distance import Distance
from rxn.analysis.fitting.samplers.metropolis import LOG_LIKELIHOOD, Chains
from rxn.analysis.fitting.samplers.pilot import MAX_SPREAD
from rxn.analysis.fitting.simulated import Simulation
from rxn.dsl.errors import Diagnostic, SimulationError, warn
from rxn.dsl.model.maths.expressions import symbol
from rxn.runtime.execution.scheduler import Cancellation


class Options(NamedTuple):
    """The arguments of `rxn.fit` that decide which draws are made."""

    estimator: str
    seed: int
    chains: int
    particles: int | None
    max_firings: int | None
    own_functions: str
    """Which of `summary` and `distance` the user gave. They cannot be stored."""


@dataclass(frozen=True, eq=False)
class Job:
    """All that a fit has come to. Each round makes a new one, so that an interruption leaves a whole one."""

    problem: Problem
    priors: Sequence[Prior]
    options: Options
    estimator: str
    reason: str
    state: Chains | Population
    best: Vector | None = None
    """The scores of the best point, once the fit is done."""
    best_value: float = math.nan

    @property
    def draws(self) -> Vector:
        """The scores of the posterior, as [chain][draw][parameter]."""
        if isinstance(self.state, Chains):
            return self.state.draws
        random, weights = np.random.default_rng(self.options.seed), self.state.weights
        chosen = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(len(weights)) + random.random()) / len(weights))
        return self.state.points[None, random.permutation(chosen)]


def begin(problem: Problem, options: Options, draws: int | None, measure: Distance, context: Context) -> Job:
    """Return the job of the first estimator that gets a hold on the data."""
    declared, guess = problem.recipe.prepared().inputs.declared_values(problem.settings), []
    for prior in context.priors:
        guess.append(np.nan_to_num(prior.score(float(declared[symbol(prior.name)]))))
    points = [values_at(context.priors, np.array(guess) * share) for share in (1, 0)]
    tried: Any = [(options.estimator, "it was asked for")]
    if options.estimator == "auto":
        own = [("abc", f"a {options.own_functions} was given")]
        tried = own if options.own_functions else candidates(problem, options.particles is not None, points)
    for estimator, reason in tried:
        if state := _begin(problem, options, estimator, draws, measure, _for(estimator, context), np.array(guess)):
            if options.estimator == "auto":
                warn([Diagnostic(f"the estimator is '{estimator}', because {reason}", severity="notice")])
            return Job(problem, context.priors, options, estimator, reason, state)
    raise AssertionError("the last candidate takes any data")


def _begin(
    problem: Problem,
    options: Options,
    estimator: str,
    draws: int | None,
    measure: Distance,
    context: Context,
    guess: Vector,
) -> Chains | Population | None:
    """Return the first state of an estimator's sampler, or None if `auto` should try the next."""
    may_pass = (
        options.estimator == "auto" and bool(problem.exact_columns or estimator == "fsp") and not options.particles
    )
    try:
        if estimator == "abc":
            return abc.begin(Simulation(problem, problem.noise), measure, context, draws or abc.DEFAULT_SIZE)
        chains = metropolis.begin(
            make_likelihood(problem, estimator), context, options.chains, options.particles, guess
        )
    except Unsuitable as obstacle:
        if not (may_pass and obstacle.is_for_lack_of_power):
            raise SimulationError(f"no values of the parameters were found that fit the data: {obstacle}") from None
        if estimator == "particle":
            caution(str(obstacle), "check that the model can give that row; ABC fits it even if it cannot")
        return None
    return None if may_pass and chains.pilot.spread > MAX_SPREAD else chains


def rounds(job: Job, draws: int | None, measure: Distance, context: Context) -> Iterator[tuple[Job, float]]:
    """Yield the job after each round, with the fraction that is done. The last has its best point."""
    advance: Any
    progress: Any
    likelihood, context = None, _for(job.estimator, context)
    if job.estimator == "abc":
        simulation, progress = Simulation(job.problem, job.problem.noise), abc.progress
        advance = partial(abc.advance, simulation=simulation, measure=measure, context=context)
    else:
        likelihood, progress = make_likelihood(job.problem, job.estimator), partial(metropolis.progress, draws=draws)
        advance = partial(metropolis.advance, likelihood=likelihood, context=context, draws=draws)
    while (fraction := progress(job.state)) < 1:
        yield job, fraction
        job = replace(job, state=advance(job.state), best=None, best_value=math.nan)
    yield job, 0.99
    if isinstance(job.state, Chains) and likelihood and not likelihood.is_random:
        scores = job.draws.reshape(-1, len(job.priors))
        values = job.state.statistics[:, job.state.warm_up :, LOG_LIKELIHOOD].ravel()
        first = scores[(values + _log_prior_density(job.priors, scores)).argmax()]
        ((best, value),) = context.map(
            [partial(_polish, likelihood, job.priors, job.state.effort, first, scores.std(0))]
        )
        yield replace(job, best=best, best_value=value), 1
    else:
        yield replace(job, best=densest_draw(job)), 1


def densest_draw(job: Job) -> Vector:
    """Return the draw at which a kernel estimate of the posterior density is highest, on the scale of the priors."""
    scores = job.draws.reshape(-1, len(job.priors))
    scores = scores[:: 1 + len(scores) // 2000]
    columns = [
        (prior.is_logarithmic, prior.unrounded(column)) for prior, column in zip(job.priors, scores.T, strict=True)
    ]
    points = np.column_stack([np.log(values) if is_logarithmic else values for is_logarithmic, values in columns])
    points = (points - points.mean(axis=0)) / np.where(points.std(axis=0) > 0, points.std(axis=0), 1)
    whitened = np.linalg.svd(points, full_matrices=False)[0] * math.sqrt(len(points))
    width = 2 * len(points) ** (-1 / (4 + len(job.priors)))
    best: Vector = scores[
        np.exp(-spatial.distance.cdist(whitened, whitened, "sqeuclidean") / (2 * width**2)).sum(0).argmax()
    ]
    return best


def _for(estimator: str, context: Context) -> Context:
    """Return the context for an estimator. A limit on firings means nothing to the master equation."""
    return replace(context, max_firings=None) if estimator == "fsp" else context


def _log_prior_density(priors: Sequence[Prior], scores: Vector) -> Any:
    return sum(prior.log_density(scores[..., n]) for n, prior in enumerate(priors))


def _polish(
    likelihood: Likelihood,
    priors: Sequence[Prior],
    effort: Effort,
    first: Vector,
    spread: Vector,
    cancellation: Cancellation,
) -> tuple[Vector, float]:
    """Climb to the mode of the posterior by the Nelder-Mead method, and return it with its log-likelihood."""
    evaluate = likelihood.evaluator(effort, cancellation)

    def cost(point: Vector) -> float:
        if log_prior(point) == -math.inf:
            return math.inf
        return -float(evaluate(values_at(priors, point), 0).value + _log_prior_density(priors, point))

    simplex = np.vstack([first, first + np.diag(spread / 2 + 1e-9)])
    options = {"initial_simplex": simplex, "xatol": math.inf, "fatol": 1e-5, "adaptive": len(first) > 2}
    with np.errstate(invalid="ignore"):
        best = optimize.minimize(cost, first, method="Nelder-Mead", options=options).x
    return best, evaluate(values_at(priors, best), 0).value
