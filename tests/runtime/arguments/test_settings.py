"""A value that is given from outside the file means what it would mean in the file."""

import json
import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np
import pint
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import command, error_of, simulator

import rxn
from rxn.compiler.methods.choice import choose
from rxn.dsl.model.maths.expressions import evaluate, symbol
from rxn.runtime.arguments.inputs import Inputs

pytestmark = pytest.mark.filterwarnings("ignore::rxn.ModelWarning")


@contextmanager
def told():
    """Provide a list that holds the text of each warning once the block ends."""
    said = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield said
    said += [str(warning.message) for warning in caught]


def inputs_of(text, method="direct"):
    return Inputs(choose(rxn.parse(text), method, {}).plan)


def start_of(inputs, given):
    """The counts, rate constants and other values that a run starts with, and its notices."""
    read, notices = inputs.settings.read(given, 1)
    start = inputs.start(read)
    rates = [evaluate(reaction.rate, dict(start.known)) for reaction in inputs.model.reactions]
    names = [start.known[symbol(name)] for name in inputs.model.declarations]
    return [*names, *rates], " ".join(map(str, notices + start.notices))


TEMPLATE = """param V = {V}, k = {k}, on = {on}, q = {q}, K = {K}, twice = 2 * K; volume V
    species A = {A}, B = twice, C = 3 * A + 1 [nM]
    variable W = {W}, level = A / W; W' = k * W; compartment bud = W, core = {core}
    species D = {D} in bud, E = K in core
    A -> B @ k * hill(B, K, 2); 2 A -> C @ on; A + B -> C @ q"""
VALUES = {
    "V": ["1 [fL]", "0.02 [pL]", "3 [um^2]"],
    "k": ["0.5", "6 [1/min]", "10^-3 [1/s]", "5 [min]"],
    "on": ["1e6 [1/(M*s)]", "2 * 10^5 [1/(M*min)]", "0.001 [um^3/s]"],
    "q": ["0.001 [um^3/s]", "1 [1/(uM*s)]", "1 [1/s]"],
    "K": ["100 [nM]", "10^-6 [M]", "1 [min]"],
    "W": ["2 [fL]", "0.5 [pL]", "1 [s]"],
    "core": ["3 [fL]", "0.1 [pL]", "4", "1 [um]"],
    "D": ["1 [uM]", "3 [nM]", "12"],
    "A": ["10 [nM]", "0.5 [nM]", "(1/3) [uM]", "2 [zmol]", "7", "1 [s]"],
}
USUAL = {name: values[0] for name, values in VALUES.items()}
usual_inputs = cache(lambda method: inputs_of(TEMPLATE.format(**USUAL), method))


@settings(max_examples=60)
@given(
    method=st.sampled_from(["direct", "ode"]),
    changes=st.lists(st.sampled_from([(n, v) for n in VALUES for v in VALUES[n]]), min_size=1, max_size=3).map(dict),
)
def test_setting_equals_editing(method, changes):
    try:
        edited = start_of(inputs_of(TEMPLATE.format(**USUAL | changes), method), {})[0]
    except rxn.ModelError:
        edited = None
    if edited is None or changes.get("on") == "0.001 [um^3/s]":
        with pytest.raises(rxn.ModelError):
            start_of(usual_inputs(method), changes)
    else:
        assert start_of(usual_inputs(method), changes)[0] == edited


DIMER = "volume 1 [fL]; param k = 0.001 [um^3/s]; species A = 1000, B; 2 A -> B @ k"


def test_the_chemists_constant_is_not_taken_for_a_stochastic_one():
    with pytest.raises(rxn.ModelError, match=r"give a value in \[um\^3/s\], or change the unit"):
        start_of(inputs_of(DIMER, "ode"), {"k": "1e6 [1/(M*s)]"})
    assert "would change the formulas" in error_of(DIMER + "; at 1: k = 1e6 [1/(M*s)]")


def test_an_event_gives_a_plain_parameter_only_a_unit_that_fits_its_use():
    text = "param k = 1; species A; A -> 0 @ k; at 1: k = "
    assert "expected [1/s]" in error_of(text + "5 [min]")
    assert rxn.parse(text + "6 [1/min]").events[0].assignments[0][1].value == 0.1


