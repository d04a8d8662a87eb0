import numpy as np
import pytest
from scipy import linalg, stats
from support import fits, has_mean, simulator

import rxn
from rxn.compiler.space.geometry import Geometry

EXACT = [method.name for method in rxn.methods() if method.exact and method.spatial and method.name != "auto"]
UNEVEN = """
space lattice 3 x 2, spacing 0.5, boundary periodic x reflect
region left = x < 0.5; region middle = 0.5 < x < 1 and y < 0.5
refine left by 2; refine middle by 3
species A = 60 in middle; diffuse A @ 1
"""
FIGURE_7_10 = """
space lattice 5 x 5
region sources = abs(x - 2.5) == 1 and abs(y - 2.5) == 1
refine sources by {depth}
species A = 100 per voxel in sources; diffuse A @ 1
"""


def generator(text):
    voxels = Geometry(rxn.parse(text)).voxels
    rates = np.zeros((len(voxels) + 1,) * 2)
    np.add.at(rates, (voxels.sources, voxels.targets), voxels.rates)
    return voxels, (rates - np.diag(rates.sum(axis=1)))[:-1, :-1]


@pytest.mark.parametrize("shape", ["4", "4 x 3", "3 x 2 x 2", "3 x 1"])
@pytest.mark.parametrize("boundary", ["reflect", "periodic"])
def test_every_pair_of_cells_is_in_balance_by_volume(shape, boundary):
    voxels, rates = generator(
        f"space lattice {shape}, spacing 0.5, boundary {boundary}\n"
        "region a = x < 0.5; region b = x < 1; refine a by 3; refine b by 2"
    )
    fluxes = voxels.volumes[:, None] * rates
    assert fluxes == pytest.approx(fluxes.T)
    assert np.linalg.matrix_rank(rates) == len(voxels) - 1
    assert np.bincount(voxels.cells, voxels.volumes) == pytest.approx(0.5 ** len(voxels.centres))


@pytest.mark.parametrize("shape", ["2", "2 x 2", "2 x 2 x 2"])
def test_an_evenly_filled_voxel_leaks_as_fast_split_as_whole(shape):
    """Equation 7.46 of the thesis."""
    space = f"space lattice {shape}, spacing 0.5; region a = x < 0.5; refine a by "
    voxels, rates = generator(space + "3")
    cells = np.eye(voxels.cells[-1] + 1)[voxels.cells]
    lumped = (cells / cells.sum(axis=0)).T @ rates @ cells
    assert lumped[0, len(lumped) // 2] == pytest.approx(4)


@pytest.mark.parametrize("boundary", ["reflect", "absorb", "periodic x absorb"])
def test_a_lattice_refined_everywhere_is_the_finer_lattice(boundary):
    split, rates = generator(f"space lattice 2 x 3, boundary {boundary}; region all = 1; refine all by 3")
    fine, expected = generator(f"space lattice 6 x 9, spacing 1/3, boundary {boundary}")
    order = np.lexsort(split.centres.round(9)[::-1])
    assert split.centres[:, order] == pytest.approx(fine.centres)
    assert rates[np.ix_(order, order)] == pytest.approx(expected)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", EXACT)
def test_molecules_settle_evenly_by_volume(method):
    counts = simulator(UNEVEN, method).run(times=[0.05, 2], runs=300, seed=1)["A"].values.reshape(300, 2, -1)
    voxels, rates = generator(UNEVEN)
    early = 60 / 9 * (voxels.cells == 2) @ linalg.expm(0.05 * rates)
    assert has_mean(counts[:, 0], np.bincount(voxels.cells, early))
    assert all(fits(counts[:, 1, cell], stats.binom(60, 1 / 6)) for cell in range(6))


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["spatial-tau", "gmp"])
def test_approximate_methods_take_a_refined_lattice(method):
    assert has_mean(simulator(UNEVEN, method).run(times=[2], runs=100, seed=1)["A"].values[:, 0], 10)


@pytest.mark.thorough
def test_the_transient_of_figure_7_10_stays_close():
    whole, split = (
        simulator(FIGURE_7_10.format(depth=depth), "ode").run(times=[0, 0.5])["A"].values[0] for depth in (1, 4)
    )
    assert split[0] == pytest.approx(whole[0])
    assert abs(split[1] - whole[1]).sum() / 2 < 0.02 * 400
    assert has_mean(simulator(FIGURE_7_10.format(depth=4)).run(times=[0.5], runs=200, seed=1)["A"][:, 0], split[1])


@pytest.mark.thorough
def test_amounts_and_mass_action_do_not_depend_on_refining():
    text = """
    space lattice 3 x 2; region a = x < 1 and y < 1; refine a by 2; wall x > 1 and y > 1 or x > 2
    species A = 10 * x * voxel_volume per voxel, B = 4 per voxel, C
    0 -> C @ 3; at 1: B = B + 1 per voxel
    """
    data = simulator(text).run(times=[1], runs=500, seed=1).isel(time=0)
    assert (data["A"] == np.array([[5, 5], [15, 0], [0, 0]])).all()
    assert (data["B"] == 5 * data["voxel_volume"]).all()
    assert fits(data["C"][:, 0, 0], stats.poisson(3))
    assert simulator(text.replace("10 * x", "10").split("at 1")[0], well_mixed=True).run(0, points=1)["B"] == 12


def test_too_many_sub_cells_are_refused_at_once():
    with pytest.raises(rxn.ModelError, match="100 million"):
        simulator("space lattice 50 x 50 x 50; region all = 1; refine all by 10")
