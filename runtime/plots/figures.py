"""What all pictures share."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

_LONGEST_TITLE = 40
DPI = 110
COLOURS = colormaps["viridis"].with_extremes(bad="0.8")
_POINT_SOURCE = 4
"""A peak in the first tenth of a run that is this many times any later one is left off the colour scale."""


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


def labelled(quantity: str, unit: str) -> str:
    return f"{quantity} ({unit})" if unit else quantity


def instant(time: float, unit: str, digits: int = 4) -> str:
    return f"time {time:.{digits}g} {unit}".rstrip()


def length_unit(time_unit: str) -> str:
    """Return the unit of length in a spatial model, which has units for both length and time or for neither."""
    return "µm" * bool(time_unit)


def colour_scale(peaks: ArrayLike) -> tuple[Normalize, str]:
    """Return one scale for a series of frames with these peaks, and the end of the colour bar that some go beyond."""
    peaks = np.asarray(peaks)
    later = peaks[-(-len(peaks) // 10) :].max(initial=0)
    is_clipped = peaks.max() > _POINT_SOURCE * later > 0  # or else every later frame would be dark
    return Normalize(0, (later if is_clipped else peaks.max()) or 1.0), "max" if is_clipped else "neither"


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
