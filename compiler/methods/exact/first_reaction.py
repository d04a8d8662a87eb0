"""The first reaction method (Thanh, 2013, chapter 2): every channel draws a wait, and the shortest wins.

Each firing costs one logarithm for each channel. They are taken eight at a time.
"""

import math

import numpy as np

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import INT, Value
from rxn.compiler.ir.random import Streams
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.stepping import Stepping

_AT_ONCE = Streams.COUNT


class FirstReaction(Stepping):
    def __init__(self, run: Run) -> None:
        super().__init__(run, Channels(run))
        self._padded = -(-self.channels.count // _AT_ONCE) * _AT_ONCE
        self._propensities = self.k.array("propensities", self._padded)
        self._offsets = self.k.table("offsets", np.arange(float(_AT_ONCE)))
        self._streams = Streams(self.k, "waits")

    def start(self) -> None:
        self._streams.seed(self.run.random)
        super().start()

    def set_propensity(self, channel: Value, propensity: Value) -> None:
        self._propensities[channel] = propensity

    def draw(self) -> None:
        k, run = self.k, self.run
        shortest, winners, totals = (k.variable(k.value(first).spread(_AT_ONCE)) for first in (math.inf, 0.0, 0.0))
        with self._streams.drawing() as streams, k.range(0, self._padded, _AT_ONCE) as first:
            propensities = self._propensities.load(first, _AT_ONCE)
            with k.when((propensities != 0).any()):
                waits = streams.exponential() / propensities
                winners.set((waits < shortest).select(self._offsets.load(0, _AT_ONCE) + first, winners))
                shortest.set(waits.min(shortest))
                totals += propensities
        wait = shortest.get().fold(Value.min)
        self.drawn.set((shortest == wait).select(winners, 0.0).fold(Value.max).to(INT))
        run.next.set((totals.get().fold(Value.__add__) < math.inf).select(run.time + wait, math.nan))
        run.spend(3 * self._padded)
