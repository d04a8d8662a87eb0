"""A hybrid of leaping and exact firing (Thanh, 2013, section 2.3.3), partitioned anew at every step.

A channel is slow if one firing changes some count by more than the tolerance. The slow ones fire one at a time, when
their total propensity, integrated along the drift of the fast ones, reaches an exponential threshold.
"""

import math
from typing import Any

from rxn.compiler.driver.run import Method, Run
from rxn.compiler.ir import Value
from rxn.compiler.methods.approximate.lane_leaper import LaneLeaper
from rxn.compiler.methods.approximate.lane_tau import LaneTau, has_lanes
from rxn.compiler.methods.approximate.leaper import Leap, Leaper, WellMixedLeaper
from rxn.compiler.methods.approximate.tau import Tau


def build(run: Run, epsilon: float) -> Method:
    """Return tau-leaping with the hybrid partition into fast and slow channels."""
    if has_lanes(run.plan):
        return LaneTau(run, _PartitionedLanes(run, epsilon))
    return Tau(run, epsilon, leaper=_PartitionedRun(run, epsilon))


class _Partitioned(Leaper):
    """A leaper whose critical channels are the slow ones, with propensities that drift during a leap."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.critical_firings = max(self.critical_firings, 1 / self.tolerance)
        self._growth = self.k.scalar("growth of the slow total")

    def leap(self, longest: Value, critical_total: Value, is_euler: bool = False) -> Leap:
        for species in self.network.species():
            self.trial[species] = (self.counts[species] + self.drift[species] * longest).max(0.0)
        growth = (self._slow_total() - critical_total) / longest
        self._growth.set((abs(growth) < math.inf).select(growth, 0.0))
        return super().leap(longest, critical_total, is_euler)

    def wait(self, critical_total: Value) -> Value:
        """Return the time t at which total * t + growth * t^2 / 2 reaches an exponential threshold, or infinity."""
        threshold = self.random.exponential()
        square = critical_total * critical_total + 2 * self._growth * threshold
        return (square > 0).select(2 * threshold / (critical_total + self.k.intrinsic("sqrt", square)), math.inf)

    def fire_critical(self, total: Value) -> None:
        """Emit the firing of one slow channel, chosen by the propensities at the end of the leap."""
        now = self._slow_total()
        self.fire_one(now, (now > 0) & (now < math.inf))

    def _slow_total(self) -> Value:
        self.evaluate(self.trial, self.weights)
        total = self._variable(0.0)
        for channel in self.network.channels():
            self.weights[channel] = (self.critical[channel] < 0).select(0.0, self.weights[channel].max(0.0))
            total += self.weights[channel]
        return total.get()


class _PartitionedRun(_Partitioned, WellMixedLeaper):
    pass


class _PartitionedLanes(_Partitioned, LaneLeaper):
    pass
