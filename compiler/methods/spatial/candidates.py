"""Candidates of rejection trials that are looked up ahead of time, so that their cache misses overlap."""

import numpy as np

from rxn.compiler.ir import Operand, Value, subroutine
from rxn.compiler.methods.spatial.rates import Bounded

CAPACITY = 64


class Candidates:
    """The channels for a forecast of the coming trials. A wrong forecast only costs time, and changes no run.

    The caller fills in `voxels` and `points`, and the `directions` of any jumps.
    """

    def __init__(self, rates: Bounded) -> None:
        self.k, self._rates = rates.k, rates
        self.voxels, self._channels = (self.k.array(f"coming {n}", CAPACITY, np.int64) for n in ("voxels", "channels"))
        self.count = self.k.scalar("coming trials", np.int64)
        """How many trials have been looked up. They hold until `Bounded.has_changed` is set."""
        self.points, self.directions, self._offsets = (
            self.k.array(f"coming {name}", CAPACITY) for name in ("points", "directions", "offsets")
        )

    @subroutine()
    def look_up(self, count: Operand) -> None:
        """Emit code that finds the channels of the first `count` trials, and prefetches what they read."""
        k, rates = self.k, self._rates
        with k.range(0, count) as trial:
            self._offsets[trial] = self.points[trial]
        rates.ceilings.find_many(count, self._offsets, self._channels, self.voxels)
        with k.range(0, count) as trial:
            rates.prefetch(self.voxels[trial], self._channels[trial], self.directions[trial])
        rates.has_changed.set(0)
        self.count.set(count)

    def choose(self, trial: Value, voxel: Value, point: Value) -> Value:
        """Return what `Bounded.choose` would, with no search if this trial was foreseen."""
        k, rates = self.k, self._rates
        channel, offset = k.variable(self._channels[trial]), k.variable(self._offsets[trial])
        is_outdated = (trial >= self.count) | (rates.has_changed != 0)
        with k.when(is_outdated | (voxel != self.voxels[trial]) | (point != self.points[trial])):
            offset.set(point)
            channel.set(rates.ceilings.find(offset, voxel))
        return rates.test(voxel, channel.get(), offset.get())
