"""A sweep goes to its file in parts, and resumes to the same result."""

import math
from contextlib import nullcontext
from itertools import product

import numpy as np
import pytest
from support import command, simulator

import rxn
from rxn.runtime.execution import ensemble
from rxn.runtime.results import sweeps
from rxn.runtime.simulator import compiled_model
from rxn.runtime.storage import checkpoint
from rxn.runtime.storage.store import store
from rxn.runtime.streaming.sweeps import _boxes, stream_sweep

pytestmark = pytest.mark.filterwarnings("ignore::rxn.ModelWarning")

TEXT = "param k = 1; species X; observe half = X / 2; 0 -> X @ k; X -> 0 @ 0.1; stop when X > 25"
OVER, OPTIONS = {"k": [1, 2, 3], "X": [0, 5]}, {"until": 20, "points": 5, "runs": 100, "seed": 1, "threads": 1}


@pytest.fixture(autouse=True)
def frequent_checkpoints(monkeypatch):
    monkeypatch.setattr(checkpoint, "_INTERVAL_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_MAX_TIME_SAVING", np.inf)
    monkeypatch.setattr(ensemble, "_BATCH_BYTES", 2**11)


def write(path, summary, resume=False, cut_after=math.inf):
    """Returns the number of rows that it simulated."""
    sweep, done = sweeps.Sweep(compiled_model(simulator(TEXT)), OVER, summary, **OPTIONS), []
    rows = sweep.rows

    def interrupted(*arguments, **options):
        for count, arrays in rows(*arguments, **options):
            if len(done) >= cut_after:
                raise KeyboardInterrupt
            done.append(count)
            yield count, arrays

    sweep.rows = interrupted
    with pytest.raises(KeyboardInterrupt) if cut_after < math.inf else nullcontext():
        stream_sweep(sweep, path, {}, {"--over": OVER}, resume)
    return sum(done)


@pytest.mark.quick_cases(".nc-False-0", ".csv-True-4096")
@pytest.mark.parametrize("shared", [0, 4096])
@pytest.mark.parametrize("summary", [False, True])
@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".nc"])
def test_a_sweep_cut_short_twice_gives_the_whole_result(folder, monkeypatch, suffix, summary, shared):
    expected = simulator(TEXT).sweep(OVER, summary=summary, **OPTIONS)
    store(expected, whole := folder / f"whole{suffix}")
    monkeypatch.setattr(sweeps, "_MAX_SHARED_RUNS", shared)
    cut = folder / f"cut{suffix}"
    rows = write(cut, summary, cut_after=1) + write(cut, summary, resume=True, cut_after=1)
    assert not cut.exists()
    assert rows + write(cut, summary, resume=True) == math.prod(expected["half"].shape[:3])
    assert rxn.open(cut).identical(rxn.open(whole))
    assert sorted(folder.iterdir()) == [cut, whole]


def test_boxes_cover_a_stretch_in_order():
    shape, numbers = (2, 3, 4), np.arange(24).reshape(2, 3, 4)
    for start, stop in product(range(25), repeat=2):
        covered = [n for box in _boxes(start, stop, shape) for n in numbers[np.ix_(*box)].ravel()]
        assert covered == list(range(start, stop))
    assert len(list(_boxes(0, 24, shape))) == 1


def test_the_command_refuses_to_resume_another_sweep(folder):
    (folder / "m.rxn").write_text(TEXT)
    write(folder / "s.nc", False, cut_after=1)
    line = ["rxn", "sweep", "m.rxn", "--until", 20, "--points", 5, "--runs", 100, "-o", "s.nc", "--resume"]
    assert "differs in its --over" in command(*line, "--over", "k=1,2", "--over", "X=0,5", status=1).stderr
