"""Finds where the chains start, by differential evolution (Storn and Price, 1997), and sets the number of particles.

A chain that started at a random point of a wide prior would be caught by a local optimum or see only collapses.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from rxn.analysis.fitting.context import Context, Unsuitable
from rxn.analysis.fitting.data import Vector
from rxn.analysis.fitting.likelihoods.likelihood import Effort, Evaluation, Evaluator, Likelihood, Tally, evaluate_at
from rxn.analysis.fitting.likelihoods.particle import ParticleLikelihood
from rxn.analysis.fitting.priors import MAX_SCORE, Prior, log_prior, values_at
from rxn.runtime.execution.scheduler import Cancellation

GRAIN = 16
"""The number of particles is a multiple of this, which fills the SIMD lanes of any CPU."""
MAX_SPREAD = 3.0
"""Beyond this standard deviation of the log-likelihood, chains hardly move."""
_SEARCH, _COMPARISON, _PILOT = range(3)
_MAX_PARTICLES, _MAX_PASS_FIRINGS = 50_000, 2e7
_MAX_GENERATIONS, _PATIENCE, _REPEATS = 150, 8, 32
_HOPELESS = 1e15
_LIMIT_GROWTH, _MAX_SEARCHES = (30, 30), 12
_THRIFTS: tuple[float, ...] = (1, 1 / 3, 1 / 5, 1 / 10)
"""The fraction of the limit on work with which each search begins.

