"""Where a model breaks the assumptions of an approximate method, the method takes safe steps or warns once."""

import runpy
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from support import ROOT, has_mean, simulator

import rxn
from rxn.runtime.execution import ensemble
from rxn.runtime.simulator import compiled_model
from rxn.runtime.storage import checkpoint
from rxn.runtime.streaming.runs import stream_runs

pytestmark = pytest.mark.filterwarnings("error::rxn.ModelWarning")

GENE = "param n = 1; species Off = n, On, P; Off <-> On @ 0.01, 0.1; On -> On + P @ 250; P -> 0 @ 0.1"
SOURCE = """param k = 1; space lattice 10, spacing 1; region end = x < 1; species A; diffuse A @ 1
    0 -> A @ 500 * k in end; A -> 0 @ k"""


@contextmanager
def warns_once(pattern):
    with pytest.warns(rxn.ModelWarning, match="(?s)" + pattern) as caught:
        yield
    assert len(caught) == 1


def final(text, method, until, runs=200, **options):
    return simulator(text, method).run(until, points=2, runs=runs, seed=1, **options).isel(time=-1)


@pytest.mark.thorough
def test_implicit_steps_leave_a_threshold_in_the_noise_alone():
    text = "species A = 10000, B = 10000, P; A <-> B @ 100, 100; 0 => P @ if A > 10100 then 50 else 0"
    assert has_mean(final(text, "implicit-tau", 1, 30)["P"], 3.88)


def test_cle_names_a_scarce_species_and_a_method_that_fits():
    with warns_once("'cle' may be inaccurate: too few molecules of 'On'.*use the method hybrid"):
        final(GENE, "cle", 200)
    final(GENE, "cle", 200, set={"n": 10_000})


@pytest.mark.thorough
def test_cle_warns_of_a_dimerisation_that_ends_at_few_molecules():
    with warns_once("'A'"):
        final("species A = 2000, B; 2 A -> B @ 1", "cle", 1)


def test_cle_goes_on_where_noise_carries_a_law_below_zero():
    assert final("species N = 10; N => 2 N @ N * (1 - N / 100)", "cle", 20)["N"].mean() == pytest.approx(100, rel=0.01)


@pytest.mark.thorough
def test_gmp_warns_where_reactions_are_as_fast_as_jumps():
    with warns_once("use up 'A' too fast.*spatial-tau"):
        final(SOURCE, "gmp", 20, 10, set={"k": 2})
    final(SOURCE, "gmp", 20, 10, set={"k": 0.05})


@pytest.mark.thorough
def test_gmp_warns_of_a_source_that_a_sink_drains():
    with warns_once("reactions make or use up 'A' too fast"):
        final("space lattice 2, spacing 1, boundary absorb; species A; diffuse A @ 1; 0 -> A @ 50", "gmp", 40, 10)


@pytest.mark.thorough
def test_gmp_takes_many_steps_before_an_early_sample():
    text = "space lattice 4, spacing 1; region end = x < 1; species A = 1e6 in end; diffuse A @ 1"
    early, exact = (simulator(text, each).run(times=[0.2, 10], seed=1)["A"][0, 0] for each in ("gmp", "ode"))
    assert early.values == pytest.approx(exact.values, rel=0.1)


@pytest.mark.thorough
@pytest.mark.parametrize(("method", "option", "value"), [("tau", "tau", 0.5), ("k-leap", "firings", 30_000)])
def test_a_fixed_step_that_is_too_long_is_named(method, option, value):
    with warns_once(f"'A'.*lower or leave out the option '{option}'"):
        simulator("species A = 1e5; A -> 0 @ 1", method, **{option: value}).run(2, points=2, runs=10, seed=1)


def test_threads_and_executors_warn_once():
    compiled = simulator(GENE, "cle")
    with warns_once("'On'"):
        compiled.summary(200, runs=500, seed=1, threads=3)
    with warns_once("'On'"), ThreadPoolExecutor(2) as pool:
        compiled.run(200, runs=100, seed=1, executor=pool)


def test_good_points_of_a_sweep_do_not_hide_a_bad_one():
    with warns_once("at 1 of 3 points of the sweep, such as n = 1:"):
        simulator(GENE, "cle").sweep({"n": [1e4, 1, 1e5]}, until=200, points=2, runs=32, seed=1)


def test_a_resumed_job_remembers_its_evidence(folder, monkeypatch):
    monkeypatch.setattr(checkpoint, "_INTERVAL_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "_MAX_TIME_SAVING", float("inf"))
    monkeypatch.setattr(ensemble, "_BATCH_BYTES", 2**12)

    def job(name, progress=None, resume=False):
        runs = compiled_model(simulator(GENE, "cle")).ensemble(progress, until=50, runs=500, seed=1, threads=1)
        with warnings.catch_warnings(action="ignore"):
            stream_runs(runs, False, folder / name, None, resume)
        return runs.evidence

    def interrupt(share):
        if share > 0.6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        job("cut.csv", interrupt)
    assert job("cut.csv", resume=True) == pytest.approx(job("whole.csv"))


@pytest.mark.thorough
def test_on_random_models_a_method_is_accurate_or_warns():
    """A few cases of `benchmarks/differential.py`. They share three structures, since compiling is the cost."""
    script = runpy.run_path(str(ROOT / "benchmarks/differential.py"))
    numbers = [first + script["STRUCTURES"] * n for first in (9, 16, 31) for n in range(3)]
    outcomes = list(script["outcomes"](numbers, ["tau", "cle", "gmp"], effort=1e5))
    assert [each for each in outcomes if each.error > 1 and not each.warning] == []
    accurate = [each for each in outcomes if each.error <= 1]
    assert len(accurate) > 10
    assert sum(bool(each.warning) for each in accurate) < len(accurate) / 5
