"""Compares the distributions of a method with those of an exact one."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.methods.choice import WELL_MIXED
from rxn.compiler.methods.registry import METHODS
from rxn.compiler.plan.plan import Semantics
from rxn.dsl.errors import UsageError, error_at
from rxn.runtime.arguments.request import make_request, varies
from rxn.runtime.compiled_model import CompiledModel
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.scheduler import Progress, subrange
from rxn.runtime.files import replacing
from rxn.runtime.memory import require_memory
from rxn.runtime.plots import MAX_PANELS, PICTURES
from rxn.runtime.results.datasets import columns_of, totals_of
from rxn.runtime.storage.store import checked_form

if TYPE_CHECKING:
    import xarray

Columns = dict[str, NDArray[Any]]

POINTS = 5
_MAX_RUNS, _MIN_RUNS, _MIN_ALLOWED = 10_000, 100, 20
_MAX_FIRINGS, _MAX_VALUES = 5e8, 2e7
"""Limits on each of the three sets of runs, used when the number of runs is not given."""
_MAX_UNSEEN = 8
"""Runs that may show a value which no exact run has: chance puts that many in one set of three once in 6,561."""


@dataclass(frozen=True)
class Comparison:
    """How far the distributions of a method lie from those of an exact method, as `rxn.compare` returns it.

    Attributes:
        method: the name of the tested method.
        against: the name of the exact method.
        runs: the runs of the tested method. The exact method made twice as many.
        seed: the seed that repeats the comparison.
        distances: `distance` and `self_distance` over `measure`, `name` and `time`, and each measure's `limit`. The
            self-distance is the mean distance between random halves of the exact runs, and the limit is the largest.

    Example:
        >>> model = rxn.parse("species X; 0 -> X @ 10; X -> 0 @ 1")
        >>> rxn.compare(model, "tree", until=1, runs=500, seed=1).distances["measure"].values.tolist()
        ['kolmogorov-smirnov', 'histogram']
    """

    method: str
    against: str
    runs: int
    seed: int
    distances: xarray.Dataset = field(repr=False)
    _samples: tuple[Columns, Columns] = field(repr=False)

    @property
    def agrees(self) -> bool:
        """Whether no distance is past its limit. An exact method fails by chance in under 1% of seeds.

        Example:
            >>> model = rxn.parse("species X; 0 -> X @ 10; X -> 0 @ 1")
            >>> rxn.compare(model, "tree", until=1, runs=500, seed=1).agrees
            True
        """
        return not (self.distances["distance"] > self.distances["limit"]).any()

    def __str__(self) -> str:
        verdict = "agrees with" if self.agrees else "differs from"
        return f"{self.method} {verdict} {self.against}, in {self.runs:,} runs with seed {self.seed}"

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw both distributions of the names that differ most, each at the time of its largest distance.

        Args:
            path: the `.png`, `.svg` or `.pdf` file to write.

        Raises:
            Error: the file cannot be written.
            UsageError: the path has another suffix.

        Example:
            >>> model = rxn.parse("species X; 0 -> X @ 10; X -> 0 @ 1")
            >>> rxn.compare(model, "tree", until=1, runs=500, seed=1).plot("tree.svg")
        """
        with replacing(picture_path(path)) as file:
            draw_comparison(self, file, Path(path).suffix.lower())


def worst_distances(comparison: Comparison) -> list[dict[str, Any]]:
    """Return a row for each name and measure at its worst time, the largest relative to its limit first."""
    data, rows = comparison.distances, list[dict[str, Any]]()
    for layer, row in np.ndindex(data["distance"].shape[:2]):
        distances, own = (data[key].values[layer, row] for key in ("distance", "self_distance"))
        point, limit = -1 - int(distances[::-1].argmax()), float(data["limit"].values[layer])
        entry = {"name": str(data["name"].values[row]), "measure": str(data["measure"].values[layer])}
        figures = {"time": data["time"].values[point], "distance": distances[point], "self_distance": own[point]}
        rows.append(entry | {key: float(value) for key, value in figures.items()} | {"limit": limit})
    rows.sort(key=lambda row: -row["distance"] / row["limit"])
    return [row | {"differs": row["distance"] > row["limit"]} for row in rows]


