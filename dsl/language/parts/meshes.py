"""Reads the triangles or tetrahedra of a mesh file, and its named groups."""

import io
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.dsl.errors import Position, error_at
from rxn.dsl.model.space import Mesh

_SIMPLICES = ("vertex", "line", "triangle", "tetra")


def read_mesh(path: str, content: bytes, position: Position) -> Mesh:
    """Return the mesh in `content`, whose format is told by its first bytes or the suffix of `path`."""
    found = _parse(path, content, position)
    axes = max((block.dim for block in found.cells if len(block)), default=0)
    others = {block.type for block in found.cells if block.dim == axes and block.type not in _SIMPLICES}
    if axes < 2 or others:
        message = f"{path} has {f'cells of the type {min(others)}' if others else 'no cells'}"
        raise error_at(position, message, "a mesh is made of first-order triangles or tetrahedra")
    cells = np.concatenate([block.data for block in found.cells if block.dim == axes]).astype(np.int64)
    points = np.zeros((len(found.points), 3))
    points[:, : found.points.shape[1]] = found.points
    if cells.min() < 0 or cells.max() >= len(points) or not np.isfinite(points).all():
        raise error_at(position, f"{path} has a cell whose corner is missing, or is not finite")
    # Gmsh's older format repeats a cell for each group that it is in.
    cells = cells[np.sort(np.unique(np.sort(cells), axis=0, return_index=True)[1])]
    members = {name: [block for block in blocks if len(block)] for name, blocks in _groups(found).items()}
    faces = {
        name: np.vstack(blocks).astype(np.int64)
        for name, blocks in members.items()
        if {block.shape[1] for block in blocks} == {axes}
    }
    return Mesh(path, points, cells, {name: _touching(cells, blocks) for name, blocks in members.items()}, faces)


def _parse(path: str, content: bytes, position: Position) -> Any:
    import meshio

    output = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(output), redirect_stderr(output):
        copy = Path(folder, Path(path).name)
        copy.write_bytes(content)
        try:
            return meshio.read(copy, "gmsh" if content.lstrip().startswith(b"$") else None)
        except (Exception, SystemExit):  # meshio has no one error for bad input, and may even exit
            hint = "it must be one file in a format that meshio reads, such as .msh or .vtu"
            raise error_at(position, f"cannot read the mesh {path}", hint) from None


def _groups(found: Any) -> dict[str, list[NDArray[np.int64]]]:
    """Return the members of each group, as blocks of corners."""
    groups = {
        name: [block.data[chosen] for block, chosen in zip(found.cells, sets, strict=True) if chosen is not None]
        for name, sets in found.cell_sets.items()
        if not name.startswith("gmsh:")
    }
    if tags := found.cell_data.get("gmsh:physical"):
        for name, (tag, axes) in found.field_data.items():
            tagged = zip(found.cells, tags, strict=True)
            groups.setdefault(name, [block.data[marks == tag] for block, marks in tagged if block.dim == axes])
    return groups


def _touching(cells: NDArray[np.int64], members: list[NDArray[np.int64]]) -> NDArray[np.bool_]:
    """Return a mask of the cells that are members, or have one as a face, an edge or a corner."""

    def keys(corners: NDArray[np.int64]) -> NDArray[Any]:
        return np.ascontiguousarray(np.sort(corners), np.int64).view(f"V{8 * corners.shape[1]}").ravel()

    found = np.zeros(len(cells), bool)
    for block in members:
        for part in combinations(range(cells.shape[1]), block.shape[1]):
            found |= np.isin(keys(cells[:, part]), keys(block))
    return found
