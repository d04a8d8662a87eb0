"""Where bodies start, and their Brownian steps."""

import numpy as np

from rxn.compiler.bodies.footprints import Footprints
from rxn.compiler.ir import FLAG, INT, Value, subroutine
from rxn.compiler.plan.spatial.body_plan import NONE

_TRIES, _TRIES_A_BODY = 500_000, 100
"""The attempts at random placement for all bodies of a run, few enough to give up within a second."""


class Motion:
    """Emits the code that places, moves and resizes bodies."""

    def __init__(self, footprints: Footprints) -> None:
        self.k, self.run, self.bodies, self.footprints = footprints.k, footprints.run, footprints.bodies, footprints
        k, geometry, placements = self.k, self.bodies.geometry, self.bodies.plan.placements
        cells = {each.region: geometry.voxels.cells[geometry.contains(each.region)] for each in placements}
        firsts = dict(zip(cells, np.cumsum([0, *map(len, cells.values())]), strict=False))
        self._cells = k.table("cells for bodies", np.concatenate(list(cells.values())))
        rows = [(placement.point, firsts[placement.region], len(cells[placement.region])) for placement in placements]
        self._point, self._first_cell, self._cell_count = k.columns("points", zip(*rows, strict=True))
        self._tries = k.scalar("tries", np.int64)

    def reset(self) -> None:
        self._tries.set(_TRIES + _TRIES_A_BODY * self.bodies.plan.count)

    @subroutine(FLAG)
    def place(self, body: Value, radius: Value, placement: Value) -> Value:
        """Emit code that places a body in a space with no molecules yet, and return whether it found room."""
        k, footprints, random = self.k, self.footprints, self.run.random
        with k.when(self._point[placement] != NONE):
            point = [self.bodies.value(body, self._point[placement] + axis) for axis in range(len(footprints.axes))]
            k.leave(self._try(body, radius, *point))
        with k.loop() as loop:
            self._tries -= 1
            loop.exit_if(self._tries < 0)
            cell = self._cells[self._first_cell[placement] + (random.uniform() * self._cell_count[placement]).to(INT)]
            point = []
            for size, _ in reversed(footprints.axes):
                point.insert(0, (cell % size + random.uniform()) * footprints.spacing)
                cell = cell // size
            with k.when(self._try(body, radius, *point)):
                k.leave(True)
        return k.value(False)

    @subroutine(FLAG)
    def step(self, body: Value) -> Value:
        """Emit code that tries a step of one sub-cell in a random direction, and return whether it was taken.

        The reverse step is equally likely, so rejections keep the bodies uniformly distributed.
        """
        k, footprints = self.k, self.footprints
        with k.loop() as loop:
            direction = [2 * self.run.random.uniform() - 1 for _ in footprints.axes]
            squared = sum((part * part for part in direction), k.value(0.0))
            loop.exit_if((squared <= 1) & (squared > 0))
        stride, centre = footprints.side / k.intrinsic("sqrt", squared), []
        for old, part, (size, wraps) in zip(self.bodies.centre(body), direction, footprints.axes, strict=True):
            at, length = old + stride * part, size * footprints.spacing
            centre.append((at < 0).select(at + length, (at >= length).select(at - length, at)) if wraps else at)
        return self._try(body, self.bodies.radius(body), *centre)

    @subroutine(FLAG)
    def resize(self, body: Value, radius: Value) -> Value:
        centre = self.bodies.centre(body)
        with self.k.when(radius > self.bodies.radius(body)):
            self.k.leave(self._try(body, radius, *centre))
        return self.footprints.reshape(body, radius, *centre)

    @subroutine(FLAG)
    def _try(self, body: Value, radius: Value, *centre: Value) -> Value:
        self.run.spend(200)
        with self.k.when(~self.footprints.fits(body, radius, *centre)):
            self.k.leave(False)
        return self.footprints.reshape(body, radius, *centre)
