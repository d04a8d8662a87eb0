"""Bodies in pictures of space: as discs, and as the room that they take from each voxel."""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
from matplotlib.collections import PatchCollection
from matplotlib.patches import Circle, Patch
from numpy.typing import NDArray

from rxn.compiler.plan.spatial.body_plan import EXISTS, KIND, BodiesPlan
from rxn.compiler.space.geometry import Geometry
from rxn.dsl.model.space import Lattice

_COLOURS = ("white", "tomato", "orange", "violet", "silver", "peru")
"""None of these is on the colour scale of the maps."""


class Discs:
    """The bodies of one run, as discs to draw over a map."""

    def __init__(self, plan: BodiesPlan, geometry: Geometry, features: Mapping[int, NDArray[Any]]) -> None:
        """Take each feature of the bodies as an array [point][body]."""
        assert isinstance(geometry.grid, Lattice)
        self._plan, self._geometry, self._features = plan, geometry, features
        self._lengths = np.array(geometry.shape) * geometry.spacing
        self._shifts = list(product(*((-1, 0, 1) if edge == "periodic" else (0,) for edge in geometry.grid.boundaries)))

    def free_shares(self, point: int) -> NDArray[np.float64]:
        """Return the fraction of each voxel that no body covers at a sample point."""
        geometry, depth = self._geometry, self._plan.depth
        side, covered = geometry.spacing / depth, np.zeros(geometry.shape)
        for centre, radius, _ in self._images(point):
            lows = np.maximum((centre - radius) // side, 0).astype(int)
            highs = np.minimum((centre + radius) // side + 1, np.array(geometry.shape) * depth).astype(int)
            near = np.indices(np.maximum(highs - lows, 0)).reshape(len(centre), -1).T + lows
            np.add.at(covered, tuple(near[(((near + 0.5) * side - centre) ** 2).sum(axis=1) < radius**2].T // depth), 1)
        return np.asarray(1 - covered.ravel() / self._plan.parts)

    def draw(self, panel: Any, point: int, level: float) -> Any:
        """Draw the bodies at a sample point. Spheres are drawn in section at the height `level`."""
        circles = [
            Circle(tuple(centre[:2]), np.sqrt(squared), facecolor=_colour(kind), edgecolor="black", linewidth=0.6)
            for centre, radius, kind in self._images(point)
            if (squared := radius**2 - ((centre[2:] - level) ** 2).sum()) > 0
        ]
        return panel.add_collection(PatchCollection(circles, match_original=bool(circles)), autolim=False)

    def add_legend(self, figure: Any) -> None:
        keys = [Patch(facecolor=_colour(kind), edgecolor="black") for kind in range(len(self._plan.kinds))]
        names = [kind.name.replace("$", r"\$") for kind in self._plan.kinds]
        figure.legend(keys, names, loc="outside lower center", ncols=len(_COLOURS), frameon=False)

    def _images(self, point: int) -> Iterator[tuple[NDArray[np.float64], float, int]]:
        """Yield the centre, radius and kind of each body, once for each of its periodic images that is in view."""
        for body in np.flatnonzero(self._features[EXISTS][point]):
            kind = int(self._features[KIND][point, body])
            centre = np.array([self._features[feature][point, body] for feature in self._plan.coordinates])
            radius = self._plan.kinds[kind].radius
            for image in centre + self._shifts * self._lengths:
                if ((image > -radius) & (image < self._lengths + radius)).all():
                    yield image, radius, kind


def _colour(kind: int) -> str:
    return _COLOURS[kind % len(_COLOURS)]
