"""A `Model` is a value: an edited one is the same model on every path, whatever its source says."""

import json
import math
import pickle
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pytest
from support import ROOT, command

import rxn
from rxn.dsl.formats import exact_source, read_source, readable_source
from rxn.dsl.language.queries import read_queries
from rxn.dsl.model.maths.expressions import Expr, apply, evaluate, number, symbol
from rxn.dsl.model.model import Formula, Model, Parameter, Reaction, Species
from rxn.dsl.model.serialisation import decode, encode
from rxn.dsl.sbml.writer import sbml_text

TEXT = "const N = 2; function twice(a) = 2 * a; param k = 1; species X = 30; birth: 0 -> X @ 50; death: X -> 0 @ k"
UNITS = "param K = 10 [nM]; volume 1 [fL]; species X = 3; X -> 0 @ 1 [1/s]"
EXAMPLES = [
    pytest.param(path, marks=[pytest.mark.thorough] * (path.stem in ("fully_connected", "multiscaled")))
    for path in sorted(ROOT.glob("models/*.rxn"))
]


def dying(model=None):
    model = model or rxn.parse(TEXT)
    return replace(model, reactions=model.reactions[1:])


def final(simulator, **options):
    return simulator.run(times=[50], seed=1, **options)["X"].item()


class PicklingPool(ThreadPoolExecutor):
    def submit(self, *task):
        return super().submit(*pickle.loads(pickle.dumps(task)))


@pytest.mark.filterwarnings("ignore::rxn.ModelWarning")
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_every_example_is_stored_whole_and_passes_the_checks(path):
    model = rxn.load(path)
    copy = pickle.loads(pickle.dumps(model))
    assert (copy, encode(copy), copy.is_edited, copy.sha256) == (model, encode(model), False, model.source.sha256)
    edited = replace(model, name="other")
    stored = read_source(exact_source(edited))
    assert (stored, stored.name, stored.sha256) == (model, "other", edited.sha256)
    assert readable_source(edited).format == "rxn"


def test_the_hash_follows_the_content():
    model = rxn.parse(TEXT)
    assert replace(model, reactions=list(model.reactions)).sha256 == model.sha256 == model.source.sha256
    assert dying().sha256 == dying(rxn.parse(f"# a comment\n{TEXT}")).sha256
    assert len({model.sha256, dying().sha256, replace(model, reactions=model.reactions[:1]).sha256}) == 3


def test_an_edited_mesh_is_another_model():
    model = rxn.load(next(path for path in ROOT.glob("models/*.rxn") if "space mesh" in path.read_text()))
    mesh = replace(model.space.grid, points=2 * model.space.grid.points)
    edited = replace(model, space=replace(model.space, grid=mesh))
    assert edited.sha256 != model.sha256
    np.testing.assert_array_equal(read_source(readable_source(edited)).space.grid.points, mesh.points)


def test_an_edited_model_pickles_saves_and_goes_to_workers(folder):
    (folder / "m.rxn").write_text(TEXT)
    model = dying(rxn.load("m.rxn"))
    simulator = rxn.compile(model)
    simulator.save("m.rxnc")
    (folder / "m.rxn").write_text(TEXT + "; 0 -> X @ 1")
    assert pickle.loads(pickle.dumps(model)) == rxn.load("m.rxnc") == model
    for copy in (simulator, pickle.loads(pickle.dumps(simulator)), rxn.Simulator.load("m.rxnc")):
        assert (final(copy), copy.run(until=1).attrs["model_sha256"]) == (0, model.sha256)
    with PicklingPool(1) as pool:
        assert final(rxn.compile(rxn.parse(TEXT)), executor=pool) > 20
        assert final(simulator, executor=pool) == 0
    command("rxn", "run", "m.rxnc", "--until", 50, "-o", "out.nc")
    with rxn.open("out.nc") as data:
        assert data["X"][0, -1] == 0
        assert "birth" not in data.attrs["model_text"]
        assert rxn.parse(data.attrs["model_text"], **json.loads(data.attrs["options"])["load"]) == model
    rxn.compile("m.rxn").save("plain.rxnc")
    manifests = (json.loads(zipfile.Path(name, "manifest.json").read_text()) for name in ("m.rxnc", "plain.rxnc"))
    assert [manifest["format_version"] for manifest in manifests] == [2, 1]


def test_estimators_and_the_master_equation_take_the_edited_model():
    found = rxn.mean(dying(), "twice(X) + N", until=1, runs=2000, seed=1)
    assert found.value == pytest.approx(60 / math.e + 2, abs=0.5)
    chances = rxn.distribution(dying(), times=[1])["X"]
    assert chances.values[-1] @ chances[chances.dims[-1]].values == pytest.approx(30 / math.e, rel=1e-4)


