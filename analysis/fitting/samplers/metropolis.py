"""Adaptive Metropolis-Hastings (Haario, Saksman and Tamminen, 2001), with an exact or an unbiased likelihood.

With a particle filter this is particle marginal Metropolis-Hastings (Andrieu, Doucet and Holenstein, 2010). A proposal
is a random step, or an independent draw from a mixture that is fitted to all the chains, which can also cross between
modes. The proposals, the number of particles and the limit on work adapt during warm-up, and are fixed after it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from numpy.typing import NDArray

from rxn.analysis.estimators.tasks import GRAIN
from rxn.analysis.fitting.context import Context, Unsuitable
from rxn.analysis.fitting.data import Vector
from rxn.analysis.fitting.likelihoods.likelihood import Effort, Likelihood, Tally, evaluate_at
from rxn.analysis.fitting.priors import Prior, log_prior, values_at
from rxn.analysis.fitting.samplers.mixture import Mixture
from rxn.analysis.fitting.samplers.pilot import MAX_SPREAD, Pilot, pilot
from rxn.analysis.fitting.samplers.search import search
from rxn.runtime.execution.scheduler import Cancellation

ENOUGH_DRAWS, MAX_R_HAT = 400, 1.01
"""The effective sample size and the R-hat at which chains count as mixed (Vehtari and others, 2021)."""
_ROUND = 50
_MIN_WARM_UP, _MAX_WARM_UP, _MIN_DRAWS, _MAX_DRAWS = 300, 3000, 500, 20_000
_WALK = 10

STATISTICS = LOG_LIKELIHOOD, WORK, IS_JUMP, IS_ACCEPTED, EXPLODED = range(5)
"""What is kept of each iteration. `EXPLODED` is that of the proposal, and `WORK` that of the present point."""


@dataclass(frozen=True, eq=False)
class Chains:
    """All that it takes to go on sampling."""

    points: Vector
    """The scores as [chain][iteration][parameter], with the starting points and warm-up."""
    statistics: Vector
    """As [chain][iteration][statistic]."""
    steps: Vector
    """The covariance of each chain's random steps."""
    mixture: Mixture
    peaks: Mixture
    """A component for each peak that the searches found."""
    jump_share: float
    """The fraction of proposals that come from the mixture."""
    effort: Effort
    pilot: Pilot
    tally: Tally
    has_fixed_particles: bool
    agreement: Sequence[int]
    """How many searches ended about as high as the best, and how many there were."""
    warm_up: int = 0
    """The number of iterations that are not kept, or 0 while warm-up lasts."""

    @property
    def draws(self) -> Vector:
        return self.points[:, self.warm_up or self.points.shape[1] :]


class Mixing(NamedTuple):
    """The rank-normalised split R-hat, and the bulk and tail effective sample sizes, of each parameter."""

    r_hat: Vector
    bulk: Vector
    tail: Vector

    @classmethod
    def of(cls, draws: Vector) -> "Mixing":
        if draws.shape[1] < 8:
            return cls(*np.full((3, draws.shape[2]), math.nan))
        ordered = np.moveaxis(draws, 2, 0)
        halves = ordered if len(draws) > 1 else ordered[:, 0, draws.shape[1] % 2 :].reshape(len(ordered), 2, -1)
        with np.errstate(all="ignore"):
            sizes = array_stats.ess(ordered), array_stats.ess(ordered, method="tail", prob=(0.05, 0.95))
            return cls(array_stats.rhat(halves), *sizes)

    @property
    def is_mixed(self) -> NDArray[np.bool_]:
        return (self.r_hat < MAX_R_HAT) & (np.minimum(self.bulk, self.tail) >= ENOUGH_DRAWS)


