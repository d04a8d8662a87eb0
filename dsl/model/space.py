"""The spatial part of a model, as it is written. `rxn.compiler.space` makes voxels of it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxn.dsl.errors import Position
from rxn.dsl.model.maths.expressions import Expr

MAX_VOXELS = 100_000_000
AXES = ("x", "y", "z")
AROUND_BODIES = "bodies"
"""The word that `refine` takes instead of a region, to refine the voxels around bodies."""
BOUNDARIES = ("reflect", "periodic", "absorb")

VOLUME = Expr("volume")
"""The voxel's volume in a rate, and that of the whole space in an observable or a trigger."""


def voxel_property(name: str) -> Expr:
    """Return the leaf for a constant that differs between voxels: a coordinate, or `voxel_volume`."""
    return Expr("property", value=name)


def inside(region: str) -> Expr:
    """Return the leaf that is 1 in the voxels of `region` and 0 elsewhere."""
    return Expr("region", value=region)


def within(what: Expr, region: str) -> Expr:
    """Return the total of a species or of `VOLUME` over a region, or of a body's species over its kind."""
    return Expr("within", (what,), region) if region else what


def area(membrane: str, region: str = "") -> Expr:
    """Return the leaf for the area of a membrane, or of the part of it that touches a region."""
    return Expr("area", value=(membrane, region))


VOXEL_VOLUME, PATCH_AREA = voxel_property("voxel_volume"), voxel_property("patch_area")


class Placement(NamedTuple):
    """Where the molecules of an amount go."""

    region: str = ""
    per_voxel: bool = False


EVERYWHERE = Placement()


@dataclass(frozen=True)
class Lattice:
    """A regular grid of 1 to 3 axes, with a boundary condition for each axis."""

    shape: tuple[int, ...]
    spacing: Expr
    boundaries: tuple[str, ...]

    @property
    def axes(self) -> int:
        return len(self.shape)


@dataclass(frozen=True)
class Mesh:
    """An unstructured mesh of triangles or tetrahedra, whose named groups are masks over its cells."""

    path: str
    points: NDArray[np.float64] = field(compare=False)
    """The vertices, with three coordinates each."""
    cells: NDArray[np.int64] = field(compare=False)
    """The corners of each triangle or tetrahedron."""
    groups: dict[str, NDArray[np.bool_]] = field(compare=False)
    face_groups: dict[str, NDArray[np.int64]] = field(default_factory=dict, compare=False)
    """The corners of each face, for those groups that are made of faces."""

    @property
    def axes(self) -> int:
        return int(self.cells.shape[1]) - 1


@dataclass(frozen=True)
class Region:
    """The cells at whose centres a condition holds. A wall is a region with no name."""

    name: str
    condition: Expr
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Diffusion:
    """The diffusion coefficient of a species, in one region or everywhere."""

    species: str
    rate: Expr
    region: str = ""
    position: Position | None = field(default=None, compare=False)

    @property
    def title(self) -> str:
        return f"diffusion of {self.species}"


@dataclass(frozen=True)
class Membrane:
    """The surface of the region `inner`, or the part of it next to `outer`, or else a mesh's `group` of faces."""

    name: str
    inner: str = ""
    outer: str = ""
    group: str = ""
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Permeability:
    """The flux of a species through a membrane, for each unit of area and of the difference in concentration."""

    species: str
    rate: Expr
    membrane: str
    region: str = ""
    position: Position | None = field(default=None, compare=False)

    @property
    def title(self) -> str:
        return f"diffusion of {self.species} across {self.membrane}"


@dataclass(frozen=True)
class Refinement:
    """Splits voxels `depth` times along each axis: those of a region or, with none, those around bodies."""

    region: str
    depth: int
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Space:
    """The grid of a spatial model, with its regions, walls, membranes, diffusion and refinements."""

    grid: Lattice | Mesh
    regions: tuple[Region, ...] = ()
    walls: tuple[Region, ...] = ()
    diffusions: tuple[Diffusion, ...] = ()
    position: Position | None = field(default=None, compare=False)
    refinements: tuple[Refinement, ...] = ()
    membranes: tuple[Membrane, ...] = ()
    permeabilities: tuple[Permeability, ...] = ()

    @property
    def transports(self) -> tuple[Diffusion | Permeability, ...]:
        """The ways in which molecules move. They are numbered in this order, after the reactions."""
        return (*self.diffusions, *self.permeabilities)

    @property
    def shaping(self) -> list[tuple[Expr, Position | None]]:
        """The expressions that determine the voxels, with their positions in the source."""
        spacing = [(self.grid.spacing, self.position)] if isinstance(self.grid, Lattice) else []
        return [*spacing, *((region.condition, region.position) for region in (*self.regions, *self.walls))]
