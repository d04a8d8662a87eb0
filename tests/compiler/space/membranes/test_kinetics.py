"""Reactions at membranes and permeation, against closed forms and the master equation."""

import numpy as np
import pytest
from meshes import write_mesh
from scipy import optimize, stats
from support import fits, follows, has_mean, simulator

import rxn

pytestmark = pytest.mark.filterwarnings("ignore:(?s).*% too (large|small)")  # coarse lattices keep these quick

EXACT = ["ticket-rd", "nsm", "tree-rd", "rrd"]
BALLAST = "; species ballast[1..40]; for i in 1..40: ballast[i] -> 0 @ 1"
SAMPLERS = [(method, "") for method in EXACT] + [("ticket-rd", BALLAST), ("nsm", BALLAST)]
every_sampler = pytest.mark.parametrize(
    ("method", "ballast"), SAMPLERS, ids=[m + "-large" * bool(b) for m, b in SAMPLERS]
)
HALVES = "space lattice 3 x 2 x 2, spacing 0.5; region a = x < 0.5; region b = not a; membrane m between a and b\n"
BINDING = """species L = 602 in cell, R = 29258 on skin, C on skin; diffuse L @ 1; diffuse R, C @ 0.001
L + R <-> C @ 1e7 [1/(M*s)], 8.3; observe bound = C"""


def mean_field(text, until, **options):
    return simulator(text, "ode", rtol=1e-6).run(until, **{"points": 2, **options}).isel(run=0)


def binding_in(where, folder):
    if where == "mesh":
        return f"{write_mesh(folder / 'm.msh', 4, 3, 0.5, False)}; region cell = 1; membrane skin around rim; {BINDING}"
    ball = f"region cell = (x - 0.7)^2 + (y - 0.7)^2 + (z - 0.7)^2 < {(3 / 4 / np.pi) ** (2 / 3)}"
    space = f"space lattice {where} x {where} x {where}, spacing 1.4 / {where}"
    return f"{space}; {ball}; membrane skin around cell; {BINDING}"


@pytest.mark.thorough
@pytest.mark.parametrize("where", [7, 14, "mesh"])
def test_ligands_settle_on_receptors_as_the_dissociation_constant_says(where, tmp_path):
    bound = simulator(binding_in(where, tmp_path)).run(3, points=41, seed=1, record=["bound"])["bound"][0, 5:]
    assert has_mean(bound, 591.7, slack=0.3)


@pytest.mark.quick_cases(1)
@every_sampler
def test_binding_on_both_sides_follows_the_master_equation(method, ballast):
    """One voxel lies on each side of one patch, so the model has a well-mixed twin."""
    common = "observe seen = A + 10 * C + 100 * D; 2 R -> D @ {}; 0 -> R @ {}; A -> R @ {}; "
    spatial = """space lattice 2 x 1 x 1, spacing 0.5; region a = x < 0.5; region b = not a; membrane m between a and b
    species A = 6 in a, B = 5 in b, R = 4 on m, C on m, D on m
    B + R <-> C @ 0.05, 1 in b; C => A + R @ C * 3 / (1 + A); """ + common.format(0.1, 4, 0.25)
    mixed = "species A = 6, B = 5, R = 4, C, D; B + R <-> C @ 0.4, 1; C => A + R @ C * 3 / (1 + A); "
    expected = rxn.distribution(rxn.parse(mixed + common.format(0.4, 1, 0.5)), until=0.8, points=2, tolerance=1e-6)
    seen = simulator(spatial + ballast, method).run(0.8, points=2, runs=5000, seed=1, record=["seen"])["seen"]
    assert follows(seen.values[:, -1], expected["seen"])


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["ticket-rd", "rrd"])
def test_two_sides_even_out_at_the_rate_that_the_permeability_gives(method):
    text = HALVES + "species A = 30 in a; diffuse A @ 30; diffuse A @ 0.3 [um/s] across m; observe left = sum(A in a)"
    left = simulator(text, method).run(0.6, points=2, runs=150, seed=1, record=["left"])["left"][:, -1]
    assert fits(left.values, stats.binom(30, 1 / 3 + 2 / 3 * np.exp(-0.3 * 1 * (1 / 0.5 + 1 / 1) * 0.6)))


@pytest.mark.thorough
@pytest.mark.parametrize("method", EXACT)
def test_a_patch_sees_the_molecules_that_jump_past_it(method):
    """Each A leaves the voxel beside the patch for good, and only then can R fire."""
    text = """space lattice 2, boundary absorb; region a = x < 1; region b = not a; membrane m between a and b
    species A = 1 in a, R = 1 on m; diffuse A @ 0.5; R => 0 @ R * (A == 0); observe left = R"""
    left = simulator(text, method).run(1, points=2, runs=4000, seed=1, record=["left"])["left"][:, -1]
    assert has_mean(left, 2 / np.e)


@pytest.mark.thorough
@pytest.mark.parametrize("where", ["lattice", "between core and shell"])
def test_the_mean_field_evens_out_through_a_curved_membrane(where, tmp_path):
    space = "space lattice 12 x 12, spacing 1 / 6; region core = (x - 1)^2 + (y - 1)^2 < 0.3; membrane m around core"
    space = space if where == "lattice" else f"{write_mesh(tmp_path / 'm.msh', 4)}; membrane m {where}"
    text = f"""{space}; species A = 1000 in core; diffuse A @ 1e4; diffuse A @ 0.1 across m
    observe held = sum(A in core), S = area(m), V1 = sum(volume in core), V2 = volume - V1"""
    held, area, inner, outer = (float(mean_field(text, 2)[name][-1]) for name in ("held", "S", "V1", "V2"))
    settled = 1000 * inner / (inner + outer)
    assert np.log((1000 - settled) / (held - settled)) / 2 == pytest.approx(0.1 * area * (1 / inner + 1 / outer), 1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["auto", "ode"])
