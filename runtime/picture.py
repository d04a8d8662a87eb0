"""The picture that `--plot` draws of an ensemble."""

from collections.abc import Iterable, Iterator
from typing import IO, Any

from numpy.typing import NDArray

from rxn.dsl.errors import Diagnostic
from rxn.runtime.ensemble import Ensemble, warn
from rxn.runtime.results import columns_of
from rxn.runtime.summaries import Summary
from rxn.runtime.worker import Batch

MOST_PANELS, MOST_MAPS, MOST_RUNS = 12, 6, 5


def mean_fields(summary: Summary) -> dict[str, NDArray[Any]]:
    return {name: stats[0] for name, stats in summary.columns.items() if stats.ndim > 2}


class Picture:
    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble, columns = ensemble, ensemble.request.columns
        names = [name for name, column in columns.items() if column.shape]
        self._is_map, most = bool(names), MOST_MAPS if names else MOST_PANELS
        if len(names := names or list(columns)) > most:
            observed = [name for name in names if name in ensemble.program.plan.outputs]
            message = f"the plot shows {len((observed or names)[:most])} of {len(names)} names"
            warn([Diagnostic(message, hint="choose them with --record", severity="notice")])
            names = (observed or names)[:most]
        self._runs: dict[str, list[NDArray[Any]]] = {name: [] for name in names}

    def watching(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Keeps the first few runs of those that pass."""
        for batch in batches:
            if batch.first < MOST_RUNS and not self._is_map:
                columns = columns_of(batch, self._ensemble.request)
                for name, kept in self._runs.items():
                    kept += list(columns[name][: MOST_RUNS - batch.first].copy())
            yield batch

    def save(self, file: IO[bytes], suffix: str, summary: Summary) -> None:
        from rxn.runtime.plots import figures, lines, maps

        plan, request = self._ensemble.program.plan, self._ensemble.request
        what = f"mean{'' if self._is_map else ' ± sd'} of {request.runs:,} runs" if request.runs > 1 else "one run"
        title = f"{plan.model.name}: {what}"
        if plan.space and (self._is_map or suffix == ".gif"):
            fields = {name: values for name, values in mean_fields(summary).items() if name in self._runs}
            if suffix == ".gif":
                maps.animate(file, title, plan.space.geometry, request.times, fields)
            else:
                figures.save(maps.draw_maps(title, plan.space.geometry, request.times, fields), file, suffix)
            return
        runs = self._runs if request.runs > 1 else {name: [summary.columns[name][0]] for name in self._runs}
        figures.save(
            lines.draw_lines(title, request.times, runs, summary.columns if request.runs > 1 else {}), file, suffix
        )
