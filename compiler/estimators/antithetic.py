"""Antithetic pairs of exact runs, which draw u and 1 - u: the AV-SSA and AV-RSSA of the anticorrelated RSSA paper.

AV-SSA is the direct method with complemented random numbers in every second run. AV-RSSA keeps one set of bounds for
both paths, and advances them one trial at a time so that rejections do not put their draws out of step.
"""

import math
from dataclasses import replace

import numpy as np

from rxn.compiler.driver.limits import is_rate
from rxn.compiler.driver.run import Method, Run
from rxn.compiler.estimators.coupled_pair import joined, named, renamed
from rxn.compiler.estimators.observables import EVENTS, SPACE, TIMED_RATES, MethodRequest, obstacle, refuse
from rxn.compiler.ir import Builder, Value, subroutine
from rxn.compiler.ir.elementary import log_of_normal, next_up
from rxn.compiler.ir.random import Generator
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.choice import Choice, choose
from rxn.compiler.methods.info import BURSTS, DELAYS, DRAWS, VARIABLES, MethodInfo
from rxn.compiler.methods.registry import METHODS
from rxn.compiler.pipeline import Variant
from rxn.compiler.plan.plan import Plan
from rxn.compiler.plan.planner import make_plan
from rxn.compiler.structures.blocks import BlockSums
from rxn.dsl.errors import UsageError

AV_SSA, AV_RSSA = "av-ssa", "av-rssa"
_FLUCTUATION = 0.1
_MIN_MARGIN = 2.0
_NEED_ONE_CLOCK = (EVENTS, DELAYS, TIMED_RATES, VARIABLES)


def antithetic(choice: Choice, requested: MethodRequest) -> Choice:
    """Return AV-SSA, whose caller averages runs 2i and 2i + 1, or AV-RSSA, of which one run is a whole pair."""
    refuse(choice, "antithetic", [SPACE, BURSTS, DRAWS], "the estimator 'plain'")
    model = choice.plan.model
    if requested.method not in ("auto", "direct", "rssa") or requested.options.keys() & choice.method.options.keys():
        raise UsageError("the estimator 'antithetic' takes the method direct (AV-SSA) or rssa (AV-RSSA), and no option")
    if requested.method == "rssa" or (choice.method.name == "rssa" and not obstacle(choice, _NEED_ONE_CLOCK)):
        refuse(choice, "antithetic", _NEED_ONE_CLOCK, "it with the method 'direct' (AV-SSA) in place of 'rssa'")
        plan = make_plan(joined(model, renamed(model), lambda a, b: (a + b) / 2))
        return named(Choice(plan, MethodInfo(AV_RSSA, "", _SharedBounds), {}, ""), 2 * model.reactions)
    direct = choose(model, "direct", {})
    return Variant(direct.plan, replace(METHODS["direct"], name=AV_SSA), direct.options, "", run=_MirroredRun)


class _Mirror(Generator):
    """A generator whose stream 2i + 1 has the bits of stream 2i inverted, which turns u into 1 - u."""

    def __init__(self, plain: Generator) -> None:
        super().__init__(plain.k, plain.state)
        self._mask = self.k.scalar("mirror", np.int64)

    def seed(self, seed: Value, stream: Value) -> None:
        super().seed(seed, stream >> 1)
        self._mask.set(-(stream & 1))

    def bits(self) -> Value:
        return super().bits() ^ self._mask


class _MirroredRun(Run):
    def __init__(self, k: Builder, plan: Plan) -> None:
        super().__init__(k, plan)
        self.random = _Mirror(self.random)


