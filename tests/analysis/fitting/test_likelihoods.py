"""Likelihoods against closed forms, and against a forward algorithm on dense matrices."""

import math

import numpy as np
import pandas
import pytest
from scipy import linalg, special, stats
from support import SHARED, is_within, needs_shared

import rxn

pytestmark = pytest.mark.filterwarnings("ignore:notice:rxn.ModelWarning")

BIRTH_DEATH = rxn.parse("param k = 10, d = 0.5; species X = 3; 0 -> X @ k; X -> 0 @ d")
BIRTH = rxn.parse("param k = 3; species X; 0 -> X @ k")
TIMES, COUNTS = [0.5, 1, 1, 2.5, 4], [7, 12, 10, 15, 23]
NOISY = pandas.DataFrame({"time": TIMES, "y": COUNTS})
STATES = np.arange(90)


def forward(weight, first=STATES == 3, times=TIMES, counts=COUNTS):
    generator = np.diag(np.full(89, 10.0), 1) + np.diag(0.5 * STATES[1:], -1)
    generator -= np.diag(generator.sum(axis=1))
    law = 1.0 * first
    for span, seen in zip(np.diff(times, prepend=0), counts, strict=True):
        law = law @ linalg.expm(generator * span) * weight(seen)
    return math.log(law.sum())


def agrees(found, expected):
    assert found.stderr < 0.1
    return is_within(found.value, expected, found.stderr * 1.5, slack=1e-6)


def table(**columns):
    return pandas.DataFrame(columns)


NOISES = {
    "normal(X, 2)": lambda y: stats.norm.pdf(y, STATES, 2),
    "poisson(X / 2 + 3)": lambda y: stats.poisson.pmf(y, STATES / 2 + 3),
    "binomial(X, 0.8)": lambda y: stats.binom.pmf(y, STATES, 0.8),
    "X - normal(1, 2)": lambda y: stats.norm.pdf(y, STATES - 1, 2),
    "(X + 1) * lognormal(0, 0.3)": lambda y: stats.lognorm.pdf(y, 0.3, scale=STATES + 1),
}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("estimator", ["particle", "fsp"])
@pytest.mark.parametrize("noise", NOISES)
def test_the_likelihood_is_that_of_the_forward_algorithm(noise, estimator):
    found = rxn.likelihood(BIRTH_DEATH, NOISY, noise={"y": noise}, estimator=estimator, seed=1)
    assert agrees(found, forward(NOISES[noise]))


def test_the_filter_is_unbiased_with_few_particles():
    options = {"noise": {"y": "normal(X, 2)"}, "particles": 5, "repeats": 1500, "seed": 1, "threads": 1}
    with pytest.warns(rxn.ModelWarning, match="collapses|differ widely"):
        found = rxn.likelihood(BIRTH_DEATH, NOISY, **options)
    exact = forward(NOISES["normal(X, 2)"])
    assert agrees(found, exact)
    assert np.mean(found.details["passes"]) < exact - 0.3


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["rssa", "next-reaction", "tau"])
def test_the_filter_drives_any_method(method):
    found = rxn.likelihood(BIRTH_DEATH, NOISY, noise={"y": "normal(X, 2)"}, method=method, seed=1)
    assert agrees(found, forward(NOISES["normal(X, 2)"]))


@pytest.mark.parametrize("estimator", ["particle", "fsp"])
def test_a_stationary_start(estimator):
    options = {"noise": {"y": "normal(X, 2)"}, "start": "stationary", "estimator": estimator, "seed": 1}
    found = rxn.likelihood(BIRTH_DEATH, table(time=[0, 1, 2], y=[17, 22, 19]), **options)
    assert agrees(found, forward(NOISES["normal(X, 2)"], stats.poisson.pmf(STATES, 20), [0, 1, 2], [17, 22, 19]))


@pytest.mark.parametrize("estimator", ["particle", "fsp"])
def test_series_doses_and_empty_cells(estimator):
    data = table(time=[2, 1, 1, 1.5, 3], series=list("aabbb"), k=[None, 2, 1, None, None], X=[5, 2, 0, None, 3])
    found = rxn.likelihood(BIRTH, data, estimator=estimator, seed=1)
    assert agrees(found, stats.poisson.logpmf([2, 3, 0, 3], [2, 2, 1, 2]).sum())


