import numpy as np
import pytest
from scipy import stats
from support import ROOT, every_exact_sampler, fits, simulator

import rxn
from rxn.compiler.methods.options import PositiveByName
from rxn.runtime.simulator import compiled_model

COUNTED = """species X = 30, n[1..4]
    0 -> X + n[1] @ 20; 2 X -> n[2] @ 0.02; X => n[3] @ 5 * hill(X, 20, 2); 0 => n[4] @ 3 + sin(time)"""
FAMILY = "species S[1..4] = 200, T = 200; for i in 1..4: S[i] <-> T @ 1, 1"
SKEWED = "fixed species X = 1; species Y; for i in 1..63: X -> Y @ 1; X -> Y @ 6237"
"""The last of 64 reactions has 99% of the firings."""


def counted(text, method, until=1, **options):
    return simulator(text, method, stats=True, **options).run(until, seed=1).attrs


@pytest.mark.quick_cases("tree")
@every_exact_sampler
def test_statistics_count_each_reaction_and_change_no_run(sampler):
    plain, counting = (
        sampler._replace(options=(*sampler.options, ("stats", flag))).compile(COUNTED).run(10, runs=3, seed=1)
        for flag in (False, True)
    )
    assert counting.equals(plain)
    assert "reaction_firings" not in plain.attrs
    assert counting.attrs["reaction_firings"][:4].tolist() == [plain[f"n[{i}]"][:, -1].sum() for i in range(1, 5)]
    rejects = sampler.method in ("rssa", "composition-rejection")
    assert 0.3 < counting.attrs["acceptance_rate"] < 1 if rejects else "acceptance_rate" not in counting.attrs
    assert ("bound_updates" in counting.attrs) == (sampler.method == "rssa")


def test_counting_is_compiled_out():
    plain, counting = (
        compiled_model(simulator(COUNTED, "tree", stats=flag)).program.generate(1) for flag in (False, True)
    )
    assert "tallies" in counting.source
    assert "tallies" not in plain.source


@pytest.mark.thorough
def test_search_depths():
    assert counted(SKEWED, "tree")["mean_search_depth"] == 6
    assert counted(SKEWED, "huffman")["mean_search_depth"] == pytest.approx(0.99 + 0.01 * 7, abs=0.03)
    assert counted(SKEWED, "sorting", 20)["mean_search_depth"] == pytest.approx(0.99 + 0.01 * 33, abs=0.06)
    assert counted(SKEWED, "rssa", search="linear")["mean_search_depth"] == pytest.approx(63.68, abs=0.2)


@pytest.mark.thorough
def test_huffman_rebuilds_on_a_count_or_a_threshold():
    text = "species X; 0 -> X @ 1000; X -> X @ 1e-9; stop when X == 1000"
    assert counted(text, "huffman", 10, every=300)["rebuilds"] == 1 + 3
    assert counted(text, "huffman", 10, threshold=99.5e-9)["rebuilds"] == 1 + 10


@pytest.mark.thorough
def test_the_forecast_lifts_a_reaction_that_others_feed():
    text = "species X, Y; for i in 1..16: 0 -> Y @ 1; for i in 1..8: 0 -> X @ 1; X -> X @ 50"
    with_it, without = (counted(text, "huffman", 10, forecast=flag)["mean_search_depth"] for flag in (True, False))
    assert with_it < 1.2 < 4 < without


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("options", [{"every": 3}, {"threshold": 2}], ids=str)
def test_huffman_is_exact_however_often_it_rebuilds(options):
    text = "species S[1..7]; 0 -> S[1] @ 30; for i in 1..6: S[i] -> S[i + 1] @ 2"
    data = simulator(text, "huffman", **options).run(times=[2], runs=3000, seed=1)
    assert fits(data["S[4]"], stats.poisson(15 * stats.gamma(4).cdf(4)))


@pytest.mark.thorough
def test_composition_rejection_moves_many_reactions_through_many_groups():
    text = "species S[1..300] = 40; for i in 1..300: S[i] -> 0 @ 1; observe total = sum(S[i] for i in 1..300)"
    data = simulator(text, "composition-rejection").run(times=[4], runs=300, seed=1, record=["total"])
    assert fits(data["total"], stats.binom(12_000, np.exp(-4)))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("search", ["linear", "tree", "alias", "factored"])
def test_the_acceptance_rate_follows_the_width(search):
    """The thesis's table 4.2 has 91% and 77%."""
    model = rxn.load(ROOT / "models/fully_connected.rxn", define={"N": 5})
    narrow, wide = (
        rxn.compile(model, "rssa", search=search, width=width, stats=True).run(1, runs=50, seed=1).attrs
        for width in (0.1, 0.3)
    )
    assert narrow["acceptance_rate"] == pytest.approx(0.91, abs=0.03)
    assert wide["acceptance_rate"] == pytest.approx(0.77, abs=0.02)
    assert narrow["bound_updates"] > 2 * wide["bound_updates"]


@pytest.mark.thorough
def test_widths_for_a_species_override_those_of_its_family():
    def rate(**options):
        return counted(FAMILY, "rssa", 20, search="tree", **options)["acceptance_rate"]

    assert rate(widths="S:1,T:0.001") == pytest.approx(8 / 12, abs=0.02)
    assert rate(widths="S:1,S[2]:0.001", width=0.001) == pytest.approx(8 / 11, abs=0.02)
    assert rate(width=1, low_count=1000, low_width=20) == pytest.approx(200 / 220, abs=0.02)


@pytest.mark.thorough
@pytest.mark.parametrize("search", ["auto", "linear", "tree", "alias", "factored"])
def test_an_absolute_width_does_not_stall_on_a_fast_reaction_with_no_reactant(search):
    text = "species A = 1, B = 1; A -> 0 @ 1e12; B -> 0 @ 1e-6"
    data = simulator(text, "rssa", search=search, low_width=5).run(times=[1e6], runs=1000, seed=1)
    assert fits(data["B"], stats.bernoulli(np.exp(-1)))


def test_widths_are_read_from_text_or_a_mapping():
    option = PositiveByName("", None, maximum=1)
    assert option.read("", "S[1,2]:0.5, `A(b:c)`: 1e-2") == {"S[1,2]": 0.5, "A(b:c)": 0.01}
    assert option.read("", {"A": 1}) == {"A": 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"widths": "S"}, "a list like A:0.2"),
        ({"widths": {"S": 2}}, "up to 1 for each name"),
        ({"widths": "S:0.1,T"}, "a list like"),
        ({"widths": "s:0.1"}, "'s', which is no species\n.*did you mean 'S'"),
        ({"width": 0}, "a positive number"),
        ({"low_width": 1.5}, "whole number"),
    ],
)
def test_bad_widths(options, message):
    with pytest.raises(rxn.Error, match=message):
        rxn.compile(rxn.parse(FAMILY), "rssa", **options)
