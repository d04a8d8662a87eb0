"""Works out the voxels and regions of a spatial model."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.space.lattice import cell_centres, lattice_neighbours, lattice_voxels
from rxn.compiler.space.membranes.patches import INNER, OUTER, Patches, parted
from rxn.compiler.space.membranes.surface import Surface
from rxn.compiler.space.refinement import refined
from rxn.compiler.space.voxels import Voxels
from rxn.dsl.errors import Diagnostic, error_at
from rxn.dsl.model.checks.network import in_order
from rxn.dsl.model.checks.space import reached, regions_in_order
from rxn.dsl.model.maths.expressions import ONE, Expr, evaluate, symbol
from rxn.dsl.model.model import Model
from rxn.dsl.model.space import (
    AXES,
    MAX_VOXELS,
    VOLUME,
    VOXEL_VOLUME,
    Lattice,
    Membrane,
    Mesh,
    area,
    inside,
    voxel_property,
    within,
)

BODY_DEPTH = 4
"""The default number of sub-cells along each axis of a voxel that is near a body."""


class Geometry:
    """The voxels, regions, walls and membranes of a spatial model.

    A *cell* is an element of the lattice or mesh as the user gave it, and results have one value for each. A *voxel* is
    a well-mixed volume of the simulation: a cell that no wall removes, or a sub-cell of a refined one. A *patch*
    is a well-mixed piece of a membrane, and in `voxels` counts as a voxel whose volume is its area.
    """

    def __init__(self, model: Model) -> None:
        assert model.space
        self.model, self.space, self.grid = model, model.space, model.space.grid
        grid, space = self.grid, self.space
        shaping = [*(expr for expr, _ in space.shaping), *(body.radius for body in model.bodies)]
        used = {part for expr in shaping for part in reached(model, expr)}
        self.shaped_by = [name for name in in_order(model) if symbol(name) in used]
        """The parameters and formulas that determine the voxels."""
        self._known: dict[Expr, Any] = {}
        if isinstance(grid, Lattice):
            self.spacing = float(self.value(grid.spacing))
            if not 1e-100 < self.spacing < 1e100:
                raise error_at(space.position, f"the spacing must be positive and finite, but is {self.spacing:g}")
            self.shape, self.centres = grid.shape, cell_centres(grid, self.spacing)
            self._known[VOXEL_VOLUME] = self.spacing**grid.axes
        else:
            self.shape, self.centres = (len(grid.cells),), grid.points[grid.cells].mean(axis=1).T
        self.cells = math.prod(self.shape)
        """The number of cells, including those in walls."""
        self._known |= dict(zip(map(voxel_property, AXES), self.centres, strict=False))
        self.regions = self._regions()
        """A mask over the cells for each region."""
        self.is_open = np.ones(self.cells, bool)
        for wall in space.walls:
            self.is_open &= ~self._holds(wall.condition)
            if not self.is_open.any():
                raise error_at(wall.position, "the walls leave no voxel", self.extent)
        self.mesh_warnings: list[Diagnostic] = []
        self.whole, surfaces = self._on_lattice(grid) if isinstance(grid, Lattice) else self._on_mesh(grid)
        self.patches = Patches(surfaces, self.is_open, self._is_in) if surfaces else None
        self.has_bodies = any(place.count for place in model.places)
        self.depths = np.ones(len(self.whole), np.int64)
        """The number of sub-cells along each axis of each of the `whole` (unsplit) voxels."""
        for refinement in (refinement for refinement in space.refinements if refinement.region):
            self.refuse_too_many(refinement.depth**grid.axes)
            self.depths = np.maximum(self.depths, refinement.depth * self.regions[refinement.region][self.is_open])
        self.bulk = self.whole
        """The voxels after refinement. With bodies they stay whole here, since the kernel splits them as it runs."""
        if not self.has_bodies and self.depths.max() > 1:
            self.refuse_too_many(int((self.depths**grid.axes).sum()))
            self.bulk = refined(self.whole, self.neighbours, self.depths, self.spacing)
        self.voxels = self.patches.appended_to(self.bulk) if self.patches else self.bulk
        """The whole graph: the `bulk`, and then any patches."""

    def _on_lattice(self, grid: Lattice) -> tuple[Voxels, dict[Membrane, Surface]]:
        voxels, surfaces = lattice_voxels(grid, self.spacing, self.centres, self.is_open), {}
        for membrane in self.space.membranes:
            from rxn.compiler.space.membranes.on_lattice import lattice_surface  # SciPy is slow to import

            (inner, outer, _), (holds, _) = self.sides(membrane), self.side_conditions(membrane)
            surfaces[membrane] = self._required(membrane, lattice_surface(grid, self.spacing, holds, inner, outer))
            voxels = parted(voxels, inner, outer)
        return voxels, surfaces

    def _on_mesh(self, grid: Mesh) -> tuple[Voxels, dict[Membrane, Surface]]:
        from rxn.compiler.space.membranes.on_mesh import MeshFaces  # SciPy is slow to import
        from rxn.compiler.space.mesh import mesh_voxels

        cut, surfaces = grid, {}
        if self.space.membranes:
            faces, homes = MeshFaces(grid, self.is_open), {s.name: s.membrane for s in self.model.species}
            for membrane in self.space.membranes:
                moves = any(homes[diffusion.species] == membrane.name for diffusion in self.space.diffusions)
                found = (
                    faces.of_group(membrane, moves)
                    if membrane.group
                    else faces.around(membrane, *self.sides(membrane)[:2], moves)
                )
                surfaces[membrane] = self._required(membrane, found)
            cut, self.mesh_warnings = faces.cut(), faces.warnings
        voxels, warnings = mesh_voxels(cut, self.is_open, self.space.position, has_slits=cut is not grid)
        self.mesh_warnings += warnings
        return voxels, surfaces

    def sides(self, membrane: Membrane) -> tuple[NDArray[np.bool_], NDArray[np.bool_] | None, bool]:
        """Return the open cells on the two sides of a membrane, and whether its second region lies within its first."""
        inner = self.regions[membrane.inner] & self.is_open
        if not membrane.outer:
            return inner, None, False
        outer = self.regions[membrane.outer] & self.is_open
        if not (outer & ~inner).any():
            return inner & ~outer, outer, True
        if (inner & outer).any() and (inner & ~outer).any():
            message = f"'{membrane.inner}' and '{membrane.outer}' overlap, and neither lies within the other"
            raise error_at(membrane.position, message, f"end the condition of one with 'and not {membrane.inner}'")
        return inner, (outer & ~inner) | self._on_border(membrane, self.is_open & ~inner & ~outer), False

    def _on_border(self, membrane: Membrane, cells: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Return those of `cells` whose centres lie exactly between the two regions, as after `r < 5` and `r > 5`.

        Each would be a hole in the membrane.
        """
        if not isinstance(self.grid, Lattice):
            return np.zeros(self.cells, bool)
        found, sizes = np.flatnonzero(cells), 1e-7 * self.spacing * np.sqrt([2, 3, 7])[: self.grid.axes]
        for nudge in product(*zip(-sizes, sizes, strict=True)):
            points = self.centres[:, found] + np.array(nudge)[:, None]
            found = found[np.any(self._hold_at([inside(membrane.inner), inside(membrane.outer)], points), axis=0)]
        return np.bincount(found, minlength=self.cells) > 0

    def side_conditions(self, membrane: Membrane) -> list[Callable[[NDArray[np.float64]], NDArray[np.bool_]]]:
        """Return the tests for whether points of a lattice are on the inner, and on the outer side of a membrane."""
        return [partial(self._is_on_side, membrane, self.sides(membrane)[2], side) for side in (INNER, OUTER)]

    def _required(self, membrane: Membrane, surface: Surface | None) -> Surface:
        if surface is None:
            other = f"of '{membrane.outer}'" if membrane.outer else "outside it"
            cause = f"no voxel of '{membrane.inner}' is next to one {other}"
            cause = "all its faces are in walls" if membrane.group else cause
            raise error_at(membrane.position, f"the membrane '{membrane.name}' is empty: {cause}", self.extent)
        return surface

    def _is_on_side(
        self, membrane: Membrane, is_nested: bool, side: int, points: NDArray[np.float64]
    ) -> NDArray[np.bool_]:
        regions = [inside(membrane.inner), inside(membrane.outer) if membrane.outer else ONE]
        inner, outer, *walls = self._hold_at([*regions, *(wall.condition for wall in self.space.walls)], points)
        inner = inner & ~outer if is_nested else inner
        return np.asarray((inner if side == INNER else outer & ~inner) & ~np.any(walls, axis=0))

    def _is_in(self, region: str, cells: NDArray[np.int64], points: NDArray[np.float64] | None) -> NDArray[np.bool_]:
        return self.regions[region][cells] if points is None else self._hold_at([inside(region)], points)[0]

    def _hold_at(self, conditions: list[Expr], points: NDArray[np.float64]) -> list[NDArray[np.bool_]]:
        """Test conditions at any points of a lattice, given as [axis][point]."""
        leaves: dict[Expr, Any] = dict(zip(map(voxel_property, AXES), points, strict=False))
        written = {region.name: region.condition for region in self.space.regions}
        for name in self.regions:
            leaves[inside(name)] = 1.0 * (self.value(written[name], leaves) != 0)
        return [np.broadcast_to(self.value(condition, leaves) != 0, points.shape[1]) for condition in conditions]

    @property
    def is_divided(self) -> bool:
        """Whether some voxels are split into sub-cells, by `refine` or around bodies."""
        return self.has_bodies or self.bulk is not self.whole

    @property
    def neighbours(self) -> NDArray[np.int32]:
        """The neighbours of the whole voxels of a lattice; see `lattice_neighbours`."""
        assert isinstance(self.grid, Lattice)
        return lattice_neighbours(self.grid, self.is_open)

    @property
    def body_depth(self) -> int:
        """The number of sub-cells along each axis of a voxel that is near a body."""
        stated = [refinement for refinement in self.space.refinements if refinement.depth > 1 or not refinement.region]
        for other in (refinement for refinement in stated if refinement.depth != stated[0].depth):
            message = "with bodies, all sub-cells are of one size"
            raise error_at(other.position, message, f"refine by {stated[0].depth} here too")
        return stated[0].depth if stated else BODY_DEPTH

    def refuse_too_many(self, cells: int) -> None:
        if cells > MAX_VOXELS:
            position = next((refinement.position for refinement in self.space.refinements), self.space.position)
            message = f"with its sub-cells this space has over {MAX_VOXELS:,} (100 million) voxels"
            raise error_at(position, message, "refine less")

    def contains(self, region: str) -> NDArray[np.bool_]:
        """Return a mask of the voxels and patches in `region`. The empty name stands for the whole space."""
        found = self.regions[region][self.bulk.cells] if region else np.ones(len(self.bulk), bool)
        return np.append(found, self.patches.contains(region)) if self.patches else found

    def volume(self, region: str = "") -> float:
        return float(self.bulk.volumes[self.contains(region)[: len(self.bulk)]].sum())

    @property
    def cell_volumes(self) -> NDArray[np.float64]:
        """The volume of each cell, which is 0 in a wall."""
        return np.asarray(np.bincount(self.bulk.cells, self.bulk.volumes, self.cells), float)

    def at_voxels(self, leaf: Expr, voxels: Voxels) -> NDArray[np.float64]:
        """Return the value of a `property` or `region` leaf in each of `voxels`."""
        if leaf.op == "region":
            return np.asarray(
                self.contains(leaf.value) if voxels is self.voxels else self.regions[leaf.value][voxels.cells], float
            )
        return voxels.volumes if leaf is VOXEL_VOLUME else np.asarray(voxels.centres[AXES.index(leaf.value)])

    @cached_property
    def volumes(self) -> dict[Expr, float]:
        """The volumes of the space and its regions, and the areas of its membranes, keyed by their expressions."""
        found = {within(VOLUME, region): self.volume(region) for region in ("", *self.regions)}
        if patches := self.patches:
            found |= {
                area(name, part): patches.area(name, part) for name in patches.surfaces for part in ("", *self.regions)
            }
        return found

    def _regions(self) -> dict[str, NDArray[np.bool_]]:
        found = dict(self.grid.groups) if isinstance(self.grid, Mesh) else {}
        conditions = {region.name: region.condition for region in self.space.regions}
        for name in [*found, *regions_in_order(self.model, self.space)]:
            found[name] = found[name] if name in found else self._holds(conditions[name])
            self._known[inside(name)] = found[name] * 1.0
        return found

    def value(self, expr: Expr, leaves: Mapping[Expr, Any] = {}) -> Any:
        """Evaluate an expression that shapes the space, at every cell's centre unless `leaves` gives other points."""
        used, known = reached(self.model, expr), {**self._known, **leaves}
        if VOXEL_VOLUME in used and VOXEL_VOLUME not in known:
            raise error_at(self.space.position, "the regions and walls of a mesh cannot depend on 'voxel_volume'")
        for name in (name for name in self.shaped_by if symbol(name) in used):
            known[symbol(name)] = evaluate(self.model.declarations[name].value, known)
        return evaluate(expr, known)

    def _holds(self, condition: Expr) -> NDArray[np.bool_]:
        return np.broadcast_to(self.value(condition) != 0, self.cells)

    @property
    def extent(self) -> str:
        """A hint that says where the centres of the cells lie."""
        spans = (f"{axis} from {at.min():g} to {at.max():g}" for axis, at in zip(AXES, self.centres, strict=False))
        return f"the centres have {', '.join(spans)}"
