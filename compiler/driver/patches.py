"""The patches of membranes in generated code: the voxels beside each, and the jumps between them."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from rxn.compiler.ir import Builder, Value
from rxn.compiler.plan.plan import Plan, SpacePlan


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
        graph, start = geometry.voxels, geometry.voxels.starts[self.first]
        self._starts = k.table("first jumps of patches", graph.starts[self.first :] - start)
        self._targets, self._rates = k.columns("jumps of patches", [graph.targets[start:], graph.rates[start:]])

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

    def destination(self, patch: Value, point: Value) -> Value:
        """Return the target of a jump from a patch, for a uniform point below the sum of its rates."""
        k = self.k
        edge, rest = k.variable(self._starts[patch - self.first]), k.variable(point)
        with k.loop() as loop:
            rest -= self._rates[edge]
            loop.exit_if((rest < 0) | (edge + 1 == self._starts[patch - self.first + 1]))
            edge += 1
        return self._targets[edge]
