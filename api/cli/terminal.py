"""What only a terminal shows: the progress bar and short tables."""

import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from rxn.runtime.execution.scheduler import Progress
from rxn.runtime.storage.tables import Table

_QUIET_SECONDS = 0.3
_MAX_ROWS = 11


@contextmanager
def progress_bar() -> Iterator[Progress | None]:
    """Yield a function that shows progress, or None off a terminal.

    The bar appears after a while, and is erased at the end.
    """
    if not sys.stderr.isatty():
        yield None
        return
    start = time.monotonic()
    shown: list[Any] = []
    with ExitStack() as stack:

        def report(share: float) -> None:
            if not shown and time.monotonic() > start + _QUIET_SECONDS:
                from rich.console import Console  # slow to import
                from rich.progress import Progress as Bar

                bar = stack.enter_context(Bar(console=Console(stderr=True), transient=True, redirect_stdout=False))
                shown.extend([bar, bar.add_task("simulating", total=1)])
            if shown:
                shown[0].update(shown[1], completed=share)

        yield report


def short_table(table: Table, width: int, from_top: bool = False) -> Iterator[str]:
    """Yield the lines of a table cut to fit a terminal: its first or evenly spaced rows, and as many columns as fit."""
    points = len(table["time"])
    rows = sorted({round(n * (points - 1) / (_MAX_ROWS - 1)) for n in range(_MAX_ROWS)})
    rows = list(range(min(points, _MAX_ROWS))) if from_top else rows
    columns: list[list[str]] = []
    for name, values in table.items():
        cells = [name, *(f"{v:.6g}" if isinstance(v, float) else str(v) for v in values[rows].tolist())]
        width -= max(map(len, cells)) + 2
        if width < 0 and len(columns) > 1:
            break
        columns.append(cells)
    yield from aligned(zip(*columns, strict=True), str.rjust)
    left_out = ["later rows" if from_top else f"{points - len(rows):,} times"] * (points > len(rows))
    left_out += [f"{len(table) - len(columns):,} columns"] * (len(table) > len(columns))
    if left_out:
        yield f"({' and '.join(left_out)} not shown; -o FILE.csv writes everything)"


def aligned(rows: Iterable[Sequence[str]], justify: Any = str.ljust) -> list[str]:
    """Return the rows as lines, with their columns aligned."""
    listed = list(rows)
    widths = [max(map(len, column)) for column in zip(*listed, strict=True)]
    return ["  ".join(map(justify, row, widths)).rstrip() for row in listed]
