"""The Voronoi diagram of the centroids of a mesh, restricted to that mesh, which may be a curved surface.

Each cell is cut by the planes that bisect the centroids (the sites) near it. A site competes for a cell only if it
competes for one next to it, so the diagram ends at the boundary and does not reach across a slit or to another sheet.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from rxn.compiler.space.simplices import Indices, Reals, Simplices, incidence

_JITTER = 1e-7
"""Sites are moved by this share of their cell, since a ridge that lay along a face would be in two or in none."""
_BATCH = 2**20
"""About the most triples of sites that are held in memory at once."""
_CUT_EDGES = {
    2: np.array([[(0, 1), (0, 2)], [(0, 2), (1, 2)]]),
    3: np.array([[(0, 1), (0, 2), (0, 3), (0, 3)], [(0, 2), (0, 3), (1, 3), (1, 2)], [(0, 3), (1, 3), (2, 3), (2, 3)]]),
}
"""The edges of a triangle or tetrahedron that a plane cuts, in order, if it cuts off the first 1, 2 or 3 corners."""


def restricted_ridges(mesh: Simplices) -> tuple[Indices, Reals]:
    """Return the pairs of cells whose Voronoi cells meet, and the length or area where they do."""
    shifts = _JITTER * np.random.RandomState(0).uniform(-1, 1, (*mesh.cells.shape, 1))
    sites = mesh.centroids + (shifts * (mesh.corners - mesh.centroids[:, None])).sum(axis=1)
    keys = _competing_sites(mesh, sites)
    found = [
        piece for cells, rivals in _by_cell(keys, len(mesh)) for piece in _ridge_pieces(mesh, sites, cells, rivals)
    ]
    keys, sizes = (np.concatenate(column) for column in zip(*found, strict=True))
    keys, ridges = np.unique(keys, return_inverse=True)
    return np.stack(np.divmod(keys, len(mesh)), axis=1), np.bincount(ridges, sizes).astype(float)


def _squared_distances(mesh: Simplices, cells: Indices, sites: Reals) -> Reals:
    """Return the squared distances from each cell's sites to its corners, as [cell][site][corner].

    The difference between those of two sites is linear over the cell, so the corners tell where each is nearer.
    """
    gaps = mesh.corners[cells, None] - sites[:, :, None]
    return np.asarray(np.einsum("nsca,nsca->nsc", gaps, gaps))


def _by_cell(keys: Indices, count: int) -> Iterator[tuple[Indices, Indices]]:
    """Yield the sorted `keys` in batches of cells that have equally many sites: the cells, and a row of sites each."""
    cells, firsts, sizes = np.unique(keys // count, return_index=True, return_counts=True)
    for size in np.unique(sizes):
        chosen = np.flatnonzero(sizes == size)
        for batch in np.array_split(chosen, min(len(chosen), 1 + len(chosen) * size**3 // _BATCH)):
            yield cells[batch], keys[firsts[batch, None] + np.arange(size)] % count


def _competing_sites(mesh: Simplices, sites: Reals) -> Indices:
    """Return, for each cell, every site to which no other is nearer at all its corners, as cell * len(mesh) + site."""
    count, faces = len(mesh), incidence(mesh.faces_of_cells, len(mesh.faces))
    adjacency = faces @ faces.T
    kept = new = seen = np.arange(count) * (count + 1)
    while len(new):
        cells, rivals = (
            adjacency @ sparse.csr_array((np.ones(len(new)), np.divmod(new, count)), (count,) * 2)
        ).nonzero()
        tried = np.setdiff1d(cells.astype(np.int64) * count + rivals, seen, assume_unique=True)
        kept, seen = np.sort(np.append(kept, tried)), np.append(seen, tried)
        beaten = [kept[:0]]
        for cells, rivals in _by_cell(kept[np.isin(kept // count, tried // count)], count):
            distances = _squared_distances(mesh, cells, sites[rivals]).T
            is_beaten = np.logical_and.reduce([at[:, None] > at for at in distances]).any(axis=1).T
            beaten.append((cells[:, None] * count + rivals)[is_beaten])
        kept, new = (np.setdiff1d(keys, np.concatenate(beaten), assume_unique=True) for keys in (kept, tried))
    return kept


def _ridge_pieces(mesh: Simplices, sites: Reals, cells: Indices, rivals: Indices) -> Iterator[tuple[Indices, Reals]]:
    """Yield the pairs of sites whose ridges cross the cells, each as one key, and the size of each piece of ridge."""
    distances = _squared_distances(mesh, cells, sites[rivals])
    is_farther = np.logical_or.reduce([at[:, :, None] > at[:, None] for at in np.moveaxis(distances, 2, 0)])
    row, one, other = np.nonzero(np.triu(is_farther & is_farther.transpose(0, 2, 1)))
    polygons = _sections(distances[row, one] - distances[row, other])
    is_done = np.eye(rivals.shape[1], dtype=bool)[one] | np.eye(rivals.shape[1], dtype=bool)[other]
    while True:
        # Each third site takes away the part to which it is nearer. The one that takes the deepest part goes first.
        margins = (distances[row, one, None] - distances[row]).transpose(0, 2, 1)
        heights = np.ascontiguousarray((polygons @ margins).transpose(1, 0, 2))  # as [vertex][pair][third site]
        deepest = np.where(is_done, 0, heights.max(axis=0))
        is_whole = (deepest <= 0).all(axis=1)
        keys = rivals[row, one] * len(mesh) + rivals[row, other]
        yield keys[is_whole], _sizes(polygons[is_whole] @ mesh.corners[cells[row[is_whole]]], mesh.axes)
        if not len(cut := np.flatnonzero(~is_whole & ((heights.min(axis=0) <= 0) | is_done).all(axis=1))):
            return
        third = deepest[cut].argmax(axis=1)
        is_done[cut, third] = True
        polygons = _clipped(polygons[cut], heights[:, cut, third].T)
        row, one, other, is_done = row[cut], one[cut], other[cut], is_done[cut]


def _sizes(polygons: Reals, axes: int) -> Reals:
    """Return the area of each polygon in a tetrahedron, or its length in a triangle."""
    if axes == 2:
        return np.asarray(np.linalg.norm(np.ptp(polygons, axis=1), axis=1))
    spokes = polygons - polygons[:, :1]
    return np.asarray(np.linalg.norm(np.cross(spokes[:, :-1], spokes[:, 1:]).sum(axis=1), axis=1) / 2)


def _sections(values: Reals) -> Reals:
    """Return the polygon in each cell on which a linear function is 0, given its values at the corners.

    Vertices are barycentric, and may repeat. In a triangle the polygon is a line.
    """
    rows, corners = np.arange(len(values))[:, None, None], values.shape[1]
    edges = values.argsort(axis=1)[rows, _CUT_EDGES[corners - 1][(values <= 0).sum(axis=1) - 1]]
    weights = abs(values[rows, edges])[:, :, ::-1]
    return np.asarray(np.einsum("nve,nvec->nvc", weights / weights.sum(axis=2, keepdims=True), np.eye(corners)[edges]))


def _clipped(polygons: Reals, heights: Reals) -> Reals:
    """Return the part of each polygon in which a linear function is not positive (Sutherland-Hodgman clipping)."""
    following, next_heights = np.roll(polygons, -1, axis=1), np.roll(heights, -1, axis=1)
    is_cut = (heights > 0) != (next_heights > 0)
    shares = np.divide(heights, heights - next_heights, out=np.zeros(heights.shape), where=is_cut)
    vertices = np.concatenate([polygons, polygons + shares[:, :, None] * (following - polygons)], axis=1)
    is_kept = np.concatenate([(heights <= 0) & (polygons != following).any(axis=2), is_cut], axis=1)
    positions = np.arange(heights.shape[1])
    order, counts = (
        np.where(is_kept, np.append(positions, positions + 0.5), np.inf).argsort(axis=1),
        is_kept.sum(axis=1),
    )
    padded = np.minimum(np.arange(counts.max(initial=1)), counts[:, None] - 1)  # with the last vertex repeated
    rows = np.arange(len(polygons))[:, None]
    return np.asarray(vertices[rows, order[rows, padded]])
