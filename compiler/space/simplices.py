"""The measures, faces and adjacency of triangles and tetrahedra."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Reals = NDArray[np.float64]
Indices = NDArray[np.int64]


@dataclass(frozen=True)
class Simplices:
    """The cells of a mesh. Face f of a cell is the one opposite its corner f."""

    points: Reals
    cells: Indices
    """The corners of each cell, as indices of `points`."""

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def axes(self) -> int:
        """The dimension of the cells, which on a curved surface is less than that of the points."""
        return int(self.cells.shape[1]) - 1

    @cached_property
    def corners(self) -> Reals:
        """The coordinates, as [cell][corner][axis]."""
        return self.points[self.cells]

    @cached_property
    def centroids(self) -> Reals:
        return np.asarray(self.corners.mean(axis=1))

    @cached_property
    def volumes(self) -> Reals:
        return measure(self.corners)

    @cached_property
    def gradients(self) -> Reals:
        """The gradients of the barycentric coordinates, as [cell][corner][axis]."""
        others = np.linalg.pinv(self.corners[:, 1:] - self.corners[:, :1]).transpose(0, 2, 1)
        return np.concatenate([-others.sum(axis=1, keepdims=True), others], axis=1)

    @cached_property
    def _numbered_faces(self) -> tuple[Indices, Indices]:
        opposite = list(combinations(range(self.axes + 1), self.axes))[::-1]
        faces, numbers = np.unique(np.sort(self.cells[:, opposite]).reshape(-1, self.axes), axis=0, return_inverse=True)
        return faces, numbers.reshape(self.cells.shape)

    @property
    def faces(self) -> Indices:
        """The corners of each distinct face."""
        return self._numbered_faces[0]

    @property
    def faces_of_cells(self) -> Indices:
        """Indices of `faces`, as [cell][face]."""
        return self._numbered_faces[1]

    @cached_property
    def inner_faces(self) -> tuple[Indices, Indices]:
        """The faces that cells share, and the pair of cells at each."""
        order = np.argsort(self.faces_of_cells, axis=None, kind="stable")
        faces, owners = self.faces_of_cells.ravel()[order], order // (self.axes + 1)
        first = np.flatnonzero(faces[1:] == faces[:-1])
        return faces[first], np.stack([owners[first], owners[first + 1]], axis=1)

    @cached_property
    def outer_faces(self) -> tuple[Indices, Indices]:
        """The faces on the boundary, and the cell of each."""
        faces, firsts, counts = np.unique(self.faces_of_cells, return_index=True, return_counts=True)
        return faces[counts == 1], firsts[counts == 1] // (self.axes + 1)

    @cached_property
    def components(self) -> Indices:
        """For each cell, the number of its piece of the mesh, within which cells are joined by faces."""
        return components(self.inner_faces[1], len(self))


def measure(corners: Reals) -> Reals:
    """Return the length, area or volume of each simplex."""
    heights = np.linalg.qr((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)).R.diagonal(0, 1, 2)
    return np.asarray(abs(heights.prod(axis=1)) / math.factorial(heights.shape[1]))


def incidence(members: Indices, columns: int) -> Any:
    """Return the sparse matrix that has a 1 in each row for each index in that row of `members`."""
    rows = np.repeat(np.arange(len(members)), members.shape[1])
    return sparse.csr_array((np.ones(len(rows)), (rows, members.ravel())), (len(members), columns))


def components(pairs: Indices, nodes: int) -> Indices:
    """Return the number of each node's connected component, in the graph whose edges are `pairs`."""
    links = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (nodes, nodes))
    return np.asarray(sparse.csgraph.connected_components(links, directed=False)[1], np.int64)
