"""The one scheduler of ensembles and estimators. It runs tasks on the calling thread, on threads or on a cluster.

Results come back in the order of the tasks, so that nothing depends on where or when a task ran.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor, wait
from contextlib import nullcontext
from functools import partial
from itertools import islice
from typing import Any, TypeVar

from rxn.dsl.errors import Diagnostic, SimulationError, warn
from rxn.runtime.execution.cluster import cluster_faults, is_cancelled_by_dask, slots
from rxn.runtime.version import VERSION

T = TypeVar("T")

Progress = Callable[[float], None]
"""A callback that receives the fraction of the work that is done. It may raise, to stop the work."""

TASKS_PER_WORKER = 4
"""The number of tasks in flight for each thread or worker, which bounds the memory that results take."""
_POLL_SECONDS, _RECOUNT_SECONDS = 0.1, 1.0


class Cancellation:
    """Tells a running task that its result is no longer wanted, since an executor cannot interrupt one."""

    def __init__(self, poll: Callable[[], None] | None = None) -> None:
        self.is_requested, self._poll = False, poll

    def check(self, *_: object) -> None:
        """Raise if the task should stop. A task calls this often, and may pass it as a callback of any arguments."""
        if self._poll:
            self._poll()
        elif self.is_requested or is_cancelled_by_dask():
            raise CancelledError


Task = Callable[[Cancellation], T]
"""A piece of work. To go to a cluster it must pickle, as a `partial` of a module's function does."""


class Scheduler:
    """Runs tasks on `executor` if there is one, and otherwise on `threads` local threads."""

    def __init__(self, threads: int, executor: Executor | None = None) -> None:
        self._workers, self._executor, self._counted_at = threads, executor, -math.inf

    def workers(self) -> int:
        """Return the number of tasks that can run at once. On a cluster it changes, as workers come and go."""
        if self._executor and time.monotonic() > self._counted_at + _RECOUNT_SECONDS:
            with cluster_faults():
                count = slots(self._executor)
            if not count:
                warn([Diagnostic("the cluster has no workers yet; waiting for some", severity="notice")])
            self._workers, self._counted_at = max(count, 1), time.monotonic()
        return self._workers

    def map(self, tasks: Iterable[Task[T]], poll: Callable[[], None]) -> Generator[T, None, None]:
        """Yield the result of each task, in order.

        A task is drawn from `tasks` only when there is room for it, so a generator may size it by earlier results.
        `poll` is called on the calling thread several times a second while a result is awaited, to report progress.
        An error in a task or in `poll`, Ctrl-C, or closing this generator cancels the tasks in flight.
        """
        if self._executor:
            yield from self._in_order(self._executor, (partial(_run_remotely, VERSION, task) for task in tasks), poll)
        elif self._workers == 1 or (isinstance(tasks, Sized) and len(tasks) == 1):
            polling = Cancellation(poll)
            yield from (task(polling) for task in tasks)
        else:
            with ThreadPoolExecutor(self._workers, thread_name_prefix="rxn") as threads:
                yield from self._in_order(threads, iter(tasks), poll)

    def _in_order(self, executor: Executor, tasks: Iterator[Task[T]], poll: Callable[[], None]) -> Iterator[T]:
        faults = cluster_faults if self._executor else nullcontext
        in_flight, cancellation = deque[Future[T]](), Cancellation()
        try:
            while True:
                for task in islice(tasks, max(TASKS_PER_WORKER * self.workers() - len(in_flight), 0)):
                    with faults():
                        in_flight.append(executor.submit(partial(task, cancellation)))
                if not in_flight:
                    return
                if in_flight[0].done() or wait([in_flight[0]], _POLL_SECONDS).done:
                    with faults():
                        result = in_flight.popleft().result()
                    yield result
                else:
                    with faults():
                        _raise_first_failure(in_flight)
                    poll()
        finally:
            cancellation.is_requested = True
            for future in in_flight:
                future.cancel()


def _raise_first_failure(futures: Iterable[Future[Any]]) -> None:
    """Raise the error of a later task now, because the task that is awaited may never end."""
    for future in futures:
        if future.done():
            future.result()


def _run_remotely(version: str, task: Task[T], cancellation: Cancellation) -> T:
    if version != VERSION:
        raise SimulationError(f"a worker has rxn {VERSION}, and this is {version}; install the same on both")
    return task(cancellation)


def subrange(progress: Progress | None, start: float, stop: float) -> Progress | None:
    """Return the callback for a part of the work, which moves `progress` from `start` to `stop`."""
    return progress and (lambda fraction: progress(start + (stop - start) * fraction))
