"""Three ways to keep the propensities within each voxel. Channels are numbered with the jumps first."""

import math
from abc import ABC, abstractmethod
from typing import Any

from rxn.compiler.abi import Tally
from rxn.compiler.driver.limits import is_rate
from rxn.compiler.driver.run import Run
from rxn.compiler.expressions.lowering import lower
from rxn.compiler.expressions.shapes import size
from rxn.compiler.ir import INT, REAL, Value, subroutine
from rxn.compiler.methods.exact.direct import running_sums
from rxn.compiler.plan.plan import Plan, count
from rxn.compiler.structures.blocks import BlockSums
from rxn.dsl.model.expressions import Expr, walk

MAX_UNROLLED = 32
_MAX_UNROLLED_PARTS = 400
MARGIN = 0.1
_POOR_ACCEPTANCE = 1 / 8


def laws_of(plan: Plan) -> list[Expr]:
    """Return the propensities of a voxel's channels: the jumps, and then the reactions."""
    assert plan.space
    return [*(jump.rate * count(jump.species) for jump in plan.space.jumps), *(c.propensity for c in plan.channels)]


def is_small(plan: Plan) -> bool:
    """Return whether the propensities are few and short enough to be evaluated in line at every firing."""
    laws = laws_of(plan)
    return len(laws) <= MAX_UNROLLED and size(*laws, limit=_MAX_UNROLLED_PARTS) <= _MAX_UNROLLED_PARTS


class Rates(ABC):
    """The propensities of the channels in every voxel."""

    def __init__(self, run: Run) -> None:
        assert run.field
        self.k, self.run, self.field, self.laws = run.k, run, run.field, laws_of(run.plan)
        self.cost = 40
        """The rough cost of one firing, in nanoseconds."""

    @abstractmethod
    def refresh(self, voxel: Value) -> None:
        """Emit code that computes all the propensities of a voxel."""

    @abstractmethod
    def update(self, voxel: Value, species: Value) -> None:
        """Emit code that updates a voxel after one count has changed. A firing changes all its counts first."""

    @abstractmethod
    def total(self, voxel: Value) -> Value:
        """Return the rate of candidate firings in a voxel, which is not finite if a propensity is invalid."""

    @abstractmethod
    def choose(self, voxel: Value, point: Value) -> Value:
        """Return the channel that fires for a uniform point below the total, or `len(self.laws)` for a rejection."""


class Unrolled(Rates):
    """Stores nothing, since a few propensities are computed faster than they are fetched."""

    def refresh(self, voxel: Value) -> None:
        pass

    def update(self, voxel: Value, species: Value) -> None:
        pass

    def total(self, voxel: Value) -> Value:
        propensities = self._propensities(voxel)
        total = self.k.variable(abs(running_sums(propensities)[-1]) if propensities else 0.0)
        for channel, propensity in zip(reversed(self.run.plan.channels), reversed(propensities), strict=False):
            if channel.law:
                total.set((propensity >= 0).select(total, math.nan))
        return total.get()

    def choose(self, voxel: Value, point: Value) -> Value:
        return sum(((partial <= point).to(INT) for partial in running_sums(self._propensities(voxel))), self.k.value(0))

    def _propensities(self, voxel: Value) -> list[Value]:
        load = self.field.load(voxel)
        return lower(self.k, self.laws, lambda leaf: load(leaf.op, leaf.value), rates=True)


