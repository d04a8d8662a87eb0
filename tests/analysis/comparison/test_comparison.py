import numpy as np
import pytest
from scipy import stats
from support import simulator

import rxn
from rxn.analysis.comparison.distances import Splits

BIRTHS = "species X, rare; 0 -> X @ 30 * {0}; X -> 0 @ {0}; 0 -> rare @ 1e-4; observe odd = rare / rare"
SPREAD = "space lattice 12, spacing 1; region left = x < 1; species A = 100 in left; diffuse A @ {}"
EXACT = simulator(BIRTHS.format(1))


@pytest.mark.thorough
def test_an_exact_method_passes():
    found = rxn.compare(EXACT.model, "tree", until=1, seed=1)
    assert (found.agrees, found.method, found.against, found.runs) == (True, "tree", "direct", 10_000)
    own = found.distances["self_distance"].sel(measure="kolmogorov-smirnov", name="X", time=1)
    assert 0.6 < own / np.sqrt(2 / 10_000) < 0.87  # the second for a continuous distribution


@pytest.mark.thorough
def test_chance_seldom_fails_an_exact_method():
    assert sum(not rxn.compare(EXACT, against=EXACT, until=1, runs=200, seed=s).agrees for s in range(0, 200, 2)) <= 3


def test_rates_that_are_three_percent_off_are_flagged(tmp_path):
    found = rxn.compare(simulator(BIRTHS.format(1.03)), against=EXACT, until=1, seed=1)
    assert not found.agrees
    found.plot(tmp_path / "off.svg")
    assert "differs from direct" in (tmp_path / "off.svg").read_text()


def test_the_distances_are_the_textbook_ones():
    random = np.random.default_rng(1)
    tested, exact, splits = random.poisson(5.5, 500), random.poisson(5, 1000), Splits(500, 1)
    halves = exact[splits.signs[:, 0] > 0], exact[splits.signs[:, 0] < 0]
    expected = [stats.ks_2samp(*pair).statistic for pair in ((tested, exact[:500]), halves)]
    assert splits.kolmogorov_smirnov(tested, exact)[:2] == pytest.approx(expected)
    assert splits.histogram(np.arange(500) % 4 // 3, np.arange(1000) % 2)[0] == pytest.approx(0.5)
    own = splits.chi_square(*(random.poisson(3, (runs, 600)) for runs in (500, 1000)))[1:]
    assert (own.mean(), own.std()) == pytest.approx((0, 1), abs=0.15)


@pytest.mark.thorough
def test_real_amounts_are_rounded_before_they_are_compared():
    model = rxn.parse("species X = 50; 0 -> X @ 50; X -> 0 @ 1")
    assert rxn.compare(model, "cle", options={"tau": 0.01}, until=1, seed=1).agrees
    assert not rxn.compare(model, "cle", options={"tau": 1}, times=[1], seed=1).agrees


@pytest.mark.thorough
def test_of_ode_only_the_mean_is_compared(tmp_path):
    linear = rxn.compare(EXACT.model, "ode", until=1, seed=1)
    assert linear.agrees
    assert linear.distances["measure"].values.tolist() == ["mean"]
    linear.plot(tmp_path / "ode.png")
    assert not rxn.compare(rxn.parse("species A = 2, B; 2 A -> B @ 1"), "ode", until=3, runs=500, seed=1).agrees


@pytest.mark.thorough
def test_voxels_tell_apart_what_totals_cannot():
    exact = simulator(SPREAD.format(1))
    assert rxn.compare(exact.model, "nsm", until=4, runs=2000, seed=1).agrees
    found = rxn.compare(simulator(SPREAD.format(1.03)), against=exact, until=4, runs=2000, seed=1).distances
    past = (found["distance"] > found["limit"]).any(["name", "time"])
    assert past.to_series().to_dict() == {"kolmogorov-smirnov": False, "histogram": False, "chi-square": True}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"against": "tau"}, "'tau' is not one"),
        ({"runs": 3}, "at least 20 runs"),
        ({"runs": 1e13}, "memory"),
        ({"set": {"X": [1, 2]}}, "one value for each name"),
        ({"record": []}, "nothing to compare"),
        ({"options": {"width": 1}}, "name the method"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(rxn.Error, match=message):
        rxn.compare(EXACT, until=1, **options)