def begin(likelihood: Likelihood, context: Context, chains: int, particles: int | None, guess: Vector) -> Chains:
    """Search for starting points and run the pilot. Raise `Unsuitable` if the likelihood is 0 wherever it looks."""
    optima, peaks, searches, effort, tally = search(likelihood, context, guess)
    points, covariances = (np.array([each[field] for each in islice(cycle(optima), chains)]) for field in range(2))
    effort, found = effort._replace(particles=particles or 4 * GRAIN), Pilot(1, 0.0, -1, math.inf)
    if likelihood.is_random:
        found = pilot(likelihood, context, effort, points[0], particles is not None, 0)
    effort = effort._replace(particles=found.particles)
    if found.spread == math.inf or not likelihood.is_random:
        seeds = [context.seed_for(_WALK, 0, n) for n in range(8 if likelihood.is_random else 1)]
        (tried,) = context.map([partial(evaluate_at, likelihood, effort, values_at(context.priors, points[0]), seeds)])
        if all(each.value == -math.inf for each in tried):
            raise Unsuitable.at(likelihood, max(tried, key=lambda each: each.row))
    statistics = np.zeros((chains, 1, len(STATISTICS)))
    statistics[:, :, LOG_LIKELIHOOD] = math.nan
    mixture = Mixture(np.full(len(peaks), 1 / len(peaks)), *(np.array([each[n] for each in peaks]) for n in range(2)))
    steps = covariances * 2 / len(guess)
    facts = tally, particles is not None, (len(optima), searches)
    return Chains(points[:, None], statistics, steps, mixture, mixture, 0.3, effort, found, *facts)


def progress(chains: Chains, draws: int | None) -> float:
    """Return the fraction of the work that is done, which is 1 once there are `draws`, or else enough."""
    done, kept = chains.points.shape[1], chains.draws.shape[1]
    if not chains.warm_up:
        return float(0.1 + 0.2 * done / (done + _MIN_WARM_UP))
    if draws is None and chains.pilot.spread > MAX_SPREAD:
        draws = _MIN_DRAWS  # more would be slow, and no cure
    if draws is not None:
        return 0.3 + 0.7 * kept / draws if kept < draws else 1
    mixing = Mixing.of(chains.draws)
    if kept >= _MAX_DRAWS or (kept >= _MIN_DRAWS and mixing.is_mixed.all() and mixing.bulk.min() > 1.25 * ENOUGH_DRAWS):
        return 1
    share = min(kept / _MIN_DRAWS, float(np.nan_to_num(mixing.bulk.min())) / (1.5 * ENOUGH_DRAWS), 0.98)
    return 0.3 + 0.7 * max(share, kept / _MAX_DRAWS)


