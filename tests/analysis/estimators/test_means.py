import math

import numpy as np
import pytest
from scipy.stats import poisson
from support import simulator

import rxn
from rxn.analysis.estimators import tasks
from rxn.analysis.estimators.sums import Sums

WAYS = {
    "plain": ("auto", {}),
    "av-ssa": ("direct", {"estimator": "antithetic"}),
    "av-rssa": ("rssa", {"estimator": "antithetic"}),
    "mlmc": ("auto", {"estimator": "mlmc", "steps": [4, 16]}),
}
every_way = pytest.mark.parametrize(("method", "options"), WAYS.values(), ids=WAYS)
DECAY = "param k = 2, b = 0; species X = 3; X -> 0 @ k; 0 -> X @ b"


@pytest.mark.thorough
@every_way
@pytest.mark.parametrize(
    ("name", "means"),
    [
        ("potassium_channel", {"S1": 81.135, "S2": 80.324, "S3": 79.644, "S4": 79.387, "S5": 79.511}),
        ("cyclical", {"S1": 93.847, "S2": 93.440, "S3": 92.713}),
        ("michaelis_menten", {"S": 73.023, "E": 46.699}),
    ],
)
def test_means_of_the_papers(example, agrees, name, means, method, options):
    found = rxn.mean(example(name, method), list(means), tolerance=0.15, seed=1, **options)
    assert agrees(found, list(means.values()), 1e-3)
    assert 0.12 < found.stderr.max() <= 0.15


@pytest.mark.quick_cases("av-ssa", "mlmc")
@every_way
def test_the_law_is_exact_where_leaps_go_negative(agrees, method, options):
    model, settings = simulator(DECAY, method), {"k": 3, "X": 4}
    found = rxn.mean(model, ["X", "X == 0"], until=1, points=4, tolerance=0.004, set=settings, seed=1, **options)
    left = np.exp(-3 * np.array(found.axes["time"]))
    assert agrees(found, [4 * left, (1 - left) ** 4])


@every_way
def test_a_faulty_rate_is_named(method, options):
    with pytest.raises(rxn.SimulationError, match=r"the rate of 'X -> 0' is negative"):
        rxn.mean(simulator(DECAY, method), ["X", "X == 0"], until=1, tolerance=1, set={"k": -1}, **options)


def test_shared_bounds_hold_for_a_law_with_a_peak_and_one_that_would_go_negative(agrees):
    model = simulator("species X, P; 0 => X @ 5 * (3 - X); 0 => P @ 9 / (1 + 8 * (X - 1)^2)", "rssa")
    found = rxn.mean(model, ["X", "P"], until=0.3, runs=40_000, estimator="antithetic", seed=1)
    filled = 1 - np.exp(-5 * (np.arange(1000) + 0.5) * 0.3e-3)
    rates = sum(math.comb(3, x) * filled**x * (1 - filled) ** (3 - x) * 9 / (1 + 8 * (x - 1) ** 2) for x in range(4))
    assert agrees(found, [3 * (1 - math.exp(-1.5)), 0.3 * rates.mean()])
    with pytest.raises(rxn.SimulationError, match=r"'0 => X' is negative"):
        rxn.mean(model, ["X", "P"], until=1, estimator="antithetic", set={"X": 4})


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("level", [0.5, 400])
def test_shared_bounds_keep_the_distribution_of_scarce_and_of_plentiful_counts(agrees, level):
    """The first is left to the factored search, and the second mostly to the alias search."""
    model = simulator("param a = 1; species X, Y; 0 -> X @ 20 * a; X -> Y @ 20; Y => 0 @ 10 * Y", "rssa")
    times, means = np.array([0.1, 2]), {}
    means["X"], means["Y"] = level * (1 - np.exp(-20 * times)), 2 * level * (1 - np.exp(-10 * times)) ** 2
    cuts = [(name, cut) for name in means for cut in np.unique(poisson.ppf([0.1, 0.5, 0.9], means[name][:, None]))]
    questions = [f"{name} <= {cut:g}" for name, cut in cuts]
    runs = 1000 if level > 1 else 40_000
    found = rxn.mean(model, questions, times=times, runs=runs, estimator="antithetic", set={"a": level}, seed=1)
    assert agrees(found, [poisson.cdf(cut, means[name]) for name, cut in cuts], 1e-3)


