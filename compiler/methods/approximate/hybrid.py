"""A hybrid of leaping and exact firing (Thanh, 2013, section 2.3.3), partitioned anew at every step.

A channel is slow if one firing changes some count by more than the tolerance. The slow ones fire one at a time, when
their total propensity, integrated along the drift of the fast ones, reaches an exponential threshold.
"""

import math

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value
from rxn.compiler.methods.approximate.leaper import Leap, WellMixedLeaper
from rxn.compiler.methods.approximate.tau import Tau


def build(run: Run, epsilon: float) -> Tau:
    """Return tau-leaping with the hybrid partition into fast and slow channels."""
    return Tau(run, epsilon, leaper=_Partitioned(run, epsilon))


class _Partitioned(WellMixedLeaper):
    """A leaper whose critical channels are the slow ones, with propensities that drift during a leap."""

    def __init__(self, run: Run, tolerance: float) -> None:
        super().__init__(run, tolerance)
        self.critical_firings = max(self.critical_firings, 1 / tolerance)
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
        with self.k.when((now > 0) & (now < math.inf)):
            self.end_with(self.pick(self.weights, now))

    def _slow_total(self) -> Value:
        self.evaluate(self.trial, self.weights)
        total = self.k.variable(0.0)
        for channel in self.network.channels():
            self.weights[channel] = (self.critical[channel] < 0).select(0.0, self.weights[channel].max(0.0))
            total += self.weights[channel]
        return total.get()