def test_the_first_mode_of_surface_diffusion_decays_on_a_ball(method):
    text = """space lattice 20 x 20 x 20, spacing 0.1; region cell = (x - 1)^2 + (y - 1)^2 + (z - 1)^2 < 1
    region north = z > 1; membrane skin around cell; species R = 40000 on skin in north; diffuse R @ 0.5"""
    data = simulator(text, method).run(0.5, points=2, seed=1).isel(run=0)
    first, last = (data["R"] * (data["patch_z"] - 1)).sum("patch").values
    assert np.log(first / last) / 0.5 == pytest.approx(2 * 0.5, rel=0.04 if method == "auto" else 0.005)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["auto", "ode"])
def test_nothing_crosses_unless_a_reaction_carries_it(method):
    text = (
        HALVES
        + """species A = 600 in b, B = 50 in a, Am on m; diffuse A, B @ 50
    A -> Am @ 0.5 [um/s] in b; Am -> A @ 2; 0 -> B @ 100 in b
    observe outside = sum(A in b), on_it = Am, kept = sum(B in a), made = sum(B in b)"""
    )
    data = simulator(text, method).run(1, points=2, runs=20, seed=1).isel(time=-1)
    expected = {"outside": 600 * np.exp(-0.5), "on_it": 200 * (np.exp(-0.5) - np.exp(-2)), "kept": 50, "made": 100}
    for name, mean in expected.items():
        assert has_mean(np.resize(data[name], 20), mean, slack=0.002 * mean), name


@pytest.mark.thorough
def test_the_mean_field_takes_laws_that_switch_on_time_and_on_the_volume():
    text = (
        HALVES
        + """species A = 100 in a, R = 40 [1/um^2] on m, S on m; diffuse A @ 1; A -> 0 @ 1
    R => S @ R * (A / voxel_volume < 100) * (time < 1.5); R => R + A @ 0 * tanh(A) in b; observe left = R
    when left < 30: S = 0"""
    )
    data = mean_field(text, 2)
    assert data["left"][-1] == pytest.approx(40 * np.exp(np.log(2) - 1.5), rel=1e-4)
    assert data["S"][-1].sum() == pytest.approx(30 - float(data["left"][-1]), rel=1e-4)


@pytest.mark.thorough
def test_two_partners_on_the_surface_have_a_constant_in_area_units():
    text = """space lattice 8 x 8 x 8, spacing 0.25; region cell = (x - 1)^2 + (y - 1)^2 + (z - 1)^2 < 0.8
    membrane skin around cell; species R = 50 [molecule/um^2] on skin, S = 50 [1/um^2] on skin, D on skin
    R + S <-> D @ 0.1 [um^2/s], 3; observe density = D / area(skin)"""
    settled = optimize.brentq(lambda d: 0.1 * (50 - d) ** 2 - 3 * d, 0, 50)
    assert mean_field(text, 10)["density"][-1] == pytest.approx(settled, rel=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["ticket-rd", "rrd"])
def test_delays_and_rates_that_follow_time_reach_the_far_side(method):
    text = (
        HALVES
        + """species A, B, R = 10 on m; R -> R + A @ 2 * time in b; R -> R + B @ 2 after 0.5 in b
    B + R -> R @ 0 in b; at 0.5: R = 20 on m; observe timed = sum(A in b), late = sum(B in b)"""
    )
    data = simulator(text, method).run(1, points=2, runs=1000, seed=1).isel(time=-1)
    assert fits(data["timed"].values, stats.poisson(2.5 + 15))
    assert fits(data["late"].values, stats.poisson(10))


@pytest.mark.thorough
def test_a_membrane_seals_an_absorbing_boundary_except_to_what_crosses_it():
    text = """space lattice 2 x 2, boundary absorb; region all = 1; membrane m around all
    species A = 100, B = 100; diffuse A, B @ 1; diffuse B @ 0.5 across m"""
    data = simulator(text).run(1, points=2, runs=300, seed=1).isel(time=-1).sum(["x", "y"])
    assert (data["A"] == 100).all()
    assert fits(data["B"].values, stats.binom(100, np.exp(-8 / 4 / (1 / 0.5 + 0.5 / 1))))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*too slow")
def test_faces_that_enclose_nothing_need_a_region_to_pick_a_side(tmp_path):
    text = f"{write_mesh(tmp_path / 'm.msh', 4, 2)}; region right = x > 0; species A, R = 50 on plane; R -> A @ 100"
    with pytest.raises(rxn.ModelError, match="no inner side"):
        simulator(text)
    data = simulator(f"{text} in right; diffuse A @ 1").run(1, points=2, seed=1)
    assert data["A"][0, -1].where(data["right"]).sum() == 50


@pytest.mark.parametrize(("method", "options"), [("gmp", {}), ("spatial-tau", {}), ("auto", {"well_mixed": True})])
def test_what_cannot_support_membranes_refuses_them_by_name(method, options):
    with pytest.raises(rxn.ModelError, match="membranes"):
        simulator(HALVES + "species A", method, **options)


@pytest.mark.thorough
def test_a_fault_names_the_reaction_and_the_patch():
    with pytest.raises(rxn.SimulationError, match=r"(?s)'R => 0' is negative \(-7\).*at \(0.5, "):
        simulator(HALVES + "species A = 8 per voxel, R = 1 per voxel on m; R => 0 @ R - A").run(1)
