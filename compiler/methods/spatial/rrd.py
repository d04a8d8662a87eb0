"""Rejection-based reaction-diffusion (Thanh, 2013, chapter 5): trees of upper bounds find the voxel and the channel.

The bounds seldom change, so a copy of the generator foretells the coming trials, and their candidates are looked up
together.
"""

import math

import numpy as np

from rxn.compiler.abi import Tally
from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.ir.random import Generator
from rxn.compiler.methods.spatial.candidates import CAPACITY, Candidates
from rxn.compiler.methods.spatial.exact import ExactSpatialMethod
from rxn.compiler.methods.spatial.rates import Bounded
from rxn.compiler.structures.prefix_trees import PrefixTrees

_MIN_CALM = 8
"""The trials that must pass with no new bound before any are looked up ahead."""


class Rrd(ExactSpatialMethod):
    def __init__(self, run: Run) -> None:
        self._bounded = Bounded(run)
        super().__init__(self._bounded)
        k = self.k
        self._tree = PrefixTrees(k, "voxel sums", self.field.size)
        self._coming = Candidates(self._bounded)
        self._picks, self._offsets = (k.array(f"rrd {name}", CAPACITY) for name in ("picks", "offsets"))
        self._is_drawn, self._used, self._calm = (
            k.scalar(f"rrd {name}", np.int64) for name in ("is drawn", "used", "calm")
        )

    def rebuild(self) -> None:
        with self.k.range(0, self.field.size) as voxel:
            self._tree.set(voxel, self.total(voxel))

    def update_total(self, voxel: Value) -> None:
        total = self.total(voxel)
        with self.k.when(total != self._tree.get(voxel)):
            self._tree.set(voxel, total)
            self._bounded.has_changed.set(1)

    def resume(self) -> None:
        super().resume()
        self._is_drawn.set(0)

    def step(self) -> None:
        k, run = self.k, self.run
        with k.loop() as loop:
            total = self._tree.total()
            with k.when(self._is_drawn == 0):
                run.next.set((total < math.inf).select(run.time + run.random.exponential() / total, math.nan))
            self._is_drawn.set(1)
            loop.exit_if(~(run.next <= run.horizon) | (run.job.budget <= 0))
            self._is_drawn.set(0)
            run.time.set(run.next)
            voxel, channel = self._draw(total)
            self.fire(voxel, channel, run.random.uniform())
            self.update_total(voxel)
            run.tally(Tally.TRIALS)
            run.spend(self.rates.cost)
            loop.exit_if(self.must_return(), rarely=True)

    def _draw(self, total: Value) -> tuple[Value, Value]:
        """Return the voxel of a trial, and the channel that fires there."""
        k, has_changed = self.k, self._bounded.has_changed
        with k.when(has_changed != 0):
            for counter in (self._used, self._coming.count, self._calm, has_changed):
                counter.set(0)
        self._calm += 1
        with k.when((self._used >= self._coming.count) & (self._calm >= _MIN_CALM)):
            self._look_ahead(total)
        trial, pick = self._used.min(CAPACITY - 1), self.run.random.uniform() * total
        voxel = k.variable(self._coming.voxels[trial])
        with k.when((self._used >= self._coming.count) | (pick != self._picks[trial])):
            voxel.set(self._tree.find(k.variable(pick)))
        self._used += 1
        return voxel.get(), self._coming.choose(trial, voxel.get(), self.run.random.uniform() * self._tree.get(voxel))

    @subroutine()
    def _look_ahead(self, total: Value) -> None:
        """Emit code that looks up as many trials as have passed since a bound changed."""
        k, coming, count = self.k, self._coming, self._calm.min(CAPACITY)
        random = Generator(k, [k.variable(word) for word in self.run.random.state])
        with k.range(0, count) as trial:
            self._picks[trial] = self._offsets[trial] = random.uniform() * total
            coming.points[trial], coming.directions[trial] = random.uniform(), random.uniform()
            random.bits()  # the next trial's wait
        self._tree.find_many(count, self._offsets, coming.voxels)
        with k.range(0, count) as trial:
            coming.points[trial] *= self._tree.get(coming.voxels[trial])
        coming.look_up(count)
        self._used.set(0)
