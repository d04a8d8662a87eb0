"""K-leaping (Thanh, 2013, section 2.3.2): a set number of firings, shared out multinomially, in a gamma time."""

import math

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value
from rxn.compiler.methods.approximate.leaper import RELAXATIONS, Leap
from rxn.compiler.methods.approximate.tau import Tau


class KLeap(Tau):
    """Leaps by a fixed number of `firings`, or by the number that the leap condition allows."""

    def __init__(self, run: Run, epsilon: float, firings: int | None) -> None:
        super().__init__(run, epsilon, math.inf if firings else None)
        self._firings = firings
        self.leaper.relaxations = RELAXATIONS / 4  # its leap is of first order
        if not self.errors:
            self.estimate_errors()

    def take_step(self, total: Value, critical_total: Value) -> None:
        if self._firings:
            self.finish(self._leap(self.k.value(float(self._firings)), critical_total))
        else:
            super().take_step(total, critical_total)

    def leap(self, longest: Value, total: Value, critical_total: Value) -> Leap:
        return self._leap((longest * (total - critical_total)).min(2.0**52), critical_total)

    def _leap(self, firings: Value, critical_total: Value) -> Leap:
        k, leaper, draws = self.k, self.leaper, self.run.distributions
        wanted, rest = k.variable(firings), k.variable(0.0)
        for channel in self.network.channels():
            # Shared out in reverse, each channel gets its part of a sum that no subtraction has rounded.
            rest += (leaper.critical[channel] < 0).select(leaper.propensities[channel], 0.0)
            leaper.later[channel] = rest
        with k.loop() as loop:
            count = k.intrinsic("floor", wanted).max(1.0)
            wanted *= 0.5
            needed, wait = draws.gamma(0, count) / rest, leaper.wait(critical_total)
            span, left = needed.min(wait).min(self.run.horizon - self.run.time), k.variable(count)
            with k.when(span < needed):  # given the last firing, the others are spread evenly before it
                left.set(draws.binomial(0, count - 1, span / needed))
            leaper.begin()
            for back in self.network.channels():
                channel, times = self.network.size - 1 - back, k.variable(0.0)
                with k.when((leaper.critical[channel] < 0) & (leaper.propensities[channel] > 0) & (left > 0)):
                    times.set(draws.binomial(0, left, leaper.propensities[channel] / leaper.later[channel]))
                    leaper.try_firing(channel, times)
                left -= times
            with k.when(wait == span):
                leaper.fire_critical(critical_total)
            loop.exit_if(~leaper.is_negative())
        return leaper.commit(span)
