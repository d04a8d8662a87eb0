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
_KEPT = 0.8
"""The part of a ceiling's excess that stays at a rebuild."""
_SURVEY_PERIOD = 4
"""The rebuilds that one survey serves. It only guides the widths, so it need not be up to date."""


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
        self._own_cost = 300 + 6 * count + 8 * box.read_count
        self.cost = self._own_cost + 3 * self.channels.law_cost * len(self.channels.with_laws)
        """The cost of a rebuild, in roughly nanoseconds."""
        self._columns = k.array("alias table", count, np.int64)
        """Each holds its own channel's part of the column, as a fraction of 2^63, and in the lowest bits its alias."""
        self._alias_mask = 2 ** count.bit_length() - 1
        self._shares, self._stack = k.array("shares", count), k.array("alias stacks", count + 1, np.int32)
        self._slopes, self._ceilings = k.array("slopes", self.run.one + 1), k.array("last ceilings", plan.variables)
        self._allowance, self._noise_price = k.scalar("allowance"), k.scalar("noise price")
        self._rebuilds = k.scalar("rebuilds", np.int64)
        in_laws = set[int]().union(*box.law_reads)
        self._is_in_law = k.table("is in a law", [variable in in_laws for variable in range(plan.variables)])

    def look_up(self, bits: Value) -> Value:
        """Return the channel for 64 random bits, which as a fraction of the table give a column and a point in it."""
        column, point = bits.wide_product(self.channels.count)
        entry = self._columns[column]
        return ((point >> 1) < entry).select(column, entry & self._alias_mask)

    @subroutine()
    def rebuild(self, afresh: Value) -> None:
        """Centre the intervals on the present state, bound every propensity, and build the table."""
        k, box, channels = self.k, self.box, self.channels
        self._rebuilds.set(afresh.select(0, self._rebuilds + 1))
        with k.when(self._rebuilds % _SURVEY_PERIOD == 0):
            self._survey()
        self._set_ceilings(afresh)
        box.faulty.set(0)
        with k.range(0, len(channels.with_laws)) as law:
            box.bound(law)
        total, exact = k.variable(0.0), k.variable(0.0)
        with k.range(0, channels.count) as channel:
            exact += channels.propensity(channel)
            self._shares[channel] = box.mass_action_ceiling(channel)
            if channels.with_laws:
                with k.when(channels.law[channel] >= 0):
                    self._shares[channel] = box.ceiling[channels.law[channel]]
            total += self._shares[channel]
        self.total.set(total)
        self.acceptance.set(exact / total)
        self._pair_off()
        self.run.spend(self._own_cost)  # the laws count their own work
        self.run.tally(Tally.REBUILDS)
        self.run.tally(Tally.BOUND_UPDATES, box.read_count)

    def _survey(self) -> None:
        """Find the rejections that are allowed, and how many each count's headroom would cause."""
        k, channels, values, slopes = self.k, self.channels, self.run.values, self._slopes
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
        self._allowance.set(WASTE * exact.max(0.0))
        self._noise_price.set(noise_price)

    def _set_ceilings(self, afresh: Value) -> None:
        """Give each count an interval by the rejections that its headroom would cause.

        The headroom is the largest of three: a part of the allowed rejections in proportion to the count's noise, an
        equal part of them, and a fraction of the count. A ceiling falls only slowly unless it is set `afresh`, since
        a count that happens to be low will soon be back.
        """
        k, box, channels, values, slopes = self.k, self.box, self.channels, self.run.values, self._slopes
        allowance, noise_price = self._allowance.get(), self._noise_price.get()
        with k.range(0, box.read_count) as n:
            variable = box.read[n]
            count, noise = values[variable], k.intrinsic("sqrt", values[variable] + 1)
            equal_share = (slopes[variable] > 0).select(allowance / (box.read_count * slopes[variable]), math.inf)
            headroom = (noise * allowance / noise_price).max(equal_share).max(_GROWTH * count).min(_MAX_HEADROOM)
            if self._widths:
                headroom = self._widths.margin(variable)
            elif channels.with_laws:
                headroom = (self._is_in_law[variable] != 0).select(headroom.min(_LAW_MARGIN * count + noise), headroom)
            headroom *= self.narrowing
            if not self._widths:
                kept = headroom + _KEPT * (self._ceilings[variable] - count - headroom)
                headroom = (afresh | (self._is_in_law[variable] != 0)).select(headroom, kept.max(headroom))
                self._ceilings[variable] = count + headroom
            box.centre(variable, k.intrinsic("floor", headroom))

    def _pair_off(self) -> None:
        """Fill the table by Vose's method: each column has a channel below the mean bound, topped up from one above."""
        k, count, shares, stack = self.k, self.channels.count, self._shares, self._stack
        scale = count / self.total
        small, large = k.variable(0), k.variable(count)  # two stacks, growing towards each other
        with k.range(0, count) as channel:
            share = shares[channel] = shares[channel] * scale
            self._columns[channel] = channel  # its own alias, unless it gets another
            stack[small] = stack[large - 1] = channel
            small += share < 1
            large -= ~(share < 1)
        with k.loop() as heavies:
            heavies.exit_if((small == 0) | (large == count))
            heavy = stack[large]
            rest = k.variable(shares[heavy])
            with k.loop() as lights:
                small -= 1
                light = stack[small]
                self._columns[light] = ((shares[light] * 2.0**63).to(INT) & ~self._alias_mask) | heavy
                rest -= 1 - shares[light]
                lights.exit_if((rest < 1) | (small == 0))
            shares[heavy], stack[small] = rest, heavy
            small += rest < 1
            large += 1
