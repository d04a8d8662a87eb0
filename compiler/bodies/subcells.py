"""Voxels that split while bodies are near, and merge when they have gone (Jeschke, 2010, section 7.7).

In the field, a pool of blocks follows the voxels, and a split voxel borrows one block for its sub-cells. A *site* is a
voxel or a sub-cell. Jumps have the rates of `rxn.compiler.space.refinement`, but a sub-cell tries all its faces at one
rate, and the slower faces reject a share of the tries. So no rate changes when a neighbour splits.
"""

from collections.abc import Callable

import numpy as np

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import INT, Operand, Value, subroutine
from rxn.compiler.plan.spatial.body_plan import NONE, BodiesPlan
from rxn.compiler.plan.spatial.space_planner import EXITS
from rxn.compiler.space.refinement import part_indices, part_offsets
from rxn.compiler.space.voxels import is_even
from rxn.dsl.model.space import AXES, VOXEL_VOLUME, voxel_property

FREE, IDLE = 0, -1
"""Owners of sites. A covered site has 1 + the number of its body; a split voxel and a spare sub-cell are idle."""
_PERMANENT = 1 << 31
"""The claim on a voxel of a refined region."""


class SubCells:
    """Emits the code that splits and merges voxels, and finds the neighbours of sites."""

    def __init__(self, run: Run, plan: BodiesPlan, changed: Callable[[Value, Value], None]) -> None:
        """Allocate the pool. `changed` is called with each range of sites whose counts or owners change."""
        assert run.field
        self.k, self.run, self.field, self.plan, self.changed = run.k, run, run.field, plan, changed
        k, geometry, axes, depth = self.k, run.field.space.geometry, plan.axes, plan.depth
        self.voxels, self.directions = len(geometry.voxels), 2 * axes
        self.owners = k.array("owners", self.field.size + 1, np.int32)
        self._homes = k.array("homes of blocks", plan.blocks + 1, np.int32)
        """The voxel that has borrowed each block. The outside follows the pool, and belongs to itself."""
        self.blocks = k.array("blocks", self.voxels + 2, np.int32)
        """The first sub-cell of each voxel, or 0 if it is whole. The outside and the walls follow the voxels."""
        self.claims = k.array("claims", self.voxels, np.int64)
        self._spares, self._spare_count = k.array("spare blocks", plan.blocks, np.int32), k.scalar("spares", np.int64)
        neighbours = geometry.neighbours
        self._neighbours = k.table("neighbours", np.where(neighbours < 0, self.voxels + 1, neighbours).ravel())
        is_at_sink = (neighbours == self.voxels).any(axis=1)
        self._is_at_sink = k.table("is at a sink", 1 * is_at_sink) if is_at_sink.any() else None
        self._refined = np.flatnonzero(geometry.depths > 1)
        self._refined_table = k.table("refined voxels", self._refined)

        indices, steps = part_indices(depth, axes), np.kron(np.eye(axes, dtype=int), [-1, 1])
        moved = indices[:, :, None] + steps[:, None, :]
        beside = np.ravel_multi_index(tuple(moved), (depth,) * axes, mode="wrap")
        leaves = ((moved < 0) | (moved == depth)).any(axis=0)
        self._entries = k.table("entries", beside.T[leaves.T])
        """For each direction, the sub-cells through which a molecule can come in."""
        # The last row is for a whole voxel.
        whole = np.ones(self.directions, int)
        self._beside, self._leaves = k.columns("beside", [np.append(beside, 0 * whole), np.append(leaves, whole)])

        properties = run.field.space.leaves
        offsets = dict(zip(map(voxel_property, AXES), part_offsets(depth, axes, geometry.spacing), strict=False))
        scales = {VOXEL_VOLUME: 1 / plan.parts, EXITS: float(depth**2)}
        columns = enumerate(zip(properties, run.field.space.properties, strict=True))
        self._sizes = {column: scales[leaf] for column, (leaf, values) in columns if leaf in scales and is_even(values)}
        self._scales = k.table("scales of properties", [scales.get(leaf, 1.0) for leaf in properties])
        shifts = [offsets.get(leaf, np.zeros(plan.parts)) for leaf in properties]
        self._shifts = k.table("shifts of properties", np.transpose(shifts).ravel())

    def reset(self) -> None:
        k, field = self.k, self.field
        with k.range(0, field.size + 1) as site:
            self.owners[site] = ((site < self.voxels) | (site == field.outside)).select(FREE, IDLE)
        with k.range(0, self.voxels) as voxel:
            self.blocks[voxel], self.claims[voxel] = 0, 0
        with k.range(0, self.plan.blocks) as block:
            self._spares[block], self._homes[block] = field.size - (block + 1) * self.plan.parts, 0
        self._homes[self.plan.blocks] = self.voxels
        self._spare_count.set(self.plan.blocks)
        with k.range(0, len(self._refined)) as n:
            self.claim(self._refined_table[n], _PERMANENT)

    def home(self, site: Value) -> Value:
        """Return the voxel that a site belongs to."""
        return (site >= self.voxels).select(self._homes[self._in_pool(site) // self.plan.parts], site)

    def voxel_property(self, site: Value, column: Value | int) -> Value:
        """Return a site's property. It is computed from the voxel's, as a table by sub-cell would not fit the cache."""
        if isinstance(column, int) and column in self._sizes:
            size = float(self.field.space.properties[column][0])
            return (site >= self.voxels).select(size * self._sizes[column], size)
        whole, part = self.field.whole_property(self.home(site), column), self._in_pool(site) % self.plan.parts
        shift = self._shifts[part * len(self.field.space.properties) + column]
        return (site >= self.voxels).select(whole * self._scales[column] + shift, whole)

    def parts(self, voxel: Value) -> tuple[Value, Value]:
        """Return the range of the sites that make up a voxel."""
        block = self.blocks[voxel]
        return (block > 0).select(block, voxel), (block > 0).select(block + self.plan.parts, voxel + 1)

    def claim(self, voxel: Value, weight: Operand) -> None:
        """Emit code that adds `weight` to a voxel's claims. The voxel is split for as long as their sum is positive."""
        before = self.claims[voxel]
        self.claims[voxel] = before + weight
        with self.k.when(before == 0):
            self._split(voxel)
        with self.k.when(before + weight == 0):
            self._merge(voxel)

    def destination(self, site: Value, uniform: Value) -> Value:
        """Return the target of a jump for a uniform random number: `site` itself if the jump is rejected.

        A body may cover the target. An absorbing face takes molecules at twice the rate of the others, so the sites of
        a voxel that has one try to jump twice as often, and only such a face accepts the extra tries.
        """
        is_extra = self.k.value(False)
        if self._is_at_sink:
            uniform = uniform * (1 + self._is_at_sink[self.home(site)])
            is_extra = uniform >= 1
            uniform = uniform - is_extra
        plan, is_part, direction = self.plan, site >= self.voxels, (uniform * self.directions).to(INT)
        rest, face = uniform * self.directions - direction, plan.parts // plan.depth
        voxel, part = self._across(site, direction)
        entry = is_part.select(part, self._entries[direction * face + (rest * face).to(INT)])
        is_rejected = (is_part & (rest * plan.depth >= 1)) | (voxel > self.voxels)
        target = (self.blocks[voxel] > 0).select(self.blocks[voxel] + entry, is_rejected.select(site, voxel))
        if not self._is_at_sink:
            return target
        return (voxel == self.voxels).select(self.field.outside, is_extra.select(site, target))

    def beside(self, site: Value, direction: Value) -> Value:
        """Return the sub-cell next to a sub-cell in a direction, or `NONE`."""
        voxel, part = self._across(site, direction)
        return (self.blocks[voxel] > 0).select(self.blocks[voxel] + part, NONE)

    def _in_pool(self, site: Value) -> Value:
        return (site - self.voxels).max(0)

    def _across(self, site: Value, direction: Value) -> tuple[Value, Value]:
        home, parts = self.home(site), self.plan.parts
        side = (site >= self.voxels).select(self._in_pool(site) % parts, parts) * self.directions + direction
        voxel = (self._leaves[side] != 0).select(self._neighbours[home * self.directions + direction], home)
        return voxel, self._beside[side]

    @subroutine()
    def _split(self, voxel: Value) -> None:
        """Emit code that splits a voxel, and sends each molecule to a random sub-cell.

        Equal shares would have less noise than diffusion gives.
        """
        k, run, field, parts = self.k, self.run, self.field, self.plan.parts
        self._spare_count -= 1
        block = self._spares[self._spare_count]
        self.blocks[voxel], self.owners[voxel], self._homes[self._in_pool(block) // parts] = block, IDLE, voxel
        with k.range(block, block + parts) as site:
            self.owners[site] = FREE
        with k.range(0, field.species) as species:
            left = field.count(voxel, species)
            with k.either(left <= 8 * parts) as (if_few, if_many):
                with if_few, k.range(0, left.to(INT)):
                    count = field.count(block + (run.random.uniform() * parts).to(INT), species)
                    count += 1
                with if_many, k.range(0, parts) as part:
                    field.count(block + part, species).set(run.distributions.binomial(0, left, 1 / (parts - part)))
                    left -= field.count(block + part, species)
            left.set(0.0)
        self.changed(voxel, voxel + 1)
        self.changed(block, block + parts)
        run.spend(parts * (30 + 10 * field.species))

    @subroutine()
    def _merge(self, voxel: Value) -> None:
        k, field, block = self.k, self.field, self.blocks[voxel]
        with k.range(block, block + self.plan.parts) as site:
            self.owners[site] = IDLE
            with k.range(0, field.species) as species:
                count = field.count(voxel, species)
                count += field.count(site, species)
                field.count(site, species).set(0.0)
        self.blocks[voxel], self.owners[voxel], self._spares[self._spare_count] = 0, FREE, block
        self._spare_count += 1
        self.changed(block, block + self.plan.parts)
        self.changed(voxel, voxel + 1)
