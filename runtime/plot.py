"""Draws a result: one panel for each name, with the mean, a band of one standard deviation, and some runs."""

import math
import warnings
from collections.abc import Iterable, Iterator
from typing import IO, Any

from numpy.typing import NDArray

from rxn.dsl.errors import Diagnostic
from rxn.runtime.ensemble import Ensemble, warn
from rxn.runtime.results import Summary, columns_of
from rxn.runtime.worker import Batch

FORMATS = (".png", ".svg", ".pdf")
MOST_PANELS, MOST_RUNS = 12, 5
_LONGEST_TITLE = 40


class Plot:
    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble = ensemble
        names = list(ensemble.request.columns)
        if len(names) > MOST_PANELS:
            names = [name for name in names if name in ensemble.program.plan.outputs] or names
            shown = min(len(names), MOST_PANELS)
            message = f"the plot shows {shown} of {len(ensemble.request.columns)} names"
            warn([Diagnostic(message, hint="choose them with --record", severity="notice")])
        self._runs: dict[str, list[NDArray[Any]]] = {name: [] for name in names[:MOST_PANELS]}

    def watching(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Keeps the first few runs of those that pass."""
        for batch in batches:
            if batch.first < MOST_RUNS:
                columns = columns_of(batch, self._ensemble.request)
                for name, kept in self._runs.items():
                    kept += list(columns[name][: MOST_RUNS - batch.first].copy())
            yield batch

    def save(self, file: IO[bytes], suffix: str, summary: Summary) -> None:
        from matplotlib.figure import Figure  # slow to import

        request, panels = self._ensemble.request, max(len(self._runs), 1)
        across = 1 if panels <= 2 else 2 if panels <= 6 else 3
        down = math.ceil(panels / across)
        figure = Figure(figsize=(4 + 3 * across, 1 + 2 * down), layout="constrained")
        for number, (name, runs) in enumerate(self._runs.items()):
            axes, colour = figure.add_subplot(down, across, number + 1), f"C{number % 10}"
            for run in runs:
                axes.step(request.times, run, where="post", color=colour, linewidth=1 if request.runs == 1 else 0.4)
            if request.runs > 1:
                mean, sd, least, most = summary.columns[name]
                band = (mean - sd).clip(least), (mean + sd).clip(None, most)
                axes.fill_between(request.times, *band, color=colour, alpha=0.2, linewidth=0)
                axes.plot(request.times, mean, color="black", linewidth=1.4)
            axes.set_title(name[:_LONGEST_TITLE], loc="left", fontsize="medium", parse_math=False)
            axes.set_xlabel("time" if number >= panels - across else "")
            axes.margins(x=0)
            axes.spines[["top", "right"]].set_visible(False)
        what = f"mean ± sd of {request.runs:,} runs" if request.runs > 1 else "one run"
        figure.suptitle(f"{self._ensemble.program.plan.model.name}: {what}", parse_math=False)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # a letter that the font lacks is drawn as a box
            figure.savefig(file, format=suffix[1:], dpi=110)