def test_paths_that_part_for_want_of_shared_bounds_stay_exact(agrees):
    """One path often has A and the other B, so that the fast reaction has a bound, though neither can fire it."""
    model = simulator("species A = 1, B, X; A <-> B @ 1, 1; A + B -> A + B + X @ 1e7; A -> A + X @ 5", "rssa")
    found = rxn.mean(model, ["A", "X"], times=[0.5, 2], runs=4000, estimator="antithetic", seed=1)
    times = np.array([0.5, 2])
    assert agrees(found, [(1 + np.exp(-2 * times)) / 2, 2.5 * (times + (1 - np.exp(-2 * times)) / 2)])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("method", "least_gain"), [("direct", 3), ("rssa", 1.2)])
def test_antithetic_pairs_lower_the_variance(example, method, least_gain):
    found = rxn.mean(example("production_decay", method), "mRNA", runs=10_000, estimator="antithetic", seed=1)
    variance = 40 * (1 - math.exp(-5))
    assert (found.method, found.runs) == ({"direct": "av-ssa", "rssa": "av-rssa"}[method], 10_000)
    assert variance / 10_000 / found.stderr**2 > least_gain


def test_a_plain_mean_is_that_of_the_same_runs():
    model = simulator(DECAY)
    runs = model.run(until=1, runs=1000, seed=3)["X"].values[:, -1]
    found = rxn.mean(model, "X", until=1, runs=1000, seed=3)
    assert (found.value, found.stderr) == pytest.approx((runs.mean(), runs.std(ddof=1) / math.sqrt(1000)))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("way", ["plain", "av-ssa", "mlmc"])
def test_timed_events_and_rates_are_supported(agrees, way):
    method, options = WAYS[way]
    text = "param k = 0; species X, Y; 0 => Y @ 2 * time + k; X -> 0 @ 1; at 0.7: X = X + 50; every 1: k = k + 3"
    found = rxn.mean(simulator(text, method), ["X", "Y"], times=[0.7, 1.3, 2], tolerance=0.05, seed=1, **options)
    assert agrees(found, [50 * np.exp([0, -0.6, -1.3]), [0.49, 1.69 + 0.9, 4 + 3]])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("text", "method", "feature", "refusing"),
    [
        ("species X; 0 -> X @ 6 after 0.5", "auto", "delays", ["mlmc"]),
        ("species X; 0 -> X @ 3; stop when X == 99", "auto", "'when'", ["mlmc"]),
        ("space lattice 3, spacing 1; species X; diffuse X @ 1; 0 -> X @ 1", "auto", "space", ["mlmc", "antithetic"]),
        ("species X; 0 -> X @ 3", "tau", "the approximate method 'tau'", ["mlmc", "antithetic"]),
        ("species X; 0 => X @ 6 * time", "rssa", "rates that depend on time", ["antithetic"]),
    ],
)
def test_plain_takes_what_others_refuse(agrees, text, method, feature, refusing):
    model = simulator(text, method)
    assert agrees(rxn.mean(model, "X", until=1, runs=2000, seed=1), 3)
    for estimator in refusing:
        with pytest.raises(rxn.ModelError, match=f"(?s)'{estimator}' cannot support {feature}.*hint: use"):
            rxn.mean(model, "X", until=1, tolerance=1, estimator=estimator)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{}, {"exact": False}, {"allot": "scaling"}], ids=str)
