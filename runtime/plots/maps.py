"""Pictures of space: profiles along one axis, heat maps of two, slices through three, and animations of each.

They show molecules for each unit of volume, so that voxels of unequal size compare. Room that bodies take is left out.
"""

from collections.abc import Callable, Mapping
from functools import cache
from itertools import combinations
from typing import IO, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from numpy.typing import NDArray
from PIL import Image

from rxn.compiler.space.geometry import Geometry
from rxn.dsl.model.space import Lattice, Mesh
from rxn.runtime.plots.discs import Discs
from rxn.runtime.plots.figures import missing_glyphs_allowed, panels, set_title

MAX_FRAMES = 60
_SNAPSHOTS, _PROFILES = 4, 6
_COLOURS = colormaps["viridis"].with_extremes(bad="0.8")
_MILLISECONDS_A_FRAME = 100

Fields = Mapping[str, NDArray[Any]]
"""Counts, as [point] and then the axes of space."""


def draw_maps(
    title: str, geometry: Geometry, times: NDArray[Any], fields: Fields, bodies: Discs | None = None
) -> Figure:
    """Draw each species at a few times: as profiles on one axis, and otherwise as heat maps."""
    view = _View(geometry, bodies)
    if geometry.grid.axes == 1:
        figure, axes = panels(len(fields))
        clock = ScalarMappable(Normalize(times[0], times[-1]), _COLOURS)
        for panel, (name, counts) in zip(axes, fields.items(), strict=True):
            for point in _spread(len(times), _PROFILES):
                panel.plot(geometry.centres[0], view.density(counts, point), color=clock.to_rgba(times[point]))
            set_title(panel, name)
        figure.colorbar(clock, ax=axes, label="time")
        figure.supxlabel("x", fontsize="medium")
    else:
        points = _spread(len(times), _SNAPSHOTS)
        figure = Figure(figsize=(1 + 3 * len(points), 0.6 + view.height * max(len(fields), 1)), layout="constrained")
        grid = figure.subplots(max(len(fields), 1), len(points), squeeze=False, sharex=True, sharey=True)
        for row, (name, counts) in zip(grid, fields.items(), strict=False):
            for panel, point in zip(row, points, strict=True):
                view.show(panel, counts, point, view.peak(counts, point))
                set_title(panel, f"{name}, time {times[point]:.4g}")
    if bodies:
        bodies.add_legend(figure)
    figure.suptitle(f"{title}, {view.caption}", parse_math=False)
    return figure


def animate(
    file: IO[bytes], title: str, geometry: Geometry, times: NDArray[Any], fields: Fields, bodies: Discs | None = None
) -> None:
    """Write an animated GIF with a panel for each species."""
    view, points = _View(geometry, bodies), _spread(len(times), MAX_FRAMES)
    across = min(max(len(fields), 1), 3)
    down = -(-max(len(fields), 1) // across)
    figure = Figure(figsize=(max(3.8 * across, 6), 0.7 + view.height * down), layout="constrained", dpi=80)
    canvas, updates, frames = FigureCanvasAgg(figure), [], []
    for number, (name, counts) in enumerate(fields.items()):
        panel = figure.add_subplot(down, across, number + 1)
        # A point source at the start would leave every later frame dark.
        top = max(view.peak(counts, point) for point in points[len(points) // 10 :])
        updates.append(view.show(panel, counts, points[0], top))
        set_title(panel, name)
    if bodies:
        bodies.add_legend(figure)
    for point in points:
        for update in updates:
            update(point)
        figure.suptitle(f"{title}, time {times[point]:.4g}\n{view.caption}", parse_math=False, fontsize="medium")
        frames.append(_frame(canvas))
        figure.set_layout_engine("none")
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
    """The voxels that a picture shows: all of them, or in three dimensions a slice through the middle."""

    def __init__(self, geometry: Geometry, bodies: Discs | None) -> None:
        self.geometry, self._bodies, grid = geometry, bodies, geometry.grid
        self.caption = f"molecules per unit {'free ' * bool(bodies)}volume"
        self._free = cache(lambda point: bodies.free_shares(point)[self._cells] if bodies else np.ones(()))
        self._cells: NDArray[Any] = np.arange(geometry.cells).reshape(geometry.shape)
        if isinstance(grid, Mesh):
            self._cells, self._outlines, level = _section(grid)
            extent = np.ptp(self._outlines, axis=(0, 1))
        else:
            extent, level = (
                np.array([*grid.shape, grid.shape[0] * 0.7][:2]),
                (grid.shape[-1] // 2 + 0.5) * geometry.spacing,
            )
            self._cells = self._cells[:, :, grid.shape[2] // 2] if grid.axes == 3 else self._cells
        self.caption += f" at z = {level:.3g}" * (grid.axes == 3)
        self._level = level
        self.height = 0.6 + 2.1 * float(np.clip(extent[1] / max(extent[0], 1e-300), 0.3, 1.3))
        self._volumes = np.where(geometry.is_open, geometry.cell_volumes, np.nan)[self._cells]

    def density(self, counts: NDArray[Any], point: int) -> NDArray[Any]:
        return np.asarray(counts[point].ravel()[self._cells] / self._volumes / np.maximum(self._free(point), 1e-9))

    def peak(self, counts: NDArray[Any], point: int) -> float:
        """Return the top of the colour scale.

        Voxels that bodies mostly cover are left out, as one molecule would set it.
        """
        return float(np.nan_to_num(self.density(counts, point) * (self._free(point) >= 0.5)).max())

    def show(self, panel: Any, counts: NDArray[Any], point: int, peak: float) -> Callable[[int], object]:
        """Draw one sample point, and return a function that redraws the panel for another."""
        grid, top, density = self.geometry.grid, peak or 1.0, self.density(counts, point)
        if grid.axes == 1:
            panel.set(xlabel="x", ylim=(0, 1.05 * top))
            (line,) = panel.plot(self.geometry.centres[0], density)
            return lambda other: line.set_ydata(self.density(counts, other))
        style: dict[str, Any] = {"cmap": _COLOURS, "norm": Normalize(0, top)}
        if isinstance(grid, Lattice):
            width, height = (size * self.geometry.spacing for size in grid.shape[:2])
            artist = panel.imshow(density.T, origin="lower", extent=(0, width, 0, height), **style)
        else:
            artist = panel.add_collection(
                PolyCollection(list(self._outlines), array=density, edgecolors="face", **style)
            )
            panel.margins(0)
            panel.autoscale_view()
            panel.set_aspect("equal")
        panel.figure.colorbar(artist, ax=panel, shrink=0.8)
        discs = [self._bodies.draw(panel, point, self._level)] if self._bodies else []

        def update(other: int) -> None:
            artist.set_array(self.density(counts, other).T)
            if self._bodies:
                discs.pop().remove()
                discs.append(self._bodies.draw(panel, other, self._level))

        return update


def _section(mesh: Mesh) -> tuple[NDArray[Any], NDArray[Any], float]:
    """Return the voxels in view, their outlines and the height of the cut.

    Triangles are seen from above, and tetrahedra are cut at the middle height of the mesh.
    """
    corners = mesh.points[mesh.cells]
    if mesh.axes == 2:
        order = np.argsort(corners[:, :, 2].mean(axis=1))
        widest = np.sort(np.argsort(-np.ptp(corners, axis=(0, 1)), kind="stable")[:2])
        return order, corners[order][:, :, widest], 0.0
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
