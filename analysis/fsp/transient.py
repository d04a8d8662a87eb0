"""Solves the chemical master equation over time by finite state projection (FSP).

The equation is solved on a subset of the states, and probability that leaves it never comes back. So no probability is
too high, and what has left bounds the sum of all errors. States are added where it leaves, until that is within the
tolerance. Time is cut at each event and into `Pieces`, which share the tolerance and are solved one after another.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from rxn.analysis.fsp.driven import DrivenChain
from rxn.analysis.fsp.events import carry_out, schedule
from rxn.analysis.fsp.pieces import Pieces
from rxn.analysis.fsp.states import States, Vector
from rxn.analysis.fsp.uniformisation import Chain
from rxn.runtime.memory import require_memory

MAX_LOST = 0.5
"""Once this much probability has left, solving further says nothing about where to add states."""


class Solution(NamedTuple):
    """The solution at the sample times."""

    probabilities: Vector
    """As [time][state]."""
    lost: Vector
    """What they lack at each time."""
    parameters: list[Vector]
    """The plan's values at each time, which differ only if events set parameters."""


def propagate(states: States, times: Vector, tolerance: float, initial: Vector | None = None) -> Vector:
    """Return the probabilities of `solve` alone."""
    return solve(states, times, tolerance, initial).probabilities


def solve(states: States, times: Vector, tolerance: float, initial: Vector | None = None) -> Solution:
    """Solve up to the last of the times, adding states until at most `tolerance` is lost.

    `initial` has the probabilities of the first states at time 0. By default runs start as the model says.
    """
    course = _Course(states, times, np.bincount([states.initial]).astype(float) if initial is None else initial)
    instants, first_values = schedule(states, times), states.parameters
    try:
        for done, ((start, events), stop) in enumerate(zip(instants.items(), [*instants, times[-1]][1:], strict=True)):
            share, states.time = (tolerance - course.lost) / (len(instants) - done), start
            for planned in events:
                course.probabilities, lost = carry_out(states, planned, course.probabilities, share / 2 / len(events))
                course.lost += lost
            course.advance(start, stop, share / 2 if events else share, is_last=done + 1 == len(instants))
    finally:
        states.time = 0.0
        if states.parameters is not first_values:
            states.set_values(first_values)
    rows, losses, parameters = zip(*course.samples, strict=True)
    return Solution(np.array([_padded(row, states) for row in rows]), np.array(losses), list(parameters))


class _Course:
    """The present probabilities, what has been lost so far, and the samples taken."""

    def __init__(self, states: States, times: Vector, probabilities: Vector) -> None:
        self._states, self._times, self.probabilities, self.lost = states, times, probabilities, 0.0
        self.samples: list[tuple[Vector, float, Vector]] = []

    def advance(self, start: float, stop: float, tolerance: float, is_last: bool) -> None:
        """Go from one instant of events to the next, whose own sample is taken only if it `is_last`."""
        if not self._states.is_timed or stop == start:
            self._cross(start, stop, tolerance, is_last, is_constant=True)
            return
        pieces = Pieces(self._states, start, stop)
        for first, last, is_constant in zip(pieces.borders, pieces.borders[1:], pieces.is_constant, strict=False):
            self._cross(first, last, tolerance / len(pieces.is_constant), is_last and last == stop, is_constant)

    def _cross(self, start: float, stop: float, tolerance: float, is_last: bool, is_constant: bool) -> None:
        """Go through one piece, as often as it takes to find enough states."""
        states = self._states
        sampled = self._times[len(self.samples) : None if is_last else np.searchsorted(self._times, stop)]
        times = sampled if is_last else np.append(sampled, stop)
        idle = len(states) - int(np.count_nonzero(self.probabilities > tolerance / 1e6)) if start else 0
        while True:
            require_memory(24 * len(self._times) * len(states), "the distribution", "ask for fewer points")
            exits, rows = states.open(), []
            probabilities = initial = _padded(self.probabilities, states)
            if (lost := probabilities[exits].sum()) <= tolerance:
                chain = self._chain(start, times, tolerance, is_constant)
                for is_sample_time, probabilities in chain.evolve(initial):
                    rows += [probabilities] * is_sample_time
                    if (lost := probabilities[exits].sum()) > MAX_LOST:
                        break
            if lost <= tolerance:
                break
            states.extend(probabilities, tolerance, idle)
        is_closed = ~np.isin(np.arange(len(states)), exits)
        for row in rows[: len(sampled)]:
            self.samples.append((row * is_closed, self.lost + row[exits].sum(), states.parameters))
        self.probabilities, self.lost = rows[-1] * is_closed, self.lost + lost

    def _chain(self, start: float, times: Vector, tolerance: float, is_constant: bool) -> Chain | DrivenChain:
        if not self._states.is_timed or times[-1] == start:
            return Chain(self._states.rates(), times - start, tolerance)
        driven, middle = DrivenChain(self._states, start, times, tolerance), (start + times[-1]) / 2
        if not is_constant or np.isnan(driven.rates(middle)).any():
            return driven
        generator = driven.generator(middle)
        return Chain(generator - sparse.diags_array(generator.diagonal()), times - start, tolerance)


def _padded(probabilities: Vector, states: States) -> Vector:
    return np.pad(probabilities, (0, len(states) - len(probabilities)))
