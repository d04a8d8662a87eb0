"""The leaping and Langevin methods, against closed forms and within their tolerance."""

import math

import numpy as np
import pytest
from scipy import stats
from support import ROOT, fits, has_mean, has_variance, simulator

import rxn

STOCHASTIC = [m.name for m in rxn.methods() if not m.exact and not m.spatial and m.name not in ("ode", "slow-scale")]
DISCRETE = [name for name in STOCHASTIC if name != "cle"]
every_method = pytest.mark.parametrize("method", STOCHASTIC)
FIXED = [("tau", {"tau": 0.5}), ("k-leap", {"firings": 15}), ("cle", {"tau": 0.5})]


def final(text, method, until, runs=2000, set=None, **options):
    return simulator(text, method, **options).run(until, points=2, runs=runs, seed=1, set=set).isel(time=-1)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("method", "options"), [(name, {}) for name in STOCHASTIC] + FIXED, ids=str)
def test_counts_stay_whole_and_conserved_near_zero(method, options):
    compiled = simulator("species A = 20, B, C; A -> B @ 10; A -> C @ 10", method, **options)
    for start, runs in ((20, 100_000), (5000, 1000)):
        data = compiled.run(1, points=5, runs=runs, seed=1, set={"A": start})
        assert data.to_array().min() >= 0
        assert abs(data["A"] + data["B"] + data["C"] - start).max() <= (1e-9 if method == "cle" else 0)
        assert data["A"].dtype.kind == ("f" if method == "cle" else "i")


@pytest.mark.quick_cases(1)
@every_method
def test_means_and_variances_are_within_the_tolerance(method):
    """A decay, a birth and death at equilibrium, and a steep Hill term that a falling count switches on."""
    text = """species A = 1e5, X = 5e4, P; A -> 0 @ 1; 0 <-> X @ 1e5, 2
        0 => P @ 1e5 * repress(A, 5e4, 12)"""
    data, left = final(text, method, 1, runs=4000), math.exp(-1)
    slack = 0.02 if method == "k-leap" else 0.002
    assert has_mean(data["A"], 1e5 * left, slack * 1e5 * left)
    assert has_variance(data["A"], 1e5 * left * (1 - left), 0.03 * 1e5 * left * (1 - left))
    assert has_variance(data["X"], 5e4 * (1 - left**4), 0.03 * 5e4)
    made = 1e5 / 12 * (math.log(math.exp(12) + 2**12) - math.log(1 + 2**12))
    assert has_mean(data["P"], made, slack * made)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("method", "option", "values"),
    [(name, "epsilon", (0.4, 0.1)) for name in STOCHASTIC]
    + [("tau", "tau", (0.2, 0.05)), ("cle", "tau", (0.4, 0.1)), ("k-leap", "firings", (10**7, 10**6))],
)
def test_the_error_falls_with_the_step(method, option, values):
    means = [final("species A = 1e8; A -> 0 @ 1", method, 2, 100, **{option: value})["A"].mean() for value in values]
    coarse, fine = (abs(float(mean) / (1e8 * math.exp(-2)) - 1) for mean in means)
    assert fine < coarse / 2.5
    assert fine < 0.11  # Euler's error over two lifetimes, in steps of a tenth of one


@pytest.mark.quick_cases("k-leap")
@every_method
def test_steps_stop_at_events_and_samples_and_follow_time(method):
    text = """param k = 1e6; species X, Y, Z, W; 0 -> X @ k; at 0.35: k = 0, Y = X
        0 => Z @ if time > 0.5 and time < 0.501 then 1e7 else 0; 0 => W @ 2e6 * time"""
    data = simulator(text, method).run(times=[0.123, 0.35, 1], runs=1000, seed=1)
    assert has_mean(data["X"], [123_000, 350_000, 350_000])
    assert has_variance(data["X"], [123_000, 350_000, 350_000])
    assert (data["Y"][:, 1] == data["X"][:, 2]).all()
    assert has_mean(data["Z"], [0, 0, 1e4])
    assert has_mean(data["W"][:, 2], 1e6, slack=2e3)


@pytest.mark.thorough
@pytest.mark.parametrize("method", DISCRETE)
def test_delays_and_triggers_stay_exact_beside_a_leaping_species(method):
    text = """param k = 50; species X, Y, B = 1e5; 0 <-> B @ 1e5, 1
        0 -> X @ 10 after 2; X -> 0 @ 1; 0 -> Y @ k; when Y >= 7: k = 0"""
    data = simulator(text, method).run(times=[2, 3], runs=2000, seed=1)
    assert not data["X"][:, 0].any()
    assert fits(data["X"][:, 1], stats.poisson(10 * (1 - math.exp(-1))))
    assert (data["Y"] == 7).all()


@pytest.mark.quick_cases(1)
@every_method
def test_a_faulty_rate_is_named(method):
    with pytest.raises(rxn.SimulationError, match=r"the rate of '0 => Y' is negative .* at time 0\.[45]"):
        final("species X, Y; 0 -> X @ 1e6; 0 => Y @ 5e5 - X", method, 1, runs=20)


