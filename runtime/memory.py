"""Refuses work that cannot fit in memory, before any is allocated."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from rxn.dsl.errors import SimulationError

_USABLE = 0.8
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def usable_memory() -> int:
    """Return the bytes that rxn may use, a fraction of the machine's memory or of any limit on the process."""
    if sys.platform == "win32":
        import psutil

        return int(_USABLE * psutil.virtual_memory().total)
    import resource

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):  # as `ulimit` and some batch systems set them
        limits += {resource.getrlimit(kind)[0]} - {resource.RLIM_INFINITY}
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return int(_USABLE * min(limits))


def require_memory(size: int, what: str, remedy: str) -> None:
    """Raise a `SimulationError` that names `what` and suggests `remedy`, if `size` bytes do not fit in memory."""
    if size > usable_memory():
        needed, usable = size / 1e9, usable_memory() / 1e9
        raise SimulationError(
            f"{what} would take {needed:,.1f} GB of memory, and there is room for {usable:,.1f}; {remedy}"
        )
