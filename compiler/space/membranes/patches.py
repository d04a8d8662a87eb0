"""The patches of all of a model's membranes, and how they join the voxel graph."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from rxn.compiler.space.membranes.surface import SINK, Indices, Mask, Reals, Surface
from rxn.compiler.space.voxels import Voxels, joined
from rxn.dsl.model.space import Membrane

INNER, OUTER = range(2)

RegionTest = Callable[[str, Indices, Reals | None], Mask]
"""Says whether a region holds each of some cells or, if they are given, each of some points in them."""


class Patches:
    """The patches, numbered membrane by membrane. In the voxel graph they follow the voxels, with areas for volumes."""

    def __init__(self, surfaces: Mapping[Membrane, Surface], is_open: Mask, is_in: RegionTest) -> None:
        self._membranes = {membrane.name: membrane for membrane in surfaces}
        self.surfaces = {membrane.name: surface for membrane, surface in surfaces.items()}
        self._is_in, each = is_in, list(surfaces.values())
        self.centres: Reals = np.hstack([surface.centres for surface in each])
        self.areas: Reals = np.hstack([surface.areas for surface in each])
        self.membranes = np.repeat(list(self.surfaces), [len(surface.areas) for surface in each])
        """The name of each patch's membrane."""
        self._cells = np.hstack([surface.sides for surface in each])
        self.voxels: Indices = np.append(np.where(is_open, np.cumsum(is_open) - 1, -1), [-1, -1])[self._cells]
        """The voxel on each side, as [side][patch]. It is -1 in a wall and beyond the space."""
        self.depths: Reals = np.hstack([surface.depths for surface in each])
        """How far the centres of those voxels are from the surface."""
        self.is_at_sink: Mask = self._cells[OUTER] == SINK

    def __len__(self) -> int:
        return len(self.areas)

    def on(self, membrane: str) -> Mask:
        return np.asarray(self.membranes == membrane)

    def area(self, membrane: str, region: str = "") -> float:
        return float(self.areas[self.on(membrane) & self.contains(region)].sum())

    def side(self, membrane: str, region: str) -> int:
        """Return the side of a membrane that `in REGION` picks: the inner one, unless the region is only outside it."""
        if region in ("", self._membranes[membrane].inner):
            return INNER
        is_outer = region == self._membranes[membrane].outer or not self._touches(membrane, region, INNER).any()
        return OUTER if is_outer else INNER

    def picks_one_side(self, membrane: str, region: str) -> bool:
        return not all(self._touches(membrane, region, side).any() for side in (INNER, OUTER))

    def surrounds(self, membrane: str, region: str) -> bool:
        """Return whether a region is all along both sides of a membrane, so that it tells neither from the other."""
        if region in ("", self._membranes[membrane].inner, self._membranes[membrane].outer):
            return False
        has_outside = self._touches(membrane, "", OUTER)
        is_on_both = self._touches(membrane, region, INNER) & self._touches(membrane, region, OUTER)
        return bool(has_outside.any() and is_on_both[has_outside].all())

    def shared_with(self, membrane: str) -> Mask:
        """Return a mask of the patches, of any membrane, that lie between two cells which this one parts."""
        own, closed = (np.sort(cells, axis=0).T @ [1, 1j] for cells in (self._cells, self.surfaces[membrane].faces))
        return np.asarray(np.isin(own, closed) & (self.voxels[OUTER] >= 0))

    def contains(self, region: str) -> Mask:
        """Return a mask of the patches that touch a region, on the side that it picks."""
        return np.hstack([self._touches(name, region, self.side(name, region)) for name in self.surfaces])

    def _touches(self, membrane: str, region: str, side: int) -> Mask:
        surface, is_there = self.surfaces[membrane], self.voxels[side, self.on(membrane)] >= 0
        if region in ("", self._membranes[membrane].inner, self._membranes[membrane].outer):
            return is_there
        probes = None if surface.probes is None else surface.probes[side]
        return is_there & self._is_in(region, surface.sides[side].clip(0), probes)

    def appended_to(self, bulk: Voxels) -> Voxels:
        """Return the graph of the voxels and then the patches. No jump leads from one kind to the other."""
        each = self.surfaces.values()
        firsts = np.cumsum([0, *(len(surface.areas) for surface in each)])
        pairs = np.vstack([surface.pairs + first for surface, first in zip(each, firsts, strict=False)])
        own = joined(self.centres, self.areas, self._cells[INNER], pairs, np.hstack([s.conductances for s in each]))
        targets = np.where(bulk.targets == len(bulk), len(bulk) + len(own), bulk.targets)
        return Voxels(
            np.hstack([bulk.centres, own.centres]),
            np.append(bulk.volumes, own.volumes),
            np.append(bulk.cells, own.cells),
            np.append(bulk.starts[:-1], own.starts + bulk.starts[-1]),
            np.append(targets, own.targets + len(bulk)).astype(np.int32),
            np.append(bulk.rates, own.rates),
        )


def parted(voxels: Voxels, inner: Mask, outer: Mask | None) -> Voxels:
    """Return a graph in which each jump between `inner` and `outer` cells leads back to where it starts.

    With no `outer` cells, that holds for every jump into or out of the inner ones.
    """
    is_inner = np.append(inner[voxels.cells], False)
    is_outer = ~is_inner if outer is None else np.append(outer[voxels.cells], False)
    sources, targets = voxels.sources, voxels.targets
    is_cut = (is_inner[sources] & is_outer[targets]) | (is_outer[sources] & is_inner[targets])
    return replace(voxels, targets=np.where(is_cut, sources, targets).astype(np.int32))
