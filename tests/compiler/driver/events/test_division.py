"""Division, following one daughter, against closed forms."""

import math

import pytest
from scipy import stats
from support import Sampler, error_of, every_exact_sampler, fits, is_within, simulator

import rxn
from rxn.dsl.sbml.writer import sbml_text

PERIODIC = "param k = 3; species X; 0 -> X @ k; every 2: divide"
PERIODIC_MEAN = 6 * (1 / 2 + 1 / 4 + 1 / 8) + 3
"""At time 7."""


@pytest.mark.quick_cases("direct")
@every_exact_sampler
def test_constant_production_with_periodic_division_stays_poisson(sampler):
    text = "species X, Y = 400, G = 7, Z = 400; 0 -> X @ 3; Z -> 0 @ 0.1; every 2: divide keeping G"
    text += " and Kept; species Late, Kept, Pair, Burst, Once = 1; 0 -> Late + Kept @ 5 after 2.5"
    text += "; Once -> 40 Pair + (poisson(24)) Burst @ 1000 after 6.5"
    data = sampler.compile(text).run(times=[7], runs=4000, seed=2)
    assert fits(data["X"], stats.poisson(PERIODIC_MEAN))
    assert fits(data["Y"], stats.binom(400, 1 / 8))
    assert fits(data["Z"], stats.binom(400, math.exp(-0.7) / 8))
    assert not fits(data["Y"], stats.binom(400, 0.128))
    assert (data["G"] == 7).all()
    # Products that are under way are divided too, each on its own.
    assert fits(data["Late"], stats.poisson(5 * (2 / 8 + 2 / 4 + 0.5 / 2)))
    assert fits(data["Kept"], stats.poisson(5 * 4.5))
    assert fits(data["Pair"], stats.binom(40, 1 / 8))
    assert fits(data["Burst"], stats.poisson(3))


@pytest.mark.thorough
def test_what_is_divided():
    text = """param share = 0.3; variable V = 1; V' = V; fixed species S = 9; species X = 100, Set = 8, G[1..2] = 3
        when V >= 2: divide share keeping G, V = V / 2, Set = Set + X"""
    data = simulator(text).run(times=[1], runs=3000, seed=1)
    assert fits(data["X"], stats.binom(100, 0.3))
    for name, kept in {"S": 9, "G[1]": 3, "G[2]": 3, "Set": 108}.items():
        assert (data[name] == kept).all()
    assert list(simulator(text).run(times=[1], runs=2, set={"share": [0, 1]})["X"][:, 0]) == [0, 100]
    with pytest.raises(rxn.SimulationError, match=r"the share of 'when V >= 2: divide .* is not from 0 to 1"):
        simulator(text).run(times=[1], set={"share": 1.5})


@pytest.mark.thorough
def test_a_delayed_division_partitions_what_is_there_when_it_takes_place():
    text = "species X; 0 -> X @ 20; when time > 0.5 after 1 with trigger_values: divide time"
    assert fits(Sampler("auto").final(text, "X", 1.5 + 1e-9, 3000), stats.poisson(15))


@pytest.mark.thorough
def test_a_drawn_share_and_a_stage_that_ends_with_divided_products_under_way():
    sim = simulator("species Once = 1, X, Y = 20; Once -> 20 X @ 1000 after 3; at 1: divide beta(2, 3)")
    data = sim.run(times=[4], start=sim.run(times=[2], runs=3000, seed=1, keep_state=True), seed=1)
    assert fits(data["X"], stats.betabinom(20, 2, 3))
    assert fits(data["Y"], stats.betabinom(20, 2, 3))


@pytest.mark.thorough
def test_a_run_is_the_same_alone_and_in_a_lane():
    sim = simulator(PERIODIC, "direct")
    alone, together = (sim.run(until=20, runs=runs, seed=5)["X"][0] for runs in (1, 64))
    assert (alone == together).all()


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["tau", "implicit-tau", "k-leap", "hybrid"])
def test_leaps(method):
    assert fits(Sampler(method).final(PERIODIC, "X", 7, 2000), stats.poisson(PERIODIC_MEAN))


@pytest.mark.thorough
def test_the_rate_equations_and_sensitivities_have_the_mean():
    assert simulator(PERIODIC, "ode").run(times=[7])["X"].item() == pytest.approx(PERIODIC_MEAN)
    text = PERIODIC + " keeping G; species G; 0 -> G @ k; stop when time >= 7"
    slope = rxn.sensitivity(rxn.parse(text), ["X", "G"], wrt="k", until=11, runs=5000, seed=1, step=0.5)
    assert is_within(slope.value, [PERIODIC_MEAN / 3, 7], slope.stderr)


def test_what_cannot_divide_says_so():
    model = rxn.parse(PERIODIC)
    for refused in (
        lambda: rxn.compile(model, "cle"),
        lambda: rxn.mean(model, "X", until=3, estimator="mlmc", tolerance=0.1),
        lambda: rxn.distribution(model, until=3),
        lambda: sbml_text(model),
    ):
        with pytest.raises(rxn.ModelError, match="division"):
            refused()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("every 1: divide 2", "must be from 0 to 1, not 2"),
        ("every 1: divide, divide", "an event divides once"),
        ("every 1: divide keeping Q", "'Q'"),
        ("every 1: divide keeping G, H", "join the species with 'and'"),
        ("variable V; every 1: divide keeping V", "'V' is not a species"),
        ("every 1: divide 1 [s]", "the share of a division cannot have the unit"),
        ("space lattice 3; every 1: divide", "a model with a space cannot support division"),
        ("space lattice 9 x 9; body B radius 1 {\nwhen time > 1: divide\n}", "a body cannot divide"),
    ],
)
def test_mistakes(text, words):
    assert words in error_of(f"species G, H\n{text}")


@pytest.mark.parametrize(
    "action",
    ["divide", "divide 0.3 keeping keeping", "divide (1 / (1 + divide)) keeping divide and keeping, divide = 1"],
)
def test_it_is_printed_as_it_is_read_and_its_words_are_still_names(action):
    assert f"at 1: {action}\n" in rxn.parse(f"species divide, keeping; at 1: {action}").to_text()
