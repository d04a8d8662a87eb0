"""The voxels of a lattice."""

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.space.voxels import Voxels
from rxn.dsl.space import Lattice


def cell_centres(lattice: Lattice, spacing: float) -> NDArray[np.float64]:
    return (np.indices(lattice.shape).reshape(lattice.axes, -1) + 0.5) * spacing


def lattice_voxels(
    lattice: Lattice, spacing: float, centres: NDArray[np.float64], is_open: NDArray[np.bool_]
) -> Voxels:
    """A blocked jump leads back to its own voxel, so that all voxels are alike and need no table of rates."""
    homes = np.flatnonzero(is_open)
    count, own = len(homes), np.arange(len(homes), dtype=np.int32)
    numbers = np.full(is_open.shape, -1, np.int32)
    numbers[homes] = own
    sides = [neighbours.ravel()[homes] for _, neighbours in _sides(lattice, numbers.reshape(lattice.shape), count)]
    targets = np.stack([np.where(side < 0, own, side) for side in sides], axis=1).ravel() if sides else own[:0]
    volumes, rates = np.broadcast_to(spacing**lattice.axes, count), np.broadcast_to(spacing**-2.0, len(targets))
    return Voxels(centres[:, homes], volumes, homes, np.arange(count + 1) * len(sides), targets, rates)


def _sides(lattice: Lattice, numbers: NDArray[np.int32], outside: int) -> list[tuple[int, NDArray[np.int32]]]:
    """For each direction, its axis and every cell's neighbour that way. -1 is none."""
    found = []
    for axis, boundary in enumerate(lattice.boundaries):
        for step in (-1, 1) if lattice.shape[axis] > 1 or boundary == "absorb" else ():
            neighbours = np.roll(numbers, -step, axis)
            if boundary != "periodic":
                np.moveaxis(neighbours, axis, 0)[-1 if step > 0 else 0] = outside if boundary == "absorb" else -1
            found.append((axis, neighbours))
    return found