@pytest.mark.quick_cases("hybrid")
@every_method
def test_a_large_model_is_not_unrolled_and_counts_its_firings(method):
    text = "species S[1..70] = 1e4; for i in 1..70: S[i] -> 0 @ 1"
    data = simulator(text, method, stats=True).run(0.5, points=2, runs=50, seed=1)
    left = data.isel(time=-1).to_array()
    assert has_mean(left.values.ravel(), 1e4 * math.exp(-0.5), 60 if method == "k-leap" else 6)
    assert np.allclose(data.attrs["reaction_firings"], (1e4 - left).sum("run"), rtol=0.02 * (method == "cle"), atol=0)


def test_implicit_steps_keep_the_noise_of_a_fast_equilibrium():
    text = "species A = 4000, B = 6000, C; A <-> B @ 3e5, 2e5; B -> C @ 1"
    data = simulator(text, "implicit-tau", stats=True).run(1, points=3, runs=2000, seed=1)
    left = math.exp(-0.6)
    for name, chance in (("A", 0.4 * left), ("B", 0.6 * left), ("C", 1 - left)):
        spread = 1e4 * chance * (1 - chance)
        assert has_mean(data[name][:, -1], 1e4 * chance, 0.003 * 1e4 * chance)
        assert has_variance(data[name][:, -1], spread, 0.03 * spread)
    assert data.attrs["leaps"] < 300 * 2000  # explicit ones would number a million a run


@pytest.mark.thorough
def test_implicit_steps_do_not_hold_an_oscillator_at_its_unstable_balance():
    text = """species P[1..3] = 1e5; for i in 1..3 {
        0 => P[i] @ 2e5 * repress(P[mod(i, 3) + 1], 1e5, 8); P[i] -> 0 @ 1 }"""
    assert final(text, "implicit-tau", 40, runs=200)["P[1]"].std() > 3e4


@pytest.mark.thorough
def test_the_hybrid_keeps_two_peaks():
    data = final((ROOT / "models/bursting_gene.rxn").read_text(), "hybrid", 100, runs=4000)
    # For a slow switch the protein, scaled between its two levels, has a beta law.
    share, law = (data["P"].values - 5000) / 45000, stats.beta(0.05, 0.05)
    assert fits(np.digitize(share, [0.05, 0.5, 0.95]), np.diff(law.cdf([0, 0.05, 0.5, 0.95, 1])))


@pytest.mark.thorough
def test_the_hybrid_fires_a_slow_reaction_against_its_integrated_propensity():
    text = "species X = 1e6, G = 1; X -> 0 @ 1; G + X -> X @ 2e-6"
    survives = math.exp(-2 * (1 - math.exp(-1)))
    assert has_mean(final(text, "hybrid", 1, 100_000, epsilon=0.3)["G"], survives, 0.003)
    assert not has_mean(final(text, "tau", 1, 100_000, epsilon=0.3)["G"], survives, 0.003)


SWITCHING = """species On, Off = 1, P = 3000, Q, R; Off <-> On @ 0.7, 1; On -> On + P @ 4e5; P -> 0 @ 8
    0 => Q @ 20 * repress(P, 2e4, 2); Q -> 0 @ 1"""
"""Runs leap while the gene is on and fire exactly while it is off, each at times of its own."""


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::rxn.ModelWarning")
@pytest.mark.parametrize(
    ("method", "options", "more"),
    [
        ("tau", {}, ""),
        ("hybrid", {}, "; at 1.3: P = 0"),
        ("tau", {}, "; On -> On + R @ 3 after 0.2; 0 -> (geometric(2)) R @ 2; 0 => Q @ time"),
        ("tau", {"tau": 0.01}, ""),
    ],
)
def test_a_run_is_the_same_whatever_the_other_lanes_do(method, options, more):
    compiled = simulator(SWITCHING + more, method, **options)
    many, fewer, alone = (compiled.run(4, points=9, runs=runs, seed=1, threads=1) for runs in (60, 21, 3))
    assert many.isel(run=slice(21)).equals(fewer)
    assert many.isel(run=slice(3)).equals(alone)
    assert many.equals(compiled.run(4, points=9, runs=60, seed=1, threads=20))  # too few for lanes on any thread


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["tau", "hybrid"])
def test_runs_that_pass_between_leaps_and_exact_firings_keep_their_distribution(method):
    """X rises from nothing to where leaps pay, and once its source is off it falls to where they do not."""
    text = "param k = 1e5; species X; 0 -> X @ k; X -> 0 @ 1; at 1: k = 0"
    data, peak = simulator(text, method).run(times=[1e-4, 1, 10], runs=3000, seed=1)["X"], 1e5 * (1 - math.exp(-1))
    assert fits(data[:, 0], stats.poisson(1e5 * (1 - math.exp(-1e-4))))
    assert has_mean(data[:, 1], peak, 2e-3 * peak)
    assert has_variance(data[:, 1], peak, 0.03 * peak)
    assert fits(data[:, 2], stats.poisson(peak * math.exp(-9)))


