"""Tau-leaping (Gillespie, 2001; Jeschke, 2010, section 3.2.1), and the base class of its variants."""

import math

import numpy as np

from rxn.compiler.driver.evidence import Evidence
from rxn.compiler.driver.run import Method, Run
from rxn.compiler.ir import Value
from rxn.compiler.methods.approximate.base import Approximate
from rxn.compiler.methods.approximate.error_estimate import ErrorEstimate
from rxn.compiler.methods.approximate.lane_leaper import LaneLeaper
from rxn.compiler.methods.approximate.lane_tau import LaneTau, has_lanes
from rxn.compiler.methods.approximate.leaper import Leap, WellMixedLeaper
from rxn.compiler.methods.exact import direct
from rxn.compiler.methods.jacobian import Jacobian
from rxn.compiler.methods.rssa import rssa

_FIRST_STRETCH, _LONGEST_STRETCH = 10, 320
"""The exact firings before leaping is tried again, in leaps' worth."""


def build(run: Run, epsilon: float, tau: float | None) -> Method:
    return LaneTau(run, LaneLeaper(run, epsilon), tau) if has_lanes(run.plan) else Tau(run, epsilon, tau)


class Tau(Approximate):
    """Tau-leaping, with Euler leaps of a fixed length `tau` or adaptive leaps of second order."""

    def __init__(
        self, run: Run, epsilon: float, tau: float | None = None, leaper: WellMixedLeaper | None = None
    ) -> None:
        super().__init__(run, None if tau else direct.Unrolled(run) if has_lanes(run.plan) else rssa.Rssa(run))
        self.leaper, self._fixed = leaper or WellMixedLeaper(run, epsilon), tau
        self.network = self.leaper.network
        self.break_even = 10 + 2 * self.network.size
        """The number of exact firings that cost as much as a leap."""
        self._stretch = self.k.scalar("stretch", np.int64)
        """The exact firings of the next fall back, which double for as long as no leap pays."""
        if tau:
            self.estimate_errors()

    def estimate_errors(self) -> None:
        """Keep an estimate of the errors, as leaps need that hold the propensities at their starting values."""
        self.evidence = Evidence(self.k, self.plan)
        self.errors = ErrorEstimate(self.network, Jacobian(self.run), self.evidence, bool(self._fixed))

    def start(self) -> None:
        super().start()
        self._stretch.set(_FIRST_STRETCH * self.break_even)
        self.leaper.poissons.streams.seed(self.run.random)

    def step(self) -> None:
        total = self.leaper.evaluate()
        self.run.spend(8 * self.network.cost)
        with self.k.either(total < math.inf) as (if_valid, if_faulty):
            with if_valid:
                self.take_step(total, self.leaper.mark_critical())
            with if_faulty:
                self.run.next.set(math.nan)

    def take_step(self, total: Value, critical_total: Value) -> None:
        """Emit a step, given the total propensity of all channels and of the critical ones."""
        if self._fixed:
            self.finish(self.leaper.leap(self.within_horizon(self._fixed), critical_total, is_euler=True))
        else:
            self.leap_if_it_pays(self.leaper.longest_step(), total, critical_total)

    def leap_if_it_pays(self, longest: Value, total: Value, critical_total: Value) -> None:
        """Emit a leap if it would hold more than `break_even` firings, and otherwise fall back on exact steps."""
        with self.k.either(total * longest.min(1 / critical_total) > self.break_even) as (if_it_pays, if_not):
            with if_it_pays:
                self.finish(self.leap(longest, total, critical_total))
                self._stretch.set(_FIRST_STRETCH * self.break_even)
            with if_not:
                self.fall_back(self._stretch)
                self._stretch.set((2 * self._stretch).min(_LONGEST_STRETCH * self.break_even))

    def leap(self, longest: Value, total: Value, critical_total: Value) -> Leap:
        return self.leaper.leap(self.within_horizon(longest), critical_total)

    def finish(self, leap: Leap) -> None:
        """Emit code that counts a leap's firings, advances the clock, and passes a deferred firing to the driver."""
        largest = self.k.variable(0.0)
        for species in self.network.species():
            largest.set(largest.max(self.run.values[species]))
        self.count_firings(leap.firings, largest)
        self.move_on(leap.span)
        if self.errors:
            self._add_errors(self.errors, leap)
        if self.plan.deferred_firings:
            with self.k.when(leap.ending >= 0):
                self.run.values[self.plan.signal] = self.network.signal[leap.ending]

    def _add_errors(self, errors: ErrorEstimate, leap: Leap) -> None:
        """Emit code that measures a leap of first order against the trapezoidal rule."""
        leaper = self.leaper
        with self.k.when(leap.ending >= 0):  # that firing came at the very end, and changed no propensity before it
            leaper.fire(leap.ending, leaper.trial, -1)
        with self.k.when(leaper.evaluate(leaper.trial, leaper.later) < math.inf):
            for channel in self.network.channels():
                errors.add(channel, (leaper.propensities[channel] - leaper.later[channel]) * (leap.span / 2))
        errors.propagate(leap.span)
