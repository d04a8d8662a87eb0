"""Drives a kernel through a range of runs, on one thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.compiler import abi
from rxn.compiler.abi import ASSIST, JOB, SharedArray, Status
from rxn.compiler.driver.sampling import SAME_INSTANT
from rxn.compiler.plan.plan import Plan
from rxn.dsl.errors import UsageError
from rxn.runtime.arguments.inputs import Start
from rxn.runtime.arguments.request import Request
from rxn.runtime.execution import faults
from rxn.runtime.execution.states import States
from rxn.runtime.memory import require_memory
from rxn.runtime.program import LoadedKernel

BUDGET = 20_000_000
"""The work between pauses, in roughly nanoseconds. Python sees Ctrl-C only in a pause."""
_FIRST_QUEUE = 32
_JOB_FIELDS = {name: place for place, name in enumerate(JOB.names or ())}
_IDLE_SECONDS = 0.005


@dataclass
class Batch:
    """Consecutive runs: what they start with, and the room for their results."""

    first: int
    start: Start
    samples: NDArray[np.int64]
    """As [run][point][column]. Where a column is not whole, these are the bits of floats."""
    stop_times: NDArray[np.float64]
    firings: int = 0
    tallies: NDArray[np.float64] | None = None
    keeps_states: bool = False
    final_states: States | None = None
    """The state of each run at its end, if `keeps_states`."""
    alerts: list[faults.Alert] = field(default_factory=list)
    evidence: NDArray[np.float64] | None = None
    """Each run's evidence on the method's assumptions, if the method watches any."""

    @property
    def total_evidence(self) -> NDArray[np.float64] | float:
        return 0.0 if self.evidence is None else self.evidence.sum(axis=0)


class Worker:
    """Owns one workspace, and calls the kernel on it until a batch is done."""

    def __init__(self, plan: Plan, kernel: LoadedKernel, request: Request, assistants: int) -> None:
        self.plan, self._kernel, self.request = plan, kernel, request
        self._workspace = kernel.workspace.allocate()
        self._address = self._workspace.ctypes.data
        self.job = np.frombuffer(self._workspace, JOB, 1)[0]
        self._job_words = np.frombuffer(self._workspace, np.int64, len(_JOB_FIELDS))
        self._queue = np.empty((0, abi.queue_width(plan), kernel.width))
        self._final: States | None = None
        self.set_job(
            seed=request.seed - (request.seed >> 63 << 64),
            times=request.times,
            points=len(request.times),
            columns=request.sources,
            recorded_counts=request.recorded_counts,
            recorded=len(request.sources),
            max_firings=request.max_firings,
            assistants=assistants,
        )
        if plan.has_queue:
            self._enlarge_queue()

    def fill(self, batch: Batch, at_pause: Callable[[float], None]) -> None:
        """Simulate the runs of a batch, and write their results into it.

        At each pause `at_pause` is told how many runs' worth of time has been simulated. It may raise, to give up.
        """
        values = batch.start.values
        self.set_job(first_run=batch.first, runs=len(batch.samples), started=0, finished=0, firings=0)
        self.set_job(inputs=values, input_stride=values.shape[1] * (len(values) > 1))
        self.set_job(samples=batch.samples, stop_times=batch.stop_times)
        if batch.start.tables:
            self.set_job(input_tables=batch.start.tables.addresses)
        self._pass_states(batch)
        if self._kernel.gives_evidence:
            batch.evidence = np.zeros((len(batch.samples), *abi.evidence_shape(self.plan)))
            self.set_job(evidence=batch.evidence)
        with self._assisted() if self.job["assistants"] else nullcontext():
            self.drive(batch, at_pause)
        batch.final_states, self._final = self._final and self._final.trimmed(), None
        if self.plan.has_warnings:
            runs, times = self.view(abi.WARNING_RUNS), self.view(abi.WARNING_TIMES)
            for event, lane in np.argwhere(runs).tolist():
                batch.alerts.append(faults.Alert(event, batch.first + int(runs[event, lane]) - 1, times[event, lane]))
            runs[:] = 0
        if self.plan.keeps_tallies:
            tallies = self.view(abi.TALLIES)[:, 0]
            batch.tallies, tallies[:] = tallies.copy(), 0

    @contextmanager
    def _assisted(self) -> Iterator[None]:
        is_over = threading.Event()

        def assist() -> None:
            while not is_over.is_set():
                if not self._kernel.bound(ASSIST, self._address)():
                    is_over.wait(_IDLE_SECONDS)

        assistants = [threading.Thread(target=assist, name="rxn") for _ in range(self.job["assistants"])]
        try:
            for assistant in assistants:
                assistant.start()
            yield
        finally:
            is_over.set()
            for assistant in filter(threading.Thread.is_alive, assistants):
                assistant.join()

    def drive(self, batch: Batch, at_pause: Callable[[float], None]) -> None:
        """Call the kernel until the job is done, and raise any fault that it reports."""
        job = self.job
        while True:
            job["budget"] = BUDGET
            status = self._kernel(self._address)
            if status == Status.DONE:
                batch.firings = int(job["firings"])
                return
            if status == Status.QUEUE_FULL:
                self._enlarge_queue()
            elif status != Status.WORKING:
                self.on_fault(Status(status), batch)
            at_pause(job["finished"] + self._progress())
            self.in_pause(batch)

    def in_pause(self, batch: Batch) -> None:
        """Do the work that a kernel leaves to Python between calls. A plain kernel leaves none."""

    def on_fault(self, status: Status, batch: Batch) -> None:
        """Raise the error for a fault. If an override returns instead, the kernel goes on."""
        raise self._fault(status, batch.first)

    def set_job(self, **fields: int | NDArray[Any]) -> None:
        """Set fields of `abi.JOB`. An array stands for its address, and the caller must keep it alive."""
        words = self._job_words
        for name, value in fields.items():
            words[_JOB_FIELDS[name]] = value.ctypes.data if isinstance(value, np.ndarray) else value

    def view(self, array: SharedArray) -> NDArray[Any]:
        """Return an array of the workspace, as [index][lane]. It shares the kernel's memory."""
        shape = (array.size(self.plan), self._kernel.width)
        return np.ndarray(shape, array.dtype, self._workspace.data, self._kernel.workspace.offsets[array.name])

    def _progress(self) -> float:
        times, start = self.view(abi.TIME)[self.view(abi.LIVE) != 0], self.request.origin.time
        span = self.request.times[-1] - start
        return float((times - start).clip(0, span).sum() / span) if span else 0.0

    def _pass_states(self, batch: Batch) -> None:
        """Tell the kernel where the batch's runs start from, and where their final states go."""
        initial = batch.start.states
        assert self.plan.carries_states or not (initial or batch.keeps_states), "this kernel would ignore states"
        if initial:
            initial.check_fit(self.plan)
            assert len(initial.rows) == len(batch.samples) and initial.rows.flags.c_contiguous
            if initial.time - self.request.times[0] > 2 * SAME_INSTANT * abs(initial.time) + 1e-300:
                raise UsageError(f"the sample times must not precede {initial.time:g}, the time of the saved state")
            while len(self._queue) < initial.delays.shape[1]:
                self._enlarge_queue()
            self.set_job(initial_delays=initial.delays.shape[1])
        self._final = States.fresh(self.plan, len(batch.samples)) if batch.keeps_states else None
        self.set_job(initial_states=initial.rows if initial else 0, final_states=0)
        self._fit_final_states()

    def _fit_final_states(self) -> None:
        """Give each final state as many slots as the queue has, so that any run fits."""
        if self._final:
            size = (
                8
                * len(self._final.rows)
                * (self._final.layout.first_delay + self._final.layout.slot_width * len(self._queue))
            )
            require_memory(2 * size, "the saved states", "ask for fewer runs")
            self._final = self._final.with_delay_slots(len(self._queue))
            self.set_job(final_states=self._final.rows)

    def _enlarge_queue(self) -> None:
        capacity = max(_FIRST_QUEUE, 2 * len(self._queue))
        size = 16 * capacity * self._queue.shape[1] * self._kernel.width * self.request.threads
        require_memory(
            size, f"{len(self._queue):,} delayed reactions or events under way", "shorten the delay or lower the rate"
        )
        larger = np.zeros((capacity, *self._queue.shape[1:]))
        larger[: len(self._queue)] = self._queue
        self._queue = larger
        self.set_job(queue=larger, queue_capacity=capacity)
        self._fit_final_states()

    def _fault(self, status: Status, first: int) -> Exception:
        plan, lane, culprit = self.plan, int(self.job["lane"]), int(self.job["culprit"])
        time, run, voxel = (self.view(array)[0, lane].item() for array in (abi.TIME, abi.RUN_NUMBER, abi.VOXEL))
        values = self.view(abi.VALUES)[: plan.size, lane]
        if plan.space:
            counts = self.view(abi.VOXEL_COUNTS).reshape(-1, plan.counts + 1)
            values[: plan.counts] = counts[voxel, :-1]
            for link in plan.space.links:
                values[link.value] = counts[plan.space.beside[1 + link.side, voxel], link.species]
        return faults.describe(plan, status, culprit, values, time, first + run, voxel, self.request.max_firings)