def draw_comparison(comparison: Comparison, file: IO[bytes], suffix: str) -> None:
    """Write the picture of `Comparison.plot` to an open file, in the format that `suffix` names."""
    from rxn.analysis.comparison.histograms import draw_histograms
    from rxn.runtime.plots.figures import save

    worst_times: dict[str, float] = {}
    for row in worst_distances(comparison):
        worst_times.setdefault(row["name"], row["time"])
    shown = {}
    for name, time in list(worst_times.items())[:MAX_PANELS]:
        point = np.searchsorted(comparison.distances["time"].values, time)
        shown[f"{name} at {time:g}"] = [side[name][:, point] for side in comparison._samples]
    save(draw_histograms(str(comparison), shown, comparison.method, comparison.against), file, suffix)


def picture_path(path: str | os.PathLike[str]) -> Path:
    """Return the path of a picture, having checked its suffix and that it can be written."""
    checked_form(Path(path), PICTURES)
    return Path(path)


def reference(tested: CompiledModel, method: str) -> CompiledModel:
    """Compile the same model for `method`, from the model as it was given, since `ode` may read it in other units."""
    model, options = tested.recipe.model, tested.recipe.options
    mixing = {WELL_MIXED: options[WELL_MIXED]} if WELL_MIXED in options else {}
    return CompiledModel.from_model(model, method, mixing, tested.recipe.cpu)


def compare(
    tested: CompiledModel, exact: CompiledModel, progress: Progress | None = None, **options: Any
) -> Comparison:
    """Simulate both models and compare their distributions, as `rxn.compare` describes."""
    if not METHODS[exact.method].exact:
        raise UsageError(f"a comparison is made against an exact method, and '{exact.method}' is not one")
    if varies(tested.model, options.get("set")):
        raise UsageError("a comparison takes one value for each name in set, not one for each run")
    if options.get("points") is None and options.get("times") is None:
        options["points"] = POINTS
    runs = options.pop("runs", None)
    pilot = exact.ensemble(**options, runs=1)
    seed, names = pilot.request.seed, list(pilot.request.columns)
    options |= {"seed": seed, "record": names}
    runs = _affordable_runs(pilot) if runs is None else make_request(exact.inputs, **options, runs=runs).runs
    ours = tested.ensemble(subrange(progress, 0, 1 / 3), **options, runs=runs)
    is_single = tested.program.plan.semantics is Semantics.DETERMINISTIC
    _check(ours, pilot, runs)
    theirs = exact.ensemble(subrange(progress, 1 / 3, 1), **options | {"seed": (seed + 1) % 2**64}, runs=2 * runs)
    (our_fields, our_totals), (their_fields, their_totals) = _collect(ours), _collect(theirs)
    for name, column in ours.request.columns.items():
        if theirs.request.columns[name].whole and not (column.whole or is_single):
            our_totals[name] = np.round(our_totals[name])
    fields, totals = (our_fields, their_fields), (our_totals, their_totals)
    distances = _distances(fields, totals, pilot.request.times, runs, seed, is_single)
    return Comparison(tested.method, exact.method, runs, seed, distances, totals)


def _affordable_runs(pilot: Ensemble) -> int:
    """Return the default number of runs. It comes from counted work and not a clock, so a seed fixes the result."""
    with pilot.running() as batches:
        firings = sum(batch.firings for batch in batches)
    affordable = min(_MAX_FIRINGS / max(firings, 1), 8 * _MAX_VALUES / max(pilot.request.bytes_per_run, 1))
    return int(np.clip(float(f"{affordable:.1g}"), _MIN_RUNS, _MAX_RUNS))


