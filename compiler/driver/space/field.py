"""The counts of every voxel in generated code, and the tables that describe the voxel graph."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.abi import VOXEL_COUNTS
from rxn.compiler.driver.space.patches import PatchTables
from rxn.compiler.expressions.shapes import Load
from rxn.compiler.ir import INT, Array, Builder, Operand, Value, Variable, subroutine
from rxn.compiler.plan.plan import ANYWHERE, Plan, SpacePlan


class Obstacles(Protocol):
    """What the field needs to know of bodies, which split voxels into sub-cells as they move.

    The sub-cells follow the voxels in the field. A *site* is either a voxel or a sub-cell.
    """

    def begin(self) -> None:
        """Emit code that places the bodies in an empty field."""

    def home(self, site: Value) -> Value:
        """Return the voxel that a site belongs to."""

    def parts(self, voxel: Value) -> tuple[Value, Value]:
        """Return the range of the sites that make up a voxel."""

    def is_free(self, site: Value) -> Value:
        """Return whether a site is in use and no body covers it. Other sites hold no molecules."""

    def voxel_property(self, site: Value, column: Value | int) -> Value:
        """Return one of `SpacePlan.properties` for a site."""

    def destination(self, site: Value, uniform: Value) -> Value:
        """Return the target of a jump from `site` for a uniform random number. A body may cover that target."""

    def meet(self, site: Value, target: Value, species: Value, region: Value) -> Value:
        """Return where a jump ends. A molecule that would enter a body stays in `site`, and makes contact."""

    def prefetch(self, site: Value, uniform: Value) -> None:
        """Emit prefetches of what a jump will read, other than the counts of `site`."""

    def is_touched(self) -> Value:
        """Return whether a contact rule is waiting for the method to return."""

    def sample(self, index: Value) -> Value:
        """Return a feature of a body, as the bits that are stored in a sample."""


class Field:
    """The counts of all species in all voxels.

    A voxel's record holds its counts and one spare number for the method to use, so that they share a cache line.
    """

    def __init__(self, k: Builder, plan: Plan, space: SpacePlan, values: Array, time: Variable) -> None:
        self.k, self.space, self.species, self._values, self._time = k, space, plan.counts, values, time
        voxels = self.voxels = space.geometry.bulk
        self.patches = PatchTables(k, plan, space) if space.geometry.patches else None
        self.size = self.outside = plan.voxels
        """Molecules that cross an absorbing boundary go to one extra voxel, in which nothing happens."""
        self.stride = self.species + 1
        self.records = VOXEL_COUNTS.declare(k, plan)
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
            self._starts = k.table("first jumps", voxels.starts)
        self._rates = k.table("jump rates", voxels.rates) if voxels.common_rate is None else None
        is_plain = len(voxels) == space.geometry.cells and not space.geometry.is_divided
        self._cells = None if is_plain else k.table("cells of voxels", voxels.cells)
        self._totals = k.columns("totals", [[total[part] for total in space.totals] for part in range(4)])
        tracked: list[list[tuple[int, int]]] = [[] for _ in range(self.species)]
        for total in (total for total in space.totals if total.is_tracked):
            tracked[total.species].append((total.value, total.region))
        self._tracked = k.lists("tracked totals", tracked, fields=2) if any(tracked) else None

    def _table_of(self, name: str, properties: Sequence[NDArray[np.float64]]) -> Array:
        """Return the properties as a table by voxel, with a last row that puts the outside in every region."""
        return self.k.table(name, np.append(np.transpose(properties), np.ones(len(properties) + 1)))

    def count(self, voxel: Value, species: Value | int) -> Variable:
        return self.records.at(voxel * self.stride + species)

    def locate(self, voxel: Value, index: Value | int) -> tuple[Value, Value | int]:
        """Return the voxel and the species of a count in an expression or a change, which in a patch may be a link."""
        return self.patches.locate(voxel, index) if self.patches else (voxel, index)

    def spare(self, voxel: Value) -> Variable:
        return self.count(voxel, self.species)

    def voxel_property(self, voxel: Value, column: Value | int) -> Value:
        """Return a column of `SpacePlan.properties` for a voxel or a sub-cell."""
        return (
            self.obstacles.voxel_property(voxel, column)
            if self.obstacles
            else self._properties[voxel * len(self.space.properties) + column]
        )

    def whole_property(self, voxel: Value, column: Value | int) -> Value:
        """Return a property of an unsplit voxel. As in `parts`, `voxel` is its number before any splitting."""
        return self._whole_properties[voxel * len(self.space.properties) + column]

    def parts(self, voxel: Value) -> tuple[Value, Value]:
        """Return the range of a voxel's sub-cells, or of the voxel alone if it is not split."""
        return self.obstacles.parts(voxel) if self.obstacles else (self._firsts[voxel], self._firsts[voxel + 1])

    def is_part(self, voxel: Value) -> Value:
        """Return whether `voxel` is a sub-cell or a patch."""
        return voxel >= len(self.voxels) if self.obstacles or self.patches else self._is_part[voxel] != 0

    def has_room(self, voxel: Value, region: Value | int) -> Value:
        """Return whether molecules that are placed in `region` may go into `voxel`."""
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
        """Return the function that reads the leaves of an expression in `voxel`."""

        def load(op: str, index: Any) -> Value:
            if op in ("count", "property"):
                return (
                    self.count(*self.locate(voxel, index)).get() if op == "count" else self.voxel_property(voxel, index)
                )
            return self._time.get() if op == "time" else self._values[index]

        return load

    def add(self, voxel: Value, species: Value | int, amount: Operand) -> None:
        """Emit code that adds to a count, and to the tracked totals that include it."""
        self.count(voxel, species).set(self.count(voxel, species) + amount)
        if self._tracked:
            with self._tracked.each(species) as (total, region):
                self._values[total] += (self.is_inside(voxel, region) & (voxel != self.outside)).select(amount, 0.0)

    @contextmanager
    def each_edge(self, voxel: Value) -> Iterator[tuple[Value, Value]]:
        """Emit a loop over a voxel's jumps, which yields the target and the rate at D = 1."""
        common_rate = self.k.value(self.voxels.common_rate or 0.0)
        if (degree := self.voxels.degree) is None:
            with self.k.range(self._starts[voxel], self._starts[voxel + 1]) as edge:
                yield self._targets[edge], self._rates[edge] if self._rates else common_rate
        else:
            with self.k.range(0, degree) as side:
                yield self._neighbour(voxel, side, degree), common_rate

    def _neighbour(self, voxel: Value, side: Value, degree: int) -> Value:
        target = voxel + self._stencils[self._stencil_of[voxel] * degree + side]
        return target.min(len(self.voxels)) if self.voxels.absorbs else target

    def exits(self, voxel: Value) -> Value:
        """Return the total rate at which a molecule with D = 1 tries to leave `voxel`."""
        exits = self.space.exits
        return self.k.value(exits.value) if exits.op == "number" else self.voxel_property(voxel, exits.value)

    def destination(self, voxel: Value, share: Value) -> Value:
        """Return the target of a jump from `voxel`, chosen by its rate with the uniform random number `share`."""
        if self.obstacles:
            return self.obstacles.destination(voxel, share)
        if not self.patches:
            return self._destination_in_bulk(voxel, share)
        target = self.k.variable(0)
        with self.k.either(voxel < self.patches.first) as (if_voxel, if_patch):
            with if_voxel:
                found = self._destination_in_bulk(voxel, share)
                target.set((found == len(self.voxels)).select(self.outside, found) if self.voxels.absorbs else found)
            with if_patch:
                target.set(self.patches.destination(voxel, share))
        return target.get()

    def _destination_in_bulk(self, voxel: Value, share: Value) -> Value:
        if (degree := self.voxels.degree) is not None:
            return self._neighbour(voxel, (share * degree).to(INT), degree)
        first = self._starts[voxel]
        if not self._rates:
            return self._targets[first + (share * (self._starts[voxel + 1] - first)).to(INT)]
        edge, point = self.k.variable(first), self.k.variable(share * self.exits(voxel))
        with self.k.loop() as loop:
            point -= self._rates[edge]
            loop.exit_if((point < 0) | (edge + 1 == self._starts[voxel + 1]))
            edge += 1
        return self._targets[edge]

    def total(self, species: Value, region: Value | int, span: tuple[Operand, Operand] | None = None) -> Value:
        """Emit code that sums a species over the voxels of `region`, or over those of them in the range `span`."""
        total = self.k.variable(0.0)
        with self.k.range(*(span or (0, self.size))) as voxel:
            total += self.is_inside(voxel, region).select(self.count(voxel, species), 0.0)
        return total.get()

    @subroutine()
    def recount(self, is_tracked: Value) -> None:
        """Emit code that sums anew either the tracked totals or the others."""
        value, species, region, kind = self._totals
        with self.k.range(0, len(self.space.totals)) as n:
            with self.k.when((kind[n] != 0) == is_tracked):
                self._values[value[n]] = self.total(species[n], region[n])

    def write_patches(self, samples: Array, first: Value, species: Value) -> None:
        """Emit code that writes a surface species' count in each patch to `samples`, from `first` on."""
        with self.k.range(len(self.voxels), self.size) as patch:
            samples[first + patch - len(self.voxels)] = self.count(patch, species)

    def write(self, samples: Array, first: Value, species: Value) -> None:
        """Emit code that writes a species' count in each cell of the lattice or mesh to `samples`, from `first` on."""
        if self._cells:
            with self.k.range(0, self.space.geometry.cells) as cell:
                samples[first + cell] = 0
        with self.k.range(0, self.patches.first if self.patches else self.size) as voxel:
            if self._cells:
                home = self.obstacles.home(voxel) if self.obstacles else voxel
                samples[first + self._cells[home]] += self.count(voxel, species).to(samples[first].kind)
            else:
                samples[first + voxel] = self.count(voxel, species)
