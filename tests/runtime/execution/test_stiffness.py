"""The notice that suggests `slow-scale`."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import simulator

from rxn.runtime.execution import worker

ENZYME = "param k = 0.1; species E = 10, S = 100, C, P; E + S <-> C @ 100, 10000; C -> E + P @ k"


@pytest.fixture(autouse=True)
def frequent_pauses(monkeypatch):
    """A job is long by its number of pauses, so this makes short jobs count as long."""
    monkeypatch.setattr(worker, "BUDGET", worker.BUDGET // 100)


def notices(call, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(*arguments, **{"until": 1, "points": 11, "runs": 32, "seed": 1, "threads": 1} | options)
    return [str(each.message) for each in caught]


@pytest.mark.quick_cases("auto")
@pytest.mark.parametrize("method", ["auto", "rssa", "next-reaction"])
def test_a_long_job_is_told_once(method):
    (notice,) = notices(simulator(ENZYME, method).summary, record=["P"])
    assert "notice: fast reversible reactions, such as 'E + S -> C', take over 99% of the firings" in notice
    assert "slow-scale" in notice


def test_threads_executors_and_sweeps_are_told_once():
    compiled = simulator(ENZYME)
    with ThreadPoolExecutor(2) as pool:
        assert len(notices(compiled.run, executor=pool)) == 1
    assert len(notices(compiled.run, threads=2)) == 1
    assert len(notices(compiled.sweep, {"k": [0.1, 0.2, 0.3]})) == 1


def test_a_short_job_is_not_told():
    assert not notices(simulator(ENZYME).run, until=0.05, points=2, runs=1)


def test_it_takes_99_percent():
    compiled, options = simulator(ENZYME), {"until": 0.1, "runs": 100}
    assert not notices(compiled.run, set={"k": 400, "S": 1000}, **options)  # 98%
    assert notices(compiled.run, set={"k": 100, "S": 1000}, **options)  # 99.5%


@pytest.mark.thorough
def test_a_busy_pair_that_relaxes_slowly_is_not_fast():
    assert not notices(simulator("species X = 1e5; 0 <-> X @ 1e5, 1").run)
