"""Every spatial method against closed forms."""

import math

import numpy as np
import pytest
from scipy import linalg, stats
from support import fits, has_mean, has_variance, simulator

import rxn

EXACT = [m.name for m in rxn.methods() if m.spatial and m.exact]
APPROXIMATE = [m.name for m in rxn.methods() if m.spatial and not m.exact]
every_exact_method = pytest.mark.parametrize("method", EXACT)
every_method = pytest.mark.parametrize("method", EXACT + APPROXIMATE)
LATTICE = """space lattice 16 x 16 x 16, spacing 1, boundary periodic
    species A = 20 per voxel, B = 20 per voxel, C; diffuse A, B, C @ 1; A + B <-> C @ 0.01, 0.1"""
TWO_TRIANGLES = "OFF\n4 2 0\n0 0 0\n0 2 0\n-1 1 0\n3 1 0\n3 0 1 2\n3 0 1 3\n"


@pytest.mark.thorough
@every_method
@pytest.mark.parametrize("spacing", [0.25, 1])
def test_the_mean_square_displacement(method, spacing):
    text = f"""space lattice 81 x 81, spacing {spacing}; species A = 20000 in spot; diffuse A @ 0.75
        region spot = abs(x - {40.5 * spacing}) + abs(y - {40.5 * spacing}) < 0.1"""
    counts = simulator(text, method).run(2, points=2, runs=10, seed=1)["A"].isel(time=-1)
    assert (counts.sum(["x", "y"]) == 20000).all()
    for axis in "xy":
        squares = (counts * (counts[axis] - 40.5 * spacing) ** 2).sum(["x", "y"]) / 20000
        assert float(squares.mean()) == pytest.approx(2 * 0.75 * 2, rel=0.015)


LINEAR = """space lattice 6, spacing 0.5, boundary absorb; region left = x < 1.5; wall x > 2.5
    species A = 6000 in left, B, G = 2 per voxel
    diffuse A @ 0.3; diffuse B @ 0.2 in left
    A -> B @ 0.8; B -> 0 @ 0.5 in left; 0 => B @ 100 * x * hill(G, 2, 1.5); 0 -> A @ 400"""


def linear_means(until):
    path = np.eye(5, k=1) + np.eye(5, k=-1)
    left, edge = np.arange(5) < 3, 2 * np.diag(np.arange(5) == 0)
    inner = path * np.outer(left, left)
    a, b = (d / 0.25 * (joined - np.diag(joined.sum(0)) - edge) for d, joined in ((0.3, path), (0.2, inner)))
    generator = np.zeros((11, 11))
    generator[:10, :10] = np.block([[a - 0.8 * np.eye(5), 0 * a], [0.8 * np.eye(5), b - 0.5 * np.diag(left)]])
    generator[:10, 10] = [*[200] * 5, *(50 * (np.arange(5) + 0.5) * 0.5)]
    return (linalg.expm(generator * until) @ [*(2000 * left), *[0] * 5, 1])[:10].reshape(2, 5)


@pytest.mark.quick_cases("spatial-tau")
@pytest.mark.parametrize("method", [*EXACT, *APPROXIMATE, "ode"])
def test_a_linear_model_follows_its_matrix_exponential(method):
    data = simulator(LINEAR, method).run(1.5, points=2, runs=400, seed=1).isel(time=-1)
    for name, means in zip("AB", linear_means(1.5), strict=True):
        assert not data[name][:, 5].any()
        if method == "ode":
            assert data[name][0, :5].values == pytest.approx(means, rel=1e-6)
        else:
            assert has_mean(data[name][:, :5], means, {"spatial-tau": 0.02, "gmp": 0.15}.get(method, 0) * means.max())


@pytest.mark.quick_cases("tree-rd")
@every_method
def test_unequal_voxels_settle_by_volume(method, folder):
    (folder / "pair.off").write_text(TWO_TRIANGLES)
    text = 'space mesh "pair.off"; region small = x < 0; species A = 400 in small; diffuse A @ 1'
    data = rxn.compile(rxn.parse(text), method).run(15, points=2, runs=2000, seed=1)
    assert data["voxel_volume"].values == pytest.approx([1, 3])
    assert fits(data["A"][:, -1, 0], stats.binom(400, 0.25))


@pytest.mark.thorough
@every_method
def test_the_lattice_workload(method):
    data = simulator(LATTICE, method).run(2, points=2, runs=4, seed=1)
    totals = data.isel(time=-1).sum(["x", "y", "z"])
    assert data.to_array().min() >= 0
    assert (totals["A"] + totals["C"] == 20 * 16**3).all()
    assert (totals["A"] == totals["B"]).all()
    assert float(totals["C"].mean()) == pytest.approx(21_435, abs=220)
    assert data.attrs["firings"] / 4 == pytest.approx(1.85e6, rel=0.01)


@pytest.mark.thorough
@every_exact_method
def test_fast_diffusion_is_well_mixed(method):
    text = "space lattice 2 x 2, spacing 0.5; species A = 12, B = 8, C; diffuse A, B, C @ 200; A + B -> C @ 0.1"
    rates = [0.1 * (12 - n) * (8 - n) for n in range(9)]
    chances = linalg.expm(np.diag(rates[:-1], 1) - np.diag(rates))[0]
    assert fits(simulator(text, method).run(1, points=2, runs=600, seed=1)["C"][:, -1].sum(["x", "y"]), chances)
    if method == EXACT[0]:
        assert fits(simulator(text, well_mixed=True).run(1, points=2, runs=5000, seed=1)["C"][:, -1], chances)


