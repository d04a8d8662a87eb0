"""The picture that `--plot` draws of an ensemble."""

from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.plan.spatial.body_plan import EXISTS
from rxn.dsl.errors import Diagnostic, warn
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.worker import Batch
from rxn.runtime.plots import MAX_MAPS, MAX_PANELS, MAX_RUNS
from rxn.runtime.results.datasets import columns_of
from rxn.runtime.results.stopping import titled
from rxn.runtime.results.summaries import Summary


def mean_fields(summary: Summary) -> dict[str, NDArray[Any]]:
    """Return the means of the species in space, and of the features of bodies, whose one axis runs over the bodies."""
    return {name: stats[0] for name, stats in summary.columns.items() if stats.ndim > 2}


class Picture:
    """Collects what `--plot` needs while runs stream past, and draws it.

    Bodies move differently in each run, so where they are recorded the picture shows the first run and not a mean.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble, columns, bodies = ensemble, ensemble.request.columns, ensemble.program.plan.bodies
        names = [name for name, column in columns.items() if column.is_field]
        self._is_map, limit = bool(names), MAX_MAPS if names else MAX_PANELS
        if len(names := names or list(columns)) > limit:
            observed = [name for name in names if name in ensemble.program.plan.outputs]
            message = f"the plot shows {len((observed or names)[:limit])} of {len(names)} names"
            warn([Diagnostic(message, hint="choose them with --record", severity="notice")])
            names = (observed or names)[:limit]
        self._runs: dict[str, list[NDArray[Any]]] = {name: [] for name in names}
        self._first_run: dict[str, NDArray[Any]] = {}
        drawn = range(bodies.coordinates.stop if bodies else 0)
        self._outline = {column.feature: name for name, column in columns.items() if column.feature in drawn}
        """The names of the features that say where bodies are."""
        if self._is_map and len(self._outline) < len(drawn):
            self._outline = {}
            warn([Diagnostic("the plot leaves out the bodies", hint="add 'body' to --record", severity="notice")])

    def watching(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Yield the batches unchanged, keeping a copy of the first few runs."""
        for batch in batches:
            columns = columns_of(batch, self._ensemble.request) if batch.first < MAX_RUNS else {}
            if batch.first == 0 and self._outline:
                self._first_run = {name: columns[name][0].copy() for name in (*self._runs, *self._outline.values())}
            for name, kept in self._runs.items() if columns and not self._is_map else ():
                kept += list(columns[name][: MAX_RUNS - batch.first].copy())
            yield batch

    def save(self, file: IO[bytes], suffix: str, summary: Summary) -> None:
        from rxn.runtime.plots import figures, lines, maps

        request = self._ensemble.request
        if self._is_map:
            return self._save_maps(file, suffix, summary)
        title = self._title("mean ± sd", summary)
        runs = self._runs if request.runs > 1 else {name: [summary.columns[name][0]] for name in self._runs}
        stats = {name: values for name, values in summary.columns.items() if request.runs > 1 and values.ndim == 2}
        features = [name for name in runs if request.columns[name].shape]
        if features and request.runs > 1:
            title += f"; each body's line is {'that of the first' if runs[features[0]] else 'its mean'}"
        for name in features:
            runs[name] = list((runs[name] or summary.columns[name])[0].T)
        figure = lines.draw_lines(title, request.times, runs, stats, self._ensemble.program.plan.model.time_unit)
        return maps.still(file, figure) if suffix == ".gif" else figures.save(figure, file, suffix)

    def _title(self, of_many: str, summary: Summary) -> str:
        runs = self._ensemble.request.runs
        name = titled(self._ensemble.program.plan.model.name, summary.share_stopped(self._ensemble))
        return f"{name}: {f'{of_many} of {runs:,} runs' if runs > 1 else 'one run'}"

    def _save_maps(self, file: IO[bytes], suffix: str, summary: Summary) -> None:
        from rxn.runtime.plots import discs, figures, maps

        plan, shown, bodies = self._ensemble.program.plan, self._first_run or mean_fields(summary), None
        assert plan.space
        if plan.bodies and self._outline:
            features = {feature: shown[name] for feature, name in self._outline.items()}
            if not self._first_run:  # only a body that is alike in all runs belongs over their mean
                ranges = (summary.columns[name][2:] for name in self._outline.values())
                features[EXISTS] = features[EXISTS] * np.all([low == high for low, high in ranges], axis=0)
            bodies = discs.Discs(plan.bodies, plan.space.geometry, features)
        title = self._title("the first" if self._first_run else "mean", summary)
        fields = {name: shown[name] for name in self._runs}
        scene = title, plan.space.geometry, self._ensemble.request.times, fields, bodies
        maps.animate(file, *scene) if suffix == ".gif" else figures.save(maps.draw_maps(*scene), file, suffix)
