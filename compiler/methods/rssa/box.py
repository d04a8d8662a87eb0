"""The fluctuation intervals of RSSA: the box of states over which the bounds on the propensities hold."""

import math

import numpy as np

from rxn.compiler.driver.limits import is_rate
from rxn.compiler.ir import REAL, Operand, Value, subroutine
from rxn.compiler.methods.channels import Channels

POOR_ACCEPTANCE = 1 / 8
"""The acceptance probability of a law below which the intervals of its variables are narrowed."""


class Box:
    """An interval for each variable, and the lower bound (floor) and upper bound (ceiling) of each custom rate law."""

    def __init__(self, channels: Channels) -> None:
        self.k, self.run, self.channels = channels.k, channels.run, channels
        k, plan = self.k, self.run.plan
        self.low, self.high = (k.array(f"box {end}", self.run.sinks.stop) for end in ("low", "high"))
        self.floor, self.ceiling = k.records("law bounds", len(channels.with_laws), [("low", float), ("high", float)])
        self.faulty = k.scalar("faulty", np.int64)
        """Whether the rate of some law is negative or not finite in the present state."""
        self.law_reads = [plan.channels[number].reads for number in channels.with_laws]
        read = sorted(set(np.unique(channels.factors).tolist()).union(*self.law_reads) - {self.run.one})
        self.read_count, self.read = len(read), k.table("read variables", read)
        self.law_variables = k.lists("law variables", self.law_reads)

    def reset(self) -> None:
        """Make every interval unbounded, so that a variable which no propensity reads never leaves the box."""
        with self.k.range(0, self.run.sinks.stop) as variable:
            self.low[variable], self.high[variable] = -math.inf, math.inf
        self.low[self.run.one] = self.high[self.run.one] = 1.0

    def centre(self, variable: Value, margin: Operand) -> None:
        """Centre a variable's interval on its value. Auxiliaries are not counts and seldom change, so get no margin."""
        value = self.run.values[variable]
        if self.run.plan.variables > self.run.plan.counts:
            margin = (variable < self.run.plan.counts).select(margin, 0.0)
        self.low[variable], self.high[variable] = value - value.max(0.0).min(margin), value + margin

    def is_outside(self, variable: Value, value: Value | None = None) -> Value:
        value = self.run.values[variable] if value is None else value
        return ~((value >= self.low[variable]) & (value <= self.high[variable]))

    def mass_action_ceiling(self, channel: Value) -> Value:
        """Return the upper bound of a mass-action propensity over the box."""
        channels = self.channels
        partners = (self.high[channels.second[channel]] - channels.same[channel]).max(0.0)
        return self.run.values[channels.rate[channel]] * self.high[channels.first[channel]] * partners

    @subroutine(REAL)
    def bound(self, law: Value) -> Value:
        """Set the floor and the ceiling of a law, and return the ceiling.

        If the law might be faulty somewhere in the box, the box shrinks to the present state. So a faulty rate is
        caught at the firing that leads to it, even though it would never be drawn as a candidate.
        """
        k, values = self.k, self.run.values
        ends = {"low": self.low, "high": self.high}
        low, high, undefined = self.channels.laws.bounds(law, lambda op, index: ends.get(op, values)[index])
        self.floor[law], self.ceiling[law] = low, high
        with k.when(~(is_rate(low) & is_rate(high) & (undefined == 0)), rarely=True):
            with self.law_variables.each(law) as (variable,):
                # An intersection: a variable that has left the box must still be seen to have.
                self.low[variable] = self.low[variable].max(values[variable])
                self.high[variable] = self.high[variable].min(values[variable])
            exact = self.channels.law_value(law)
            self.faulty.set(self.faulty | ~is_rate(exact))
            self.floor[law] = self.ceiling[law] = is_rate(exact).select(exact, 0.0)
        self.run.spend(2 * self.channels.law_cost)
        return self.ceiling[law]