def test_the_langevin_equation_takes_real_amounts_and_is_the_same_in_lanes():
    compiled = simulator("volume 2; species A = 1000.5, B; 2 A -> B @ 0.004", "cle")
    many, one = (compiled.run(1, points=3, runs=runs, seed=1, threads=1) for runs in (2000, 1))
    assert many["A"][0, 0] == 1000.5
    assert (many["A"][0] == one["A"][0]).all()
    assert has_mean(many["A"][:, -1], 1000.5 / (1 + 0.002 * 1000.5), 1)


@pytest.mark.parametrize("method", ["cle", "ode"])
@pytest.mark.parametrize(
    ("text", "cause"),
    [("species X; 0 -> X @ 1 after 2", "delays"), ("species X; 0 -> X @ 1; let r = 2 * X; stop when r == 3", "'=='")],
)
def test_what_real_amounts_cannot_support_is_refused(method, text, cause):
    with pytest.raises(rxn.ModelError, match=f"(?s)cannot support {cause}.*use auto, direct"):
        rxn.compile(rxn.parse(text), method)


@pytest.mark.thorough
@pytest.mark.parametrize("arrow", ["-> {} @ 1e-12", "=> {} @ 1e-12 * S[i] * S[mod(i + 1, 8)] * S[mod(i + 2, 8)]^2"])
def test_laws_that_share_counts_do_not_compound_their_limits_on_the_step(arrow):
    taken, made = (" + ".join(f"S[mod(i + {n}, 8)]" for n in range(first, first + 4)) for first in (0, 4))
    text = f"species S[0..7] = 10000; for i in 0..7: {taken} {arrow.format(made)}"
    # Each count may move by about 75, and its variance grows by 80,000 in unit time: 14 leaps.
    assert simulator(text, "tau", stats=True).run(until=1, points=2, seed=1).attrs["leaps"] < 30


SWITCHED_ON = "species A = 10000, B; A -> 0 @ 1; 0 => B @ if A < 5000 and time < 0.75 then 10000 else 0"


@pytest.mark.thorough
@pytest.mark.parametrize("method", [*STOCHASTIC, "spatial-tau", "gmp"])
def test_a_rate_of_time_that_the_state_switches_on(method):
    space = "; space lattice 1, spacing 1" * (method not in STOCHASTIC)
    slack = 1e4 * math.log(2) * 0.03 / 2 if method == "k-leap" else 25  # its error is of first order
    assert has_mean(final(SWITCHED_ON + space, method, 2, 100)["B"].values.ravel(), 1e4 * (0.75 - math.log(2)), slack)
    text = "species G = 1, H, B; G -> H @ 0.1; H -> H + B @ if time < 10 then 100 else 0"
    if method != "cle":
        assert has_mean(final(text + space, method, 20, 4000)["B"].values.ravel(), 1000 / math.e, 2)


@pytest.mark.thorough
@every_method
def test_steps_shorten_before_a_threshold(method):
    text = """species A = 1e6, B, C, D; 0 -> A @ 1e4; when A > 1005000: B = A - 1e6
        when A > 1007000 and A < 1007020 and time < 5: C = 1
        0 => D @ if A > 1002000 and A < 1003000 then 1000 else 0"""
    data = final(text, method, 1, 200)
    assert abs(data["B"] - 5001).max() < 6
    assert data["C"].all()
    assert has_mean(data["D"], 100, 1)


@pytest.mark.thorough
@pytest.mark.parametrize("method", DISCRETE)
def test_no_leap_passes_over_an_equality(method):
    assert final("species A = 1000, B; 0 -> A @ 1000; when A == 2000: B = 1", method, 2, 500)["B"].all()


@pytest.mark.parametrize(("method", "options"), FIXED[:2], ids=str)
def test_fixed_leaps_refuse_an_equality(method, options):
    with pytest.raises(rxn.ModelError, match="cannot support '=='"):
        simulator("species A; 0 -> A @ 1000; when A == 2000: A = 0", method, **options)


@pytest.mark.thorough
def test_implicit_steps_keep_the_noise_that_a_law_feels():
    text = "species A = 1e4, B = 1e4, C; A -> B @ 100; B -> A @ 100; 0 => C @ (A - B)^2 / 100"
    assert has_mean(final(text, "implicit-tau", 1, 20)["C"], 200, 4)


def test_gmp_diffuses_in_a_short_run():
    data = final("space lattice 2, spacing 1; region l = x < 1; species A = 1e5 in l; diffuse A @ 0.01", "gmp", 10, 20)
    assert has_mean(data["A"][:, 1], 5e4 * (1 - math.exp(-0.2)), 30)


@pytest.mark.thorough
@every_method
def test_steps_shorten_before_a_kink(method):
    made = final("species A, B; 0 -> A @ 1e4; 0 => B @ 10 * max(0, 1000 - abs(A - 5e5))", method, 100, 100)["B"]
    assert has_mean(made, 1000, 20)
    assert made.std() < 60
