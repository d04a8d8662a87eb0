"""Executors: a Dask cluster, or any `concurrent.futures` one."""

import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor
from contextlib import contextmanager, suppress
from typing import Any

from rxn.dsl.errors import Error, SimulationError, UsageError
from rxn.runtime.version import VERSION

_CONNECT_SECONDS = 10


def as_executor(given: Any) -> Executor | None:
    """From what `executor=` was given."""
    if hasattr(given, "get_executor"):
        given = given.get_executor(pure=False)
    if given is not None and not hasattr(given, "submit"):
        raise UsageError(f"executor must be a Dask client or a concurrent.futures executor, not {given!r}")
    return given  # type: ignore[no-any-return]


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at `address`, or None if there is no address."""
    if address is None:
        yield None
        return
    if not address.strip():  # Dask would start a cluster of its own
        raise UsageError("--cluster takes the address of a Dask scheduler, such as tcp://node1:8786")
    try:
        from distributed import Client
    except ImportError:
        raise Error("a cluster needs Dask: pip install 'rxn[cluster]'") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise Error(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


def require_version(sender: str) -> None:
    """On a worker."""
    if sender != VERSION:
        raise SimulationError(f"a worker has rxn {VERSION}, and this is {sender}; install the same on both")


def slots(executor: Executor) -> int:
    """How many tasks it can run at once just now. The standard interface does not say."""
    if client := getattr(executor, "_client", None):
        return sum(client.nthreads().values())
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


@contextmanager
def cluster_faults() -> Iterator[None]:
    """Each kind of executor has its own errors for a lost worker or connection."""
    try:
        yield
    except Error:
        raise
    except Exception as error:
        raise SimulationError(f"the cluster failed ({type(error).__name__}: {error})") from error


class Withdrawal(threading.Event):
    """Goes with a task, and tells it that its result is no longer wanted. An executor cannot stop one under way."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Withdrawal, ()

    def check(self, *_: object) -> None:
        if self.is_set() or _is_cancelled_by_dask():
            raise CancelledError


def _is_cancelled_by_dask() -> bool:
    with suppress(KeyError, ValueError, AttributeError):  # this is no thread of a Dask worker
        worker = sys.modules["distributed"].get_worker()
        return bool(worker.state.tasks[worker.get_current_task()].state == "cancelled")
    return False
