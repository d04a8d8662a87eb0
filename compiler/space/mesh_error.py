"""Measures how far diffusion on a mesh's voxel graph is from diffusion in the continuum.

The test is a source that varies linearly in space, with a total of zero. Its steady state has an energy, the sum of
source times density, that is inversely proportional to the diffusion coefficient. The exact energy is unknown, but
two kinds of finite element on the same mesh enclose it: linear ones from below, and Raviart-Thomas ones from above.
The latter is the energy of Crouzeix-Raviart elements, plus a term for each cell.
"""

from typing import Any

import numpy as np
from scipy import linalg, sparse

from rxn.compiler.space.simplices import Indices, Reals, Simplices, incidence

_MIN_SPREAD = 1e-6
"""A direction is tested if the centroids' spread along it is this share of their widest."""
_MAX_FACTORISED = 5_000
"""The most tetrahedra for which a direct solver is faster than conjugate gradients."""


def diffusion_error(mesh: Simplices, pairs: Indices, conductances: Reals) -> float:
    """Return the relative error of the graph's diffusion coefficient in its worst direction, negative if too slow.

    Only what lies outside the bounds counts, so the true error is at least as large.
    """
    sources = _sources(mesh)
    if not sources.size:
        return 0.0
    differences = incidence(pairs[:, :1], len(mesh)) - incidence(pairs[:, 1:], len(mesh))
    is_direct = mesh.axes == 2 or len(mesh) <= _MAX_FACTORISED
    graph = _energies(differences.T @ sparse.diags_array(conductances) @ differences, sources, is_direct)
    stiffness = mesh.volumes[:, None, None] * mesh.gradients @ mesh.gradients.transpose(0, 2, 1)
    lower = _energies(*_assemble(mesh.cells, stiffness, sources), is_direct)
    upper = _energies(*_assemble(mesh.faces_of_cells, mesh.axes**2 * stiffness, sources), is_direct)
    spreads = ((mesh.corners - mesh.centroids[:, None]) ** 2).sum(axis=(1, 2)) / (mesh.axes + 1) / (mesh.axes + 2)
    upper += sources.T * (spreads / mesh.volumes / mesh.axes**2) @ sources
    too_fast, too_slow = linalg.eigvalsh(lower, graph)[-1] - 1, linalg.eigvalsh(upper, graph)[0] - 1
    return float(max(max(too_fast, 0), min(too_slow, 0), key=abs))


def _sources(mesh: Simplices) -> Reals:
    """Return the source in each cell, with a column for each principal axis. It sums to 0 in each piece of the mesh."""
    pieces = incidence(mesh.components[:, None], len(mesh))
    weighted = pieces.T @ (mesh.volumes[:, None] * mesh.centroids)
    offsets = mesh.centroids - pieces @ weighted / (pieces @ (pieces.T @ mesh.volumes))[:, None]
    modes, spreads, _ = np.linalg.svd(offsets, full_matrices=False)
    return np.asarray(mesh.volumes[:, None] * modes[:, spreads > _MIN_SPREAD * np.ptp(mesh.corners) * len(mesh) ** 0.5])


def _assemble(nodes: Indices, stiffness: Reals, sources: Reals) -> tuple[Any, Reals]:
    """Return the matrix and the right sides of finite elements that have the given nodes in each cell."""
    nodes = np.searchsorted(np.unique(nodes), nodes)
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
    matrix = sparse.csr_array((stiffness.ravel(), (rows.ravel(), columns.ravel())))
    return matrix, incidence(nodes, matrix.shape[0]).T @ sources / nodes.shape[1]


def _energies(laplacian: Any, sources: Reals, is_direct: bool) -> Reals:
    """Return the product of each source with the steady state of each."""
    # Tying one node of each piece to 0 makes the matrix definite, and changes no energy.
    tied = np.unique(sparse.csgraph.connected_components(laplacian, directed=False)[1], return_index=True)[1]
    ties = np.bincount(tied, minlength=len(sources)) * laplacian.diagonal().mean()
    matrix = (laplacian + sparse.diags_array(ties)).tocsc()
    if is_direct:
        states = sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve(sources)
    else:
        jacobi = sparse.diags_array(1 / matrix.diagonal())
        states = np.transpose([sparse.linalg.cg(matrix, b, rtol=1e-4, maxiter=5000, M=jacobi)[0] for b in sources.T])
    return np.asarray(sources.T @ states)
