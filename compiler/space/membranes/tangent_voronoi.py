"""The Voronoi cells of points on a surface, each found in the point's own tangent plane.

A neighbour is brought into that plane by unfolding its own tangent plane about the line where the two meet. That is
exact across the crease between two flat faces, and of second order on a smooth surface. Borders are at right angles to
the lines between the points, so their conductances are consistent and never negative. Lengths are in spacings of the
lattice, and points lie about one apart.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import spatial

from rxn.compiler.space.membranes.surface import Indices, Mask, Reals

_NEIGHBOURS, _REACH = 24, 2.9
_FENCE = 1.3 * np.exp(1j * (0.1 + np.arange(6) * np.pi / 3))
"""The nearest points of six borders that close a cell where it has no neighbour, as at a sharp tip."""
_FACING, _CREASE = -0.9, 0.85
"""Cosines between two normals: below the first the points lie on two sheets, and below the second across a crease."""
_STEP = 0.25
"""Points that lie this far above and below each other's planes are on two treads of a stair."""
_TINY, _BATCH = 1e-6, 1024


class Sites(NamedTuple):
    """Points on a surface, as [site][three coordinates], with their unit normals."""

    points: Reals
    normals: Reals
    periods: Reals
    """The length of each periodic axis, and 0 for the others."""
    is_wanted: Mask
    """Whether a site gets a cell. The others only bound those cells."""

    def chosen(self, which: Mask) -> "Sites":
        return Sites(self.points[which], self.normals[which], self.periods, self.is_wanted[which])


class Cells(NamedTuple):
    """The cells of the wanted sites, with the fields of a `Surface`."""

    areas: Reals
    outlines: Reals
    pairs: Indices
    conductances: Reals


def spaced_out(sites: Sites, order: Indices, distance: float) -> Mask:
    """Return a mask of sites that are `distance` apart along the surface, preferring the first in `order`."""
    neighbours, offsets, _ = _unfolded_neighbours(sites)
    is_close = (abs(offsets) < distance) & (sites.is_wanted[neighbours] == sites.is_wanted[:, None])
    is_kept, is_open = np.zeros(len(order), bool), np.ones(len(order), bool)
    for site in order.tolist():
        if is_open[site]:
            is_kept[site], is_open[neighbours[site, is_close[site]]] = True, False
    return is_kept


def voronoi_cells(sites: Sites) -> Cells:
    """Return the cells of the wanted sites. They end at the crease where an unwanted sheet meets theirs."""
    wanted = np.flatnonzero(sites.is_wanted)
    neighbours, offsets, creases = _unfolded_neighbours(sites)
    neighbours, offsets, creases = neighbours[wanted], offsets[wanted], creases[wanted]
    is_linked = sites.is_wanted[neighbours] & np.isfinite(offsets)
    feet = np.where(is_linked | np.isnan(creases), offsets * 0.5, creases)
    feet = np.hstack([np.where(abs(feet) > 0, feet, 100), np.broadcast_to(_FENCE, (len(wanted), len(_FENCE)))])
    batches = [_borders(feet[first : first + _BATCH]) for first in range(0, len(wanted), _BATCH)]
    starts, lengths = (np.concatenate(column) for column in zip(*batches, strict=True))

    own, which = np.nonzero(is_linked & (lengths[:, :_NEIGHBOURS] > _TINY))
    ends = np.sort([own, np.searchsorted(wanted, neighbours[own, which])], axis=0)
    halves = lengths[own, which] / abs(offsets[own, which]) / 2  # each border is measured from both of its sides
    pairs, borders = np.unique(ends.T[ends[0] != ends[1]], axis=0, return_inverse=True)
    conductances = np.bincount(borders.ravel(), halves[ends[0] != ends[1]], len(pairs)).astype(float)

    counts = (lengths > _TINY).sum(axis=1, keepdims=True)
    around = np.where(lengths > _TINY, np.angle(feet), np.inf).argsort(axis=1)
    corners = np.take_along_axis(starts, around, 1)
    corners = np.take_along_axis(corners, np.minimum(np.arange(counts.max()), counts - 1), 1)
    outlines = (corners[:, :, None] * _frames(sites.normals[wanted]).conj()[:, None]).real + sites.points[wanted, None]
    return Cells((lengths * abs(feet)).sum(axis=1) / 2, outlines, pairs, conductances)


def _frames(normals: Reals) -> NDArray[np.complex128]:
    """Return two unit tangents for each normal, as the real and the imaginary part of one vector."""
    first = np.cross(normals, np.eye(3)[abs(normals).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    return np.asarray(first + 1j * np.cross(normals, first))


def _unfolded_neighbours(sites: Sites) -> tuple[Indices, NDArray[np.complex128], NDArray[np.complex128]]:
    """Return each site's nearest sites, where they lie in its plane, and the nearest point of any crease between them.

    Points of the plane are complex numbers, and are NaN where there is none.
    """
    points, normals, periods, _ = sites
    shifts = np.array(list(product(*((0, -period, period) if period else (0,) for period in periods))))
    images = (points + shifts[:, None]).reshape(-1, 3)
    found = spatial.KDTree(images).query(points, _NEIGHBOURS + 1, distance_upper_bound=_REACH)[1]
    is_itself = found == np.arange(len(points))[:, None]
    found = np.take_along_axis(found, is_itself.argsort(axis=1, kind="stable"), 1)[:, :-1]
    neighbours, chords = found % len(points), images[found % len(images)] - points[:, None]
    theirs, frames = normals[neighbours], _frames(normals)[:, None]
    cosines, rise, fall = (
        (a * b).sum(axis=2) for a, b in ((theirs, normals[:, None]), (chords, normals[:, None]), (chords, theirs))
    )
    is_near = (found < len(images)) & (cosines > _FACING) & (rise * fall < _STEP**2)
    lean = (theirs * frames).sum(axis=2)
    offsets = (chords * frames).sum(axis=2) - lean * rise / (1 + cosines.clip(_FACING))
    is_creased = is_near & (cosines < _CREASE)
    towards = np.where((offsets * lean.conj()).real < 0, -lean, lean)
    creases = towards * abs(fall).clip(_TINY) / np.where(is_creased, abs(lean) ** 2, 1)
    return neighbours, np.where(is_near, offsets, np.nan), np.where(is_creased, creases, np.nan)


def _borders(feet: NDArray[np.complex128]) -> tuple[NDArray[np.complex128], Reals]:
    """Return the start and the length of each side of convex cells, given the point of each side nearest the site."""
    units = feet / abs(feet)
    turns = units[:, :, None].conj() * units[:, None, :]  # as [cell][side][the side that cuts it]
    # Of two sides that lie along one line, the first is taken.
    distances = abs(feet) + 1e-9 * np.arange(feet.shape[1])
    room = distances[:, None, :] - distances[:, :, None] * turns.real
    is_parallel = abs(turns.imag) < 1e-9
    limits = room / np.where(is_parallel, 1, turns.imag)
    low = np.where(~is_parallel & (turns.imag < 0), limits, -np.inf).max(axis=2)
    high = np.where(~is_parallel & (turns.imag > 0), limits, np.inf).min(axis=2)
    is_hidden = (is_parallel & (room < -1e-12)).any(axis=2)
    return feet + 1j * units * low, np.where(is_hidden, 0, (high - low).clip(0))
