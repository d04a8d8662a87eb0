"""Approximate Bayesian computation by sequential Monte Carlo (ABC-SMC; Toni and others, 2009).

Each generation perturbs points of the last, simulates a data set for each, and keeps those that come within a smaller
distance of the measured data. With the default summaries, each later generation keeps the tolerances so far and adds
one, on summaries that are learnt by regression on the last.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg, spatial, special

from rxn.analysis.estimators.tasks import GRAIN
from rxn.analysis.fitting.context import Context, Unsuitable
from rxn.analysis.fitting.data import Vector
from rxn.analysis.fitting.likelihoods.likelihood import Tally
from rxn.analysis.fitting.priors import Prior, log_prior, values_at
from rxn.analysis.fitting.samplers.distance import Distance, features, regression
from rxn.analysis.fitting.simulated import Simulation
from rxn.runtime.execution.scheduler import Cancellation

DEFAULT_SIZE = 1000
_KEPT = 0.4
"""The fraction of a generation that lies within the next tolerance."""
_PLAIN_GENERATIONS = 2
_STOP_BELOW, _GIVE_UP_BELOW = 0.012, 0.001
"""Rates of acceptance at which the last generation is reached, and one is abandoned."""
_MAX_GENERATIONS, _TASK_WORK, _TASK_VALUES = 40, 5e6, 2**19


@dataclass(frozen=True, eq=False)
class Population:
    """One generation, and all that it takes to make the next."""

    points: Vector
    """The scores as [point][parameter]."""
    weights: Vector
    distances: Vector
    """As [point][measure]: the plain distance, and then that between the estimates of each regression."""
    tolerances: Vector
    scales: Vector
    projections: Sequence[Vector]
    """The matrix of each regression so far."""
    limit: int
    work: float
    """The mean work of a run at the points that come nearest to the data."""
    acceptance: float = 1
    exploded: float = 0
    """The fraction of this generation's proposals that exploded."""
    generation: int = 0
    tally: Tally = Tally()  # noqa: RUF009
    is_last: bool = False
    misses: int = 0
    """How many summaries of the data lie well outside those of all the points."""

    @property
    def effective_size(self) -> float:
        return float(1 / (self.weights**2).sum())


def begin(simulation: Simulation, measure: Distance, context: Context, size: int) -> Population:
    """Return the first generation, which is drawn from the prior. Raise `Unsuitable` if nothing can be simulated."""
    empty, limit, tally = np.zeros((0, 0)), context.max_firings or simulation.problem.firing_limit, Tally()
    for factor in (1, 30, 1000):
        nothing = Population(empty, empty, empty, np.array([math.inf]), np.ones(1), [], factor * limit, limit)
        first = _generation(nothing, simulation, measure, context, size, 20 * size)
        tally = tally.plus([first.tally])
        if not first.is_last:
            return replace(first, tally=tally)
        if context.max_firings or not first.tally.exploded:
            break
    explosion = "the runs explode; --max-firings (max_firings= in Python) sets the limit"
    cause = tally.failure.removeprefix("error: ") or (explosion if tally.exploded else "the distance is not a number")
    raise Unsuitable(f"for nearly all draws from the prior, {cause}")


def progress(population: Population) -> float:
    """Return the fraction of the work that is done."""
    share = max(_STOP_BELOW / population.acceptance, population.generation / _MAX_GENERATIONS)
    return 1 if population.is_last else min(share, 0.9)


def advance(last: Population, simulation: Simulation, measure: Distance, context: Context) -> Population:
    """Return the next generation, or the same one marked as the last."""
    distances = np.sort(last.distances[:, -1])
    tolerance = distances[int(_KEPT * len(distances))]
    if tolerance >= distances[-1]:  # whole counts give ties
        tolerance = distances[distances < distances[-1]].max(initial=-math.inf)
    if tolerance < distances[0] or len(distances) < 2 + last.points.shape[1] or last.generation >= _MAX_GENERATIONS:
        return replace(last, is_last=True)
    aimed = replace(last, tolerances=np.append(last.tolerances[:-1], tolerance))
    aimed = replace(aimed, limit=context.limit(last.limit, last.work))
    size = len(last.points)
    found = _generation(aimed, simulation, measure, context, size, int(size / _GIVE_UP_BELOW))
    return replace(last, tally=found.tally, is_last=True) if found.points is last.points else found


