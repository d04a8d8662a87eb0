"""The chemical Langevin equation (Gillespie, 2000; Senapati, 2018, section 2.5), with one run in each vector lane.

The noise is Itô's, taken at the start of a step, and the drift is Heun's. At zero, a channel goes only as far,
either way, as the amounts allow: so none turns negative, and conserved sums stay. That biases the
amounts, which is the main evidence that a species is too scarce for the equation.
"""

import math

from rxn.compiler.abi import Assumption
from rxn.compiler.driver.evidence import Evidence
from rxn.compiler.driver.run import Run
from rxn.compiler.ir import INT, Array, Value, Variable
from rxn.compiler.ir.elementary import next_up
from rxn.compiler.methods.approximate.base import Approximate
from rxn.compiler.methods.approximate.error_estimate import ErrorEstimate
from rxn.compiler.methods.approximate.leaper import RELAXATIONS
from rxn.compiler.methods.approximate.network import Network
from rxn.compiler.methods.approximate.whole_counts import WholeCounts
from rxn.compiler.methods.jacobian import Jacobian
from rxn.compiler.plan.plan import Plan

_MAX_VALUES_IN_LANES = 20_000
_EMPTY = 1e-9
"""What rounding may leave of an amount that a channel has used up."""


def has_lanes(plan: Plan) -> bool:
    """Return whether the model is small enough to run in SIMD lanes."""
    return plan.size + len(plan.channels) <= _MAX_VALUES_IN_LANES


