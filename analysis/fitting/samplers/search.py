"""Finds where the chains start, by differential evolution (Storn and Price, 1997).

A chain that started at a random point of a wide prior would be caught by a local optimum or see only collapses.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from rxn.analysis.estimators.tasks import GRAIN
from rxn.analysis.fitting.context import Context, Unsuitable
from rxn.analysis.fitting.data import Vector
from rxn.analysis.fitting.likelihoods.likelihood import Effort, Evaluation, Evaluator, Likelihood, Tally
from rxn.analysis.fitting.likelihoods.particle import ParticleLikelihood
from rxn.analysis.fitting.priors import MAX_SCORE, Prior, log_prior, values_at
from rxn.analysis.fitting.samplers.pilot import repeat
from rxn.runtime.execution.scheduler import Cancellation

_SEARCH, _COMPARISON, _EXPLORATION = 0, 1, 3
_MAX_GENERATIONS, _PATIENCE = 150, 8
_SCOUTS, _WAYPOINTS, _MAX_CLIMBS = 4, 6, 3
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
    scouts: Vector
    """The best of the points that the search began with."""


class Survey(NamedTuple):
    """What the searches have found, and their effort and tally."""

    optima: list[Optimum]
    """Those that are about as good as the best. The first are the `peaks`."""
    peaks: list[Optimum]
    """One of the optima for each that a valley parts from the others."""
    searches: int
    effort: Effort
    tally: Tally


class _Ranked(NamedTuple):
    height: float
    thrift: float
    optimum: Optimum


def search(likelihood: Likelihood, context: Context, guess: Vector) -> Survey:
    """Make independent searches until two agree on the best, and then look for other peaks.

    `guess` is among the first points of one search.
    """
    effort = Effort(GRAIN, context.max_firings or likelihood.first_limit, is_soft=True)
    tally, thrifts, ranked, growth = Tally(), _THRIFTS, list[_Ranked](), iter(_LIMIT_GROWTH)

    def rank(optima: Sequence[Optimum], thrifts: Sequence[float]) -> list[_Ranked]:
        """Add optima to the ranking, and return all that are about as good as the best."""
        for thrift, each in zip(thrifts, optima, strict=False):
            ranked.append(_Ranked(_height(likelihood, context, effort, each.point), thrift, each))
        ranked.sort(key=lambda each: -each.height)
        return [each for each in ranked if each.height >= ranked[0].height - 6 - len(guess)]

    for attempt in count():
        evolve = partial(_search, likelihood, context.priors, effort)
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
        if len(rank(optima, thrifts)) > 1 or len(ranked) >= _MAX_SEARCHES:
            break
        thrifts = (ranked[0].thrift, ranked[0].thrift, _THRIFTS[1], _THRIFTS[-1] / 3)
    known, seed = [each.optimum for each in ranked], context.seed_for(_EXPLORATION)
    ((others, counted),) = context.map([partial(_explore, likelihood, context.priors, effort, known, seed)])
    good, peaks = rank(others, _THRIFTS), list[Optimum]()
    for height, _, optimum in good:
        between = (0.6 * optimum.point + 0.4 * peak.point for peak in peaks)
        if all(_height(likelihood, context, effort, point) < height - 3 for point in between):
            peaks.append(optimum)
    rest = [each.optimum for each in good if not any(each.optimum is peak for peak in peaks)]
    limit = context.limit(effort.limit, max(peak.found.work for peak in peaks))
    return Survey(peaks + rest, peaks, len(ranked), Effort(effort.particles, limit), tally.plus([counted]))


def _height(likelihood: Likelihood, context: Context, effort: Effort, point: Vector) -> float:
    """Return the log posterior density at an optimum, anew, since the best value of a noisy search is a lucky one."""
    values = [
        each.value for each in repeat(likelihood, context, effort._replace(particles=8 * GRAIN), point, 4, _COMPARISON)
    ]
    return float(special.logsumexp(values) + log_prior(point))


def _cost(point: Vector, found: Evaluation) -> float:
    """Return what a search minimises. Of two points with no likelihood, that which reached a later row is better."""
    value = found.value + float(log_prior(point))
    return min(-value, _HOPELESS) if value > -math.inf else _HOPELESS * (1 + 1 / (found.row + 2))


def _search(
    likelihood: Likelihood,
    priors: Sequence[Prior],
    effort: Effort,
    thrift: float,
    guess: Vector,
    seed: int,
    cancellation: Cancellation,
) -> tuple[Optimum, Tally]:
    """Evolve a population that is drawn from the prior."""
    random, size = np.random.default_rng(seed), len(priors)
    population = special.ndtri(stats.qmc.LatinHypercube(size, seed=random).random(min(12 + 6 * size, 120)))
    population[0] = guess
    return _evolve(likelihood, priors, _stages(likelihood, effort, thrift), population, random, cancellation)


def _evolve(
    likelihood: Likelihood,
    priors: Sequence[Prior],
    stages: Sequence[Effort],
    population: Vector,
    random: np.random.Generator,
    cancellation: Cancellation,
) -> tuple[Optimum, Tally]:
    """Evolve a population through the stages, each from where the last ended."""
    size, tried = len(priors), list[tuple[Vector, Evaluation]]()
    for stage in stages:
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
        tried += objective.tried
    point, found = min(objective.tried, key=lambda each: _cost(*each))
    scouts = np.array([each for each, _ in sorted(tried[: len(population)], key=lambda each: _cost(*each))[:_SCOUTS]])
    covariance = np.atleast_2d(np.cov(population.T)) + 1e-12 * np.eye(size)
    return Optimum(point, covariance, found, scouts), Tally().plus(Tally.of(each) for _, each in tried)


def _explore(
    likelihood: Likelihood,
    priors: Sequence[Prior],
    effort: Effort,
    known: Sequence[Optimum],
    seed: int,
    cancellation: Cancellation,
) -> tuple[list[Optimum], Tally]:
    """Climb from where the way from a scout to the nearest optimum leads down into a valley.

    A search ends on one peak, however many it has touched, and a few searches often all end on the same.
    """
    random, optima, tallies = np.random.default_rng(seed), list(known), []
    objective = _Objective(likelihood.evaluator(effort, cancellation), priors, random)
    scouts = list(np.concatenate([each.scouts for each in known[: len(_THRIFTS)]]))
    lowest = _cost(known[0].point, known[0].found)
    ways: dict[tuple[int, int], tuple[float, Vector, float]] = {}

    def way(scout: int) -> tuple[float, Vector, float]:
        """Return the depth of the valley beside the lack of height before it, the point there, and the step."""
        goal = int(np.argmin([np.linalg.norm(each.point - scouts[scout]) for each in optima]))
        if (scout, goal) not in ways:
            points = np.linspace(scouts[scout], optima[goal].point, _WAYPOINTS, endpoint=False)
            costs = np.array(list(map(objective, points)))
            depths = (np.maximum.accumulate(costs[::-1])[::-1] - costs) / (np.maximum(costs - lowest, 0) + 10)
            ways[scout, goal] = depths.max(), points[depths.argmax()], float(np.linalg.norm(points[1] - points[0]))
        return ways[scout, goal]

    left = list(range(len(scouts)))
    for _ in range(_MAX_CLIMBS):
        left.remove(scout := max(left, key=lambda each: way(each)[0]))
        depth, point, step = way(scout)
        if depth < 0.5 + likelihood.is_random:
            break
        population = point + step / 2 * random.standard_normal((min(6 + 4 * len(point), 80), len(point)))
        population[0] = point
        optimum, tally = _evolve(likelihood, priors, [effort], population, random, cancellation)
        optima.append(optimum)
        tallies.append(tally)
    return optima[len(known) :], Tally().plus([*tallies, *(Tally.of(found) for _, found in objective.tried)])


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
