"""Distances between two samples, and the distances that chance alone gives (Jeschke, 2010, section 5.2.2).

Each measure takes the runs of the tested method and twice as many exact runs. It returns the distance of the tested
runs from the first half of the exact ones, and then that between the halves of each random split of the exact ones.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Sample = NDArray[Any]
Distances = NDArray[np.float64]

SPLITS = 399
"""The limit is the largest distance in any split, so chance takes an exact method past it once in 400."""
_BINS = 10
_VOXEL_BINS = 12
_VOXELS_AT_A_TIME = 512


class Splits:
    """Random splits of the exact runs into halves, for permutation tests.

    `signs[run][split]` is 1 or -1 by the half.
    """

    def __init__(self, runs: int, seed: int) -> None:
        self.runs = runs
        halves = np.tile(np.repeat(np.array([1, -1], np.int8), runs), (SPLITS, 1))
        self.signs = np.random.default_rng(seed).permuted(halves, axis=1).T.astype(np.float32, order="C")

    def _surpluses(self, tested: Sample, exact: Sample, bins: int) -> tuple[Sample, Sample]:
        """Return each bin's surplus of runs: of the tested sample over the exact one, and within each split."""
        runs = np.repeat(np.arange(len(exact)), exact.size // len(exact))
        members = sparse.csr_array((np.ones(exact.size, np.float32), (exact.ravel(), runs)), (bins, len(exact)))
        return _tally(tested, bins) - _tally(exact[: self.runs], bins), members @ self.signs

    def _shares(self, found: float, own: Sample) -> Distances:
        return np.array([count / self.runs for count in (found, *own.tolist())], np.float64)

    def kolmogorov_smirnov(self, tested: Sample, exact: Sample) -> Distances:
        """Return the Kolmogorov-Smirnov distances: the largest gap between the two distribution functions."""
        values, indices = np.unique(exact, return_inverse=True)
        _, own = self._surpluses(indices[:0], indices, len(values))
        sides = np.sort(tested), np.sort(exact[: self.runs])
        below = [np.searchsorted(side, np.concatenate(sides), "right") for side in sides]
        return self._shares(abs(below[0] - below[1]).max(), abs(own.cumsum(axis=0)).max(axis=0))

    def histogram(self, tested: Sample, exact: Sample) -> Distances:
        """Return the summed differences in relative frequency, from 0 to 2, over bins that are about equally full."""
        edges = np.unique(np.sort(exact)[len(exact) * np.arange(1, _BINS) // _BINS])
        # A value that fills several bins gets one to itself.
        repeated = np.array([edge for edge in edges if (exact == edge).mean() >= 1 / _BINS])
        binned = (np.searchsorted(edges, side) + np.searchsorted(repeated, side, "right") for side in (tested, exact))
        found, own = self._surpluses(next(binned), next(binned), len(edges) + len(repeated) + 1)
        return self._shares(abs(found).sum(), abs(own).sum(axis=0))

    def mean(self, tested: Sample, exact: Sample) -> Distances:
        """Return the distance of a deterministic run from the mean, in standard deviations (at least a molecule)."""
        if not np.isfinite(exact).all():
            return np.zeros(1 + SPLITS)
        centre = exact.mean()
        scale = max(exact.std(), 1.0 if exact.dtype.kind == "i" else 1e-3 * abs(centre), 1e-30)
        own = ((exact - centre) / scale).astype(np.float32) @ self.signs / len(exact)
        return abs(np.array([np.nan_to_num((tested[0] - centre) / scale), *own]))

    def chi_square(self, tested: Sample, exact: Sample) -> Distances:
        """Return the chi-square of one species over all voxels, in standard deviations above its mean by chance.

        This is Jeschke's equation 5.1, with counts grouped in bins half a standard deviation wide.
        """
        sums, freedoms = np.zeros(1 + SPLITS), np.zeros(1 + SPLITS)
        for first in range(0, exact.shape[1], _VOXELS_AT_A_TIME):
            ours, theirs = (side[:, first : first + _VOXELS_AT_A_TIME] for side in (tested, exact))
            voxels, centre, width = theirs.shape[1], np.round(theirs.mean(axis=0)), np.ceil(theirs.std(axis=0) / 2)
            ours, theirs = (
                np.clip((side - centre) // width.clip(1) + _VOXEL_BINS // 2, 0, _VOXEL_BINS - 1).astype(int)
                + _VOXEL_BINS * np.arange(voxels)
                for side in (ours, theirs)
            )
            bins = _VOXEL_BINS * voxels
            found, own = self._surpluses(ours, theirs, bins)
            pooled, own_pooled = _tally(ours, bins) + _tally(theirs[: self.runs], bins), _tally(theirs, bins)
            sums += [found**2 @ (1 / pooled.clip(1)), *(1 / own_pooled.clip(1)).astype(np.float32) @ own**2]
            freedoms[0] += np.count_nonzero(pooled) - voxels
            freedoms[1:] += np.count_nonzero(own_pooled) - voxels
        expected = freedoms * len(exact) / (len(exact) - 1)
        return np.asarray((sums - expected) / np.sqrt(2 * freedoms.clip(10)), float)


def _tally(binned: Sample, bins: int) -> Sample:
    return np.bincount(binned.ravel(), minlength=bins)
