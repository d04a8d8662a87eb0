import numpy as np
import pytest
from support import simulator

import rxn
from rxn.analysis.benchmarking.tuning import spsa

PAIRS = "species A = 300, B; 2 A <-> B @ 0.01, 1; simulate until 10"


@pytest.mark.thorough
def test_every_method_is_timed_or_says_why_not():
    model = rxn.parse("species X; 0 -> X @ 100 after 1; X -> 0 @ 1")
    found = {timing.method: timing for timing in rxn.bench(model, 5, seconds=0.02, runs=1)}
    assert found.keys() == {method.name for method in rxn.methods()} - {"auto"}
    assert found["direct"].note == "the choice of auto"
    assert (found["ode"].seconds_a_run, found["ode"].note) == (None, "cannot support delays")
    assert found["nsm"].note == "needs a model with a space"
    times = [timing.seconds_a_run for timing in found.values()]
    assert times[: len(times) - times.count(None)] == sorted(filter(None, times))
    assert 700 < 1e9 * found["tree"].seconds_a_run / found["tree"].nanoseconds_a_firing < 1100  # firings in a run


@pytest.mark.thorough
def test_a_run_that_would_take_years_is_cut_short():
    (found,) = rxn.bench(rxn.parse(PAIRS), 1e15, methods=["tree"], seconds=0.1)
    assert found.share < 1e-6
    assert found.seconds_a_run > 1e6


def test_a_fault_of_the_model_is_an_error():
    with pytest.raises(rxn.SimulationError, match="is infinite"):
        rxn.bench(rxn.parse("species X = 1000, Y; 0 => Y @ exp(X)"), 1, methods="tree")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"methods": ["tre"]}, "did you mean 'tree'"), ({"seconds": 0}, "seconds"), ({"runs": 0}, "at least 1")],
)
def test_bad_arguments(options, message):
    with pytest.raises(rxn.Error, match=message):
        rxn.bench(rxn.parse(PAIRS), **options)


def test_spsa_finds_the_minimum_of_a_noisy_cost():
    """Rejections grow with a width and updates fall with its square, as in RSSA."""
    random, best = np.random.default_rng(1), np.array([0.4, 0.03, 0.2])

    def cost(point, seed):
        ratio = np.exp(point) / best
        return np.log(1 + (0.1 * ratio + 0.05 / ratio**2).sum()) + random.normal(0, 0.02)

    start, low, high = (np.log([width] * 3) for width in (0.1, 0.002, 1))
    assert np.exp(spsa(cost, start, low, high, lambda step: step < 60)) == pytest.approx(best, rel=0.4)


@pytest.mark.thorough
def test_tuning_gives_options_that_compile():
    found = rxn.tune(rxn.parse(PAIRS), search="tree", seconds=0.5)
    assert (found.options["search"], list(found.options["widths"])) == ("tree", ["A", "B"])
    assert rxn.compile(rxn.parse(PAIRS), "rssa", **found.options).run(seed=1).attrs["firings"] > 0
    with pytest.raises(rxn.Error, match="nothing to tune"):
        rxn.tune(simulator("species X"), 1)