class Langevin(Approximate):
    """Integrates the chemical Langevin equation, with a fixed step `tau` or an adaptive one."""

    def __init__(self, run: Run, epsilon: float, tau: float | None) -> None:
        super().__init__(run)
        k, self._tolerance, self._fixed = self.k, epsilon, tau
        self._network, self._slopes = Network(run), Jacobian(run)
        self._switches = k.lists("switches", [self._network.switches])
        self._rates, self._noise = (k.array(f"cle {name}", self._network.size + 1) for name in ("rates", "noise"))
        self._trial, self._drift, self._variance, self._scale, self._decay = (
            k.array(f"cle {name}", self.plan.counts) for name in ("trial", "drift", "variance", "scale", "decay")
        )
        self.evidence = self._evidence = Evidence(k, self.plan)
        self.errors = self._errors = ErrorEstimate(self._network, self._slopes, self._evidence, bool(tau))
        self._whole_counts = WholeCounts(self._network, self._evidence, self._errors)

    def advance(self) -> None:
        run = self.run
        with self.k.loop() as loop:
            self.step()
            run.spend(2 * self._network.cost * self.k.width)
            loop.exit_if(((run.live != 0) & run.must_stop()).any() | (run.job.budget <= 0))

    def step(self) -> None:
        """Emit one step of all lanes, without branches. A lane that meets a faulty rate stays where it is."""
        k, run, network, rates, noise = self.k, self.run, self._network, self._rates, self._noise
        total = self._variable(0.0)
        for channel in network.channels():
            rates[channel] = network.laws.value(channel)
        self._whole_counts.zero_overshot(rates)
        for channel in network.channels():
            total += (rates[channel] < 0).select(math.nan, rates[channel])
        is_valid = total < math.inf
        span = is_valid.select(self.within_horizon(self._fixed or self._longest_step()), 0.0)
        self._whole_counts.compare(rates, span)
        for pair in k.each(-(-network.size // 2), network.is_unrolled):
            noise[2 * pair], noise[2 * pair + 1] = run.random.normals()
        for species in network.species():
            self._trial[species] = run.values[species]
        for channel in network.channels():
            mean = rates[channel] = is_valid.select(rates[channel] * span, 0.0)
            noise[channel] *= k.intrinsic("sqrt", mean)
            self._move(self._trial, channel, mean + noise[channel])
        for channel in network.channels():
            later = span * network.laws.value(channel, self._load_trial)
            mean = ((later >= 0) & (later < math.inf)).select((rates[channel] + later) / 2, rates[channel])
            extent = mean + noise[channel]
            self._watch_zero(channel, mean, self._move(run.values, channel, extent) - extent)
            run.tally_channel(channel, mean)
        run.firings_left -= is_valid.select(k.intrinsic("ceil", (total * span).min(2.0**60)), 0.0).to(INT)
        self._errors.propagate(span)
        self.move_on(span)
        run.next.set(is_valid.select((run.time >= run.horizon).select(next_up(run.time), run.time), math.nan))

    def _variable(self, initial: float) -> Variable:
        return self.k.variable(self.k.in_lanes(initial))

    def _load_trial(self, op: str, index: Value | int) -> Value:
        return self._trial[index] if op == "count" else self.run.load(op, index)

    def _move(self, amounts: Array, channel: Value | int, extent: Value) -> Value:
        """Advance a channel by `extent` firings, or as far as leaves no amount negative, and return how far."""
        allowed = self.k.variable(extent)
        for species, by in self._network.changes.over(channel):
            emptying = amounts[species] * (-1 / self.k.value(by))
            allowed.set(self.k.value(by < 0).select(allowed.min(emptying), allowed.max(emptying)))
        for species, by in self._network.changes.over(channel):
            amounts[species] = (amounts[species] + allowed * by).max(0.0)
        return allowed.get()

    def _watch_zero(self, channel: Value | int, mean: Value, surplus: Value) -> None:
        """Emit code that adds to the evidence a channel's `mean` firings, and its `surplus` from stopping at zero."""
        for species, by in self._network.changes.over(channel):
            self._evidence.add(Assumption.ABUNDANT, species, scale=mean * (abs(self.k.value(by) + 0.0) / 2))
        with self.k.when((surplus != 0).any(), rarely=True):
            self._errors.add(channel, surplus)
            for species, by in self._network.changes.over(channel):
                is_empty = (self.run.values[species] < _EMPTY) & (self._network.order(species) > 0)
                self._evidence.add(Assumption.ABUNDANT, species, is_empty.select((surplus * by).max(0.0), 0.0))

    def _longest_step(self) -> Value:
        """Return the step that meets the leap condition, using each law's derivatives in place of its order."""
        network, values = self._network, self.run.values
        for species in network.species():
            self._drift[species] = self._variance[species] = self._decay[species] = 0.0
            self._scale[species] = values[species]
        for channel in network.channels():
            rate = self._rates[channel]
            for changed, by in network.changes.over(channel):
                self._drift[changed] += rate * by
                self._variance[changed] += rate * (by * by)
            order = self._variable(0.0)
            for read, slope in self._slopes.of(channel):
                order += abs(slope) * values[read]
                for changed, by in network.changes.over(channel):
                    self._decay[changed] += self.k.value(changed == read).select(abs(slope * by), 0.0)
            share = (rate / order).min(1.0)
            for read, _ in self._slopes.of(channel):
                self._scale[read] = (values[read] * share).min(self._scale[read])
        self._limit_near_switches()
        step = self._variable(math.inf)
        for species in network.species():
            allowed = (self._tolerance * self._scale[species]).max(1.0)
            speed = (abs(self._drift[species]) * allowed).max(self._variance[species]) / (allowed * allowed)
            speed = speed.max(self._decay[species] * (1 / (RELAXATIONS * self._tolerance)))
            step.set((network.order(species) > 0).select((1 / speed).min(step), step))
        return step.get()

    def _limit_near_switches(self) -> None:
        """Emit code that shrinks the allowed change of amounts near a threshold, which derivatives do not show."""
        k, network, values, scale = self.k, self._network, self.run.values, self._scale
        shrink_by = self._variable(1.0)

        def reach(species: Value | int) -> Value:
            return (shrink_by * self._tolerance * values[species]).max(1.0)

        for (law,) in self._switches.over(0 if network.is_unrolled or not network.switches else k.value(0)):
            shrink_by.set(1.0)
            margin = network.margins[law]
            with k.loop() as loop:
                low, high, undefined = network.bounds_within(law, self.run.load, values.__getitem__, reach)
                is_near = (undefined != 0) | (high - low > 2.2 * margin * self._tolerance * high)
                widest = self._variable(1.0)
                for (species,) in network.guarded_reads.over(law):
                    scale[species] = (shrink_by * values[species]).min(scale[species])
                    widest.set(widest.max(reach(species)))
                must_shrink = is_near & (widest > 1)
                loop.exit_if(~must_shrink.any())
                shrink_by.set(must_shrink.select(shrink_by * 0.25, shrink_by))
