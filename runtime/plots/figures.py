"""What all pictures share."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from matplotlib.figure import Figure

_LONGEST_TITLE = 40
DPI = 110


def panels(count: int) -> tuple[Figure, list[Any]]:
    """Return a figure with a grid of `count` panels, and the panels."""
    across = 1 if count <= 2 else 2 if count <= 6 else 3
    down = math.ceil(max(count, 1) / across)
    figure = Figure(figsize=(4 + 3 * across, 1 + 2 * down), layout="constrained")
    axes = [figure.add_subplot(down, across, number + 1) for number in range(count)]
    for panel in axes:
        panel.margins(x=0)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def set_title(panel: Any, name: str) -> None:
    panel.set_title(name[:_LONGEST_TITLE], loc="left", fontsize="medium", parse_math=False)


@contextmanager
def missing_glyphs_allowed() -> Iterator[None]:
    """Silence the warning about a letter that the font lacks, which is drawn as a box."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        yield


def save(figure: Figure, file: IO[bytes], suffix: str) -> None:
    with missing_glyphs_allowed():
        figure.savefig(file, format=suffix[1:], dpi=DPI)
