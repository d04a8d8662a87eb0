"""From a deterministic file to a stochastic run: `scale`, `backward`, and the errors that name them."""

import json
import math
import pickle

import pytest
from scipy import stats

import rxn
from rxn.runtime.storage.provenance import stored_recipe
from tests.support import command, fits

pytestmark = pytest.mark.filterwarnings("ignore::rxn.ModelWarning")


def notices(model):
    return "\n".join(map(str, model.warnings))


def net_law(sbml, equation="A -> B"):
    """A law that is negative at the start, and 0 where A = B."""
    return sbml().species("A", 0).species("B", 100).reaction(equation, "tanh(A - B)" if "<" in equation else "A - B")


def test_auto_makes_the_largest_amount_ten_thousand_and_says_so(sbml):
    text = sbml(size=1e-3).concentration("A", 2e-3).concentration("B", 5e-4).reaction("A -> B", "A").text()
    model = rxn.parse(text, scale="auto")
    assert model.source.scale == 5e9
    assert "--scale auto picked 5e+09" in notices(model)
    assert "'A', is 10,000 molecules" in notices(model)
    assert not model.is_edited
    assert model.sha256 == rxn.parse(text, scale=5e9).sha256
    assert rxn.compile(model).run(times=[0])["B"].item() == 2500


@pytest.mark.parametrize(
    ("start", "pool", "scale", "reason"),
    [(2, 1e7, 500, "that reacts"), (0, 4, 250, "that of 'pool'"), (0, 0, 1000, "every amount starts at 0")],
)
def test_auto_looks_at_what_reacts_first(sbml, start, pool, scale, reason):
    file = sbml(size=10).concentration("A", start).concentration("pool", pool, boundaryCondition=True)
    model = rxn.parse(file.reaction("-> A", "1").text(), scale="auto")
    assert model.source.scale == scale
    assert reason in notices(model)


def test_auto_counts_a_species_under_a_rate_rule(sbml):
    model = rxn.parse(sbml().species("A", 0.5).rule("A", "-A", "rateRule").text(), scale="auto")
    assert model.source.scale == 20_000


def test_a_scaled_count_is_rounded_with_a_notice(sbml):
    text = sbml().species("A", 0.1234).reaction("A ->", "A").text()
    with pytest.warns(rxn.ModelWarning, match="A from 123.4 to 123"):
        assert rxn.compile(rxn.parse(text, scale=1000)).run(times=[0])["A"].item() == 123
    with pytest.raises(rxn.ModelError, match="--scale auto"):
        rxn.compile(rxn.parse(text)).run(times=[0])


def test_a_division_by_an_amount_that_is_rounded_away_names_the_scale(sbml):
    text = sbml().species("A", 1).species("B", 1e-6).reaction("A -> B", "A / B").text()
    with pytest.raises(rxn.SimulationError, match="a larger --scale"):
        rxn.compile(rxn.parse(text, scale="auto")).run(until=1)


def test_a_scarce_boundary_species_keeps_its_amount(sbml):
    file = sbml().species("A", 1).species("P", 0).species("E", 3e-5, boundaryCondition=True)
    file.species("dose", 0, boundaryCondition=True).event("time >= 1", dose="2e-5")
    simulator = rxn.compile(rxn.parse(file.reaction("A -> P", "100 * (E + dose) * A").text(), scale="auto"))
    data = simulator.run(times=[0, 2], runs=1000, seed=1)
    assert data["E"].values == pytest.approx(0.3)
    assert fits(data["A"][:, 1].values, stats.binom(10_000, math.exp(-0.008)))


@pytest.mark.parametrize("equation", ["A -> B", "A <-> B"])
def test_backward_cures_the_error_that_names_it(sbml, equation):
    text = net_law(sbml, equation).text()
    with pytest.raises(rxn.Error, match=r"--backward \(backward=True"):
        rxn.compile(rxn.parse(text)).run(until=1)
    model = rxn.parse(text, backward=True)
    assert "understates the noise" in notices(model)
    assert model.sha256 != rxn.parse(text).sha256
    assert rxn.compile(model).run(times=[1000], runs=3, seed=1)["A"].values.ravel().tolist() == [50] * 3


def test_a_reaction_fires_in_reverse_at_the_size_of_its_law(sbml):
    data = rxn.compile(rxn.parse(net_law(sbml).text(), backward=True)).run(times=[0.3], runs=4000, seed=1)
    assert fits(data["A"].values, stats.binom(50, 1 - math.exp(-0.6)))  # each of 50 steps is taken at the rate 2


