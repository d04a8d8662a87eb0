"""Shares the runs of a request among threads, and gives them back in order."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.abi import tally_count
from rxn.compiler.plan.plan import Semantics
from rxn.dsl.errors import warn
from rxn.runtime.execution.inputs import Inputs, Numbers, Start
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.request import Request
from rxn.runtime.execution.worker import Batch, Worker
from rxn.runtime.memory import require_memory
from rxn.runtime.program import Program

Progress = Callable[[float], None]
"""Is told the share of the work that is done."""

_BATCH_BYTES = 2**22
_PACE_SECONDS = 1.0
POLL_SECONDS = 0.1


class _Abandoned(Exception):
    """Another thread has failed, or the caller has gone."""


class Ensemble:
    def __init__(
        self,
        program: Program,
        inputs: Inputs,
        request: Request,
        progress: Progress | None = None,
        recipe: Recipe | None = None,
        numbered_from: int | None = None,
    ) -> None:
        """With `numbered_from`, these runs are part of a larger ensemble, which has given its notices."""
        self.program, self.request, self.inputs, self.progress = program, request, inputs, progress
        self.recipe, self.first_run = recipe, numbered_from or 0
        self._varying = [name for name, value in request.settings.items() if np.ndim(value)]
        # The first start is checked now, so that a fault in it comes before any compiling.
        self._first_start = inputs.start(self._settings_of(range(self.first_run, self.first_run + 1)))
        if numbered_from is None:
            warn(request.notices + self._first_start.notices)
        self.tallies = np.zeros(tally_count(program.plan))
        """Of the runs delivered so far, if the plan keeps any."""
        self._local = threading.local()
        self._simulated: dict[int, float] = {}
        self._failure: BaseException | None = None
        self._runs_a_second = 0.0
        self._load()

    def _load(self) -> None:
        request = self.request
        self._threads = min(request.threads, request.runs)
        self._kernel = self.program.kernel_for(request.runs, self._threads)
        self._assistants = (request.threads // self._threads - 1) * self._kernel.shares_runs
        require_memory(self._threads * self._kernel.workspace.size, "the runs in flight", "use fewer threads or voxels")

    @contextmanager
    def running(
        self, samples: NDArray[np.int64] | None = None, first: int = 0, paced: bool = False
    ) -> Iterator[Iterator[Batch]]:
        """The batches from run `first` on. Only a few are in memory at a time, unless they are parts of `samples`.

        If `paced`, one comes every second or two where runs are short enough, as checkpoints need.
        """
        empty = self._empty_batches(samples, first, paced)
        self._simulated[-1] = first
        if self._threads == 1:
            yield self._counted(map(self._fill, empty))
            return
        with ThreadPoolExecutor(self._threads, thread_name_prefix="rxn") as pool:
            try:
                yield self._counted(self._on_threads(pool, empty))
            finally:
                self._failure = self._failure or _Abandoned()

    def start(self, runs: range) -> Start:
        return self.inputs.start(self._settings_of(runs)) if self._varying else self._first_start

    def leading(self, runs: int) -> "Ensemble":
        """The first few runs again, on this machine."""
        runs = min(runs, self.request.runs)
        request = replace(self.request, runs=runs, settings=self._settings_of(range(runs)))
        return Ensemble(self.program, self.inputs, request, numbered_from=0)

    def _settings_of(self, runs: range) -> dict[str, Numbers]:
        settings, part = self.request.settings, slice(runs.start - self.first_run, runs.stop - self.first_run)
        return settings | {name: np.asarray(settings[name])[part] for name in self._varying}

    def _counted(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        for batch in batches:
            self.tallies += 0 if batch.tallies is None else batch.tallies
            self._simulated.pop(batch.first, None)
            self._simulated[-1] += len(batch.samples)
            self._report()
            yield batch

    def _empty_batches(self, samples: NDArray[np.int64] | None, first: int, paced: bool) -> Iterator[Batch]:
        request, width = self.request, self._kernel.width
        held = (request.bytes_per_run if samples is None else 0) + 8 * (
            1 + self.program.plan.size * bool(self._varying)
        )
        require_memory(2 * held * self._threads, "one run", "record fewer names or points")
        least = max(min(4 * width, 64 * _BATCH_BYTES // held) if width > 1 else 0, 1)
        most = max(_BATCH_BYTES // held, least)
        while first < request.runs:
            left = request.runs - first
            # Batches shrink towards the end, so that the threads finish together; in lanes, to full vectors.
            share = left if self._threads == 1 else -(-left // (2 * self._threads * width)) * width
            timely = max(least, int(self._runs_a_second * _PACE_SECONDS) // width * width) if paced else left
            size = min(share, most, timely, left, -(-request.runs // self._threads))
            shape = (size, len(request.times), request.row_length)
            room = np.empty(shape, np.int64) if samples is None else samples[first : first + size]
            runs = range(self.first_run + first, self.first_run + first + size)
            yield Batch(runs.start, self.start(runs), room, np.full(size, np.nan))
            first += size

    def _fill(self, batch: Batch) -> Batch:
        def at_pause(simulated: float) -> None:
            if self._failure:
                raise _Abandoned
            self._simulated[batch.first] = simulated
            if self._threads == 1:
                self._report()

        try:
            at_pause(0)
            if not hasattr(self._local, "worker"):
                self._local.worker = self.make_worker()
            began = time.perf_counter()
            self._local.worker.fill(batch, at_pause)
            self._runs_a_second = len(batch.samples) / max(time.perf_counter() - began, 1e-9)
        except BaseException as error:
            self._failure = self._failure or error
            raise
        self._simulated[batch.first] = len(batch.samples)
        return batch

    def make_worker(self) -> Worker:
        if self.program.plan.semantics is Semantics.DETERMINISTIC:
            from rxn.runtime.execution.ode.worker import OdeWorker  # SciPy is slow to import

            return OdeWorker(self.program, self._kernel, self.request)
        return Worker(self.program.plan, self._kernel, self.request, self._assistants)

    def _report(self) -> None:
        if self.progress:
            self.progress(sum(self._simulated.copy().values()) / self.request.runs)

    def _on_threads(self, pool: ThreadPoolExecutor, batches: Iterator[Batch]) -> Iterator[Batch]:
        under_way: deque[Future[Batch]] = deque()
        for batch in batches:
            under_way.append(pool.submit(self._fill, batch))
            if len(under_way) > 4 * self._threads:
                yield self._wait_for(under_way.popleft())
        while under_way:
            yield self._wait_for(under_way.popleft())

    def _wait_for(self, future: Future[Batch]) -> Batch:
        while not wait([future], POLL_SECONDS).done:
            self._report()
        if self._failure:
            raise self._failure
        return future.result()
