"""`start` and `keep_state`. tests/compiler/driver/test_states.py has more on what a state carries."""

import math
import pickle
import shlex
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray
from scipy import stats
from support import EXACT, ROOT, command, fits, has_mean, simulator

import rxn
from rxn.runtime.compiled_model import CompiledModel
from rxn.runtime.storage import checkpoint
from rxn.runtime.streaming.runs import stream_runs

CELL = """param k = 4, m = 1; species Born, Late, Timed, Ticks, Crossings, Once, X = 5
0 -> Born @ k; 0 -> Late @ 6 after 3; 0 => Timed @ m * time^2; 0 -> X @ 10; X -> 0 @ 0.5
every 1: Ticks = Ticks + 1; when Born >= 1: Crossings = Crossings + 1; at 1: Once = Once + 1, m = 2"""
BIRTHS = "param k = 5; species X; 0 -> X @ k"
pytestmark = pytest.mark.filterwarnings("ignore:.*multiple of its period")


def misfits(final, means):
    return [name for name, mean in means.items() if not fits(final[name].values, stats.poisson(mean))]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("sampler", EXACT, ids=str)
def test_stages_from_a_negative_time_are_distributed_as_one_run(sampler):
    sim = sampler.compile(CELL)
    first = sim.run(start=-3, until=-1, points=2, runs=3000, seed=1, keep_state=True, set={"X": 20})
    second = sim.run(start=first, until=2, points=4, seed=1)
    assert second["time"].values.tolist() == [-1, 0, 1, 2]
    assert (second["X"].sel(time=-1) == first["X"].sel(time=-1)).all()
    final = second.sel(time=2)
    assert misfits(final, {"Born": 20, "Late": 12, "Timed": 28 / 3 + 14 / 3}) == []
    survival = math.exp(-2.5)
    counts = np.arange(100)
    assert fits(
        final["X"].values,
        np.convolve(stats.binom(20, survival).pmf(counts), stats.poisson(20 - 20 * survival).pmf(counts)),
    )
    assert [set(final[name].values) for name in ("Ticks", "Crossings", "Once")] == [{5}, {1}, {1}]


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["tau", "cle", "ode"])
def test_other_methods_start_before_zero(method):
    sim = simulator("species X = 2000, Y = 2000; X -> 0 @ 0.1; 0 => Y @ 30 * time^2; at -4: X = 2 * X", method)
    first = sim.run(start=-10, until=-2, runs=100, seed=1, keep_state=True)
    for data, time in ((first, -2), (sim.run(start=first, until=0, seed=1), 0)):
        for name, mean in (("X", 4000 * math.exp(-1 - time / 10)), ("Y", 12_000 + 10 * time**3)):
            assert data[name].sel(time=time).mean() == pytest.approx(mean, rel=1e-4 if method == "ode" else 0.02)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["nsm", "gmp"])
def test_space_starts_before_zero(method):
    sim = simulator("space lattice 3; region left = x < 1; species A = 60 in left; diffuse A @ 0.2", method)
    first = sim.run(start=-3, until=-1, points=2, runs=300, seed=1, keep_state=True)
    left = sim.run(start=first, times=[0], seed=1)["A"].values[:, 0, 0]
    assert has_mean(left, 20 + 30 * math.exp(-0.6) + 10 * math.exp(-1.8), slack=1)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["direct", "ode"])
def test_the_clock_starts_where_it_is_told(method):
    text = """param began = initial(time), seen = 9, zero = 9; species N, Early, Late
    every 0.1: N = N + 1; at 0.2: Early = 1; at 0.7: Late = 1
    when time^2 < 0.25: seen = time; when time >= 0: zero = time"""
    sim, names = simulator(text, method), ["began", "seen", "zero", "N", "Early", "Late"]
    with pytest.warns(match="multiple of its period"):
        data = sim.run(start=-1, until=0.3, points=14, record=names)
    assert data["N"].values.tolist() == [list(range(14))] and data["time"][7] == -0.3
    assert [data[name][0, -1] for name in names] == pytest.approx([-1, -0.5, 0, 13, 1, 0], abs=1e-9)
    with pytest.warns(match="due before the start at 0.7"):
        data = sim.run(start=0.7, times=[1], record=names)
    assert [data[name].item() for name in names] == [0.7, 9, 0.7, 3, 0, 1]