def test_doses_with_no_series_are_separate_runs_unless_that_is_unclear():
    found = rxn.likelihood(BIRTH, table(time=[1, 2, 1, 2], k=[1, 1, 4, 4], X=[1, 1, 5, 7]))
    assert agrees(found, stats.poisson.logpmf([1, 0, 5, 2], [1, 1, 4, 4]).sum())
    with pytest.raises(rxn.ModelError, match="'k' changes within one time series"):
        rxn.likelihood(BIRTH, table(time=[1, 2, 3], k=[1, 1, 4], X=[1, 1, 5]))


@pytest.mark.parametrize("estimator", ["particle", "fsp"])
def test_snapshots_are_independent_cells(estimator):
    data = table(time=[1, 1, 2, 2, 1], k=[3, 3, 3, 1, 3], X=[2, 4, 3, 1, 2])
    found = rxn.likelihood(BIRTH, data, snapshots=True, estimator=estimator, seed=1)
    assert agrees(found, stats.poisson.logpmf(data.X, data.k * data.time).sum())


def test_improbable_data_keep_their_exact_likelihood():
    assert agrees(rxn.likelihood(BIRTH, table(time=[1], X=[120])), stats.poisson.logpmf(120, 3))
    options = {"snapshots": True, "start": "stationary"}
    found = rxn.likelihood(BIRTH_DEATH, table(time=[0, 0], X=[20, 95]), **options)
    assert agrees(found, stats.poisson.logpmf([20, 95], 20).sum())


def birth_seen_as(y):
    return special.logsumexp(stats.poisson.logpmf(np.arange(300), 3) + stats.norm.logpdf(y, np.arange(300), 1))


@pytest.mark.parametrize("snapshots", [False, True])
def test_an_outlier_keeps_its_exact_likelihood_or_is_warned_of(snapshots):
    options = {"noise": {"y": "normal(X, 1)"}, "estimator": "fsp", "snapshots": snapshots}
    assert agrees(rxn.likelihood(BIRTH, table(time=[1], y=[70]), **options), birth_seen_as(70))
    assert agrees(
        rxn.likelihood(BIRTH, table(time=[1], X=[1]), set={"k": 110}, snapshots=snapshots), stats.poisson.logpmf(1, 110)
    )
    found = rxn.likelihood(BIRTH_DEATH, table(time=[0], X=[150]), start="stationary", snapshots=snapshots)
    assert agrees(found, stats.poisson.logpmf(150, 20))
    with pytest.warns(rxn.ModelWarning, match="too improbable to compute"):
        assert rxn.likelihood(BIRTH, table(time=[1], y=[250]), **options).value == -math.inf


def test_states_that_only_a_later_row_needs_are_kept():
    data, noise = table(time=[1, 1.001], y=[None, 60], z=[1, None]), {"y": "binomial(X, 0.9)", "z": "normal(0, 1)"}
    found = rxn.likelihood(BIRTH, data, noise=noise, estimator="fsp")
    assert agrees(found, stats.poisson.logpmf(60, 2.7 * 1.001) + stats.norm.logpdf(1))


def test_a_known_error_may_be_empty_where_its_column_is():
    data = table(time=[1, 1], series=[1, 2], y=[2, None], error=[1, None], X=[None, 5])
    found = rxn.likelihood(BIRTH, data, noise={"y": "normal(X, error)"}, estimator="fsp")
    assert agrees(found, birth_seen_as(2) + stats.poisson.logpmf(5, 3))


def test_a_column_named_after_an_input_is_not_used():
    model, data = rxn.parse("input u from (0, 2), (4, 2); species X; 0 -> X @ u"), table(time=[1], u=[2.1], X=[2])
    with pytest.warns(rxn.ModelWarning, match="are not used: 'u'"):
        assert agrees(rxn.likelihood(model, data, snapshots=True), stats.poisson.logpmf(2, 2))


def test_a_value_with_no_standard_error_prints():
    assert str(rxn.likelihood(BIRTH_DEATH, NOISY, noise={"y": "normal(X, 2)"}, repeats=1, seed=1)).endswith("± nan")


def test_snapshots_with_noise_after_a_stimulus():
    model = rxn.parse("param k = 4; species X; 0 -> X @ k; X -> 0 @ 1; at 0: k = 12")
    data = table(time=[0, 1, 1, 3], y=[1, 6, 2, 7])
    found = rxn.likelihood(model, data, noise={"y": "binomial(X, 0.5)"}, snapshots=True, start="stationary")
    assert found.estimator == "fsp"
    assert agrees(found, stats.poisson.logpmf(data.y, (12 - 8 * np.exp(-data.time)) / 2).sum())


