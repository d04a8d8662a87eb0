import os
import pickle
import signal
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import has_mean, simulator

import rxn

BIRTH = "param k = 2, twice = 2 * k, start = 3; species X = start; 0 -> X @ twice; observe half = X / 2"


def test_the_shape_of_a_result():
    data = simulator(BIRTH).run(until=1, runs=3, seed=5)
    assert (list(data), data["X"].dims, data["X"].shape) == (["X", "half"], ("run", "time"), (3, 101))
    assert data["X"].dtype == np.int64 and (data["half"] == data["X"] / 2).all()
    assert data.attrs["firings"] == (data["X"][:, -1] - 3).sum()
    assert (data.attrs["method"], data.attrs["seed"], data.attrs["rxn_version"]) == ("direct", 5, rxn.__version__)
    assert len(data.attrs["model_sha256"]) == 64


def test_a_drawn_seed_repeats_the_run():
    data = simulator(BIRTH).run(until=10)
    assert simulator(BIRTH).run(until=10, seed=data.attrs["seed"]).identical(data)


def test_the_simulate_line_gives_defaults():
    data = rxn.compile(rxn.parse("species X; simulate until 4, points 3, runs 2, method rssa")).run()
    assert (data["time"].values.tolist(), data.sizes["run"], data.attrs["method"]) == ([0, 2, 4], 2, "rssa")


def test_a_dimension_gives_way_to_a_species():
    assert simulator("species run, stat").run(until=1)["run"].dims == ("run_", "time")
    assert simulator("species run, stat").summary(until=1)["stat"].dims == ("stat_", "time")


def test_what_is_derived_follows_what_is_set_with_no_recompiling(monkeypatch):
    compiled = rxn.compile(rxn.parse(BIRTH))
    monkeypatch.setattr("rxn.compiler.pipeline.generate", None)
    data = compiled.run(times=[0, 1], runs=2000, seed=1, set={"k": 10, "start": 0.29 * 100}, record=["X", "twice"])
    assert has_mean(data["X"], [29, 49])
    assert (data["twice"] == 20).all()


def test_a_value_for_each_run():
    data = simulator(BIRTH).run(times=[0, 5], runs=100, seed=1, set={"k": [0, 50] * 50, "X": np.arange(100)})
    assert (data["X"][:, 0] == np.arange(100)).all()
    assert ((data["X"].diff("time")[:, 0] > 0) == [False, True] * 50).all()


def test_a_summary_is_that_of_the_runs_on_any_threads():
    options = {"until": 3, "runs": 3000, "seed": 2}
    data, summary = simulator(BIRTH).run(**options), simulator(BIRTH).summary(**options, threads=1)
    for name in ("X", "half"):
        runs = data[name].values
        np.testing.assert_allclose(summary[name], [runs.mean(0), runs.std(0, ddof=1), runs.min(0), runs.max(0)])
    assert simulator(BIRTH).summary(**options, threads=3).identical(summary)


@pytest.mark.thorough
def test_a_summary_takes_constant_memory():
    def peak(runs):
        tracemalloc.start()
        simulator(BIRTH).summary(until=0.1, runs=runs, seed=1, threads=1)
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(20_000) * 1.1 > peak(200_000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"set": {"kk": 1}}, "did you mean 'k'"),
        ({"set": {"half": 1}}, "it is a formula"),
        ({"set": {"X": 1.5}}, "not a whole number"),
        ({"set": {"start": 1.5}}, "the initial count of 'X', 1.5, is not a whole number"),
        ({"set": {"X": -1}}, "negative"),
        ({"set": {"X": 2**53}}, r"2\^52"),
        ({"set": {"k": -1}}, "'0 -> X' is negative"),
        ({"set": {"k": [1, 2]}}, "one for each of the 1 runs"),
        ({"set": {"k": "0,5"}}, "decimal comma"),
        ({"record": ["Y"]}, "cannot record 'Y'"),
        ({"until": None}, "no end time"),
        ({"until": -1}, "0 or later"),
        ({"until": None, "times": [2, 1]}, "rising order"),
        ({"runs": 0}, "at least 1"),
        ({"seed": -1}, "at least 0"),
        ({"runs": 10**12}, "--summary"),
        ({"k": 1}, "unknown argument 'k'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(rxn.Error, match=message):
        simulator(BIRTH).run(**{"until": 1, **options})


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("rsa", {}, "did you mean 'rssa'"),
        ("direct", {"search": "alias"}, "belongs to rssa"),
        ("rssa", {"search": 1}, "one of"),
    ],
)
def test_bad_methods(method, options, message):
    with pytest.raises(rxn.Error, match=message):
        rxn.compile(rxn.parse(BIRTH), method, **options)


def test_a_simulator_pickles_and_serves_two_threads_at_once():
    compiled = pickle.loads(pickle.dumps(simulator(BIRTH)))
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(lambda seed: compiled.run(until=1000, runs=50, seed=seed), range(6)))
    assert all(data.identical(simulator(BIRTH).run(until=1000, runs=50, seed=n)) for n, data in enumerate(results))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("method", "runs"), [("direct", 1), ("direct", 64), ("rssa", 2)])
def test_ctrl_c_ends_a_run_and_leaves_the_simulator_working(method, runs):
    compiled = simulator("species X = 1; X -> 2 X @ 1", method)
    before = compiled.run(until=2, runs=runs, seed=1)
    threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT]).start()
    started = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        compiled.run(until=100, runs=runs, seed=1)
    assert time.monotonic() - started < 10  # left alone, it would take months
    assert compiled.run(until=2, runs=runs, seed=1).identical(before)


def test_results_of_one_shape_share_nothing_that_can_change():
    sim = rxn.compile(rxn.parse("species X = 50; X -> 0 @ 1; stop when X == 45"))
    first = sim.run(until=1, runs=2, seed=1)
    kept = first.copy(deep=True)
    second = sim.run(until=1, runs=2, seed=2)
    second["X"][:], second["X"].attrs["note"], second["time"].attrs["units"], second.attrs["seed"] = 0, "", "s", 0
    assert first.identical(kept) and sim.run(until=1, runs=2, seed=1).identical(kept)


def test_results_share_no_attributes():
    sim = rxn.compile(rxn.parse("species X = 3; X -> 0 @ 1"))
    first = sim.run(1, seed=1)
    for variable in first.variables.values():
        variable.attrs["unit"] = variable.encoding["unit"] = "changed"
    assert not any(each.attrs or each.encoding for each in sim.run(1, seed=1).variables.values())
