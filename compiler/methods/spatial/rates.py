"""Three ways to keep the propensities within each voxel. Channels are numbered with the jumps first."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

from rxn.compiler.abi import Tally
from rxn.compiler.driver.field import Field
from rxn.compiler.driver.limits import is_rate
from rxn.compiler.driver.run import Run
from rxn.compiler.expressions.lowering import lower
from rxn.compiler.expressions.shapes import size
from rxn.compiler.ir import INT, REAL, Array, Value, Variable, subroutine
from rxn.compiler.methods.exact.direct import running_sums
from rxn.compiler.plan.plan import Plan, count
from rxn.compiler.space.voxels import is_even
from rxn.compiler.structures.blocks import BlockSums
from rxn.dsl.model.expressions import Expr, number, substitute, walk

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


class Stored(Rates):
    """Keeps every propensity, and evaluates those that read a changed count."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.table = run.expressions("voxel laws", self.laws, rates=True)
        self.weights = BlockSums(self.k, "voxel weights", len(self.laws), self.field.size)
        self.reads = [[part.value for part in walk(law) if part.op == "count"] for law in self.laws]
        readers: list[list[int]] = [[] for _ in range(run.plan.reachable)]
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
        self._width = run.plan.reachable
        self._low, self._high = self.k.records(
            "boxes", self.field.size * self._width, [("low", float), ("high", float)]
        )
        self._reads = self.k.lists("voxel reads", self.reads)
        self._totals = self.k.array("voxel ceilings", self.field.size)
        """The cached sum of each voxel's upper bounds, or a negative number if it is out of date."""

    def refresh(self, voxel: Value) -> None:
        with self.k.range(0, self._width) as species:
            self._centre(voxel, species, MARGIN)
        super().refresh(voxel)

    def update(self, voxel: Value, species: Value) -> None:
        count, at = self.field.load(voxel)("count", species), voxel * self._width + species
        with self.k.when((count < self._low[at]) | (count > self._high[at])):
            self._centre(voxel, species, MARGIN)
            super().update(voxel, species)

    @subroutine()
    def evaluate(self, voxel: Value, channel: Value) -> None:
        """Emit code that bounds a propensity. If it may be invalid somewhere in the box, the box shrinks to a point."""
        k, first, exact = self.k, voxel * self._width, self.field.load(voxel)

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
        count, at = self.field.load(voxel)("count", species), voxel * self._width + species
        room = self.k.intrinsic("floor", margin * count)
        self._low[at], self._high[at] = count - room, count + room


def exact_rates(run: Run) -> Rates:
    return unrolled(run) if is_small(run.plan) else Stored(run)


def unrolled(run: Run) -> Rates:
    return UnrolledWithPatches(run) if run.field and run.field.patches else Unrolled(run)
