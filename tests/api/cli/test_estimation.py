import json
import shlex
import shutil

import pytest
from support import ROOT, command

import rxn
from rxn.cli.sweep import _last_rows
from rxn.runtime.storage.store import fetch

DECAY = ROOT / "models/production_decay.rxn"


def test_json_holds_the_estimate_that_python_gives(folder):
    shutil.copy(DECAY, folder)
    done = command("rxn", "mean", "mRNA", "mRNA^2", "--tolerance", 20, "--set", "decay=0.05", "--seed", 1, "--json")
    expected = rxn.mean(DECAY, ["mRNA", "mRNA^2"], tolerance=20, set={"decay": 0.05}, seed=1)
    assert json.loads(done.stdout) == expected.to_dict()


def test_a_probability_lists_its_levels():
    lines = command("rxn", "probability", DECAY, "mRNA >= 65", "--runs", 2000, "--seed", 1).stdout.splitlines()
    found = rxn.probability(DECAY, "mRNA >= 65", runs=2000, seed=1)
    assert lines[0] == "levels of mRNA"
    assert lines[1 + len(found.levels)].split()[0] == "target"
    assert float(lines[-3].split()[3]) == pytest.approx(found.value, rel=0.01)
    assert lines[-1].endswith("seed 1")


@pytest.mark.thorough
def test_multilevel_prints_its_table():
    options = ("--tolerance", 0.5, "--estimator", "mlmc", "--steps", "4,16", "--points", 2)
    lines = command("rxn", "mean", DECAY, "mRNA", *options).stdout.splitlines()
    assert lines[0].split() == ["steps", "runs", "mean", "variance", "kurtosis", "cost"]
    assert lines[3].startswith("exact - 16")


def test_a_sensitivity_has_a_row_for_each_name():
    done = command("rxn", "sensitivity", DECAY, "mRNA", "--wrt", "decay,mRNA", "--step", "mRNA=5", "--seed", 1)
    rows = [line.split() for line in done.stdout.splitlines()[:3]]
    assert [row[1] for row in rows] == ["wrt", "decay", "mRNA"]
    assert [float(row[2]) for row in rows[1:]] == pytest.approx([-1468.7, 0.0821], rel=0.05)


def test_a_sweep_is_written_with_the_command_that_repeats_it(folder):
    shutil.copy(DECAY, folder)
    over = ("--over", "decay=0.01..1:3log", "--over", "mRNA=0,7", "--runs", 2, "--points", 2, "--record", "mRNA")
    command("rxn", "sweep", *over, "-o", "sweep.nc")
    data = fetch(folder / "sweep.nc")
    assert data["decay"].values.tolist() == [0.01, 0.1, 1]
    header, *rows = command(*shlex.split(data.attrs["command"])).stdout.splitlines()
    assert header == "decay,mRNA_,run,time,mRNA"
    assert [int(row.split(",")[-1]) for row in rows] == data["mRNA"].values.ravel().tolist()


def test_a_terminal_shows_each_point_at_the_last_time():
    data = rxn.compile(DECAY).sweep({"transcription": [0, 1]}, summary=True, set={"decay": 0}, record="mRNA", seed=1)
    header, first, *_ = (line.split() for line in _last_rows(data))
    assert (header, first) == (["transcription", "time", "mRNA-mean", "mRNA-sd"], ["0", "100", "40", "0"])


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (("mean", DECAY), 2, "give an expression"),
        (("mean", DECAY, "2 * mRNa"), 1, "did you mean 'mRNA'"),
        (("probability", DECAY, "DNA > 1", "--runs", 100), 1, "stalled at 1"),
        (("sweep", DECAY, "--over", "decay=0..1:3log"), 2, "positive with 'log'"),
    ],
)
def test_faults_have_their_statuses(arguments, status, message):
    assert message in command("rxn", *arguments, status=status).stderr