def _generation(
    last: Population, simulation: Simulation, measure: Distance, context: Context, size: int, most: int
) -> Population:
    """Return `size` points within the tolerances, or `last` marked as the last if `most` proposals give too few."""
    data, kernel = simulation.problem.data, _Kernel.around(last, len(context.priors))
    batch = min(_TASK_WORK / (last.work * len(data.spans) + 1), _TASK_VALUES / len(data), size / last.acceptance / 4)
    batch = GRAIN * math.ceil(batch / GRAIN)
    propose = partial(_propose, simulation, measure, context.priors, last, kernel, batch)
    kept, tally, accepted, done = [], Tally(), 0, 0
    while accepted < size and tally.proposals < most:
        # Only as many tasks as should be needed, since Dask logs an error for each that is cancelled.
        wanted = (size - accepted) * (done * batch + 1 / last.acceptance) / (accepted + 1)
        wanted = min(wanted, most - tally.proposals, 4 * done * batch or math.inf)
        numbers = range(done, done := done + math.ceil(wanted / batch))
        for points, summaries, counted in context.map(
            partial(propose, context.seed_for(last.generation, n)) for n in numbers
        ):
            kept += [(points, summaries)] * bool(len(points))
            tally, accepted = tally.plus([counted]), accepted + len(points)
    if accepted < size:
        return replace(last, tally=last.tally.plus([tally]), is_last=True)
    points, summaries = (np.concatenate(parts)[:size] for parts in zip(*kept, strict=True))
    weights = special.softmax(log_prior(points) - kernel.log_density(points))
    scales = last.scales if last.generation else measure.scales(summaries)
    nearest = points[np.argsort(measure.distances(summaries, scales))[: min(size // 4 + 1, 2 * GRAIN)]]
    values, seed = values_at(context.priors, nearest), context.seed_for(last.generation)
    ((_, _, work),) = context.map([partial(simulation, values, len(nearest), last.limit, seed)])
    found = replace(
        last,
        points=points,
        weights=weights,
        scales=scales,
        misses=measure.misses(summaries),
        work=work,
        acceptance=accepted / tally.proposals,
        exploded=tally.exploded / tally.proposals,
        generation=last.generation + 1,
        tally=last.tally.plus([tally]),
    )
    is_calm = context.limit(last.limit, work) <= 2 * last.limit
    found = replace(found, is_last=found.acceptance < _STOP_BELOW and is_calm)
    if measure.is_default and found.generation > _PLAIN_GENERATIONS and not found.is_last:
        projections = [*last.projections, regression(features(summaries, measure.target), points)]
        found = replace(found, projections=projections, tolerances=np.append(found.tolerances, math.inf))
    return replace(found, distances=_distances(found, measure, summaries))


def _distances(population: Population, measure: Distance, summaries: Vector) -> Vector:
    measures = [measure.distances(summaries, population.scales)]
    inputs = features(summaries, measure.target) if population.projections else summaries
    measures += [np.linalg.norm(inputs @ projection, axis=1) for projection in population.projections]
    return np.column_stack(measures)


@dataclass(frozen=True, eq=False)
class _Kernel:
    """Normal steps from weighted points, with twice their covariance (Beaumont and others, 2009)."""

    centres: Vector
    weights: Vector
    factor: Vector

    @classmethod
    def around(cls, last: Population, size: int) -> "_Kernel":
        """Return the kernel around the nearest points, or for the first generation the prior."""
        if not last.generation:
            return cls(np.zeros((1, size)), np.ones(1), np.eye(size))
        is_near = last.distances[:, -1] <= max(last.tolerances[-1], np.sort(last.distances[:, -1])[size + 1])
        centres, weights = last.points[is_near], last.weights[is_near] / last.weights[is_near].sum()
        covariance = np.atleast_2d(np.cov(centres.T, aweights=weights + 0.1 / len(weights)))
        return cls(centres, weights, np.linalg.cholesky(2 * covariance + 1e-14 * np.eye(size)))

    def draw(self, count: int, random: np.random.Generator) -> Vector:
        centres = self.centres[random.choice(len(self.centres), count, p=self.weights)]
        points: Vector = centres + random.standard_normal(centres.shape) @ self.factor.T
        return points

    def log_density(self, points: Vector) -> Vector:
        centres, moved = (linalg.solve_triangular(self.factor, x.T, lower=True).T for x in (self.centres, points))
        squares = (spatial.distance.cdist(some, centres, "sqeuclidean") for some in np.array_split(moved, GRAIN))
        return np.concatenate([special.logsumexp(-some / 2, axis=1, b=self.weights) for some in squares])


def _propose(
    simulation: Simulation,
    measure: Distance,
    priors: Sequence[Prior],
    aim: Population,
    kernel: _Kernel,
    batch: int,
    seed: int,
    cancellation: Cancellation,
) -> tuple[Vector, Vector, Tally]:
    """Make a batch of proposals, and return those that are accepted with their summaries, and the tally."""
    random = np.random.default_rng(seed)
    points = kernel.draw(batch, random)
    points = points[log_prior(points) > -math.inf]
    values, seed = values_at(priors, points), int(random.integers(2**63))
    sets, tally, _ = simulation(values, len(points), aim.limit, seed, cancellation)
    is_sound = np.isfinite(sets[:, ~np.isnan(measure.measured)]).all(axis=1)
    if not is_sound.any():
        return points[:0], points[:0], tally
    summaries = measure.summarise(sets[is_sound])
    with np.errstate(all="ignore"):
        distances = _distances(aim, measure, summaries)
    is_near = ((distances <= aim.tolerances) & np.isfinite(distances)).all(axis=1)
    return points[is_sound][is_near], summaries[is_near], tally
