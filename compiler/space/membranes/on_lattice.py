"""The patches of a membrane on a lattice, which follow the region's condition and not the staircase of its voxels.

The surface crosses the line between the centres of an inner and an outer voxel. Bisection finds that point, and two
lines beside it give the normal. The points are thinned to about one spacing apart, and their Voronoi cells on the
surface are the patches. A lattice with fewer than three axes is one periodic layer of a lattice with three.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import ndimage

from rxn.compiler.space.lattice import lattice_neighbours
from rxn.compiler.space.membranes.surface import NO_CELL, SINK, Indices, Mask, Reals, Surface
from rxn.compiler.space.membranes.tangent_voronoi import Sites, spaced_out, voronoi_cells
from rxn.dsl.model.space import Lattice

Condition = Callable[[Reals], Mask]
"""Says which of some points, given as [axis][point], are inside."""

_ASIDE, _MAX_SLOPE = 1e-5, 100
_PROBE, _SAMPLES = 1e-6, 2**13
_MIN_DISTANCE = 0.75
"""On a plane, this keeps just the crossings along the axis nearest its normal. All lengths here are in spacings."""


def lattice_surface(
    lattice: Lattice, spacing: float, holds: Condition, inner: Mask, outer: Mask | None
) -> Surface | None:
    """Return the surface of the `inner` cells, in which the condition `holds`, or None if they have none.

    With `outer` cells, it is only the part that borders on them.
    """
    axes, wrapped, is_inside = lattice.axes, partial(_wrapped, lattice), _in_spacings(lattice, spacing, holds)
    sides, directions = _faces(lattice, inner)
    is_wanted = np.ones(len(directions), bool) if outer is None else (sides[1] >= 0) & outer[sides[1].clip(0)]
    if not is_wanted.any():
        return None
    steps = np.eye(axes)[:, directions // 2] * (directions % 2 * 2 - 1)
    starts = np.array(np.unravel_index(sides[0], lattice.shape)) + 0.5
    shares = _crossings(is_inside, starts, steps).round(9)
    points, probes = starts + steps * shares, []
    for by in (-_PROBE, _PROBE):  # where a step only grazes the surface at a centre, that centre is the probe
        probe, nearer = starts + steps * (shares + by), starts + steps * (shares + by).clip(0, 1)
        probes.append(np.where(is_inside(probe) == (by < 0), probe, nearer))
    normals, squareness = _normals(is_inside, points, steps)
    padding = [(0, 0), (0, 3 - axes)]
    periods = np.append(lattice.shape * _is_periodic(lattice), np.ones(3 - axes))
    sites = Sites(np.pad(wrapped(points).T, padding), np.pad(normals.T, padding), periods, is_wanted)
    is_kept = spaced_out(sites, np.lexsort((directions, -squareness.round(6))), _MIN_DISTANCE)
    cells, chosen = voronoi_cells(sites.chosen(is_kept)), is_kept & is_wanted
    return Surface(
        wrapped(points[:, chosen]) * spacing,
        cells.areas * spacing ** (axes - 1),
        sides[:, chosen],
        (np.stack([shares, 1 - shares]) * squareness)[:, chosen] * spacing,
        sides[:, is_wanted],
        _in_own_axes(cells.outlines, sites.normals[chosen], axes) * spacing,
        cells.pairs,
        cells.conductances * spacing ** (axes - 3.0),
        np.stack([wrapped(probe[:, chosen]) * spacing for probe in probes]),
    )


def true_volume(lattice: Lattice, spacing: float, holds: Condition, cells: Mask) -> float:
    """Estimate the volume in which the condition `holds`, given the `cells` at whose centres it does."""
    corners, offsets, repeats = _samples(lattice, cells)
    is_within = ((corners >= 0) & (corners < np.array(lattice.shape)[:, None])).all(axis=0)
    counted = is_within & cells[np.ravel_multi_index(tuple(corners), lattice.shape, "clip")]
    found = _in_spacings(lattice, spacing, holds)(corners + offsets)
    return float(cells.sum() + (found.sum() - counted.sum()) / repeats) * spacing**lattice.axes


def true_area(lattice: Lattice, spacing: float, holds: Condition, cells: Mask, beyond: Condition | None) -> float:
    """Estimate the area around that volume, or the part that has the condition `beyond` outside it.

    It owes nothing to the patches. Lines along each axis cross the surface, and each crossing counts by its cosine.
    """
    corners, offsets, repeats = _samples(lattice, cells)
    is_inside, starts, steps = _in_spacings(lattice, spacing, holds), [], []
    for along in np.eye(lattice.axes)[:, :, None]:
        # Surfaces often lie on faces and centres, so the halves of a line end just off those.
        ends = [corners + offsets * (1 - along) + along * (share - 0.01) for share in (0, 0.5, 1)]
        found = [is_inside(end) for end in ends]
        for first, second in ((0, 1), (1, 0), (1, 2), (2, 1)):
            leaves = found[first] & ~found[second]
            starts.append(ends[first][:, leaves])
            steps.append((ends[second] - ends[first])[:, leaves])
    start, step = np.hstack(starts), np.hstack(steps)
    points = start + step * _crossings(is_inside, start, step)
    cosines = _normals(is_inside, points, (2 * step).round())[1]
    if beyond:
        cosines *= _in_spacings(lattice, spacing, beyond)(points + _PROBE * step)
    return float(cosines.sum() / repeats) * spacing ** (lattice.axes - 1)


def _samples(lattice: Lattice, cells: Mask) -> tuple[Indices, Reals, int]:
    """Return points in the cells next to the surface of `cells`: their cells, their offsets, and the number in each."""
    margins, is_periodic = [(1, 1)] * lattice.axes, _is_periodic(lattice)
    padded = np.pad(cells.reshape(lattice.shape), margins * ~is_periodic[:, None])
    modes = ["wrap" if wraps else "nearest" for wraps in is_periodic]
    is_near = ndimage.maximum_filter(padded, 3, mode=modes) != ndimage.minimum_filter(padded, 3, mode=modes)
    corners = np.array(np.nonzero(is_near)) - ~is_periodic[:, None]
    repeats = 1 + _SAMPLES // max(corners.shape[1], 1)
    offsets = (np.sqrt([2, 3, 7])[: lattice.axes, None] * np.arange(1, 1 + repeats * corners.shape[1])) % 1
    return corners.repeat(repeats, axis=1), offsets, repeats


def _is_periodic(lattice: Lattice) -> Mask:
    return np.array([edge == "periodic" for edge in lattice.boundaries])


def _wrapped(lattice: Lattice, points: Reals) -> Reals:
    is_periodic = _is_periodic(lattice)[:, None]
    return np.where(is_periodic, points % np.array(lattice.shape)[:, None], points) if is_periodic.any() else points


def _in_spacings(lattice: Lattice, spacing: float, holds: Condition) -> Condition:
    """Return a condition for points that are given in spacings. It fails beyond the space."""
    shape = np.array(lattice.shape)[:, None]

    def is_inside(points: Reals) -> Mask:
        points = _wrapped(lattice, points)
        return np.asarray(((points >= 0) & (points <= shape)).all(axis=0) & holds(points * spacing))

    return is_inside


def _faces(lattice: Lattice, inner: Mask) -> tuple[Indices, Indices]:
    """Return the cells on the two sides of each face that leads out of `inner`, and the direction of that face."""
    beyond = lattice_neighbours(lattice, np.ones(len(inner), bool))[inner]
    own, directions = np.nonzero(~np.append(inner, [False, False])[beyond])
    others = beyond[own, directions].astype(np.int64)
    others = np.select([others == len(inner), others < 0], [SINK, NO_CELL], others)
    return np.stack([np.flatnonzero(inner)[own], others]), directions


def _crossings(is_inside: Condition, starts: Reals, steps: Reals, halvings: int = 40) -> Reals:
    """Return the share of each step at which it leaves the inside."""
    shares = np.zeros(starts.shape[1])
    for width in 0.5 ** np.arange(1, halvings + 1):
        shares += width * is_inside(starts + steps * (shares + width))
    return shares


def _normals(is_inside: Condition, points: Reals, steps: Reals) -> tuple[Reals, Reals]:
    """Return the outward normals, and their cosines with the steps, which are 0 where a step grazes the surface."""
    reach = _ASIDE * _MAX_SLOPE * steps

    def height(at: Reals) -> Reals:
        is_crossed = is_inside(at - reach) & ~is_inside(at + reach)
        return np.where(is_crossed, 2 * _MAX_SLOPE * _crossings(is_inside, at - reach, 2 * reach, 32), np.nan)

    normals, middle = steps.copy(), height(points)
    for turn in range(1, len(steps)):
        aside = np.roll(abs(steps), turn, axis=0)
        ahead, behind = (sign * (height(points + sign * _ASIDE * aside) - middle) for sign in (1, -1))
        # On a crease the two differ, and the gentler one belongs to the face that the step crosses.
        normals -= aside * np.where(np.isnan(behind) | (abs(ahead) < abs(behind)), ahead, behind)
    lengths = np.linalg.norm(normals, axis=0)
    return np.where(np.isnan(lengths), steps, normals / lengths), np.nan_to_num(1 / lengths)


def _in_own_axes(outlines: Reals, normals: Reals, axes: int) -> Reals:
    """Return polygons as they are on three axes, as lines on two, and as points on one."""
    if axes == 3:
        return outlines
    along = (outlines * np.cross(normals, [0, 0, 1])[:, None]).sum(axis=2)
    ends = np.stack([along.argmin(axis=1), along.argmax(axis=1)][:axes], axis=1)
    return np.asarray(np.take_along_axis(outlines, ends[:, :, None], 1) * (np.arange(3) < axes))
