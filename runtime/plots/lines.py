"""One panel for each name, over time: the mean, a band of one standard deviation, and some runs."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from numpy.typing import NDArray

from rxn.runtime.plots.figures import entitle, panels


def draw_lines(
    title: str, times: NDArray[Any], runs: Mapping[str, Sequence[NDArray[Any]]], stats: Mapping[str, NDArray[Any]]
) -> Figure:
    """`stats` has the mean, sd, min and max of a name, unless there is but one run."""
    figure, axes = panels(len(runs))
    for number, (panel, name) in enumerate(zip(axes, runs, strict=True)):
        colour = f"C{number % 10}"
        for run in runs[name]:
            panel.step(times, run, where="post", color=colour, linewidth=0.4 if name in stats else 1)
        if name in stats:
            mean, sd, least, most = stats[name]
            panel.fill_between(
                times, (mean - sd).clip(least), (mean + sd).clip(None, most), color=colour, alpha=0.2, linewidth=0
            )
            panel.plot(times, mean, color="black", linewidth=1.4)
        entitle(panel, name)
    figure.supxlabel("time", fontsize="medium")
    figure.suptitle(title, parse_math=False)
    return figure
