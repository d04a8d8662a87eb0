"""Pictures of space: profiles along one axis, heat maps of two, slices through three, and animations of each.

They show molecules for each unit of volume, so that voxels of unequal size compare. Room that bodies take is left out.
"""

from collections.abc import Callable, Mapping
from functools import cache
from itertools import combinations
from typing import IO, Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

from rxn.compiler.space.geometry import Geometry
from rxn.dsl.model.membranes import membrane_of
from rxn.dsl.model.space import AXES, Lattice, Mesh
from rxn.runtime.plots.discs import Discs
from rxn.runtime.plots.figures import (
    COLOURS,
    colour_scale,
    instant,
    labelled,
    length_unit,
    missing_glyphs_allowed,
    panels,
    set_title,
)
from rxn.runtime.plots.membranes import SurfaceView, draw_outlines

MAX_FRAMES = 60
_SNAPSHOTS, _PROFILES = 4, 6
_MILLISECONDS_A_FRAME = 100

Fields = Mapping[str, NDArray[Any]]
"""Counts, as [point] and then the axes of space, or the patches for a surface species."""


def draw_maps(
    title: str, geometry: Geometry, times: NDArray[Any], fields: Fields, bodies: Discs | None = None
) -> Figure:
    """Draw each species at a few times: as profiles on one axis, and otherwise as heat maps with one colour scale."""
    view, unit = _View(geometry, bodies, fields), geometry.model.time_unit
    if geometry.grid.axes == 1:
        figure, axes = panels(len(fields))
        clock = ScalarMappable(Normalize(times[0], times[-1]), COLOURS)
        for panel, name in zip(axes, fields, strict=True):
            for point in _spread(len(times), _PROFILES):
                view.profile(panel, name, point).set_color(clock.to_rgba(times[point]))
            view.outline(panel)
            set_title(panel, view.title(name))
        figure.colorbar(clock, ax=axes, label=labelled("time", unit))
        figure.supxlabel(view.label(0), fontsize="medium")
    else:
        points = _spread(len(times), _SNAPSHOTS)
        figure = Figure(figsize=(1.4 + 3 * len(points), 0.6 + view.height * max(len(fields), 1)), layout="constrained")
        grid = figure.subplots(max(len(fields), 1), len(points), squeeze=False, sharex="row", sharey="row")
        for row, name in zip(grid, fields, strict=False):
            norm, extend = colour_scale([view.peak(name, point) for point in points])
            for panel, point in zip(row, points, strict=True):
                view.show(panel, name, point, norm)
                panel.set_ylabel(panel.get_ylabel() * (panel is row[0]))
                set_title(panel, f"{view.title(name)}, {instant(times[point], unit)}")
            figure.colorbar(ScalarMappable(norm, COLOURS), ax=row, extend=extend, shrink=0.8, pad=0.015)
    if bodies:
        bodies.add_legend(figure)
    figure.suptitle(f"{title}, {view.caption}", parse_math=False)
    return figure


