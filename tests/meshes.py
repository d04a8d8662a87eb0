"""Meshes with membranes, as files that a model can name."""

from itertools import combinations, permutations

import meshio
import numpy as np


def block(side, axes=3):
    """The points of the square or cube from -1 to 1, and its simplices, mirrored so that all orthants are alike."""
    points, firsts = np.indices([side + 1] * axes).reshape(axes, -1).T, np.indices([side] * axes).reshape(axes, -1)
    signs = np.where(2 * firsts < side, -1, 1)[:, :, None]
    paths = [np.vstack([[0] * axes, *np.eye(axes, dtype=int)[list(p)]]).cumsum(0) for p in permutations(range(axes))]
    corners = [firsts[:, :, None] + (signs < 0) + signs * path.T[:, None] for path in paths]
    return 2 * points / side - 1, np.vstack([np.ravel_multi_index(tuple(c), [side + 1] * axes) for c in corners])


def write_mesh(path, side, axes=3, radius=1.0, is_round=True):
    """Write a ball or a cube, and return the `space` statement for it.

    Its groups are the cells `core` and `shell`, the faces `envelope` and `rim` around them, and `plane`, at x = 0.
    """
    points, cells = block(side, axes)
    levels = abs(points).max(axis=1)
    faces = np.unique(np.sort(cells[:, list(combinations(range(axes + 1), axes))]).reshape(-1, axes), axis=0)
    middles, is_core = abs(points[faces].mean(axis=1)).max(axis=1), abs(points[cells].mean(axis=1)).max(axis=1) < 0.5
    groups = {"core": cells[is_core], "shell": cells[~is_core], "plane": faces[(points[faces, 0] == 0).all(axis=1)]}
    for name, level in (("rim", 1), ("envelope", 0.5)):
        groups[name] = faces[np.isclose(levels[faces], level).all(axis=1) & np.isclose(middles, level)]
    if is_round:
        points = points * (levels / np.linalg.norm(points, axis=1).clip(1e-9))[:, None]
    blocks = [({2: "line", 3: "triangle", 4: "tetra"}[corners.shape[1]], corners) for corners in groups.values()]
    tags = [np.full(len(corners), tag) for tag, corners in enumerate(groups.values(), 1)]
    names = {name: np.array([tag, groups[name].shape[1] - 1]) for tag, name in enumerate(groups, 1)}
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    points = np.pad(radius * points, [(0, 0), (0, 3 - axes)])
    meshio.Mesh(points, blocks, cell_data=data, field_data=names).write(path, "gmsh22", binary=False)
    return f'space mesh "{path}"'
