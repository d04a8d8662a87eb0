"""The voxel graph: the volumes and jump rates that every spatial method works from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Voxels:
    """A molecule in voxel v jumps to `targets[e]` at D * `rates[e]`, for e from `starts[v]` up to `starts[v + 1]`.

    A target may be v itself, which is no jump, or `len(self)`, which takes the molecule out of the model.
    """

    centres: NDArray[np.float64]
    """The coordinates, as [axis][voxel]."""
    volumes: NDArray[np.float64]
    cells: NDArray[np.int64]
    """The cell of the lattice or mesh under which each voxel is reported."""
    starts: NDArray[np.int64]
    targets: NDArray[np.int32]
    rates: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.volumes)

    @cached_property
    def exits(self) -> NDArray[np.float64]:
        """The sum of each voxel's rates."""
        if self.common_rate is None:
            return np.bincount(self.sources, self.rates, len(self)).astype(float)
        return np.broadcast_to((self.degree or np.diff(self.starts)) * self.common_rate, len(self))

    @property
    def sources(self) -> NDArray[np.int64]:
        """The voxel that each jump starts from."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @cached_property
    def common_rate(self) -> float | None:
        """The rate of every jump, if all have the same."""
        return float(self.rates[:1].sum()) if is_even(self.rates) else None

    @cached_property
    def degree(self) -> int | None:
        """The number of jumps from each voxel if all voxels have as many, all at one rate; otherwise None."""
        return int(self.starts[1]) if is_even(np.diff(self.starts)) and self.common_rate is not None else None

    def stencils(self) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
        """Return the index of each voxel's stencil, and the distinct stencils. The graph must have a `degree`.

        A stencil lists the offsets from a voxel to its targets. The offset of the outside is `len(self)`, so a target
        must be capped at that.
        """
        targets = self.targets.reshape(len(self), -1)
        offsets = np.where(targets == len(self), targets, targets - np.arange(len(self), dtype=np.int32)[:, None])
        is_new = np.append(True, (offsets[1:] != offsets[:-1]).any(axis=1))  # so that few rows are sorted
        rows, numbers = np.unique(offsets[is_new], axis=0, return_inverse=True)
        return numbers.ravel()[np.cumsum(is_new) - 1], rows

    @cached_property
    def absorbs(self) -> bool:
        """Whether some jump takes molecules out of the model."""
        return bool((self.targets == len(self)).any())


def is_even(values: NDArray[np.generic]) -> bool:
    """Return whether all the values are equal."""
    return not len(values) or bool((values == values[0]).all())


def joined(
    centres: NDArray[np.float64],
    volumes: NDArray[np.float64],
    cells: NDArray[np.int64],
    pairs: NDArray[np.int64],
    conductances: NDArray[np.float64],
) -> Voxels:
    """Return the voxel graph in which each of `pairs` exchanges molecules through its conductance.

    A conductance is the area of a face over the distance across it. The second of a pair may be the outside.
    """
    inner = pairs[:, 1] < len(volumes)
    sources, targets = np.concatenate([pairs, pairs[inner, ::-1]]).T
    order = np.lexsort((targets, sources))
    rates = np.concatenate([conductances, conductances[inner]]) / volumes[sources]
    starts = np.searchsorted(sources[order], np.arange(len(volumes) + 1))
    return Voxels(centres, volumes, cells, starts, targets[order].astype(np.int32), rates[order])
