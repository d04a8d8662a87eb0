"""The voxels of a mesh: its cells, joined by finite-volume conductances that are never negative.

The flux through a cell's own face cannot be read from the two centroids, since the line between them is seldom
square to it. That error does not shrink with the cells. So conductances come from the Voronoi diagram of the
centroids, whose faces are square to those lines by construction.
"""

import math
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, spatial

from rxn.compiler.space.voxels import Voxels, joined
from rxn.dsl.errors import Position, error_at
from rxn.dsl.model.space import Mesh

Reals = NDArray[np.float64]
Indices = NDArray[np.int64]

_FLAT = 1e-9
"""Relative to a cell's or the mesh's size."""
_MIN_GAP = 0.05
"""Between circumcentres on a curved surface, relative to the distance between the centroids."""


def mesh_voxels(mesh: Mesh, is_open: NDArray[np.bool_], position: Position | None) -> Voxels:
    """Return the open cells of a mesh as voxels."""
    _refuse_degenerate(mesh, position)
    kept = np.flatnonzero(is_open)
    cells, points = mesh.cells[kept], _in_own_plane(mesh)
    centroids, volumes = points[cells].mean(axis=1), _measure(points[cells])
    faces, owners, is_shared = _faces(cells)
    first = np.flatnonzero(is_shared)
    pairs, shared = np.stack([owners[first], owners[first + 1]], axis=1), points[faces[first]]
    across = _measure(shared) / np.linalg.norm(centroids[pairs[:, 0]] - centroids[pairs[:, 1]], axis=1)
    if points.shape[1] > mesh.axes:
        conductances = np.minimum(_cotangent_conductances(shared, centroids[pairs]), across / _MIN_GAP)
    else:
        is_outer = ~(is_shared | np.roll(is_shared, 1))
        near, conductances = _voronoi_conductances(points, cells, faces[is_outer], owners[is_outer])
        # Cells that share a face must stay joined, even where the diagram parts them.
        links = sparse.coo_array((conductances, (near[:, 0], near[:, 1])), (len(cells), len(cells)))
        parts = sparse.csgraph.connected_components(links, directed=False)[1]
        is_parted = parts[pairs[:, 0]] != parts[pairs[:, 1]]
        pairs, conductances = np.concatenate([near, pairs[is_parted]]), np.append(conductances, across[is_parted])
    return joined(mesh.points[cells].mean(axis=1).T, volumes, kept, pairs, conductances)


def _measure(corners: Reals) -> Reals:
    """Return the length, area or volume of each simplex."""
    heights = np.linalg.qr((corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)).R.diagonal(0, 1, 2)
    return np.asarray(abs(heights.prod(axis=1)) / math.factorial(heights.shape[1]))


def _refuse_degenerate(mesh: Mesh, position: Position | None) -> None:
    corners = mesh.points[mesh.cells]
    flat = np.flatnonzero(_measure(corners) <= _FLAT * np.ptp(corners, axis=1).max(axis=1) ** mesh.axes)
    if len(flat):
        where = ", ".join(f"{value:g}" for value in corners[flat[0]].mean(axis=0))
        message = (
            f"{mesh.path} has {len(flat):,} degenerate cells, with no volume; the first is {flat[0]}, at ({where})"
        )
        raise error_at(position, message, "mesh it again, or remove them")


def _in_own_plane(mesh: Mesh) -> Reals:
    """Return the points relative to their mean, with two coordinates if they form a flat sheet."""
    used = mesh.points[np.unique(mesh.cells)]
    middle = used.mean(axis=0)
    _, spreads, directions = np.linalg.svd(used - middle, full_matrices=False)
    is_sheet = mesh.axes == 2 and spreads[-1] <= _FLAT * spreads[0]
    return np.asarray((mesh.points - middle) @ directions[:2].T if is_sheet else mesh.points - middle)


def _faces(cells: Indices) -> tuple[Indices, Indices, NDArray[np.bool_]]:
    """Return every face of every cell, sorted; the cell of each; and whether the next entry is the same face."""
    corners = cells.shape[1]
    faces = np.sort(cells[:, list(combinations(range(corners), corners - 1))].reshape(-1, corners - 1))
    order = np.lexsort(faces.T)
    faces = faces[order]
    return faces, order // corners, np.append((faces[1:] == faces[:-1]).all(axis=1), False)


