"""The next reaction method (Gibson and Bruck, as given by Jeschke, 2010, section 3.1.1).

Each channel keeps the time of its next firing in an indexed heap. When a propensity changes, the wait that is left
is rescaled, so a firing takes one random number.

Times count from an origin that moves. Late in a run, the short waits of fast channels would otherwise round to the
same instant, and the heap, not their rates, would decide among them.
"""

import math

import numpy as np

from rxn.compiler.driver.limits import is_rate
from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.stepping import Stepping
from rxn.compiler.structures.heap import IndexedHeap

_MAX_WAITS = 2.0**24
"""The origin moves once it lies this many of some channel's mean waits back, so every wait keeps 29 bits."""


class NextReaction(Stepping):
    def __init__(self, run: Run) -> None:
        super().__init__(run, Channels(run))
        k, count = self.k, self.channels.count
        self._due = IndexedHeap(k, "due", count)
        self._propensities = k.array("propensities", count)
        self._origin, self._now = k.scalar("origin"), k.scalar("now")
        self._peak = k.scalar("peak")
        """The largest propensity since the origin."""
        self._faults = k.scalar("faults", np.int64)
        self._firing = k.scalar("firing", np.int64)
        """The channel that is about to draw a new wait, or -1."""

    def start(self) -> None:
        self._draw_all()

    @subroutine()
    def _draw_all(self) -> None:
        """Draw every firing time again. This is exact because exponential waits are memoryless."""
        self._due.clear()
        self._origin.set(self.run.time)
        self._firing.set(-1)
        for scalar in (self._now, self._peak, self._faults):
            scalar.set(0)
        with self.k.range(0, self.channels.count) as channel:
            self._propensities[channel] = 0.0
            self.update(channel)

    def changed(self, variable: Value) -> None:
        with self.k.when(self.run.time != self._origin + self._now):
            self._now.set((self.run.time - self._origin).max(self._now).min(self._due.earliest))
        super().changed(variable)

    def fire(self, channel: Value) -> None:
        self._now.set(self._due.earliest)
        self._firing.set(channel)
        super().fire(channel)
        self._firing.set(-1)
        self._schedule(channel, self.run.random.exponential())

    def set_propensity(self, channel: Value, propensity: Value) -> None:
        k, before = self.k, self._propensities[channel]
        with k.when(propensity != before):
            self._propensities[channel] = propensity
            self._faults += (~is_rate(propensity)).select(1, 0) - (~is_rate(before)).select(1, 0)
            self._peak.set(propensity.max(self._peak))
            with k.when(channel != self._firing):
                left = k.variable((self._due[channel] - self._now) * before)
                with k.when(~(left < math.inf)):  # its propensity was zero
                    left.set(self.run.random.exponential())
                self._schedule(channel, left)

    def _schedule(self, channel: Value, left: Value) -> None:
        """Set a channel's firing time, given `left`, its remaining wait at a propensity of 1."""
        propensity = self._propensities[channel]
        self._due[channel] = (is_rate(propensity) & (propensity > 0)).select(self._now + left / propensity, math.inf)
        self.run.spend(10 + 2 * self.channels.count.bit_length())

    def draw(self) -> None:
        with self.k.when(self._peak * self._now > _MAX_WAITS, rarely=True):
            self._draw_all()
        self.run.next.set((self._faults == 0).select(self.run.time.max(self._origin + self._due.earliest), math.nan))
        self.drawn.set(self._due.first_item)
