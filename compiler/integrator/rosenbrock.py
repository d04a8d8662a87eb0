"""The solver: adaptive steps of a Rosenbrock method, which takes one Jacobian and one factorisation a step.

A step has no branch on the run, so each vector lane can take one of its own length, and accept or reject it alone.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

import numpy as np

from rxn.compiler.integrator import tableau
from rxn.compiler.integrator.crossings import Crossings
from rxn.compiler.integrator.dense_output import DenseOutput
from rxn.compiler.integrator.discontinuities import Discontinuities
from rxn.compiler.integrator.equations import Equations
from rxn.compiler.integrator.pulses import PulseGuard, steep_parts
from rxn.compiler.integrator.system import OdeSystem, VoxelLoad
from rxn.compiler.integrator.tableau import STAGES
from rxn.compiler.integrator.tolerances import Tolerances
from rxn.compiler.integrator.vectors import Vectors
from rxn.compiler.integrator.zeros import ZeroGuard, unknowns_in_divisors
from rxn.compiler.ir import Builder, Value, Variable, subroutine
from rxn.compiler.structures.bicgstab import BiCGStab

DEFAULT_RTOL = 1e-8
_FIRST_STEP = 1e-6
"""As a share of the whole run."""
_SAFETY, _MIN_FACTOR, _MAX_FACTOR = 0.9, 0.1, 6.0
_EMBEDDED_WEIGHT, _DEFECT_WEIGHT = 0.1, 0.05
"""The estimates are those of order 4, and overstate the error of the solution of order 5 that is kept."""
_RESIDUAL_SHARE = 1e-3
"""Of the tolerance, which an iterative solution of a stage may leave. The stages enter with weights of up to 100."""
_MAX_SHORT_STEPS = 128
_REJECTION_WEIGHT, _MAX_SETBACKS, _HOP_GROWTH = 3, 256, 32.0
STALL_STEPS = 100_000
_STALL_SHARE = 1e-6
"""The solver gives up when `STALL_STEPS` attempts cover less than this share of the run."""


class Failure(IntEnum):
    NONE = 0
    UNDEFINED_RATE = 1
    """A rate of change is not finite at the time reached."""
    STALLED = 2


class Rosenbrock:
    """Write the unknowns to `dense.initial` and `restart`. Each `step` then leaves `dense` valid up to `reached`."""

    def __init__(self, k: Builder, system: OdeSystem, load: VoxelLoad, rtol: float, atol: float | None) -> None:
        self.k, self.system, self._other_load = k, system, load
        vectors = self._vectors = Vectors(k, system.size)
        self.dense = DenseOutput(vectors, system)
        self.reached, self.failure = k.scalar("ode reached"), k.scalar("ode failure", np.int64)
        self.first_rates = vectors.new("first rates")
        """The right-hand side at the start of the last step."""
        self._next_span, self._is_hop = k.scalar("ode next span"), k.scalar("ode hop", np.int64)
        self._short_steps = k.scalar("ode short steps", np.int64)
        self._setbacks = k.scalar("ode setbacks", np.int64)
        self._attempts, self._checked_at = k.scalar("ode attempts", np.int64), k.scalar("ode checked at")

        fluxes, triggers = system.autonomous(vectors.length)
        found = Discontinuities(system.unknowns if system.has_clock else -1)
        fluxes = [flux._replace(rate=found.lock(flux.rate)) for flux in fluxes]
        for trigger in triggers:
            found.watch(trigger)
        self._crossings = Crossings(self.dense, system, found, load, rtol) if found.switches else None
        steep = [part for part in dict.fromkeys(steep_parts([f.rate for f in fluxes])) if found.varies(part.argument)]
        self._guard = PulseGuard(self.dense, system, steep, found.varies, self._load) if steep else None
        self._equations = Equations(vectors, system, fluxes, self._load)
        self._tolerances = Tolerances(vectors, system, self.dense.initial, rtol, atol)
        self._zeros = None
        if divided := sorted(unknowns_in_divisors([flux.rate for flux in fluxes])):
            allowed = self._tolerances.allowed
            self._zeros = ZeroGuard(self.dense, vectors, system, divided, self._equations, self.first_rates, allowed)

        self._stages, self._coupled = vectors.new("stages", STAGES + 1), vectors.new("coupled")
        self._weights = k.columns("ode tableau", [tableau.ARGUMENTS.ravel(), tableau.COUPLINGS.ravel()])
        self._dense_weights = k.columns("ode dense weights", tableau.DENSE_OUTPUT)
        matrix, self._iteration = self._equations.matrix, None
        if not matrix.is_complete:
            self._residual_limits = vectors.new("residual limits")
            self._iteration = BiCGStab(matrix, "ode iteration", self._residual_limits, _RESIDUAL_SHARE * rtol)
        self.is_unrolled = self._equations.is_unrolled and matrix.is_unrolled
        self._first_time = k.scalar("first time")
        self.cost = 30 * matrix.entries * (1 if matrix.is_complete else 20) + 40 * system.voxels * len(fluxes) + 200
        """The work of one step, in roughly nanoseconds."""

    @subroutine()
    def restart(self, time: Value, until: Value, is_first: Value) -> None:
        """Go on from the unknowns in `dense.initial`. This is code for one run."""
        dense = self.dense
        for each in (self.reached, dense.start):
            each.set(time)
        dense.span.set(0.0)
        self._set_clocks(0.0)
        self._tolerances.restart(is_first)
        with self.k.range(0, self._vectors.length) as index:
            for term in dense.terms:
                term[index] = 0.0
        dense.sum_totals()
        self.failure.set(Failure.NONE)
        self._is_hop.set(0)
        self._short_steps.set(0)
        self._setbacks.set(0)
        with self.k.when(is_first):
            self._next_span.set(_FIRST_STEP * (until - time))
            self._first_time.set(time)
            self.note_progress()
        if self._guard:
            self._guard.restart()
        if self._crossings:
            self._crossings.restart(time, is_first)

    def note_progress(self) -> None:
        """Emit code that counts the steps without headway afresh."""
        self._attempts.set(0)
        self._checked_at.set(self.reached)

    def error(self, index: Value) -> Value:
        """Return how far an unknown may be from the true solution. This is code for one run."""
        return self._tolerances.error_so_far(index)

    def fastest(self) -> Value:
        """Return the index of the unknown that changes fastest, or whose rate of change is not a number."""
        k, system = self.k, self.system
        fastest, culprit = k.variable(-1.0), k.variable(0)
        with k.range(0, system.voxels) as voxel, k.range(0, system.unknowns) as unknown:
            speed = abs(self.first_rates[voxel * system.stride + unknown]).min(math.inf)
            with k.when(speed > fastest):
                fastest.set(speed)
                culprit.set(voxel * system.stride + unknown)
        return culprit.get()

    @subroutine()
    def step(self, is_active: Value, until: Value, stop: Value) -> None:
        """Attempt one step, to `stop` at most, in each active lane. The others are spoilt. The run ends at `until`."""
        k, dense, start = self.k, self.dense, self.reached.get()
        dense.move_start(start)
        self._set_clocks(start)
        # A step that is too short to show in the time is still taken, so that the fastest transients are followed.
        time_scale = self._time_scale(until)
        shortest = 2.0**-46 * (abs(start) + 1e-12 * time_scale)
        is_hop = self._is_hop != 0
        wanted = is_hop.select(self._next_span.max(2 * shortest), self._next_span).min(stop - start)
        span = (wanted > shortest).select((start + wanted) - start, wanted)
        dense.span.set(span)

        self._take_stages(is_active, span, time_scale)
        error = self._set_dense_output(is_hop, span, span <= 4 * shortest)
        overreach = self._guard.overreach(span <= 1e3 * shortest) if self._guard else k.value(0.0)
        if self._zeros:
            overreach = self._zeros.overreach(is_active & (error <= 1)).max(overreach)
        is_accepted = (error <= 1) & (overreach <= 1) & (self.failure == Failure.NONE)
        self._keep_or_discard(is_accepted, span)
        self.reached.set(is_accepted.select(dense.end, start))

        root = k.intrinsic("sqrt", k.intrinsic("sqrt", error))  # near enough to the fifth root that the order calls for
        factor = (_SAFETY / root).min(_MAX_FACTOR).min((0.8 / overreach).min(math.inf)).max(_MIN_FACTOR)
        is_held = self._is_held(is_accepted)
        self._next_span.set(span * is_held.select(_HOP_GROWTH, (error < math.inf).select(factor, 0.25)))
        # A rate may be undefined just past a switch, which no stage can then reach. One Euler step gets there.
        is_blocked = ~(error < math.inf) & (span <= shortest)
        self._is_hop.set((is_blocked | self._is_stuck(span <= shortest) | is_held) & ~is_hop)
        self._check_progress(time_scale)
        dense.sum_totals()
        if self._crossings:
            with self._each_run(is_active & is_accepted):
                self.reached.set(self._crossings.cut_step(self._time_scale(until)))  # now of this run's lane alone

    def _time_scale(self, until: Value) -> Value:
        return abs(until).max(-self._first_time)

    def _take_stages(self, is_active: Value, span: Value, time_scale: Value) -> None:
        k, at, equations, length = self.k, self._vectors.at, self._equations, self._vectors.length
        (arguments, couplings), inverse = self._weights, 1 / span
        with k.range(0, STAGES + 1) as stage:
            with self._vectors.blocks() as index:
                shift, coupled = self._vectors.variable(0.0), self._vectors.variable(0.0)
                with k.range(0, stage) as earlier:
                    value = at(self._stages, earlier * length + index).get()
                    shift += arguments[stage * STAGES + earlier] * value
                    coupled += couplings[stage * STAGES + earlier] * value
                at(equations.argument, index).set(at(self.dense.initial, index) + shift)
                at(self._coupled, index).set(coupled * inverse)
            equations.evaluate()
            is_defined = k.variable(self._is_finite())
            with k.when((is_active & ~is_defined).any(), rarely=True):
                self._retry_at_zero(is_defined)
            with k.when(stage == 0):
                self.failure.set(is_defined.select(Failure.NONE, Failure.UNDEFINED_RATE))
                with self._vectors.blocks() as index:
                    at(self.first_rates, index).set(at(equations.rates, index))
                self._factor(span, time_scale)
            self._solve(stage * length)

    def _solve(self, first: Value) -> None:
        """Emit code that solves for the stage that starts at `first`."""

        def right_side(row: Value | int) -> Value:
            return self._equations.rates[row] + self._coupled[row]

        if not self._iteration:
            self._equations.matrix.solve(right_side, lambda row: self._stages.at(first + row))
            return
        self._iteration.solve(right_side)
        with self.k.range(0, self.system.size) as row:
            self._stages[first + row] = self._iteration.solution[row]

    def _is_finite(self) -> Value:
        checksum = self._vectors.variable(0.0)
        with self._vectors.blocks() as index:
            checksum += 0 * self._vectors.at(self._equations.rates, index)
        return self._vectors.all(checksum == 0)

    def _retry_at_zero(self, is_defined: Variable) -> None:
        """An amount that has run out may come out just below zero, where a root of it is undefined. It counts as 0."""
        with self._vectors.blocks() as index:
            amount = self._vectors.at(self._equations.argument, index)
            amount.set((self._tolerances.is_nearly_positive(index) & (amount < 0) & ~is_defined).select(0.0, amount))
        self._equations.evaluate()
        is_defined.set(self._is_finite())

    def _factor(self, span: Value, time_scale: Value) -> None:
        matrix, at = self._equations.matrix, self._vectors.at
        self._equations.differentiate()
        is_sliding = self._crossings.is_sliding != 0 if self._crossings else self.k.value(False)
        self._tolerances.begin_step(matrix, self._equations.cancelled, span, is_sliding)
        shift = 1 / (tableau.GAMMA * span)
        with self.k.range(0, matrix.size) as row:
            matrix.values[matrix.diagonal[row]] += shift
        if self._iteration:
            with self._vectors.blocks() as index:
                at(self._residual_limits, index).set(_RESIDUAL_SHARE * at(self._tolerances.allowed, index))
        (self._iteration or matrix).factor()
        self._tolerances.note_feedback(matrix, shift, time_scale)

    def _set_dense_output(self, is_hop: Value, span: Value, is_instant: Value) -> Value:
        """Set the terms of the dense output, and return the largest ratio of an error to its tolerance."""
        k, at, length = self.k, self._vectors.at, self._vectors.length
        worst = self._vectors.variable(0.0)
        with self._vectors.blocks() as index:
            terms = [self._vectors.variable(0.0) for _ in self.dense.terms]
            with k.range(0, STAGES) as stage:
                for term, weights in zip(terms, self._dense_weights, strict=True):
                    term += weights[stage] * at(self._stages, stage * length + index)
            euler = span * at(self.first_rates, index)
            for number, (array, term) in enumerate(zip(self.dense.terms, terms, strict=True)):
                at(array, index).set(is_hop.select(0.0 if number else euler, term))
            embedded, defect = (abs(at(self._stages, row * length + index)) for row in (STAGES - 1, STAGES))
            # An unknown at 0 has next to no tolerance, and would forbid even the hop of an instant.
            hop = (is_instant & (at(self.dense.initial, index) == 0)).select(0 * euler, euler)
            error = is_hop.select(hop, (_EMBEDDED_WEIGHT * embedded).max(_DEFECT_WEIGHT * defect) + 0 * terms[0])
            ratio = self._tolerances.ratio(index, error, at(self.dense.terms[0], index), span)
            worst.set((ratio == ratio).select(ratio.max(worst), math.inf))
        return self._vectors.largest(worst)

    def _keep_or_discard(self, is_accepted: Value, span: Value) -> None:
        at = self._vectors.at
        with self._vectors.blocks() as index:
            for term in self.dense.terms:
                at(term, index).set(is_accepted.select(at(term, index), 0.0))
            error = at(self._stages, (STAGES - 1) * self._vectors.length + index)
            self._tolerances.end_step(index, is_accepted.select(span, 0.0), at(self.dense.terms[0], index), error)

    def _is_stuck(self, is_short: Value) -> Value:
        """Return whether many steps in a row were too short to show in the time.

        That happens where a rate leaves 0 like a root of the time, so that no step from there is short enough.
        """
        if not self.system.has_clock:
            return self.k.value(False)
        self._short_steps.set(is_short.select(self._short_steps + 1, 0))
        return (self._short_steps + 1) % _MAX_SHORT_STEPS == 0

    def _is_held(self, is_accepted: Value) -> Value:
        """Return whether over a quarter of the steps have long been rejected, so that a longer Euler step is due.

        That happens where a rate leaves 0 like a root of an unknown, and only steps too short to show in it pass.
        The Euler step is accepted only if it changes nothing by more than its tolerance.
        """
        setbacks = is_accepted.select((self._setbacks - 1).max(0), self._setbacks + _REJECTION_WEIGHT)
        self._setbacks.set((setbacks > _MAX_SETBACKS).select(0, setbacks))
        return setbacks > _MAX_SETBACKS

    def _check_progress(self, time_scale: Value) -> None:
        self._attempts += 1
        is_due = self._attempts == STALL_STEPS
        is_stalled = is_due & (self.reached - self._checked_at < _STALL_SHARE * time_scale)
        self.failure.set(is_stalled.select(Failure.STALLED, self.failure))
        self._checked_at.set(is_due.select(self.reached, self._checked_at))
        self._attempts.set(is_due.select(0, self._attempts))

    def _set_clocks(self, time: Value | float) -> None:
        if self.system.has_clock:
            with self.k.range(0, self.system.voxels) as voxel:
                self.dense.initial[voxel * self.system.stride + self.system.unknowns] = time

    def _load(self, voxel: Value | int, op: str, index: Any) -> Value:
        if op == "mode" and self._crossings:
            return self._crossings.load_mode(voxel, index)
        return self._other_load(voxel, op, index)

    @contextmanager
    def _each_run(self, chosen: Value) -> Iterator[None]:
        with self.k.each_lane(chosen) if chosen.width > 1 else self.k.when(chosen):
            yield
