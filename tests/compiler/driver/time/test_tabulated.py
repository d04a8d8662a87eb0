"""Rates, triggers, derivatives and observables follow the tables of inputs exactly."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from support import command, every_exact_sampler, fits, simulator

import rxn
from rxn.runtime.storage.provenance import stored_recipe

LINEAR = "input u from (0, 1); param k = 1; species X; 0 -> X @ k * u"
PULSE = [1, 700, 700.001, 700.003], [0, 0, 4000, 0]
"""Its area is 6, or 8 if it is held."""


def rough(rows, seed=1):
    """Rows from 0.5 to 3, crowded in places, with spikes and flat stretches."""
    random = np.random.default_rng(seed)
    times = np.cumsum(random.exponential(size=rows) ** 4 + 1e-6)
    return 0.5 + 2.5 * times / times[-1], np.floor(random.exponential(size=rows) ** 2 + 0.7)


def area(times, values, until, stepwise=False):
    middles = values[:-1] if stepwise else (values[:-1] + values[1:]) / 2
    return times[0] * values[0] + middles @ np.diff(times) + (until - times[-1]) * values[-1]


@pytest.mark.quick_cases("direct")
@every_exact_sampler
def test_births_are_poisson_with_the_area_under_the_table(sampler):
    text = LINEAR + "; input v from (0, 1) stepwise; species Y; 0 -> Y @ v"
    for table, until, areas in [
        (PULSE, 1000, (6, 8)),
        *((table, 4, (area(*table, 4), area(*table, 4, True))) for table in map(rough, (7, 5000))),
    ]:
        data = sampler.compile(text).run(until, points=2, runs=5000, seed=1, set={"u": table, "v": table})
        for name, mean in zip("XY", areas, strict=True):
            assert fits(data[name].values[:, -1], stats.poisson(mean))


@pytest.mark.thorough
def test_deaths_are_binomial_and_a_run_is_the_same_in_a_lane():
    sim, table = simulator("input u from (0, 1); species X = 40; X -> 0 @ u / 5", "direct"), rough(300)
    many = sim.run(4, points=5, runs=5000, seed=1, set={"u": table})["X"].values
    assert fits(many[:, -1], stats.binom(40, np.exp(-area(*table, 4) / 5)))
    assert (sim.run(4, points=5, runs=2, seed=1, set={"u": table})["X"].values == many[:2]).all()


@pytest.mark.quick_cases("ode-linear")
@pytest.mark.parametrize("stepwise", [False, True], ids=["linear", "held"])
@pytest.mark.parametrize("method", ["ode", "direct"])
def test_a_solver_steps_over_no_row(method, stepwise):
    text = f"input u from (0, 1){' stepwise' * stepwise}; variable v, w; v' = u; w' = sqrt(u)"
    sim, table = simulator(text, method), rough(3000)
    final = sim.run(1000, points=2, set={"u": PULSE}).isel(time=-1)
    assert final["v"].item() == pytest.approx(8 if stepwise else 6)
    assert final["w"].item() == pytest.approx(0.002 * 4000**0.5, rel=1e-5)
    assert sim.run(4, set={"u": table})["v"].values[0, -1] == pytest.approx(area(*table, 4, stepwise), rel=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["direct", "rssa", "tau", "ode"])
def test_triggers_assignments_and_observables_read_the_table(method):
    text = """input u from (0, 1); input v from (0, 1) stepwise; param rose = -1, jumped = -1, seen = -1
    species X = 3 + 10 * u; X -> 0 @ 0.001; observe twice = 2 * u
    when u > 1000: rose = time; when v > 1000: jumped = time, seen = u; stop when time > 800"""
    sim, times = simulator(text, method), [0, 700.0005, 700.002, 1000]
    data = sim.run(
        times=times, seed=1, set={"u": PULSE, "v": PULSE}, record=["X", "rose", "jumped", "seen", "twice", "v"]
    )
    assert data["X"][0, 0] == 3
    assert [data[name][0, -1] for name in ("rose", "jumped", "seen")] == pytest.approx(
        [700.00025, 700.001, 4000], 1e-12
    )
    assert data["twice"].values[0] == pytest.approx([0, 4000, 4000, 0])
    assert data["v"].values[0].tolist() == [0, 0, 4000, 0]


def test_recorded_values_are_those_of_the_table():
    sim, table = simulator(LINEAR + "; input v from (0, 1) stepwise; species Y; 0 -> Y @ v", "direct"), rough(500)
    times = np.sort([*table[0], *np.linspace(0, 4, 300)])
    data = sim.run(times=times, runs=64, seed=1, set={"u": table, "v": table}, record=["u", "v"]).isel(run=-1)
    np.testing.assert_allclose(data["u"], np.interp(times, *table), atol=1e-12)
    assert (data["v"] == table[1][np.maximum(np.searchsorted(table[0], times, "right") - 1, 0)]).all()


@pytest.mark.thorough
def test_a_table_travels_and_is_replaced(folder):
    (folder / "u.csv").write_text("time [min],u [nM]\n0,1\n1,3\n")
    (folder / "other.csv").write_text("Time;U (uM)\n0;0,004\n")
    (folder / "m.rxn").write_text('input u from "u.csv"; param k = 1 [1/s]; volume 1 [fL]; species X; 0 => X @ k * u')
    sim, molecules = rxn.compile("m.rxn", "ode"), 0.602214076 * 60
    sim.save("m.rxnc")
    command("rxn", "run", "m.rxn", "-m", "ode", "--until", 60, "--set", "u=other.csv", "-o", "r.nc")
    (folder / "u.csv").unlink()
    stored = rxn.open("r.nc")
    assert stored["X"][0, -1] == pytest.approx(4 * molecules) and "u=other.csv" in stored.attrs["command"]
    assert stored_recipe(stored.attrs).model.inputs[0].series.values.tolist() == [1, 3]
    assert '"set": {"u": [[0.0], [4.0]]}' in stored.attrs["options"]
    for copy in (rxn.Simulator.load("m.rxnc"), pickle.loads(pickle.dumps(sim))):
        assert copy.run(60)["X"][0, -1] == pytest.approx(2 * molecules)
    with ThreadPoolExecutor(1) as pool:
        swept = sim.sweep({"k": ["1 [1/s]", "2 [1/s]"]}, 60, set={"u": ([0, 60], [0, 10])}, executor=pool)
    assert swept["X"].values[:, 0, -1] == pytest.approx([5 * molecules, 10 * molecules])


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["direct", "ode"])
def test_stages_keep_a_table_until_another_is_set(method):
    sim = simulator("input u from (0, 1); variable v = u; v' = u; species X; 0 -> X @ 1 + u", method)
    first = sim.run(start=-2, until=1, seed=1, set={"u": ([-2, 2], [4, 0])}, keep_state=True)
    assert first["v"][0, -1] == pytest.approx(4 + 7.5)
    assert sim.run(3, start=first)["v"][0, -1] == pytest.approx(4 + 8)
    assert sim.run(3, start=first, set={"u": 5})["v"][0, -1] == pytest.approx(4 + 7.5 + 10)


@pytest.mark.thorough
def test_estimators_use_the_table_that_is_set():
    options = {"until": 1000, "set": {"u": PULSE}, "runs": 2000, "seed": 1}
    for found in (rxn.mean(simulator(LINEAR), "X", **options), rxn.sensitivity(simulator(LINEAR), "X", "k", **options)):
        assert abs(found.value - 6) < 4 * found.stderr < 3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, 2], "a pair"),
        (([0, 1], [1]), "equal lengths"),
        (([], []), "a pair"),
        (([1, 0], [1, 1]), "at index 1: the time is earlier"),
        (([0, 1], [1, np.nan]), "at index 1: the value is missing"),
        ("absent.csv", "no file absent.csv"),
    ],
    ids=str,
)
def test_a_bad_replacement_is_refused(given, message):
    with pytest.raises(rxn.Error, match=message):
        simulator(LINEAR).run(1, set={"u": given})


def test_what_cannot_take_an_input_says_so(folder):
    (folder / "m.rxn").write_text(LINEAR)
    with pytest.raises(rxn.ModelError, match="cannot vary 'u'"):
        simulator(LINEAR).sweep({"u": [1, 2]}, 1)
    with pytest.raises(rxn.ModelError, match="rates that depend on time"):
        rxn.distribution("m.rxn", stationary=True)
    assert "the input 'u'" in command("rxnc", "convert", "m.rxn", "m.xml", status=1).stderr
