"""Refuses what cannot fit in memory, before any is taken."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from rxn.dsl.errors import SimulationError

_USABLE = 0.8
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED = 2**36
"""Where the system does not say."""


@cache
def usable_memory() -> int:
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return int(_USABLE * min(limits, default=_ASSUMED))


def require_memory(size: int, what: str, remedy: str) -> None:
    if size > usable_memory():
        needed, usable = size / 1e9, usable_memory() / 1e9
        raise SimulationError(
            f"{what} would take {needed:,.1f} GB of memory, and there is room for {usable:,.1f}; {remedy}"
        )
