"""The solution of the rate equations from one state onwards, a step at a time."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate

from rxn.runtime.ode.equations import Equations, Reals
from rxn.runtime.ode.turns import Turns

_SOLVERS = {"lsoda": integrate.LSODA, "bdf": integrate.BDF, "radau": integrate.Radau}
_MOST_DENSE = 500
"""Up to this many unknowns LSODA's dense Jacobian is the faster."""
_SHORTEST = 2.0**-46
"""A span, relative to the time, that no solver can step."""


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
        self._undefined_at: float | None = None
        self._name = solver if solver != "auto" else "lsoda" if equations.size <= _MOST_DENSE else "bdf"
        self._tolerances = {"rtol": rtol, "atol": atol or rtol * 1e-3 * self._smallest_scale()}

    def step(self) -> None:
        if not self._stops:
            self._stops = self._turns.ahead(self.reached, self._end, self._equations.values)[::-1]
        start, state, stop = self.reached, self._state, self._stops[-1]
        slope = None if self._solver else self._rates(start, state)
        if self._undefined_at is not None:
            raise Undefined
        if slope is not None and (stop - start <= _SHORTEST * stop or not len(state)):
            self.at = lambda time: state + (time - start) * slope
            self._arrive(stop, self.at(stop))
            return
        with warnings.catch_warnings(record=True) as complaints, np.errstate(all="ignore"):
            warnings.simplefilter("always")
            self._solver = solver = self._solver or self._start(stop)
            message = solver.step()
        if self._undefined_at is not None:
            self._draw_back(self._undefined_at)
        elif solver.status == "failed" or not np.isfinite(solver.y).all():
            raise GaveUp(str(complaints[-1].message) if complaints else message or "an amount overflowed")
        else:
            self.at = solver.dense_output()
            self._arrive(solver.t, solver.y.copy())

    def _arrive(self, time: float, state: Reals) -> None:
        self.reached, self._state = time, state
        if time >= self._stops[-1]:
            self._stops.pop()
            self._solver = None

    def _draw_back(self, failed: float) -> None:
        """A step that is too long may try a state that the solution never reaches."""
        if failed - self.reached <= _SHORTEST * failed:
            self._equations.rates(failed, self._undefined_in)
            raise Undefined
        self._stops.append((self.reached + min(failed, self._stops[-1])) / 2)
        self._solver = self._undefined_at = None

    def _start(self, stop: float) -> Any:
        def jacobian(time: float, state: Reals) -> Any:
            matrix = self._equations.jacobian(time, state)
            return matrix.toarray() if self._name == "lsoda" else matrix

        return _SOLVERS[self._name](self._rates, self.reached, self._state, stop, jac=jacobian, **self._tolerances)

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
