"""The room that bodies take up. A body covers the sub-cells whose centres lie within it.

It also claims every voxel that has a side of such a sub-cell, so a molecule can only meet it from another sub-cell.
Every search looks at the voxels around one body, and no further.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from rxn.compiler.bodies.state import Bodies
from rxn.compiler.bodies.subcells import FREE, SubCells
from rxn.compiler.ir import FLAG, INT, Value, subroutine
from rxn.compiler.plan.spatial.body_plan import NONE
from rxn.compiler.space.refinement import part_offsets
from rxn.dsl.model.space import Lattice

_TOUCHING = 1 - 1e-9
"""Radii are scaled by this in tests of overlap, so that rounding never makes touching bodies overlap."""
_CLAIM = 1 << 32
"""A claim weighs this plus the body's number, so that the sum of a voxel's claims shows if one body made them all."""


def _squared(vector: Sequence[Value]) -> Value:
    return sum((part * part for part in vector[1:]), vector[0] * vector[0])


class Footprints:
    """Emits the code that tests where a body fits, covers and frees sub-cells, and pushes molecules aside."""

    def __init__(self, bodies: Bodies, sites: SubCells) -> None:
        self.k, self.run, self.field, self.bodies, self.sites = bodies.k, bodies.run, bodies.field, bodies, sites
        k, plan, geometry = self.k, bodies.plan, bodies.geometry
        assert isinstance(geometry.grid, Lattice)
        self.spacing, self.side = geometry.spacing, geometry.spacing / plan.depth
        self.axes = [
            (size, edge == "periodic") for size, edge in zip(geometry.shape, geometry.grid.boundaries, strict=True)
        ]
        self._offsets = k.columns("offsets of sub-cells", part_offsets(plan.depth, plan.axes, self.spacing))
        capacity = (2 * math.ceil(max(kind.radius for kind in plan.kinds) / self.side) + 5) ** plan.axes
        fields = [("site", int), *((f"along {axis}", float) for axis in range(plan.axes))]
        self._flipped, *self._flipped_offsets = k.records("flipped", capacity, fields)
        """The sub-cells that the present move covers or frees, and where they lie from the body's new centre."""
        zones = np.zeros((1, sites.voxels), np.int32)
        rows = [0] * self.field.species
        for number, (jump, written) in enumerate(
            zip(self.field.space.jumps, geometry.space.diffusions, strict=True), 1
        ):
            if written.region:
                if not rows[jump.species]:
                    rows[jump.species], zones = len(zones), np.vstack([zones, zones[0]])
                zones[rows[jump.species], geometry.contains(written.region)] = number
        self._zones, self._zone_rows = k.table("zones", zones.ravel()), k.table("rows of zones", rows)
        """The `diffuse` statement that applies to each species in each voxel. A molecule is never pushed out of it."""

    @subroutine(FLAG)
    def fits(self, body: Value, radius: Value, *centre: Value) -> Value:
        """Return whether the body would be clear of edges, walls and other bodies."""
        k, sites, room = self.k, self.sites, radius * _TOUCHING
        for at, (size, wraps) in zip(centre, self.axes, strict=True):
            margin = 0.0 if wraps else room
            with k.when(~((at >= margin) & (at <= size * self.spacing - margin))):
                k.leave(False)
        # Wherever another body is, one of its sub-cells is within a sub-cell's diagonal.
        with self._voxels_near(centre, radius + self.side * math.sqrt(len(centre))) as (voxel, _, gap):
            with k.when((voxel < 0) & (gap < room * room)):
                k.leave(False)
            with k.when(voxel >= 0), k.when((sites.claims[voxel] >= _CLAIM) & (sites.claims[voxel] != _CLAIM + body)):
                tested = k.variable(body)
                with k.range(*sites.parts(voxel)) as site:
                    other = sites.owners[site] - 1
                    with k.when((other >= 0) & (other != body) & (other != tested)):
                        tested.set(other)
                        reach = room + self.bodies.radius(other) * _TOUCHING
                        with k.when(self._squared_distance(centre, self.bodies.centre(other)) < reach * reach):
                            k.leave(False)
        return k.value(True)

    @subroutine(FLAG)
    def reshape(self, body: Value, radius: Value, *centre: Value) -> Value:
        """Emit code that moves a body by up to one sub-cell or changes its radius, and return whether it did.

        Nothing changes if some molecule would have nowhere to go.
        """
        k, sites, old_radius, flipped = self.k, self.sites, self.bodies.radius(body), self.k.variable(0)
        self._claim(body, 1, radius, *centre)
        with self._sites_near(centre, radius.max(old_radius + 1.001 * self.side)) as (site, offsets, squared):
            is_under = squared < radius * radius
            with k.when(sites.owners[site] == is_under.select(FREE, body + 1)):
                sites.owners[site], self._flipped[flipped] = is_under.select(body + 1, FREE), site
                for column, offset in zip(self._flipped_offsets, offsets, strict=True):
                    column[flipped] = offset
                flipped += 1
        with k.range(0, flipped) as entry, k.when(~self._displace(entry, False), rarely=True):
            with k.range(0, flipped) as undone:
                sites.owners[self._flipped[undone]] = body + 1 - sites.owners[self._flipped[undone]]
            self._claim(body, -1, radius, *centre)
            k.leave(False)
        with k.range(0, flipped) as entry:
            self._displace(entry, True)
            sites.changed(self._flipped[entry], self._flipped[entry] + 1)
        self._claim(body, -1, old_radius, *self.bodies.centre(body))
        for feature, at in zip(self.bodies.plan.coordinates, centre, strict=True):
            self.bodies.feature(body, feature).set(at)
        return k.value(True)

    @subroutine(FLAG)
    def release(self, body: Value, species: Value, molecules: Value) -> Value:
        """Emit code that scatters molecules over the body's free surface, and return whether all found room."""
        k, faces, left = self.k, self.k.variable(0.0), self.k.variable(molecules)
        with self._surface(body):
            faces += 1
        with self._surface(body) as site, k.when(left > 0):
            given = self.run.distributions.binomial(0, left, 1 / faces)
            self.give(site, species, given)
            left -= given
            faces -= 1
        return left == 0

    @subroutine()
    def give(self, site: Value, species: Value, molecules: Value) -> None:
        with self.k.when(molecules != 0):
            self.field.add(site, species, molecules)
            self.sites.changed(site, site + 1)

    @subroutine(FLAG)
    def _displace(self, entry: Value, is_final: Value) -> Value:
        """Emit code that pushes the molecules out of a newly covered sub-cell, and return whether there is a way out.

        Each axis takes a share in proportion to the outward normal. Nothing moves unless `is_final`.
        """
        k, field, site = self.k, self.field, self._flipped[entry]
        offsets = [column[entry] for column in self._flipped_offsets]
        with k.range(0, field.species) as species, k.when(field.count(site, species) > 0):
            ends = [self._way_out(site, 2 * axis + (at > 0), species) for axis, at in enumerate(offsets)]
            weights = [
                (end != NONE).select(abs(at) + 1e-9 * self.side, 0.0) for end, at in zip(ends, offsets, strict=True)
            ]
            with k.when(sum(weights[1:], weights[0]) == 0):
                k.leave(False)
            for axis, (end, weight) in enumerate(zip(ends, weights, strict=True)):
                with k.when(is_final & (weight > 0)):
                    chance = weight / sum(weights[axis + 1 :], weight)
                    pushed = self.run.distributions.binomial(0, field.count(site, species), chance)
                    field.add(site, species, -pushed)
                    self.give(end, species, pushed)
        return k.value(True)

    @subroutine(INT)
    def _way_out(self, start: Value, direction: Value, species: Value) -> Value:
        """Return the first free sub-cell in a direction, or `NONE` if a wall, a body or the zone's end comes first."""
        k, sites, site = self.k, self.sites, self.k.variable(start)

        def zone(of: Value) -> Value:
            return self._zones[self._zone_rows[species] * sites.voxels + sites.home(of)]

        with k.loop() as loop:
            site.set(sites.beside(site, direction))
            loop.exit_if(site == NONE)
            loop.exit_if(zone(site) != zone(start))
            with k.when(sites.owners[site] == FREE):
                k.leave(site)
            loop.exit_if(sites.owners[site] != sites.owners[start])
        return k.value(NONE)

    @subroutine()
    def _claim(self, body: Value, sign: Value, radius: Value, *centre: Value) -> None:
        with self.k.when(radius > 0), self._voxels_near(centre, radius + self.side / 2) as (voxel, _, _):
            with self.k.when(voxel >= 0):
                self.sites.claim(voxel, sign * (_CLAIM + body))

    @contextmanager
    def _surface(self, body: Value) -> Iterator[Value]:
        """Emit a loop over the free sub-cells beside a body, once for each face that they share with it."""
        k, sites = self.k, self.sites
        with self._sites_near(self.bodies.centre(body), self.bodies.radius(body) + self.side) as (site, _, _):
            with k.when(sites.owners[site] == body + 1), k.range(0, sites.directions) as direction:
                outer = sites.beside(site, direction)
                with k.when((outer != NONE) & (sites.owners[outer.max(0)] == FREE)):
                    yield outer

    @contextmanager
    def _sites_near(self, centre: Sequence[Value], reach: Value) -> Iterator[tuple[Value, list[Value], Value]]:
        """Emit a loop over the sub-cells within `reach`, with their offsets from `centre` and squared distances."""
        k, blocks = self.k, self.sites.blocks
        with self._voxels_near(centre, reach) as (voxel, middle, _), k.when(voxel >= 0), k.when(blocks[voxel] > 0):
            self.run.spend(3 * self.bodies.plan.parts)
            with k.range(0, self.bodies.plan.parts) as part:
                offsets = [at + column[part] for at, column in zip(middle, self._offsets, strict=True)]
                with k.when(_squared(offsets) < reach * reach):
                    yield blocks[voxel] + part, offsets, _squared(offsets)

    @contextmanager
    def _voxels_near(self, centre: Sequence[Value], reach: Value) -> Iterator[tuple[Value, list[Value], Value]]:
        """Emit a loop over the voxels and walls partly within `reach`, with their offsets and squared gaps."""
        k, cell, middle = self.k, self.k.value(0), []
        with ExitStack() as loops:
            for at, (size, wraps) in zip(centre, self.axes, strict=True):
                low, high = (k.intrinsic("floor", end / self.spacing).to(INT) for end in (at - reach, at + reach))
                index = loops.enter_context(
                    k.range(*((low, high + 1) if wraps else (low.max(0), (high + 1).min(size))))
                )
                cell = cell * size + ((index + 2 * size) % size if wraps else index)
                middle.append((index + 0.5) * self.spacing - at)
            gap = _squared([(abs(at) - self.spacing / 2).max(0.0) for at in middle])
            with k.when(gap < reach * reach):
                yield self.bodies.voxel_of[cell], middle, gap

    def _squared_distance(self, one: Sequence[Value], other: Sequence[Value]) -> Value:
        gaps = [abs(a - b) for a, b in zip(one, other, strict=True)]
        return _squared(
            [
                gap.min(size * self.spacing - gap) if wraps else gap
                for gap, (size, wraps) in zip(gaps, self.axes, strict=True)
            ]
        )
