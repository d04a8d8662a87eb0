"""Spatial results for ParaView: the mean over runs of each species' count and density in every voxel and patch."""

import io
import tempfile
from collections.abc import Mapping
from contextlib import redirect_stderr
from html import escape
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.space.geometry import Geometry
from rxn.dsl.errors import Error
from rxn.dsl.model.membranes import membrane_of
from rxn.dsl.model.space import Mesh
from rxn.runtime.files import replacing

SUFFIXES = (".vtu", ".vtk", ".pvd")
_CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


def write_vtk(
    file: IO[bytes], path: Path, geometry: Geometry, times: NDArray[np.float64], means: Mapping[str, NDArray[Any]]
) -> None:
    """Write the means at the last time, or for `.pvd` an index of one `.vtu` for each time, in a folder beside it."""
    if path.suffix.lower() != ".pvd":
        file.write(_snapshot(geometry, means, -1, path.suffix.lower()))
        return
    folder, entries = path.with_name(f"{path.stem}_frames"), []
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise Error(f"cannot write {folder}: {error.strerror}") from None
    for point, time in enumerate(times.tolist()):
        with replacing(folder / f"{point}.vtu") as frame:
            frame.write(_snapshot(geometry, means, point, ".vtu"))
        entries.append(f'<DataSet timestep="{time!r}" file="{escape(folder.name)}/{point}.vtu"/>')
    lines = ['<VTKFile type="Collection" version="0.1"><Collection>', *entries, "</Collection></VTKFile>\n"]
    file.write("\n".join(lines).encode())


def _snapshot(geometry: Geometry, means: Mapping[str, NDArray[Any]], point: int, suffix: str) -> bytes:
    import meshio

    points, kind, cells = _cells(geometry)
    kept = geometry.is_open
    blocks, sizes, homes = [(kind, cells[kept])], [geometry.cell_volumes[kept]], [""]
    for membrane, surface in geometry.patches.surfaces.items() if geometry.patches else ():
        count, corners, _ = surface.outlines.shape
        numbers = len(points) + np.arange(count * corners).reshape(count, corners)
        points = np.vstack([points, surface.outlines.reshape(-1, 3)])
        blocks.append(({1: "vertex", 2: "line", 3: "triangle"}.get(corners, "polygon"), numbers))
        sizes.append(surface.areas)
        homes.append(membrane)

    def only_in(home: str, values: NDArray[Any]) -> list[NDArray[Any]]:
        return [values if home == each else np.full(len(size), np.nan) for each, size in zip(homes, sizes, strict=True)]

    data: dict[str, Any] = {}
    for name, values in means.items():
        home = membrane_of(geometry.model, name)
        if not home and values.shape[1:] != geometry.shape:  # a feature of bodies
            continue
        counts = values[point].ravel()[geometry.patches.on(home) if geometry.patches and home else kept]
        # meshio writes names unescaped, and the older format ends one at a space.
        plain, density = quote(name, safe="[](),.!~+-"), counts / sizes[homes.index(home)]
        data |= {plain: only_in(home, counts), f"{plain}/{'area' if home else 'volume'}": only_in(home, density)}
    if geometry.patches:
        data.setdefault("patch_area", [0 * sizes[0], *sizes[1:]])
    with tempfile.TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        meshio.Mesh(points, blocks, cell_data=data).write(Path(folder, f"frame{suffix}"))
        return Path(folder, f"frame{suffix}").read_bytes()


def _cells(geometry: Geometry) -> tuple[NDArray[np.float64], str, NDArray[np.int64]]:
    """Return the voxels as VTK cells: the points, the type of cell, and the corners of each."""
    grid = geometry.grid
    if isinstance(grid, Mesh):
        return grid.points, "triangle" if grid.axes == 2 else "tetra", grid.cells
    nodes = [size + 1 for size in grid.shape]
    points = np.pad(np.indices(nodes).reshape(grid.axes, -1).T * geometry.spacing, [(0, 0), (0, 3 - grid.axes)])
    origins = np.indices(grid.shape).reshape(grid.axes, -1, 1)
    corners = np.array(_CORNERS)[: 2**grid.axes, : grid.axes].T[:, None, :]
    return (
        points,
        ("line", "quad", "hexahedron")[grid.axes - 1],
        np.asarray(np.ravel_multi_index(tuple(origins + corners), nodes)),
    )
