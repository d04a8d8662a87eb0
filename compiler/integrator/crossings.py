"""Finds where a step first changes the level of a switch, and keeps the levels. All of it is code for one run."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rxn.compiler.expressions.intervals import Interval, bounds
from rxn.compiler.integrator.cases import Cases
from rxn.compiler.integrator.dense_output import DenseOutput
from rxn.compiler.integrator.discontinuities import Discontinuities, Mode, Role
from rxn.compiler.integrator.system import OdeSystem, VoxelLoad, positions
from rxn.compiler.ir import FLAG, REAL, Value, Variable, subroutine
from rxn.compiler.ir.elementary import next_up
from rxn.dsl.model.maths.expressions import Expr

_MAX_FALSE_ALARMS = 200
"""Bounds that are this often too wide to decide are given up for the step, and the curvature of spans is tested.
After as many more false alarms, only their ends are."""
_FINEST = 1e-18
"""Of the whole run. Near time 0 the floats lie closer than is of any use."""
_MAX_REPEATS, _AT_ONCE, _CHATTER_PERIOD = 1000, 1e-13, 1e-5
"""An event that holds an amount at its threshold is set off again at once, without end. After so many repeats its
trigger is tested only once a period. The last two are shares of the whole run."""
_THINNEST_LAYER = 1e-200
"""Far above the smallest amounts that the solver resolves."""
_LAYER_TOLERANCES, _LAYER_INSTANTS = 4, 64
"""A boundary layer is this many times the tolerance wide, and takes at least this many floats of time to cross."""


def box(leaf: Expr) -> Interval | None:
    """Return the range of an unknown, as `low` and `high` leaves."""
    return Interval(Expr("low", value=leaf.value), Expr("high", value=leaf.value)) if leaf.op == "count" else None


class Crossings:
    def __init__(
        self, dense: DenseOutput, system: OdeSystem, found: Discontinuities, load: VoxelLoad, rtol: float
    ) -> None:
        k = self.k = dense.k
        self._dense, self._system, self._load, self._rtol = dense, system, load, rtol
        self._position = positions(k, system, "crossings")
        switches = list(found.switches)
        self._count = len(switches)
        self._modes = k.array("ode modes", system.voxels * len(switches) * len(Mode))
        self._steps, self.is_sliding = k.scalar("ode steps"), k.scalar("ode sliding", np.int64)
        self._repeats = k.scalar("ode trigger repeats", np.int64)
        """How many steps in a row a trigger has ended at once."""
        self._is_staircase, self._role = k.columns("ode switches", zip(*(s[1:] for s in switches), strict=True))
        ranges = [bounds(switch.function, box, lambda leaf: False) for switch in switches]
        self._functions = Cases(k, "ode switch functions", [[switch.function] for switch in switches])
        self._magnitudes = Cases(k, "ode switch magnitudes", [[found.magnitude(switch)] for switch in switches])
        self._ranges = Cases(k, "ode switch ranges", ranges)
        self._can_slide = any(switch.role <= Role.KINK for switch in switches)

    def load_mode(self, voxel: Value | int, index: Value | int) -> Value:
        return self._modes[voxel * (self._count * len(Mode)) + index]

    @subroutine()
    def restart(self, time: Value, is_first: Value) -> None:
        """Set every level afresh."""
        with self._each_switch() as (voxel, switch):
            level, steepness, _, last_fall = self._mode(voxel, switch)
            level.set(self._level(switch, self._function(voxel, switch, time)))
            steepness.set(0.0)
            last_fall.set(-math.inf)
        self._steps.set(0.0)
        self._repeats.set(is_first.select(0, self._repeats))
        self.is_sliding.set(0)

    @subroutine(REAL)
    def cut_step(self, time_scale: Value) -> Value:
        """Return the end of the step, or the first time in it at which a level changes. Update the levels to then."""
        k, start = self.k, self._dense.start
        end, triggered = k.variable(self._dense.end), k.variable(math.inf)
        self._steps += 1.0
        self.is_sliding.set(0)
        with self._each_switch() as (voxel, switch):
            is_trigger = self._role[switch] == Role.TRIGGER
            stop = is_trigger.select(triggered.min(end), end)
            found = self._first_change(voxel, switch, stop, _FINEST * time_scale)
            triggered.set((is_trigger & (found < stop)).select(found, triggered))
            end.set(is_trigger.select(end, found))
        self._repeats.set((triggered - start <= _AT_ONCE * time_scale).select(self._repeats + 1, 0))
        end.set(end.min((self._repeats > _MAX_REPEATS).select(start + _CHATTER_PERIOD * time_scale, triggered)))
        if self._can_slide:
            with self._each_switch() as (voxel, switch):
                self._enter_layer(voxel, switch, end.get(), _FINEST * time_scale)
        with self._each_switch() as (voxel, switch):
            self._update(voxel, switch, end.get())
        return end.get()

    @contextmanager
    def _each_switch(self) -> Iterator[tuple[Value, Value]]:
        """A trigger is on the whole system, so the first voxel's switch stands for it."""
        k = self.k
        with k.range(0, self._system.voxels) as voxel, k.range(0, self._count) as switch:
            with k.when((voxel == 0) | (self._role[switch] != Role.TRIGGER)):
                yield voxel, switch

    def _mode(self, voxel: Value, switch: Value) -> list[Variable]:
        return [self._modes.at((voxel * self._count + switch) * len(Mode) + field) for field in Mode]

    def _first_change(self, voxel: Value, switch: Value, stop: Value, finest: Value) -> Value:
        """Scan the step in spans that are halved while they may hold a change, and doubled when they do not."""
        k = self.k
        low, end = k.variable(self._dense.start), k.variable(stop)
        span = k.variable(end - low)
        doubts = k.variable((self._mode(voxel, switch)[Mode.STEEPNESS] == 0).select(2 * _MAX_FALSE_ALARMS, 0))
        with k.loop() as loop:
            loop.exit_if(low >= end)
            high = (span >= end - low).select(end, (low + span).max(next_up(low)))
            is_suspect = k.variable(~self._holds(voxel, switch, self._function(voxel, switch, high)))
            end.set(is_suspect.select(high, end))
            with k.when(~is_suspect & (doubts > 0)):
                with k.either(doubts > _MAX_FALSE_ALARMS) as (by_bounds, by_curvature):
                    with by_bounds:
                        is_suspect.set(~self._holds_throughout(voxel, switch, low, high))
                    with by_curvature:
                        is_suspect.set(self._may_turn_across(voxel, switch, low.get(), high))
                doubts -= is_suspect
            is_halved = is_suspect & (high > next_up(low)) & (high - low > finest)
            span.set(is_halved.select(0.5, 2.0) * (high - low))
            low.set(is_halved.select(low, high))
        return end.get()

    def _enter_layer(self, voxel: Value, switch: Value, time: Value, finest: Value) -> None:
        """Give a boundary layer to a switch that rises again just after it fell, and so would chatter."""
        k, start = self.k, self._dense.start
        level, steepness, threshold, last_fall = self._mode(voxel, switch)
        with k.when((self._role[switch] <= Role.KINK) & (steepness == 0) & (self._steps - last_fall <= 2)):
            midway = (start + time) / 2
            first, middle, last = (self._function(voxel, switch, at) for at in (start, midway, time))
            speed = (time > start).select(abs(last - first) / (time - start), 0.0)
            width = _LAYER_TOLERANCES * self._rtol * self._evaluate(self._magnitudes, voxel, switch, time)[0]
            width = width.max(_LAYER_INSTANTS * speed * finest.max(next_up(time) - time)).max(_THINNEST_LAYER)
            boundary = (self._is_staircase[switch] != 0).select(level + 1, 0.0)
            is_back = (abs(middle - boundary) <= width) | (time - start <= self._rtol * abs(time))
            with k.when((self._level(switch, last) == level + 1) & is_back & (last - boundary <= width)):
                steepness.set(1 / width)
                threshold.set(boundary)

    def _update(self, voxel: Value, switch: Value, time: Value) -> None:
        level, steepness, threshold, last_fall = self._mode(voxel, switch)
        value = self._function(voxel, switch, time)
        with self.k.when(~self._holds(voxel, switch, value)):
            falls = (steepness == 0).select(self._level(switch, value) < level, value < threshold)
            last_fall.set(falls.select(self._steps, -math.inf))
            level.set(self._level(switch, value))
            steepness.set(0.0)
        self.is_sliding += (steepness != 0) & (self._role[switch] == Role.JUMP)

    def _level(self, switch: Value, value: Value) -> Value:
        return (self._is_staircase[switch] != 0).select(self.k.intrinsic("floor", value), (value > 0).to(REAL))

    @subroutine(FLAG)
    def _holds(self, voxel: Value, switch: Value, value: Value) -> Value:
        """Return whether the switch keeps its mode at this value of its function. A kink's layer has two sides."""
        level, steepness, threshold, _ = self._mode(voxel, switch)
        depth, found = steepness * (value - threshold), self._level(switch, value)
        is_in_layer = (depth <= 1) & (depth >= (self._role[switch] == Role.KINK).select(-1.0, 0.0))
        return (steepness == 0).select((found == level) | ((found != found) & (level != level)), is_in_layer)

    def _holds_throughout(self, voxel: Value, switch: Value, start: Value, end: Value) -> Value:
        low, high, undefined = self._evaluate(self._ranges, voxel, switch, start, end)
        return (undefined == 0) & (low == low) & self._holds(voxel, switch, low) & self._holds(voxel, switch, high)

    def _may_turn_across(self, voxel: Value, switch: Value, start: Value, end: Value) -> Value:
        """Return whether the level changes within a few times the function's distance from its chord."""
        first, middle, last = (self._function(voxel, switch, time) for time in (start, (start + end) / 2, end))
        bend = 2 * middle - first - last
        extreme = (bend > 0).select(first.max(last), first.min(last)) + 2 * bend
        return (extreme == extreme) & ~self._holds(voxel, switch, extreme)

    @subroutine(REAL)
    def _function(self, voxel: Value, switch: Value, time: Value) -> Value:
        return self._evaluate(self._functions, voxel, switch, time)[0]

    def _evaluate(self, cases: Cases, voxel: Value, switch: Value, *times: Value) -> list[Value]:
        def load(op: str, index: Any) -> Value:
            if op in ("count", "low", "high"):
                return self._extreme(voxel, index, times[0], times[-1], op == "high")
            return self.load_mode(voxel, index) if op == "mode" else self._load(voxel, op, index)

        return cases.values(switch, load)

    @subroutine(REAL)
    def _extreme(self, voxel: Value, unknown: Value, start: Value, end: Value, is_upper: Value) -> Value:
        """Return a bound on an unknown between two times, which at one time is its value."""
        dense, system = self._dense, self._system
        low, high = dense.bounds(
            self.k.value(self._position(voxel, unknown)), dense.fraction(start), dense.fraction(end)
        )
        is_clock = (unknown == system.unknowns) & system.has_clock  # it is exact, so that `time == 5` is met
        return is_clock.select(is_upper.select(end, start), is_upper.select(high, low))
