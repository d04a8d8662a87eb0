"""Adapts Dask clients and `concurrent.futures` executors to what the scheduler needs."""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, suppress
from typing import Any

from rxn.dsl.errors import Error, SimulationError, UsageError

_CONNECT_SECONDS = 10


def as_executor(given: Any) -> Executor | None:
    """Return the executor that the argument `executor=` stands for, or refuse it."""
    if hasattr(given, "get_executor"):
        given = given.get_executor(pure=False)
    if given is not None and not hasattr(given, "submit"):
        raise UsageError(f"executor must be a Dask client or a concurrent.futures executor, not {given!r}")
    return given  # type: ignore[no-any-return]


@contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """Provide a client of the Dask scheduler at `address`, or None if there is no address."""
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


def slots(executor: Executor) -> int:
    """Return the number of tasks that an executor can run at once, which the standard interface does not tell."""
    if client := getattr(executor, "_client", None):
        return sum(client.nthreads().values())
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


@contextmanager
def cluster_faults() -> Iterator[None]:
    """Raise a `SimulationError` for a lost worker or connection, for which each executor has errors of its own."""
    try:
        yield
    except Error:
        raise
    except Exception as error:
        raise SimulationError(f"the cluster failed ({type(error).__name__}: {error})") from error


def is_cancelled_by_dask() -> bool:
    """Return whether Dask has cancelled the task that runs on this thread."""
    with suppress(KeyError, ValueError, AttributeError):  # this is not a thread of a Dask worker
        worker = sys.modules["distributed"].get_worker()
        return bool(worker.state.tasks[worker.get_current_task()].state == "cancelled")
    return False