def test_a_plain_number_gets_a_notice_of_its_unit():
    inputs = inputs_of("volume 1 [fL]; param k = 6 [1/min], f = 1; species A = 0 [nM], B; rounded species C")
    assert "'k' is set to a plain number, which is read in 1/s" in start_of(inputs, {"k": 1})[1]
    assert "'A' is set to a plain number, which is read in molecules" in start_of(inputs, {"A": 1})[1]
    assert start_of(inputs, {"k": "1 [1/h]", "f": 2, "B": 3, "C": 4})[1] == ""
    assert "read in 1/s" in str(rxn.parse("param k = 6 [1/min]; at 1: k = 2").warnings)
    assert "read in um^3/s" in str(rxn.parse("variable V = 1 [pL]; V' = 2").warnings)
    assert "read in min" in str(rxn.parse("const T = 1 [min]", define={"T": 2}).warnings)


@pytest.mark.parametrize(
    ("text", "given", "notice"),
    [
        ("species A", {"A": "0.5 [nM]"}, "A from 0.301107 to 0"),
        ("species A; at 1: A = 0.5 [nM]", {}, "A from 0.301107 to 0"),
        ("param dose = 0 [nM]; species A; at 1: A = dose", {"dose": "1 [nM]"}, "A from 0.6022141 to 1"),
        ("species A; every 1: A = A + 1 [nM]", {}, "gives 'A' is rounded"),
        ("species A = 0 [nM]; when A > 3: A = A / 2", {}, "gives 'A' is rounded"),
        ("species A; variable c = 0 [nM]; c' = 1 [nM/s]; at 1: A = c", {}, "gives 'A' is rounded"),
        ("species A = normal(1 [uM], 1 [nM])", {}, "A in each run"),
        ("rounded species A = poisson(1 [uM])", {}, None),
        ("species A = 0 [nM], B; when A > 3: A = floor(A / 2) + 2 * B", {}, None),
    ],
)
def test_rounding_is_told(text, given, notice):
    discrete, real = (start_of(inputs_of("volume 1 [fL];" + text, method), given)[1] for method in ("direct", "ode"))
    assert notice in discrete if notice else not discrete
    assert not real


def test_a_concentration_is_refused_where_its_volume_is_drawn():
    inputs = inputs_of("param V = uniform(1 [fL], 2 [fL]); volume V; species A")
    assert inputs.settings.read({"V": "2 [fL]", "A": "1 [uM]"}, 1)[0]["A"] == 1204
    with pytest.raises(rxn.ModelError, match="its volume is drawn"):
        inputs.settings.read({"A": "1 [uM]"}, 1)


def test_a_density_is_set_as_it_is_written():
    text = (
        "space lattice 2 x 2 x 2, spacing 0.5; region cell = x < 9; membrane skin around cell; species R = {} on skin"
    )
    inputs = inputs_of(text.format(0), "nsm")
    assert start_of(inputs, {"R": "10.1 [1/um^2]"}) == start_of(inputs, {"R": "10.1e12 [molecule/m^2]"})
    edited = inputs_of(text.format("10.1 [1/um^2]"), "nsm").start({}).values[0, 0]
    assert inputs.settings.read({"R": "10.1 [1/um^2]"}, 1)[0] == {"R": edited} == {"R": 61}
    with pytest.raises(rxn.ModelError, match="a count or a density"):
        start_of(inputs, {"R": "1 [nM]"})


def test_the_unit_of_an_input_is_never_dropped_in_silence(folder):
    (folder / "t.csv").write_text("time,u [nM],v\n0,1,2\n")
    (folder / "new.csv").write_text("time,u,v [nM]\n0,1,2\n")
    read = inputs_of('input u, v from "t.csv"; volume 1 [fL]; species X; 0 => X @ v * u / 1 [s]').settings.read
    tables, notices = read({"u": "5 [uM]"}, 1)
    assert (tables["u"].values.tolist(), notices) == ([pytest.approx(5000, rel=1e-14)], [])
    assert "read in nM" in str(read({"u": 5}, 1)[1]) and "read in nM" in str(read({"u": "new.csv"}, 1)[1])
    assert "used as they stand" in str(read({"v": "new.csv"}, 1)[1])
    for name, value in [("u", "5 [s]"), ("v", "5 [nM]")]:
        with pytest.raises(rxn.ModelError, match="cannot be set in"):
            read({name: value}, 1)


def test_a_region_is_not_lost_when_a_space_runs_well_mixed():
    text = "space lattice 2 x 1 x 1; region left = x < 1; species A = 1 [uM] in left, B"
    inputs = Inputs(choose(rxn.parse(text), "direct", {"well_mixed": True}).plan)
    assert inputs.settings.read({"B": "1 [uM]"}, 1)[0] == {"B": 1204}
    with pytest.raises(rxn.ModelError, match="give a count"):
        inputs.settings.read({"A": "1 [uM]"}, 1)


@pytest.mark.parametrize("value", ["1/2 [h]", "1,5 [min]", "k [min]", "1 [min] 2", "[min]", "nan [s]"])
def test_a_value_that_cannot_be_read_is_refused(value):
    with pytest.raises(rxn.Error):
        start_of(inputs_of("param T = 1 [s]"), {"T": value})


