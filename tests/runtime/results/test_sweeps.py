import numpy as np
import pytest
import xarray as xr
from support import has_mean, simulator

import rxn

DECAY = "param k = 1, d = 1; species X, Y = 2; 0 -> X @ k; X -> 0 @ d; stop when X > 12"


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("runs", [1, 7, 5000])
@pytest.mark.parametrize("summary", [False, True])
def test_a_point_is_what_run_gives_there(runs, summary):
    sim, options = simulator(DECAY), {"until": 3, "points": 4, "runs": runs, "seed": 4}
    data = sim.sweep({"k": [1, 5, 20], "X": [0, 3]}, summary=summary, set={"d": 0.5}, **options)
    assert data["X"].dims == ("k", "X_", "stat" if summary else "run", "time")
    firings = 0
    for k, x in np.ndindex(3, 2):
        settings = {"k": [1, 5, 20][k], "X": 3 * x, "d": 0.5}
        alone = (sim.summary if summary else sim.run)(set=settings, **options)
        xr.testing.assert_allclose(data.isel(k=k, X_=x, drop=True), alone, rtol=1e-12)
        firings += alone.attrs["firings"]
    assert data.attrs["firings"] == firings


def test_means_follow_the_swept_rate():
    data = simulator(DECAY).sweep({"k": [0.5, 1, 2]}, until=2, points=2, runs=1000, seed=1)
    assert has_mean(data["X"][:, :, -1].T, data["k"].values * (1 - np.exp(-2)))


def test_a_drawn_seed_serves_every_point_and_values_may_differ_by_run():
    data = simulator(DECAY).sweep({"Y": [1, 2]}, until=2, runs=3, set={"k": [0, 1, 9]}, record=["X", "k"])
    assert (data["X"][0] == data["X"][1]).all()
    assert data["k"][1, :, 0].values.tolist() == [0, 1, 9]


def test_a_fault_names_its_point():
    with pytest.raises(rxn.SimulationError, match=r"(?s)negative.*in run 0.*in the sweep at d = -1"):
        simulator(DECAY).sweep({"d": [1, -1]}, until=1, runs=3)


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        ({}, {}, "mapping of names"),
        ({"k": []}, {}, "one or more"),
        ({"k": 3}, {}, "one or more"),
        ({"k": [[1, 2]]}, {}, "flat list"),
        ({"k": [1, 2, 1]}, {}, "the value 1 twice"),
        ({"k": ["fast"]}, {}, "a number"),
        ({"kk": [1]}, {}, "did you mean 'k'"),
        ({"k": [1]}, {"set": {"k": 2}}, "both swept and set"),
        ({"X": [1, 1.5]}, {}, "not a whole number"),
        ({"k": range(1000), "d": range(1000)}, {"runs": 10**6}, "memory"),
    ],
)
def test_bad_sweeps_are_refused(over, options, message):
    with pytest.raises(rxn.Error, match=message):
        simulator(DECAY).sweep(over, until=1, **options)