@pytest.mark.quick_cases("rrd")
@every_exact_method
def test_time_delays_events_and_totals(method):
    text = """param k = 5; space lattice 4, spacing 1; region core = x < 1; species X, Y, Z, A, D
        diffuse X, Y @ 1; 0 => X @ 2 * time in core; 0 -> Y @ k; when Y >= 7: k = 0
        0 -> D @ 3 after 2 in core; at 1: A = 40 in core, Z = 2 per voxel; at 2: A = 10
        observe held = sum(A in core), everything = X + Y"""
    data = simulator(text, method).run(3, points=4, runs=2000, seed=1)
    assert fits(data["X"][:, -1].sum("x"), stats.poisson(9))
    assert (data["Y"][:, -1].sum("x") == 7).all()
    assert (data["everything"] == (data["X"] + data["Y"]).sum("x")).all()
    assert (data["held"] == [0, 40, 10, 10]).all()
    assert (data["Z"][:, 1] == 2).all()
    assert not data["D"][:, :3].any()
    assert not data["D"][:, :, 1:].any()
    assert fits(data["D"][:, -1, 0], stats.poisson(3))


@pytest.mark.thorough
@pytest.mark.parametrize("method", [*APPROXIMATE, "ode"])
def test_time_and_timed_events_under_approximate_methods(method):
    text = """space lattice 4, spacing 1; region core = x < 1; species X, A
        diffuse X @ 1; 0 => X @ 2000 * time in core; A -> 0 @ 1; at 1: A = 4000 in core"""
    totals = simulator(text, method).run(2, points=3, runs=100, seed=1).sum("x").mean("run")
    assert totals["X"].values == pytest.approx([0, 1000, 4000], rel=0.02)
    assert totals["A"].values == pytest.approx([0, 4000, 4000 / math.e], rel=0.01)


@pytest.mark.thorough
@every_exact_method
def test_many_species_in_each_voxel(method):
    text = """space lattice 3, spacing 1; species S[1..40] = 50 per voxel
        for i in 1..40 { S[i] -> 0 @ 1; diffuse S[i] @ 1 }"""
    left = simulator(text, method).run(1, points=2, runs=100, seed=1).isel(time=-1).sum("x").to_array()
    assert fits(left, stats.binom(150, math.exp(-1)))


@pytest.mark.quick_cases("ticket-rd")
@every_method
def test_a_faulty_rate_names_its_voxel(method):
    text = "space lattice 4, spacing 1; species X; diffuse X @ 1; 0 => X @ 3 - x"
    with pytest.raises(rxn.SimulationError, match=r"the rate of '0 => X' is negative \(-0.5\) in the voxel at \(3.5\)"):
        simulator(text, method).run(1)


@pytest.mark.thorough
@pytest.mark.parametrize("method", APPROXIMATE)
def test_threads_that_share_a_run_change_nothing(method):
    alone, shared = (simulator(LATTICE, method).run(0.3, points=3, seed=1, threads=threads) for threads in (1, 3))
    assert alone.identical(shared)


@pytest.mark.thorough
def test_a_fixed_step_keeps_the_noise_of_diffusion():
    text = "space lattice 10, spacing 1, boundary periodic; species A = 500 per voxel; diffuse A @ 1"
    counts = simulator(text, "spatial-tau", tau=0.1).run(15, points=2, runs=1000, seed=1)["A"][:, -1, 0]
    assert has_variance(counts, 450)


@pytest.mark.thorough
def test_smoothing_removes_the_checkerboard():
    text = "space lattice 41, spacing 1; region spot = floor(x) == 20; species A = 10000 in spot; diffuse A @ 1"
    rough, smooth = (simulator(text, "gmp", smooth=flag).run(4, points=2, seed=1)["A"][0, -1] for flag in (False, True))
    assert rough[::2].sum() in (0, 10000)
    assert abs(smooth[::2].sum() - 5000) < 200


@pytest.mark.quick_cases("ode", "ticket-rd")
@pytest.mark.parametrize("method", [*EXACT, *APPROXIMATE, "ode"])
def test_a_sink_lies_on_the_face(method):
    text = "space lattice 10, spacing 0.1, boundary absorb; species A = 1000; diffuse A @ 1"
    left = simulator(text, method).run(0.2, points=2, runs=1000, seed=1)["A"][:, -1].sum("x")
    assert float(left.mean()) == pytest.approx(112.6, rel=0.03 if method == "ode" else 0.04)


@pytest.mark.thorough
def test_sinks_converge_at_second_order_in_two_axes():
    errors = []
    for side in (5, 10, 20):
        text = f"space lattice {side} x {side}, spacing 1 / {side}, boundary absorb; species A = 1000; diffuse A @ 1"
        left = float(simulator(text, "ode").run(0.2, points=2)["A"][0, -1].sum())
        errors.append(abs(left - 1000 * (8 / math.pi**2 * math.exp(-0.2 * math.pi**2)) ** 2))
    assert errors[2] < errors[1] / 3.5 < errors[0] / 3.5**2
