"""Three ways to keep the propensities within each voxel. Channels are numbered with the jumps first."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from rxn.compiler.abi import Tally
from rxn.compiler.driver.limits import is_rate
from rxn.compiler.driver.run import Run
from rxn.compiler.driver.space.field import Field
from rxn.compiler.expressions.lowering import lower
from rxn.compiler.expressions.shapes import size
from rxn.compiler.ir import INT, REAL, Array, Value, Variable, subroutine
from rxn.compiler.methods.exact.direct import running_sums
from rxn.compiler.plan.plan import Plan, count
from rxn.compiler.space.voxels import is_even
from rxn.compiler.structures.blocks import BlockSums
from rxn.compiler.structures.prefix_trees import PrefixTrees
from rxn.dsl.model.maths.expressions import Expr, number, substitute, walk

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

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        may_be_invalid = [False] * len(self.field.space.jumps) + [bool(channel.law) for channel in run.plan.channels]
        self._all = _Laws(self.field, self.laws, may_be_invalid)

    def refresh(self, voxel: Value) -> None:
        pass

    def update(self, voxel: Value, species: Value) -> None:
        pass

    def total(self, voxel: Value) -> Value:
        return self._all.total(voxel)

    def choose(self, voxel: Value, point: Value) -> Value:
        return self._all.choose(voxel, point)


class UnrolledWithPatches(Unrolled):
    """Has separate code for voxels and for patches, so that neither pays for the other's channels."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        plan, space, self._first_patch = run.plan, self.field.space, len(self.field.voxels)
        numbers = [len(plan.model.reactions) + n for n in range(len(space.jumps))] + [c.reaction for c in plan.channels]
        self._kinds = []
        for are_patches, part in enumerate((slice(self._first_patch), slice(self._first_patch, None))):
            own = [channel for channel, n in enumerate(numbers) if (n in space.at_membranes) == are_patches]
            columns = {Expr("property", value=n): column[part] for n, column in enumerate(space.properties)}
            known = {leaf: number(column[0]) for leaf, column in columns.items() if is_even(column)}
            laws = [substitute(self.laws[channel], known) for channel in own]
            may_be_invalid = [self._all.may_be_invalid[channel] for channel in own]
            table = self.k.table(f"channels of kind {are_patches}", [*own, len(self.laws)])
            self._kinds.append((_Laws(self.field, laws, may_be_invalid), table))

    def total(self, voxel: Value) -> Value:
        return self._by_kind(voxel, self.k.variable(0.0), lambda laws, _: laws.total(voxel))

    def choose(self, voxel: Value, point: Value) -> Value:
        return self._by_kind(voxel, self.k.variable(0), lambda laws, channels: channels[laws.choose(voxel, point)])

    def _by_kind(self, voxel: Value, result: Variable, find: Callable[["_Laws", Array], Value]) -> Value:
        with self.k.either(voxel < self._first_patch) as branches:
            for branch, kind in zip(branches, self._kinds, strict=True):
                with branch:
                    result.set(find(*kind))
        return result.get()


class _Laws(NamedTuple):
    """Propensities that are evaluated in line, and whether each could be negative or undefined."""

    field: Field
    laws: list[Expr]
    may_be_invalid: list[bool]

    def total(self, voxel: Value) -> Value:
        propensities = self._propensities(voxel)
        total = self.field.k.variable(abs(running_sums(propensities)[-1]) if propensities else 0.0)
        for propensity in reversed(list(compress(propensities, self.may_be_invalid))):
            total.set((propensity >= 0).select(total, math.nan))
        return total.get()

    def choose(self, voxel: Value, point: Value) -> Value:
        passed = ((partial <= point).to(INT) for partial in running_sums(self._propensities(voxel)))
        return sum(passed, self.field.k.value(0))

    def _propensities(self, voxel: Value) -> list[Value]:
        load = self.field.load(voxel)
        return lower(self.field.k, self.laws, lambda leaf: load(leaf.op, leaf.value), rates=True)


class Tabled(Rates):
    """Keeps a number for every channel in every voxel, and evaluates those that read a changed count."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.table = run.expressions("voxel laws", self.laws, rates=True)
        self.reads = [[part.value for part in walk(law) if part.op == "count"] for law in self.laws]
        readers: list[list[int]] = [[] for _ in range(run.plan.reachable)]
        for channel, species in ((channel, species) for channel, read in enumerate(self.reads) for species in read):
            readers[species].append(channel)
        self.readers = self.k.lists("voxel readers", readers)

    @abstractmethod
    def evaluate(self, voxel: Value, channel: Value) -> None:
        """Emit code that works out and keeps the number for one channel."""

    def refresh(self, voxel: Value) -> None:
        with self.k.range(0, len(self.laws)) as channel:
            self.evaluate(voxel, channel)

    @subroutine()
    def update(self, voxel: Value, species: Value) -> None:
        with self.readers.each(species) as (channel,):
            self.evaluate(voxel, channel)


class Stored(Tabled):
    """Keeps every propensity."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.weights = BlockSums(self.k, "voxel weights", len(self.laws), self.field.size)
        self.cost += 8 * self.weights.block_size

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


