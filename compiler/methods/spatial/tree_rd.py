"""TreeRD (Thanh, 2013, chapter 5): a tree of sums over the voxels' total propensities finds the voxel."""

import math

import numpy as np

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value
from rxn.compiler.methods.spatial.exact import ExactSpatialMethod
from rxn.compiler.methods.spatial.rates import exact_rates
from rxn.compiler.structures.sum_tree import SumTree


class TreeRd(ExactSpatialMethod):
    def __init__(self, run: Run) -> None:
        super().__init__(exact_rates(run))
        self._tree = SumTree(self.k, "voxel sums", self.field.size)
        self._is_drawn = self.k.scalar("voxel is drawn", np.int64)

    def rebuild(self) -> None:
        with self.k.range(0, self.field.size) as voxel:
            self._tree.put(voxel, self.total(voxel))
        self._tree.build()

    def update_total(self, voxel: Value) -> None:
        total = self.total(voxel)
        with self.k.when(total != self._tree[voxel]):
            self._tree[voxel] = total

    def resume(self) -> None:
        super().resume()
        self._is_drawn.set(0)

    def step(self) -> None:
        run, tree = self.run, self._tree
        with self.k.loop() as loop:
            with self.k.when(self._is_drawn == 0):
                run.next.set((tree.total < math.inf).select(run.time + run.random.exponential() / tree.total, math.nan))
            self._is_drawn.set(1)
            loop.exit_if(~(run.next <= run.horizon) | (run.job.budget <= 0))
            self._is_drawn.set(0)
            run.time.set(run.next)
            voxel = tree.find(run.random.uniform() * tree.total)
            self.fire(voxel, self.rates.choose(voxel, run.random.uniform() * tree[voxel]), run.random.uniform())
            self.update_total(voxel)
            run.spend(self.rates.cost + 100)
            loop.exit_if(self.must_return())
