"""Chooses the windows of time over which `rxn.compiler.plan.time_bounds` bounds rates and triggers.

A window is halved until it fits. As the time nears a discontinuity, windows thus shrink down to
neighbouring floats, so a trigger fires at its true instant however briefly it holds.
"""

import numpy as np

from rxn.compiler.abi import Status
from rxn.compiler.driver.changes import Changes
from rxn.compiler.driver.limits import is_rate
from rxn.compiler.driver.time.continuous import ContinuousVariables
from rxn.compiler.ir import FLAG, Value, subroutine
from rxn.compiler.ir.elementary import next_up
from rxn.compiler.plan.plan import Window

_GROWTH = 2
_FIRST_SPAN = 2.0**-8
"""The span to try first and after a discontinuity, as a share of the time, or of 1 if that is more."""
_NARROW = 2.0**-30
_MAX_NARROW_WINDOWS = 200_000


class Windows:
    """Emits code that opens each window, and computes the bounds over it."""

    def __init__(self, changes: Changes, window: Window, variables: ContinuousVariables | None) -> None:
        self.k, self.run, self._changes, self._window = changes.k, changes.run, changes, window
        k, run = self.k, self.run
        self._variables = variables
        self.end, self._span = run.values.at(window.end), run.values.at(window.span)
        self._narrow = k.scalar("narrow windows", np.int64)
        self._bounds = run.expressions("window bounds", [bound for _, bound in window.bounds])
        self._bound_index = k.table("window bound index", [index for index, _ in window.bounds])
        self._rates = run.expressions("timed rates", [rate for _, rate in window.rates], rates=True)
        self._reaction = k.table("timed reactions", [reaction for reaction, _ in window.rates])
        self._waste = run.expressions("window waste", [window.waste], rates=True)
        self._longest = run.expressions("longest window", [window.longest], rates=True)

    def reset(self) -> None:
        self._narrow.set(0)

    @subroutine(FLAG)
    def fits(self) -> Value:
        """Return whether the bounds are tight enough. A new window visits every voxel, so each may waste as much."""
        return (self._span == 0) | (self._waste.value(0) <= self.run.plan.voxels)

    @subroutine()
    def renew(self) -> None:
        """Emit code that opens a new window, unless the present one still fits."""
        k, run, window = self.k, self.run, self._window
        with k.when((run.time < self.end) & ~self._changes.stale):
            with k.when(self.fits()):
                k.leave()
        if self._variables:
            self._variables.bound(run.time)
        with run.everywhere(), k.range(0, len(window.rates)) as n:
            run.fail_if(~is_rate(self._rates.value(n)), Status.BAD_RATE, self._reaction[n])
        span = k.variable((self._span > 0).select(self._span * _GROWTH, abs(run.time).max(1.0) * _FIRST_SPAN))
        with k.loop() as loop:
            self.end.set((run.time + span.min(2.0**1000)).max(next_up(run.time)))
            if self._variables:
                self.end.set(self.end.min(self._variables.next_due))
                span.set(span.min(self.end - run.time))
                self._variables.bound(self.end)
            self._span.set((self.end > next_up(run.time)).select(self.end - run.time, 0.0))
            if run.inputs:
                run.inputs.bound(self.end)
            with k.range(0, len(window.bounds)) as n:
                run.values[self._bound_index[n]] = self._bounds.value(n)
            run.spend(20 * (len(window.bounds) + run.plan.voxels * len(window.rates)))
            waste = k.variable(0.0)
            with run.everywhere():
                waste += self._waste.value(0)
            is_long = self._span > self._longest.value(0) * run.time_scale
            loop.exit_if((self._span == 0) | ((waste <= run.plan.voxels) & ~is_long))
            span *= 0.5
        self._narrow.set((self._span <= abs(run.time) * _NARROW).select(self._narrow + 1, 0))
        run.fail_if(self._narrow > _MAX_NARROW_WINDOWS, Status.NO_WINDOW)
        self._changes.variable_changed(k.value(window.span))
        with k.range(0, len(window.bounds)) as n:
            self._changes.variable_changed(self._bound_index[n])