def advance(chains: Chains, likelihood: Likelihood, context: Context, draws: int | None) -> Chains:
    """Return the chains after one more round, which gives them no more than `draws` each."""
    done, walk = chains.points.shape[1], partial(_walk, likelihood, context.priors, chains.effort, chains.mixture)
    length = _ROUND * (1 + chains.draws.shape[1] // 2000)
    length = min(length, draws - chains.draws.shape[1]) if draws and chains.warm_up else length
    tasks = [
        partial(walk, chains.jump_share, steps, points[-1], last[-1], length, context.seed_for(_WALK, done, number))
        for number, (steps, points, last) in enumerate(zip(chains.steps, chains.points, chains.statistics, strict=True))
    ]
    points, statistics, tallies = zip(*context.map(tasks), strict=True)
    chains = replace(
        chains,
        points=np.concatenate([chains.points, points], axis=1),
        statistics=np.concatenate([chains.statistics, statistics], axis=1),
        tally=chains.tally.plus(tallies),
    )
    return chains if chains.warm_up else _adapted(chains, likelihood, context)


def _walk(
    likelihood: Likelihood,
    priors: Sequence[Prior],
    effort: Effort,
    mixture: Mixture,
    jump_share: float,
    steps: Vector,
    point: Vector,
    last: Vector,
    length: int,
    seed: int,
    cancellation: Cancellation,
) -> tuple[Vector, Vector, Tally]:
    """Run one chain on from `point`, whose statistics are `last`. A log-likelihood that is NaN is computed anew."""
    evaluate, random = likelihood.evaluator(effort, cancellation), np.random.default_rng(seed)
    (value, work), factor, tallies = last[[LOG_LIKELIHOOD, WORK]], np.linalg.cholesky(steps), []
    if math.isnan(value):
        value, work, *_ = evaluate(values_at(priors, point), int(random.integers(2**63)))
    points, statistics = np.empty((length, len(point))), np.empty((length, len(STATISTICS)))
    for iteration in range(length):
        is_jump, is_accepted, exploded = random.random() < jump_share, False, 0.0
        proposed = mixture.draw(random) if is_jump else point + factor @ random.standard_normal(len(point))
        if (log_ratio := float(log_prior(proposed) - log_prior(point))) > -math.inf:
            log_ratio += mixture.log_density(point) - mixture.log_density(proposed) if is_jump else 0
            found = evaluate(values_at(priors, proposed), int(random.integers(2**63)))
            tallies.append(Tally.of(found))
            is_accepted, exploded = found.value + log_ratio > value - random.exponential(), found.exploded
            if is_accepted:
                point, value, work = proposed, found.value, found.work
        points[iteration], statistics[iteration] = point, (value, work, is_jump, is_accepted, exploded)
    return points, statistics, Tally().plus(tallies)


def _adapted(chains: Chains, likelihood: Likelihood, context: Context) -> Chains:
    """Learn from the latter half of warm-up, and end warm-up once the chains agree."""
    done, size = chains.points.shape[1:]
    points, statistics = chains.points[:, done // 2 :], chains.statistics[:, done // 2 :]
    is_jump, is_accepted = statistics[..., IS_JUMP] > 0, statistics[..., IS_ACCEPTED] > 0
    # A step should suit the width of a peak, and not the way to the next.
    steps, nearest, within = [], chains.peaks.nearest(points), points.copy()
    for peak in np.unique(nearest):
        within[nearest == peak] -= points[nearest == peak].mean(axis=0)
    for own, old, jumps, moves in zip(within, chains.steps, is_jump, is_accepted, strict=True):
        rate = (moves & ~jumps)[-_ROUND:].sum() / max((~jumps)[-_ROUND:].sum(), 1)
        rescaled = old * np.clip(rate / (0.15 if likelihood.is_random else 0.25), 0.2, 3)
        trust = moves.sum() / (moves.sum() + 10 * size) * min(1, 20 * rate)
        steps.append(trust * 2.38**2 / size * np.atleast_2d(np.cov(own.T)) + (1 - trust) * rescaled)
    mixture = chains.peaks.refitted(points.reshape(-1, size), int(is_accepted.sum()), np.mean(steps, axis=0))
    jump_rate, step_rate = (is_accepted[which].sum() / max(which.sum(), 1) for which in (is_jump, ~is_jump))
    share = float(np.clip(size * jump_rate / (step_rate + 0.01), 0.15, 0.8))
    effort = chains.effort._replace(limit=context.limit(chains.effort.limit, statistics[..., WORK].max() / 2))
    found, latest = chains.pilot, chains.statistics
    if likelihood.is_random and done // _ROUND in (3, 20) and found.spread <= MAX_SPREAD:
        typical = points.reshape(-1, size)[mixture.log_density(points.reshape(-1, size)).argmax()]
        found = pilot(likelihood, context, effort, typical, chains.has_fixed_particles, done)
    if found.particles != effort.particles:
        effort, latest = effort._replace(particles=found.particles), latest.copy()
        latest[:, -1, LOG_LIKELIHOOD] = math.nan
    is_calm = effort.limit <= 2 * chains.effort.limit and effort.particles == chains.effort.particles
    is_ready = found.spread > MAX_SPREAD or (is_calm and (Mixing.of(points).r_hat < 1.05).all())
    warm_up = done if done > _MAX_WARM_UP or (done > _MIN_WARM_UP and is_ready) else 0
    changed = {"statistics": latest, "steps": np.array(steps), "mixture": mixture, "jump_share": share}
    return replace(chains, **changed, effort=effort, pilot=found, warm_up=warm_up)  # type: ignore[arg-type]
