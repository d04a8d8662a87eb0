"""Tau-leaping in one well-mixed volume, which may be a voxel.

The step and the critical channels follow Cao, Gillespie and Petzold (2006). A leap takes two half steps, the second
with propensities extrapolated through the midpoint (Hu, Li and Min, 2011), so its error is of second order.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Array, Operand, Value
from rxn.compiler.ir.distributions import Distributions
from rxn.compiler.methods import direct
from rxn.compiler.shapes import Load
from rxn.compiler.structures.blocks import linear_search
from rxn.dsl.expr import TIME, parts

CRITICAL_FIRINGS = 10
"""A channel is critical if it changes a count that is less than this many of its firings."""
RELAXATIONS = 8
"""Times the tolerance: the share of a count that may turn over in a step. Longer steps inflate the variance."""
_MOST_UNROLLED = 16


class Network:
    """The channels as leaping needs them. Loops over them are unrolled if they are few."""

    def __init__(self, run: Run) -> None:
        self.k, self.run, self.plan = run.k, run, run.plan
        k, plan, channels = self.k, self.plan, run.plan.channels
        self.size = len(channels)
        self.is_unrolled = max(self.size, plan.counts) <= _MOST_UNROLLED and direct.is_small(plan)
        self.cost = 20 + 12 * self.size + 4 * plan.counts
        """Of evaluating every propensity, in roughly nanoseconds."""
        self.laws = run.expressions("propensities", [channel.propensity for channel in channels], rates=True)
        changes = [[item for item in channel.change if item[0] < plan.counts] for channel in channels]
        self.changes = k.lists("leap changes", changes, fields=2)
        self.signal = k.table("leap signals", [dict(channel.change).get(plan.signal, 0) for channel in channels])
        triggers = [e.trigger for e in plan.events if e.event.kind in ("when", "stop") and not plan.space]
        guarded = [channel.law for channel in channels if channel.law]
        guarded += [part for trigger in triggers for part in _timeless(trigger)]
        reads = [[part.value for part in parts(law) if part.op == "count"] for law in guarded]
        self.guarded, self.guarded_reads = (
            run.expressions("guarded", guarded, rates=True),
            k.lists("guarded reads", reads),
        )
        """What the step must keep from changing much, beyond mass action."""
        self.orders = [0] * plan.counts
        """The highest order of a channel that reads each count, with 3 for two of a kind."""
        for channel in channels:
            for species in channel.factors:
                order = len(channel.factors) + (channel.factors.count(species) > 1)
                self.orders[species] = max(self.orders[species], order)
        for species in (species for read in reads for species in read):
            self.orders[species] = max(self.orders[species], 1)
        self._orders = k.table("orders", self.orders)

    def channels(self) -> Iterator[Value | int]:
        return self.k.each(self.size, self.is_unrolled)

    def species(self) -> Iterator[Value | int]:
        return self.k.each(self.plan.counts, self.is_unrolled)

    def order(self, species: Value | int) -> Value:
        return self.k.value(self.orders[species]) if isinstance(species, int) else self._orders[species]


def _timeless(trigger: Any) -> list[Any]:
    """The trigger, or the counts in it if it also reads the clock."""
    return [part for part in parts(trigger) if part.op == "count"] if TIME in parts(trigger) else [trigger]


class Leaper:
    def __init__(
        self,
        network: Network,
        counts: Array,
        load: Load,
        allocate: Callable[[str, int], Array],
        draws: tuple[Distributions, Value | int],
        tolerance: float,
    ) -> None:
        """`load` reads all but the counts. `draws` has the number of the generator."""
        self.k, self.network, self.counts, self._load, self.tolerance = network.k, network, counts, load, tolerance
        self._draws, self._stream = draws
        self.random = self._draws.generator(self._stream)
        channels, species = max(network.size, 1), network.plan.counts
        self.propensities, self.critical, self._halfway = (
            allocate(f"leap {name}", channels) for name in ("propensities", "critical", "halfway")
        )
        """`critical` has the propensity of each critical channel, and -1 for the others."""
        self.drift, self.variance, self.loss, self.allowed, self.trial = (
            allocate(f"leap {name}", species) for name in ("drift", "variance", "loss", "allowed", "trial")
        )

    def evaluate(self, counts: Array | None = None, into: Array | None = None) -> Value:
        """The total propensity, which is not finite if one is faulty."""
        total = self.k.variable(0.0)
        for channel in self.network.channels():
            propensity = self.network.laws.value(channel, self.reading(counts or self.counts))
            (into or self.propensities)[channel] = propensity
            total += (propensity < 0).select(math.nan, propensity)
        return total.get()

    def reading(self, counts: Array) -> Load:
        return lambda op, index: counts[index] if op == "count" else self._load(op, index)

    def mark_critical(self) -> Value:
        """Returns their total propensity."""
        k, network, total = self.k, self.network, self.k.variable(0.0)
        for channel in network.channels():
            is_critical = k.variable((network.signal[channel] != 0) & bool(network.plan.handovers))
            for species, by in network.changes.over(channel):
                is_scarce = self.counts[species] < CRITICAL_FIRINGS * abs(k.value(by) + 0.0)
                is_critical.set(is_critical | (is_scarce & (network.order(species) > 0)))
            self.critical[channel] = is_critical.select(self.propensities[channel], -1.0)
            total += self.critical[channel].max(0.0)
        return total.get()

    def take_moments(self, is_counted: Callable[[Value | int], Operand]) -> None:
        """The rates at which the mean and the variance of each count change, and at which it is used up."""
        for species in self.network.species():
            self.drift[species] = self.variance[species] = self.loss[species] = 0.0
        for channel in self.network.channels():
            propensity = self.k.value(is_counted(channel)).select(self.propensities[channel], 0.0)
            for species, by in self.network.changes.over(channel):
                self.drift[species] += propensity * by
                self.variance[species] += propensity * by * by
                self.loss[species] += (propensity * -by).max(0.0)

    def allow(self, level: Callable[[Value | int], Value]) -> None:
        """How far each count may move, as a share of its `level`, with no propensity changing by much more."""
        k, network = self.k, self.network
        for species in network.species():
            order, size = network.order(species), level(species)
            sensitivity = (order == 3).select(2 + 1 / (size - 1).max(1.0), order.max(1))
            self.allowed[species] = (self.tolerance * size / sensitivity).max(1.0)

        def box(op: str, index: Any) -> Value:
            if op not in ("low", "high"):
                return self._load(op, index)
            count, allowed = self.counts[index], self.allowed[index]
            return (count - allowed).max(0.0) if op == "low" else count + allowed

        # A law has no order to go by, so its counts are reined in until its bounds are close.
        for law in k.each(len(network.guarded_reads.entries), network.is_unrolled):
            with k.loop() as loop:
                low, high, doubt = network.guarded.bounds(law, box)
                spread = (doubt == 0).select(high - low, math.inf)
                loop.exit_if(spread <= 2.2 * self.tolerance * high)
                shrink, widest = (2 * self.tolerance * high / spread).max(0.25).min(0.9), k.variable(1.0)
                for (species,) in network.guarded_reads.over(law):
                    self.allowed[species] = (self.allowed[species] * shrink).max(1.0)
                    widest.set(widest.max(self.allowed[species]))
                loop.exit_if(widest == 1)

    def step_for(self, species: Value | int) -> Value:
        allowed = self.allowed[species]
        return (allowed / abs(self.drift[species])).min(allowed * allowed / self.variance[species])

    def longest_step(self, is_counted: Callable[[Value | int], Operand] | None = None) -> Value:
        """For the channels that are not critical."""
        self.take_moments(is_counted or (lambda channel: self.critical[channel] < 0))
        self.allow(lambda species: self.counts[species])
        step = self.k.variable(math.inf)
        for species in self.network.species():
            relaxation = RELAXATIONS * self.tolerance * self.counts[species] / self.loss[species]
            step.set((self.network.order(species) > 0).select(relaxation.min(self.step_for(species)).min(step), step))
        return step.get()

    def leap(self, longest: Value, critical_total: Value, is_plain: bool = False) -> tuple[Value, Value, Value]:
        """Returns the span, the firings, and the critical channel that ended it, or -1. A plain leap is one Euler step.

        A leap that would take a count below zero is tried again at half the length.
        """
        k, network, limit = self.k, self.network, self.k.variable(longest)
        firings, ending = k.variable(0.0), k.variable(-1)
        with k.loop() as loop:
            wait = self.random.exponential() / critical_total
            span = wait.min(limit)
            limit.set(span / 2)
            firings.set(0.0)
            ending.set(-1)
            for species in network.species():
                self.trial[species] = self.counts[species]
            firings += self._fire_all(lambda channel: self.propensities[channel] * span * (1 if is_plain else 0.5))
            if not is_plain:
                loop.repeat_if(self.is_negative())
                # With no step left to halve, the fault is real: the caller meets it in the state that this leaves.
                is_sound = self.evaluate(self.trial, self._halfway) < math.inf
                loop.repeat_if(~is_sound & (firings > 1))
                with k.when(is_sound):
                    firings += self._fire_all(lambda c: (self._halfway[c] - self.propensities[c] / 2).max(0.0) * span)
            with k.when(wait == span):
                ending.set(self.pick_critical(critical_total))
                self.fire(ending, self.trial)
                firings += 1
            loop.exit_if(~self.is_negative())
        for species in network.species():
            self.counts[species] = self.trial[species]
        return span, firings.get(), ending.get()

    def pick_critical(self, total: Value) -> Value:
        for channel in self.network.channels():
            self._halfway[channel] = self.critical[channel].max(0.0)
        return self.pick(self._halfway, total)

    def pick(self, weights: Array, total: Value) -> Value:
        return linear_search(weights, 0, max(self.network.size, 1), self.k.variable(self.random.uniform() * total))

    def fire(self, channel: Value | int, counts: Array, times: Operand = 1) -> None:
        for species, by in self.network.changes.over(channel):
            counts[species] += self.k.value(times) * by

    def is_negative(self) -> Value:
        least = self.k.variable(0.0)
        for species in self.network.species():
            least.set(self.trial[species].min(least))
        return least < 0

    def _fire_all(self, mean: Callable[[Value | int], Value]) -> Value:
        firings = self.k.variable(0.0)
        for channel in self.network.channels():
            with self.k.when((self.critical[channel] < 0) & (mean(channel) > 0)):
                times = self._draws.poisson(self._stream, mean(channel).min(2.0**60))
                self.fire(channel, self.trial, times)
                firings += times
        return firings.get()