class Bounded(Tabled):
    """Keeps upper bounds over a box of counts, and accepts a candidate by its propensity (Thanh, 2013, section 5.2)."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._width = run.plan.reachable
        self._stride = self.field.size | 1
        self._low, self._high = self.k.records("boxes", self._stride * self._width, [("low", float), ("high", float)])
        self._reads = self.k.lists("voxel reads", self.reads)
        self._first_read = self.k.table("first reads", [min(reads, default=0) for reads in self.reads])
        self.ceilings = PrefixTrees(self.k, "voxel ceilings", len(self.laws), self.field.size)
        self.has_changed = self.k.scalar("a ceiling has changed", np.int64)
        """Is set with each new upper bound, for a method that looks up candidates ahead."""
        self.cost += 20 * self.ceilings.depth

    def refresh(self, voxel: Value) -> None:
        with self.k.range(0, self._width) as species:
            self._centre(voxel, species, MARGIN)
        super().refresh(voxel)

    def update(self, voxel: Value, species: Value) -> None:
        count, at = self.field.load(voxel)("count", species), self._at(voxel, species)
        with self.k.when((count < self._low[at]) | (count > self._high[at])):
            self._centre(voxel, species, MARGIN)
            super().update(voxel, species)

    @subroutine()
    def evaluate(self, voxel: Value, channel: Value) -> None:
        """Emit code that bounds a propensity. If it may be invalid somewhere in the box, the box shrinks to a point."""
        k, exact = self.k, self.field.load(voxel)

        def load(op: str, index: Any) -> Value:
            ends = {"low": self._low, "high": self._high}
            return ends[op][self._at(voxel, index)] if op in ends else exact(op, index)

        low, high, undefined = self.table.bounds(channel, load)
        ceiling = k.variable(high)
        with k.when(~((low >= 0) & is_rate(high) & (undefined == 0)), rarely=True):
            with self._reads.each(channel) as (species,):
                at = self._at(voxel, species)
                # Intersect, so that a count that has already left its box is still found outside it.
                self._low[at] = self._low[at].max(exact("count", species))
                self._high[at] = self._high[at].min(exact("count", species))
            propensity = self._propensity(voxel, channel)
            ceiling.set((propensity < 0).select(math.nan, propensity))
        self.ceilings.set(channel, ceiling, voxel)
        self.has_changed.set(1)
        self.run.spend(15)
        self.run.tally(Tally.BOUND_UPDATES)

    def total(self, voxel: Value) -> Value:
        return abs(self.ceilings.total(voxel))

    def choose(self, voxel: Value, point: Value) -> Value:
        rest = self.k.variable(point)
        return self.test(voxel, self.ceilings.find(rest, voxel), rest)

    def test(self, voxel: Value, channel: Value, point: Value) -> Value:
        """Return a candidate if `point`, which is uniform below its ceiling, accepts it, and else `len(self.laws)`."""
        k, propensity = self.k, self.table.value(channel, self.field.load(voxel))
        is_accepted = point < propensity
        with k.when(~is_accepted), k.when(propensity < _POOR_ACCEPTANCE * self.ceilings.get(channel, voxel), True):
            with self._reads.each(channel) as (species,):
                self._centre(voxel, species, 0.0)
            self.evaluate(voxel, channel)
        return is_accepted.select(channel, len(self.laws))

    def prefetch(self, voxel: Value, channel: Value, direction: Value) -> None:
        """Emit prefetches of a count that a candidate reads and of its interval, at both ends if it is a jump."""
        field, species, ends = self.field, self._first_read[channel], [voxel]
        if field.voxels.degree and not field.obstacles and not field.patches:
            ends.append((channel < len(field.space.jumps)).select(field.destination(voxel, direction), voxel))
        for end in ends:
            field.records.prefetch(end * field.stride + species)
            self._low.prefetch(self._at(end, species))

    @subroutine(REAL)
    def _propensity(self, voxel: Value, channel: Value) -> Value:
        return self.table.value(channel, self.field.load(voxel))

    def _at(self, voxel: Value, species: Value | int) -> Value:
        """Return the position of an interval. Those of a species lie together, so the busy ones fill few pages."""
        return species * self._stride + voxel

    def _centre(self, voxel: Value, species: Value, margin: float) -> None:
        count, at = self.field.load(voxel)("count", species), self._at(voxel, species)
        room = self.k.intrinsic("floor", margin * count)
        self._low[at], self._high[at] = count - room, count + room


def exact_rates(run: Run) -> Rates:
    return unrolled(run) if is_small(run.plan) else Stored(run)


def unrolled(run: Run) -> Rates:
    return UnrolledWithPatches(run) if run.field and run.field.patches else Unrolled(run)
