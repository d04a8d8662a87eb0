"""Works out the voxels and regions of a spatial model."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.space.lattice import cell_centres, lattice_neighbours, lattice_voxels
from rxn.compiler.space.refinement import refined
from rxn.compiler.space.voxels import Voxels
from rxn.dsl.errors import Diagnostic, error_at
from rxn.dsl.model.checks import in_order
from rxn.dsl.model.expressions import Expr, evaluate, symbol
from rxn.dsl.model.model import Model
from rxn.dsl.model.space import AXES, MAX_VOXELS, VOLUME, VOXEL_VOLUME, Lattice, Mesh, inside, voxel_property, within
from rxn.dsl.model.space_checks import reached, regions_in_order

BODY_DEPTH = 4
"""The default number of sub-cells along each axis of a voxel that is near a body."""


class Geometry:
    """The voxels, regions and walls of a spatial model.

    A *cell* is an element of the lattice or mesh as the user gave it, and results have one value for each. A *voxel* is
    a well-mixed volume of the simulation: a cell that no wall removes, or a sub-cell of a refined one.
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
        if isinstance(grid, Lattice):
            self.whole = lattice_voxels(grid, self.spacing, self.centres, self.is_open)
        else:
            from rxn.compiler.space.mesh import mesh_voxels  # SciPy is slow to import

            self.whole, self.mesh_warnings = mesh_voxels(grid, self.is_open, space.position)
        self.has_bodies = any(place.count for place in model.places)
        self.depths = np.ones(len(self.whole), np.int64)
        """The number of sub-cells along each axis of each of the `whole` (unsplit) voxels."""
        for refinement in (refinement for refinement in space.refinements if refinement.region):
            self.refuse_too_many(refinement.depth**grid.axes)
            self.depths = np.maximum(self.depths, refinement.depth * self.regions[refinement.region][self.is_open])
        self.voxels = self.whole
        """The voxels after refinement. With bodies they stay whole here, since the kernel splits them as it runs."""
        if not self.has_bodies and self.depths.max() > 1:
            self.refuse_too_many(int((self.depths**grid.axes).sum()))
            self.voxels = refined(self.whole, self.neighbours, self.depths, self.spacing)

    @property
    def is_divided(self) -> bool:
        """Whether some voxels are split into sub-cells, by `refine` or around bodies."""
        return self.has_bodies or self.voxels is not self.whole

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
        """Return a mask of the voxels in `region`. The empty name stands for the whole space."""
        return self.regions[region][self.voxels.cells] if region else np.ones(len(self.voxels), bool)

    def volume(self, region: str = "") -> float:
        return float(self.voxels.volumes[self.contains(region)].sum())

    @property
    def cell_volumes(self) -> NDArray[np.float64]:
        """The volume of each cell, which is 0 in a wall."""
        return np.asarray(np.bincount(self.voxels.cells, self.voxels.volumes, self.cells), float)

    def at_voxels(self, leaf: Expr, voxels: Voxels) -> NDArray[np.float64]:
        """Return the value of a `property` or `region` leaf in each of `voxels`."""
        if leaf.op == "region":
            return np.asarray(self.regions[leaf.value][voxels.cells], float)
        return voxels.volumes if leaf is VOXEL_VOLUME else np.asarray(voxels.centres[AXES.index(leaf.value)])

    @property
    def volumes(self) -> dict[Expr, float]:
        """The volumes of the whole space and of each region, keyed by the expressions that stand for them."""
        return {within(VOLUME, region): self.volume(region) for region in ("", *self.regions)}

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
