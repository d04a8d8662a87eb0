"""The Voronoi diagram of the centroids of a flat triangle mesh or a tetrahedral one, clipped at the boundary."""

from typing import Any

import numpy as np
from scipy import spatial

from rxn.compiler.space.simplices import Indices, Reals, Simplices, incidence


def voronoi_ridges(mesh: Simplices) -> tuple[Indices, Reals]:
    """Return the pairs of cells whose Voronoi cells meet within the mesh, and the length or area where they do."""
    centroids, axes, (faces, owners) = mesh.centroids, mesh.axes, mesh.outer_faces
    touches, outer = incidence(mesh.cells, len(mesh.points)), mesh.faces[faces]
    guards = 4 * np.ptp(mesh.corners, axis=(0, 1)).max() * (2 * np.indices([2] * axes).reshape(axes, -1).T - 1)
    touching = (incidence(outer, len(mesh.points)) @ touches.T).tocoo()
    mirrored = _mirror_images(centroids, mesh.points[outer], owners, touching)
    diagram = spatial.Voronoi(np.concatenate([centroids, mirrored, guards]))
    ridges = np.flatnonzero((diagram.ridge_points < len(mesh)).all(axis=1))
    pairs = diagram.ridge_points[ridges].astype(np.int64)
    gaps = centroids[pairs[:, 1]] - centroids[pairs[:, 0]]
    areas = _ridge_areas(diagram.vertices, [diagram.ridge_vertices[ridge] for ridge in ridges], gaps)
    # Centroids on the two sides of a slit are close in space, but neither near along edges nor in sight of each other.
    kept = (touches[pairs[:, 0]] @ (touches.T @ touches)).multiply(touches[pairs[:, 1]]).sum(axis=1) > 0
    kept[~kept] = _are_in_sight(mesh, pairs[~kept])
    kept &= (np.ptp(mesh.components[pairs], axis=1) == 0) & (areas > 1e-6 * np.linalg.norm(gaps, axis=1) ** (axes - 1))
    return pairs[kept], areas[kept]


def _are_in_sight(mesh: Simplices, pairs: Indices) -> Any:
    """Return whether the line between each pair's centroids stays in the mesh, by following it from cell to cell."""
    faces, owners = mesh.inner_faces
    sums = np.full(len(mesh.faces), -1)  # less either cell at a face, this gives the other; negative on the boundary
    sums[faces] = owners.sum(axis=1)
    here, (starts, ends) = pairs[:, 0].copy(), mesh.centroids[pairs.T]
    # The line starts a little aside, since in a regular mesh it could run through a vertex or along a face.
    starts = starts + 1e-6 * np.sqrt([2, 3, 5, 7][: mesh.axes + 1]) @ (mesh.corners[here] - starts[:, None])
    for _ in range(len(mesh)):
        if not len(going := np.flatnonzero((here >= 0) & (here != pairs[:, 1]))):
            break
        cells = here[going]
        offsets = np.stack([starts[going], ends[going]]) - mesh.centroids[cells]
        first, last = 1 / (mesh.axes + 1) + np.einsum("nca,ena->enc", mesh.gradients[cells], offsets)
        exits = np.divide(first, first - last, out=np.full(first.shape, np.inf), where=first > last)
        here[going] = sums[mesh.faces_of_cells[cells, exits.argmin(axis=1)]] - cells
    return here == pairs[:, 1]


def _mirror_images(centroids: Reals, faces: Reals, owners: Indices, touching: Any) -> Reals:
    """Return the mirror images of the centroids that lie over an outer face, which clip the diagram at that face."""
    origins, spans = faces[touching.row, 0], (faces[:, 1:] - faces[:, :1])[touching.row]
    weights = np.einsum("nj,njk->nk", centroids[touching.col] - origins, np.linalg.pinv(spans))
    is_over = ((weights >= 0).all(axis=1) & (weights.sum(axis=1) <= 1)) | (owners[touching.row] == touching.col)
    feet = origins + np.einsum("nk,nkj->nj", weights, spans)
    return np.asarray((2 * feet - centroids[touching.col])[is_over])


def _ridge_areas(vertices: Reals, ridges: list[list[int]], normals: Reals) -> Reals:
    """Return the length or area of each ridge, from its vertices in any order."""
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
