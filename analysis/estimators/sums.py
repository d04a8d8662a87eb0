"""Central moments up to the fourth, which tasks send back in place of their runs."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]


class Sums(NamedTuple):
    """The size of a sample and, for each column, its mean and the sums of the powers of its deviations."""

    size: int
    mean: Reals
    squares: Reals
    cubes: Reals
    fourths: Reals

    @classmethod
    def of(cls, rows: NDArray[Any]) -> "Sums":
        """Return the sums of a sample whose first axis is the observation."""
        with np.errstate(all="ignore"):
            deviations = rows - rows[0]  # so a constant column has no deviation at all
            excess = deviations.mean(axis=0)
            deviations = deviations - excess
            squares = deviations * deviations
            powers = (squares, squares * deviations, squares * squares)
            return cls(len(rows), rows[0] + excess, *(power.sum(axis=0) for power in powers))

    def merged(self, other: "Sums") -> "Sums":
        """Return the sums of this sample and another together."""
        size = self.size + other.size
        with np.errstate(all="ignore"):
            mean = self.mean + (other.mean - self.mean) * (other.size / size)
            return Sums(size, mean, *(a + b for a, b in zip(self._about(mean), other._about(mean), strict=True)))

    def _about(self, centre: Reals) -> tuple[Reals, Reals, Reals]:
        """Return the sums of the second, third and fourth powers of the deviations from `centre`."""
        d = self.mean - centre
        return (
            self.squares + self.size * d**2,
            self.cubes + 3 * d * self.squares + self.size * d**3,
            self.fourths + 4 * d * self.cubes + 6 * d**2 * self.squares + self.size * d**4,
        )

    @property
    def variance(self) -> Reals:
        return self.squares / (self.size - 1)

    @property
    def kurtosis(self) -> Reals:
        """The kurtosis of each column, which is taken as 0 for a constant one."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.size * self.fourths / self.squares**2, nan=0, posinf=0)
