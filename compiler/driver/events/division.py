"""Cell division, following one daughter: binomial partitioning of the molecules and of the delayed products."""

from rxn.compiler.abi import Status
from rxn.compiler.driver.changes import Changes
from rxn.compiler.driver.deferred import DelayQueue
from rxn.compiler.ir import REAL, Value, subroutine

_WORK_PER_DRAW = 40


class Divisions:
    """Emits scalar code for the events that divide. The rate equations take the mean of each count."""

    def __init__(self, changes: Changes, queue: DelayQueue | None) -> None:
        self.k, self.run, self._changes, self._queue = changes.k, changes.run, changes, queue
        model = self.run.plan.model
        rows: list[int] = []
        is_divided: list[int] = []
        for event in model.events:
            rows.append(len(is_divided) if event.division else -1)
            if event.division:
                kept = {*event.division.kept, *(species.name for species in model.species if species.is_counter)}
                is_divided += [int(not species.fixed and species.name not in kept) for species in model.species]
        self._row, self._is_divided = self.k.table("division rows", rows), self.k.table("is divided", is_divided)

    def divides(self, event: Value) -> Value:
        return self._row[event] >= 0

    @subroutine()
    def partition(self, event: Value, share: Value) -> None:
        """Emit code that leaves the daughter its part. `announce` must follow, once the event has set all else."""
        k, run, row = self.k, self.run, self._row[event]
        run.fail_if(~((share >= 0) & (share <= 1)), Status.BAD_SHARE, event)
        with k.range(0, run.plan.counts) as species, k.when(self._is_divided[row + species] != 0):
            run.values[species] = self._inherited(run.values[species], share)
        if self._queue and self._queue.burst_sizes:  # the plan makes a burst of every delayed product
            with self._queue.bursts_under_way() as (species, size), k.when(self._is_divided[row + species] != 0):
                size.set(self._inherited(size.get(), share))

    def announce(self, event: Value) -> None:
        """Emit code that tells the method of the counts that were partitioned."""
        k = self.k
        with k.range(0, self.run.plan.counts) as species, k.when(self._is_divided[self._row[event] + species] != 0):
            self._changes.variable_changed(species)

    @subroutine(REAL)
    def _inherited(self, amount: Value, share: Value) -> Value:
        if not self.run.plan.is_discrete:
            return amount * share
        self.run.spend(_WORK_PER_DRAW)
        return self.run.distributions.binomial(0, amount, share)
