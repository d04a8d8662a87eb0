"""The picture of a fit: the pairs of parameters, and the data inside the predictive band."""

import math
import warnings
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from rxn.analysis.fitting.data import groups
from rxn.analysis.fitting.job import Job
from rxn.analysis.fitting.priors import Prior, values_at
from rxn.analysis.fitting.results.prediction import predict, replicate
from rxn.analysis.fitting.results.report import best_point
from rxn.analysis.fitting.simulated import Simulation
from rxn.runtime.plots.figures import set_title

_MAX_PARAMETERS, _MAX_COLUMNS, _MAX_DOTS = 8, 6, 2000
_BAND = (0.05, 0.5, 0.95)


def draw(job: Job) -> Figure:
    priors, columns = job.priors[:_MAX_PARAMETERS], list(job.problem.data.observed)[:_MAX_COLUMNS]
    side = max(4.0, 1.7 * len(priors))
    figure = Figure(figsize=(side + 6, max(side, 1.8 * len(columns))), layout="constrained")
    halves = figure.add_gridspec(1, 2, width_ratios=(side, 6))
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    left.suptitle("Posterior" + _first(len(priors), len(job.priors)), fontsize="medium")
    right.suptitle("Data, in the 90% predictive band" + _first(len(columns), len(job.problem.noise)), fontsize="medium")
    _pairs(job, list(priors), left.subplots(len(priors), len(priors), squeeze=False, sharex="col"))
    panels = dict(zip(columns, right.subplots(len(columns), squeeze=False)[:, 0], strict=True))
    data = job.problem.data
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of quantiles where all runs exploded
        (_histograms if data.snapshots and np.ptp(data.time) == 0 else _courses)(job, panels)
    for name, panel in panels.items():
        set_title(panel, name)
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure


def _first(shown: int, count: int) -> str:
    return f" (the first {shown} of {count})" * (shown < count)


def _pairs(job: Job, priors: list[Prior], panels: Any) -> None:
    values, best = values_at(job.priors, job.draws.reshape(-1, len(job.priors))), best_point(job)
    some = slice(None, None, 1 + job.draws[..., 0].size // _MAX_DOTS)
    is_wide = {p.name: p.is_logarithmic and values[p.name].max() > 5 * values[p.name].min() > 0 for p in priors}
    for (row, column), panel in np.ndenumerate(panels):
        if column > row:
            panel.remove()
            continue
        x, y = priors[column].name, priors[row].name
        _label(panel, "x", x if row == len(priors) - 1 else "", is_wide[x])
        if row == column:
            low, high = values[x].min(), values[x].max()
            bins = np.geomspace(low, high, 31) if is_wide[x] else _bins(values[x])
            panel.hist(values[x], bins, color="C0", alpha=0.6)
            panel.axvline(best[x], color="C3", linewidth=1)
            panel.set_yticks([])
        else:
            panel.scatter(values[x][some], values[y][some], 4, "C0", alpha=0.25, linewidths=0, rasterized=True)
            panel.plot(best[x], best[y], "+", color="C3")
            _label(panel, "y", y if column == 0 else "", is_wide[y])
            panel.tick_params(labelleft=column == 0)


def _label(panel: Any, which: str, name: str, is_logarithmic: bool) -> None:
    axis = getattr(panel, f"{which}axis")
    if is_logarithmic:
        getattr(panel, f"set_{which}scale")("log")
        axis.set_minor_formatter(NullFormatter())
    axis.set_major_locator(LogLocator(subs=(1, 3), numticks=4) if is_logarithmic else MaxNLocator(3))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_tick_params(labelsize="small")
    axis.set_label_text(name, parse_math=False)


def _bins(values: Any) -> Any:
    """Return the edges of about 30 bins. For counts, each holds equally many whole numbers."""
    if (values % 1).any():
        return np.histogram_bin_edges(values, 30)
    width = math.ceil((np.ptp(values) + 1) / 30)
    return np.arange(values.min() - 0.5, values.max() + width, width)


def _courses(job: Job, panels: dict[str, Any]) -> None:
    data = job.problem.data
    times = np.union1d(
        np.linspace(max(job.problem.start_time, min(0, data.time.min())), data.time.max(), 100), data.time[:200]
    )
    predicted = predict(job, times, 400, job.options.seed, {})
    for name, panel in panels.items():
        bands = np.nanquantile(predicted[name].values.reshape(400, -1, len(times)), _BAND, axis=0)
        for number, rows in enumerate(groups(data.condition_numbers)):
            (low, middle, high), colour = bands[:, number], f"C{number % 10}"
            panel.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)
            panel.plot(times, middle, color=colour, linewidth=1, label=_condition(job, rows[0]))
            style = {"markersize": 4} if len(data) < 300 else {"markersize": 2, "alpha": 0.3}
            panel.plot(
                data.time[rows], data.observed[name][rows], "o", color=colour if data.conditions else "k", **style
            )
        # A few runs that explode would otherwise flatten the data.
        least, most = np.nanmin(data.observed[name], initial=0), np.nanmax(data.observed[name], initial=1)
        panel.set_ylim(top=min(panel.get_ylim()[1], most + 2 * (most - least)))
        panel.set_ylim(bottom=max(panel.get_ylim()[0], least - (most - least) / 4))
    panel.set_xlabel("time")
    _legend(job, panel)


def _histograms(job: Job, panels: dict[str, Any]) -> None:
    data = job.problem.data
    sets = replicate(job, Simulation(job.problem, job.problem.noise), 100, job.options.seed, {})
    for column, (name, panel) in enumerate(panels.items()):
        is_seen = ~np.isnan(data.observed[name])
        if not is_seen.any():
            continue
        edges = _bins(data.observed[name][is_seen])
        for number, rows in enumerate(groups(data.condition_numbers)):
            rows, colour = rows[is_seen[rows]], f"C{number % 10}"
            low, middle, high = np.quantile([np.histogram(each, edges)[0] for each in sets[:, rows, column]], _BAND, 0)
            panel.stairs(high, edges, baseline=low, fill=True, color=colour, alpha=0.2)
            panel.stairs(
                middle, edges, baseline=None, color=colour, label=_condition(job, rows[0]) if len(rows) else ""
            )
            counts = np.histogram(data.observed[name][rows], edges)[0]
            panel.plot(
                (edges[1:] + edges[:-1]) / 2, counts, "o", color=colour if data.conditions else "k", markersize=4
            )
        panel.set_ylabel("cells")
    _legend(job, panel)


def _condition(job: Job, row: int) -> str:
    return ", ".join(f"{name} = {value:g}" for name, value in job.problem.data.condition(row).items())


def _legend(job: Job, panel: Any) -> None:
    if job.problem.data.conditions and job.problem.data.condition_numbers.max() < 10:
        for text in panel.legend(fontsize="small", frameon=False).get_texts():
            text.set_parse_math(False)
