"""Bodies against closed forms, and what must hold in every state."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from support import ROOT, fits, has_mean, simulator

import rxn
from rxn.compiler.ir.memory import Block
from rxn.runtime.execution import worker
from rxn.runtime.simulator import compiled_model

EXACT = [method.name for method in rxn.methods() if method.exact and method.spatial and method.name != "auto"]
BUSY = """
param mobility = 1, D = 1, chance = 0.5, filling = 3
space lattice {space}
wall x < 1 and y < 1
region pen = x > 3
refine bodies by {depth}
species A = filling per voxel, B = 100, inert = 40, penned = 30 in pen
diffuse A, B @ D; diffuse penned @ D in pen
A <-> B @ 1, 2
body Large radius 0.9, diffusion mobility {{
    species held = 2, ripe
    held -> ripe @ 5
    on contact A with probability chance where held < 5: absorb, held = held + 1
    on contact B with probability chance: convert A
    when ripe >= 3: release ripe B, ripe = 0
    when held == 0: become Small
}}
body Small radius 0.5, diffusion 2 * mobility {{
    species held, ripe
    on contact B with probability chance / 20: release (held + ripe) A, vanish
}}
place 3 Large; place 2 Small
observe total = A + B + sum(held in Large) + sum(ripe in Large) + sum(held in Small) + sum(ripe in Small)
observe escaped = penned - sum(penned in pen)
"""
CASES = [(BUSY.format(space="7 x 6, boundary reflect x periodic", depth=3), method) for method in EXACT]
CASES += [(BUSY.format(space="5 x 4 x 4, boundary reflect x periodic x periodic", depth=2), "auto")]


def last_cells(sim, **options):
    """A run, and the cells in which it ends: their counts, their centres, and which are whole voxels."""
    blocks, allocate, plan = [], Block.allocate, compiled_model(sim).program.plan
    offsets = compiled_model(sim).program.kernel(1).workspace.offsets
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Block, "allocate", lambda block: blocks.append(allocate(block)) or blocks[-1])
        data = sim.run(threads=1, **options).isel(run=0)

    counts = blocks[-1][offsets["field"] :][: 8 * (plan.counts + 1) * plan.voxels].view(float)
    homes = blocks[-1][offsets["homes of blocks"] :][: 4 * plan.bodies.blocks].view(np.int32)
    voxels, (axes, depth) = plan.space.geometry.voxels.centres.T, (plan.bodies.axes, plan.bodies.depth)
    parts = voxels[homes, None] + (np.array(list(np.ndindex((depth,) * axes))) + 0.5) / depth - 0.5
    centres = np.concatenate([voxels, parts.reshape(-1, axes)])
    return data, counts.reshape(plan.voxels, -1)[:, :-1], centres, np.arange(plan.voxels) < len(voxels)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("text", "method"), CASES, ids=[*EXACT, "spheres"])
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**32),
    mobility=st.sampled_from([0, 0.3, 5]),
    diffusion=st.sampled_from([0, 1, 4]),
    chance=st.floats(0, 1),
    per_voxel=st.sampled_from([0, 3, 100]),
)
def test_molecules_are_conserved_and_bodies_keep_their_room(text, method, seed, mobility, diffusion, chance, per_voxel):
    axes = "xyz"[: 2 + ("x 4 x" in text)]
    sim = simulator(text, method)
    given = {"mobility": mobility, "D": diffusion, "chance": chance, "filling": per_voxel}
    data, counts, cells, is_whole = last_cells(sim, until=0.5, points=6, seed=seed, set=given)
    space = list(axes)
    assert (data["total"] == data["total"][0]).all()
    assert (
        data["total"] == (data["A"] + data["B"]).sum(space) + (data["body.held"] + data["body.ripe"]).sum("body")
    ).all()
    assert (data["inert"].sum(space) == 40).all()
    assert (data["penned"].sum(space) == 30).all()
    assert not data["escaped"].any()
    assert counts.min() >= 0

    lengths = np.array([data.sizes[axis] for axis in axes])
    centres = np.stack([data[f"body.{axis}"] for axis in axes], axis=-1)
    radii = data["radius"].values[data["body.kind"]] * data["body.exists"].values

    def distance(gaps):
        gaps = abs(gaps)
        gaps[..., 1:] = np.minimum(gaps, lengths - gaps)[..., 1:]
        return np.linalg.norm(gaps, axis=-1)

    for a, b in combinations(range(5), 2):
        is_apart = distance(centres[:, a] - centres[:, b]) >= radii[:, a] + radii[:, b] - 1e-8
        assert (is_apart | (radii[:, a] * radii[:, b] == 0)).all()
    assert (abs(centres[..., 0] - lengths[0] / 2) <= lengths[0] / 2 - radii + 1e-8).all()
    from_wall = abs(centres[..., :2] - 0.5)
    from_wall[..., 1] = np.minimum(from_wall[..., 1], lengths[1] - from_wall[..., 1])
    assert (np.linalg.norm((from_wall - 0.5).clip(0), axis=-1) >= radii - 1e-8).all()

    is_held = counts.any(axis=1)
    held, is_whole = cells[is_held], is_whole[is_held]
    for centre, radius in zip(centres[-1], radii[-1], strict=True):
        assert (distance(held - centre) >= radius + 0.5 * is_whole * (radius > 0) - 1e-8).all()


@pytest.mark.thorough
@pytest.mark.parametrize("space", ["16 x 16", "14 x 14 x 14"])
def test_a_free_body_spreads_by_2_d_t_along_each_axis(space):
    axes = "xyz"[: space.count("x") + 1]
    sim = simulator(
        f"space lattice {space}; refine bodies by 2; param D = 0.5; at 1: D = 0.1\n"
        f"body K radius 0.6, diffusion D; place K at ({', '.join('7' * len(axes))})"
    )
    data = sim.run(times=[0.02, 1, 2], runs=2000, seed=1, threads=1)
    moved = np.concatenate([data[f"body.{axis}"] - 7 for axis in axes], axis=-1)
    assert has_mean(moved, 0)
    assert has_mean(moved**2, np.array([[0.02], [1], [1.2]]))
    often = sim.run(until=0.2, points=2001, seed=1)
    steps = np.sqrt(sum(often[f"body.{axis}"].diff("time").values ** 2 for axis in axes))
    assert steps[steps > 0] == pytest.approx(0.5)


@pytest.mark.thorough
def test_voxels_merge_behind_a_body_which_pushes_molecules_ahead():
    sim = simulator("space lattice 12 x 12; species A = 64 per voxel; body K radius 1, diffusion 1; place K at (6, 6)")
    data = sim.run(times=[0, 0.01], runs=300, seed=1)
    moved = np.stack([data[f"body.{axis}"].diff("time").values.ravel() for axis in "xy"])
    pushed = np.stack([(data["A"].diff("time") * data[axis]).sum(["x", "y"]).values.ravel() for axis in "xy"])
    is_one_step = np.isclose(np.hypot(*moved), 0.25)
    assert is_one_step.sum() > 50
    along = (moved * pushed).sum(axis=0)[is_one_step]
    assert along.min() >= 0
    assert along.mean() > 1
    _, counts, _, is_whole = last_cells(sim, until=5, points=2, seed=1)
    assert 0 < (counts.any(axis=1) & ~is_whole).sum() <= 16 * 16


STILL = """
param chance = 0.25
space lattice 6 x 4, spacing 0.5; refine bodies by 2
species A = 42; diffuse A @ 0.5
body K radius 0.5 {{ species first, second
    on contact A with probability chance: first = first + 1
    on contact A with probability 0.5 where time > 0: second = second + 1
}}
place K at (1, 1)
{}
"""


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("method", "ballast"), [*((method, "") for method in EXACT), ("auto", "for i in 1..40: A -> A @ 0")]
)
def test_molecules_stay_even_in_the_free_volume_and_touch_at_their_jump_rate(method, ballast):
    data = simulator(STILL.format(ballast), method).run(times=[1], runs=600, seed=1).isel(time=0)
    free = np.full((6, 4), 4)
    free[1:3, 1:3] = 1  # the body covers 12 of 96 sub-cells, and has 16 sides
    assert has_mean(data["A"], 42 * free / 84)
    assert fits(data["A"][:, 1, 1], stats.binom(42, 1 / 84))
    contacts = 42 / 84 * 16 * 0.5 / 0.25**2
    assert has_mean(data["body.first"], 0.25 * contacts)
    assert has_mean(data["body.second"], 0.75 * 0.5 * contacts)


@pytest.mark.thorough
def test_voxels_that_the_kernel_splits_behave_as_those_that_refine_does():
    text = """
    space lattice 6 x 3, spacing 0.5, boundary absorb x periodic; wall 1.5 < x < 2
    region a = x < 1 and y < 1; region source = x < 0.5 and y < 0.5; region top = y > 0.5; refine a by 3
    species A = 50 in source, B; diffuse A @ 1; diffuse B @ 1 in top; A -> B @ 10 * x; 0 -> B @ 20 * time in a
    """
    expected = simulator(text, "ode").run(times=[0.1, 0.4])
    data = simulator(text + "body K radius 0.3; place K at (2.5, 1)").run(times=[0.1, 0.4], runs=1500, seed=1)
    for name in "AB":
        assert has_mean(data[name], expected[name].values[0], slack=1e-3)


INNER = """
param k = 1, start = 20, amount = 1, chance = 0.5, D = 0, where_x = 5
space lattice 8 x 8; region far = x > 4; species A = 50, out; diffuse A @ 1
body K radius 1, diffusion D {
    species a = start, b, pair = 2, made, seen
    a -> b @ k; 2 pair -> 0 @ pi; 0 -> made @ 1
    when a <= 5 and far: seen = seen + amount, release 3 out
    on contact A with probability chance: seen = seen
}
place K at (where_x, 2); place K at (2, 6)
at 1: k = 2 * k
observe left = sum(a in K)
"""


def test_each_body_has_its_own_chemistry_in_its_own_volume():
    data = simulator(INNER).run(times=[1.5], runs=1500, seed=1).isel(time=0)
    assert fits(data["body.a"], stats.binom(20, np.exp(-2)))
    assert fits(data["body.pair"] // 2, stats.bernoulli(np.exp(-1.5)))
    assert fits(data["body.made"], stats.poisson(1.5 * np.pi))
    assert abs(np.corrcoef(data["body.a"].T)[0, 1]) < 0.1
    assert (data["left"] == data["body.a"].sum("body")).all()
    assert (data["body.seen"] == (data["body.a"] <= 5) * np.array([1, 0])).all()
    assert (data["out"].sum(["x", "y"]) == 3 * data["body.seen"].sum("body")).all()
    weights = data["out"].sum("run") / data["out"].sum()
    assert [float((weights * data[axis]).sum()) for axis in "xy"] == pytest.approx([5, 2], abs=0.06)


def test_a_condition_that_holds_at_the_start_fires_before_the_first_sample():
    assert simulator(INNER).run(times=[0], set={"start": 3})["body.seen"].values.tolist() == [[[1, 0]]]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"k": -1}, "the rate of 'a -> b' in 'K' is -20, at time 0 in run 0"),
        ({"D": -1}, "the diffusion of 'K'"),
        ({"start": 0.5}, "the initial count of 'a' in 'K' is 0.5"),
        ({"amount": -1}, "of 'K' gives 'seen' -1"),
        ({"chance": 2}, "has the probability 2"),
        ({"chance": -1}, "has the probability -1"),
        ({"where_x": 0.5}, "cannot place 'K': it would overlap"),
    ],
)
def test_a_fault_in_a_body_is_named(given, message):
    with pytest.raises(rxn.SimulationError, match=message):
        simulator(INNER).run(until=5, seed=1, set=given)


TIGHT = """
param case = 0
space lattice 3 x 3; refine bodies by 1
wall abs(y - 1.5) > 0.5 and x > 2
region hub = x == 1.5 and y == 1.5
species A = (case == 1) in hub, B
body K radius 0.75 { species n, m
    when case == 2: become Huge
    when case == 3 and n == 0: n = 1
    when case == 3 and n == 1: n = 0
    when case == 4: release B
}
body Huge radius 1.5
place K at (1.25, 1.5)
B => 0 @ -B
"""


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("case", "message"),
    [
        (1, "no room for 'A'"),
        (2, "become Huge' of 'K' finds no room"),
        (3, "endless chain"),
        (4, r"'B => 0' is negative \(-1\) in the voxel at \([012].5, [012].5\)"),
    ],
)
@pytest.mark.filterwarnings("ignore::rxn.ModelWarning")
def test_what_has_nowhere_to_go_is_an_error(case, message):
    with pytest.raises(rxn.SimulationError, match=message):
        simulator(TIGHT).run(until=1, seed=1, set={"case": case})


@pytest.mark.thorough
def test_a_move_that_would_trap_a_molecule_is_refused():
    sim = simulator(
        "space lattice 5 x 5; refine bodies by 2; param n = 1; region cage = x == 2.5 and y == 2.5\n"
        "species A; diffuse A @ 0 in cage; at 0: A = n in cage; body K radius 1, diffusion 2; place K at (1, 1)"
    )

    def nearest(molecules):
        data = sim.run(until=50, points=2001, seed=1, set={"n": molecules})
        assert (data["A"][0, :, 2, 2] == molecules).all()
        return np.hypot(data["body.x"] - 2.5, data["body.y"] - 2.5).min()

    assert nearest(0) < 0.3 < 0.6 < nearest(1)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("body K radius 1; place 40 K", "take up a volume of 125.7"),
        ("body K radius 1; place 28 K", r"cannot place 'K': there is no room after \d+ of these"),
        ("body K radius 6; place K", "needs a length of 12"),
        ("body K radius 0.1; place K", "refine bodies by 8"),
        ("body K radius -1; place K", "must be positive"),
        ("body K radius 1; place K; region a = x < 1; refine a by 2; refine bodies by 3", "of one size"),
        ("param r = 1; body K radius r; place K", "it shapes the space"),
    ],
)
def test_bodies_that_cannot_be_placed_are_refused(text, message):
    with pytest.raises(rxn.Error, match=message):
        simulator(f"space lattice 10 x 10; {text}").run(until=1, seed=1, set={"r": 2} if "param" in text else {})


@pytest.mark.parametrize("options", [*({"method": m} for m in ("gmp", "spatial-tau", "ode")), {"well_mixed": True}])
def test_what_cannot_support_bodies_says_so(options):
    with pytest.raises(rxn.ModelError, match="bodies"):
        simulator(INNER, **options)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", EXACT)
def test_a_run_depends_on_the_seed_and_its_number_alone(method, monkeypatch):
    sim = simulator(CASES[0][0], method)
    expected = sim.run(until=0.4, points=2, runs=5, seed=3, threads=1).isel(time=-1)
    monkeypatch.setattr(worker, "BUDGET", 3000)
    assert sim.run(until=0.4, points=41, runs=5, seed=3, threads=2).isel(time=-1).equals(expected)


def test_the_steps_of_bodies_count_against_the_limit_on_firings():
    with pytest.raises(rxn.SimulationError, match="limit of 500 firings"):
        simulator(INNER).run(until=1, seed=1, set={"A": 0, "D": 1e9}, max_firings=500)


@pytest.mark.thorough
def test_the_conversion_succeeds_about_half_the_time_with_11_molecules():
    sim = simulator((ROOT / "models/conversion.rxn").read_text())

    def rate(molecules, runs):
        return sim.run(points=2, runs=runs, seed=1, record=["success"], set={"initial_A2": molecules})["success"][:, -1]

    assert 0.4 < rate(11, 600).mean() < 0.6
    assert rate(70, 100).all()


@pytest.mark.thorough
def test_crowding_slows_the_half_time():
    text = (ROOT / "models/crowding.rxn").read_text()
    dilute, crowded = (
        simulator(text.replace("obstacles = 9", f"obstacles = {count}")).run(points=2, runs=6, seed=1)["stop_time"]
        for count in (0, 9)
    )
    assert crowded.min() > 1.3 * dilute.max()