def test_a_constant_is_defined_with_a_unit(folder):
    text = "const T = 10^0 [min], later = 2 * T; param p = later"
    for define, expected in [({"T": 2}, 240), ({"T": "(1/2) [h]"}, 3600), ({"later": "5 [s]"}, 5)]:
        assert evaluate(rxn.parse(text, define=define).parameters[0].value, {}) == expected
    assert "expected a time" in error_of(text + "; stop when 1; at T: p = 0", define={"T": "1 [um]"})
    rxn.compile(rxn.parse(text + "; species A; A -> 0 @ 1", define={"T": "1 [h]"})).save("m.rxnc")
    assert evaluate(rxn.load("m.rxnc").parameters[0].value, {}) == 7200


POOL = "param V = 1 [fL], k = 6 [1/min]; volume V; species A = 1 [uM]; A -> 0 @ k"
pool = cache(lambda: simulator(POOL))


def test_a_concentration_follows_a_swept_volume():
    volumes = {"V": ["1 [fL]", "10 [fL]"]}
    with told() as said:
        assert pool().sweep(volumes, set={"A": "1 [uM]"}, times=[0])["A"].values.ravel().tolist() == [602, 6022]
    assert "602.2141 to 602" in said[0]
    assert "plain number" not in str(said)
    data = pool().sweep(volumes | {"A": ["1 [uM]", "2 [uM]"]}, times=[0])
    assert data["A"].values.ravel().tolist() == [602, 1204, 6022, 12044]
    assert data["A_"].values == pytest.approx([602.214076, 1204.428152])
    assert pool().sweep({"A": [0, "1 [uM]"]}, times=[0])["A_"].values.tolist() == [0, 602]


def test_each_run_has_its_own_volume_and_rounding_in_any_is_told():
    data = pool().run(times=[0], runs=2, set={"V": np.array([1.0, 10]), "A": ["1 [uM]", "2 [uM]"]})
    assert data["A"].values.ravel().tolist() == [602, 12044]
    with told() as said:
        pool().run(times=[0], runs=2, set={"V": [1000 / 602.214076, 1]})
    assert "602.2141 to 602" in said[-1]


def test_the_command_that_a_sweep_stores_repeats_it(folder):
    (folder / "m.rxn").write_text(POOL)
    command("rxn", "sweep", "m.rxn", "--over", "V=1..10 [fL]:2", "--set", "A=1 [uM]", "--until", 0, "-o", "a.nc")
    data = rxn.open("a.nc")
    assert data["A"].isel(time=0).values.ravel().tolist() == [602, 6022]
    assert "--set 'A=1 [uM]'" in data.attrs["command"]
    assert json.loads(data.attrs["options"])["run"]["set"] == {"A": "1 [uM]"}


def test_a_step_is_read_as_a_setting_is():
    def slope(name, step, **options):
        return rxn.sensitivity(pool(), "A", name, until=0, runs=4, step={name: step}, seed=1, **options)

    with told() as said:
        assert slope("k", 0.05).details["between"]["k"] == pytest.approx([0.05, 0.15])
    assert "'k' is stepped by a plain number, which is read in 1/s" in str(said)
    assert slope("k", "3 [1/min]").details["between"]["k"] == pytest.approx([0.05, 0.15])
    assert slope("V", "0.5 [fL]", set={"A": "2 [uM]"}).value == 1807 - 602


def test_a_duration_keeps_its_unit():
    sim, minutes = simulator("param T = 1 [s]; species A; observe t = T"), np.array([1, 2], "timedelta64[m]")
    assert sim.run(times=minutes).time.values.tolist() == [60, 120]
    assert sim.run(times=pint.Quantity([1, 2], "min")).time.values.tolist() == [60, 120]
    data = sim.run(until=minutes[1], points=1, runs=2, set={"T": minutes})
    assert (data.time.item(), data["t"].values.ravel().tolist()) == (120, [60, 120])
    with pytest.raises(rxn.UsageError, match="dates"):
        sim.run(times=np.array(["2020-01-01"], "datetime64[D]"))
    with pytest.raises(rxn.UsageError, match="times"):
        sim.run(times=pint.Quantity([1, 2], "m"))


def test_the_unit_that_an_error_offers_is_accepted():
    inputs = inputs_of("volume 2 [fL]; param K = 50 [nM]; species A = K")
    with pytest.raises(rxn.ModelError, match=r"expected \[M\]"):
        start_of(inputs, {"K": "300 [molecule]"})
    start_of(inputs, {"K": "1e-7 [M]"})
