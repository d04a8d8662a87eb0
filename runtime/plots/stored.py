"""The pictures that `rxn plot` draws of a stored result."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import xarray
from matplotlib.figure import Figure
from numpy.typing import NDArray

from rxn.dsl.errors import Diagnostic, UsageError, nearest, warn
from rxn.dsl.formats import read_source
from rxn.dsl.model.space import AXES
from rxn.dsl.source import Source
from rxn.runtime.arguments.request import body_features
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.plots import MAX_MAPS, MAX_PANELS, MAX_RUNS, charts, lines, maps
from rxn.runtime.plots.charts import Curve
from rxn.runtime.plots.discs import Discs
from rxn.runtime.plots.figures import instant, labelled
from rxn.runtime.plots.kymographs import Spread, draw_kymographs
from rxn.runtime.results.moments import Moments
from rxn.runtime.results.stopping import STOPPED, titled
from rxn.runtime.storage.layout import (
    dimensions,
    firing_keys,
    is_named,
    is_of_bodies,
    is_of_patches,
    patch_names,
    spread,
)
from rxn.runtime.storage.provenance import stored_recipe

_MAX_CURVES = 10
_VALUES_AT_A_TIME = 2**22

Point = dict[str, int]
"""A point of a sweep: an index along each swept dimension."""


def draw(data: xarray.Dataset, title: str, kind: str | None, names: list[str] | None, at: float | None) -> Figure:
    """Draw a result as the given `kind` of picture, or the kind that suits it.

    `at` is the time of a histogram or sweep.
    """
    held = [str(name) for name, v in data.data_vars.items() if "time" in v.dims]
    held = held or list(map(str, data.data_vars))[len(firing_keys(data)) :]
    for name in set(names or ()) - set(held):
        raise UsageError(f"the result has no '{name}' over time; {nearest(name, held) or 'check the name'}")
    if kind == "phase" and len(names := list(dict.fromkeys(names or held[:2]))) != 2:
        raise UsageError("a phase plane needs two names, as in --record A,B")
    if firing_keys(data):
        return _firings(data, title, kind, _few(names or held, MAX_PANELS, "names"))
    if not held:
        raise UsageError("the result holds nothing to draw")
    names = names or [name for name in held if not is_of_bodies(data[name].dims)] or held
    result = _Result(data, titled(title, _share_stopped(data)), list(dict.fromkeys(names)), at)
    kind = kind or result.suited_kind()
    if at is not None and kind not in ("histogram", "sweep"):
        raise UsageError("--at goes with --kind histogram or --kind sweep")
    drawing: Callable[[], Figure] = getattr(result, kind)
    return drawing()


def _share_stopped(data: xarray.Dataset) -> float:
    """Return the share of a result's runs that stopped, or 1 if it does not say."""
    for name, values in data.data_vars.items():
        if "time" not in values.dims and is_named(name, STOPPED):
            return float(values.values[..., 0].mean())
        if "time" not in values.dims and is_named(name, "stop_time") and not is_named(values.dims[-1], "stat"):
            return float(values.notnull().mean())
    return 1.0


def _few(items: list[Any], limit: int, what: str) -> list[Any]:
    """Return at most `limit` of the items, with a notice if some are left out."""
    if len(items) <= limit:
        return items
    hint = "choose them with --record" * (what == "names")
    warn([Diagnostic(f"the plot shows {limit} of {len(items)} {what}", hint=hint, severity="notice")])
    return items[:limit] if hint else [items[round(n)] for n in np.linspace(0, len(items) - 1, limit)]


