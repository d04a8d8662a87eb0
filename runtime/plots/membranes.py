"""Membranes in pictures: as outlines over the volume, and as surfaces coloured by a species' density."""

from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.collections import Collection, LineCollection, PolyCollection
from numpy.typing import NDArray

from rxn.compiler.space.membranes.patches import Patches

_PREFERENCE = np.array([1, 1.05, 1.1])
"""A surface that looks much the same from all sides is seen along z, as the volume is."""


def draw_outlines(panel: Any, patches: Patches, axes: list[int], level: float) -> None:
    """Draw where the membranes lie, in the plane of two `axes`. On three axes, that is where z is at `level`."""
    for outlines in (surface.outlines for surface in patches.surfaces.values()):
        if outlines.shape[1] == 1:
            for x in outlines[:, 0, 0]:
                panel.axvline(x, color="0.5", linewidth=0.8, linestyle="--")
            continue
        lines = outlines if outlines.shape[1] == 2 else _sections(outlines, level)
        halo = [patheffects.Stroke(linewidth=2, foreground="0.2"), patheffects.Normal()]
        outline = LineCollection(list(lines[:, :, axes]), colors="white", linewidths=0.9, path_effects=halo, zorder=2)
        panel.add_collection(outline, autolim=False)


def _sections(polygons: NDArray[np.float64], level: float) -> NDArray[np.float64]:
    """Return the lines in which the plane at z = `level` cuts convex polygons."""
    starts, ends = polygons, np.roll(polygons, -1, axis=1)
    is_cut = (starts[..., 2] > level) != (ends[..., 2] > level)
    is_cut &= is_cut.sum(axis=1, keepdims=True) == 2
    starts, ends = starts[is_cut], ends[is_cut]
    return np.asarray(starts + (level - starts[:, 2:]) / (ends - starts)[:, 2:] * (ends - starts)).reshape(-1, 2, 3)


class SurfaceView:
    """One membrane: as a thick line on two axes, and on three as seen from the side that shows most of it."""

    def __init__(self, patches: Patches, membrane: str, axes: list[int]) -> None:
        outlines, self._patches = patches.surfaces[membrane].outlines, np.flatnonzero(patches.on(membrane))
        self.axes = axes
        if outlines.shape[1] > 2:
            shadows = abs(np.cross(outlines, np.roll(outlines, -1, axis=1)).sum(axis=1)).sum(axis=0)
            along = int((shadows * _PREFERENCE).argmax())
            order = outlines[:, :, along].mean(axis=1).argsort()  # the nearest is drawn last
            self.axes, self._patches, outlines = (
                [a for a in range(3) if a != along],
                self._patches[order],
                outlines[order],
            )
        self._outlines, self._areas = outlines[:, :, self.axes], patches.areas[self._patches]
        self.x = outlines[:, 0, 0]

    def density(self, counts: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(counts[self._patches] / self._areas)

    def collection(self, **style: Any) -> Collection:
        if self._outlines.shape[1] == 2:
            return LineCollection(list(self._outlines), linewidths=4, capstyle="round", clip_on=False, **style)
        return PolyCollection(list(self._outlines), edgecolors="face", linewidths=0.4, **style)
