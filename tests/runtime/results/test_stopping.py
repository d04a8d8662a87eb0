"""Summaries, pictures and reports say when runs did not stop."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import command, is_within, simulator

import rxn
from rxn.runtime.results.stopping import percent

DECAY = "param k = 1; species X = 10; X -> 0 @ k; stop when X == 0"


def test_a_summary_reports_the_share_that_stopped():
    with pytest.warns(rxn.ModelWarning, match=r"warning: (59|60).*% of the runs stopped by time 3.* did not stop"):
        summary = simulator(DECAY).summary(3, runs=20_000, seed=1)
    assert is_within(summary["stopped"].sel(stat="mean"), (1 - math.exp(-3)) ** 10, 0.0035)
    flags = simulator(DECAY).run(3, runs=20_000, seed=1)["stop_time"].notnull().values
    assert summary["stopped"].values == pytest.approx([flags.mean(), flags.std(ddof=1), 0, 1])
    with ThreadPoolExecutor(2) as pool, pytest.warns(rxn.ModelWarning):
        assert summary.identical(simulator(DECAY).summary(3, runs=20_000, seed=1, executor=pool))


def test_nothing_is_said_if_all_stopped_or_none_had_to():
    with warnings.catch_warnings(action="error"):
        assert (simulator(DECAY).summary(50, runs=100, seed=1)["stopped"] == [1, 0, 1, 1]).all()
        assert "stopped" not in simulator("species X = 10; X -> 0 @ 1").summary(1, runs=10, seed=1)
    with pytest.warns(rxn.ModelWarning, match="notice: 0% of the runs stopped"):
        simulator(DECAY).summary(0.01, runs=100, seed=1)


@pytest.mark.parametrize("runs", [100, 5000], ids=["together", "alone"])
def test_a_sweep_warns_once_and_has_a_share_for_each_point(runs):
    with pytest.warns(rxn.ModelWarning, match=r"at k = 1 \(some did not at 2 of 3 points") as caught:
        swept = simulator(DECAY).sweep({"k": [0.01, 1, 30]}, 3, points=2, runs=runs, seed=1, summary=True)
    assert len(caught) == 1
    with pytest.warns(rxn.ModelWarning):
        alone = simulator(DECAY).summary(3, points=2, runs=runs, seed=1)["stopped"].values
    assert np.array_equal(swept["stopped"], [[0, 0, 0, 0], alone, [1, 0, 1, 1]])


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("suffix", [".csv", ".nc", ".parquet"])
@pytest.mark.parametrize("words", [["run"], ["sweep", "--over", "k=1,2"]], ids=["run", "sweep"])
def test_the_share_is_stored(folder, words, suffix):
    (folder / "m.rxn").write_text(DECAY + "; species stopped = 4")
    done = command("rxn", *words, "m.rxn", "--until", 3, "--runs", 200, "--seed", 1, "--summary", "-o", "m" + suffix)
    assert done.stderr.count("did not stop") == 1
    with rxn.open("m" + suffix) as data:
        assert data["stopped_"].dims == data["stop_time"].dims
        assert f"{percent(data['stopped_'].values.flat[0])} of the runs stopped" in done.stderr
        assert "time" in data["stopped"].dims


@pytest.mark.thorough
def test_pictures_and_reports_give_the_share(folder):
    (folder / "m.rxn").write_text(DECAY + "; simulate until 3, runs 200")
    share = percent(float(simulator(DECAY).run(3, runs=200, seed=1)["stop_time"].isnull().mean()))
    command("rxn", "run", "m.rxn", "--seed", 1, "-o", "runs.nc", "--plot", "direct.svg")
    command("rxn", "run", "m.rxn", "--seed", 1, "-o", "summary.csv", "--summary")
    command("rxn", "plot", "runs.nc", "-o", "runs.svg")
    command("rxn", "plot", "summary.csv", "-o", "summary.svg")
    command("rxn", "report", "m.rxn", "--seed", 1)
    for name in ("direct.svg", "runs.svg", "summary.svg", "m.html"):
        assert f"{share} did not stop" in (folder / name).read_text()


def test_a_share_never_rounds_to_all_or_none():
    assert [percent(share) for share in (0.6004, 1e-7, 1 - 1e-7, 1)] == ["60%", "1e-05%", "99.99999%", "100%"]
