"""The slow-scale SSA, against the master equation."""

import math

import pytest
from scipy import stats
from support import fits, follows, has_mean, has_normal_spread, simulator

import rxn

pytestmark = pytest.mark.filterwarnings("error::rxn.ModelWarning")

ENZYME = "param fast = 10000; species E = 10, S = 100, C, P; E + S <-> C @ fast / 100, fast; C -> E + P @ 0.1"
STIFF = {
    "dimerisation": "species A = 12, B, C; 2 A <-> B @ f / 8, f; A -> 0 @ 0.3; B -> C @ 0.5",
    "two enzymes": """species E = 2, F = 1, S = 6, P, C, D
        E + S <-> C @ f / 4, f; C -> E + P @ 2; F + P <-> D @ f, f; D -> F + S @ 1""",
    "shared enzyme": """species E = 3, S = 10, I = 4, C, D, P
        E + S <-> C @ f / 4, f; E + I <-> D @ f, f / 2; C -> E + P @ 3""",
    "chain": "species A = 8, B, C, P; A <-> B @ f, 2 * f; B <-> C @ f, f / 2; C -> P @ 1",
    "balanced cycle": "species A = 6, B, C; A <-> B @ f, f; B <-> C @ 2 * f, f; C <-> A @ f, 2 * f; A -> 0 @ 2",
    "slow pair beside a fast one": "species A = 8, B, C; A <-> B @ f, f; B <-> C @ 2, 1",
    "joined by a slow reaction": "species A = 4, B, C = 3, D, P; A <-> B @ f, f; C <-> D @ f, 2 * f; B + D -> P @ 2",
    "open": "species A, B; 0 -> A @ 3; A <-> B @ f, f / 2; B -> 0 @ 1",
    "promoter": "species G = 1, H, M; G + M <-> H @ f, 2 * f; G -> G + M @ 6; M -> 0 @ 0.5",
    "switched catalyst": "species K = 1, A = 6, B, P; K -> 0 @ 1; K + A -> K + B @ f; B -> A @ f; B -> P @ 1",
    "custom laws": """species A = 9, B, P; A => B @ f * A / (2 + A); B -> A @ f / 4
        B => P @ if B > 3 then 8 else 0""",
    "third order": "species A = 12, B, P; 3 A <-> B @ f / 20, f; B -> P @ 1",
}


def final(text, until=1, runs=5000, **options):
    return simulator(text, "slow-scale").run(until, points=3, runs=runs, seed=1, **options).isel(time=-1)


def test_the_enzyme():
    data = final(ENZYME, 100)
    assert has_mean(data["P"], 42.21, 0.005)
    assert has_normal_spread(data["P"], 5.45)
    assert (data["E"] + data["C"] == 10).all()
    assert (data["S"] + data["C"] + data["P"] == 100).all()
    assert data.attrs["firings"] < 60 * 5000  # an exact run has 8 million


@pytest.mark.thorough
@pytest.mark.parametrize("name", STIFF)
def test_every_count_follows_the_master_equation(name):
    """The master equation is solved at a milder stiffness, which is as near to the limit as the test can tell."""
    text = "param f = 1e7\n" + STIFF[name]
    data, exact = final(text, max_firings=10**5), rxn.distribution(rxn.parse(text), until=1, points=2, set={"f": 1000})
    for species in data:
        assert follows(data[species].values, exact[species]), species
    assert data.attrs["firings"] < 2000 * 5000


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("text", "culprit"),
    [
        ("species E = 3, S = 20, C, P; E + S <-> C @ 1, 10; C -> E + P @ 5", r"E \+ S -> C"),
        ("species G = 1, H, P; G <-> H @ 20, 20; H -> H + P @ 100; P -> 0 @ 5", "G -> H"),  # it bunches the firings
        ("species A = 3, B, C; A <-> B @ 200, 100; B <-> C @ 200, 100; C <-> A @ 200, 100", "->"),  # a driven cycle
        ("species A = 20; A -> 0 @ 1", "A -> 0"),
    ],
)
def test_where_the_scales_are_not_apart_it_warns_and_stays_right(text, culprit):
    with pytest.warns(rxn.ModelWarning, match=f"(?s)time scales are not apart.*{culprit}.*use the method auto"):
        data = final(text, runs=3000)
    exact = rxn.distribution(rxn.parse(text), until=1, points=2)
    assert all(follows(data[species].values, exact[species]) for species in data)


