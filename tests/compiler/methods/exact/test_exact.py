"""Every exact method against closed forms."""

import math

import numpy as np
import pytest
from scipy import linalg, stats
from support import ROOT, every_exact_sampler, fits, has_mean, has_variance

import rxn
from rxn.runtime.results.datasets import trajectories
from rxn.runtime.simulator import compiled_model

pytestmark = every_exact_sampler


@pytest.mark.quick_cases(1)
def test_a_law_never_fires_without_its_reactants(sampler):
    lost = stats.poisson(2)
    assert fits(sampler.final("species X = 3; X => 0 @ 2", "X", 1), [lost.sf(2), *lost.pmf([2, 1, 0])])


@pytest.mark.quick_cases("tree")
def test_a_slow_reaction_outlives_the_rounding_of_a_fast_one(sampler):
    sample = sampler.final("species A = 1, B = 1; A -> 0 @ 1e12; B -> 0 @ 1e-6", "B", 1e6)
    assert fits(sample, stats.bernoulli(math.exp(-1)))


@pytest.mark.quick_cases("composition-rejection")
def test_a_rate_of_negative_zero_stalls_nothing(sampler):
    assert fits(sampler.final("species X, Y, Z; 2 X => Y @ X * (X - 1); 0 -> Z @ 5", "Z", 2), stats.poisson(10))


@pytest.mark.quick_cases("first-reaction")
def test_dimerisation_counts_pairs_in_the_volume(sampler):
    sample = sampler.final("volume 2; species A = 2, B; 2 A -> B @ 1", "B", 1)
    assert fits(sample, stats.bernoulli(1 - math.exp(-0.5)))


@pytest.mark.quick_cases("rssa")
def test_a_law_that_peaks_inside_its_box(sampler):
    text = "species X = 100, P; X -> 0 @ 1e-12; 0 => P @ 100 / (1 + (X - 100)^2)"
    assert fits(sampler.final(text, "P", 1), stats.poisson(100))


@pytest.mark.quick_cases("rssa-alias")
def test_a_law_stops_with_its_last_molecule(sampler):
    assert fits(sampler.final("species G = 1, P; G -> 0 @ 1; 0 => P @ 10 * G", "P", 50), stats.geom(1 / 11, loc=-1))


@pytest.mark.quick_cases(1)
def test_counts_past_32_bits(sampler):
    assert fits(sampler.final("species A = 4e9, B = 4e9, C; A + B -> C @ 1e-18", "C", 1), stats.poisson(16))


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("species X = 1000, Y; boom: 0 => Y @ exp(X)", r"'boom: 0 => Y' is infinite, at time 0 in run 0"),
        ("species X = 50, Y; X -> 0 @ 1; 0 => Y @ X - 20", r"'0 => Y' is negative \(-1\), at time [\d.]+ in run 0"),
        ("species X = 50, Y; X -> 0 @ 1; 0 => Y @ sqrt(X - 20)", r"'0 => Y' is not a number"),
        ("species X = 4.5e15; 0 -> 2000000000 X @ 1e5", r"the count of 'X' passed 2\^52 through '0 -> 2000000000 X'"),
    ],
)
def test_a_fault_names_the_reaction_and_the_time(sampler, text, message):
    with pytest.raises(rxn.SimulationError, match=message):
        sampler.final(text, "X", 100, runs=1)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("text", "end"), [("species X = 4", 4), ("species X = 4; X -> 0 @ 1e3", 0)])
def test_an_idle_state_is_held(sampler, text, end):
    data = sampler.compile(text).run(until=0.3, points=4, seed=1)
    assert data["X"].values.tolist() == [[4, end, end, end]]
    assert data["time"].values.tolist() == [0, 0.1, 0.2, 0.3]


@pytest.mark.quick_cases("rssa-factored")
def test_feedback_through_a_hill_term_follows_the_master_equation(sampler):
    text = "species X = 5; 0 => X @ 2 + 30 * hill(X, 14, 2.5); X -> 0 @ 1; 3 X -> 2 X @ 0.002"
    x = np.arange(120.0)
    up, down = 2 + 30 * x**2.5 / (14**2.5 + x**2.5), x + 0.002 * x * (x - 1) * (x - 2) / 6
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
    assert fits(sampler.final(text, "X", 3, runs=20_000), linalg.expm(3 * generator)[5].clip(0))


