"""The counts of every voxel, and the tables that describe the voxels."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.expressions.shapes import Load
from rxn.compiler.ir import INT, Array, Builder, Operand, Value, Variable, subroutine
from rxn.compiler.plan.plan import ANYWHERE, Plan, SpacePlan


class Obstacles(Protocol):
    """Bodies, which split voxels as they go. The sub-cells follow the voxels in the field; a cell is either."""

    def begin(self) -> None:
        """Put the bodies into an empty field."""

    def home(self, cell: Value) -> Value: ...

    def parts(self, voxel: Value) -> tuple[Value, Value]: ...

    def is_free(self, cell: Value) -> Value:
        """Whether it is in use, and no body covers it. Other cells hold no molecules."""

    def voxel_property(self, cell: Value, column: Value | int) -> Value: ...

    def destination(self, cell: Value, turn: Value) -> Value:
        """It may be covered."""

    def meet(self, cell: Value, target: Value, species: Value, region: Value) -> Value:
        """Where a jump ends. A molecule that would enter a body stays, and touches it."""

    def prefetch(self, cell: Value, turn: Value) -> None:
        """What a jump will read, but for the counts of `cell`."""

    def is_touched(self) -> Value:
        """Whether a contact waits for the method to return."""

    def sample(self, index: Value) -> Value:
        """A feature of a body, as the bits of its sample."""


class Field:
    """A voxel's record is its counts and one spare number for the method, which so share a cache line."""

    def __init__(self, k: Builder, plan: Plan, space: SpacePlan, values: Array, time: Variable) -> None:
        self.k, self.space, self.species, self._values, self._time = k, space, plan.counts, values, time
        voxels = self.voxels = space.geometry.voxels
        self.size = self.outside = plan.voxels
        """What an absorbing boundary takes goes to one more voxel, in which nothing happens."""
        self.stride = self.species + 1
        self.records = k.array("field", (self.size + 1) * self.stride)
        self.obstacles: Obstacles | None = None
        self._properties = self._whole_properties = self._table_of("properties", space.properties)
        if space.geometry.is_divided and not space.bodies:
            parts = space.geometry.depths ** len(voxels.centres)
            self._whole_properties = self._table_of("whole properties", space.whole_properties)
            self._firsts = k.table("first parts", np.append(0, np.cumsum(parts)))
            self._is_part = k.table("is part", np.repeat(1 * (parts > 1), parts))
        if voxels.degree is not None:
            numbers, stencils = voxels.stencils()  # they stay in the cache, where all the targets would not
            self._stencil_of, self._stencils = k.table("stencil of", numbers), k.table("stencils", stencils.ravel())
        else:
            self._targets = k.table("targets of jumps", voxels.targets)
            self._starts, self._rates = k.table("first jumps", voxels.starts), k.table("jump rates", voxels.rates)
        is_plain = self.size == space.geometry.cells and not space.geometry.is_divided
        self._homes = None if is_plain else k.table("homes", voxels.cells)
        self._totals = k.columns("totals", [[total[part] for total in space.totals] for part in range(4)])
        tracked: list[list[tuple[int, int]]] = [[] for _ in range(self.species)]
        for total in (total for total in space.totals if total.is_tracked):
            tracked[total.species].append((total.value, total.region))
        self._tracked = k.lists("tracked totals", tracked, fields=2) if any(tracked) else None

    def _table_of(self, name: str, properties: Sequence[NDArray[np.float64]]) -> Array:
        """The outside is in every region."""
        return self.k.table(name, np.append(np.transpose(properties), np.ones(len(properties) + 1)))

    def count(self, voxel: Value, species: Value | int) -> Variable:
        return self.records.at(voxel * self.stride + species)

    def spare(self, voxel: Value) -> Variable:
        return self.count(voxel, self.species)

    def voxel_property(self, voxel: Value, column: Value | int) -> Value:
        return (
            self.obstacles.voxel_property(voxel, column)
            if self.obstacles
            else self._properties[voxel * len(self.space.properties) + column]
        )

    def whole_property(self, voxel: Value, column: Value | int) -> Value:
        """Like `parts`, it takes a voxel of the lattice before any is split."""
        return self._whole_properties[voxel * len(self.space.properties) + column]

    def parts(self, voxel: Value) -> tuple[Value, Value]:
        """The range of its sub-cells, or of itself alone."""
        return self.obstacles.parts(voxel) if self.obstacles else (self._firsts[voxel], self._firsts[voxel + 1])

    def is_part(self, voxel: Value) -> Value:
        """Whether it is a sub-cell."""
        return voxel >= len(self.voxels) if self.obstacles else self._is_part[voxel] != 0

    def has_room(self, voxel: Value, region: Value | int) -> Value:
        is_inside = self.is_inside(voxel, region)
        return is_inside & self.obstacles.is_free(voxel) if self.obstacles else is_inside

    def volume(self, voxel: Value) -> Value:
        volume = self.space.volume
        return self.k.value(volume.value) if volume.op == "number" else self.voxel_property(voxel, volume.value)

    def is_inside(self, voxel: Value, region: Value | int) -> Value:
        has_regions = (
            any(leaf.op == "region" for leaf in self.space.leaves) if self.obstacles else self.space.properties
        )
        if not has_regions or (isinstance(region, int) and region == ANYWHERE):
            return self.k.value(True)
        return (self.voxel_property(voxel, self.k.value(region).max(0)) != 0) | (region == ANYWHERE)

    def load(self, voxel: Value) -> Load:
        def load(op: str, index: Any) -> Value:
            if op in ("count", "property"):
                return self.count(voxel, index).get() if op == "count" else self.voxel_property(voxel, index)
            return self._time.get() if op == "time" else self._values[index]

        return load

    def add(self, voxel: Value, species: Value | int, amount: Operand) -> None:
        self.count(voxel, species).set(self.count(voxel, species) + amount)
        if self._tracked:
            with self._tracked.each(species) as (total, region):
                self._values[total] += (self.is_inside(voxel, region) & (voxel != self.outside)).select(amount, 0.0)

    @contextmanager
    def each_edge(self, voxel: Value) -> Iterator[tuple[Value, Value]]:
        """The target of each of a voxel's jumps, and its rate at D = 1."""
        if (degree := self.voxels.degree) is None:
            with self.k.range(self._starts[voxel], self._starts[voxel + 1]) as edge:
                yield self._targets[edge], self._rates[edge]
        else:
            with self.k.range(0, degree) as side:
                yield self._neighbour(voxel, side, degree), self.k.value(float(self.voxels.rates[:1].sum()))

    def _neighbour(self, voxel: Value, side: Value, degree: int) -> Value:
        target = voxel + self._stencils[self._stencil_of[voxel] * degree + side]
        return target.min(len(self.voxels)) if self.voxels.absorbs else target

    def exits(self, voxel: Value) -> Value:
        exits = self.space.exits
        return self.k.value(exits.value) if exits.op == "number" else self.voxel_property(voxel, exits.value)

    def destination(self, voxel: Value, share: Value) -> Value:
        """Of a jump, for a uniform `share`."""
        if self.obstacles:
            return self.obstacles.destination(voxel, share)
        if (degree := self.voxels.degree) is not None:
            return self._neighbour(voxel, (share * degree).to(INT), degree)
        edge, point = self.k.variable(self._starts[voxel]), self.k.variable(share * self.exits(voxel))
        with self.k.loop() as loop:
            point -= self._rates[edge]
            loop.exit_if((point < 0) | (edge + 1 == self._starts[voxel + 1]))
            edge += 1
        return self._targets[edge]

    def total(self, species: Value, region: Value | int, span: tuple[Operand, Operand] | None = None) -> Value:
        total = self.k.variable(0.0)
        with self.k.range(*(span or (0, self.size))) as voxel:
            total += self.is_inside(voxel, region).select(self.count(voxel, species), 0.0)
        return total.get()

    @subroutine()
    def recount(self, is_tracked: Value) -> None:
        """Bring the totals of one kind up to date."""
        value, species, region, kind = self._totals
        with self.k.range(0, len(self.space.totals)) as n:
            with self.k.when((kind[n] != 0) == is_tracked):
                self._values[value[n]] = self.total(species[n], region[n])

    def write(self, samples: Array, first: Value, species: Value) -> None:
        """One sample for each cell of the lattice or mesh."""
        if self._homes:
            with self.k.range(0, self.space.geometry.cells) as cell:
                samples[first + cell] = 0
        with self.k.range(0, self.size) as voxel:
            if self._homes:
                home = self.obstacles.home(voxel) if self.obstacles else voxel
                samples[first + self._homes[home]] += self.count(voxel, species).to(samples[first].kind)
            else:
                samples[first + voxel] = self.count(voxel, species)
