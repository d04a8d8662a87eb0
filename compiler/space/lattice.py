"""The voxels of a lattice."""

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.space.voxels import Voxels
from rxn.dsl.model.space import Lattice


def cell_centres(lattice: Lattice, spacing: float) -> NDArray[np.float64]:
    return (np.indices(lattice.shape).reshape(lattice.axes, -1) + 0.5) * spacing


def lattice_voxels(
    lattice: Lattice, spacing: float, centres: NDArray[np.float64], is_open: NDArray[np.bool_]
) -> Voxels:
    """Return the open cells of a lattice as voxels.

    A blocked jump leads back to its own voxel, so that all voxels are alike and need no table of rates. An absorbing
    face is half as far away as a neighbour's centre, so its jump is listed twice.
    """
    cells = np.flatnonzero(is_open)
    count, own = len(cells), np.arange(len(cells), dtype=np.int32)
    is_crossed = [size > 1 or edge == "absorb" for size, edge in zip(lattice.shape, lattice.boundaries, strict=True)]
    sides = list(lattice_neighbours(lattice, is_open).T[np.repeat(is_crossed, 2)])
    targets = np.stack([np.where(side < 0, own, side) for side in sides], axis=1).ravel() if sides else own[:0]
    starts = np.arange(count + 1) * len(sides)
    if len(sinks := np.flatnonzero(targets == count)):
        targets, starts = np.insert(targets, sinks, count), starts + np.searchsorted(sinks, starts)
    volumes, rates = np.broadcast_to(spacing**lattice.axes, count), np.broadcast_to(spacing**-2.0, len(targets))
    return Voxels(centres[:, cells], volumes, cells, starts, targets, rates)


def lattice_neighbours(lattice: Lattice, is_open: NDArray[np.bool_]) -> NDArray[np.int32]:
    """Return the neighbours of each open cell, as [voxel][direction], down and then up each axis.

    A wall or a reflecting boundary is -1. An absorbing boundary is the number of voxels.
    """
    outside = int(is_open.sum())
    numbers = np.full(is_open.shape, -1, np.int32)
    numbers[is_open] = np.arange(outside)
    found = np.empty((2 * lattice.axes, outside), np.int32)
    for axis, boundary in enumerate(lattice.boundaries):
        for step in (-1, 1):
            neighbours = np.roll(numbers.reshape(lattice.shape), -step, axis)
            if boundary != "periodic":
                np.moveaxis(neighbours, axis, 0)[-1 if step > 0 else 0] = outside if boundary == "absorb" else -1
            found[2 * axis + (step > 0)] = neighbours.ravel()[is_open]
    return found.T