def test_the_values_that_are_set_decide_what_is_fast():
    with pytest.warns(rxn.ModelWarning, match="not apart"):
        final(ENZYME, 10, 100, set={"fast": 1})


@pytest.mark.thorough
def test_samples_show_a_transient_and_then_independent_draws():
    compiled = simulator("species A = 20, B; A <-> B @ 1e6, 1e6", "slow-scale")
    data = compiled.run(times=[0, 5e-7, 1, 1 + 2.5e-7, 2], runs=10_000, seed=1)["B"].values
    assert not data[:, 0].any()
    assert fits(data[:, 1], stats.binom(20, (1 - math.exp(-1)) / 2))
    assert fits(data[:, 4], stats.binom(20, 0.5))
    assert has_mean((data[:, 2:3] - 10) * (data[:, 3:] - 10), [5 * math.exp(-0.5), 0], 0.01)


@pytest.mark.thorough
def test_what_leaves_before_the_equilibrium_is_reached_is_not_lost():
    with pytest.warns(rxn.ModelWarning, match="gains little"):
        data = final("species A = 50, B, P; A <-> B @ 1e6, 1e-3; A -> P @ 5e3", runs=4000)
    assert fits(data["P"], stats.binom(50, 5e3 / 1.005e6))


@pytest.mark.thorough
def test_events_delays_and_rates_of_time():
    text = """param k = 1e7; species A = 40, B, Seen, Late, T; A <-> B @ k, 1e7
        at 0.5: Seen = B, k = 3e7; B -> B + Late @ 0.2 after 0.75; B -> B + T @ time"""
    data = final(text, runs=1000)
    assert fits(data["Seen"], stats.binom(40, 0.5))
    assert fits(data["B"], stats.binom(40, 0.75))
    assert fits(data["Late"], stats.poisson(20 * 0.2 * 0.25))
    assert fits(data["T"], stats.poisson(20 / 8 + 30 * 3 / 8))


@pytest.mark.thorough
def test_a_trigger_is_averaged_over_only_while_no_fast_firing_can_meet_it():
    text = "species A = 12, B; A <-> B @ 1e7, 1e7; B -> 0 @ 2; stop when A + B == 6"
    assert has_mean(final(text, 20, 2000)["stop_time"], sum(1 / n for n in range(7, 13)))
    with pytest.warns(rxn.ModelWarning, match="not apart"):
        data = final("species A = 8, B; A <-> B @ 1e4, 1e4; stop when B == 8", runs=500)
    assert (data["B"] == 8).all()


@pytest.mark.thorough
def test_many_pairs_are_averaged_one_by_one():
    text = "species A[1..30] = 10, B[1..30]; for i in 1..30 { A[i] <-> B[i] @ 1e7, 1e7; B[i] -> 0 @ 2 }"
    data = final(text, runs=200)
    assert fits([data[f"B[{i}]"].values for i in range(1, 31)], stats.binom(10, math.exp(-1) / 2))


def test_a_run_depends_on_its_seed_and_number_alone():
    one, two = (final(ENZYME, 100, 2000, threads=threads) for threads in (1, 3))
    assert one.equals(two)


@pytest.mark.thorough
def test_a_faulty_rate_is_named():
    with pytest.raises(rxn.SimulationError, match="the rate of '0 => P' is negative"):
        final("species A = 10, B, P; A <-> B @ 1e5, 1e5; 0 => P @ 8 - B", runs=10)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("space lattice 2, spacing 1; species A = 1; A -> 0 @ 1", "has a space"),
        ("species A[1..2001] = 1; for i in 1..2001: A[i] -> 0 @ 1", "over 2,000 reactions"),
    ],
)
def test_what_it_cannot_do_is_refused(text, cause):
    with pytest.raises(rxn.ModelError, match=cause):
        rxn.compile(rxn.parse(text), "slow-scale")
