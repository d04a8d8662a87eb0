"""RSSA's linear and tree searches (Thanh, 2013, section 4.2.1), which keep one upper bound (ceiling) for each channel.

When a count leaves its fluctuation interval, only the bounds that depend on it are updated.
"""

import math

import numpy as np

from rxn.compiler.abi import Tally
from rxn.compiler.driver.run import Method, Run
from rxn.compiler.ir import REAL, Value, subroutine
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.rssa.box import POOR_ACCEPTANCE, Box
from rxn.compiler.methods.rssa.widths import Widths
from rxn.compiler.methods.stepping import tally_search
from rxn.compiler.structures.running_list import RunningList
from rxn.compiler.structures.sum_tree import SumTree


class Listed(Method):
    """RSSA as published, with its bounds in a list or in a sum tree."""

    def __init__(self, run: Run, search: str, widths: Widths) -> None:
        super().__init__(run)
        k, self._widths, self._channels = self.k, widths, Channels(run)
        self._box = Box(self._channels)
        self._ceilings = (SumTree if search == "tree" else RunningList)(k, "ceilings", self._channels.count)
        self._narrowing = k.array("narrowing", self.plan.variables)
        """Scales each margin, where ceilings have proved loose."""
        self._reads = k.lists("reads", [channel.reads for channel in self.plan.channels])
        self._is_drawn = k.scalar("is drawn", np.int64)

    def start(self) -> None:
        self._rebuild()

    @subroutine()
    def _rebuild(self) -> None:
        k, box = self.k, self._box
        box.reset()
        box.faulty.set(0)
        with k.range(0, box.read_count) as n:
            self._centre(box.read[n], k.value(1.0))
        with k.range(0, self._channels.count) as channel:
            self._ceilings.put(channel, self._bound(channel))
        self._ceilings.build()

    def changed(self, variable: Value) -> None:
        with self.k.when(self._box.is_outside(variable)):
            self._recentre(variable, 2.0)

    def resume(self) -> None:
        with self.k.when(self._box.faulty != 0, rarely=True):  # the fault may have passed with the state
            self._rebuild()
        self._is_drawn.set(0)

    def advance(self) -> None:
        k, run = self.k, self.run
        with k.loop() as loop:
            with k.when(self._is_drawn == 0):
                total = abs(self._ceilings.total)
                is_sound = (total < math.inf) & (self._box.faulty == 0)
                run.next.set(is_sound.select(run.time + run.random.exponential() / total, math.nan))
            self._is_drawn.set(1)
            loop.exit_if(~(run.next <= run.horizon) | (run.job.budget <= 0))
            self._is_drawn.set(0)
            run.time.set(run.next)
            self._trial()
            loop.exit_if((run.firings_left <= 0) | run.watched())

    @subroutine(inline=True)
    def _trial(self) -> None:
        k, run, box, channels = self.k, self.run, self._box, self._channels
        channel = self._ceilings.find(run.random.uniform() * self._ceilings.total)
        comparisons = self._ceilings.depth if isinstance(self._ceilings, SumTree) else channel + 1
        run.spend(30 + comparisons)
        run.tally(Tally.TRIALS)
        tally_search(run, comparisons)
        ceiling, floor = self._ceilings[channel], k.variable(0.0)
        if channels.with_laws:  # under mass action the propensity is as cheap as its floor
            with k.when(channels.law[channel] >= 0):
                floor.set(box.floor[channels.law[channel]])
        point = run.random.uniform() * ceiling
        with k.when(~(point < floor)):
            exact = channels.propensity(channel)
            with k.when(~(point < exact)):
                with k.when(exact < POOR_ACCEPTANCE * ceiling, rarely=True), self._reads.each(channel) as (variable,):
                    self._recentre(variable, 0.25)
                k.leave()
        run.firings_left -= 1
        run.tally_channel(channel)
        channels.fire(channel)
        with channels.changes.each(channel) as (variable, _):
            self.changed(variable)

    @subroutine()
    def _recentre(self, variable: Value, widening: Value) -> None:
        self._centre(variable, (widening * self._narrowing[variable]).min(1.0))
        with self._channels.readers.each(variable) as (channel,):
            self._ceilings[channel] = self._bound(channel)

    def _centre(self, variable: Value, narrowing: Value) -> None:
        self._narrowing[variable] = narrowing
        self._box.centre(variable, self.k.intrinsic("floor", narrowing * self._widths.margin(variable)))
        self.run.tally(Tally.BOUND_UPDATES)

    @subroutine(REAL, inline=True)
    def _bound(self, channel: Value) -> Value:
        self.run.spend(10)
        if self._channels.with_laws:
            with self.k.when(self._channels.law[channel] >= 0):
                self.k.leave(self._box.bound(self._channels.law[channel]))
        return self._box.mass_action_ceiling(channel)
