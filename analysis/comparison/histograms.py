"""The picture of a comparison."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from rxn.runtime.plots.figures import panels, set_title

_BINS = 40


def draw_histograms(title: str, samples: Mapping[str, Sequence[NDArray[Any]]], method: str, against: str) -> Figure:
    """Draw a panel for each pair of samples, tested and exact. A sample of one run is drawn as a vertical line."""
    figure, axes = panels(len(samples))
    for panel, (name, pair) in zip(axes, samples.items(), strict=True):
        tested, exact = (sample[np.isfinite(sample)] for sample in pair)
        edges = _edges(np.concatenate([tested, exact]), exact.dtype.kind == "i")
        panel.stairs(np.histogram(exact, edges)[0] / len(pair[1]), edges, fill=True, color="0.8", label=against)
        if len(pair[0]) == 1:
            panel.vlines(tested, 0, 1, transform=panel.get_xaxis_transform(), color="C3", label=method)
        else:
            panel.stairs(np.histogram(tested, edges)[0] / len(pair[0]), edges, color="C3", label=method)
        set_title(panel, name)
    axes[0].legend(frameon=False)
    figure.supylabel("fraction of runs", fontsize="medium")
    figure.suptitle(title, parse_math=False)
    return figure


def _edges(values: NDArray[Any], is_whole: bool) -> NDArray[np.float64]:
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    if is_whole or high - low <= 1e-9 * abs(high):  # each bin holds equally many whole numbers
        width = math.ceil((high - low + 1) / _BINS)
        return np.arange(round(low) - 0.5 - width, high + 2 * width, width, dtype=np.float64)
    return np.linspace(low, high, _BINS + 1)
