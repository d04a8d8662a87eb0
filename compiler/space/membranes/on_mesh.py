"""The patches of a membrane in a mesh, which are faces of its cells."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from rxn.compiler.space.membranes.surface import NO_CELL, Indices, Mask, Reals, Surface
from rxn.compiler.space.mesh import mesh_links
from rxn.compiler.space.simplices import Simplices, components, measure
from rxn.dsl.errors import Diagnostic, Position, error_at
from rxn.dsl.model.space import Membrane, Mesh

_JAGGED = 0.9
"""A surface is jagged if the normals around its vertices, on average, add up to less than this share of their areas."""


class MeshFaces:
    """The faces of a mesh's open cells. It makes membranes of them, and then cuts the mesh along those."""

    def __init__(self, mesh: Mesh, is_open: Mask) -> None:
        self._mesh, self._is_open = mesh, is_open
        self._simplices = simplices = Simplices(mesh.points, mesh.cells)
        owners = np.full((len(simplices.faces), 2), NO_CELL)
        owners[simplices.inner_faces[0]] = simplices.inner_faces[1]
        owners[simplices.outer_faces[0], 0] = simplices.outer_faces[1]
        self._owners = np.sort(np.where(np.append(is_open, False)[owners], owners, NO_CELL), axis=1)[:, ::-1]
        self._is_cut = np.zeros(len(owners), bool)
        self.warnings: list[Diagnostic] = []

    def around(self, membrane: Membrane, inner: Mask, outer: Mask | None, has_diffusion: bool) -> Surface | None:
        """Return the surface of the `inner` cells or, with `outer` cells, the part that borders on them."""
        is_inner = np.append(inner, False)[self._owners]
        sides = np.where(is_inner[:, :1], self._owners, self._owners[:, ::-1])
        is_chosen = (is_inner.sum(axis=1) == 1) & (outer is None or np.append(outer, False)[sides[:, 1]])
        if membrane.inner not in self._mesh.groups and self._is_jagged(is_chosen & (sides[:, 1] >= 0), sides[:, 0]):
            message = f"'{membrane.name}' follows the faces of the cells, which are jagged here: its area is too large"
            hint = "make the mesh follow this surface, or use a lattice"
            self.warnings.append(Diagnostic(message, membrane.position, hint, "warning"))
        return self._surface(membrane, is_chosen, sides, has_diffusion)

    def of_group(self, membrane: Membrane, has_diffusion: bool) -> Surface | None:
        """Return the surface that a named group of faces makes. Its inner side is the one that it encloses."""
        faces, owners = self._simplices.faces, self._owners
        numbers = np.unique(
            np.vstack([faces, np.sort(self._mesh.face_groups[membrane.group])]), axis=0, return_inverse=True
        )[1].ravel()
        if numbers.max() >= len(faces):
            raise error_at(membrane.position, f"the group '{membrane.group}' has faces that belong to no cell")
        is_chosen = np.isin(numbers[: len(faces)], numbers[len(faces) :]) & (owners[:, 0] >= 0)
        parts = components(owners[~is_chosen & (owners[:, 1] >= 0)], len(self._is_open))
        outside = parts.max() + 1
        sides = np.append(parts, outside)[owners]
        links = sparse.coo_array((np.ones(len(sides)), tuple(sides.T)), (outside + 1,) * 2).tocsr()
        depths = sparse.csgraph.shortest_path(links, directed=False, unweighted=True, indices=outside)
        depths = np.append(np.minimum(depths[:-1], outside + 1), 0)[sides]
        is_turned = (depths[:, 1] > depths[:, 0]) | ((depths[:, 1] == depths[:, 0]) & (sides[:, 1] < sides[:, 0]))
        surface = self._surface(
            membrane, is_chosen, np.where(is_turned[:, None], owners[:, ::-1], owners), has_diffusion
        )
        return surface and replace(surface, is_oriented=bool((depths[:, 0] != depths[:, 1])[is_chosen].all()))

    def cut(self) -> Mesh:
        """Return the mesh with a slit at every membrane so far: the cells on either side get their own vertices."""
        mesh, (faces, owners) = self._mesh, self._simplices.inner_faces
        if not self._is_cut[faces].any():
            return mesh
        shared, owners = self._simplices.faces[faces[~self._is_cut[faces]]], owners[~self._is_cut[faces]]
        corners = (mesh.cells[owners][:, :, None, :] == shared[:, None, :, None]).argmax(axis=3)
        corners += owners[:, :, None] * mesh.cells.shape[1]
        vertices = components(corners.transpose(0, 2, 1).reshape(-1, 2), mesh.cells.size)
        points = mesh.points[mesh.cells.ravel()[np.unique(vertices, return_index=True)[1]]]
        return replace(mesh, points=points, cells=vertices.reshape(mesh.cells.shape))

    def _surface(self, membrane: Membrane, is_chosen: Mask, sides: Indices, has_diffusion: bool) -> Surface | None:
        if not is_chosen.any():
            return None
        self._is_cut |= is_chosen
        faces = self._simplices.faces[is_chosen]
        outlines = self._mesh.points[faces]
        links = self._links(faces, membrane.name, membrane.position) if has_diffusion else (faces[:0, :2], np.empty(0))
        areas, cells, axes = measure(outlines), sides[is_chosen].T, faces.shape[1]
        heights = axes * np.append(self._simplices.volumes, 0)[cells] / areas
        return Surface(outlines.mean(axis=1).T, areas, cells, heights / (axes + 1), cells, outlines, *links)

    def _links(self, faces: Indices, name: str, position: Position | None) -> tuple[Indices, Reals]:
        if faces.shape[1] == 2:
            lines = Simplices(self._mesh.points, faces)
            return lines.inner_faces[1], 2 / lines.volumes[lines.inner_faces[1]].sum(axis=1)
        links, warnings = mesh_links(Mesh(f"'{name}'", self._mesh.points, faces, {}), position)
        self.warnings += warnings
        return links

    def _is_jagged(self, is_chosen: Mask, inner: Indices) -> bool:
        faces, cells = self._simplices.faces[is_chosen], inner[is_chosen]
        if not len(faces):
            return False
        opposite = (self._simplices.faces_of_cells[cells] == np.flatnonzero(is_chosen)[:, None]).argmax(axis=1)
        # The gradient of the opposite corner's coordinate is normal to a face, and times the volume is as its area.
        normals = self._simplices.gradients[cells, opposite] * self._simplices.volumes[cells, None]
        sums = np.zeros(self._mesh.points.shape)
        np.add.at(sums, faces, normals[:, None])
        return bool(
            np.linalg.norm(sums, axis=1).sum() < _JAGGED * faces.shape[1] * np.linalg.norm(normals, axis=1).sum()
        )
