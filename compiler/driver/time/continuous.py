"""Solves for the continuous variables between firings, which methods then need know nothing of.

The solver steps ahead of the run, as if no firing would change a derivative. Its dense output gives the variables at
any time within the step, and bounds on them over a window, against which rates are thinned. A firing or an event that
does change a derivative discards the rest of the step. Other firings cost nothing here.
"""

import math

import numpy as np

from rxn.compiler.abi import Status
from rxn.compiler.driver.changes import Changes
from rxn.compiler.integrator.rosenbrock import DEFAULT_RTOL, Failure, Rosenbrock
from rxn.compiler.integrator.system import Flux, OdeSystem
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.plan.plan import PlannedVariables, VariableField

_REACH = 8.0
"""A step ends within this multiple of the time so far. The last sample time has no say, so that it changes no run."""
_FIRST_REACH = 4096.0
"""The solver's first step is a small share of this span."""


class ContinuousVariables:
    """Emits scalar code that keeps the variables of one lane."""

    def __init__(self, changes: Changes, planned: PlannedVariables) -> None:
        self.k, self.run, self._changes, self._planned = changes.k, changes.run, changes, planned
        k, run = self.k, self.run
        self._count, self._first = len(planned.derivatives), run.plan.counts
        fluxes = [Flux(derivative, ((unknown, 1),)) for unknown, derivative in enumerate(planned.derivatives)]
        system = OdeSystem(self._count, fluxes)
        self._solver = Rosenbrock(k, system, lambda voxel, op, index: run.values[index], DEFAULT_RTOL, None)
        self._is_first, self._is_moving = k.scalar("is first step", np.int64), k.scalar("is moving", np.int64)
        self._shown = k.array("shown variables", self._count)
        self._held = run.expressions("held parts", [part for _, part in planned.held])

    @property
    def next_due(self) -> Value:
        """The end of the solver's step, up to which the variables are known."""
        return self._solver.reached.get()

    def reset(self) -> None:
        self._is_first.set(1)
        self._is_moving.set(0)

    @subroutine()
    def show(self, time: Value) -> None:
        """Emit code that writes the variables at a time within the step to the run's values, unless they are paused."""
        k, dense = self.k, self._solver.dense
        with k.when(self._is_moving != 0):
            fraction = dense.fraction(time.max(dense.start))
            with k.range(0, self._count) as unknown:
                self.run.values[self._first + unknown] = self._shown[unknown] = dense.value(unknown, fraction)

    def pause(self) -> None:
        """Emit code that brings the variables to `run.time`, where they stay for events to read and set."""
        self.show(self.run.time)
        self._is_moving.set(0)

    @subroutine()
    def resume(self) -> None:
        """Emit code that makes the variables known for some time ahead, given all that has changed at this instant."""
        k, run, solver = self.k, self.run, self._solver
        is_outdated = k.variable((self._is_first != 0) | self._changes.stale)
        with k.range(0, self._count) as unknown:
            is_outdated.set(is_outdated | (run.values[self._first + unknown] != self._shown[unknown]))
        if held := self._planned.held:
            with k.range(0, len(held)) as n:
                new, old = self._held.value(n), run.values.at(held[0][0] + n)
                is_outdated.set(is_outdated | ((new != old) & ((new == new) | (old == old))))
                old.set(new)
        with k.when(is_outdated):
            self._restart()
        until = run.time + (run.time == 0).select(1.0, _REACH * abs(run.time))
        with k.loop() as loop:
            loop.exit_if(solver.reached > run.time)
            solver.step(True, until, until.min(run.inputs.next_due) if run.inputs else until)
            run.spend(solver.cost)
            with k.when(solver.failure != Failure.NONE, rarely=True):
                culprit = self._first + solver.fastest()
                run.fail_if(solver.failure == Failure.UNDEFINED_RATE, Status.BAD_DERIVATIVE, culprit)
                run.fail_if(True, Status.SOLVER_STALLED, culprit)
        self._is_moving.set(1)
        self.show(run.time)  # steps that are too short to show in the time may have moved them

    def _restart(self) -> None:
        k, run, solver = self.k, self.run, self._solver
        with k.range(0, self._count) as unknown:
            solver.dense.initial[unknown] = run.values[self._first + unknown]
        solver.restart(run.time, run.time + _FIRST_REACH, self._is_first != 0)
        solver.note_progress()
        self._is_first.set(0)
        if run.plan.window:
            run.values[run.plan.window.end] = run.time  # its bounds no longer hold

    @subroutine()
    def bound(self, end: Value) -> None:
        """Emit code that sets each `VariableField` for the span from `run.time` to `end`."""
        k, run, dense = self.k, self.run, self._solver.dense
        first, last = dense.fraction(run.time), dense.fraction(end)
        with k.range(0, self._count) as unknown:
            fields = self._planned.first_field + unknown * len(VariableField)
            (low, high), error = dense.bounds(unknown, first, last), self._solver.error(unknown)
            run.values[fields + VariableField.LOW], run.values[fields + VariableField.HIGH] = low, high
            run.values[fields + VariableField.FLOOR] = (low >= -error).select(0.0, -math.inf)
            run.values[fields + VariableField.ERROR] = error
        run.spend(10 * self._count)
