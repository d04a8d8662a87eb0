"""The voxels of a mesh: its cells, joined by finite-volume conductances that are never negative.

The flux through a cell's own face cannot be read from the two centroids, since the line between them is seldom
square to it. That error does not shrink with the cells. So conductances come from a dual mesh whose faces are square
to those lines by construction: the Voronoi diagram of the centroids or, on some surfaces, the circumcentres.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.space.mesh_error import diffusion_error
from rxn.compiler.space.restricted_voronoi import restricted_ridges
from rxn.compiler.space.simplices import Indices, Reals, Simplices, components, measure
from rxn.compiler.space.voronoi import voronoi_ridges
from rxn.compiler.space.voxels import Voxels, joined
from rxn.dsl.errors import Diagnostic, Position, error_at
from rxn.dsl.model.space import Mesh

Links = tuple[Indices, Reals]
"""Pairs of cells, and the conductance between each pair."""

MAX_DIFFUSION_ERROR = 0.025
"""A larger relative error in the diffusion coefficient gets a warning."""
_NEGLIGIBLE = 1e-3
_FLAT = 1e-9
"""Relative to a cell's or the mesh's size."""
_MIN_GAP = 0.05
"""The shortest distance between two circumcentres, relative to that between the centroids."""


def mesh_voxels(
    mesh: Mesh, is_open: NDArray[np.bool_], position: Position | None, has_slits: bool = False
) -> tuple[Voxels, list[Diagnostic]]:
    """Return the open cells of a mesh as voxels, with a warning if diffusion between them is inaccurate."""
    _refuse_degenerate(mesh, position)
    simplices = Simplices(_in_own_plane(mesh), mesh.cells[is_open])
    links, warnings = _best_links(simplices, mesh.path, position, has_slits)
    centres = mesh.points[simplices.cells].mean(axis=1).T
    return joined(centres, simplices.volumes, np.flatnonzero(is_open), *links), warnings


def mesh_links(mesh: Mesh, position: Position | None) -> tuple[Links, list[Diagnostic]]:
    """Return the links between all cells of a mesh, with a warning if diffusion along them is inaccurate."""
    return _best_links(Simplices(_in_own_plane(mesh), mesh.cells), mesh.path, position, False)


def _best_links(
    simplices: Simplices, name: str, position: Position | None, has_slits: bool
) -> tuple[Links, list[Diagnostic]]:
    tried = []
    for scheme in (scheme for scheme in _schemes(simplices) if not (has_slits and scheme is _voronoi)):
        links = _connected(simplices, *scheme(simplices))
        tried.append((diffusion_error(simplices, *links), links))
        if abs(tried[-1][0]) <= MAX_DIFFUSION_ERROR:
            break
    error, links = tried[-1] if abs(tried[-1][0]) < abs(tried[0][0]) - _NEGLIGIBLE else tried[0]
    message = f"diffusion on {name} is at least {abs(error):.0%} too {'fast' if error > 0 else 'slow'}"
    hint = "use smaller cells of a more even shape, most of all where the mesh is thin, curved or creased"
    warning = Diagnostic(f"{message} in its worst direction", position, hint, "warning")
    return links, [warning] if abs(error) > MAX_DIFFUSION_ERROR else []


def _schemes(mesh: Simplices) -> list[Callable[[Simplices], Links]]:
    """Return the ways to find the conductances of `mesh`, in the order in which to try them."""
    if mesh.points.shape[1] == mesh.axes:
        return [_voronoi, _restricted_voronoi]  # the first is faster, but misjudges ragged boundaries and thin slits
    # Circumcentres do not mind creases, but are consistent only if they lie apart and in the order of their triangles.
    is_delaunay = (_cotangent_conductances(mesh) < _face_conductances(mesh) / _MIN_GAP).all()
    return [_circumcentric, _restricted_voronoi] if is_delaunay else [_restricted_voronoi, _circumcentric]


def _voronoi(mesh: Simplices) -> Links:
    pairs, areas = voronoi_ridges(mesh)
    return pairs, areas / _distances(mesh, pairs)


def _restricted_voronoi(mesh: Simplices) -> Links:
    pairs, sizes = restricted_ridges(mesh)
    distances = _distances(mesh, pairs)
    if mesh.axes == 2:  # across a crease the chord is too short, so unfold the triangles that share an edge
        faces, adjacent = mesh.inner_faces
        _, ridges, shared = np.intersect1d(pairs @ [len(mesh), 1], adjacent @ [len(mesh), 1], return_indices=True)
        along, across = _unfolded(mesh.points[mesh.faces[faces[shared]]], mesh.centroids[adjacent[shared]])
        distances[ridges] = np.hypot(along[:, 0] - along[:, 1], across.sum(axis=1))
    is_real = sizes * distances > 1e-4 * mesh.volumes[pairs].min(axis=1)  # the rest are made by rounding
    return pairs[is_real], (sizes / distances)[is_real]


def _circumcentric(mesh: Simplices) -> Links:
    return mesh.inner_faces[1], np.minimum(_cotangent_conductances(mesh), _face_conductances(mesh) / _MIN_GAP)


def _connected(mesh: Simplices, pairs: Indices, conductances: Reals) -> Links:
    """Add a link between cells that share a face, wherever the given links leave no way from one to the other."""
    adjacent = mesh.inner_faces[1]
    is_parted = np.ptp(components(pairs, len(mesh))[adjacent], axis=1) > 0
    return np.concatenate([pairs, adjacent[is_parted]]), np.append(conductances, _face_conductances(mesh)[is_parted])


def _distances(mesh: Simplices, pairs: Indices) -> Reals:
    return np.asarray(np.linalg.norm(mesh.centroids[pairs[:, 0]] - mesh.centroids[pairs[:, 1]], axis=1))


def _unfolded(edges: Reals, points: Reals) -> tuple[Reals, Reals]:
    """Return how far each of an edge's points lies along that edge, and how far from it."""
    directions, offsets = edges[:, 1:] - edges[:, :1], points - edges[:, :1]
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    along = (offsets * directions).sum(axis=2)
    return along, np.linalg.norm(offsets - along[:, :, None] * directions, axis=2)


def _face_conductances(mesh: Simplices) -> Reals:
    """Return the size of each shared face over the distance between the centroids on its two sides."""
    faces, pairs = mesh.inner_faces
    return measure(mesh.points[mesh.faces[faces]]) / _distances(mesh, pairs)


def _cotangent_conductances(mesh: Simplices) -> Reals:
    """Return each shared edge's length over the distance between the circumcentres of its two triangles, unfolded."""
    faces, pairs = mesh.inner_faces
    edges = mesh.points[mesh.faces[faces]]
    apexes = 3 * mesh.centroids[pairs] - edges.sum(axis=1, keepdims=True)
    a, b = edges[:, :1] - apexes, edges[:, 1:] - apexes
    cotangents = ((a * b).sum(axis=2) / np.linalg.norm(np.cross(a, b), axis=2)).sum(axis=1)
    return np.asarray(2 / np.maximum(cotangents, _FLAT))


def _refuse_degenerate(mesh: Mesh, position: Position | None) -> None:
    corners = mesh.points[mesh.cells]
    flat = np.flatnonzero(measure(corners) <= _FLAT * np.ptp(corners, axis=1).max(axis=1) ** mesh.axes)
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