def test_with_ode_the_likelihood_is_that_of_the_noise():
    data = table(time=[0.5, 2, 4], y=[7.5, 13, 18], error=[1, 2, 0.5])
    options = {"noise": {"y": "normal(X, scale * error)"}, "set": {"scale": 2}, "method": "ode"}
    found = rxn.likelihood(BIRTH_DEATH, data, **options)
    expected = stats.norm.logpdf(data.y, 20 - 17 * np.exp(-data.time / 2), 2 * data.error).sum()
    assert (found.value, found.stderr) == (pytest.approx(expected, abs=1e-5), 0)
    steady = rxn.likelihood(BIRTH_DEATH, data, start="stationary", **options)
    assert steady.value == pytest.approx(stats.norm.logpdf(data.y, 20, 2 * data.error).sum(), abs=1e-3)


def increments(means):
    return stats.poisson.logpmf([1, 3, 2], means).sum()


CARRIED = {
    "delays": ("species X, Y; 0 -> X @ 2 after 0.5; 0 -> Y @ 100 after 1", None, increments([1, 2, 2])),
    "events": ("param k = 1; species X; 0 -> X @ k; at 1.5: k = 3", None, increments([1, 2, 3])),
    "time": ("species X; 0 -> X @ time", None, increments([0.5, 1.5, 2.5])),
    "start": ("species X; 0 -> X @ 1", -1, increments([2, 1, 1])),
    "variables": ("variable v; v' = 1; species X; 0 -> X @ v", None, increments([0.5, 1.5, 2.5])),
    "inputs": ("input u from (0, 0), (4, 4); species X; 0 -> X @ u", None, increments([0.5, 1.5, 2.5])),
    "draws": (
        "param k = gamma(2, 1); species X; 0 -> X @ k",
        None,
        stats.nbinom.logpmf(6, 2, 1 / 4) + stats.multinomial.logpmf([1, 3, 2], 6, [1 / 3] * 3),
    ),
    "space": ("space lattice 3, spacing 1; species X; diffuse X @ 1; 0 -> X @ 1", None, increments([3, 3, 3])),
}


@pytest.mark.quick_cases("delays")
@pytest.mark.parametrize("feature", CARRIED)
def test_the_whole_state_of_a_particle_is_carried_from_row_to_row(feature):
    text, start, expected = CARRIED[feature]
    found = rxn.likelihood(rxn.parse(text), table(time=[1, 2, 3], X=[1, 4, 6]), particles=2000, start=start, seed=1)
    assert agrees(found, expected)


def test_a_collapse_names_its_row(folder):
    (folder / "counts.csv").write_text("Counts of day 1\nTime;X;note\n1;2;a\n\n2;1;b\n3;9;c\n")
    for options, words in (({"particles": 100}, "the filter collapses"), ({}, "the model cannot give the values")):
        with pytest.warns(rxn.ModelWarning) as caught:
            assert rxn.likelihood(BIRTH, "counts.csv", seed=1, **options).value == -math.inf
        assert "are not used: 'note'" in str(caught[0].message)
        assert f"{words} at counts.csv, line 5 (time 2)" in str(caught[1].message)
    with pytest.warns(rxn.ModelWarning, match=r"collapses at the DataFrame, row 1 \(time 1\), where one particle"):
        rxn.likelihood(BIRTH_DEATH, table(time=[0.5, 1, 2], y=[7, 300, 14]), noise={"y": "normal(X, 2)"}, seed=1)


