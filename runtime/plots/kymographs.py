"""Kymographs: the density of a species along the longest axis of the space, over time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from rxn.dsl.model.space import AXES
from rxn.runtime.plots.figures import COLOURS, colour_scale, labelled, length_unit, set_title

_MAX_BINS = 200


class Spread(NamedTuple):
    """A species over the voxels, or over the patches of its membrane."""

    counts: NDArray[Any]
    """As [point][voxel]."""
    centres: NDArray[np.float64]
    """As [axis][voxel]."""
    sizes: NDArray[np.float64]
    """The volumes or areas, which are 0 where the species cannot be."""
    is_on_surface: bool


def draw_kymographs(title: str, times: NDArray[Any], spreads: Mapping[str, Spread], unit: str) -> Figure:
    """Draw a panel for each species, with time across and position up. `unit` is that of time."""
    axis = int(np.max([np.ptp(s.centres[:, s.sizes > 0], axis=1) for s in spreads.values()], axis=0).round(9).argmax())
    figure = Figure(figsize=(9, 0.9 + 1.9 * len(spreads)), layout="constrained")
    panels = figure.subplots(len(spreads), squeeze=False, sharex=True, sharey=True)[:, 0]
    instants = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    for panel, (name, spread) in zip(panels, spreads.items(), strict=True):
        edges, densities = _profiles(spread, axis)
        norm, extend = colour_scale(np.nan_to_num(densities).max(axis=0))
        artist = panel.pcolormesh(instants, edges, densities, cmap=COLOURS, norm=norm, rasterized=True)
        figure.colorbar(
            artist, ax=panel, extend=extend, pad=0.015, label=f"per unit {'area' if spread.is_on_surface else 'volume'}"
        )
        panel.set_ylabel(labelled(AXES[axis], length_unit(unit)))
        set_title(panel, name)
    panels[-1].set_xlabel(labelled("time", unit))
    figure.suptitle(title, parse_math=False)
    return figure


def _profiles(spread: Spread, axis: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return the edges of slabs along an axis, and the density in each, as [slab][point]."""
    is_open = spread.sizes > 0
    at, sizes = spread.centres[axis, is_open], spread.sizes[is_open]
    steps = np.diff(np.unique(at.round(12)))
    if len(steps) and np.ptp(steps) < 1e-6 * steps[0]:  # the layers of a lattice
        width, low, count = steps[0], at.min() - steps[0] / 2, len(steps) + 1
        edges = low + width * np.arange(count + 1)
    else:
        dimension = max(1, int((np.ptp(spread.centres, axis=1) > 0).sum()) - spread.is_on_surface)
        count = int(np.clip(np.ptp(at) / (1.3 * np.median(sizes) ** (1 / dimension)), 1, _MAX_BINS))
        edges = np.histogram_bin_edges(at, count)
    slabs = (np.searchsorted(edges, at, "right") - 1).clip(0, count - 1)
    totals = np.transpose([np.bincount(slabs, counts[is_open], count) for counts in spread.counts])
    room = np.bincount(slabs, sizes, count)
    return edges, totals / np.where(room > 0, room, np.nan)[:, None]
