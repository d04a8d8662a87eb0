"""Looks beyond the projected states for other places where runs could settle, by following the mean drift.

Nothing within a projection shows a second mode, an absorbing state or a runaway beyond a valley of low probability.
The rate equations do: from states far outside, they lead there and not back.
"""

import numpy as np
from scipy.spatial import KDTree

from rxn.analysis.fsp.outcomes import at_means
from rxn.analysis.fsp.states import Numbers, States, Vector

UNBOUNDED = 1e13
"""A count that stands for growth without bound."""
_DISTANCES = np.unique(np.round(2 ** np.arange(0, 24, 0.5)))
_MAX_STEPS = 400
_MAX_ENTRIES = 2**20


def far_states(states: States, origins: Numbers) -> Vector:
    """Return counts that one reaction reaches from the origins by firing many times, up to where it can no longer."""
    found = [starts := states.counts(origins).astype(float)]
    for reaction, change in enumerate(states.changes.copy()):
        change[[states.moving.index(species) for species, _ in states.reactions[reaction].bursts]] += 1
        most = np.min(starts[:, change < 0] // -change[change < 0], axis=1, initial=np.inf)
        firings = np.minimum(_DISTANCES, most[:, None])
        # The reaction must fire in each origin, and just before each of the states.
        before = starts[:, None] + np.pad((firings - 1).clip(0), ((0, 0), (1, 0)))[..., None] * change
        fires = states.propensities(before.reshape(-1, len(change)))[reaction].reshape(before.shape[:2]) > 0
        is_reached = np.logical_and.accumulate(fires, axis=1)[:, 1:]
        found.append((starts[:, None] + firings[..., None] * change)[is_reached])
    counts = np.unique(np.concatenate(found), axis=0)
    return counts[:: 1 + len(counts) * counts.shape[1] * states.changes.size // _MAX_ENTRIES]


def strays(states: States, counts: Vector, home: Numbers) -> Vector:
    """Follow the drift from each row of `counts`, and return where those end that never come near a state of `home`.

    The steps are linearly implicit, and each changes no count by much more than a quarter.
    """
    tree, width = KDTree(states.counts(home)), counts.shape[1]
    steps, ended = np.full(len(counts), np.inf), [counts[:0]]
    bursts = [(n, at, at_means(states.plan, size)) for n, r in enumerate(states.reactions) for at, size in r.bursts]

    def drift(points: Vector) -> Vector:
        rates = states.propensities(flat := points.reshape(-1, width))
        rates = np.where((rates > 0) & (rates < np.inf), rates, 0)
        velocities: Vector = rates.T @ states.changes
        for (reaction, species, _), size in zip(bursts, states.values([b[2] for b in bursts], flat), strict=True):
            velocities[:, states.moving.index(species)] += rates[reaction] * np.nan_to_num(size, posinf=0)
        return velocities.reshape(points.shape)

    for _ in range(_MAX_STEPS):
        is_away = tree.query(counts, p=np.inf, distance_upper_bound=1)[0] == np.inf
        speed = (np.abs(velocity := drift(counts)) / (counts + 1)).max(axis=1) if len(counts) else steps
        has_ended = is_away & ((counts.max(axis=1) > UNBOUNDED) | (speed == 0) | (steps == 0))
        ended.append(counts[has_ended])
        counts, steps, speed, velocity = (each[is_away & ~has_ended] for each in (counts, steps, speed, velocity))
        if not len(counts):
            break
        steps = np.where(steps < np.inf, steps, 0.1 / speed)
        nudges = 1e-6 * (counts + 1)
        slopes = (drift(counts[:, None] + nudges[:, None] * np.eye(width)) - velocity[:, None]) / nudges[..., None]
        # A longer implicit step would also settle at a fixed point that repels.
        steps = np.minimum(steps, 0.5 / np.linalg.eigvals(slopes).real.max(axis=1).clip(1e-100))
        moves = np.linalg.pinv(np.eye(width) / steps[:, None, None] - slopes.transpose(0, 2, 1)) @ velocity[..., None]
        size = (np.abs(moves[..., 0]) / (counts + 1)).max(axis=1)
        counts = np.where(size[:, None] < 0.5, counts + moves[..., 0], counts).clip(0)
        steps = np.where((size < 1e-9) & (steps * speed < 1e-9), 0, steps * (0.25 / size.clip(0.05)))
    return np.concatenate([*ended, counts])
