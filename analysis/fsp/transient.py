"""Solves the chemical master equation over time by finite state projection (FSP).

The equation is solved on a subset of the states, and probability that leaves it never comes back. So no probability is
too high, and what has left bounds the sum of all errors. States are added where it leaves, until that is within the
tolerance.
"""

import numpy as np

from rxn.analysis.fsp.states import States, Vector
from rxn.analysis.fsp.uniformisation import Chain
from rxn.runtime.memory import require_memory

MAX_LOST = 0.5
"""Once this much probability has left, solving further says nothing about where to add states."""


def propagate(states: States, times: Vector, tolerance: float, initial: Vector | None = None) -> Vector:
    """Return the probabilities as [time][state], adding states until the open ones hold at most `tolerance`.

    `initial` has the probabilities of the first states at time 0. By default runs start as the model says.
    """
    if initial is None:
        initial = np.bincount([states.initial]).astype(float)
    while True:
        require_memory(24 * len(times) * len(states), "the distribution", "ask for fewer points")
        exits, rows = states.open(), []
        start = np.pad(initial, (0, len(states) - len(initial)))
        for is_sample_time, probabilities in Chain(states.rates(), times).evolve(start):
            rows += [probabilities] * is_sample_time
            if (lost := probabilities[exits].sum()) > MAX_LOST:
                break
        if lost <= tolerance:
            return np.array(rows)
        states.extend(probabilities, tolerance)
