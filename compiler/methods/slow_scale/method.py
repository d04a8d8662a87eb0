"""The slow-scale SSA (Cao, Gillespie and Petzold, 2005; Thanh, 2013, section 2.3.4).

Fast reversible pairs are taken to be in equilibrium. The other reactions fire by the direct method, each with its
propensity averaged over that equilibrium. Fast counts are drawn from it when a firing, a sample or an event needs them.
"""

import math

from rxn.compiler.abi import Assumption
from rxn.compiler.driver.evidence import Evidence
from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.methods.approximate.base import Approximate
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.slow_scale.groups import Groups
from rxn.compiler.methods.slow_scale.pairs import Ties
from rxn.compiler.structures.sum_tree import SumTree


class SlowScale(Approximate):
    """The direct method on a tree of slow-scale propensities. With no fast pair it is exact."""

    def __init__(self, run: Run, epsilon: float) -> None:
        super().__init__(run)
        k, ties = self.k, Ties(self.plan)
        self._channels = channels = Channels(run)
        self._slow = SumTree(k, "slow propensities", channels.count)
        self._groups = Groups(run, channels, ties, self._slow, self._update, epsilon) if ties.pairs else None
        self.evidence = self._evidence = Evidence(k, self.plan)
        self._fired = self._evidence.array("firings of channels", max(channels.count, 1))
        judged = [channel for pair in ties.pairs for channel in pair.channels] or range(channels.count)
        self._judged = k.lists("judged", [[(n, self.plan.channels[n].reaction) for n in judged]], fields=2)

    def start(self) -> None:
        super().start()
        with self.k.range(0, self._channels.count) as channel:
            self._update(channel)
        if self._groups:
            self._groups.start()

    @subroutine()
    def changed(self, variable: Value) -> None:
        with self._channels.readers.each(variable) as (channel,):
            self._update(channel)
        if self._groups:
            self._groups.changed(variable)

    def resume(self) -> None:
        if self._groups:
            self._groups.resume()

    def sampled(self, is_last: Value) -> None:
        with self.k.when(is_last):
            skipped = self._groups.skipped.get() if self._groups else 0.0
            with self._judged.each(0) as (channel, reaction):
                self._evidence.add(Assumption.SEPARATE_SCALES, reaction, self._fired[channel], self._fired[channel])
                self._evidence.add(Assumption.SEPARATE_SCALES, reaction, scale=skipped)
            if self._groups:
                self._groups.skipped.set(0.0)

    def step(self) -> None:
        k, run, groups = self.k, self.run, self._groups
        if groups:
            groups.review()
        total = abs(self._slow.total)
        run.spend(30 + 5 * self._slow.depth)
        with k.either(total < math.inf) as (if_valid, if_faulty):
            with if_valid:
                due = run.time + run.random.exponential() / total
                fires = due < run.horizon
                run.time.set(fires.select(due, run.horizon))
                with k.when(fires):
                    self._fire(self._slow.find(run.random.uniform() * total))
                if groups:
                    with k.when(~fires | run.watched()):
                        groups.draw_all()
            with if_faulty:
                run.next.set(math.nan)

    def _fire(self, channel: Value) -> None:
        if self._groups:
            self._groups.before_firing(channel)
        self._channels.fire(channel)
        with self._channels.dependents(channel) as dependent:
            self._update(dependent)
        self._fired[channel] += 1
        self.run.firings_left -= 1
        self.run.tally_channel(channel)

    @subroutine(inline=True)
    def _update(self, channel: Value) -> None:
        propensity = self._channels.propensity(channel)
        self._slow[channel] = (propensity < 0).select(math.nan, abs(propensity))
        self.run.spend(3 + self._slow.depth)