@pytest.mark.quick_cases("direct-large")
def test_a_linear_network_is_multinomial(sampler):
    text = "species S[i in 1..12] = if i == 1 then 300 else 0\n"
    text += "for i in 1..12, j in 1..12 where i != j: S[i] -> S[j] @ j / 50"
    rates = np.tile(np.arange(1, 13) / 50, (12, 1))
    chances = linalg.expm(rates - np.diag(rates.sum(axis=1)))[0]
    data = sampler.compile(text).run(until=1, points=2, runs=3000, seed=1)
    counts = np.stack([data[f"S[{i}]"].values[:, -1] for i in range(1, 13)], axis=1)
    assert (counts.sum(axis=1) == 300).all()
    assert has_mean(counts, 300 * chances)
    assert has_variance(counts, 300 * chances * (1 - chances))


@pytest.mark.quick_cases("sorting")
def test_michaelis_menten_matches_its_master_equation(sampler):
    text = (ROOT / "models/michaelis_menten.rxn").read_text()
    data = sampler.compile(text).run(points=2, runs=5000, seed=1).isel(time=-1)
    for name, mean, sd in (("S", 73.023, 6.759), ("E", 46.699, 5.397)):
        assert has_mean(data[name], mean)
        assert has_variance(data[name], sd**2)


@pytest.mark.quick_cases(1)
def test_a_run_depends_on_the_seed_and_its_number_alone(sampler):
    simulator = sampler.compile((ROOT / "models/autorepressor.rxn").read_text())
    many = simulator.run(until=100, points=11, runs=70, seed=7, threads=1)["P"].values
    assert len({tuple(run) for run in many}) == 70
    for runs, threads in ((1, 1), (3, 2), (70, 2), (41, 5)):
        assert (simulator.run(until=100, points=11, runs=runs, seed=7, threads=threads)["P"] == many[:runs]).all()
    finer = simulator.run(until=200, points=2001, runs=70, seed=7)["P"].values
    assert (finer[:, :1001:100] == many).all()
    assert (simulator.run(until=100, points=11, runs=70, seed=8)["P"] != many).any()


@pytest.mark.quick_cases(1)
def test_pauses_change_no_run(sampler, monkeypatch):
    simulator = sampler.compile((ROOT / "models/autorepressor.rxn").read_text())
    unpaused = simulator.run(until=300, runs=20, seed=7)
    monkeypatch.setattr("rxn.runtime.execution.worker.BUDGET", 300)
    assert simulator.run(until=300, runs=20, seed=7).identical(unpaused)


@pytest.mark.quick_cases(1)
def test_firings_are_counted_and_limited(sampler):
    simulator = sampler.compile("species X = 4; X -> 0 @ 1e3")
    assert simulator.run(until=1, seed=1, set={"X": 500}, max_firings=500).attrs["firings"] == 500
    with pytest.raises(rxn.SimulationError, match="limit of 499 firings"):
        simulator.run(until=1, seed=1, set={"X": 500}, max_firings=499)


@pytest.mark.quick_cases("next-reaction")
def test_fast_reactions_compete_fairly_late_in_a_run(sampler):
    """Their waits are far below the spacing of floats at that time."""
    text = "species S = 1, A, B, C; S -> A @ 1e-9; A -> B @ 1e12; A -> C @ 3e12"
    assert fits(sampler.final(text, "B", 1e11), stats.bernoulli(0.25))


@pytest.mark.quick_cases(1)
def test_an_endless_run_can_be_interrupted(sampler):
    def interrupt(share):
        if share > 0.1:
            raise KeyboardInterrupt

    simulator = sampler.compile("species X = 1; X -> 2 X @ 1")
    before = simulator.run(until=2, seed=1)
    with pytest.raises(KeyboardInterrupt):
        trajectories(compiled_model(simulator).ensemble(interrupt, until=100, seed=1))
    assert simulator.run(until=2, seed=1).identical(before)


@pytest.mark.quick_cases("rssa")
def test_the_checks_catch_a_rate_that_is_one_percent_off(sampler):
    text = "species X = 100, P; X -> 0 @ 1e-12; 0 => P @ 100 / (1 + (X - 100)^2)"
    assert not fits(sampler.final(text, "P", 1.01), stats.poisson(100))
