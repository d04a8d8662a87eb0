"""Leaps of one run in each SIMD lane. A lane draws only what its own run needs, so no run depends on the others."""

import math
from collections.abc import Callable

import numpy as np

from rxn.compiler.abi import Tally
from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value
from rxn.compiler.ir.distributions import LanePoissons
from rxn.compiler.ir.random import MaskedGenerator
from rxn.compiler.methods.approximate.error_estimate import ErrorEstimate
from rxn.compiler.methods.approximate.leaper import LARGEST_MEAN, Leap, Leaper
from rxn.compiler.methods.approximate.network import Network

_MAX_UNROLLED = 6
"""Vector code is slow to compile, and all lanes share the cost of reading a table."""


class LaneLeaper(Leaper):
    """The leaper for a small model. It leaps the lanes that `choose` names, and leaves the others as they are."""

    random: MaskedGenerator

    def __init__(self, run: Run, tolerance: float) -> None:
        network = Network(run, 0 if run.plan.laws else _MAX_UNROLLED)
        super().__init__(network, run.values, run.load, run.k.array, (run.distributions, 0), tolerance)
        self._poissons = LanePoissons(run.k, "leap generator")
        self.random = self._poissons.random
        self._lanes = self.k.scalar("leaping lanes", np.int64)
        self.errors: ErrorEstimate | None = None
        """If set, it is given the error of each Euler leap against the trapezoidal rule."""

    def choose(self, lanes: Value) -> None:
        self._lanes.set(lanes.select(-1, 0))
        self.random.only(lanes)

    def is_chosen(self) -> Value:
        return self._lanes < 0

    def leap(self, longest: Value, critical_total: Value, is_euler: bool = False) -> Leap:
        """Emit `Leaper.leap`. A lane whose trial fails drops out of the round, and tries again in the next."""
        k, limit, is_open = self.k, self.k.variable(longest), self.k.variable(self.is_chosen())
        spans, firings, endings = (k.variable(k.in_lanes(start)) for start in (0.0, 0.0, -1))
        with k.loop() as loop:
            self.choose(is_open)
            wait = self.wait(critical_total)
            span = wait.min(limit)
            limit.set(span / 2)
            holds = self._try_leap(span, is_euler)
            self.choose(holds & (wait == span))
            with k.when(self.is_chosen().any()):
                self.fire_critical(critical_total)
            holds = holds & ~self.is_negative()
            self._commit(holds, span)
            for result, value in ((spans, span), (firings, self._firings), (endings, self._ending)):
                result.set(holds.select(value, result))
            is_open.set(is_open & ~holds)
            loop.exit_if(~is_open.any())
        return Leap(spans.get(), firings.get(), endings.get())

    def _try_leap(self, span: Value, is_euler: bool) -> Value:
        """Emit the firings of the channels that are not critical, and return the lanes whose trial still holds."""
        holds = self.is_chosen()
        self.begin()
        self.fire_all(lambda channel: self.propensities[channel] * span * (1 if is_euler else 0.5))
        is_valid = self.evaluate(self.trial, self.later) < math.inf
        if is_euler:
            self._is_measured = is_valid
            return holds
        # With no step left to halve, the fault is real: the caller meets it in the state that this leaves.
        holds = holds & ~self.is_negative() & (is_valid | (self._firings <= 1))
        self.choose(holds & is_valid)
        self.fire_all(lambda channel: (self.later[channel] - self.propensities[channel] / 2) * span)
        return holds

    def _commit(self, lanes: Value, span: Value) -> None:
        for species in self.network.species():
            self.counts[species] = lanes.select(self.trial[species], self.counts[species])
        if self.errors:
            for channel in self.network.channels():
                excess = (self.propensities[channel] - self.later[channel]) * (span / 2)
                self.errors.add(channel, (lanes & self._is_measured).select(excess, 0.0))
        if self._fired:
            self.network.run.tally(Tally.LEAPS, lanes)
            for channel in self.network.channels():
                self.network.run.tally_channel(channel, lanes.select(self._fired[channel], 0.0))

    def fire_all(self, mean: Callable[[Value | int], Value]) -> None:
        for channel in self.network.channels():
            fires = self.is_chosen() & (self.critical[channel] < 0) & (mean(channel) > 0)
            with self.k.when(fires.any()):
                self.try_firing(channel, self._poissons.draw(fires.select(mean(channel).min(LARGEST_MEAN), 0.0)))
        self.random.only(self.is_chosen())

    def fire_one(self, total: Value, is_possible: Value) -> None:
        k = self.k
        point, passed = self.random.uniform() * total, k.variable(k.in_lanes(0.0))
        for channel in self.network.channels():
            is_later = passed <= point
            passed += self.weights[channel]
            fires = self.is_chosen() & is_possible & is_later & (point < passed)
            self._ending.set(fires.select(channel, self._ending))
            self.try_firing(channel, fires.select(1.0, 0.0))