def test_backward_leaves_alone_what_can_be_split_or_is_never_negative(sbml):
    file = sbml().species("A", 9).species("B", 0).parameters(k=2).reaction("A <-> B", "k * A - B")
    text = file.reaction("2 A -> B", "A * (A - 1) / 2").reaction("B ->", "B / (k + B)").text()
    model = rxn.parse(text, backward=True)
    assert model.reactions == rxn.parse(text).reactions
    assert not model.warnings


def test_backward_follows_a_variable_or_a_parameter_that_turns_negative(sbml):
    file = sbml().species("A", 500).species("B", 500).parameters(v=0, k=0).rule("v", "-1", "rateRule")
    text = file.event("time >= 1", k="-100").reaction("-> A", "100 * v").reaction("-> B", "k").text()
    data = rxn.compile(rxn.parse(text, backward=True)).run(times=[2], runs=400, seed=1)
    assert (data["A"].mean(), data["B"].mean()) == pytest.approx((300, 400), abs=3)


@pytest.mark.parametrize("method", ["direct", "rssa"])
@pytest.mark.quick_cases(1)
def test_a_rate_that_only_rounding_makes_negative_is_zero(sbml, method):
    file = sbml().concentration("A", 1).concentration("B", 0).concentration("P", 0).parameters(total=1, free=None)
    file.rule("free", "total - A - B").reaction("A -> B", "A").reaction("-> P", "free")
    data = rxn.compile(rxn.parse(file.text(), scale=1000), method).run(times=[30], seed=1)
    assert (data["B"].item(), data["P"].item()) == (1000, 0)
    filling = rxn.compile(rxn.parse("param a = 0.3; species X; 0 => X @ 2 * (a - 0.1 * X)"), method)
    assert filling.run(times=[1000], seed=1)["X"].item() == 3
    with pytest.raises(rxn.SimulationError, match="negative"):
        filling.run(times=[1000], seed=1, set={"a": 0.3 - 1e-12})


def test_the_settings_are_kept_wherever_the_model_is(sbml, tmp_path):

    (path := tmp_path / "net.xml").write_text(net_law(sbml).text())
    model = rxn.load(path, scale="auto", backward=True)
    rxn.compile(model).save(tmp_path / "net.rxnc")
    flags = ["--scale", "auto", "--backward", "--until", "9", "-o", str(tmp_path / "net.nc")]
    assert "--scale auto picked 100" in command("rxn", "run", path, *flags).stderr
    attributes = rxn.open(tmp_path / "net.nc").attrs
    assert "--scale 100 --backward" in attributes["command"]
    assert json.loads(attributes["options"])["load"] == {"define": {}, "scale": 100, "backward": True}
    for copy in (rxn.load(tmp_path / "net.rxnc"), pickle.loads(pickle.dumps(model)), stored_recipe(attributes).model):
        assert (copy.sha256, copy.reactions) == (model.sha256, model.reactions)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "words",
    [
        "rxnc check",
        "rxnc compile",
        "rxnc explain",
        "rxn sweep --over A=0,1 --until 1",
        "rxn bench --until 1 --seconds 0.01 -m direct",
        "rxn compare --until 1 -m direct --runs 200 --seed 1",
        "rxn distribution --until 0.0001",
    ],
)
def test_every_command_takes_the_settings(sbml, tmp_path, words):
    (path := tmp_path / "net.xml").write_text(net_law(sbml, "A <-> B").text())
    done = command(*words.split(), path, "--scale", "auto", "--backward")
    assert "--scale auto picked 100" in done.stderr
    assert "understates the noise" in done.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [({"scale": "auto"}, "SBML models only"), ({"backward": True}, "SBML models only"), ({"scale": "big"}, "'auto'")],
)
def test_misuse_is_refused(options, message):
    with pytest.raises(rxn.Error, match=message):
        rxn.parse("species X; 0 -> X @ 1", **options)


@pytest.mark.parametrize("method", ["ode", "direct"])
def test_the_rate_of_a_reaction_is_recorded_on_request(sbml, method):
    simulator = rxn.compile(rxn.parse(sbml().species("A", 50).reaction("A ->", "0.5 * A").text()), method)
    data = simulator.run(until=2, points=3, seed=1, record=["A", "R1"])
    assert data["R1"].values == pytest.approx(0.5 * data["A"].values)
    assert data[["A"]].identical(simulator.run(until=2, points=3, seed=1))
    with pytest.raises(rxn.ModelError, match="cannot record 'R2'"):
        simulator.run(until=2, record=["R2"])