class Stored(Rates):
    """Keeps every propensity, and evaluates those that read a changed count."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.table = run.expressions("voxel laws", self.laws, rates=True)
        self.weights = BlockSums(self.k, "voxel weights", len(self.laws), self.field.size)
        self.reads = [[part.value for part in walk(law) if part.op == "count"] for law in self.laws]
        readers: list[list[int]] = [[] for _ in range(run.plan.counts)]
        for channel, species in ((channel, species) for channel, read in enumerate(self.reads) for species in read):
            readers[species].append(channel)
        self.readers = self.k.lists("voxel readers", readers)
        self.cost += 8 * self.weights.block_size

    def refresh(self, voxel: Value) -> None:
        with self.k.range(0, len(self.laws)) as channel:
            self.evaluate(voxel, channel)

    @subroutine()
    def update(self, voxel: Value, species: Value) -> None:
        with self.readers.each(species) as (channel,):
            self.evaluate(voxel, channel)

    @subroutine(inline=True)
    def evaluate(self, voxel: Value, channel: Value) -> None:
        propensity = self.table.value(channel, self.field.load(voxel))
        self.weights.set(channel, (propensity < 0).select(math.nan, propensity), voxel)
        self.run.spend(5)

    @subroutine(REAL)
    def total(self, voxel: Value) -> Value:
        return abs(self.weights.total(voxel))

    def choose(self, voxel: Value, point: Value) -> Value:
        return self.weights.find(self.k.variable(point), voxel)


class Bounded(Stored):
    """Keeps upper bounds over a box of counts, and accepts a candidate by its propensity (Thanh, 2013, section 5.2)."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._low, self._high = self.k.records(
            "boxes", self.field.size * run.plan.counts, [("low", float), ("high", float)]
        )
        self._reads = self.k.lists("voxel reads", self.reads)
        self._totals = self.k.array("voxel ceilings", self.field.size)
        """The cached sum of each voxel's upper bounds, or a negative number if it is out of date."""

    def refresh(self, voxel: Value) -> None:
        with self.k.range(0, self.field.species) as species:
            self._centre(voxel, species, MARGIN)
        super().refresh(voxel)

    def update(self, voxel: Value, species: Value) -> None:
        count, at = self.field.count(voxel, species), voxel * self.field.species + species
        with self.k.when((count < self._low[at]) | (count > self._high[at])):
            self._centre(voxel, species, MARGIN)
            super().update(voxel, species)

    @subroutine()
    def evaluate(self, voxel: Value, channel: Value) -> None:
        """Emit code that bounds a propensity. If it may be invalid somewhere in the box, the box shrinks to a point."""
        k, first, exact = self.k, voxel * self.field.species, self.field.load(voxel)

        def load(op: str, index: Any) -> Value:
            return (
                (self._low if op == "low" else self._high)[first + index] if op in ("low", "high") else exact(op, index)
            )

        low, high, undefined = self.table.bounds(channel, load)
        ceiling = k.variable(high)
        with k.when(~((low >= 0) & is_rate(high) & (undefined == 0)), rarely=True):
            with self._reads.each(channel) as (species,):
                # Intersect, so that a count that has already left its box is still found outside it.
                self._low[first + species] = self._low[first + species].max(exact("count", species))
                self._high[first + species] = self._high[first + species].min(exact("count", species))
            propensity = self._propensity(voxel, channel)
            ceiling.set((propensity < 0).select(math.nan, propensity))
        self.weights.set(channel, ceiling, voxel)
        self._totals[voxel] = -1.0
        self.run.spend(15)
        self.run.tally(Tally.BOUND_UPDATES)

    def total(self, voxel: Value) -> Value:
        with self.k.when(self._totals[voxel] < 0):
            self._totals[voxel] = super().total(voxel)
        return self._totals[voxel]

    def choose(self, voxel: Value, point: Value) -> Value:
        k, rest = self.k, self.k.variable(point)
        channel = self.weights.find(rest, voxel)
        propensity = self._propensity(voxel, channel)
        is_accepted = rest < propensity
        with k.when(~is_accepted & (propensity < _POOR_ACCEPTANCE * self.weights.get(channel, voxel)), rarely=True):
            with self._reads.each(channel) as (species,):
                self._centre(voxel, species, 0.0)
            self.evaluate(voxel, channel)
        return is_accepted.select(channel, len(self.laws))

    @subroutine(REAL)
    def _propensity(self, voxel: Value, channel: Value) -> Value:
        return self.table.value(channel, self.field.load(voxel))

    def _centre(self, voxel: Value, species: Value, margin: float) -> None:
        count, at = self.field.count(voxel, species), voxel * self.field.species + species
        room = self.k.intrinsic("floor", margin * count)
        self._low[at], self._high[at] = count - room, count + room


def exact_rates(run: Run) -> Rates:
    return Unrolled(run) if is_small(run.plan) else Stored(run)
