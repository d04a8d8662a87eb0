"""The next sub-volume method (Elf and Ehrenberg, 2004; Jeschke, 2010, section 3.3.1).

Each voxel has the time of its next event in a heap, and draws it anew whenever its counts change.
"""

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.methods.spatial.exact import ExactSpatialMethod
from rxn.compiler.methods.spatial.rates import exact_rates
from rxn.compiler.structures.heap import IndexedHeap


class NextSubvolume(ExactSpatialMethod):
    def __init__(self, run: Run) -> None:
        super().__init__(exact_rates(run))
        self._times = IndexedHeap(self.k, "voxel", self.field.size)

    def rebuild(self) -> None:
        self._times.clear()
        with self.k.range(0, self.field.size) as voxel:
            self.update_total(voxel)

    @subroutine()
    def update_total(self, voxel: Value) -> None:
        self._times[voxel] = self.run.time + self.run.random.exponential() / self.total(voxel)

    def step(self) -> None:
        run = self.run
        with self.k.loop() as loop:
            run.next.set(self._times.earliest)
            loop.exit_if((run.next > run.horizon) | (run.job.budget <= 0))
            run.time.set(run.next)
            voxel = self._times.first_item
            channel = self.rates.choose(voxel, run.random.uniform() * self.rates.total(voxel))
            self.fire(voxel, channel, run.random.uniform())
            self.update_total(voxel)
            run.spend(self.rates.cost + 100)
            loop.exit_if(self.must_return())
