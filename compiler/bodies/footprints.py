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
from rxn.compiler.plan.body_plan import NONE
from rxn.compiler.space.refinement import part_offsets
from rxn.dsl.model.space import Lattice

_TOUCHING = 1 - 1e-9
"""Bodies that touch do not overlap, whatever rounding says."""
_CLAIM = 1 << 32
"""Plus the body's number, so that a voxel's claims show whether they are all one body's."""


def _squared(vector: Sequence[Value]) -> Value:
    return sum((part * part for part in vector[1:]), vector[0] * vector[0])


class Footprints:
    def __init__(self, bodies: Bodies, cells: SubCells) -> None:
        self.k, self.run, self.field, self.bodies, self.cells = bodies.k, bodies.run, bodies.field, bodies, cells
        k, plan, geometry = self.k, bodies.plan, bodies.geometry
        assert isinstance(geometry.grid, Lattice)
        self.spacing, self.side = geometry.spacing, geometry.spacing / plan.depth
        self.axes = [
            (size, edge == "periodic") for size, edge in zip(geometry.shape, geometry.grid.boundaries, strict=True)
        ]
        self._offsets = k.columns("offsets of sub-cells", part_offsets(plan.depth, plan.axes, self.spacing))
        most = (2 * math.ceil(max(kind.radius for kind in plan.kinds) / self.side) + 5) ** plan.axes
        fields = [("cell", int), *((f"along {axis}", float) for axis in range(plan.axes))]
        self._turned, *self._turned_offsets = k.records("turned", most, fields)
        """The sub-cells that the present move covers or frees, and where they lie from the body's new centre."""
        zones = np.zeros((1, cells.voxels), np.int32)
        rows = [0] * self.field.species
        for number, (jump, written) in enumerate(
            zip(self.field.space.jumps, geometry.space.diffusions, strict=True), 1
        ):
            if written.region:
                if not rows[jump.species]:
                    rows[jump.species], zones = len(zones), np.vstack([zones, zones[0]])
                zones[rows[jump.species], geometry.contains(written.region)] = number
        self._zones, self._zone_rows = k.table("zones", zones.ravel()), k.table("rows of zones", rows)
        """Which `diffuse` holds for a species in a voxel. A molecule is never pushed out of its own."""

    @subroutine(FLAG)
    def fits(self, body: Value, radius: Value, *centre: Value) -> Value:
        """Whether the body would be clear of edges, walls and other bodies."""
        k, cells, room = self.k, self.cells, radius * _TOUCHING
        for at, (size, wraps) in zip(centre, self.axes, strict=True):
            margin = 0.0 if wraps else room
            with k.when(~((at >= margin) & (at <= size * self.spacing - margin))):
                k.leave(False)
        # Wherever another body is, one of its sub-cells is within a sub-cell's diagonal.
        with self._voxels_near(centre, radius + self.side * math.sqrt(len(centre))) as (voxel, _, gap):
            with k.when((voxel < 0) & (gap < room * room)):
                k.leave(False)
            with k.when(voxel >= 0), k.when((cells.claims[voxel] >= _CLAIM) & (cells.claims[voxel] != _CLAIM + body)):
                tested = k.variable(body)
                with k.range(*cells.parts(voxel)) as cell:
                    other = cells.owners[cell] - 1
                    with k.when((other >= 0) & (other != body) & (other != tested)):
                        tested.set(other)
                        reach = room + self.bodies.radius(other) * _TOUCHING
                        with k.when(self._squared_distance(centre, self.bodies.centre(other)) < reach * reach):
                            k.leave(False)
        return k.value(True)

    @subroutine(FLAG)
    def reshape(self, body: Value, radius: Value, *centre: Value) -> Value:
        """Move a body by up to one sub-cell, or change its radius, unless some molecule would have nowhere to go."""
        k, cells, old_radius, turned = self.k, self.cells, self.bodies.radius(body), self.k.variable(0)
        self._claim(body, 1, radius, *centre)
        with self._cells_near(centre, radius.max(old_radius + 1.001 * self.side)) as (cell, offsets, squared):
            is_under = squared < radius * radius
            with k.when(cells.owners[cell] == is_under.select(FREE, body + 1)):
                cells.owners[cell], self._turned[turned] = is_under.select(body + 1, FREE), cell
                for column, offset in zip(self._turned_offsets, offsets, strict=True):
                    column[turned] = offset
                turned += 1
        with k.range(0, turned) as entry, k.when(~self._displace(entry, False), rarely=True):
            with k.range(0, turned) as undone:
                cells.owners[self._turned[undone]] = body + 1 - cells.owners[self._turned[undone]]
            self._claim(body, -1, radius, *centre)
            k.leave(False)
        with k.range(0, turned) as entry:
            self._displace(entry, True)
            cells.changed(self._turned[entry], self._turned[entry] + 1)
        self._claim(body, -1, old_radius, *self.bodies.centre(body))
        for feature, at in zip(self.bodies.plan.coordinates, centre, strict=True):
            self.bodies.feature(body, feature).set(at)
        return k.value(True)

    @subroutine(FLAG)
    def release(self, body: Value, species: Value, molecules: Value) -> Value:
        """Scatter molecules over the body's surface, unless none of it is free."""
        k, faces, left = self.k, self.k.variable(0.0), self.k.variable(molecules)
        with self._surface(body):
            faces += 1
        with self._surface(body) as cell, k.when(left > 0):
            given = self.run.distributions.binomial(0, left, 1 / faces)
            self.give(cell, species, given)
            left -= given
            faces -= 1
        return left == 0

    @subroutine()
    def give(self, cell: Value, species: Value, molecules: Value) -> None:
        with self.k.when(molecules != 0):
            self.field.add(cell, species, molecules)
            self.cells.changed(cell, cell + 1)

    @subroutine(FLAG)
    def _displace(self, entry: Value, is_final: Value) -> Value:
        """Push the molecules of a newly covered sub-cell outwards, along each axis as far as the surface faces it."""
        k, field, cell = self.k, self.field, self._turned[entry]
        offsets = [column[entry] for column in self._turned_offsets]
        with k.range(0, field.species) as species, k.when(field.count(cell, species) > 0):
            ends = [self._way_out(cell, 2 * axis + (at > 0), species) for axis, at in enumerate(offsets)]
            weights = [
                (end != NONE).select(abs(at) + 1e-9 * self.side, 0.0) for end, at in zip(ends, offsets, strict=True)
            ]
            with k.when(sum(weights[1:], weights[0]) == 0):
                k.leave(False)
            for axis, (end, weight) in enumerate(zip(ends, weights, strict=True)):
                with k.when(is_final & (weight > 0)):
                    chance = weight / sum(weights[axis + 1 :], weight)
                    pushed = self.run.distributions.binomial(0, field.count(cell, species), chance)
                    field.add(cell, species, -pushed)
                    self.give(end, species, pushed)
        return k.value(True)

    @subroutine(INT)
    def _way_out(self, start: Value, direction: Value, species: Value) -> Value:
        """The first free sub-cell that way, or `NONE` if a wall, another body or the end of its zone comes first."""
        k, cells, cell = self.k, self.cells, self.k.variable(start)

        def zone(of: Value) -> Value:
            return self._zones[self._zone_rows[species] * cells.voxels + cells.home(of)]

        with k.loop() as loop:
            cell.set(cells.beside(cell, direction))
            loop.exit_if(cell == NONE)
            loop.exit_if(zone(cell) != zone(start))
            with k.when(cells.owners[cell] == FREE):
                k.leave(cell)
            loop.exit_if(cells.owners[cell] != cells.owners[start])
        return k.value(NONE)

    @subroutine()
    def _claim(self, body: Value, sign: Value, radius: Value, *centre: Value) -> None:
        with self.k.when(radius > 0), self._voxels_near(centre, radius + self.side / 2) as (voxel, _, _):
            with self.k.when(voxel >= 0):
                self.cells.claim(voxel, sign * (_CLAIM + body))

    @contextmanager
    def _surface(self, body: Value) -> Iterator[Value]:
        """Each free sub-cell, once for each side that it shares with the body."""
        k, cells = self.k, self.cells
        with self._cells_near(self.bodies.centre(body), self.bodies.radius(body) + self.side) as (cell, _, _):
            with k.when(cells.owners[cell] == body + 1), k.range(0, cells.directions) as direction:
                outer = cells.beside(cell, direction)
                with k.when((outer != NONE) & (cells.owners[outer.max(0)] == FREE)):
                    yield outer

    @contextmanager
    def _cells_near(self, centre: Sequence[Value], reach: Value) -> Iterator[tuple[Value, list[Value], Value]]:
        """The sub-cells within reach, with where each lies from the centre, and the square of how far."""
        k, blocks = self.k, self.cells.blocks
        with self._voxels_near(centre, reach) as (voxel, middle, _), k.when(voxel >= 0), k.when(blocks[voxel] > 0):
            self.run.spend(3 * self.bodies.plan.parts)
            with k.range(0, self.bodies.plan.parts) as part:
                offsets = [at + column[part] for at, column in zip(middle, self._offsets, strict=True)]
                with k.when(_squared(offsets) < reach * reach):
                    yield blocks[voxel] + part, offsets, _squared(offsets)

    @contextmanager
    def _voxels_near(self, centre: Sequence[Value], reach: Value) -> Iterator[tuple[Value, list[Value], Value]]:
        """The voxels and walls partly within reach, with where each one's middle lies, and its squared gap."""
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
