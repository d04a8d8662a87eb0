"""What holds for every estimator."""

import json
import math
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy import linalg, stats
from support import simulator

import rxn
from rxn.analysis.estimators import tasks

pytestmark = pytest.mark.filterwarnings("ignore::rxn.ModelWarning")

MODEL = "param k = 20, d = 1; species X = 5; 0 -> X @ k; X -> 0 @ d"
MEAN = 20 - 15 / math.e


def passage(count):
    """By time 1, from the master equation with k = 100 and d = 40."""
    deaths = 40.0 * np.arange(count)
    generator = np.diag(np.full(count - 1, 100.0), 1) + np.diag(deaths[1:], -1) - np.diag(100 + deaths)
    return 1 - linalg.expm(generator)[5].sum()


ESTIMATORS = {
    "plain": ("auto", partial(rxn.mean, expression="X", tolerance=0.2), MEAN),
    "av-ssa": ("direct", partial(rxn.mean, expression="X", tolerance=0.1, estimator="antithetic"), MEAN),
    "av-rssa": ("rssa", partial(rxn.mean, expression="X", tolerance=0.1, estimator="antithetic"), MEAN),
    "mlmc": ("auto", partial(rxn.mean, expression="X", tolerance=0.2, estimator="mlmc", steps=[2, 8]), MEAN),
    "coupled": ("auto", partial(rxn.sensitivity, expression="X", wrt="k", runs=500), 1 - 1 / math.e),
    "splitting": ("auto", partial(rxn.probability, target="X >= 12", runs=400, set={"k": 100, "d": 40}), passage(12)),
    "counting": ("auto", partial(rxn.probability, target="X >= 25", runs=300, set={"d": 0}), stats.poisson(20).sf(19)),
}


def estimate(name, **options):
    method, estimator, _ = ESTIMATORS[name]
    return estimator(simulator(MODEL, method), **{"until": 1} | options)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_intervals_hold_the_exact_value_95_times_in_100(name, monkeypatch):
    monkeypatch.setattr(tasks, "_CHECKING_WORK", 3e6)  # this model has no rare outcome to look for
    intervals = [estimate(name, seed=seed, threads=1).interval for seed in range(200)]
    assert 180 <= sum(low <= ESTIMATORS[name][2] <= high for low, high in intervals) <= 198


@pytest.mark.thorough
def test_an_estimate_is_the_same_on_any_threads_or_processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        for name in ESTIMATORS:
            alone = estimate(name, seed=7, threads=1).to_dict()
            assert estimate(name, seed=7, threads=3).to_dict() == alone
            assert estimate(name, seed=7, executor=executor).to_dict() == alone == json.loads(json.dumps(alone))
            assert estimate(name, seed=8).value != alone["value"]


def test_a_drawn_seed_is_kept():
    found = estimate("plain")
    assert estimate("plain", seed=found.seed).value == found.value


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_progress_is_told(name):
    shares = []
    estimate(name, seed=1, progress=shares.append)
    assert 0 <= min(shares) <= max(shares) <= 1 + 1e-12
    assert shares[-1] > 0.9


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("name", "threads"), [("plain", 1), ("av-rssa", 2), ("mlmc", 2), ("coupled", 2)])
def test_ctrl_c_ends_an_endless_estimate(name, threads):
    before = estimate(name, seed=1).value
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        estimate(name, until=1e12, threads=threads)
    assert estimate(name, seed=1).value == before


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("plain", {"tolerance": 0}, "tolerance must be a positive number"),
        ("plain", {"tolerance": math.nan}, "tolerance must be a positive number"),
        ("plain", {"tolerance": 1e-200}, "would take"),
        ("plain", {"runs": 10}, "not both"),
        ("plain", {"estimator": "mlcm"}, "did you mean 'mlmc'"),
        ("plain", {"steps": [4]}, "belong to the estimator 'mlmc'"),
        ("plain", {"expression": []}, "one text or a list"),
        ("plain", {"expression": "1 / (X - 15)"}, "infinite or not a number in some run at time 1"),
        ("plain", {"set": {"k": [1, 2]}}, "takes one value"),
        ("plain", {"k": 3}, "unknown argument 'k'"),
        ("plain", {"method": "rssa"}, "has its method already"),
        ("plain", {"until": None}, "no end time"),
        ("plain", {"max_firings": 3}, "limit of 3 firings"),
        ("mlmc", {"steps": [4, 12]}, "times the one before"),
        ("mlmc", {"tolerance": None}, "give it a tolerance"),
        ("coupled", {"wrt": "kk"}, "did you mean 'k'"),
        ("coupled", {"runs": 1}, "at least 4 runs"),
        ("coupled", {"step": {"d": 1}}, "not in wrt"),
        ("coupled", {"wrt": "X", "step": {"X": 0.5}}, "not a whole number"),
        ("splitting", {"target": ["X > 1"]}, "one expression"),
        ("splitting", {"points": 3}, "takes no 'points'"),
        ("splitting", {"level": "X", "estimator": "plain"}, "no use for a level"),
    ],
)
def test_bad_arguments_are_refused(name, options, message):
    with pytest.raises(rxn.Error, match=message):
        estimate(name, seed=1, **options)


def test_an_ode_has_nothing_to_estimate():
    with pytest.raises(rxn.ModelError, match="no noise"):
        rxn.mean(rxn.parse(MODEL), "X", until=1, method="ode")


def test_an_estimate_prints_to_the_digits_of_its_error():
    assert str(rxn.Estimate(3714.8123, 1.123, (0, 0), 0, 0, 0, "", "")) == "3714.8 ± 1.1"
    assert str(rxn.Estimate(8.41712e-6, 4.2e-7, (0, 0), 0, 0, 0, "", "")) == "8.42e-06 ± 4.2e-07"
