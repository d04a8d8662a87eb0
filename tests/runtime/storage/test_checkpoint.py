import json
import resource
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from support import command, command_line, simulator

import rxn
from rxn.runtime import files
from rxn.runtime.execution import ensemble
from rxn.runtime.simulator import compiled_model
from rxn.runtime.storage import checkpoint
from rxn.runtime.storage.provenance import stored_recipe
from rxn.runtime.streaming.run_checkpoint import RunCheckpoint
from rxn.runtime.streaming.runs import stream_runs

TEXT = """const N = 2; param k = 5; species X = N, `a/b`; 0 -> X @ k; X -> `a/b` @ 1; observe third = X / 3
stop when `a/b` > 40; simulate until 10, points 20"""
OPTIONS = {"runs": 2500, "seed": 1, "set": {"k": np.linspace(4, 6, 2500)}, "record": ["third", "k", "X", "a/b"]}

pytestmark = pytest.mark.filterwarnings("ignore::rxn.ModelWarning")


@pytest.fixture(autouse=True)
def frequent_checkpoints(monkeypatch):
    monkeypatch.setattr(checkpoint, "_INTERVAL_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_MAX_TIME_SAVING", np.inf)
    monkeypatch.setattr(ensemble, "_BATCH_BYTES", 2**17)


def job(path, summary=False, plot=None, resume=False, cut_at=2, text=TEXT, **options):
    """Returns the share of the work that was done at the first report."""
    shares = []

    def progress(share):
        shares.append(share)
        if share > cut_at:
            raise KeyboardInterrupt

    runs = compiled_model(simulator(text, stats=True)).ensemble(progress, **{"threads": 1} | OPTIONS | options)
    with pytest.raises(KeyboardInterrupt) if cut_at < 1 else nullcontext():
        stream_runs(runs, summary, path, plot, resume)
    return shares[0]


@pytest.mark.quick_cases(".csv-False", ".parquet-False", ".nc-True")
@pytest.mark.parametrize("summary", [False, True])
@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".nc"])
def test_a_job_cut_short_twice_gives_the_same_bytes(folder, suffix, summary):
    job(whole := folder / f"whole{suffix}", summary)
    job(cut := folder / f"cut{suffix}", summary, cut_at=0.3)
    with open(f"{cut}.checkpoint/spool", "ab") as spool:
        spool.write(b"the half of a row")
    assert job(cut, summary, resume=True, cut_at=0.7) > 0.1
    assert not cut.exists()
    with ThreadPoolExecutor(2) as pool:
        assert job(cut, summary, resume=True, executor=pool) > 0.5
    assert cut.read_bytes() == whole.read_bytes()
    assert set(folder.iterdir()) == {cut, whole}
    sim = simulator(TEXT, stats=True)
    expected, found = (sim.summary if summary else sim.run)(**OPTIONS), rxn.open(cut)
    assert found.equals(expected.sel(stat=["mean", "sd"]) if summary and suffix == ".csv" else expected)
    if suffix != ".csv":
        assert all(np.array_equal(found.attrs[name], value) for name, value in expected.attrs.items())


@pytest.mark.thorough
def test_the_picture_survives_too(folder):
    job(folder / "whole.csv", plot=folder / "whole.png")
    job(folder / "cut.csv", plot=folder / "cut.png", cut_at=0.5)
    job(folder / "cut.csv", plot=folder / "cut.png", resume=True)
    assert (folder / "cut.png").read_bytes() == (folder / "whole.png").read_bytes()


def test_another_job_is_refused_and_the_checkpoint_kept(folder, monkeypatch):
    job(path := folder / "r.csv", cut_at=0.5)
    others = {"model": {"text": TEXT + "\n"}, "seed": {"seed": 2}, "times": {"until": 9}, "set": {"set": {"k": 1}}}
    for name, change in (others | {"record": {"record": ["X"]}, "--summary": {"summary": True}}).items():
        with pytest.raises(rxn.Error, match=f"differs in its {name};"):
            job(path, resume=True, **change)
    monkeypatch.setattr(checkpoint, "_MAX_DISCARDED_SECONDS", 0)
    with pytest.raises(rxn.Error, match="add --resume, or delete it"):
        job(path)
    assert job(path, resume=True) > 0.3


