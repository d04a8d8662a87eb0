"""The error that a step may make in each unknown.

Unless the user gives an absolute tolerance, each unknown is held to a share of its own size, however small. So moles
can stand beside molecules, and a population that has all but died out regrows on time. There are two exceptions:

- An unknown that sets out from zero may grow like a high power of time, which no step follows to a share of its size.
  It has an absolute tolerance until it grows no faster than the square, but only as far as that growth will dilute its
  errors. Growth by feedback, as of a population, dilutes none.
- No unknown is held closer than the rounding of those that drive it allows.
"""

import math

from rxn.compiler.integrator.dense_output import NEGLIGIBLE
from rxn.compiler.integrator.system import OdeSystem
from rxn.compiler.integrator.vectors import Vectors
from rxn.compiler.ir import Array, Value, subroutine
from rxn.compiler.structures.sparse_lu import SparseLU

_SMALLEST = 1e-5 * NEGLIGIBLE
_TAKE_OFF = 1e-3
"""The size to which the absolute tolerance of an unknown that sets out from zero refers, beside the smallest other."""
_GATHERED = 10
"""The error after many steps, in tolerances."""
_ROUNDING = 2e-14
_SLIDING = 1e-5
"""The share of the tolerance that holds while sliding. The depth in the boundary layer tells when to leave it."""


class Tolerances:
    def __init__(self, vectors: Vectors, system: OdeSystem, state: Array, rtol: float, atol: float | None) -> None:
        k = self.k = vectors.k
        self._vectors, self._system, self._state, self._rtol, self._atol = vectors, system, state, rtol, atol
        self._take_off, self._step_rtol = k.scalar("ode take-off tolerance"), k.scalar("ode step rtol")
        self._age = vectors.new("age")
        """How long an unknown has been growing from zero, or infinity once it has settled."""
        self._peak, self._allowed = vectors.new("peak"), vectors.new("allowed")
        self._settled = vectors.new("allowed once settled")
        self._inverse_pivots, self._shift = vectors.new("inverse pivots"), k.scalar("ode shift")
        self._least_growth = k.scalar("ode least growth")

    @property
    def allowed(self) -> Array:
        """The tolerances at the start of the step."""
        return self._allowed

    @subroutine()
    def restart(self, is_first: Value) -> None:
        k, smallest = self.k, self.k.variable(math.inf)
        with k.range(0, self._vectors.length) as index:
            size = abs(self._state[index])
            self._age[index] = (size == 0).select(0.0, is_first.select(math.inf, self._age[index]))
            self._peak[index] = is_first.select(size, self._peak[index])
            smallest.set((size == 0).select(smallest, size.min(smallest)))
        with k.when(is_first):
            self._take_off.set(self._rtol * _TAKE_OFF * (smallest < math.inf).select(smallest.min(1.0), 1e-20))

    def begin_step(self, matrix: SparseLU, cancelled: Array, span: Value, is_sliding: Value) -> None:
        """Emit code that sets `allowed`, while `matrix` holds minus the Jacobian. See `Equations.cancelled`."""
        k, state, at = self.k, self._state, self._vectors.at
        self._step_rtol.set(is_sliding.select(max(_SLIDING * self._rtol, _ROUNDING), self._rtol))
        with self._vectors.blocks() as index:
            at(self._settled, index).set(self._step_rtol * abs(at(state, index)) + (self._atol or _SMALLEST))
        with k.range(0, matrix.size) as row:
            turnover = k.variable(cancelled[row])
            with k.range(matrix.first[row], matrix.stop[row]) as place:
                turnover += abs(matrix.values[place] * state[matrix.column[place]])
            self._settled[row] += _ROUNDING * span * turnover / (1 + span * abs(matrix.values[matrix.diagonal[row]]))
        with self._vectors.blocks() as index:
            take_off = 0.0 if self._atol else (at(self._age, index) < math.inf).select(self._take_off, 0.0)
            at(self._allowed, index).set(at(self._settled, index) + take_off)

    def note_feedback(self, matrix: SparseLU, shift: Value, time_scale: Value) -> None:
        """Take note of the factors of `shift` less the Jacobian, whose pivots are below `shift` by rates of growth."""
        with self.k.range(0, matrix.size) as row:
            self._inverse_pivots[row] = matrix.values[matrix.diagonal[row]]
        self._shift.set(shift)
        # In space, the far tails of whatever spreads would set the pace for all the run.
        self._least_growth.set(1 / time_scale if self._system.voxels == 1 else 0.0)

    def ratio(self, index: Value, error: Value, change: Value, span: Value) -> Value:
        """Return the ratio of a block of errors to their tolerances."""
        at = self._vectors.at
        before, after = abs(at(self._state, index)), abs(at(self._state, index) + change)
        allowed = at(self._settled, index) + self._step_rtol * (after - before).max(0.0)
        if not self._atol:
            # Only powers of time above the fourth leave errors, which they dilute until feedback or the run's end.
            age = at(self._age, index) + span
            maturity = age * (self._shift - 1 / at(self._inverse_pivots, index)).max(self._least_growth)
            diluted = self._rtol * after.max(abs(error)) / ((maturity * maturity) * (maturity * maturity))
            allowed += (age < math.inf).select(diluted.min(self._take_off), 0.0)
        return abs(error) / allowed

    def end_step(self, index: Value, span: Value, change: Value, error: Value) -> None:
        """Take note of a block's change over an accepted step. A `span` of 0 stands for a rejected one."""
        at = self._vectors.at
        age, peak, size = at(self._age, index), at(self._peak, index), abs(at(self._state, index) + change)
        gain = size - abs(at(self._state, index))
        has_settled = (gain * (age + span) <= 2 * size * span) & (abs(error) <= 1e-4 * size) & (span > 0)
        age.set((size == 0).select(0.0, has_settled.select(math.inf, age + span)))
        peak.set(size.max(peak))

    def error_so_far(self, index: Value) -> Value:
        """Return a generous estimate of the error that one unknown has gathered."""
        return _GATHERED * (self._allowed[index] + self._rtol * self._peak[index])

    def is_nearly_positive(self, index: Value) -> Value:
        """Return whether a block of unknowns is not below zero, as far as the errors so far can tell."""
        at = self._vectors.at
        return at(self._state, index) >= -_GATHERED * (at(self._allowed, index) + self._rtol * at(self._peak, index))
