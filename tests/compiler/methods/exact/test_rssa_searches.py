"""The alias and factored searches of RSSA, on networks whose shapes the small models of other tests do not reach."""

import numpy as np
import pytest
from scipy import linalg, stats
from support import fits, follows, simulator

import rxn

searches = pytest.mark.parametrize("search", ["alias", "factored", "auto"])


@pytest.mark.quick_cases("factored")
@searches
def test_molecules_that_wander_through_many_states_are_multinomial(search):
    """Counts flicker between 0 and 1, terms have up to 40 outcomes, and a catalyst is the hub of a long row."""
    size, molecules, until = 90, 6, 0.4
    text = f"""species S[0..{size - 1}], E = 3; species Start = {molecules}; Start -> S[0] @ 1e9
    for j in 1..40: S[0] -> S[j] @ j / 100
    for i in 1..{size - 1} {{ S[i] -> S[mod(7 * i, {size})] @ 2; S[i] + E -> S[i - 1] + E @ 1 + mod(i, 3) }}"""
    rates = np.zeros((size, size))
    rates[0, 1:41] = np.arange(1, 41) / 100
    for i in range(1, size):
        rates[i, 7 * i % size] += 2
        rates[i, i - 1] += 3 * (1 + i % 3)
    expected = linalg.expm((rates - np.diag(rates.sum(axis=1))) * until)[0]
    data = simulator(text, "rssa", search=search).run(times=[until], runs=8000, seed=1)
    counts = np.array([data[f"S[{i}]"].values[:, 0] for i in range(size)])
    assert fits(np.repeat(np.arange(size), counts.sum(axis=1)), expected)
    assert fits(counts[:30].sum(axis=0), stats.binom(molecules, expected[:30].sum()))


@pytest.mark.thorough
@searches
def test_stale_ceilings_of_pairs_change_no_distribution(search):
    text = """species A = 9, B = 7, C, D, F = 1, G
    A + B <-> C @ 3, 2; 2 A <-> D @ 1, 4; F <-> G @ 30, 30; F + C -> F + 2 B @ 0.5; G + D -> G + A @ 0.4"""
    exact = rxn.distribution(rxn.parse(text), times=[1.5])
    data = simulator(text, "rssa", search=search).run(times=[1.5], runs=20_000, seed=1)
    assert all(follows(data[name].values[:, 0], exact[name]) for name in "ABCD")


@pytest.mark.thorough
@searches
def test_a_fast_pair_whose_reactant_is_gone_does_not_stall_a_run(search):
    text = "species A = 1, B = 50, C = 1; A + B -> 0 @ 1e12; C -> 0 @ 1e-6"
    data = simulator(text, "rssa", search=search).run(times=[1e6], runs=1000, seed=1)
    assert fits(data["C"], stats.bernoulli(np.exp(-1)))


@pytest.mark.thorough
@searches
def test_changes_that_fit_no_row_are_made_in_full(search):
    text = """species A = 20, B, C, D, E, F, G, H, X, Y
    A -> B + C + D + E + F + G + H @ 1; H -> 16777217 X @ 2; G + F -> Y @ 1e3"""
    data = simulator(text, "rssa", search=search).run(times=[1], runs=2000, seed=1)
    assert fits(data["B"], stats.binom(20, 1 - np.exp(-1))) and (data["A"] + data["E"] == 20).all()
    assert (data["X"] == 16777217 * (data["B"] - data["H"])).all() and (data["Y"] + data["G"] == data["B"]).all()
