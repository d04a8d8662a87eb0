import math
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, SHARED, needs_shared, simulator

import rxn
from rxn.dsl.sbml.writer import sbml_text


def solve(text, until, points=2, set=None, **options):
    return simulator(text, "ode", **options).run(until, points=points, set=set).isel(run=0)


def test_dimerisation_is_half_the_square():
    assert solve("volume 2; species A = 2, B; 2 A -> B @ 1", 1)["A"][-1] == pytest.approx(1, rel=1e-7)


def test_amounts_are_real_and_a_law_needs_no_reactants():
    data = simulator("species X = 0.5; X => 0 @ 2; observe twice = 2 * X; simulate runs 9", "ode").run(1, points=2)
    assert data["twice"].values == pytest.approx(np.array([[1, -3]]))


def test_each_run_may_have_its_own_values():
    data = simulator("param k = 1; species X = 1; X -> 0 @ k", "ode").run(1, runs=3, set={"k": [1, 2, 3]})
    assert data["X"][:, -1].values == pytest.approx(np.exp([-1, -2, -3]), rel=1e-6)


@pytest.mark.parametrize("solver", ["lsoda", "bdf", "radau"])
def test_robertsons_stiff_problem(solver):
    text = "species A = 1, B, C; A -> B @ 0.04; 2 B -> B + C @ 6e7; B + C -> A + C @ 1e4"
    end = solve(text, 40, solver=solver).isel(time=-1)
    assert end.to_array().values == pytest.approx([0.7158271, 9.185535e-6, 0.2841637], rel=1e-5)


@pytest.mark.parametrize("amount", [1e-20, 1, 6e23])
def test_the_tolerance_follows_the_scale(amount):
    found = solve("species A = 1, B; A -> B @ 1; B -> 0 @ 1", 3, set={"A": amount})["B"][-1]
    assert found / amount == pytest.approx(3 * math.exp(-3), rel=1e-6)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("law", "area"),
    [
        ("if time > 5 and time < 5.01 then 1000 else 0", 10),
        ("exp(-((time - 777) / 0.01)^2)", 0.01 * math.sqrt(math.pi)),
        ("mod(time, 1000) > 999.5", 5),
        ("time * exp(-time)", 1),
        ("1 + sin(pi * time / 50)", 10_000),
    ],
)
def test_no_pulse_is_stepped_over(law, area):
    assert solve(f"species X; 0 => X @ {law}", 10_000)["X"][-1] == pytest.approx(area, rel=1e-5)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("law", "area"),
    [
        ("if time > T and time < T + 1 then 100 else 0", 100),
        ("if mod(time, T / 5) < 1 and time > 5 then 1 else 0", 9),
        ("if X > 50 and X < 50.001 then 1000 else 0", 1),
        ("exp(-((X - 50) / 2)^2)", 2 * math.sqrt(math.pi)),
        ("max(0, 1 - abs(X - 50))", 1),
        ("exp(-2 * (X - 50) * (X - 50))", math.sqrt(math.pi / 2)),
        ("max(0, (X - 50) * (51 - X))", 1 / 6),
        ("max(0, min(X - 50, 51 - X))", 1 / 4),
        ("if X > 90 and X < 92 and mod(X, 1) < 0.5 then 1 else 0", 1),
        ("if sin(X) > 0.999 then 1 else 0", 16 * 2 * math.acos(0.999)),
    ],
)
def test_no_pulse_that_follows_an_amount_is_stepped_over(law, area):
    data = solve(f"fixed species T = 50; species X, N; 0 -> X @ 1; 0 => N @ {law}", 100)
    assert data["N"][-1] == pytest.approx(area, rel=1e-5)


@pytest.mark.thorough
def test_a_pulse_in_each_voxel():
    text = "space lattice 3, spacing 1; species X, N; 0 => X @ x; 0 => N @ if X > 20 and X < 21 then 1 else 0"
    assert solve(text, 100)["N"][-1].values == pytest.approx([2, 2 / 3, 2 / 5], rel=1e-5)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("trigger", "count"),
    [
        ("mod(X, 10) > 5", 20),
        ("mod(floor(X), 2) > 0.5", 100),
        ("cos(X) < -0.99", 32),
        ("(X - 50)^2 < 0.01", 1),
        ("2 * (X - 50) * (X - 51) < 0", 1),
    ],
)
def test_a_trigger_that_turns_with_an_amount(trigger, count):
    assert solve(f"species X, N; 0 -> X @ 1; when {trigger}: N = N + 1", 199.9)["N"][-1] == pytest.approx(count)


@pytest.mark.thorough
def test_events_fall_on_their_roots():
    text = """param first = 0, brief = 0, band = 0; species X = 1, n; X -> 0 @ 1
        when X < 0.5: X = 1, n = n + 1, first = if n == 0 then time else first
        when sin(time) > 0.9999999: brief = brief + 1
        when X < 0.7 and X > 0.699999: band = band + 1
        at 20: X = 0.5000001; stop when n >= 40"""
    data = simulator(text, "ode").run(100, points=2, record=["first", "brief", "band", "n"]).isel(run=0, time=-1)
    assert data["first"] == pytest.approx(math.log(2), rel=1e-6)
    assert data["stop_time"] == pytest.approx(20 + 11 * math.log(2), rel=1e-6)
    assert (data["brief"], data["band"], data["n"]) == (5, 40, 40)


def test_a_law_that_jumps_with_an_amount():
    data = solve("species X = 1, Y; 0 -> X @ 1; 0 => Y @ if X > 1001 then 1e9 else 0", 1002)
    assert data["Y"][-1] == pytest.approx(2e9, rel=1e-6)


def test_a_root_of_an_amount_that_has_run_out():
    data = solve("species A = 1, P; A -> 0 @ 50; 0 => P @ sqrt(A) + hill(A, 1e9, 2.5)", 100)
    assert data["P"][-1] == pytest.approx(1 / 25, rel=1e-3)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("species X = 1; 0 => X @ X^2", r"at time (0\.9999|1\b)"),
        (
            "species X, Y; 0 -> X @ 1; 0 => Y @ sqrt(1 - X)",
            r"the rate of '0 => Y' is not a number, at time (0\.9999|1\b)",
        ),
        ("species X = 1000, Y; 0 => Y @ exp(X)", "the rate of '0 => Y' is infinite, at time 0 in run 0"),
    ],
)
def test_a_solver_that_fails_says_where_and_why(text, message):
    with pytest.raises(rxn.SimulationError, match=message):
        solve(text, 5)


@needs_shared
@pytest.mark.thorough
def test_the_semantic_cases_of_the_sbml_test_suite():
    command = [sys.executable, ROOT / "benchmarks/sbml_suite.py", SHARED / "data/sbml-semantic"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.endswith("ode: 260 passed, 39 refused, 0 wrong\n"), done.stdout + done.stderr


def test_a_scale_is_not_dropped_in_silence():
    model = rxn.parse(sbml_text(rxn.parse("species A = 5; A -> 0 @ 1")), scale=10)
    with pytest.warns(rxn.ModelWarning, match="takes no scale"):
        assert rxn.compile(model, "ode").run(until=1)["A"][0, 0] == 5
