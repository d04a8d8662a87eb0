"""Sets the fluctuation intervals of the alias search, and builds the alias table of the propensities' upper bounds."""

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
    """Walker's alias table, which draws a channel in proportion to its upper bound in constant time."""

    def __init__(self, box: Box, widths: Widths | None) -> None:
        self.k, self.run, self.box, self.channels = box.k, box.run, box, box.channels
        k, plan, count = self.k, self.run.plan, self.channels.count
        self._widths = widths
        self.total = k.scalar("alias total")
        self.acceptance = k.scalar("acceptance")
        """The probability of accepting a trial when the table was built."""
        self.narrowing = k.scalar("alias narrowing")
        self.cost = 200 + 8 * count + 20 * box.read_count + 3 * self.channels.law_cost * len(self.channels.with_laws)
        """The cost of a rebuild, in roughly nanoseconds."""
        self._cut, self._alias = k.records("alias table", count, [("cut", float), ("alias", np.int32)])
        self._shares, self._stack = k.array("shares", count), k.array("alias stacks", count + 1, np.int32)
        self._slopes = k.array("slopes", self.run.one + 1)
        in_laws = {variable for number in self.channels.with_laws for variable in plan.channels[number].reads}
        self._is_in_law = k.table("is in a law", [variable in in_laws for variable in range(plan.variables)])

    def look_up(self, point: Value) -> Value:
        """Return the channel for a uniform point below the number of channels. All 53 bits of the point are used."""
        column = point.to(INT)
        return (point < self._cut[column]).select(column, self._alias[column])

    @subroutine()
    def rebuild(self) -> None:
        """Centre the intervals on the present state, bound every propensity, and build the table."""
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
        """Give each count an interval by the rejections that its headroom would cause, and return the total propensity.

        The headroom is the largest of three: a part of the allowed rejections in proportion to the count's noise, an
        equal part of them, and a fraction of the count.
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
        """Fill the table by Vose's method: each column has a channel below the mean bound, topped up from one above."""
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
            light, heavy = stack[small], stack[large]
            self._cut[light], self._alias[light] = light + shares[light], heavy
            rest = shares[heavy] = (shares[heavy] + shares[light]) - 1
            stack[small] = heavy
            small += rest < 1
            large += rest < 1
