"""The solution of the rate equations from one state onwards, a step at a time."""

import warnings
from collections import deque
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import integrate

from rxn.compiler.methods.ode.rate_equations import LAW_PIECES
from rxn.runtime.execution.ode.equations import Equations, Reals
from rxn.runtime.execution.ode.turns import Turns, shortest_span

_SOLVERS = {"lsoda": integrate.LSODA, "bdf": integrate.BDF, "radau": integrate.Radau}
_MAX_DENSE = 500
"""Up to this many unknowns LSODA's dense Jacobian is the faster."""
_STUCK_STEPS = 500
_MAX_CROSSINGS = 16


class Undefined(Exception):
    """A rate is not finite in the state that the equations were left in."""


class GaveUp(Exception):
    """With the solver's reason."""


class Solution:
    def __init__(self, equations: Equations, turns: Turns, end: float, solver: str, rtol: float, atol: Any) -> None:
        self._equations, self._turns, self._end = equations, turns, end
        equations.take_in_constants()
        self.reached, self._state = equations.time, equations.state
        self.at: Callable[[float], Reals] = lambda time: self._state
        """The state at any time of the last step."""
        self._stops: list[float] = []
        self._solver: Any = None
        self._origin = self.reached
        self._recent: deque[float] = deque(maxlen=_STUCK_STEPS)
        self._undefined_at: float | None = None
        self._name = solver if solver != "auto" else "lsoda" if equations.size <= _MAX_DENSE else "bdf"
        self._tolerances = {"rtol": rtol, "atol": atol or rtol * 1e-3 * self._smallest_scale()}

    def step(self) -> None:
        if not self._stops:
            self._stops = self._turns.ahead(self.reached, self._end, self._equations.values)[::-1]
        stop, shortest = self._stops[-1], shortest_span(self.reached, self._end)
        if stop - self.reached <= 2 * shortest or not len(self._state):
            self._hop(stop)
            return
        with warnings.catch_warnings(record=True) as complaints, np.errstate(all="ignore"):
            warnings.simplefilter("always")
            self._solver = solver = self._solver or self._start(stop)
            origin = self._origin
            message = solver.step()
        if self._undefined_at is not None:
            self._draw_back(self._undefined_at)
        elif message == solver.TOO_SMALL_STEP or self._is_stuck():
            self._hop(min(self.reached + max(shortest, self._harmless_span()), stop))  # over a jump in a law
        elif solver.status == "failed" or not np.isfinite(solver.y).all():
            raise GaveUp(str(complaints[-1].message) if complaints else message or "an amount overflowed")
        else:
            dense, end = solver.dense_output(), stop if solver.status == "finished" else min(origin + solver.t, stop)
            self._accept(lambda time: dense(time - origin), end, solver.y.copy())

    def _accept(self, at: Callable[[float], Reals], end: float, state: Reals) -> None:
        """Unless the step has passed over a pulse. It is then taken again, to end inside that."""
        if (pulse := self._hidden_pulse(at, end)) is None:
            self.at = at
            self._arrive(end, state)
        else:
            self._stops.append(pulse)
            self._solver = None

    def _hidden_pulse(self, at: Callable[[float], Reals], end: float) -> float | None:
        """A time, at or between jumps and turns of the laws, when one is not between its values at the step's ends."""
        equations, start = self._equations, self.reached
        crossings = [start]
        while len(crossings) <= _MAX_CROSSINGS and crossings[-1] < end:
            crossings.append(equations.first_crossing(LAW_PIECES, at, crossings[-1], end) or end)
        if crossings[1:] in ([], [end]):
            return None
        low, high = np.sort([equations.fluxes_at(time, at(time)) for time in (start, end)], axis=0)
        slack = 100 * self._tolerances["rtol"] * np.maximum(-low, high) + self._tolerances["atol"] / (end - start)
        for time in (time for pair in pairwise(crossings[1:]) for time in (pair[0], sum(pair) / 2) if time < end):
            fluxes = equations.fluxes_at(time, at(time))
            if ((fluxes < low - slack) | (fluxes > high + slack)).any():
                return time
        return crossings[-1] if crossings[-1] < end else None  # the rest of the step is not examined

    def _is_stuck(self) -> bool:
        self._recent.append(self.reached)
        is_stuck = len(self._recent) == _STUCK_STEPS and self.reached - self._recent[0] < 1e-11 * self.reached
        if is_stuck:
            self._recent.clear()
        return is_stuck

    def _harmless_span(self) -> float:
        """Over which no amount changes by as much as the tolerance."""
        room = self._tolerances["rtol"] * abs(self._state) + self._tolerances["atol"]
        with np.errstate(all="ignore"):
            return float(min(1e-10 * self.reached, 0.1 * np.min(room / abs(self._rates(self.reached, self._state)))))

    def _hop(self, stop: float) -> None:
        """One Euler step, too short to err."""
        start, state = self.reached, self._state
        slope = self._rates(start, state)
        if self._undefined_at is not None:
            raise Undefined
        self._solver, self.at = None, lambda time: state + (time - start) * slope
        self._arrive(stop, self.at(stop))

    def _arrive(self, time: float, state: Reals) -> None:
        self.reached, self._state = time, state
        if time >= self._stops[-1]:
            self._stops.pop()
            self._solver = None

    def _draw_back(self, failed: float) -> None:
        """A step that is too long may try a state that the solution never reaches."""
        if failed - self.reached <= 4 * shortest_span(self.reached, self._end):
            self._equations.rates(failed, self._undefined_in)
            raise Undefined
        self._stops.append((self.reached + min(failed, self._stops[-1])) / 2)
        self._solver = self._undefined_at = None

    def _start(self, stop: float) -> Any:
        """A solver counts time from its own start, so that its first steps can be as short as it likes."""
        origin = self._origin = self.reached

        def rates(elapsed: float, state: Reals) -> Reals:
            return self._rates(min(origin + elapsed, stop), state)

        def jacobian(elapsed: float, state: Reals) -> Any:
            matrix = self._equations.jacobian(min(origin + elapsed, stop), state)
            return matrix.toarray() if self._name == "lsoda" else matrix

        return _SOLVERS[self._name](rates, 0.0, self._state, stop - origin, jac=jacobian, **self._tolerances)

    def _rates(self, time: float, state: Reals) -> Reals:
        rates = self._equations.rates(time, state)
        if not np.isfinite(rates).all():
            # An amount that is zero within the tolerance may come out below it, where a root is undefined.
            state = np.where(state > -1e3 * self._tolerances["atol"], np.maximum(state, 0), state)
            rates = self._equations.rates(time, state)
            if not np.isfinite(rates).all():
                if self._undefined_at is None:
                    self._undefined_at, self._undefined_in = time, state
                return np.zeros_like(rates)
        return rates

    def _smallest_scale(self) -> float:
        """Amounts may be molecules or moles, so the absolute tolerance follows those that are there or are coming."""
        coming = self._equations.rates(self.reached, self._state) * (self._end - self.reached)
        sizes = abs(np.where(self._state != 0, self._state, coming))
        sizes = sizes[(sizes > 0) & (sizes < np.inf)]
        return min(1.0, max(sizes.min(), 1e-9 * sizes.max(), 1e-100)) if len(sizes) else 1e-20