def test_a_query_has_the_edited_names_and_the_units_of_the_text():
    model = rxn.parse(UNITS)
    edited = replace(model, species=(Species("Y", number(7)),), reactions=())
    known = {symbol("Y"): np.array([6, 7]), symbol("K"): model.parameters[0].value.value}
    for query in read_queries(edited, ["Y >= K", "Y >= 10 [nM]"])[0]:
        assert evaluate(query, dict(known)).tolist() == [0, 1]
    with pytest.raises(rxn.ModelError, match="unknown name 'X'"):
        read_queries(edited, ["X + 1"])
    larger = replace(model, volume=number(5))
    assert read_queries(larger, ["X > 1"])[0] == [apply(">", symbol("X"), 1)]
    with pytest.raises(rxn.ModelError, match="the volume is edited"):
        read_queries(larger, ["X > K"])


def test_ode_solves_an_edited_sbml_model():
    text = sbml_text(rxn.parse(TEXT))
    assert rxn.compile(dying(rxn.parse(text)), "ode").run(times=[1])["X"].item() == pytest.approx(30 / math.e)
    with pytest.warns(rxn.ModelWarning, match="solves it in molecules"):
        scaled = rxn.compile(dying(rxn.parse(text, scale=10)), "ode")
    assert scaled.run(times=[1])["X"].item() == pytest.approx(300 / math.e)
    unedited = rxn.parse(text)
    assert rxn.compile(unedited, "ode").run(times=[1]).attrs["model_sha256"] == unedited.source.sha256


def test_deep_and_shared_expressions_stay_small():
    value = symbol("k")
    for _ in range(5000):
        value = apply("sin", value) * value
    model = Model(parameters=(Parameter("k", number(math.inf)),), formulas=(Formula("f", value),))
    assert pickle.loads(pickle.dumps(model)).formulas[0].value is value
    stored = readable_source(model)
    assert len(stored.text) < 300_000
    assert rxn.parse(stored.text) == model


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        ({"species": ()}, "unknown name 'X'"),
        ({"parameters": ()}, "unknown name 'k'"),
        ({"parameters": (Parameter("k", 2.0),)}, "Parameter.value must be Expr, not 2.0"),
        ({"parameters": (Parameter("k", symbol("k")),)}, "in terms of itself"),
        ({"parameters": (Parameter("k", symbol("X")),)}, "cannot depend on 'X'"),
        ({"formulas": (Formula("X", number(1)),)}, "'X' is declared twice"),
        ({"formulas": (Formula("f", Expr("erf", (symbol("X"),))),)}, "no operation 'erf'"),
        ({"reactions": ("X -> 0 @ 1",)}, "Model.reactions must be"),
        ({"reactions": (Reaction((("X", -1),), (), number(1)),)}, "a count of 1 or more"),
        ({"reactions": (Reaction((("X", 1.5),), (), number(1)),)}, "Reaction.reactants must be"),
        ({"reactions": (Reaction((("k", 1),), (), number(1)),)}, "'k' is not a species"),
        ({"reactions": (Reaction((), (), number(1), region="core"),)}, "unknown region 'core'"),
    ],
)
def test_an_invalid_edit_is_refused(edit, message):
    for function in (rxn.compile, rxn.distribution):
        with pytest.raises(rxn.ModelError, match=message):
            function(replace(rxn.parse(TEXT + "; simulate until 1"), **edit))


def test_a_new_field_is_carried_and_older_data_gives_it_its_default():
    @dataclass(frozen=True)
    class Table:
        rows: tuple[float, ...] = ()
        note: str = "none"

    assert decode(encode(Table((1.5, -math.inf), "mine")), Table) == Table((1.5, -math.inf), "mine")
    assert decode(encode(Table()) | {"value": {"Table": {"rows": [2.0]}}}, Table) == Table((2.0,), "none")


VERSION_1 = """{"format": "rxn-model", "format_version": 1, "sources": [],
"expressions": [["number", 3.0], ["symbol", "X"], ["*", null, 0, 1]],
"value": {"Model": {"species": [{"Species": {"name": "X", "value": {"Expr": 0}}}], "reactions":
[{"Reaction": {"reactants": [["X", 2]], "products": [], "rate": {"Expr": 2}, "mass_action": false}}]}}}"""


def test_version_1_opens():
    assert rxn.parse(VERSION_1) == rxn.parse("species X = 3; 2 X => 0 @ 3 * X")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('n": 1', 'n": 9', "version 9"),
        ("Species", "Path", "damaged"),
        ("0, 1]", "0, 7]", "damaged"),
        ("}}}", "", "dam"),
    ],
)
def test_damaged_data_is_refused(old, new, message):
    with pytest.raises(rxn.ModelError, match=message):
        rxn.parse(VERSION_1.replace(old, new))
