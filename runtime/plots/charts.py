"""Histograms, phase planes and families of curves."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from rxn.runtime.plots.figures import panels, set_title

_MAX_BINS = 60
_LOGARITHMIC_RANGE = 50


class Curve(NamedTuple):
    """A line to draw, perhaps with a shaded band around it."""

    label: str
    """The entry in the legend, or empty for none."""
    x: NDArray[Any]
    y: NDArray[Any]
    band: tuple[NDArray[Any], NDArray[Any]] | None = None


def draw_histograms(title: str, samples: Mapping[str, Mapping[str, NDArray[Any]]]) -> Figure:
    """Draw a panel for each name, with a histogram of each of its labelled samples."""
    figure, axes = panels(len(samples))
    for number, (panel, (name, groups)) in enumerate(zip(axes, samples.items(), strict=True)):
        values = np.concatenate(list(groups.values()))
        edges = _edges(values[np.isfinite(values)], len(values) // len(groups))
        for colour, (label, sample) in zip(_colours(len(groups), number), groups.items(), strict=True):
            shares = np.histogram(sample, edges)[0] / len(sample)
            panel.stairs(
                shares,
                edges,
                fill=len(groups) == 1,
                color=colour,
                label=_legend_label(label),
                linewidth=1.2 * bool(label),
            )
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=values.dtype.kind == "i", min_n_ticks=1))
        panel.margins(x=0.03 if len(edges) > 2 else 2)
        set_title(panel, name)
    figure.supylabel("fraction of runs", fontsize="medium")
    return _finished(figure, axes, title)


def draw_curves(title: str, across: str, curves: Mapping[str, Sequence[Curve]], marked: bool) -> Figure:
    """Draw a panel for each name, with its curves against the quantity `across`. `marked` puts a dot at each value."""
    figure, axes = panels(len(curves))
    for number, (panel, (name, family)) in enumerate(zip(axes, curves.items(), strict=True)):
        for colour, (label, x, y, band) in zip(_colours(len(family), number), family, strict=True):
            panel.plot(
                x, y, color=colour, label=_legend_label(label), marker="o" * marked, markersize=3.5, linewidth=1.4
            )
            if band:
                panel.fill_between(x, *band, color=colour, alpha=0.15, linewidth=0)
        if marked:
            panel.set_xscale("log" if _is_geometric(family[0].x) else "linear")
            panel.margins(x=0.03)
        set_title(panel, name)
    figure.supxlabel(across, fontsize="medium", parse_math=False)
    return _finished(figure, axes, title)


def draw_phase(title: str, names: Sequence[str], runs: Sequence[Curve], means: Sequence[Curve]) -> Figure:
    """Draw runs and means in the phase plane of two names, with a dot where each path ends."""
    figure = Figure(figsize=(6.5, 5.5), layout="constrained")
    panel = figure.add_subplot()
    for path in runs:
        panel.plot(path.x, path.y, linewidth=0.6, alpha=0.8, marker="o", markevery=[-1], markersize=4)
    for colour, path in zip(["black"] if runs else _colours(len(means), 0), means, strict=False):
        panel.plot(
            path.x, path.y, color=colour, label=_legend_label(path.label), linewidth=1.6, marker="o", markevery=[-1]
        )
    panel.set_xlabel(names[0], parse_math=False)
    panel.set_ylabel(names[1], parse_math=False)
    panel.spines[["top", "right"]].set_visible(False)
    return _finished(figure, [panel], title)


def _edges(values: NDArray[Any], runs: int) -> Any:
    """Return the edges of the bins.

    Each bin of counts spans equally many integers, or the histogram would be jagged.
    """
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)
    bins = min(_MAX_BINS, math.ceil(2 * math.sqrt(runs)))
    if (values == np.round(values)).all():
        width: float = math.ceil((high - low + 1) / bins)
        return low - 0.5 + width * np.arange((high - low) // width + 2)
    distinct = np.unique(values)
    if len(distinct) == 1:
        return low + max(abs(low), 1) * np.array([-0.05, 0.05])
    gap = max(float(np.diff(distinct).min()), (high - low) * 1e-9)  # a multiple of a count has a grid too
    width = gap * math.ceil(((high - low) / gap + 1) / bins)
    return low - gap / 2 + width * np.arange((high - low + gap / 2) // width + 2)


def _is_geometric(x: NDArray[Any]) -> bool:
    return bool(len(x) > 2 and x.min() > 0 and x.max() > _LOGARITHMIC_RANGE * x.min() and np.median(x) < x.max() / 3)


def _colours(count: int, panel: int) -> list[Any]:
    return [f"C{panel % 10}"] if count == 1 else list(colormaps["viridis"](np.linspace(0, 0.88, count)))


def _legend_label(label: str) -> str:
    """Return the label with a leading space, because a legend skips a label that starts with an underscore."""
    return label and f" {label}"


def _finished(figure: Figure, axes: Sequence[Any], title: str) -> Figure:
    handles, labels = axes[0].get_legend_handles_labels() if axes else ([], [])
    if labels:
        legend = figure.legend(handles, labels, loc="outside right center", frameon=False, fontsize="small")
        for text in legend.get_texts():
            text.set_parse_math(False)
    figure.suptitle(title, parse_math=False)
    return figure
