"""A warning points at the line that called rxn, from every public entry point that can give one."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import rxn

DOUBTFUL = "param k = 1; species X = 50; X -> 0 @ k * X / 50; simulate until 1"
"""Warns when it is read: the rate constant names its own reactant."""
ROUNDED = "volume 1 [fL]; param k = 1; species X = 50 [nM]; X -> 0 @ k; simulate until 1"
"""Warns when a run starts: the initial count is rounded."""


def on_an_executor(path):
    with ThreadPoolExecutor(1) as pool:
        rxn.compile(path).summary(runs=2, seed=1, executor=pool)


READING = {
    "load": lambda path: rxn.load(path),
    "parse": lambda path: rxn.parse(path.read_text()),
    "compile": lambda path: rxn.compile(path),
    "bench": lambda path: rxn.bench(path, methods=["nsm"]),
    "distribution": lambda path: rxn.distribution(path),
}
RUNNING = {
    "run": lambda path: rxn.compile(path).run(runs=2, seed=1, threads=2),
    "summary": lambda path: rxn.compile(path).summary(runs=2, seed=1),
    "sweep": lambda path: rxn.compile(path).sweep({"k": [1, 2]}, seed=1),
    "executor": on_an_executor,
    "mean": lambda path: rxn.mean(path, "X", runs=500, seed=1, threads=1),
    "probability": lambda path: rxn.probability(path, "X < 12", runs=500, estimator="plain", seed=1, threads=1),
    "sensitivity": lambda path: rxn.sensitivity(path, "X", "k", runs=500, estimator="independent", seed=1, threads=1),
    "compare": lambda path: rxn.compare(path, "direct", runs=20, seed=1, threads=1),
    "bench": lambda path: rxn.bench(path, methods=["direct"], seconds=0.02),
    "tune": lambda path: rxn.tune(path, search="linear", seconds=0.1),
    "distribution": lambda path: rxn.distribution(path),
}


def assert_warns_at_its_own_line(call, path):
    with pytest.warns(rxn.ModelWarning) as caught:
        call(path)
    own = {(__file__, line) for *_, line in call.__code__.co_lines()}
    assert {(each.filename, each.lineno) for each in caught if each.category is rxn.ModelWarning} <= own


@pytest.mark.parametrize(
    ("text", "call"),
    [pytest.param(DOUBTFUL, call, id=f"reading-{name}") for name, call in READING.items()]
    + [pytest.param(ROUNDED, call, id=f"running-{name}") for name, call in RUNNING.items()],
)
def test_a_warning_about_a_model(folder, text, call):
    (path := Path("model.rxn")).write_text(text)
    assert_warns_at_its_own_line(call, path)


@pytest.mark.parametrize(
    "call", [lambda path: rxn.Simulator.load(path), lambda path: rxn.load(path), lambda path: rxn.compile(path)]
)
def test_a_warning_about_a_changed_source(folder, call):
    (path := Path("model.rxn")).write_text(ROUNDED)
    rxn.compile(path).save("model.rxnc")
    path.write_text(DOUBTFUL)
    assert_warns_at_its_own_line(call, "model.rxnc")