def first_stage(**options):
    return simulator(BIRTHS).run(**{"until": 1, "points": 2, "runs": 40, "seed": 1, "keep_state": True} | options)


def test_the_same_seed_draws_afresh_and_keeping_changes_no_run():
    sim, first = simulator(BIRTHS), first_stage(runs=3000)
    assert first.equals(first_stage(runs=3000, keep_state=False))
    assert fits(sim.run(start=first, times=[2], seed=1)["X"].values[:, 0], stats.poisson(10))


def test_threads_executors_summaries_and_sweeps_go_on_alike():
    sim, first = simulator(BIRTHS), first_stage(set={"k": np.arange(40)})
    options = {"start": first, "until": 2, "points": 2, "seed": 2, "keep_state": True}
    second = sim.run(**options, threads=1)
    assert second["X"][0, -1] == 0 and second["X"][-1, -1] > 50
    with ThreadPoolExecutor(2) as pool:
        assert second.identical(sim.run(**options, threads=3)) and second.identical(sim.run(**options, executor=pool))
        assert sim.summary(**options, executor=pool).attrs["state"] == second.attrs["state"]
    options["keep_state"] = False
    swept = sim.sweep({"k": [0, 7]}, **options)
    assert (swept["X"].sel(k=0, time=2) == first["X"].sel(time=1)).all()
    assert (swept["X"].sel(k=7) == sim.run(**options, set={"k": 7})["X"]).all()


def test_runs_are_selected_and_one_state_serves_many():
    sim, first = simulator(BIRTHS), pickle.loads(pickle.dumps(first_stage(set={"k": [0, 100] * 20})))
    some = sim.run(start=first.sel(run=[3, 2]), until=2, points=2, seed=1)["X"].values
    assert some[0, 0] == first["X"][3, -1] < some[0, 1] and not some[1].any()
    clones = sim.run(start=first.sel(run=3), times=[2], runs=2000, seed=1)["X"].values[:, 0]
    assert fits(clones - some[0, 0], stats.poisson(100))


def test_comments_do_not_make_another_model():
    assert simulator(f"# births\n{BIRTHS}\nsimulate until 3").run(start=first_stage()).sizes["run"] == 40


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda first: first_stage(keep_state=False), {}, "holds no state"),
        (lambda first: first.assign_attrs(state_format_version=2), {}, "format version 2"),
        (lambda first: first.assign_attrs(state=first.attrs["state"][:200]), {}, "damaged"),
        (lambda first: simulator(BIRTHS + "; X -> 0 @ 1").run(until=1, keep_state=True), {}, "another model"),
        (lambda first: first.isel(time=[0]), {}, "samples end at 0"),
        (lambda first: first.assign(X=first["X"] * 2), {}, "editing or joining"),
        (lambda first: xarray.concat([first, first_stage(seed=2)], "run"), {}, "editing or joining"),
        (lambda first: first["X"], {}, "not a DataArray"),
        (lambda first: math.nan, {}, "finite time"),
        (lambda first: first, {"runs": 3}, "has 40 runs, not 3"),
        (lambda first: first, {"until": 0.5}, "1 or later"),
        (lambda first: -1, {"until": None, "times": [-2, 0]}, "from -1 or later"),
    ],
)
def test_what_cannot_be_gone_on_from(change, options, message):
    with pytest.raises(rxn.Error, match=message):
        simulator(BIRTHS).run(start=change(first_stage()), **{"until": 2} | options)


def test_what_cannot_keep_a_state():
    with pytest.raises(rxn.UsageError, match="a sweep cannot keep"):
        simulator(BIRTHS).sweep({"k": [1, 2]}, until=1, keep_state=True)
    with pytest.raises(rxn.ModelError, match="with bodies"):
        CompiledModel.from_model(rxn.load(ROOT / "models/crowding.rxn"), None, {}).ensemble(start=-1)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*rounded")
