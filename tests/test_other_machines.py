"""Runs the command on another kind of machine, whose Python RXN_OTHER_PYTHON names. `make test-arm` does so."""

import os
import subprocess
import time
from contextlib import contextmanager

import numpy as np
import pytest
from support import ROOT, command

import rxn

OTHER_PYTHON = os.environ.get("RXN_OTHER_PYTHON")
pytestmark = pytest.mark.skipif(not OTHER_PYTHON, reason="RXN_OTHER_PYTHON is not set")

MAIN = "import os, sys; print(os.getpid(), flush=True); from rxn.cli.rxn import main; main()"
BIRTH_DEATH = "param k = 100; species X; 0 -> X @ k; X -> 0 @ 1"


@contextmanager
def started(*arguments):
    """Yields the process and its number on the other machine."""
    line, pipe = [OTHER_PYTHON, "-c", MAIN, *map(str, arguments)], subprocess.PIPE
    with subprocess.Popen(line, stdin=subprocess.DEVNULL, stdout=pipe, stderr=subprocess.STDOUT, text=True) as process:
        try:
            yield process, int(next(each for each in process.stdout if each.strip().isdigit()))
        finally:
            process.kill()


def there(*arguments, status=0):
    with started(*arguments) as (process, _):
        said = process.stdout.read()
        assert process.wait() == status, said
    return said


@pytest.mark.parametrize(
    ("model", "method", "runs", "until"),
    [
        ("gene_expression", "auto", 1, 20),
        ("vilar", "auto", 40, 1),
        ("repressilator", "rssa", 3, 20),
        ("fully_connected", "auto", 3, 0.01),
        ("dividing_cell", "auto", 40, 100),
        ("epidemic", "next-reaction", 3, 30),
        ("radial_reaction", "auto", 1, 0.01),
    ],
)
def test_a_seed_gives_the_same_counts(folder, model, method, runs, until):
    line = ["run", ROOT / f"models/{model}.rxn", "-m", method, "--runs", runs, "--until", until, "--seed", 1]
    command("rxn", *line, "--points", 5, "-o", "here.csv")
    there(*line, "--points", 5, "-o", "there.csv")
    assert (folder / "there.csv").read_bytes() == (folder / "here.csv").read_bytes()


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_job_resumes_after_a_kill(folder, suffix):
    (folder / "m.rxn").write_text(BIRTH_DEATH)
    line, runs = ["run", "m.rxn", "--points", 3, "--seed", 1, "--threads", 1, "-o", f"r{suffix}"], 4000
    for until in (100 * 4**n for n in range(6)):
        with started(*line, "--runs", runs, "--until", until) as (process, number):
            while process.poll() is None and not (folder / f"r{suffix}.checkpoint/state").exists():
                time.sleep(0.01)
            if process.poll() is None:
                kill = f"import os; os.kill({number}, 9)"
                subprocess.run([OTHER_PYTHON, "-c", kill], stdin=subprocess.DEVNULL, capture_output=True)
                process.wait()
        if (folder / f"r{suffix}.checkpoint/state").exists():
            break
    assert "resuming after" in there(*line, "--runs", runs, "--until", until, "--resume")
    expected = rxn.compile("m.rxn").run(until=until, points=3, runs=runs, seed=1)
    assert np.array_equal(rxn.open(f"r{suffix}")["X"], expected["X"])
    assert sorted(path.name for path in folder.iterdir()) == ["m.rxn", f"r{suffix}"]


def test_two_jobs_cannot_write_one_file(folder):
    (folder / "m.rxn").write_text(BIRTH_DEATH)
    line = ["run", "m.rxn", "--until", 1e9, "--points", 2, "-o", "r.csv"]
    with started(*line) as (process, _):
        while process.poll() is None and not (folder / "r.csv.checkpoint/spool").exists():
            time.sleep(0.01)
        assert "another job is writing r.csv" in there(*line, status=1)


def test_a_sweep_is_written(folder):
    (folder / "m.rxn").write_text(BIRTH_DEATH)
    there("sweep", "m.rxn", "--over", "k=1,50", "--until", 5, "--runs", 8, "--seed", 1, "-o", "s.parquet")
    assert rxn.open("s.parquet").equals(rxn.compile("m.rxn").sweep({"k": [1, 50]}, until=5, runs=8, seed=1))
