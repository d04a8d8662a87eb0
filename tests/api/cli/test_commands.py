import csv
import io
import os
import pty
import signal
import subprocess

import numpy as np
import pytest
from support import ROOT, command, command_line

import rxn

MODEL = "param k = 2; species A = 5, `a,b`, `=1+1`; A -> `a,b` @ k; observe third = A / 3; simulate until 1, points 4"


@pytest.fixture(autouse=True)
def model(folder):
    (folder / "m.rxn").write_text(MODEL)
    return folder / "m.rxn"


def table(text):
    header, *rows = csv.reader(io.StringIO(text))
    return dict(zip(header, np.array(rows, float).T, strict=True))


def test_compile_then_run_with_no_arguments_and_then_with_a_changed_source(model):
    command("rxnc", "compile")
    done = command("rxn", "run", "--runs", 3)
    found, seed = table(done.stdout), int(done.stderr.removeprefix("seed "))
    assert list(found) == ["run", "time", "A", "a,b", "'=1+1", "third"]
    data = rxn.compile(model).run(runs=3, seed=seed)
    assert (found["third"] == data["third"].values.ravel()).all()
    assert (found["time"][:4] == data["time"]).all()
    model.write_text(MODEL.replace("A = 5", "A = 8"))
    done = command("rxn", "run")
    assert "has changed" in done.stderr and table(done.stdout)["A"][0] == 8


def test_summary_set_record_output_and_plot(model, folder):
    options = ["--runs", 50, "--seed", 1, "--set", "k=0.5", "--record", "A,`a,b`"]
    assert command("rxn", "run", "--summary", *options, "-o", "out.csv", "--plot", "out.png").stdout == ""
    found = table((folder / "out.csv").read_text())
    assert list(found) == ["time", "A-mean", "A-sd", "a,b-mean", "a,b-sd"]
    assert (found["A-sd"] == rxn.compile(model).summary(runs=50, seed=1, set={"k": 0.5})["A"].sel(stat="sd")).all()
    assert (folder / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["rxn", "run", "absent.rxn"], 1, "there is no file"),
        (["rxn", "run", "--set", "k=-1", "-o", "kept.csv"], 1, "is negative"),
        (["rxn", "run", "-o", "m.rxn"], 1, "the model itself"),
        (["rxn", "run", "-o", "absent/out.csv"], 1, "cannot write"),
        (["rxn", "run", "--set", "k"], 2, "NAME=VALUE"),
        (["rxn", "run", "-m", "rsa"], 2, "did you mean 'rssa'"),
        (["rxn", "run", "--runs", "many"], 2, "--runs"),
        (["rxnc", "compile", "-o", "m.rxn"], 1, "the model itself"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_faults_leave_files_as_they_were(folder, arguments, status, message):
    (folder / "kept.csv").write_text("kept")
    assert message in command(*arguments, status=status).stderr
    assert {path.name: path.read_text() for path in folder.iterdir()} == {"m.rxn": MODEL, "kept.csv": "kept"}


@pytest.mark.thorough
def test_debug_shows_the_traceback():
    done = subprocess.run(command_line("rxn", "run", "absent.rxn", "--debug"), capture_output=True, text=True)
    assert done.returncode == 1 and "Traceback" in done.stderr


def test_several_models_need_a_name(folder):
    (folder / "other.rxn").touch()
    assert "m.rxn, other.rxn" in command("rxn", "run", status=2).stderr


def test_check(model):
    assert "no errors" in command("rxnc", "check").stdout
    model.write_text("species A\nA -> B @ q")
    shown = command("rxnc", "check", status=1).stderr
    assert "m.rxn:2:6: error" in shown and "m.rxn:2:10: error" in shown


def test_explain():
    shown = command("rxnc", "explain", ROOT / "models/michaelis_menten.rxn").stdout
    for part in ("method: direct, because", "binding * high(S) * high(E)", "E + ES = 120", "S + ES + P = 301"):
        assert part in shown


@pytest.mark.parametrize(("form", "mark"), [("llvm", "define "), ("asm", "rxn_simulate:")])
def test_emit(form, mark):
    assert mark in command("rxnc", "compile", "--emit", form).stdout


def test_methods_and_examples():
    listed = [line.split()[0] for line in command("rxn", "methods").stdout.splitlines()[1:] if line[0] != " "]
    assert listed == [method.name for method in rxn.methods()]
    assert "vilar" in command("rxn", "examples").stdout
    assert command("rxn", "examples", "sir").stdout == (ROOT / "models/sir.rxn").read_text()


@pytest.mark.thorough
def test_a_closed_pipe_ends_the_run_quietly():
    arguments = command_line("rxn", "run", "--runs", 10**9, "--seed", 1)
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == b""


def read_until(terminal, mark):
    shown = b""
    while mark not in shown:
        shown += os.read(terminal, 4096)
    return shown.decode()


@pytest.mark.thorough
def test_a_terminal_gets_a_short_table():
    screen, terminal = pty.openpty()
    subprocess.run(command_line("rxn", "run", "--points", 1001), stdout=terminal, check=True)
    assert len(read_until(screen, b"not shown").splitlines()) < 15


@pytest.mark.thorough
def test_a_terminal_gets_a_progress_bar_and_ctrl_c_leaves_no_file(model, folder):
    model.write_text("species X = 1; X -> 2 X @ 1; simulate until 100")
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command_line("rxn", "run", "-o", "out.csv"), stderr=terminal, env=environment) as process:
        os.close(terminal)
        read_until(screen, b"simulating")
        process.send_signal(signal.SIGINT)
        assert process.wait(10) == 130
    assert list(folder.iterdir()) == [model]


def test_a_converted_model_finds_its_mesh(folder):
    command("rxnc", "convert", str(ROOT / "models/nuclear_import.rxn"), "copy.rxn")
    copy, original = (rxn.load(path).space.grid for path in ("copy.rxn", ROOT / "models/nuclear_import.rxn"))
    assert (copy.points == original.points).all()
