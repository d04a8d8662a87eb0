"""The master equation with rates that depend on time, timed events and bursts."""

import math

import numpy as np
import pytest
from scipy import stats
from support import follows, simulator

import rxn


def solve(text, until=None, **options):
    return rxn.distribution(rxn.parse(text), until=until, **options)


def distance(data, law, name="X"):
    expected = law.pmf(data[f"{name}_value"].values)
    return np.abs(data[name].values - expected).sum() + abs(1 - expected.sum())


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        ("3 * time", 150),
        ("if time > 3.3 and time < 3.3001 then 1e5 else 0", 10),
        ("1e4 * exp(-((time - 6.283) / 1e-3)^2)", 10 * math.sqrt(math.pi)),
        ("2 + 2 * sin(5 * time)", 20 + 0.4 * (1 - math.cos(50))),
        ("mod(time, 2) + floor(time / 4)", 18),
        ("100 * (tanh(1e4 * (time - 3.7)) - tanh(1e4 * (time - 3.71)))", 2),
        ("if time > 1 then sqrt(time - 1) else 0", 18),
        ("10 * hill(time, 1, 1)", 100 - 10 * math.log(11)),
    ],
)
def test_births_at_any_rate_are_poisson(rate, mean):
    data = solve(f"species X; 0 => X @ {rate}", 10).isel(time=-1)
    assert distance(data, stats.poisson(mean)) < 2e-8


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("speed", [1, 10_000])
def test_a_driven_gene_at_each_sample(speed):
    data = solve(f"species X; 0 -> X @ {speed} * 10 * (1 + sin(time)); X -> 0 @ {speed}", times=[0, 0.3, 1, 4])
    for time in data["time"].values:
        wave = speed * (speed * math.sin(time) - math.cos(time) + math.exp(-speed * time)) / (speed**2 + 1)
        mean = 10 * (1 - math.exp(-speed * time) + wave)
        assert distance(data.sel(time=time), stats.poisson(max(mean, 0))) < 5e-8


def test_events_set_counts_and_parameters():
    text = """param k = 2, twice = 2 * k; species X, Y = 1, N; observe flux = twice * Y + time
    0 -> X @ twice; at 1: k = 5; at 2: X = binomial(X, 0.5), Y = Y + 2; every 0.1: N = N + 1"""
    data = solve(text, times=[0.3, 1, 2, 3])
    for time, mean, flux in ((0.3, 1.2, 4.3), (1, 4, 11), (2, 7, 32), (3, 17, 33)):
        at = data.sel(time=time)
        assert distance(at, stats.poisson(mean)) < 1e-8
        assert at["X"].sum() + at["error_bound"] == pytest.approx(1, abs=1e-12)
        assert [at[name].idxmax() for name in ("N", "flux")] == pytest.approx([10 * time, flux])


@pytest.mark.parametrize(("how", "other"), [("", 12), ("stepwise", 4)])
def test_a_table_drives_a_rate(how, other, tmp_path):
    (tmp_path / "u.csv").write_text("time,u\n0,0\n1,0\n1.01,100\n1.02,0\n3,0\n")
    (tmp_path / "m.rxn").write_text(f'input u from "u.csv" {how}\nspecies X; b: 0 => X @ u; observe n = firings(b)')
    for settings, mean in (({}, 1), ({"u": ([0, 2], [2, 10])}, other)):
        data = rxn.distribution(tmp_path / "m.rxn", until=2, set=settings).squeeze("time")
        assert distance(data, stats.poisson(mean)) < 2e-8 and distance(data, stats.poisson(mean), "n") < 2e-8


def test_a_run_that_has_stopped_has_no_events():
    data = solve("species X; 0 -> X @ 1; stop when X >= 1; at 1: X = 7", 2).isel(time=-1)
    assert data["X"].sel(X_value=[1, 7]).values == pytest.approx([1 - 1 / math.e, 1 / math.e])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("options", [{"stationary": True}, {"until": 30}])
def test_geometric_bursts_give_the_negative_binomial(options):
    data = solve("species X; 0 -> (geometric(4)) X @ 2.5; X -> 0 @ 1", **options).squeeze()
    assert distance(data, stats.nbinom(2.5, 1 / 5)) < 2e-8


@pytest.mark.parametrize(
    ("size", "law"),
    [
        ("poisson(3) + poisson(40)", stats.poisson(43)),
        ("binomial(poisson(8), 0.25)", stats.poisson(2)),
        ("negative_binomial(6, 0.5)", stats.nbinom(0.5, 1 / 13)),
        ("binomial(4 * S, 1)", stats.randint(4, 5)),
        ("geometric(0)", stats.randint(0, 1)),
    ],
)
def test_one_burst_has_the_law_of_its_size(size, law):
    assert distance(solve(f"species S = 1, X; S -> ({size}) X @ 1", 40).squeeze(), law) < 1e-8


@pytest.mark.thorough
def test_runs_follow_the_master_equation():
    text = """param k = 2; species G = 1, H, X; G <-> H @ 1 + sin(3 * time), 0.1 * X
    H -> H + (1 + poisson(1 + 6 / (1 + X))) X @ k * exp(-time / 4); X -> 0 @ 0.3
    every 1.5: X = binomial(X, 0.7), k = 1.5 * k"""
    assert follows(simulator(text).run(times=[4], runs=40_000, seed=1)["X"].values[:, 0], solve(text, 4)["X"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 => X @ 1 - time", "negative.* at time 1"),
        ("0 -> (X - 1) X @ 1", "a burst .* is not a count.* where X = 0"),
        ("0 -> (poisson(X - 1)) X @ 1", "out of range"),
        ("0 -> X @ 1; at 1: X = X / 2", "not a count, where X = 1"),
        ("0 -> (floor(exponential(3))) X @ 1", "real numbers, such as 'exponential'"),
        ("0 -> (poisson(time)) X @ 1", "size depends on time"),
        ("0 => X @ if time > X then 1 else 0", "jumps at a time"),
        ("param k = poisson(3); 0 -> X @ k", "that are drawn"),
        ("param k = 1; 0 -> X @ k; at 1: k = X", "makes a parameter random"),
        ("0 -> X @ 1; every 1: divide", "division"),
        ("0 -> X @ 1; at 0: X = 2; stop when X == 0", "due together"),
        ("every 1e-9: X = 1", "over 200,000 events"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(rxn.Error, match=message):
        solve(f"species X; {text}", 2)


@pytest.mark.parametrize("text", ["0 => X @ time", "at 1: X = 1"])
def test_time_has_no_place_in_a_stationary_distribution(text):
    with pytest.raises(rxn.ModelError, match="stationary distribution cannot support"):
        solve(f"species X; X -> 0 @ 1; {text}", stationary=True)