@pytest.mark.filterwarnings("ignore:.*kurtosis")
def test_multilevel_picks_levels_that_save_work(example, agrees, options):
    found = rxn.mean(example("dimer_expression"), "D", tolerance=6, estimator="mlmc", seed=1, **options)
    assert agrees(found, 3714.8, 3)
    assert found.stderr <= 6
    assert sum(level["mean"] for level in found.levels) == pytest.approx(found.value)
    assert len(found.levels) > 1
    if not options:
        assert found.levels[-1]["steps"].startswith("exact")
        plain_firings = 17_000 * (1100 / 6) ** 2
        assert found.firings < plain_firings / 20


def test_leaps_alone_report_their_bias():
    model, asked = simulator(DECAY), {"until": 1, "tolerance": 0.1, "set": {"X": 1000, "k": 1}, "seed": 1}
    with pytest.warns(rxn.ModelWarning, match="the bias of leaps"):
        found = rxn.mean(model, "X", estimator="mlmc", exact=False, steps=[8, 32], **asked)
    assert abs(found.value - 1000 * (1 - 1 / 32) ** 32) < 0.4
    assert found.details["bias"] == pytest.approx(1000 / math.e - found.value, rel=0.15)


@pytest.mark.thorough
def test_a_stiff_model_is_not_led_astray_by_unstable_leaps(agrees):
    model = simulator("species A = 300, B; A <-> B @ 100, 200")
    with pytest.warns(rxn.ModelWarning, match="save no work"):
        assert agrees(rxn.mean(model, "B", until=1, tolerance=0.5, estimator="mlmc", seed=1), 100)


@pytest.mark.thorough
def test_a_level_of_high_kurtosis_is_doubted(monkeypatch):
    monkeypatch.setattr(tasks, "_MAX_CHECKING_SAMPLES", 64)  # as in a costly model; more runs would settle the doubt
    model = simulator("species X = 1, Y; X -> 0 @ 1; 0 => Y @ 100 * X * (time < 0.01)")
    with pytest.warns(rxn.ModelWarning, match=r"level '.*' is doubtful.*kurtosis"):
        rxn.mean(model, "Y > 4", until=0.01, tolerance=0.01, estimator="mlmc", steps=[1], set={"X": 1}, seed=1)


def test_a_rare_outcome_is_waited_for_and_one_never_seen_is_flagged(agrees):
    model = simulator(DECAY)
    found = rxn.mean(model, "X == 3", until=1, tolerance=0.01, seed=1)
    assert 0 < found.stderr < found.value / 3
    assert agrees(found, math.exp(-6))
    with pytest.warns(rxn.ModelWarning, match="'X == 3' was the same in all"):
        rxn.mean(model, "X == 3", until=9, tolerance=0.01, seed=1)


def test_sums_merge_to_those_of_all_the_rows():
    rows = 1e6 + np.random.default_rng(1).exponential(size=(500, 2))
    merged = Sums.of(rows[:7]).merged(Sums.of(rows[7:300])).merged(Sums.of(rows[300:]))
    deviations = rows - rows.mean(axis=0)
    assert np.allclose(merged.variance, rows.var(axis=0, ddof=1))
    assert np.allclose(merged.kurtosis, (deviations**4).mean(axis=0) / rows.var(axis=0) ** 2)


@pytest.mark.thorough
@pytest.mark.parametrize("condition", ["time > 0.3 and time < 0.31", "X > 3000 and X < 3101"])
def test_the_exact_level_stays_where_all_leaps_would_miss_a_pulse(condition, agrees):
    model = simulator(f"species X, A; 0 -> X @ 1e4; 0 => A @ 1e4 + (if {condition} then 1e5 else 0)")
    with pytest.warns(rxn.ModelWarning, match="the exact level is kept"):
        found = rxn.mean(model, "A", until=1, estimator="mlmc", exact=False, steps=[1, 4], tolerance=20, seed=1)
    assert agrees(found, 11_000)
