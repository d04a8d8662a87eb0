"""Shares the passes of one run among threads.

The voxels are cut into chunks that depend on the model alone, each with its own generator. Threads claim chunks as
they come, so their number changes nothing but the speed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from rxn.compiler.abi import ASSIST
from rxn.compiler.driver.run import Run
from rxn.compiler.ir import FLAG, INT, Value, subroutine
from rxn.compiler.ir.distributions import STREAM_WORDS, Distributions

MAX_CHUNKS = 64
_MIN_VOXELS = 32
_MAX_IDLE_POLLS = 1_000_000
"""An assisting thread returns to Python after finding no work this many times."""


class ThreadTeam:
    """Runs passes over chunks of voxels, on the run's own thread and any that assist it."""

    def __init__(self, run: Run, passes: Sequence[Callable[[Value], object]]) -> None:
        self.k, self.run, self._passes = run.k, run, passes
        self._voxels = run.plan.voxels
        self.chunks = min(MAX_CHUNKS, -(-self._voxels // _MIN_VOXELS))
        self._words = self.k.array("chunk generators", self.chunks * STREAM_WORDS, np.int64)
        self.draws = Distributions(self.k, self._words)
        self._pass, self._unclaimed, self._unfinished = (
            self.k.array(f"team {name}", STREAM_WORDS, np.int64) for name in ("pass", "unclaimed", "unfinished")
        )

    def seed(self) -> None:
        """Emit code that seeds each chunk's generator from the run's."""
        with self.k.range(0, self.chunks * STREAM_WORDS) as word:
            self._words[word] = self.run.random.bits()

    def first_voxel(self, chunk: Value) -> Value:
        return chunk * self._voxels // self.chunks

    @contextmanager
    def each_voxel(self, chunk: Value) -> Iterator[Value]:
        with self.k.range(self.first_voxel(chunk), self.first_voxel(chunk + 1)) as voxel:
            yield voxel

    def do(self, work: Callable[[Value], object]) -> None:
        """Emit code that runs one of the passes on every chunk, and waits for all to finish."""
        if ASSIST not in self.k.module.globals and not self.run.plan.keeps_tallies:  # tallies are not atomic
            self._write_assistant()
        self._lead(self._passes.index(work))

    @subroutine()
    def _lead(self, number: Value) -> None:
        self._pass[0] = number
        self._unfinished.atomically("xchg", 0, self.chunks)
        self._unclaimed.atomically("xchg", 0, self.chunks)
        self._work()
        with self.k.loop() as loop:
            loop.exit_if(self._unfinished.load_shared(0) == 0)

    @subroutine(FLAG)
    def _work(self) -> Value:
        """Work on unclaimed chunks until none is left, and return whether there was any."""
        k, has_worked = self.k, self.k.variable(False)
        with k.loop() as loop:
            loop.exit_if(self._unclaimed.load_shared(0) <= 0)
            chunk = self._unclaimed.atomically("add", 0, -1) - 1
            loop.exit_if(chunk < 0)
            for number in k.cases(self._pass[0], len(self._passes)):
                self._passes[number](chunk)
            self._unfinished.atomically("add", 0, -1)
            has_worked.set(True)
        return has_worked.get()

    def _write_assistant(self) -> None:
        k = self.k
        with k.function(ASSIST, INT):
            idle, has_worked = k.variable(0), k.variable(False)
            with k.loop() as loop:
                found = self._work()
                idle.set(found.select(0, idle + 1))
                has_worked.set(has_worked | found)
                loop.exit_if(idle > _MAX_IDLE_POLLS)
            k.leave(has_worked.to(INT))
