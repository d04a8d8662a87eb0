"""Pauses Python's cycle collector while a model's many small objects are made."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_MANY_OBJECTS = 100_000
_is_one_job = ContextVar("is one job", default=False)


@contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the collector, whose fruitless scans would take a fifth of the time of compiling a large network."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if _is_one_job.get() and gc.get_count()[0] > _MANY_OBJECTS:
            gc.freeze()
        if was_running:
            gc.enable()


@contextmanager
def one_job() -> Iterator[None]:
    """Never scan a large model at all, in a process that ends when it is done with that model."""
    token = _is_one_job.set(True)
    try:
        yield
    finally:
        _is_one_job.reset(token)