def _cotangent_conductances(edges: Reals, centroids: Reals) -> Reals:
    """Return each edge's length over the distance between the circumcentres of its two triangles, unfolded."""
    apexes = 3 * centroids - edges.sum(axis=1, keepdims=True)
    a, b = edges[:, :1] - apexes, edges[:, 1:] - apexes
    cotangents = ((a * b).sum(axis=2) / np.linalg.norm(np.cross(a, b), axis=2)).sum(axis=1)
    return np.asarray(2 / np.maximum(cotangents, _FLAT))


def _voronoi_conductances(points: Reals, cells: Indices, outer: Indices, owners: Indices) -> tuple[Indices, Reals]:
    centroids, axes = points[cells].mean(axis=1), points.shape[1]
    touches = _incidence(cells, len(points))
    guards = 4 * np.ptp(points[cells], axis=(0, 1)).max() * (2 * np.indices([2] * axes).reshape(axes, -1).T - 1)
    mirrored = _mirror_images(centroids, points[outer], owners, (_incidence(outer, len(points)) @ touches.T).tocoo())
    diagram = spatial.Voronoi(np.concatenate([centroids, mirrored, guards]))
    ridges = np.flatnonzero((diagram.ridge_points < len(cells)).all(axis=1))
    pairs = diagram.ridge_points[ridges].astype(np.int64)
    gaps = centroids[pairs[:, 1]] - centroids[pairs[:, 0]]
    areas = _ridge_areas(diagram.vertices, [diagram.ridge_vertices[ridge] for ridge in ridges], gaps)
    distances = np.linalg.norm(gaps, axis=1)
    # Centroids on the two sides of a slit are close in space, but not along the mesh's edges.
    is_near = (touches[pairs[:, 0]] @ (touches.T @ touches)).multiply(touches[pairs[:, 1]]).sum(axis=1) > 0
    is_kept = is_near & (areas > 1e-6 * distances ** (axes - 1))
    return pairs[is_kept], (areas / distances)[is_kept]


def _incidence(simplices: Indices, points: int) -> Any:
    rows = np.repeat(np.arange(len(simplices)), simplices.shape[1])
    return sparse.csr_array((np.ones(len(rows)), (rows, simplices.ravel())), (len(simplices), points))


def _mirror_images(centroids: Reals, faces: Reals, owners: Indices, touching: Any) -> Reals:
    """Return the mirror images of the centroids that lie over an outer face, which clip the diagram at that face."""
    origins, spans = faces[touching.row, 0], (faces[:, 1:] - faces[:, :1])[touching.row]
    weights = np.einsum("nj,njk->nk", centroids[touching.col] - origins, np.linalg.pinv(spans))
    is_over = ((weights >= 0).all(axis=1) & (weights.sum(axis=1) <= 1)) | (owners[touching.row] == touching.col)
    feet = origins + np.einsum("nk,nkj->nj", weights, spans)
    return np.asarray((2 * feet - centroids[touching.col])[is_over])


def _ridge_areas(vertices: Reals, ridges: list[list[int]], normals: Reals) -> Reals:
    sizes = np.array([len(ridge) for ridge in ridges], int)
    areas = np.zeros(len(ridges))
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        corners = vertices[np.array([ridges[ridge] for ridge in chosen])]
        spokes = corners - corners.mean(axis=1, keepdims=True)
        if vertices.shape[1] == 2:
            areas[chosen] = 2 * np.linalg.norm(spokes[:, 0], axis=1)
            continue
        plane = np.linalg.svd(normals[chosen, None, :])[2][:, 1:]
        flat = np.einsum("nij,nkj->nik", spokes, plane) @ np.array([1, 1j])
        around = np.take_along_axis(flat, np.angle(flat).argsort(axis=1), axis=1)
        areas[chosen] = abs((around.conj() * np.roll(around, 1, axis=1)).imag.sum(axis=1)) / 2
    return areas