def animate(
    file: IO[bytes], title: str, geometry: Geometry, times: NDArray[Any], fields: Fields, bodies: Discs | None = None
) -> None:
    """Write an animated GIF with a panel for each species, whose colour scale is the same in every frame."""
    view, points = _View(geometry, bodies, fields), _spread(len(times), MAX_FRAMES)
    across = min(max(len(fields), 1), 3)
    down = -(-max(len(fields), 1) // across)
    figure = Figure(figsize=(max(3.8 * across, 6), 0.7 + view.height * down), layout="constrained", dpi=80)
    canvas, updates, frames = FigureCanvasAgg(figure), [], []
    for number, name in enumerate(fields):
        panel = figure.add_subplot(down, across, number + 1)
        norm, extend = colour_scale([view.peak(name, point) for point in points])
        updates.append(view.show(panel, name, points[0], norm))
        if geometry.grid.axes > 1:
            figure.colorbar(ScalarMappable(norm, COLOURS), ax=panel, extend=extend, shrink=0.8)
        set_title(panel, view.title(name))
    if bodies:
        bodies.add_legend(figure)
    for point in points:
        for update in updates:
            update(point)
        when = instant(times[point], geometry.model.time_unit)
        figure.suptitle(f"{title}, {when}\n{view.caption}", parse_math=False, fontsize="medium")
        frames.append(_frame(canvas))
        figure.set_layout_engine("none")
    # With a palette for each frame, one density would flicker between colours.
    sampled = [np.asarray(frames[index]) for index in _spread(len(frames), _SNAPSHOTS)]
    palette = Image.fromarray(np.vstack(sampled)).quantize()
    frames = [frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames]
    frames[0].save(file, "GIF", save_all=True, append_images=frames[1:], duration=_MILLISECONDS_A_FRAME, loop=0)


def still(file: IO[bytes], figure: Figure) -> None:
    """Write a figure as a GIF of one frame, for a result that holds nothing in space."""
    _frame(FigureCanvasAgg(figure)).save(file, "GIF")


def _frame(canvas: Any) -> Image.Image:
    with missing_glyphs_allowed():
        canvas.draw()
    return Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB")


def _spread(count: int, limit: int) -> list[int]:
    """Return up to `limit` evenly spaced indices below `count`."""
    return sorted(set(np.linspace(0, count - 1, limit).round().astype(int).tolist()))


class _View:
    """What a picture shows: all voxels, or in three dimensions a slice through the middle, and any membranes."""

    def __init__(self, geometry: Geometry, bodies: Discs | None, fields: Fields) -> None:
        self.geometry, self._bodies, self._fields, grid = geometry, bodies, fields, geometry.grid
        self._free = cache(lambda point: bodies.free_shares(point)[self._cells] if bodies else np.ones(()))
        self._cells: NDArray[Any] = np.arange(geometry.cells).reshape(geometry.shape)
        self._axes = [0, 1]
        if isinstance(grid, Mesh):
            self._cells, outlines, self._level = _section(grid)
            if grid.axes == 2:
                self._axes = sorted(np.argsort(-np.ptp(outlines, axis=(0, 1)), kind="stable")[:2].tolist())
            self._outlines = outlines[:, :, self._axes]
            extent = np.ptp(self._outlines, axis=(0, 1))
        else:
            extent = np.array([*grid.shape, grid.shape[0] * 0.7][:2])
            self._level = (grid.shape[-1] // 2 + 0.5) * geometry.spacing
            self._cells = self._cells[:, :, grid.shape[2] // 2] if grid.axes == 3 else self._cells
        self.height = 0.9 + 2.1 * float(np.clip(extent[1] / max(extent[0], 1e-300), 0.3, 1.3))
        self._volumes = np.where(geometry.is_open, geometry.cell_volumes, np.nan)[self._cells]
        homes = {name: membrane_of(geometry.model, name) for name in fields}
        patches = geometry.patches
        self._surfaces = {name: SurfaceView(patches, on, self._axes) for name, on in homes.items() if on and patches}
        volume = f"{'free ' * bool(bodies)}volume" + f" at z = {self._level:.3g}" * (grid.axes == 3)
        kinds = [volume] * (not fields or not all(homes.values())) + ["area of membrane"] * bool(self._surfaces)
        self.caption = f"molecules per unit {', or '.join(kinds)}"

    def title(self, name: str) -> str:
        return f"{name} on {membrane_of(self.geometry.model, name)}" if name in self._surfaces else name

    def label(self, axis: int) -> str:
        return labelled(AXES[axis], length_unit(self.geometry.model.time_unit))

    def density(self, name: str, point: int) -> NDArray[Any]:
        counts = self._fields[name][point].ravel()
        if name in self._surfaces:
            return self._surfaces[name].density(counts)
        return np.asarray(counts[self._cells] / self._volumes / np.maximum(self._free(point), 1e-9))

    def peak(self, name: str, point: int) -> float:
        """Return the highest density. Voxels that bodies mostly cover are left out, as one molecule would set it."""
        return float(np.nan_to_num(self.density(name, point) * (self._free(point) >= 0.5)).max())

    def profile(self, panel: Any, name: str, point: int) -> Any:
        """Draw one sample point on one axis, where a membrane is a few points, and return the line."""
        if name in self._surfaces:
            return panel.plot(self._surfaces[name].x, self.density(name, point), "o", clip_on=False)[0]
        return panel.plot(self.geometry.centres[0], self.density(name, point))[0]

    def outline(self, panel: Any) -> None:
        if self.geometry.patches:
            draw_outlines(panel, self.geometry.patches, self._axes, self._level)

    def show(self, panel: Any, name: str, point: int, norm: Normalize) -> Callable[[int], object]:
        """Draw one sample point, and return a function that redraws the panel for another."""
        grid, density, surface = self.geometry.grid, self.density(name, point), self._surfaces.get(name)
        if grid.axes == 1:
            panel.set(xlabel=self.label(0), ylim=(0, 1.05 * (norm.vmax or 1)))
            line = self.profile(panel, name, point)
            self.outline(panel)
            return lambda other: line.set_ydata(self.density(name, other))
        style: dict[str, Any] = {"cmap": COLOURS, "norm": norm}
        across, up = surface.axes if surface else self._axes
        if isinstance(grid, Lattice):
            low, high = np.zeros(grid.axes), np.multiply(grid.shape, self.geometry.spacing)
        else:
            low, high = grid.points[grid.cells].min(axis=(0, 1)), grid.points[grid.cells].max(axis=(0, 1))
        if surface:
            artist = panel.add_collection(surface.collection(array=density, **style))
        elif isinstance(grid, Lattice):
            artist = panel.imshow(density.T, origin="lower", extent=(0, high[0], 0, high[1]), **style)
        else:
            artist = panel.add_collection(
                PolyCollection(list(self._outlines), array=density, edgecolors="face", **style)
            )
        if not surface:
            self.outline(panel)
        panel.set(xlim=(low[across], high[across]), ylim=(low[up], high[up]), aspect="equal")
        panel.set(xlabel=self.label(across), ylabel=self.label(up))
        discs = [self._bodies.draw(panel, point, self._level)] if self._bodies else []

        def update(other: int) -> None:
            artist.set_array(self.density(name, other).T)
            if self._bodies:
                discs.pop().remove()
                discs.append(self._bodies.draw(panel, other, self._level))

        return update


def _section(mesh: Mesh) -> tuple[NDArray[Any], NDArray[Any], float]:
    """Return the voxels in view, their outlines and the height of the cut.

    Triangles are whole, in order of height, and tetrahedra are cut at the middle height of the mesh.
    """
    corners = mesh.points[mesh.cells]
    if mesh.axes == 2:
        order = np.argsort(corners[:, :, 2].mean(axis=1))
        return order, corners[order], 0.0
    level = float(corners[:, :, 2].min() + 0.5001 * np.ptp(corners[:, :, 2]))
    cut = np.flatnonzero(np.ptp(1 * (corners[:, :, 2] > level), axis=1))
    a, b = corners[cut][:, list(combinations(range(4), 2))].transpose(2, 0, 1, 3)
    crosses = (a[..., 2] > level) != (b[..., 2] > level)
    share = (level - a[..., 2]) / np.where(crosses, b[..., 2] - a[..., 2], 1)
    crossings = (a + share[..., None] * (b - a))[..., :2] @ np.array([1, 1j])
    # An edge that the plane misses repeats one that it cuts.
    crossings = np.where(crosses, crossings, crossings[np.arange(len(cut)), crosses.argmax(axis=1), None])
    around = np.take_along_axis(
        crossings, np.angle(crossings - crossings.mean(axis=1, keepdims=True)).argsort(axis=1), 1
    )
    return cut, np.stack([around.real, around.imag], axis=-1), level
