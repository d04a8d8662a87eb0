"""Shares the runs of a request among the workers of an executor, and gives them back in order."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxn.dsl.errors import Diagnostic, warn
from rxn.runtime.execution.cluster import Withdrawal, cluster_faults, require_version, slots
from rxn.runtime.execution.ensemble import POLL_SECONDS, Ensemble, Progress
from rxn.runtime.execution.inputs import Inputs
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.request import Request
from rxn.runtime.execution.worker import Batch
from rxn.runtime.program import Program
from rxn.runtime.version import VERSION

Digest = Callable[[Ensemble], Any]
"""Runs part of an ensemble on a worker, and returns what is to be sent back. It must pickle."""

_TASK_SECONDS = 1.0
_TASK_BYTES, _BYTES_UNDER_WAY = 2**24, 2**30
_TASKS_A_SLOT = 4
_GROWTH = 8
"""The first runs may be no guide to the rest, so a task is at most this many times one that has been timed."""


class _Outcome(NamedTuple):
    digested: Any
    tallies: NDArray[np.float64]
    seconds: float


class RemoteEnsemble(Ensemble):
    """A task is a range of runs. The clock sizes it, which changes no result."""

    def __init__(
        self,
        program: Program,
        inputs: Inputs,
        request: Request,
        progress: Progress | None,
        recipe: Recipe,
        executor: Executor,
    ) -> None:
        super().__init__(program, inputs, request, progress, recipe)
        self._executor = executor

    def _load(self) -> None:
        """Each worker compiles for its own CPU."""

    @contextmanager
    def running(
        self, samples: NDArray[np.int64] | None = None, first: int = 0, paced: bool = False
    ) -> Iterator[Iterator[Batch]]:
        def batch(runs: range, sent: tuple[NDArray[np.int64], NDArray[np.float64], int]) -> Batch:
            if samples is not None:
                samples[runs.start : runs.stop] = sent[0]
            return Batch(runs.start, self.start(runs), *sent)

        with self.digests(_whole_runs, first, self.request.bytes_per_run) as digests:
            yield (batch(*digest) for digest in digests)

    @contextmanager
    def digests(self, digest: Digest, first: int = 0, bytes_per_run: int = 0) -> Iterator[Iterator[tuple[range, Any]]]:
        with closing(self._in_order(digest, first, 8 + bytes_per_run)) as digests:
            yield digests

    def _in_order(self, digest: Digest, first: int, bytes_per_run: int) -> Generator[tuple[range, Any], None, None]:
        assert self.recipe
        under_way: deque[tuple[range, Future[_Outcome]]] = deque()
        withdrawal, total, size, counted = Withdrawal(), self.request.runs, 1, -np.inf
        try:
            while first < total or under_way:
                with cluster_faults():
                    if time.monotonic() > counted + _TASK_SECONDS:  # workers come and go
                        workers, counted = self._workers(), time.monotonic()
                    while first < total and len(under_way) < _TASKS_A_SLOT * workers:
                        runs = self._next_task(first, size, workers, bytes_per_run)
                        task = _Task(VERSION, self.recipe, self._request_for(runs), first, digest, withdrawal)
                        under_way.append((runs, self._executor.submit(task.simulate)))
                        first = runs.stop
                    runs, future = under_way[0]
                    if not (future.done() or wait([future], POLL_SECONDS).done):
                        self._tell(runs.start)
                        continue
                    outcome = future.result()
                under_way.popleft()
                size = int(len(runs) * min(_GROWTH, _TASK_SECONDS / max(outcome.seconds, 1e-9)))
                self.tallies += outcome.tallies
                self._tell(runs.stop)
                yield runs, outcome.digested
        finally:
            withdrawal.set()
            for _, future in under_way:
                future.cancel()

    def _workers(self) -> int:
        if not (count := slots(self._executor)):
            warn([Diagnostic("the cluster has no workers yet; waiting for some", severity="notice")])
        return max(count, 1)

    def _next_task(self, first: int, wanted: int, workers: int, bytes_per_run: int) -> range:
        total, lanes = self.request.runs, self.program.widths[-1]
        grain = min(lanes, -(-total // workers))
        # Tasks shrink towards the end, so that the workers finish together.
        size = max(1, min(wanted, (total - first) // (2 * workers)) // grain) * grain
        size = total - first if total - first < size + grain / 2 else size
        room = min(_TASK_BYTES, _BYTES_UNDER_WAY // (_TASKS_A_SLOT * workers))
        return range(first, first + min(size, max(1, room // bytes_per_run)))

    def _request_for(self, runs: range) -> Request:
        return replace(self.request, runs=len(runs), threads=1, settings=self._settings_of(runs), notices=[])

    def _tell(self, delivered: int) -> None:
        if self.progress:
            self.progress(delivered / self.request.runs)


@dataclass(frozen=True)
class _Task:
    version: str
    recipe: Recipe
    request: Request
    first: int
    digest: Digest
    withdrawal: Withdrawal

    def simulate(self) -> _Outcome:
        require_version(self.version)
        program, inputs, _ = self.recipe.prepared()
        part = Ensemble(program, inputs, self.request, self.withdrawal.check, numbered_from=self.first)
        began = time.perf_counter()
        return _Outcome(self.digest(part), part.tallies, time.perf_counter() - began)


def _whole_runs(part: Ensemble) -> tuple[NDArray[np.int64], NDArray[np.float64], int]:
    request = part.request
    samples = np.empty((request.runs, len(request.times), request.row_length), np.int64)
    with part.running(samples) as running:
        batches = list(running)
    return samples, np.concatenate([batch.stop_times for batch in batches]), sum(batch.firings for batch in batches)
