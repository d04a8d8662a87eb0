"""One panel for each name, over time: the mean, a band of one standard deviation, and some runs."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure
from numpy.typing import NDArray

from rxn.runtime.plots.figures import labelled, panels, set_title

Path = tuple[NDArray[Any], NDArray[Any]]
"""Times, and the value that holds from each."""


def band(stats: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the ends of a band of one standard deviation around the mean, clipped to the range of the runs."""
    mean, sd, low, high = stats
    return (mean - sd).clip(low), (mean + sd).clip(None, high)


def draw_lines(
    title: str,
    times: NDArray[Any],
    runs: Mapping[str, Sequence[NDArray[Any]]],
    stats: Mapping[str, NDArray[Any]],
    unit: str,
) -> Figure:
    """Draw some runs of each name over time. `stats` has a name's mean, sd, min and max if there are several runs."""
    figure = draw_paths(title, {name: [(times, run) for run in each] for name, each in runs.items()}, unit)
    for number, (panel, name) in enumerate(zip(figure.axes, runs, strict=True)):
        if name in stats:
            panel.fill_between(times, *band(stats[name]), color=f"C{number % 10}", alpha=0.2, linewidth=0)
            panel.plot(times, stats[name][0], color="black", linewidth=1.4, marker="o" * (len(times) == 1))
    return figure


def draw_paths(title: str, paths: Mapping[str, Sequence[Path]], unit: str) -> Figure:
    """Draw a panel for each name, with paths that each have their own times."""
    figure, axes = panels(len(paths))
    for number, (panel, (name, each)) in enumerate(zip(axes, paths.items(), strict=True)):
        for times, values in each:
            style = {"color": f"C{number % 10}", "linewidth": 0.4 if len(each) > 1 else 1}
            are_counts = (values == values.round()).all()
            panel.plot(times, values, drawstyle="steps-post" if are_counts else "default", **style)
        set_title(panel, name)
    figure.supxlabel(labelled("time", unit), fontsize="medium")
    figure.suptitle(title, parse_math=False)
    return figure
