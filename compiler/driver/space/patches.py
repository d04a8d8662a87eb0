"""The patches of membranes in generated code: the voxels beside each, and the jumps between them."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.ir import Builder, Value
from rxn.compiler.plan.plan import Plan, SpacePlan
from rxn.compiler.space.voxels import Voxels


class PatchTables:
    """Patches follow the voxels in the field. A patch reaches a count in the voxel beside it through a `Link`."""

    def __init__(self, k: Builder, plan: Plan, space: SpacePlan) -> None:
        geometry, self.k = space.geometry, k
        self.first = len(geometry.bulk)
        self._links = {link.value: link for link in space.links}
        beside = space.beside
        self._beside = k.table("voxels beside", beside.T.ravel())
        self._species, self._side = k.columns(
            "links",
            [
                [*range(plan.counts), *(link.species for link in space.links)],
                [*[0] * plan.counts, *(1 + link.side for link in space.links)],
            ],
        )
        targets, thresholds = _padded_jumps(geometry.voxels, self.first)
        self._degree = targets.shape[1]
        self._targets = k.table("targets of patches", targets.ravel())
        self._thresholds = k.table("thresholds of patches", thresholds.ravel())

        read = {index for channel in plan.channels for index in channel.reads} & self._links.keys()
        readers = np.full((2, plan.counts), -1)
        for link in map(self._links.__getitem__, read):
            readers[link.side, link.species] = link.value
        self.is_any_read = bool(read)
        self._readers = k.table("links that are read", readers.ravel())
        self._is_read = k.table("is read by patches", 1 * (readers >= 0).any(axis=0))
        sides, patches = np.nonzero((beside[1:] != beside[0]) & (readers.max(axis=1, keepdims=True, initial=-1) >= 0))
        order = np.argsort(voxels := beside[1 + sides, patches], kind="stable")
        self._first_touching = k.table("first touching", np.searchsorted(voxels[order], np.arange(plan.voxels + 2)))
        self._touching, self._first_reader = k.columns("touching", [patches[order], sides[order] * plan.counts])

    def locate(self, voxel: Value, index: Value | int) -> tuple[Value, Value | int]:
        """Return the voxel and the species that a count's index stands for, as seen from `voxel`."""
        if not isinstance(index, int):
            return self._beside[3 * voxel + self._side[index]], self._species[index]
        link = self._links.get(index)
        return (self._beside[3 * voxel + 1 + link.side], link.species) if link else (voxel, index)

    @contextmanager
    def each_reader(self, voxel: Value, species: Value) -> Iterator[tuple[Value, Value]]:
        """Emit a loop over the patches that read a voxel's count, which yields each with the index of its link."""
        first = self._first_touching[voxel]
        with self.k.range(first, (self._is_read[species] != 0).select(self._first_touching[voxel + 1], first)) as n:
            index = self._readers[self._first_reader[n] + species]
            with self.k.when(index >= 0):
                yield self._touching[n], index

    def destination(self, patch: Value, share: Value) -> Value:
        """Return the target of a jump from a patch, chosen by its rate with the uniform random number `share`."""
        first, passed = (patch - self.first) * self._degree, self.k.variable(0)
        with self.k.range(0, self._degree - 1) as jump:  # counting needs no branch, where a search would mispredict
            passed += self._thresholds[first + jump] <= share
        return self._targets[first + passed]


def _padded_jumps(graph: Voxels, first: int) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Return the targets of the patches' jumps and their cumulative shares, in rows of one length."""
    degrees = np.diff(graph.starts[first:])
    is_jump = np.arange(max(degrees.max(), 1)) < degrees[:, None]
    targets, rates = (
        np.broadcast_to(np.arange(first, len(graph))[:, None], is_jump.shape).copy(),
        np.zeros(is_jump.shape),
    )
    targets[is_jump], rates[is_jump] = graph.targets[graph.starts[first] :], graph.rates[graph.starts[first] :]
    sums = rates.cumsum(axis=1)
    return targets, np.divide(sums, sums[:, -1:], out=np.ones(sums.shape), where=sums[:, -1:] > 0)
