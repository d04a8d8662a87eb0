"""The patches of one membrane, whether it lies in a lattice or in a mesh."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Reals = NDArray[np.float64]
Indices = NDArray[np.int64]
Mask = NDArray[np.bool_]

NO_CELL, SINK = -1, -2
"""What lies beyond a patch on an outer face of the space: nothing, or an absorbing boundary."""


@dataclass(frozen=True)
class Surface:
    """Each patch is well mixed, and touches one cell of the lattice or mesh on either side."""

    centres: Reals
    """The coordinates, as [axis][patch]."""
    areas: Reals
    """In a space of two axes these are lengths, and in one of one axis they are 1."""
    sides: Indices
    """The inner and the outer cell, as [side][patch]. The outer one may be `NO_CELL` or `SINK`."""
    depths: Reals
    """How far the centres of those cells are from the surface, as [side][patch]."""
    faces: Indices
    """The two cells of every face that the membrane closes, as [side][face]. On a lattice, not each has a patch."""
    outlines: Reals
    """The corners, as [patch][corner][three coordinates]. A patch with fewer than others repeats its last."""
    pairs: Indices
    """The patches that are neighbours."""
    conductances: Reals
    """For each pair, the length of the border over the distance across it."""
    probes: Reals | None = None
    """On a lattice, a point just off the surface, as [side][axis][patch], at which regions are tested."""
    is_oriented: bool = True
    """Whether the inner side is known, which it is not for a mesh's group of faces that encloses nothing."""
