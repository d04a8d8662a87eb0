"""Diffusion on curved and stretched meshes, against the decay rates of modes of the Laplacian."""

import re
from itertools import permutations

import meshio
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial import ConvexHull, Delaunay

import rxn
from rxn.compiler.space.mesh import mesh_voxels
from rxn.compiler.space.mesh_error import diffusion_error
from rxn.compiler.space.restricted_voronoi import restricted_ridges
from rxn.compiler.space.simplices import Simplices
from rxn.compiler.space.voronoi import voronoi_ridges
from rxn.dsl.model.space import Mesh


def box(*shape, shake=0.0):
    """The points of a unit square or cube, and its rectangles or bricks cut into simplices."""
    shape, axes = np.array(shape), len(shape)
    points, firsts = np.indices(shape + 1).reshape(axes, -1).T / shape, np.indices(shape).reshape(axes, -1)
    points += np.random.default_rng(1).uniform(-shake, shake, points.shape) / shape * ((points > 0) & (points < 1))
    paths = [np.vstack([[0] * axes, *np.eye(axes, dtype=int)[list(p)]]).cumsum(0) for p in permutations(range(axes))]
    cells = [np.ravel_multi_index(tuple(firsts[:, :, None] + path.T[:, None]), shape + 1) for path in paths]
    return np.pad(points, [(0, 0), (0, 3 - axes)]), np.concatenate(cells)


def scattered(*shape):
    points = box(*shape, shake=0.3)[0]
    own = points[:, : len(shape)] * shape
    cells = Delaunay(own).simplices.astype(np.int64)
    return points, cells[abs(np.linalg.det(own[cells[:, 1:]] - own[cells[:, :1]])) > 1e-9]


def tube(around, along, shake=0.0):
    points, cells = box(around, along, shake=shake)
    angles = 2 * np.pi * points[:, 0]
    return np.transpose([np.cos(angles), np.sin(angles), 24 * points[:, 1]]), cells % (around * (along + 1))


def globe(around, rings):
    down, across = (a.ravel() for a in np.meshgrid(np.arange(1, rings) / rings, 2 * np.arange(around) / around))
    ring = np.sin(np.pi * down) * np.exp(1j * np.pi * across)
    points = np.vstack([np.transpose([ring.real, ring.imag, np.cos(np.pi * down)]), [0, 0, 1], [0, 0, -1]])
    return points, ConvexHull(points).simplices.astype(np.int64)


def half_pipe(*shape):
    points, cells = box(*shape)
    ring = (0.975 + 0.05 * points[:, 0]) * np.exp(1j * np.pi * points[:, 1])
    return np.transpose([ring.real, ring.imag, 3 * points[:, 2]]), cells


def voxels_of(points, cells, wall=lambda x, y, z: x > 99):
    return mesh_voxels(Mesh("m", points, cells, {}), ~wall(*points[cells].mean(axis=1).T), None)


def decay_rate(voxels, mode, near):
    """The rate at which `mode` decays, from one implicit step of the length 1 / `near`."""
    volumes, density = voxels.volumes, mode(*voxels.centres)
    density = density - np.average(density, weights=volumes)
    fluxes = sparse.csc_array((voxels.rates * volumes[voxels.sources], (voxels.sources, voxels.targets)))
    assert voxels.rates.min() > 0
    assert abs(fluxes - fluxes.T).max() < 1e-12 * fluxes.max()
    step = sparse.diags_array(fluxes.sum(axis=1) + near * volumes) - fluxes
    counts = volumes * density
    return counts @ density / (counts @ sparse.linalg.spsolve(step.tocsc(), counts)) - near