class _SharedBounds(Method):
    """AV-RSSA. Each path has its own clock, and waits for the other at the horizon.

    The species and channels of the second path are numbered after those of the first.
    """

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        k = self.k
        self._channels = Channels(run)
        self._species, self._reactions = self.plan.counts // 2, self._channels.count // 2
        first = self.plan.channels[: self._reactions]
        self._laws = run.expressions("shared laws", [channel.propensity for channel in first], rates=True)
        self._reads = k.lists("reads", [channel.reads for channel in first])
        self._low, self._high = k.array("low", self._species), k.array("high", self._species)
        self._is_fragile = k.array("fragile", self._species, np.int64)
        """Whether some bound holds only for the two present counts of a species."""
        self._lower_bounds = k.array("floors", self._reactions)
        self._upper_bounds = BlockSums(k, "ceilings", self._reactions)
        self._clocks, self._total = k.array("clocks", 2), k.scalar("total")

    def start(self) -> None:
        with self.k.range(0, self._species) as species:
            self._centre(species)
        with self.k.range(0, self._reactions) as reaction:
            self._bound(reaction)
        self._total.set(self._upper_bounds.total())

    def changed(self, variable: Value) -> None:
        """Never called: a model with events or delays is refused."""

    def resume(self) -> None:
        self._clocks[0] = self._clocks[1] = self.run.time

    def advance(self) -> None:
        k, run = self.k, self.run
        with k.loop() as loop:
            with k.when(~(self._total < math.inf), rarely=True):
                run.next.set(math.nan)
                k.leave()
            with k.when(self._clocks[0].min(self._clocks[1]) > run.horizon):
                run.time.set(run.horizon)
                run.next.set(next_up(run.horizon))
                self.resume()  # waiting times are memoryless, so those that overshot are drawn again
                k.leave()
            loop.exit_if((run.firings_left <= 0) | (run.job.budget <= 0))
            wait, share, test = run.random.positive_uniform(), run.random.uniform(), run.random.positive_uniform()
            for fired in (self._try(0, wait, share, test), self._try(1, 1 - wait, (1 - 2.0**-53) - share, 1 - test)):
                with k.when(fired >= 0), self._channels.changes.each(fired) as (species, _):
                    self._follow(species)
            run.spend(40 + 2 * self._upper_bounds.block_size)
        run.next.set(run.time)

    def _try(self, path: int, wait: Value, share: Value, test: Value) -> Value:
        """Emit one trial of a path, and return the reaction that fired, or -1."""
        k, run = self.k, self.run
        fired = k.variable(-1)
        self._clocks[path] -= log_of_normal(wait) / abs(self._total)
        with k.when(self._clocks[path] <= run.horizon):
            reaction = self._upper_bounds.find(k.variable(share * self._total))
            channel, height = reaction + path * self._reactions, test * self._upper_bounds.get(reaction)
            is_accepted = k.variable(height < self._lower_bounds[reaction])
            with k.when(~is_accepted):
                is_accepted.set(height < self._channels.propensity(channel))
            with k.when(is_accepted):
                self._channels.fire(channel)
                run.time.set(self._clocks[path])
                run.firings_left -= 1
                fired.set(reaction)
        return fired.get()

    def _range(self, species: Value) -> tuple[Value, Value]:
        first, second = self.run.values[species], self.run.values[species + self._species]
        return first.min(second), first.max(second)

    def _follow(self, species: Value) -> None:
        """Emit code that renews the bounds if a count has left its fluctuation interval."""
        lesser, greater = self._range(species)
        has_left = (lesser < self._low[species]) | (greater > self._high[species]) | (self._is_fragile[species] != 0)
        with self.k.when(has_left):
            self._renew(species)

    @subroutine()
    def _renew(self, species: Value) -> None:
        self._centre(species)
        with self._channels.readers.each(species) as (reaction,):
            self._bound(reaction)
        self._total.set(self._upper_bounds.total())

    def _centre(self, species: Value) -> None:
        """Emit code that sets the fluctuation interval of a species around its counts in both paths."""
        lesser, greater = self._range(species)
        below, above = ((count * _FLUCTUATION).max(count.min(_MIN_MARGIN)) for count in (lesser, greater))
        self._low[species] = self.k.intrinsic("ceil", lesser - below)
        self._high[species] = self.k.intrinsic("floor", greater + above)
        self._is_fragile[species] = 0

    @subroutine()
    def _bound(self, reaction: Value) -> None:
        """Emit code that bounds a propensity over the intervals, or if that fails, over the two present states."""
        k, ends = self.k, {"low": self._low, "high": self._high}
        low, high, undefined = self._laws.bounds(reaction, lambda op, index: ends.get(op, self.run.values)[index])
        self._lower_bounds[reaction] = low
        self._upper_bounds.set(reaction, high)
        with k.when(~(is_rate(low) & is_rate(high) & (undefined == 0)), rarely=True):
            first, second = (self._channels.propensity(reaction + path * self._reactions) for path in (0, 1))
            self._lower_bounds[reaction] = 0.0
            self._upper_bounds.set(reaction, (is_rate(first) & is_rate(second)).select(first.max(second), math.nan))
            with self._reads.each(reaction) as (species,):
                self._is_fragile[species] = 1
        self.run.spend(2 * self._channels.law_cost)
