"""The solver, through the method `ode`, against closed forms."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, special
from support import simulator

import rxn

CASES = Path(__file__).with_name("cases")


def solve(text, times, **options):
    return simulator(text, "ode", **options).run(times=times).isel(run=0)


def case(name, times):
    return rxn.compile(CASES / name, "ode").run(times=times).isel(run=0)


def test_the_error_follows_the_tolerance_between_steps_too():
    times = np.linspace(0, 12, 400)
    exact = 100 / (1 + 99 * np.exp(-times))
    for rtol in (1e-5, 1e-10):
        found = solve("species N = 1; 0 => N @ N * (1 - N / 100)", times, rtol=rtol)["N"].values
        assert rtol / 100 < abs(found / exact - 1).max() < 50 * rtol


def test_a_stiff_amount_is_right_between_long_steps():
    times = np.linspace(1, 30, 300)
    found = solve("species X = 2; 0 => X @ 1e9 * (2 + sin(time) - X)", times)["X"].values
    assert found == pytest.approx(2 + np.sin(times), rel=1e-6)


@pytest.mark.parametrize("switch", [10, 80])
def test_a_population_that_has_all_but_died_out_regrows(switch):
    text = f"species N = 1000; N -> 2 N @ 1; N -> 0 @ if time < {switch} then 6 else 0"
    assert solve(text, [switch, 6 * switch])["N"].values == pytest.approx(
        [1000 / math.e ** (5 * switch), 1000], 1e-4, 0
    )


def test_what_nothing_can_produce_stays_exactly_zero():
    assert (case("ignites_from_zero.xml", [1, 50, 100])["I"] == 0).all()


def test_each_amount_has_its_own_tolerance():
    assert case("medium_and_cell.xml", [2])["S"].item() == pytest.approx(1e-24 * math.exp(-10), rel=1e-6, abs=0)


def test_a_long_cascade_from_zero():
    text = "species X[1..30], S = 1; S -> X[1] @ 1; for i in 1..29: X[i] -> X[i + 1] @ 1; X[30] -> 0 @ 1"
    assert solve(text, [30])["X[30]"].item() == pytest.approx(30**30 / math.exp(30) / math.factorial(30), rel=1e-6)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("growth", "share"), [("X[8] -> 2 X[8] @ 1", 1), ("X[8] -> X[8] + F @ 1; F -> F + X[8] @ 1", 0.5)]
)
def test_a_clone_that_grows_from_the_trace_of_many_rare_steps(growth, share):
    text = f"species X[1..8], S = 1, F; S -> S + X[1] @ 1e-5; for i in 1..7: X[i] -> X[i] + X[i + 1] @ 1e-5; {growth}"
    assert solve(text, [80])["X[8]"].item() == pytest.approx(share * 1e-40 * math.exp(80), rel=1e-5)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("law", ["X / (K + X)", "mm(X, 1, K)", "hill(X, K, 2)"])
def test_a_saturated_enzyme_stops_when_its_substrate_runs_out(law):
    sim, values = simulator(f"param K = 1; species X = 1, Y; X => Y @ {law}", "ode"), np.geomspace(1e-20, 1e-7, 16)
    together = sim.run(5, runs=len(values), set={"K": values})["Y"].values
    assert together[:, -1] == pytest.approx(1)
    assert (sim.run(5, set={"K": values[3]})["Y"].values == together[3]).all()


def test_a_rate_of_zero_over_zero_for_want_of_reactants_is_no_rate():
    data = solve("species S, I, R; S + I => 2 I @ S * I / (S + I + R); I -> R @ 1", [10])
    assert (data.to_array() == 0).all()


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("law", "area"),
    [
        ("500 * (tanh(20 * (C - 500)) - tanh(20 * (C - 501)))", 1000),
        ("floor((C + 1) / 501) - floor(C / 501)", 1),
        ("exp(-((C - 300) / 0.001)^2) + exp(-((time - 800) / 0.001)^2)", 0.002 * math.sqrt(math.pi)),
        ("1 + 0.05 * exp(-(C - 640)^2)", 1000 + 0.05 * math.sqrt(math.pi)),
        ("1 / (1 + exp(-9 * (C - 700))) - 1 / (1 + exp(-9 * (C - 702)))", 2),
        ("hill(C, 600, 3000) - hill(C, 603, 3000)", 3),
        ("1 / (1 + ((C - 500) / 0.1)^20)", 0.2 * (math.pi / 20) / math.sin(math.pi / 20)),
        ("max(0, C - 400)^2 * max(0, 401 - C)^2", 1 / 30),
        ("sin(pi * C / 1000)^100000", 1000 * special.beta(50000.5, 0.5) / math.pi),
        ("(C - 500)^2 < 0.0001", 0.02),
        ("time * time - 1000.01 * time + 500 * 500.01 < 0", 0.01),
        ("1 + 1e-9 / (1e-12 + (time - t0)^4); param t0 = 500", 1000 + math.pi / math.sqrt(2)),
        ("1 + 1e-9 / (1e-12 + v^4); variable v = -500; v' = 1", 1000 + math.pi / math.sqrt(2)),
    ],
)
def test_no_pulse_of_any_form_is_passed_over(law, area):
    assert solve(f"species C, X; 0 -> C @ 1; 0 => X @ {law}", [1000])["X"].item() == pytest.approx(area, rel=1e-5)


def test_a_pulse_at_another_time_in_each_voxel():
    text = "space lattice 5, spacing 1; species X; 0 => X @ 200 * (time > 500 + x and time < 501 + x)"
    assert solve(text, [1000])["X"].values == pytest.approx(200)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 => X @ if X < 100 then 50 else 0; X -> 0 @ 0.1", {"X": 100}),
        ("0 -> X @ 1; X => Y @ if X > 0 then 5 else 0", {"X": 0, "Y": 100}),
        ("0 => X @ if X < 1 then 1 else -1", {"X": 1}),
        ("0 => X @ 1 - 2 * floor(X / 3)", {"X": 3}),
        ("0 => X @ 9 * (X < 10); X => Y @ 4 * (X >= 10) + 1", {"X": 10, "Y": 10 / 8 + (100 - 10 / 8) * 45 / 13}),
        ("0 => X @ if X < 5 + sin(time) then 3 else -3", {"X": 5 + math.sin(100)}),
        ("0 => X @ 2 * (X < 1); X => Y @ 1; Y => 0 @ if Y > 2 then 7 else 0", {"X": 1, "Y": 2}),
        # It slides until the inflow falls below the outflow, at time 50.
        ("0 => X @ if X < 10 then (100 - time) / 50 else 0; X => 0 @ 1", {"X": -15}),
    ],
)
def test_the_solution_slides_along_a_threshold(text, expected):
    data = solve(f"species X, Y; {text}", [100])
    assert {name: data[name].item() for name in expected} == pytest.approx(expected, rel=1e-6, abs=1e-9)


@pytest.mark.thorough
def test_an_amount_that_an_event_clamps_at_zero():
    assert abs(case("clamp_chatter.xml", [50, 100])["V"].values).max() < 1e-6


@pytest.mark.thorough
@pytest.mark.parametrize("law", ["sqrt(X)", "if X > 0 then sqrt(X) else 0", "sqrt(max(X, 0))"])
def test_an_amount_that_runs_out_in_finite_time(law):
    assert solve(f"species X = 4, Y; X => Y @ {law}", [2, 10])["Y"].values == pytest.approx([3, 4])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("rest", "made"),
    [
        ("0 => X @ sqrt(max(0, Y - 700))", 2 / 3 * 300**1.5),
        ("0 => X @ sqrt(max(0, time - 700))", 2 / 3 * 300**1.5),
        ("0 => X @ 1e9 * max(0, Y - 999999)^0.1; at 990: Y = 999998", 1e9 * 9**1.1 / 1.1),
        ("0 => X @ sqrt(max(0, Y * (Y - 700)) / max(Y, 1))", 2 / 3 * 300**1.5),
        ("0 => X @ 1 + sqrt(max(0, -time))", 1000),
        ("0 => X @ 1 + sqrt(max(0, -Y)); at 5: Y = 0", 1000),
    ],
)
def test_a_rate_that_leaves_zero_like_a_root(rest, made):
    assert solve(f"species X, Y; 0 -> Y @ 1; {rest}", [1000])["X"].item() == pytest.approx(made)


def test_a_transient_too_fast_for_the_clock():
    data = solve("species A, B, C; A -> B @ 1e15; A -> C @ 3e15; at 1e6: A = 8", [1e6 + 1])
    assert (data["B"].item(), data["C"].item()) == pytest.approx((2, 6))


def test_lanes_and_threads_give_the_bits_of_single_runs():
    text = """param k = 1; species X = 1, Y, n; 0 => X @ if Y < 2 then k else 0; X -> Y @ 1; Y => 0 @ exp(-X) * sqrt(Y)
        when X > 1.5: X = 0.5, n = n + 1"""
    sim, values = simulator(text, "ode"), np.geomspace(0.1, 30, 37)
    together = sim.run(10, runs=len(values), set={"k": values}, threads=2).to_array().values
    assert np.ptp(together[2, :, -1]) > 0
    for run in (0, 20, 36):
        assert (sim.run(10, set={"k": values[run]}).to_array().values[:, 0] == together[:, run]).all()


def test_sample_times_do_not_change_the_solution():
    sim = simulator("species N = 1; 0 => N @ N * (1 - N / 100)", "ode", rtol=1e-5)
    assert sim.run(7, points=2)["N"][0, -1] == sim.run(7, points=1000)["N"][0, -1]


@pytest.mark.parametrize("shape", [(40,), pytest.param((14, 14, 14), marks=pytest.mark.thorough)], ids=str)
def test_diffusion_by_direct_and_by_iterative_linear_algebra(shape):
    lattice = " x ".join(map(str, shape))
    text = f"space lattice {lattice}, spacing 1; region r = x < 1; species A = 9 per voxel in r, B; A -> B @ 0.1"
    data = solve(f"{text}; diffuse A, B @ 2; observe near = sum(A in r); stop when near < 0", [3])
    steps = np.diff(np.eye(shape[0]), axis=0)
    profile = 9 * linalg.expm(-2 * 3 * steps.T @ steps)[0]
    assert data["A"].values[0].reshape(shape[0], -1)[:, -1] == pytest.approx(profile * math.exp(-0.3), abs=1e-6)
    assert (data["A"] + data["B"]).sum() == pytest.approx(9 * math.prod(shape[1:]), rel=1e-7)


@pytest.mark.thorough
def test_a_trigger_on_a_total_in_space():
    text = (
        "space lattice 6, spacing 1; region r = x < 2; species A = 60 in r; diffuse A @ 1; A -> 0 @ 1; stop when A < 6"
    )
    assert solve(text, [9])["stop_time"].item() == pytest.approx(math.log(10), rel=1e-6)


@pytest.mark.thorough
def test_an_event_that_holds_an_amount_at_its_threshold():
    data = solve("species V = 1, P; V => 0 @ 1; 0 => P @ V; when V < 0: V = 0", [5, 10])
    assert data["V"].values.tolist() == [0, 0]
    assert data["P"].values == pytest.approx(0.5, abs=1e-3)


@pytest.mark.thorough
def test_a_solver_that_makes_no_headway_says_so():
    with pytest.raises(rxn.SimulationError, match=r"(?s)the solver gave up.*'X' changes fastest"):
        solve("species X; 0 => X @ sin(1e13 * time)", [3])