AROUND, ALONG = (lambda x, y, z: x, 1), (lambda x, y, z: np.cos(np.pi * z / 24), (np.pi / 24) ** 2)
IN_A_BOX = [(lambda x, y, z: np.cos(np.pi * x), np.pi**2), (lambda x, y, z: np.cos(np.pi * y), np.pi**2)]
MESHES = {
    "tube": (lambda: tube(192, 32), [AROUND, ALONG]),
    "rough sheet": (lambda: scattered(100, 8), IN_A_BOX),
    "short rings": (lambda: tube(24, 400), [AROUND, ALONG]),
    "rough tube": (lambda: tube(64, 16, shake=0.3), [AROUND, ALONG]),
    "globe": (lambda: globe(96, 12), [(lambda x, y, z: x, 2), (lambda x, y, z: z, 2)]),
    "rough tetrahedra": (lambda: scattered(30, 4, 4), IN_A_BOX),
    "curved tetrahedra": (lambda: half_pipe(2, 12, 5), [AROUND]),
}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", MESHES)
def test_modes_decay_at_their_true_rates(name):
    make, modes = MESHES[name]
    voxels, warnings = voxels_of(*make())
    assert warnings == []
    for mode, rate in modes:
        assert decay_rate(voxels, mode, rate) == pytest.approx(rate, rel=0.025)


def test_finer_tubes_of_one_shape_converge_and_are_no_stiffer_than_a_lattice():
    errors = []
    for around in (12, 24, 48):
        voxels = voxels_of(*tube(around, around // 6))[0]
        errors.append(abs(decay_rate(voxels, *AROUND) - 1))
        assert voxels.exits.max() < 1.1 * 2 * (around / (2 * np.pi)) ** 2
    assert errors[2] < errors[1] / 3 < errors[0] / 9


@pytest.mark.thorough
def test_the_mode_around_a_tube_in_a_run(folder):
    points, cells = tube(192, 32)
    meshio.Mesh(points, [("triangle", cells)]).write("tube.vtu")
    text = 'space mesh "tube.vtu"; species A = 1e4 * voxel_volume * (1 + x) per voxel; diffuse A @ 1'
    data = rxn.compile(rxn.parse(text), "ode", rtol=1e-4).run(0.5, points=2)
    first, last = (data["A"] * data["x"]).sum("voxel")[0].values
    assert np.log(first / last) / 0.5 == pytest.approx(1, rel=0.005)


@pytest.mark.parametrize("shape", [(9, 7), (2, 2, 2)])
def test_the_two_voronoi_diagrams_agree(shape):
    points, cells = box(*shape, shake=0.2)
    mesh = Simplices(points[:, : len(shape)], cells)
    found = [ridges(mesh) for ridges in (voronoi_ridges, restricted_ridges)]
    clipped, restricted = (sparse.coo_array((a, tuple(np.sort(p).T)), (len(cells),) * 2).toarray() for p, a in found)
    assert restricted == pytest.approx(clipped, abs=1e-5)


@pytest.mark.parametrize("shape", [(24, 24), pytest.param((6, 6, 6), marks=pytest.mark.thorough)])
def test_nothing_crosses_a_wall_that_is_one_cell_thick(shape):
    voxels, warnings = voxels_of(*scattered(*shape), wall=lambda x, y, z: abs(x - 0.5) < 0.6 / shape[0])
    is_left = voxels.centres[0] < 0.5
    assert (is_left[voxels.sources] == is_left[voxels.targets]).all()
    assert warnings == []


@pytest.mark.parametrize("factor", [0.7, 1, 1.2])
def test_the_error_of_wrong_conductances_is_measured(factor):
    points, cells = scattered(16, 16)
    mesh = Simplices(points[:, :2], cells)
    pairs, lengths = voronoi_ridges(mesh)
    conductances = factor * lengths / np.linalg.norm(np.diff(mesh.centroids[pairs], axis=1)[:, 0], axis=1)
    assert diffusion_error(mesh, pairs, conductances) == pytest.approx(factor - 1, abs=0.01)


def test_a_mesh_that_is_too_coarse_gets_a_warning_with_its_error(folder):
    points, cells = box(2, 2)
    meshio.Mesh(points, [("triangle", cells)]).write("coarse.vtu")
    with pytest.warns(rxn.ModelWarning, match="diffusion on coarse.vtu is at least .* too slow") as caught:
        rxn.compile(rxn.parse('space mesh "coarse.vtu"; species A; diffuse A @ 1'), "ode")
    told, voxels = int(re.search(r"(\d+)%", str(caught[0].message))[1]) / 100, voxels_of(points, cells)[0]
    true = 1 - decay_rate(voxels, *IN_A_BOX[0]) / np.pi**2
    assert 0.025 < told < true
