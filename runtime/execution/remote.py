"""Ensembles that run on the workers of a cluster, or of any other executor."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxn.runtime.arguments.inputs import Inputs
from rxn.runtime.arguments.request import Request
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.faults import Alert
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.scheduler import TASKS_PER_WORKER, Cancellation, Progress, Scheduler, Task
from rxn.runtime.execution.states import States
from rxn.runtime.execution.stiffness import Snapshot
from rxn.runtime.execution.worker import Batch
from rxn.runtime.program import Program

Reducer = Callable[[Ensemble], Any]
"""Simulates part of an ensemble on a worker, and returns what is to be sent back. It must pickle."""

_TASK_SECONDS = 1.0
_MAX_TASK_BYTES, _MAX_BYTES_IN_FLIGHT = 2**24, 2**30
_MAX_GROWTH = 8
"""The first runs may be no guide to the rest, so a task is at most this many times the size of one that was timed."""


class _Outcome(NamedTuple):
    runs: range
    reduced: Any
    tallies: NDArray[np.float64]
    alerts: list[Alert]
    evidence: NDArray[np.float64]
    snapshots: list[Snapshot]
    final_states: list[States]
    seconds: float


class RemoteEnsemble(Ensemble):
    """An ensemble whose tasks go to an executor. Each is a range of runs, sized by the clock, which changes no run."""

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
        self._scheduler, self._task_size = Scheduler(1, executor), 1

    def _load(self) -> None:
        """Load nothing here, since each worker compiles for its own CPU."""

    @contextmanager
    def running(
        self, samples: NDArray[np.int64] | None = None, first: int = 0, paced: bool = False
    ) -> Iterator[Iterator[Batch]]:
        def batch(runs: range, sent: tuple[NDArray[np.int64], NDArray[np.float64], int]) -> Batch:
            if samples is not None:
                samples[runs.start : runs.stop] = sent[0]
            return Batch(runs.start, self.start(runs), *sent)

        with self.reducing(_whole_runs, first, self.request.bytes_per_run) as parts:
            yield (batch(*part) for part in parts)

    @contextmanager
    def reducing(
        self, reducer: Reducer, first: int = 0, bytes_per_run: int = 0
    ) -> Iterator[Iterator[tuple[range, Any]]]:
        """Provide, in order from run `first`, each task's range of runs and what `reducer` made of them."""
        self._delivered = first
        with closing(self._scheduler.map(self._tasks(reducer, first, 8 + bytes_per_run), self._report)) as outcomes:
            yield map(self._receive, outcomes)
        self._issue_warnings()

    def _receive(self, outcome: _Outcome) -> tuple[range, Any]:
        self._task_size = int(len(outcome.runs) * min(_MAX_GROWTH, _TASK_SECONDS / max(outcome.seconds, 1e-9)))
        self.evidence += outcome.evidence
        for snapshot in outcome.snapshots:
            self.stiffness.add(snapshot)
        self.final_states += outcome.final_states
        self._deliver(len(outcome.runs), outcome.tallies, outcome.alerts)
        return outcome.runs, outcome.reduced

    def _tasks(self, reducer: Reducer, first: int, bytes_per_run: int) -> Iterator[Task[_Outcome]]:
        assert self.recipe
        while first < self.request.runs:
            runs = self._next_runs(first, bytes_per_run)
            request = replace(self._request_for(runs), threads=1, notices=[])
            yield partial(_simulate, self.recipe, request, runs, reducer)
            first = runs.stop

    def _next_runs(self, first: int, bytes_per_run: int) -> range:
        total, lanes, workers = self.request.runs, self.program.widths[-1], self._scheduler.workers()
        multiple = min(lanes, -(-total // workers))
        # Tasks shrink towards the end, so that the workers finish together.
        size = max(1, min(self._task_size, (total - first) // (2 * workers)) // multiple) * multiple
        size = total - first if total - first < size + multiple / 2 else size
        max_bytes = min(_MAX_TASK_BYTES, _MAX_BYTES_IN_FLIGHT // (TASKS_PER_WORKER * workers))
        return range(first, first + min(size, max(1, max_bytes // bytes_per_run)))


def _simulate(recipe: Recipe, request: Request, runs: range, reducer: Reducer, cancellation: Cancellation) -> _Outcome:
    program, inputs, _ = recipe.prepared()
    part = Ensemble(program, inputs, request, cancellation.check, numbered_from=runs.start)
    began = time.perf_counter()
    reduced = reducer(part)
    seconds = time.perf_counter() - began
    return _Outcome(
        runs, reduced, part.tallies, part.alerts, part.evidence, part.stiffness.snapshots, part.final_states, seconds
    )


def _whole_runs(part: Ensemble) -> tuple[NDArray[np.int64], NDArray[np.float64], int]:
    request = part.request
    samples = np.empty((request.runs, len(request.times), request.row_length), np.int64)
    with part.running(samples) as running:
        batches = list(running)
    return samples, np.concatenate([batch.stop_times for batch in batches]), sum(batch.firings for batch in batches)
