"""Tau-leaping in one well-mixed volume, which may be a voxel.

The step and the critical channels follow Cao, Gillespie and Petzold (2006). A leap takes two half steps, the second
with propensities extrapolated through the midpoint (Hu, Li and Min, 2011), so its error is of second order.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from rxn.compiler.abi import Tally
from rxn.compiler.driver.run import Run
from rxn.compiler.expressions.shapes import Load
from rxn.compiler.ir import Array, Operand, Value, Variable
from rxn.compiler.ir.distributions import Distributions, PoissonVectors
from rxn.compiler.methods.approximate.network import Network
from rxn.compiler.structures.blocks import linear_search

RELAXATIONS = 8
"""At most this many times the tolerance of a count may turn over in a step. Longer steps inflate the variance."""
LARGEST_MEAN = 2.0**60


class Leap(NamedTuple):
    """The outcome of a leap: its length, and the firings in it."""

    span: Value
    firings: Value
    ending: Value
    """The critical channel that ended the leap, or -1."""


class Leaper:
    """Emits the parts of a leap, which change a `trial` copy of the counts until it is committed."""

    critical_firings: float = 10
    """A channel is critical if it changes a count that is less than this many of its firings."""
    relaxations: float = RELAXATIONS

    def __init__(
        self,
        network: Network,
        counts: Array,
        load: Load,
        allocate: Callable[[str, int], Array],
        draws: tuple[Distributions, Value | int],
        tolerance: float,
    ) -> None:
        """Leap `counts`, reading all other values through `load`. `draws` includes the number of the generator."""
        self.k, self.network, self.counts, self._load, self.tolerance = network.k, network, counts, load, tolerance
        self._draws, self._stream = draws
        self.random = self._draws.generator(self._stream)
        channels, species = max(network.size, 1), network.plan.counts
        self.propensities, self.critical, self.later, self.weights = (
            allocate(f"leap {name}", channels) for name in ("propensities", "critical", "later", "weights")
        )
        """`critical` has the propensity of each critical channel, and -1 for the others."""
        self.drift, self.variance, self.loss, self.allowed, self.trial = (
            allocate(f"leap {name}", species) for name in ("drift", "variance", "loss", "allowed", "trial")
        )
        self._fired = allocate("leap firings", channels) if network.plan.keeps_tallies else None

    def is_chosen(self) -> Value:
        """Return the lanes that are to leap."""
        return self.k.value(True)

    def _variable(self, initial: Operand) -> Variable:
        return self.k.variable(self.k.in_lanes(initial))

    def evaluate(self, counts: Array | None = None, into: Array | None = None) -> Value:
        """Evaluate all propensities and return their total, which is not finite if one is faulty."""
        total = self._variable(0.0)
        for channel in self.network.channels():
            propensity = self.network.laws.value(channel, self.loader(counts or self.counts))
            (into or self.propensities)[channel] = propensity
            total += (propensity < 0).select(math.nan, propensity)
        return total.get()

    def loader(self, counts: Array) -> Load:
        """Return a `Load` that takes its counts from `counts`."""
        return lambda op, index: counts[index] if op == "count" else self._load(op, index)

    def mark_critical(self) -> Value:
        """Fill in `critical`, and return the total propensity of the critical channels."""
        k, network, total = self.k, self.network, self._variable(0.0)
        for channel in network.channels():
            is_critical = self._variable((network.signal[channel] != 0) & bool(network.plan.deferred_firings))
            for species, by in network.changes.over(channel):
                is_scarce = self.counts[species] < self.critical_firings * abs(k.value(by) + 0.0)
                is_critical.set(is_critical | (is_scarce & (network.order(species) > 0)))
            self.critical[channel] = is_critical.select(self.propensities[channel], -1.0)
            total += self.critical[channel].max(0.0)
        return total.get()

    def take_moments(self, is_counted: Callable[[Value | int], Operand]) -> None:
        """Fill in the rates at which each count's mean and variance change, and at which it is used up."""
        for species in self.network.species():
            self.drift[species] = self.variance[species] = self.loss[species] = 0.0
        for channel in self.network.channels():
            propensity = self.k.value(is_counted(channel)).select(self.propensities[channel], 0.0)
            for species, by in self.network.changes.over(channel):
                self.drift[species] += propensity * by
                self.variance[species] += propensity * by * by
                self.loss[species] += (propensity * -by).max(0.0)

    def allow(self, level: Callable[[Value | int], Value]) -> None:
        """Fill in how far each count may move from its `level` while propensities keep within the tolerance."""
        k, network = self.k, self.network
        shrink_by = self._variable(1.0)

        def reach(species: Value | int) -> Value:
            order, size = network.order(species), level(species)
            sensitivity = order.max(1) + network.is_paired(species).select(1 / (size - 1).max(1.0), 0.0)
            return (shrink_by * self.tolerance * size / sensitivity).max(1.0)

        for species in network.species():
            self.allowed[species] = reach(species)
        # A law has no order to go by, so the allowed changes shrink until its bounds are close. Each law starts
        # afresh, or those that share a count would shrink its allowance again and again.
        for law in k.each(len(network.guarded_reads.entries), network.is_unrolled):
            shrink_by.set(1.0)
            margin, is_open = network.margins[law], self._variable(self.is_chosen())
            with k.loop() as loop:
                low, high, undefined = network.bounds_within(law, self._load, level, reach)
                spread = (undefined == 0).select(high - low, math.inf)
                is_open.set(is_open & ~(spread <= 2.2 * margin * self.tolerance * high))
                loop.exit_if(~is_open.any())
                shrink_by *= (2 * margin * self.tolerance * high / spread).max(0.25).min(0.9)
                widest = self._variable(1.0)
                for (species,) in network.guarded_reads.over(law):
                    self.allowed[species] = self.allowed[species].min(is_open.select(reach(species), math.inf))
                    widest.set(widest.max(reach(species)))
                is_open.set(is_open & (widest != 1))
                loop.exit_if(~is_open.any())

    def step_for(self, species: Value | int) -> Value:
        """Return the longest step in which neither drift nor noise moves a count by more than is allowed."""
        allowed = self.allowed[species]
        return (allowed / abs(self.drift[species])).min(allowed * allowed / self.variance[species])

    def longest_step(self, is_counted: Callable[[Value | int], Operand] | None = None) -> Value:
        """Return the step that meets the leap condition for the counted channels, by default the non-critical ones."""
        self.take_moments(is_counted or (lambda channel: self.critical[channel] < 0))
        self.allow(lambda species: self.counts[species])
        step = self._variable(math.inf)
        for species in self.network.species():
            relaxation = self.relaxations * self.tolerance * self.counts[species] / self.loss[species]
            step.set((self.network.order(species) > 0).select(relaxation.min(self.step_for(species)).min(step), step))
        return step.get()

    def leap(self, longest: Value, critical_total: Value, is_euler: bool = False) -> Leap:
        """Emit a leap no longer than `longest`. One that would make a count negative is redrawn at half the length."""
        k, limit = self.k, self.k.variable(longest)
        with k.loop() as loop:
            wait = self.wait(critical_total)
            span = wait.min(limit)
            limit.set(span / 2)
            self.begin()
            self.fire_all(lambda channel: self.propensities[channel] * span * (1 if is_euler else 0.5))
            if not is_euler:
                loop.repeat_if(self.is_negative())
                # With no step left to halve, the fault is real: the caller meets it in the state that this leaves.
                is_valid = self.evaluate(self.trial, self.later) < math.inf
                loop.repeat_if(~is_valid & (self._firings > 1))
                with k.when(is_valid):
                    self.fire_all(lambda channel: (self.later[channel] - self.propensities[channel] / 2) * span)
            with k.when(wait == span):
                self.fire_critical(critical_total)
            loop.exit_if(~self.is_negative())
        return self.commit(span)

    def begin(self) -> None:
        """Start a trial, which `commit` makes the state."""
        self._firings, self._ending = self._variable(0.0), self._variable(-1)
        for species in self.network.species():
            self.trial[species] = self.counts[species]
        if self._fired:
            for channel in self.network.channels():
                self._fired[channel] = 0.0

    def commit(self, span: Value) -> Leap:
        """Make the trial the state, and return the leap that it was."""
        for species in self.network.species():
            self.counts[species] = self.trial[species]
        if self._fired:
            self.network.run.tally(Tally.LEAPS)
            for channel in self.network.channels():
                self.network.run.tally_channel(channel, self._fired[channel])
        return Leap(span, self._firings.get(), self._ending.get())

    def wait(self, critical_total: Value) -> Value:
        """Return the waiting time to the next critical firing."""
        return self.random.exponential() / critical_total

    def fire_critical(self, total: Value) -> None:
        """Emit the firing of one critical channel, chosen by its share of their `total` propensity."""
        for channel in self.network.channels():
            self.weights[channel] = self.critical[channel].max(0.0)
        self.fire_one(total, self.k.value(True))

    def fire_one(self, total: Value, is_possible: Value) -> None:
        """Emit code that ends the trial with one channel, chosen by its share of the `total` of `weights`."""
        with self.k.when(is_possible):
            self.end_with(self.pick(self.weights, total))

    def end_with(self, channel: Value) -> None:
        self._ending.set(channel)
        self.try_firing(channel, 1.0)

    def pick(self, weights: Array, total: Value) -> Value:
        """Return a channel, chosen at random by its share of the `total` of `weights`."""
        return linear_search(weights, 0, max(self.network.size, 1), self.k.variable(self.random.uniform() * total))

    def fire(self, channel: Value | int, counts: Array, times: Operand = 1) -> None:
        for species, by in self.network.changes.over(channel):
            counts[species] += self.k.value(times) * by

    def try_firing(self, channel: Value | int, times: Operand) -> None:
        """Emit code that fires a channel so many `times` in the trial."""
        self.fire(channel, self.trial, times)
        self._firings += times
        if self._fired:
            self._fired[channel] += times

    def is_negative(self) -> Value:
        """Return whether any count of the trial is negative."""
        smallest = self._variable(0.0)
        for species in self.network.species():
            smallest.set(self.trial[species].min(smallest))
        return smallest < 0

    def fire_all(self, mean: Callable[[Value | int], Value]) -> None:
        """Emit code that fires each non-critical channel a Poisson number of times, with the given `mean`."""
        for channel in self.network.channels():
            with self.k.when((self.critical[channel] < 0) & (mean(channel) > 0)):
                self.try_firing(channel, self._draws.poisson(self._stream, mean(channel).min(LARGEST_MEAN)))


class WellMixedLeaper(Leaper):
    """The leaper for a model with no space, which leaps the run's own counts and draws for all channels at once."""

    def __init__(self, run: Run, tolerance: float) -> None:
        super().__init__(Network(run), run.values, run.load, run.k.array, (run.distributions, 0), tolerance)
        self.poissons = PoissonVectors(run.k, "leap draws", self.network.size)

    def draw_all(self, mean: Callable[[Value | int], Value]) -> Array:
        """Return a Poisson number of firings for each non-critical channel, and 0 for the others."""
        for channel in self.network.channels():
            bounded = mean(channel).max(0.0).min(LARGEST_MEAN)
            self.poissons.values[channel] = (self.critical[channel] < 0).select(bounded, 0.0)
        self.poissons.draw()
        return self.poissons.values

    def fire_all(self, mean: Callable[[Value | int], Value]) -> None:
        drawn = self.draw_all(mean)
        for channel in self.network.channels():
            self.try_firing(channel, drawn[channel])