def _check(ours: Ensemble, theirs: Ensemble, runs: int) -> None:
    from rxn.analysis.comparison.distances import SPLITS

    if runs < _MIN_ALLOWED:
        raise UsageError(f"a comparison needs at least {_MIN_ALLOWED} runs, not {runs}")
    if not ours.request.columns:
        raise UsageError("there is nothing to compare: no name is recorded")
    if any(column.shape != theirs.request.columns[name].shape for name, column in ours.request.columns.items()):
        raise UsageError("the two simulators have different spaces")
    plans = ours.program.plan, theirs.program.plan
    if plans[0].semantics is Semantics.DETERMINISTIC and plans[0].model.in_file_units:
        own, counts = (side.start(range(1)).values[0, : side.program.plan.counts] for side in (ours, theirs))
        if own.shape != counts.shape or not np.allclose(own, counts, atol=0.5) or plans[0].model.source.scale:
            hint = "convert it with 'rxnc convert', and compare the .rxn file"
            raise error_at(None, "'ode' solves this SBML model in its own units, which are not molecules", hint)
    size = runs * (6 * ours.request.bytes_per_run + 32 * SPLITS)
    require_memory(size, "the comparison", "use fewer runs, names or points")


def _collect(ensemble: Ensemble) -> tuple[Columns, Columns]:
    """Simulate, and return the species in space as [run][point][voxel], and the totals of all names."""
    request = ensemble.request
    with ensemble.running() as batches:
        parts = [(columns_of(batch, request), totals_of(batch, request)) for batch in batches]
    in_space = [name for name, column in request.columns.items() if column.is_field]
    fields = {name: np.concatenate([part[name] for part, _ in parts]) for name in in_space}
    totals = {name: np.concatenate([part[name] for _, part in parts]) for name in request.columns}
    return {name: values.reshape(*values.shape[:2], -1) for name, values in fields.items()}, totals


def _distances(
    fields: tuple[Columns, Columns],
    totals: tuple[Columns, Columns],
    times: NDArray[np.float64],
    runs: int,
    seed: int,
    is_single: bool,
) -> xarray.Dataset:
    import xarray

    from rxn.analysis.comparison.distances import SPLITS, Splits

    splits, names = Splits(runs, seed), list(totals[0])
    # For each measure: its function, its samples, and the lowest that its limit may be.
    measures = {
        "kolmogorov-smirnov": (splits.kolmogorov_smirnov, totals, _MAX_UNSEEN / runs),
        "histogram": (splits.histogram, totals, 2 * _MAX_UNSEEN / runs),
    }
    if is_single:
        measures = {"mean": (splits.mean, totals, _MAX_UNSEEN / runs)}
    elif fields[1]:
        measures["chi-square"] = (splits.chi_square, fields, 3.0)
    found = np.zeros((len(measures), len(names), len(times), 1 + SPLITS))
    for layer, (distance, samples, _) in zip(found, measures.values(), strict=True):
        for row, point in np.ndindex(len(names), len(times)):
            if names[row] in samples[1]:
                ours, theirs = (_ordered(side[names[row]][:, point]) for side in samples)
                if not ((ours == theirs[0]).all() and (theirs == theirs[0]).all()):
                    layer[row, point] = distance(ours, theirs)
    limits = np.maximum(found[..., 1:].max(axis=(1, 2, 3)), [min_limit for _, _, min_limit in measures.values()])
    axes = ("measure", "name", "time")
    variables = {"distance": (axes, found[..., 0]), "self_distance": (axes, found[..., 1:].mean(axis=-1))}
    coordinates = {"measure": list(measures), "name": names, "time": times}
    return xarray.Dataset({**variables, "limit": ("measure", limits)}, coordinates)


def _ordered(values: NDArray[Any]) -> NDArray[Any]:
    """Replace NaN, as from an observable 0 / 0, by infinity, so that it sorts as one value above all others."""
    return np.where(np.isnan(values), np.inf, values) if values.dtype.kind == "f" else values