def _firings(data: xarray.Dataset, title: str, kind: str | None, names: list[str]) -> Figure:
    if kind not in (None, "trajectories", "phase"):
        raise UsageError("a record of every firing is drawn as trajectories or as a phase plane")
    runs, times, reactions = (data[key].values for key in firing_keys(data))
    shown = [runs == run for run in np.unique(runs)[:MAX_RUNS]]
    title = f"{title}: every firing" + f" of {len(shown)} runs" * (len(shown) > 1)
    if kind == "phase":
        return charts.draw_phase(
            title, names, [Curve("", *(data[n].values[rows] for n in names)) for rows in shown], []
        )
    paths = {name: [(times[rows], data[name].values[rows]) for rows in shown] for name in names}
    for name in [] if names else _few(sorted(set(reactions.tolist())), MAX_PANELS, "reactions"):
        paths[f"firings of {name}"] = [(times[rows], np.cumsum(reactions[rows] == name)) for rows in shown]
    return lines.draw_paths(title, paths, data.attrs.get("time_unit", ""))


class _Result:
    """A stored result, with a method that draws each kind of picture."""

    def __init__(self, data: xarray.Dataset, title: str, names: list[str], at: float | None) -> None:
        self._data, self._title, self._names, self._times = data, title, names, data["time"].values
        leading, self._space = dimensions(data)
        *self._swept, self._axis, _ = leading
        self._is_summary = data[self._axis].dtype.kind in "OU"
        self._runs = int(data.attrs.get("runs", 0)) if self._is_summary else data.sizes[self._axis]
        self._has_model, self._unit = "model_text" in data.attrs, data.attrs.get("time_unit", "")
        if at is not None and not self._times[0] <= at <= self._times[-1]:
            raise UsageError(f"--at must lie between {self._times[0]:g} and {self._times[-1]:g}")
        self._point = -1 if at is None else int(np.argmin(abs(self._times - at)))

    def suited_kind(self) -> str:
        if self._swept:
            return "sweep"
        if self._fields():
            return "map" if self._has_model or not self._on_surface() or len(self._times) == 1 else "kymograph"
        if len(self._times) == 1 and not self._is_summary:
            return "histogram"
        return "mean" if self._is_summary or self._runs > 1 else "trajectories"

    def trajectories(self) -> Figure:
        self._require_runs("trajectories")
        if self._swept:
            title = f"{self._title}: the first run at each point"
            return self._family(title, lambda name, p: Curve(self._label(p), self._times, self._rows(name, p, 0)))
        runs = {self._caption(name): self._rows(name, {}, slice(_MAX_CURVES)) for name in self._shown()}
        what = "one run" if self._runs == 1 else f"{min(self._runs, _MAX_CURVES)} of {self._runs:,} runs"
        return lines.draw_lines(
            f"{self._title}: {what}", self._times, {n: list(v) for n, v in runs.items()}, {}, self._unit
        )

    def mean(self) -> Figure:
        title = f"{self._title}: {self._of_runs('mean ± sd')}"
        if self._swept:
            return self._family(title, lambda name, p: _banded(self._label(p), self._times, self._stats(name, p)))
        names = {self._caption(name): name for name in self._shown()}
        runs = {c: [] if self._is_summary else list(self._rows(n, {}, slice(MAX_RUNS))) for c, n in names.items()}
        return lines.draw_lines(
            title, self._times, runs, {c: self._stats(name, {}) for c, name in names.items()}, self._unit
        )

    def histogram(self) -> Figure:
        self._require_runs("a histogram")
        points = self._points(self._swept)

        def sample(name: str, point: Point) -> NDArray[Any]:
            return np.concatenate([rows[:, self._point] for rows in self._pieces(name, point)])

        samples = {self._caption(name): {self._label(p): sample(name, p) for p in points} for name in self._shown()}
        return charts.draw_histograms(f"{self._title}: {self._runs:,} runs {self._when()}", samples)

    def phase(self) -> Figure:
        x, y = self._names
        count = 0 if self._is_summary or self._swept else min(self._runs, MAX_RUNS)
        runs = [Curve("", self._rows(x, {}, run), self._rows(y, {}, run)) for run in range(count)]
        points = self._points(self._swept) * (count != 1)
        means = [Curve(self._label(p), self._stats(x, p)[0], self._stats(y, p)[0]) for p in points]
        what = "one run" if count == 1 else self._of_runs("mean") + f" (black), and {count} runs" * bool(count)
        return charts.draw_phase(f"{self._title}: {what}", list(map(self._caption, self._names)), runs, means)

    def sweep(self) -> Figure:
        if not self._swept:
            raise UsageError("this result is not a sweep; 'rxn sweep' makes one")
        across, *others = self._swept
        values, points = self._data[across].values, self._points(others)
        order = np.argsort(values)

        def curve(name: str, point: Point) -> Curve:
            stats = [self._stats(name, {across: index, **point})[:, self._point] for index in order]
            return _banded(self._label(point), values[order], np.transpose(stats))

        curves = {self._caption(name): [curve(name, point) for point in points] for name in self._shown()}
        return charts.draw_curves(f"{self._title}: {self._of_runs('mean ± sd')} {self._when()}", across, curves, True)

    def map(self) -> Figure:
        if self._swept or not self._fields():
            raise UsageError("a map needs species in space, in a result that is not a sweep")
        if self._on_surface() and not self._has_model:
            raise UsageError("a CSV file does not hold the shape of a membrane; write .nc, or use --kind kymograph")
        plan = (stored_recipe(self._data.attrs) if self._has_model else self._lattice()).prepared().program.plan
        assert plan.space
        names = _few(self._fields(), MAX_MAPS, "names")
        outline = {feature: name for name, feature in body_features(plan).items() if name in self._data}
        scene = plan.space.geometry, self._times
        if plan.bodies and not self._is_summary and outline.keys() >= set(range(plan.bodies.coordinates.stop)):
            first = {name: self._rows(name, {}, 0, in_space=True) for name in (*names, *outline.values())}
            discs = Discs(plan.bodies, scene[0], {feature: first[name] for feature, name in outline.items()})
            title = f"{self._title}: {self._of_runs('the first')}"  # bodies move differently in each run
            return maps.draw_maps(title, *scene, {name: first[name] for name in names}, discs)
        fields = {name: self._stats(name, {}, in_space=True)[0] for name in names}
        if not self._has_model:  # what is the same in every voxel may be an observable, which has no density
            fields = {name: v for name, v in fields.items() if np.ptp(v.reshape(len(v), -1), axis=1).any()} or fields
        return maps.draw_maps(f"{self._title}: {self._of_runs('mean')}", *scene, fields)

    def kymograph(self) -> Figure:
        if self._swept or not self._fields() or len(self._times) < 2:
            raise UsageError("a kymograph needs species in space at several times, in a result that is not a sweep")
        spreads = {name: self._spread(name) for name in self._fields()}
        if not self._has_model:  # as for a map
            spreads = {name: each for name, each in spreads.items() if np.ptp(each.counts, axis=1).any()} or spreads
        shown = {name: spreads[name] for name in _few(list(spreads), MAX_MAPS, "names")}
        return draw_kymographs(f"{self._title}: {self._of_runs('mean')}", self._times, shown, self._unit)

    def _spread(self, name: str) -> Spread:
        data, counts = self._data, self._stats(name, {}, in_space=True)[0].reshape(len(self._times), -1)
        if name in self._on_surface():
            *axes, areas, membranes = (data[coordinate].values for coordinate in patch_names(data)[1:])
            is_home = np.isin(membranes, membranes[counts.any(axis=0)]) | ~counts.any()
            return Spread(counts, np.array(axes), areas * is_home, True)
        keys = [next((key for key in data.coords if is_named(key, axis)), None) for axis in AXES]
        centres = np.array([spread(data, key, self._space).ravel() for key in keys if key])
        if volumes := [key for key in data.coords if is_named(key, "voxel_volume")]:
            return Spread(counts, centres, spread(data, volumes[0], self._space).ravel(), False)
        if not is_named(self._space[0], *AXES):
            raise UsageError("a CSV file does not hold the mesh; write .nc or .parquet, or choose another --kind")
        return Spread(counts, centres, np.full(centres.shape[1], (2 * centres[0, 0]) ** len(centres)), False)

    def _lattice(self) -> Recipe:
        """Reconstruct the lattice of a CSV result, which holds only the centres of the voxels."""
        if not is_named(self._space[0], *AXES):
            raise UsageError("a CSV file does not hold the mesh; write .nc or .parquet, or choose another --kind")
        sizes = " x ".join(str(self._data.sizes[axis]) for axis in self._space)
        source = Source("", f"space lattice {sizes}, spacing {2 * self._data[self._space[0]].item(0)}")
        return Recipe(read_source(source), "auto", {})

    def _family(self, title: str, curve: Callable[[str, Point], Curve]) -> Figure:
        points = self._points(self._swept)
        curves = {self._caption(name): [curve(name, point) for point in points] for name in self._shown()}
        return charts.draw_curves(title, labelled("time", self._unit), curves, False)

    def _rows(self, name: str, point: Point, rows: int | slice, in_space: bool = False) -> NDArray[Any]:
        variable = self._data.variables[name].isel({**point, self._axis: rows})
        values, axes = variable.values, tuple(range(variable.dims.index("time") + 1, variable.ndim))
        # In CSV an observable is repeated in every voxel, and looks like a species. The mean suits both.
        combine = np.sum if self._has_model and not is_of_bodies(variable.dims) else np.mean
        return values if in_space or not axes else np.asarray(combine(values, axes))

    def _pieces(self, name: str, point: Point, in_space: bool = False) -> Iterator[NDArray[Any]]:
        sizes = self._data.variables[name].sizes
        step = max(1, _VALUES_AT_A_TIME // math.prod(n for d, n in sizes.items() if d not in (*point, self._axis)))
        return (self._rows(name, point, slice(n, n + step), in_space) for n in range(0, sizes[self._axis], step))

    def _stats(self, name: str, point: Point, in_space: bool = False) -> NDArray[np.float64]:
        """Return the mean, sd, min and max of a name, each over time."""
        if self._is_summary:
            found = dict(
                zip(self._data[self._axis].values, self._rows(name, point, slice(None), in_space), strict=True)
            )
            # The deviations in the voxels do not give that of their total.
            sd = found["sd"] * (1 if self._data.variables[name].dims[-1] == "time" else np.nan)
            unknown = np.full_like(sd, np.inf)
            return np.stack([found["mean"], sd, found.get("min", -unknown), found.get("max", unknown)])
        shape = self._rows(name, point, 0, in_space).shape
        moments = Moments(math.prod(shape))
        for rows in self._pieces(name, point, in_space):
            moments.add(rows.reshape(len(rows), -1))
        return moments.finish().reshape(-1, *shape)

    def _points(self, swept: list[str]) -> list[Point]:
        every = [dict(zip(swept, at, strict=True)) for at in np.ndindex(*(self._data.sizes[name] for name in swept))]
        return _few(every, _MAX_CURVES, "points of the sweep")

    def _label(self, point: Point) -> str:
        return ", ".join(f"{name} = {self._data[name].item(index):.6g}" for name, index in point.items())

    def _shown(self) -> list[str]:
        return _few(self._names, MAX_PANELS, "names")

    def _fields(self) -> list[str]:
        in_volume = [name for name in self._names if self._space and self._space[0] in self._data.variables[name].dims]
        return [name for name in self._names if name in (*in_volume, *self._on_surface())]

    def _on_surface(self) -> list[str]:
        return [name for name in self._names if is_of_patches(self._data.variables[name].dims)]

    def _caption(self, name: str) -> str:
        if is_of_bodies(self._data.variables[name].dims):
            return f"{name}, mean over bodies"
        mean = f", mean over {'patches' if name in self._on_surface() else 'voxels'}"
        return name + (", in all" if self._has_model else mean) * (name in self._fields())

    def _of_runs(self, what: str) -> str:
        return "one run" if self._runs == 1 else f"{what} of {self._runs:,} runs" if self._runs else what

    def _when(self) -> str:
        return f"at {instant(self._times[self._point], self._unit, 6)}"

    def _require_runs(self, what: str) -> None:
        if self._is_summary:
            raise UsageError(f"a summary has no runs to draw {what} of; run again without --summary")


def _banded(label: str, x: NDArray[Any], stats: NDArray[Any]) -> Curve:
    return Curve(label, x, stats[0], lines.band(stats))
