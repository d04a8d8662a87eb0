"""Executors: a Dask cluster, or any `concurrent.futures` one."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from rxn.dsl.errors import UsageError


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
    from distributed import Client

    with Client(address) as client:
        yield client
