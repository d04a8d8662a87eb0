"""Lets a method see a voxel that bodies have split as one, so that its own search neither grows nor changes."""

import math

import numpy as np

from rxn.compiler.driver.field import Crowd
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.methods.spatial.rates import Rates


class Nested(Rates):
    """Each block of sub-cells has a binary tree of the sums of their totals."""

    def __init__(self, inner: Rates, crowd: Crowd) -> None:
        super().__init__(inner.run)
        plan = self.field.space.bodies
        assert plan
        self._inner, self._crowd, self._parts, self._witness = inner, crowd, plan.parts, plan.witness
        self._voxels, self._levels = len(self.field.voxels), (plan.parts - 1).bit_length()
        self._leaves = 1 << self._levels
        self._sums = self.k.array("sums of sub-cells", plan.blocks * 2 * self._leaves)
        self._chosen = self.k.cell("chosen cell", np.int64)
        self.cost, self.rejects = 2 * inner.cost, inner.rejects

    def home(self, cell: Value) -> Value:
        return self._crowd.home(cell)

    def chosen(self, voxel: Value) -> Value:
        return self._chosen.get()

    def blamed(self, voxel: Value) -> Value:
        found = self.k.variable(self._crowd.parts(voxel)[0])
        with self.k.range(*self._crowd.parts(voxel)) as cell:
            found.set((self._weight(cell) < math.inf).select(found, cell))
        self.run.values[self._witness] = voxel + 1
        return found.get()

    def refresh(self, voxel: Value) -> None:
        self._inner.refresh(voxel)
        self._weigh(voxel)

    def update(self, voxel: Value, species: Value) -> None:
        self._inner.update(voxel, species)
        self._weigh(voxel)

    def total(self, voxel: Value) -> Value:
        k, first, total = self.k, self._crowd.parts(voxel)[0], self.k.variable(0.0)
        with k.either(first != voxel) as (if_split, if_whole):
            with if_split:
                total.set(self._sums[self._tree(first) + 1])
            with if_whole:
                total.set(self._inner.total(voxel))
        return total.get()

    def choose(self, voxel: Value, point: Value) -> Value:
        k, first = self.k, self._crowd.parts(voxel)[0]
        cell, rest = k.variable(first), k.variable(point)
        with k.when(first != voxel):
            tree, node = self._tree(first), k.value(1)
            for _ in range(self._levels):
                left = self._sums[tree + 2 * node]
                goes_right = (rest >= left) & (self._sums[tree + 2 * node + 1] > 0)
                rest -= goes_right.select(left, 0.0)
                node = 2 * node + goes_right
            cell += node - self._leaves
        self._chosen.set(cell)
        channel = self._inner.choose(cell.get(), rest.get())
        if self.rejects:  # it may have narrowed its bounds
            self._weigh(cell)
        return channel

    def _tree(self, cell: Value) -> Value:
        return (cell - self._voxels) // self._parts * (2 * self._leaves)

    def _weight(self, cell: Value) -> Value:
        return self._crowd.is_free(cell).select(self._inner.total(cell), 0.0)

    @subroutine(inline=True)
    def _weigh(self, cell: Value) -> None:
        with self.k.when(cell >= self._voxels):
            tree, node, below = self._tree(cell), (cell - self._voxels) % self._parts + self._leaves, self._weight(cell)
            for _ in range(self._levels):
                self._sums[tree + node] = below
                below, node = below + self._sums[tree + (node ^ 1)], node >> 1
            self._sums[tree + 1] = below
