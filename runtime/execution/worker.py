"""Drives a kernel through a range of runs, on one thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.abi import ASSIST, JOB, Status, tally_count
from rxn.compiler.plan.plan import Plan
from rxn.runtime.execution import faults
from rxn.runtime.execution.inputs import Start
from rxn.runtime.execution.request import Request
from rxn.runtime.memory import require_memory
from rxn.runtime.program import LoadedKernel

BUDGET = 20_000_000
"""The work between pauses, in roughly nanoseconds. Python sees Ctrl-C only in a pause."""
_FIRST_QUEUE = 256
_IDLE_SECONDS = 0.005


@dataclass
class Batch:
    """Consecutive runs."""

    first: int
    start: Start
    samples: NDArray[np.int64]
    """As [run][point][place]. Where a column is not whole, these are the bits of floats."""
    stop_times: NDArray[np.float64]
    firings: int = 0
    tallies: NDArray[np.float64] | None = None


class Worker:
    def __init__(self, plan: Plan, kernel: LoadedKernel, request: Request, assistants: int) -> None:
        self._plan, self._kernel, self._request = plan, kernel, request
        self._workspace = kernel.workspace.allocate()
        self._job = self._workspace[: JOB.itemsize].view(JOB)[0]
        self._queue = np.empty((0, 2, kernel.width))
        self._set(
            seed=request.seed - (request.seed >> 63 << 64),
            times=request.times,
            points=len(request.times),
            columns=request.sources,
            recorded_counts=request.recorded_counts,
            recorded=len(request.sources),
            max_firings=request.max_firings,
            assistants=assistants,
        )
        if plan.has_delays:
            self._enlarge_queue()

    def fill(self, batch: Batch, at_pause: Callable[[float], None]) -> None:
        """`at_pause` is told how many runs' worth of time has been simulated. It may raise, to give up."""
        values = batch.start.values
        self._set(first_run=batch.first, runs=len(batch.samples), started=0, finished=0, firings=0)
        self._set(inputs=values, input_stride=values.shape[1] * (len(values) > 1))
        self._set(samples=batch.samples, stop_times=batch.stop_times)
        with self._assisted() if self._job["assistants"] else nullcontext():
            self._drive(batch, at_pause)
        if self._plan.keeps_tallies:
            tallies = self._lanes("tallies", tally_count(self._plan))[:, 0]
            batch.tallies, tallies[:] = tallies.copy(), 0

    @contextmanager
    def _assisted(self) -> Iterator[None]:
        is_over = threading.Event()

        def assist() -> None:
            while not is_over.is_set():
                if not self._kernel.bound(ASSIST, self._workspace.ctypes.data)():
                    is_over.wait(_IDLE_SECONDS)

        assistants = [threading.Thread(target=assist, name="rxn") for _ in range(self._job["assistants"])]
        try:
            for assistant in assistants:
                assistant.start()
            yield
        finally:
            is_over.set()
            for assistant in filter(threading.Thread.is_alive, assistants):
                assistant.join()

    def _drive(self, batch: Batch, at_pause: Callable[[float], None]) -> None:
        job = self._job
        while True:
            job["budget"] = BUDGET
            status = self._kernel(self._workspace.ctypes.data)
            if status == Status.DONE:
                batch.firings = int(job["firings"])
                return
            if status == Status.QUEUE_FULL:
                self._enlarge_queue()
            elif status != Status.WORKING:
                raise self._fault(Status(status), batch.first)
            at_pause(job["finished"] + self._progress())
            self._in_pause(batch)

    def _in_pause(self, batch: Batch) -> None:
        """For a method that leaves work to Python."""

    def _set(self, **fields: int | NDArray[Any]) -> None:
        for name, value in fields.items():
            self._job[name] = value.ctypes.data if isinstance(value, np.ndarray) else value

    def _lanes(self, name: str, size: int = 1, dtype: type = np.float64) -> NDArray[Any]:
        """An array of the workspace, as [index][lane]."""
        offset, width = self._kernel.workspace.offsets[name], self._kernel.width
        return self._workspace[offset : offset + 8 * size * width].view(dtype).reshape(size, width)

    def _progress(self) -> float:
        times, end = self._lanes("time")[self._lanes("live", dtype=np.int64) != 0], self._request.times[-1]
        return float(np.minimum(times, end).sum() / end) if end else 0.0

    def _enlarge_queue(self) -> None:
        capacity = max(_FIRST_QUEUE, 2 * len(self._queue))
        size = 32 * capacity * self._kernel.width * self._request.threads
        require_memory(size, f"{len(self._queue):,} delayed reactions under way", "shorten the delay or lower the rate")
        larger = np.zeros((capacity, 2, self._kernel.width))
        larger[: len(self._queue)] = self._queue
        self._queue = larger
        self._set(queue=larger, queue_capacity=capacity)

    def _fault(self, status: Status, first: int) -> Exception:
        lane, culprit = int(self._job["lane"]), int(self._job["culprit"])
        values, time = self._lanes("values", self._plan.size)[:, lane], float(self._lanes("time")[0, lane])
        run = first + int(self._lanes("number", dtype=np.int64)[0, lane])
        voxel, counts = int(self._lanes("voxel", dtype=np.int64)[0, lane]), self._plan.counts
        if self._plan.space:
            values[:counts] = self._lanes("field", (voxel + 1) * (counts + 1))[-counts - 1 : -1, 0]
        return faults.describe(self._plan, status, culprit, values, time, run, voxel, self._request.max_firings)
