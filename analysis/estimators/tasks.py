"""The work of an estimator, as tasks that pickle and may run anywhere.

Their sizes rest on counted work alone, and their results are taken in order. So an estimate is the same for any
threads or executor.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import nullcontext
from typing import TypeVar

import numpy as np

from rxn.compiler.methods.choice import Choice
from rxn.runtime.execution.cluster import Withdrawal, cluster_faults, slots
from rxn.runtime.execution.ensemble import POLL_SECONDS, Progress
from rxn.runtime.execution.inputs import Start
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.request import Request
from rxn.runtime.execution.worker import Batch, Worker

T = TypeVar("T")
Task = Callable[[Withdrawal], T]

GRAIN = 16
"""Runs that fill the lanes of any CPU."""
_SHORTEST, _LONGEST = 4e6, 1e9
"""A task's work, in roughly nanoseconds."""
_TASKS_A_ROUND = 256
_TASKS_A_SLOT = 4
_TASK_BYTES = 2**23


def simulate(recipe: Recipe, request: Request, runs: range, start: Start, withdrawal: Withdrawal) -> Batch:
    """Simulate the runs with these numbers on the calling thread, with the widest kernel."""
    program = recipe.prepared().program
    samples = np.empty((len(runs), len(request.times), request.row_length), np.int64)
    batch = Batch(runs.start, start, samples, np.empty(len(runs)))
    withdrawal.check()
    Worker(program.plan, program.kernel(program.widths[-1]), request, 0).fill(batch, withdrawal.check)
    return batch


def firing_cost(choice: Choice) -> float:
    """In roughly nanoseconds."""
    return 1 + 0.4 * len(choice.plan.channels) if choice.has_lanes else 60


def cut(runs: range, cost: float | None, size_in_bytes: int) -> list[range]:
    """Into tasks, given the work of a run if that is known yet. All but the last are of an even size."""
    size = GRAIN
    if cost:
        work = min(max(len(runs) * cost / _TASKS_A_ROUND, _SHORTEST), _LONGEST)
        size = max(int(min(work / cost, _TASK_BYTES / max(size_in_bytes, 1))) // GRAIN, 1) * GRAIN
    return [runs[first : first + size] for first in range(0, len(runs), size)]


class Pool:
    def __init__(self, threads: int, executor: Executor | None, progress: Progress | None) -> None:
        self._threads, self._executor, self._progress = threads, executor, progress

    def map(self, tasks: Iterable[Task[T]], count: int, span: tuple[float, float]) -> Iterator[T]:
        """Progress moves through `span` as the `count` tasks finish."""

        def report(done: int) -> None:
            if self._progress:
                self._progress(span[0] + (span[1] - span[0]) * done / count)

        if not self._executor and min(self._threads, count) <= 1:
            for done, task in enumerate(tasks, 1):
                yield task(Withdrawal())
                report(done)
            return
        with nullcontext(self._executor) if self._executor else ThreadPoolExecutor(self._threads, "rxn") as executor:
            yield from self._in_order(executor, iter(tasks), report)

    def _in_order(self, executor: Executor, tasks: Iterator[Task[T]], report: Callable[[int], None]) -> Iterator[T]:
        faults = cluster_faults if self._executor else nullcontext
        under_way, withdrawal, done = deque[Future[T]](), Withdrawal(), 0
        try:
            with faults():
                most = _TASKS_A_SLOT * max(slots(executor), 1)
            while True:
                with faults():
                    while len(under_way) < most and (task := next(tasks, None)):
                        under_way.append(executor.submit(task, withdrawal))
                    if not under_way:
                        return
                    while not (under_way[0].done() or wait([under_way[0]], POLL_SECONDS).done):
                        report(done)
                    result, done = under_way.popleft().result(), done + 1
                report(done)
                yield result
        finally:
            withdrawal.set()
            for future in under_way:
                future.cancel()