def test_particles_that_explode_are_dropped_and_told_of():
    model = rxn.parse("species A = 1, X; A -> X @ 1; X -> 2 X @ 1000")
    with pytest.warns(rxn.ModelWarning, match="passed 500 firings"):
        found = rxn.likelihood(model, table(time=[1, 2], A=[1, 1]), particles=200, max_firings=500, seed=1)
    assert agrees(found, -2)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"t": [1], "X": [1]}, {}, "no column 'time'"),
        ({"time": [1], "x": [1]}, {}, "nothing is observed"),
        ({"time": [1, None], "X": [1, 2]}, {}, "row 1 needs a finite number in the column 'time'"),
        ({"time": [-1], "X": [1]}, {}, "comes before runs start"),
        ({"time": [1], "X": [1.5]}, {}, "1.5 is no count"),
        ({"time": [1], "X": [1e19]}, {}, "is no count"),
        ({"time": [1], "X [nM]": [1]}, {}, "not converted"),
        ({"time": [1], "X": [1]}, {"method": "ode"}, "cannot be seen exactly"),
        ({"time": [1], "X": [1], "k": [1]}, {"set": {"k": 2}}, "is set and is a column"),
        ({"time": [1], "X": [1]}, {"noise": {"Y": "normal(X, 1)"}}, "no column 'Y'"),
        ({"time": [1], "X": [1]}, {"noise": {"X": "normal(X)"}}, r"normal\(mean, sd\)"),
        ({"time": [1], "X": [1]}, {"noise": {"X": "normal(X, sigma)"}}, "sigma"),
        ({"time": [1], "X": [1]}, {"noise": {"X": "abs(normal(X, 1))"}}, "density of the noise"),
        ({"time": [0], "X": [0]}, {"noise": {"X": "normal(X, X)"}}, "has no spread"),
        ({"time": [1], "X": [1]}, {"start": "stationary", "set": {"k": -1}}, "negative"),
        ({"time": [1], "X": [1]}, {"start": "stationary", "noise": {"X": "X / initial(X)"}}, "the declared value"),
        ({"time": [1], "X": [1]}, {"start": "steady"}, "start must be"),
    ],
)
def test_bad_input_is_refused_by_name(columns, options, message):
    with pytest.raises(rxn.Error, match=message):
        rxn.likelihood(BIRTH, table(**columns), **options)


@needs_shared
def test_the_published_likelihood_of_the_plague_in_eyam():
    model = rxn.parse("species S = 254, I = 7, R; S + I -> 2 I @ 0.0196; I -> R @ 3.2")
    assert rxn.likelihood(model, SHARED / "data/measurements/eyam.csv").value == pytest.approx(-40.518, abs=1e-3)


@pytest.mark.quick_cases(0)
@pytest.mark.parametrize("more", ["", "wall x > 3", "membrane skin around left; species R = 5 on skin"])
def test_a_steady_state_in_space_keeps_each_amount_in_its_place(more):
    text = "space lattice 4, spacing 1; region left = x < 2; species A, B; 0 <-> A @ 10, 1 in left; 0 <-> B @ 3, 1"
    model, noise = rxn.parse(f"{text}; observe a = sum(A in left); {more}"), {"a": "normal(a, 1)"}
    found = rxn.likelihood(model, table(time=[0], a=[20]), noise=noise, start="stationary", method="ode")
    assert found.value == pytest.approx(stats.norm.logpdf(0))


@pytest.mark.thorough
def test_firings_count_from_the_steady_state_on():
    model, noise = rxn.parse("species X; make: 0 -> X @ 10; X -> 0 @ 1"), {"y": "normal(firings(make), 1)"}
    found = rxn.likelihood(model, table(time=[2], y=[20]), noise=noise, start="stationary", method="ode")
    assert found.value == pytest.approx(stats.norm.logpdf(0))


@pytest.mark.parametrize(
    ("text", "cause"), [("param k = uniform(9, 11)", "drawn for each run"), ("param k = 9; when X > 5: k = 3", "when")]
)
def test_a_steady_state_is_refused_where_it_is_not_the_whole_start(text, cause):
    model = rxn.parse(f"{text}; species X; 0 <-> X @ k, 1")
    with pytest.raises(rxn.ModelError, match=f"steady state is not known.*{cause}"):
        rxn.likelihood(model, table(time=[0], X=[10]), noise={"X": "normal(X, 1)"}, start="stationary", method="ode")


EARLY = rxn.parse("param k = 30; species X; 0 -> X @ k * (abs(time) + time^2)")


def test_a_rate_is_followed_before_time_0():
    found = rxn.likelihood(EARLY, table(time=[0], X=[25]), start=-1, estimator="particle", seed=1)
    assert agrees(found, stats.poisson.logpmf(25, 25))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*effective sample size")
def test_abc_and_its_predictions_follow_a_rate_before_time_0():
    options = {"start": -1, "estimator": "abc", "draws": 100, "seed": 1}
    fit = rxn.fit(EARLY, table(time=[0], X=[25]), {"k": "normal(30, 0.01)"}, **options)
    assert is_within(fit.predict([0], draws=1000)["X"].mean().item(), 25, 5 / 1000**0.5)