@pytest.mark.parametrize("name", ["spool", "state"])
def test_a_damaged_checkpoint_is_refused(folder, name):
    job(path := folder / "r.nc", cut_at=0.5)
    content = bytearray((file := folder / "r.nc.checkpoint" / name).read_bytes())
    content[500] ^= 1
    file.write_bytes(content)
    with pytest.raises(rxn.Error, match="is damaged"):
        job(path, resume=True)


@pytest.mark.thorough
def test_kill_9_and_resume_with_the_seed_that_was_drawn(folder):
    (folder / "m.rxn").write_text("species X; 0 -> X @ 1; X -> 0 @ 1; simulate until 3e4, points 3, runs 1e12")
    line = ["rxn", "run", "--threads", 1, "-o", "r.parquet", "--runs"]
    for runs in (8_000, 32_000, 128_000):  # until the job outlasts its first checkpoint, on however fast a machine
        with subprocess.Popen(command_line(*line, runs), stderr=subprocess.PIPE, text=True) as process:
            seed = int(process.stderr.readline().split()[1])
            while process.poll() is None and not (folder / "r.parquet.checkpoint/state").exists():
                time.sleep(0.01)
            process.kill()
        if (folder / "r.parquet.checkpoint/state").exists():
            break
    assert "resuming after" in command(*line, runs, "--resume").stderr
    assert rxn.open("r.parquet").equals(rxn.compile("m.rxn").run(runs=runs, seed=seed))
    assert sorted(path.name for path in folder.iterdir()) == ["m.rxn", "r.parquet"]


def test_two_jobs_cannot_write_one_file(folder):
    first = compiled_model(simulator(TEXT, stats=True)).ensemble()
    with RunCheckpoint(folder / "r.csv", first, None, {}).opened(False):
        with pytest.raises(rxn.Error, match="another job is writing"):
            job(folder / "r.csv")


@pytest.mark.thorough
@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".nc"])
def test_a_disk_that_fills_up_leaves_the_old_file(folder, suffix):
    (folder / "m.rxn").write_text(TEXT)
    (path := folder / f"r{suffix}").write_text("kept")
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (400_000, 400_000))
    line = command_line("rxn", "run", "--runs", 5000, "--seed", 1, "-o", path.name)
    done = subprocess.run(line, capture_output=True, text=True, preexec_fn=limit)
    assert (done.returncode, done.stderr.splitlines()[-1]) == (1, f"error: cannot write {path.name}: File too large")
    assert path.read_text() == "kept"


def test_too_little_room_is_found_before_the_run(folder, monkeypatch):
    monkeypatch.setattr(files, "shutil", SimpleNamespace(disk_usage=lambda _: (10**9, 10**9, 10**5)))
    with pytest.raises(rxn.Error, match=r"the disk has 0\.1 MB free"):
        stream_runs(
            compiled_model(simulator(TEXT, stats=True)).ensemble(pytest.fail, runs=10**6), False, folder / "r.nc", None
        )
    assert not list(folder.iterdir())


@pytest.mark.thorough
@pytest.mark.parametrize("suffix", [".parquet", ".nc"])
def test_a_result_holds_enough_to_repeat_it(folder, suffix):
    (folder / "m.rxn").write_text(TEXT)
    options = ["--define", "N=7", "--set", "k=0.1", "-m", "rssa", "--option", "search=alias", "--record", "`a/b`,X"]
    command("rxn", "run", *options, "--runs", 3, "-o", f"r{suffix}")
    (folder / "m.rxn").unlink()
    data = rxn.open(f"r{suffix}")
    given = json.loads(data.attrs["options"])
    model = rxn.parse(data.attrs["model_text"], **given["load"])
    assert rxn.compile(model, **given["compile"]).run(**given["run"]).equals(data)
    assert stored_recipe(data.attrs).model.source.sha256 == data.attrs["model_sha256"]
    if suffix == ".parquet":
        return  # the command is the same for both
    (folder / data.attrs["model_file"]).write_text(data.attrs["model_text"])
    subprocess.run(f"{command_line('rxn')[0]} {data.attrs['command'][4:]} -o again{suffix}", shell=True, check=True)
    assert (folder / f"again{suffix}").read_bytes() == (folder / f"r{suffix}").read_bytes()
