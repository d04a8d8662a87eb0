"""The spatial part of a model, as it is written. `rxn.compiler.space` makes voxels of it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxn.dsl.errors import Position
from rxn.dsl.model.expressions import Expr

MAX_VOXELS = 100_000_000
AXES = ("x", "y", "z")
AROUND_BODIES = "bodies"
"""What `refine` takes in place of a region."""
BOUNDARIES = ("reflect", "periodic", "absorb")

VOLUME = Expr("volume")
"""Like a species, it is the voxel's in a rate, and the total in an observable or a trigger."""


def voxel_property(name: str) -> Expr:
    """What differs from voxel to voxel and never changes: a coordinate, `voxel_volume`, or being in a region."""
    return Expr("property", value=name)


def inside(region: str) -> Expr:
    return Expr("region", value=region)


def within(what: Expr, region: str) -> Expr:
    """The total of a species, or of `VOLUME`, over a region; or of a body's species over its kind."""
    return Expr("within", (what,), region) if region else what


VOXEL_VOLUME = voxel_property("voxel_volume")


class Placement(NamedTuple):
    """Where the molecules of an amount go."""

    region: str = ""
    per_voxel: bool = False


EVERYWHERE = Placement()


@dataclass(frozen=True)
class Lattice:
    shape: tuple[int, ...]
    spacing: Expr
    boundaries: tuple[str, ...]

    @property
    def axes(self) -> int:
        return len(self.shape)


@dataclass(frozen=True)
class Mesh:
    path: str
    points: NDArray[np.float64] = field(compare=False)
    """With three coordinates each."""
    cells: NDArray[np.int64] = field(compare=False)
    """The corners of each triangle or tetrahedron."""
    groups: dict[str, NDArray[np.bool_]] = field(compare=False)

    @property
    def axes(self) -> int:
        return int(self.cells.shape[1]) - 1


@dataclass(frozen=True)
class Region:
    """A wall has no name."""

    name: str
    condition: Expr
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Diffusion:
    species: str
    rate: Expr
    region: str = ""
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Refinement:
    """Splits voxels `depth` times along each axis: those of a region or, with none, those around bodies."""

    region: str
    depth: int
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Space:
    grid: Lattice | Mesh
    regions: tuple[Region, ...] = ()
    walls: tuple[Region, ...] = ()
    diffusions: tuple[Diffusion, ...] = ()
    position: Position | None = field(default=None, compare=False)
    refinements: tuple[Refinement, ...] = ()

    @property
    def shaping(self) -> list[tuple[Expr, Position | None]]:
        """The expressions that the voxels follow from."""
        spacing = [(self.grid.spacing, self.position)] if isinstance(self.grid, Lattice) else []
        return [*spacing, *((region.condition, region.position) for region in (*self.regions, *self.walls))]
