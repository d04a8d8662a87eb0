"""The composition-rejection SSA (Thanh, 2013, chapter 2), whose search does not slow down as channels are added.

Channels are grouped by the binary exponent of their propensity, which the next power of two bounds. A candidate is
drawn in proportion to the bounds and accepted with probability propensity / bound, which is at least a half.

A rejected candidate costs an exponential wait, as in RSSA, and the next may come from any group. So a group's weight is
its size times its bound, and there are no running sums to accumulate rounding errors.
"""

import math

import numpy as np

from rxn.compiler.abi import Tally
from rxn.compiler.driver.run import Run
from rxn.compiler.ir import INT, REAL, Value
from rxn.compiler.ir.elementary import log_of_normal
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.stepping import Stepping, tally_search
from rxn.compiler.structures.bags import Bags

_GROUPS = 2048
"""Group 0, for zero and what lies below 2.3e-308, is not kept. The last is for infinity and not-a-number."""


def _group(propensity: Value) -> Value:
    return (propensity.bits_as(INT) >> 52) & (_GROUPS - 1)


def _bound(group: Value) -> Value:
    return 2 * (group << 52).bits_as(REAL)


class CompositionRejection(Stepping):
    def __init__(self, run: Run) -> None:
        super().__init__(run, Channels(run))
        self._propensities = self.k.array("propensities", self.channels.count)
        self._groups = Bags(self.k, "groups", _GROUPS, self.channels.count)
        self._lowest, self._highest = self.k.scalar("lowest group", np.int64), self.k.scalar("highest group", np.int64)

    def start(self) -> None:
        self._groups.clear(self._lowest, self._highest)
        self._lowest.set(_GROUPS)
        self._highest.set(0)
        with self.k.range(0, self.channels.count) as channel:
            self._propensities[channel] = 0.0
        super().start()

    def set_propensity(self, channel: Value, propensity: Value) -> None:
        k, old, new = self.k, _group(self._propensities[channel]), _group(propensity)
        self._propensities[channel] = propensity
        with k.when(old != new):
            with k.when(old != 0):
                self._groups.remove(old, channel)
            with k.when(new != 0):
                self._groups.add(new, channel)
                self._lowest.set(new.min(self._lowest))
                self._highest.set(new.max(self._highest))
            self.run.spend(15)

    def draw(self) -> None:
        k, run, total = self.k, self.run, self._total()
        run.next.set((total == 0).select(math.inf, math.nan))
        with k.when((total > 0) & (total < math.inf)):
            waits = k.variable(1.0)
            with k.loop() as trials:
                waits *= run.random.positive_uniform()
                run.tally(Tally.TRIALS)
                trials.exit_if(self._try(run.random.uniform() * total))
            run.next.set(run.time - log_of_normal(waits.get()) / total)

    def _weight(self, group: Value) -> Value:
        return self._groups.sizes[group] * _bound(group)

    def _total(self) -> Value:
        k, total = self.k, self.k.variable(0.0)
        for end, inwards in ((self._highest, -1), (self._lowest, 1)):
            with k.loop() as trim:
                trim.exit_if(self._lowest > self._highest)
                trim.exit_if(self._groups.sizes[end] != 0)
                end += inwards
        with k.when(self._lowest > self._highest):
            self._lowest.set(_GROUPS)
            self._highest.set(0)
        with k.range(self._lowest, self._highest + 1) as group:
            total += self._weight(group)
            self.run.spend(3)
        return total.get()

    def _try(self, point: Value) -> Value:
        """Draw a candidate and return whether it is accepted.

        One random point picks the group and the candidate, and decides acceptance.
        """
        k = self.k
        group, rest = k.variable(self._highest), k.variable(point)
        with k.loop() as search:
            search.exit_if((rest < self._weight(group)) | (group == self._lowest))
            rest -= self._weight(group)
            group -= 1
        tally_search(self.run, self._highest - group + 1)
        nth = (rest / _bound(group)).min(self._groups.sizes[group] - 1).to(INT)
        self.drawn.set(self._groups.item(group, nth))
        return rest - nth * _bound(group) < self._propensities[self.drawn]