def test_a_concentration_needs_a_known_volume():
    sim = simulator("param v = 1 [fL]; volume v; species X")
    assert sim.run(start=sim.run(until=1, keep_state=True), until=2, set={"X": "1 [uM]"})["X"].max() == 602
    with pytest.raises(rxn.ModelError, match="volume may have changed"):
        sim.run(start=sim.run(until=1, keep_state=True, set={"v": "2 [fL]"}), until=2, set={"X": "1 [uM]"})


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.rxn").write_text(BIRTHS)
    for flags in ("-2 --until 1 --runs 40 --set k=3 --keep-state -o first.nc", "first.nc --until 2 -o second.nc"):
        command("rxn", "run", "m.rxn", "--seed", 1, "--start", *flags.split())
    sim = simulator(BIRTHS)
    expected = sim.run(start=first_stage(start=-2, set={"k": 3}), until=2, seed=1)
    with rxn.open("second.nc") as second:
        assert second.equals(expected) and sim.run(start="first.nc", until=2, seed=1).equals(expected)
        command(*shlex.split(second.attrs["command"]), "-o", "again.nc")
    with rxn.open("again.nc") as again:
        assert again.equals(expected)
    for flags in ("--keep-state -o a.csv", "--keep-state --every-firing -o a.nc", "--start first.nc -o first.nc"):
        command("rxn", "run", "m.rxn", "--until", 2, *flags.split(), status=2)


@pytest.mark.filterwarnings("ignore:.*(resum|kept in)")
@pytest.mark.parametrize("summary", [False, True])
def test_a_job_that_is_resumed_keeps_every_state(summary, tmp_path, monkeypatch):
    def interrupt(done):
        if done < 1 and (checkpoint.folder_of(path) / "state").exists():
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "_INTERVAL_SECONDS", 0)
    compiled, path = CompiledModel.from_model(rxn.parse(BIRTHS), None, {}), tmp_path / "r.nc"
    options = {"start": first_stage(runs=400), "until": 2, "seed": 1, "threads": 1, "keep_state": True}
    with pytest.raises(KeyboardInterrupt):
        stream_runs(compiled.ensemble(interrupt, **options), summary, path, None)
    with pytest.raises(rxn.Error, match="differs in its start"):
        stream_runs(compiled.ensemble(**options | {"start": first_stage(runs=400, seed=2)}), summary, path, None, True)
    stream_runs(compiled.ensemble(**options), summary, path, None, resume=True)
    with rxn.open(path) as stored:
        assert stored.attrs["state"] == simulator(BIRTHS).run(**options).attrs["state"]


@pytest.mark.thorough
def test_draws_variables_division_and_firings_carry_over():
    sim = simulator("""param k = gamma(3, 2); species Drawn, Late, P, Start = poisson(7); variable V = 1; V' = 0.5
    b: 0 -> Drawn @ k; 0 -> (geometric(2)) Late @ 1 after 3; 0 -> P @ 10 * V; observe n = firings(b)
    when V >= 2.5: divide keeping Drawn and Late and Start, V = V / 2""")
    options = {"seed": 1, "points": 2, "record": ["k", "Drawn", "Late", "P", "Start", "V", "n"]}
    first = sim.run(start=-3, until=-1, runs=4000, keep_state=True, **options)
    final = sim.run(start=first, until=1, **options).sel(time=1)
    assert (final["k"] == first["k"]).all() and (final["Start"] == first["Start"]).all()
    assert (final["n"] == final["Drawn"]).all() and fits(final["Drawn"].values, stats.nbinom(3, 1 / 9))
    assert has_mean(final["Late"].values, 2) and final["V"].values == pytest.approx(1.75)
    assert misfits(final, {"P": 52.5 / 2 + 15, "Start": 7}) == []


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["direct", "ode"])
def test_a_table_that_is_set_lasts(method, tmp_path):
    (tmp_path / "u.csv").write_text("time,u\n0,1\n")
    (tmp_path / "m.rxn").write_text('input u from "u.csv"\nspecies X; 0 => X @ u')
    sim, options = rxn.compile(tmp_path / "m.rxn", method), {"seed": 1, "points": 2, "keep_state": True}
    data = sim.run(start=-3, until=-1, runs=2000, set={"u": ([-2, 2], [0, 40])}, **options)
    for until, settings, mean in ((1, {}, 45), (2, {"u": ([0], [5])}, 50), (3, {}, 55)):
        data = sim.run(start=data, until=until, set=settings, **options)
        final = data["X"].values[:, -1]
        assert final == pytest.approx(mean, rel=1e-5) if method == "ode" else fits(final, stats.poisson(mean))
