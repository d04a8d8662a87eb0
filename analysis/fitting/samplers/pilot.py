"""Sets the number of particles, from repeated passes of the filter at one point."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from rxn.analysis.estimators.tasks import GRAIN
from rxn.analysis.fitting.context import Context
from rxn.analysis.fitting.data import Vector
from rxn.analysis.fitting.likelihoods.likelihood import Effort, Evaluation, Likelihood, evaluate_at
from rxn.analysis.fitting.priors import values_at

MAX_SPREAD = 3.0
"""Beyond this standard deviation of the log-likelihood, chains hardly move."""
_PILOT, _REPEATS = 2, 32
_MAX_PARTICLES, _MAX_PASS_FIRINGS = 50_000, 2e7


def repeat(
    likelihood: Likelihood, context: Context, effort: Effort, point: Vector, repeats: int, *stream: int
) -> list[Evaluation]:
    """Return that many estimates of the likelihood at a point, or its one value if it is exact."""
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
        found = repeat(likelihood, context, effort, point, _REPEATS, _PILOT, stream, attempt)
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