Fast dynamics can mimic slow ones between samples, and such false optima are both many and costly to visit.
"""


class Optimum(NamedTuple):
    """The best point of one search, as scores, and the covariance of the points around it."""

    point: Vector
    covariance: Vector
    found: Evaluation


class Survey(NamedTuple):
    """The optima that are about as good as the best, in order; the number of searches; their effort and tally."""

    optima: list[Optimum]
    searches: int
    effort: Effort
    tally: Tally


def search(likelihood: Likelihood, context: Context, guess: Vector) -> Survey:
    """Make independent searches until two agree on the best. `guess` is among the first points of one."""
    effort = Effort(GRAIN, context.max_firings or likelihood.first_limit, is_soft=True)
    tally, thrifts, ranked, growth = Tally(), _THRIFTS, list[tuple[float, float, Optimum]](), iter(_LIMIT_GROWTH)
    for attempt in count():
        evolve = partial(_evolve, likelihood, context.priors, effort)
        tasks = [
            partial(evolve, thrift, guess * (attempt == n == 0), context.seed_for(_SEARCH, attempt, n))
            for n, thrift in enumerate(thrifts)
        ]
        optima, tallies = zip(*context.map(tasks), strict=True)
        tally, best = tally.plus(tallies), min(optima, key=lambda each: _cost(each.point, each.found))
        if not ranked and best.found.value == -math.inf:
            if not best.found.exploded or context.max_firings or not (factor := next(growth, 0)):
                raise Unsuitable.at(likelihood, best.found)
            effort = effort._replace(limit=factor * effort.limit)
            continue
        for thrift, each in zip(thrifts, optima, strict=True):
            ranked.append((_height(likelihood, context, effort, each.point), thrift, each))
        ranked.sort(key=lambda each: -each[0])
        good = [each for height, _, each in ranked if height >= ranked[0][0] - 6 - len(guess)]
        if len(good) > 1 or len(ranked) >= _MAX_SEARCHES:
            break
        thrifts = (ranked[0][1], ranked[0][1], _THRIFTS[1], _THRIFTS[-1] / 3)
    limit = context.limit(effort.limit, good[0].found.work)
    return Survey(good, len(ranked), Effort(effort.particles, limit), tally)


def _height(likelihood: Likelihood, context: Context, effort: Effort, point: Vector) -> float:
    """Return the log posterior density at an optimum, anew, since the best value of a noisy search is a lucky one."""
    values = [
        each.value for each in _repeat(likelihood, context, effort._replace(particles=8 * GRAIN), point, 4, _COMPARISON)
    ]
    return float(special.logsumexp(values) + log_prior(point))


def _cost(point: Vector, found: Evaluation) -> float:
    """Return what a search minimises. Of two points with no likelihood, that which reached a later row is better."""
    value = found.value + float(log_prior(point))
    return min(-value, _HOPELESS) if value > -math.inf else _HOPELESS * (1 + 1 / (found.row + 2))


def _evolve(
    likelihood: Likelihood,
    priors: Sequence[Prior],
    effort: Effort,
    thrift: float,
    guess: Vector,
    seed: int,
    cancellation: Cancellation,
) -> tuple[Optimum, Tally]:
    """Evolve a population through the stages, each from where the last ended."""
    random, size, tally = np.random.default_rng(seed), len(priors), Tally()
    population = special.ndtri(stats.qmc.LatinHypercube(size, seed=random).random(min(12 + 6 * size, 120)))
    population[0] = guess
    for stage in _stages(likelihood, effort, thrift):
        objective = _Objective(likelihood.evaluator(stage, cancellation), priors, random)
        # The population is done when it is about as spread out as the posterior, or as noise in the likelihood allows.
        population = optimize.differential_evolution(
            objective,
            [(1 - MAX_SCORE, MAX_SCORE - 1)] * size,
            strategy="randtobest1bin",
            maxiter=_MAX_GENERATIONS,
            tol=0,
            atol=(1 + math.sqrt(size) + 2 * likelihood.is_random) / stage.share,
            recombination=0.9,
            seed=random,
            callback=objective.has_stalled,
            polish=False,
            init=population,
        ).population
        tally = tally.plus(Tally.of(found) for _, found in objective.tried)
    point, found = min(objective.tried, key=lambda each: _cost(*each))
    return Optimum(point, np.atleast_2d(np.cov(population.T)) + 1e-12 * np.eye(size), found), tally


def _stages(likelihood: Likelihood, effort: Effort, thrift: float) -> list[Effort]:
    """Return the efforts of one search: a lower limit and ever longer parts of each series, and lastly `effort`.

    A part has fewer false optima than the whole, above all if the data oscillate.
    """
    rows = max(each.stop - each.start for each in likelihood.problem.data.spans)
    has_parts = rows >= 8 and isinstance(likelihood, ParticleLikelihood)
    shares = [share for share in (1 / 8, 1 / 4, 1 / 2) if share * rows > 1] if has_parts else [1]
    first = [effort._replace(limit=math.ceil(thrift * effort.limit), share=share) for share in shares]
    return list(dict.fromkeys([*first, effort]))


class _Objective:
    def __init__(self, evaluate: Evaluator, priors: Sequence[Prior], random: np.random.Generator) -> None:
        self._evaluate, self._priors, self._random = evaluate, priors, random
        self.tried: list[tuple[Vector, Evaluation]] = []
        self._medians: list[float] = []

    def __call__(self, point: Vector) -> float:
        self.tried.append(
            (point.copy(), self._evaluate(values_at(self._priors, point), int(self._random.integers(2**63))))
        )
        return _cost(*self.tried[-1])

    def has_stalled(self, intermediate_result: Any) -> bool:
        """Return whether the population has stopped closing in on its best, as it does where the noise is large."""
        self._medians.append(median := float(np.median(intermediate_result.population_energies)))
        return (
            len(self._medians) > _PATIENCE
            and self._medians[-1 - _PATIENCE] - median < (median - intermediate_result.fun) / 2
        )


def _repeat(
    likelihood: Likelihood, context: Context, effort: Effort, point: Vector, repeats: int, *stream: int
) -> list[Evaluation]:
    seeds = [context.seed_for(*stream, n) for n in range(repeats if likelihood.is_random else 1)]
    values = values_at(context.priors, point)
    tasks = [partial(evaluate_at, likelihood, effort, values, seeds[first::4]) for first in range(min(4, len(seeds)))]
    return [found for some in context.map(tasks) for found in some]


class Pilot(NamedTuple):
    """The number of particles, the standard deviation of the log-likelihood with them, and the weakest row."""

    particles: int
    spread: float
    row: int
    survivors: float


def pilot(
    likelihood: Likelihood, context: Context, effort: Effort, point: Vector, is_fixed: bool, stream: int
) -> Pilot:
    """Find the number of particles at which the log-likelihood at `point` has a standard deviation of about 1.

    That gives the most effective draws for the work (Doucet, Pitt, Deligiannidis and Kohn, 2015).
    """
    for attempt in range(8):
        found = _repeat(likelihood, context, effort, point, _REPEATS, _PILOT, stream, attempt)
        values, rows = np.array([each.value for each in found]), [each.row for each in found]
        is_finite = values > -math.inf
        # An estimate of 0 now and then does no harm, but each is a sign of too few particles.
        variance = values[is_finite].var() + 4 * (1 - is_finite.mean()) if is_finite.mean() > 0.5 else math.inf
        row = max(rows, key=rows.count)
        survivors = float(np.median([each.survivors for each in found if each.row == row]))
        result = Pilot(effort.particles, math.sqrt(variance), row, survivors)
        firings = max(1.0, max(each.firings for each in found) / effort.particles)
        most = max(min(_MAX_PARTICLES, _MAX_PASS_FIRINGS / firings), 64 * GRAIN)
        wanted = GRAIN * math.ceil(min(effort.particles * min(max(variance, 0.25), 6), most) / GRAIN)
        if is_fixed or 0.7 < wanted / effort.particles < 1.4:
            break
        effort = effort._replace(particles=wanted)
    return result
