"""Sets the ceilings of the alias search, and builds the table of their bounds."""

import math

import numpy as np

from rxn.compiler.abi import Tally
from rxn.compiler.ir import INT, Value, subroutine
from rxn.compiler.methods.rssa.box import Box
from rxn.compiler.methods.rssa.widths import Widths

WASTE = 0.4
"""The rejections that headroom may cost, for each firing."""
_GROWTH = 0.3 * WASTE
_LAW_MARGIN = 0.15
_MAX_HEADROOM = 1e15


class AliasTable:
    def __init__(self, box: Box, widths: Widths | None) -> None:
        self.k, self.run, self.box, self.channels = box.k, box.run, box, box.channels
        k, plan, count = self.k, self.run.plan, self.channels.count
        self._widths = widths
        self.total = k.scalar("alias total")
        self.acceptance = k.scalar("acceptance")
        """As it was when the table was built."""
        self.narrowing = k.scalar("alias narrowing")
        self.cost = 200 + 8 * count + 20 * box.read_count + 3 * self.channels.law_cost * len(self.channels.with_laws)
        """Of a rebuild, in roughly nanoseconds."""
        self._cut, self._alias = k.records("alias table", count, [("cut", float), ("alias", np.int32)])
        self._shares, self._stack = k.array("shares", count), k.array("alias stacks", count + 1, np.int32)
        self._slopes = k.array("slopes", self.run.one + 1)
        in_laws = {variable for number in self.channels.with_laws for variable in plan.channels[number].reads}
        self._is_in_law = k.table("is in a law", [variable in in_laws for variable in range(plan.variables)])

    def look_up(self, point: Value) -> Value:
        """The channel for a point below the number of channels. All its 53 bits count."""
        column = point.to(INT)
        return (point < self._cut[column]).select(column, self._alias[column])

    @subroutine()
    def rebuild(self) -> None:
        k, box, channels = self.k, self.box, self.channels
        exact = self._set_ceilings()
        box.faulty.set(0)
        with k.range(0, len(channels.with_laws)) as law:
            box.bound(law)
        total = k.variable(0.0)
        with k.range(0, channels.count) as channel:
            self._shares[channel] = box.mass_action_ceiling(channel)
            if channels.with_laws:
                with k.when(channels.law[channel] >= 0):
                    self._shares[channel] = box.ceiling[channels.law[channel]]
            total += self._shares[channel]
        self.total.set(total)
        self.acceptance.set(exact / total)
        self._pair_off()
        self.run.spend(self.cost)
        self.run.tally(Tally.REBUILDS)
        self.run.tally(Tally.BOUND_UPDATES, box.read_count)

    def _set_ceilings(self) -> Value:
        """Headroom is priced by the rejections that it causes. Returns the total propensity.

        A count gets the most of: a share of the waste in step with its noise, an equal share, and room to grow.
        """
        k, box, channels, values, slopes = self.k, self.box, self.channels, self.run.values, self._slopes
        with k.range(0, self.run.one + 1) as variable:
            slopes[variable] = 0.0
        exact, noise_price = k.variable(0.0), k.variable(0.0)
        with k.range(0, channels.count) as channel:
            exact += channels.propensity(channel)
            first, second = channels.first[channel], channels.second[channel]
            rate = (channels.law[channel] < 0).select(values[channels.rate[channel]], 0.0)
            slopes[first] += rate * values[second].max(1.0)
            slopes[second] += rate * values[first].max(1.0)
        with k.range(0, self.run.plan.counts) as species:
            noise_price += slopes[species] * k.intrinsic("sqrt", values[species] + 1)
        allowance = WASTE * exact.max(0.0)
        with k.range(0, box.read_count) as n:
            variable = box.read[n]
            count, noise = values[variable], k.intrinsic("sqrt", values[variable] + 1)
            equal_share = (slopes[variable] > 0).select(allowance / (box.read_count * slopes[variable]), math.inf)
            headroom = (noise * allowance / noise_price).max(equal_share).max(_GROWTH * count).min(_MAX_HEADROOM)
            if self._widths:
                headroom = self._widths.margin(variable)
            elif channels.with_laws:
                headroom = (self._is_in_law[variable] != 0).select(headroom.min(_LAW_MARGIN * count + noise), headroom)
            box.centre(variable, k.intrinsic("floor", headroom * self.narrowing))
        return exact.get()

    def _pair_off(self) -> None:
        """Each column holds one channel with less than the mean share, topped up from one with more."""
        k, count, shares, stack = self.k, self.channels.count, self._shares, self._stack
        scale = count / self.total
        small, large = k.variable(0), k.variable(count)  # two stacks, growing towards each other
        with k.range(0, count) as channel:
            share = shares[channel] = shares[channel] * scale
            self._cut[channel], self._alias[channel] = math.inf, channel
            stack[(share < 1).select(small, large - 1)] = channel
            small += share < 1
            large -= ~(share < 1)
        with k.loop() as loop:
            loop.exit_if((small == 0) | (large == count))
            small -= 1
            poor, rich = stack[small], stack[large]
            self._cut[poor], self._alias[poor] = poor + shares[poor], rich
            rest = shares[rich] = (shares[rich] + shares[poor]) - 1
            stack[small] = rich
            small += rest < 1
            large += rest < 1
