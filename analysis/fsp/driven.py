"""Solves the projected master equation with an ODE solver, over a piece of time in which the rates change smoothly."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from rxn.analysis.fsp.pieces import MARGIN
from rxn.analysis.fsp.states import TOO_LARGE, States, Vector
from rxn.dsl.errors import Diagnostic, SimulationError
from rxn.dsl.model.maths.expressions import evaluate

_STIFF = 600
"""The fastest total rate times the span, from which an implicit solver is the cheaper."""
_MAX_IMPLICIT_STATES = 30_000
_MAX_WORK, _CALL_OVERHEAD = 5e10, 50_000
"""Both are counted in entries of a sparse matrix multiplied, as in uniformisation."""


class DrivenChain:
    """The chain from `start` to the last of `times`. The solver's error is a small share of `tolerance`."""

    def __init__(self, states: States, start: float, times: Vector, tolerance: float) -> None:
        self._states, self._start, self._times, self._tolerance = states, start, times, tolerance
        self._margin = min(MARGIN * times[-1], (times[-1] - start) / 2)
        timed = [number for number, reaction in enumerate(states.reactions) if reaction.is_timed]
        self._reactions = [states.reactions[number] for number in timed]
        self._laws = [reaction.propensity for reaction in self._reactions]
        self._counts = states.counts(np.arange(len(states)))
        self._steady = _generator(states.rates())
        self._moves = [_generator(states.rates(number)) for number in timed]
        """What a firing of each reaction that depends on time does, as a generator of rate 1."""
        self._can_fire = np.array([moves.diagonal() != 0 for moves in self._moves])
        self._work = self._steady.nnz + sum(moves.nnz + _CALL_OVERHEAD for moves in self._moves)

    def rates(self, time: float) -> Vector:
        """Return the rates that depend on time, as [reaction][state]. They are NaN where they are faulty."""
        time = min(max(time, self._start + self._margin), self._times[-1] - self._margin)
        known = self._states.leaves(self._laws, self._counts, time)
        rates = np.zeros(self._can_fire.shape)
        for row, law in zip(rates, self._laws, strict=True):
            row[:] = evaluate(law, known)
        return np.where(self._can_fire, np.where((rates >= 0) & (rates < np.inf), rates, np.nan), 0.0)

    def generator(self, time: float) -> Any:
        """Return the generator at one time, as a sparse matrix [to][from]."""
        pairs = zip(self._moves, np.fmax(self.rates(time), 0), strict=True)
        return sum((moves @ sparse.diags_array(rates) for moves, rates in pairs), self._steady)

    def _derivative(self, time: float, probabilities: Vector) -> Any:
        flows = np.fmax(self.rates(time), 0) * probabilities
        return sum((m @ flow for m, flow in zip(self._moves, flows, strict=True)), self._steady @ probabilities)

    def evolve(self, probabilities: Vector) -> Iterator[tuple[bool, Vector]]:
        """Yield (True, probabilities) at each sample time and (False, probabilities) after each step."""
        from scipy.integrate import DOP853, Radau  # slow to import

        start, stop, size = self._start, self._times[-1], len(probabilities)
        firings = (stop - start) * max(-self.generator(time).diagonal().min() for time in (start, stop))
        rtol, options = min(max(self._tolerance, 1e-12), 1e-6), dict[str, Any]()
        if firings > _STIFF and size <= _MAX_IMPLICIT_STATES:
            rtol = 0.1 * rtol ** (2 / 3)  # as in RADAU5, whose error estimate is of a lower order than its steps
            options["jac"] = lambda time, _: self.generator(time).tocsc()
        elif 4 * firings * self._work > _MAX_WORK:
            raise _too_slow(size)
        options |= {"rtol": rtol, "atol": rtol / (10 * size) * min(1, self._tolerance / 1e-12)}
        method, calls = Radau if "jac" in options else DOP853, 0
        for time in self._times:  # the solver starts anew at each, since its dense output is less accurate
            if time > start:
                solver = method(self._derivative, start, probabilities, time, **options)
                while solver.t < time:
                    if solver.step() or (calls + solver.nfev) * self._work > _MAX_WORK:
                        raise _too_slow(size)
                    self._check(solver.t, solver.y)
                    yield False, solver.y.clip(0)
                start, probabilities, calls = time, solver.y.clip(0), calls + solver.nfev
            yield True, probabilities

    def _check(self, time: float, probabilities: Vector) -> None:
        """Refuse a rate that is faulty in states that matter."""
        at_risk = np.isnan(self.rates(time)) * probabilities
        if at_risk.sum() > self._tolerance / 2:
            reaction, state = np.unravel_index(at_risk.argmax(), at_risk.shape)
            raise self._states.fault(int(state), self._reactions[reaction], time)


def _generator(rates: Any) -> Any:
    return (rates - sparse.diags_array(rates.sum(axis=0))).tocsr()


def _too_slow(size: int) -> SimulationError:
    message = f"the distribution needs too many steps on {size:,} states, with its rates that depend on time"
    return SimulationError(str(Diagnostic(message, hint=f"shorten the time or slow the fastest reaction; {TOO_LARGE}")))
