"""A lattice whose voxels are split into sub-cells (Jeschke, 2010, section 7.6).

Two voxels exchange molecules through the area that they share, over a distance of the larger one's side. So a sub-cell
sends to a whole voxel at 1/k of the rate at which it sends to another sub-cell, a split voxel that is evenly filled
loses molecules as fast as a whole one, and every pair of voxels is in detailed balance.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.space.voxels import Voxels, joined

Indices = NDArray[np.int64]


def part_indices(depth: int, axes: int) -> Indices:
    """Return the indices of each sub-cell within its voxel, as [axis][sub-cell]."""
    return np.indices((depth,) * axes).reshape(axes, -1)


def part_offsets(depth: int, axes: int, spacing: float) -> NDArray[np.float64]:
    """Return the vectors from the centre of a voxel to the centres of its sub-cells, as [axis][sub-cell]."""
    return ((part_indices(depth, axes) + 0.5) / depth - 0.5) * spacing


def refined(whole: Voxels, neighbours: NDArray[np.int32], depths: Indices, spacing: float) -> Voxels:
    """Split each voxel `depths` times along each axis. The sub-cells of a voxel get consecutive numbers."""
    axes = len(whole.centres)
    parts = depths**axes
    firsts = np.concatenate([[0], np.cumsum(parts)])
    centres = np.repeat(whole.centres, parts, axis=1)
    links = [(np.empty((0, 2), np.int64), np.empty(0))]
    for depth in np.unique(depths).tolist():
        own = firsts[:-1][depths == depth, None]
        centres[:, own + np.arange(depth**axes)] += part_offsets(depth, axes, spacing)[:, None]
        for axis, along in enumerate(part_indices(depth, axes)):
            lower = (own + np.flatnonzero(along < depth - 1)).ravel()
            pairs = np.stack([lower, lower + depth ** (axes - 1 - axis)], axis=1)
            links.append((pairs, np.full(len(lower), (spacing / depth) ** (axes - 2))))
    links += _links_between_voxels(neighbours, np.append(depths, 1), firsts, spacing)
    volumes = np.repeat((spacing / depths) ** axes, parts)
    pairs, conductances = (np.concatenate(column) for column in zip(*links, strict=True))
    return joined(centres, volumes, np.repeat(whole.cells, parts), pairs, conductances)


def _links_between_voxels(
    neighbours: NDArray[np.int32], depths: Indices, firsts: Indices, spacing: float
) -> Iterator[tuple[Indices, NDArray[np.float64]]]:
    """Yield the pairs of sub-cells that meet across the faces of voxels, with their conductances.

    An absorbing boundary lies on the face, half a sub-cell from the centres next to it.
    """
    outside, axes = len(neighbours), neighbours.shape[1] // 2
    for direction, beyond in enumerate(neighbours.T):
        axis, is_up = divmod(direction, 2)
        here = np.flatnonzero(beyond >= 0 if is_up else beyond == outside)
        there = beyond[here]
        for mine, theirs in np.unique(np.stack([depths[here], depths[there]], axis=1), axis=0).tolist():
            cuts = np.union1d(np.arange(mine + 1) * theirs, np.arange(theirs + 1) * mine)
            sides = []
            for voxels, depth, other, layer in ((here, mine, theirs, is_up), (there, theirs, mine, not is_up)):
                face = np.ix_(*([layer * (depth - 1)] if a == axis else cuts[:-1] // other for a in range(axes)))
                chosen = voxels[(depths[here] == mine) & (depths[there] == theirs)]
                sides.append(firsts[chosen, None] + np.ravel_multi_index(face, (depth,) * axes).ravel())
            areas = reduce(np.multiply.outer, [np.diff(cuts) * spacing / (mine * theirs)] * (axes - 1), np.ones(1))
            closeness = np.where(sides[1] == firsts[outside], 2 * mine, min(mine, theirs))
            yield np.stack(sides, axis=-1).reshape(-1, 2), (areas.ravel() * closeness / spacing).ravel()
