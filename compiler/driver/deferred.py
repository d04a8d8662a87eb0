"""Firings that a method defers to the driver: candidates for thinning, bursts, and reactions with a delay."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from rxn.compiler.abi import Status, burst_width, queue_width
from rxn.compiler.driver.changes import Changes
from rxn.compiler.driver.draws import Bursts, RandomTable
from rxn.compiler.driver.run import Run
from rxn.compiler.ir import INT, Array, Value, Variable, subroutine


class DeferredFirings:
    """Emits code that accepts or rejects each deferred firing, and completes it after its delay."""

    def __init__(self, changes: Changes) -> None:
        self.k, self.run, self._changes = changes.k, changes.run, changes
        k, deferred_firings = self.k, self.run.plan.deferred_firings
        self._chances = self.run.expressions("chances", [deferred.chance for deferred in deferred_firings], rates=True)
        self._delays = RandomTable(self.run, "delays", [deferred.delay for deferred in deferred_firings])
        self._reaction = k.table("deferred reactions", [deferred.reaction for deferred in deferred_firings])
        self._now = k.lists("changes now", [deferred.now for deferred in deferred_firings], fields=2)
        self._later = k.lists("changes later", [deferred.later for deferred in deferred_firings], fields=2)
        self._waits = k.table("deferred waits", [int(deferred.waits) for deferred in deferred_firings])
        self._bursts = Bursts(self.run) if self.run.plan.bursts else None
        self.queue = DelayQueue(self.run, self._reaction, self._bursts) if self.run.plan.has_delays else None

    @property
    def next_due(self) -> Value:
        return self.queue.earliest() if self.queue else self.k.value(math.inf)

    def reset(self) -> None:
        if self.queue:
            self.queue.size.set(0)

    @subroutine()
    def take(self) -> None:
        """Emit code that handles a signalled firing, and completes the delayed reactions that are due."""
        k, run, queue = self.k, self.run, self.queue
        signal = run.values.at(run.plan.signal)
        with k.when(signal != 0):
            if queue:
                run.fail_if(queue.size == run.job.queue_capacity, Status.QUEUE_FULL)
            which = signal.to(INT) - 1
            signal.set(0.0)
            chance = self._chances.value(which)
            run.fail_if(chance != chance, Status.BAD_RATE, self._reaction[which])
            with k.either(run.random.uniform() < chance) as (if_accepted, if_rejected):
                with if_accepted:
                    self._fire(which)
                with if_rejected:
                    run.firings_left += 1  # it was no firing after all
                    run.tally_reaction(self._reaction[which], -1)
        if queue:
            with k.loop() as loop:
                loop.exit_if(queue.earliest() > run.time)
                which, voxel = queue.pop()
                run.voxel.set(voxel)
                self._changes.add(self._later, which)
                self._add_bursts(which)

    def _fire(self, which: Value) -> None:
        if self._bursts:
            self._bursts.draw(which)
        if self.queue:
            delay = self._delays.value(which)
            if self.run.plan.randomness.sites:
                self.run.values[self.run.plan.randomness.witness] = delay
            self.run.fail_if(~(delay >= 0), Status.BAD_DELAY, self._reaction[which])
            with self.k.when(self._waits[which] != 0):
                self.queue.push(self.run.time + delay, which, self.run.voxel)
        self._changes.add(self._now, which)
        if self._bursts:
            with self.k.when(self._waits[which] == 0):
                self._add_bursts(which)

    def _add_bursts(self, which: Value) -> None:
        if self._bursts:
            with self._bursts.each(which) as (species, size):
                self.run.add(species, size)
            with self._bursts.each(which) as (species, _):
                self._changes.variable_changed(species)


class DelayQueue:
    """The delayed reactions in flight, as a binary heap by due time, in memory that the runtime enlarges as needed.

    `push` takes the sizes of a firing's bursts from `burst_sizes`, and `pop` leaves them there.
    """

    def __init__(self, run: Run, reactions: Array, bursts: Bursts | None) -> None:
        self.k, self.run, self._reactions, self._kinds = run.k, run, reactions, len(run.plan.deferred_firings)
        of_reaction = {deferred.reaction: which for which, deferred in enumerate(run.plan.deferred_firings)}
        self._deferred = self.k.table(
            "deferred firings", [of_reaction.get(reaction, 0) for reaction in range(max(of_reaction) + 1)]
        )
        self._width, self._bursts = queue_width(run.plan), bursts
        self.burst_sizes = [bursts.sizes.at(n) for n in range(burst_width(run.plan))] if bursts else []
        self._fields = [0, 1, *range(self._width - len(self.burst_sizes), self._width)]
        self.size = self.k.scalar("queued", np.int64)

    @property
    def _heap(self) -> Array:
        return self.k.outside("queue", self.run.job.queue, lanes=self.k.width)

    def earliest(self) -> Value:
        return (self.size > 0).select(self._heap[0], math.inf)

    def export(self, position: Value) -> tuple[Value, Value, Value]:
        """Return the due time, the reaction and the voxel of an entry, which mean the same under every method."""
        time, key, *_ = self._entry(position)
        return time, self._reactions[key.to(INT) % self._kinds], key.to(INT) // self._kinds

    def sizes_of(self, position: Value) -> list[Value]:
        """Return the sizes of the bursts of an entry."""
        return self._entry(position)[2:]

    @contextmanager
    def bursts_under_way(self) -> Iterator[tuple[Value, Variable]]:
        """Emit a loop over the bursts of all entries, and give its body the species and the size of each."""
        assert self._bursts
        with self.k.range(0, self.size) as position:
            _, key, *_ = self._entry(position)
            field = self.k.variable(self._width * (position + 1) - len(self.burst_sizes))
            with self._bursts.each(key.to(INT) % self._kinds) as (species, _):
                yield species, self._heap.at(field.get())
                field += 1

    def push_reaction(self, time: Value, reaction: Value, voxel: Value) -> None:
        """Add an entry in the form that `export` returns."""
        self.push(time, self._deferred[reaction], voxel)

    def push(self, time: Value, which: Value, voxel: Value) -> None:
        """Add the deferred firing number `which`, to be completed in `voxel` at `time`."""
        hole = self.k.variable(self.size)
        self.size += 1
        with self.k.loop() as loop:
            loop.exit_if(hole == 0)
            parent = (hole - 1) >> 1
            loop.exit_if(self._heap[self._width * parent] <= time)
            self._put(hole, *self._entry(parent))
            hole.set(parent)
        self._put(hole, time, voxel * self._kinds + which, *self.burst_sizes)

    def pop(self) -> tuple[Value, Value]:
        """Remove the earliest entry, and return its deferred firing and its voxel."""
        _, earliest, *sizes = self._entry(self.k.value(0))
        for variable, size in zip(self.burst_sizes, sizes, strict=True):
            variable.set(size)
        self.size -= 1
        time, *rest = self._entry(self.size)
        hole = self.k.variable(0)
        with self.k.loop() as loop:
            left = 2 * hole + 1
            loop.exit_if(left >= self.size)
            # The entry just past the end is the one being placed, so it is safe to read.
            child = left + (self._heap[self._width * (left + 1)] < self._heap[self._width * left])
            loop.exit_if(time <= self._heap[self._width * child])
            self._put(hole, *self._entry(child))
            hole.set(child)
        self._put(hole, time, *rest)
        return earliest.to(INT) % self._kinds, earliest.to(INT) // self._kinds

    def _entry(self, position: Value) -> list[Value]:
        return [self._heap[self._width * position + field] for field in self._fields]

    def _put(self, position: Value, *entry: Value) -> None:
        for field, value in zip(self._fields, entry, strict=True):
            self._heap[self._width * position + field] = value
