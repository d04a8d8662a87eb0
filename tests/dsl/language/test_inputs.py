"""`input` statements read their tables, which then travel with the model."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import error_of

import rxn
from rxn.dsl.model.inputs import TimeSeries

STATEMENT = 'input light from "light.csv"'


def rows(model, number=0):
    series = model.inputs[number].series
    return series.times.tolist(), series.values.tolist()


def test_a_table_is_read_beside_its_model_and_travels_in_a_pickle(folder):
    (inner := folder / "inner").mkdir()
    (inner / "light.csv").write_text("Lamp 3\n\nT;heat;LIGHT\n0;1;0,5\n\n2,5;2;4\n")
    (inner / "m.rxn").write_text('input light, heat from "light.csv" stepwise')
    model = rxn.load(inner / "m.rxn")
    (inner / "light.csv").unlink()
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert (rows(copy), rows(copy, 1)) == (([0, 2.5], [0.5, 4]), ([0, 2.5], [1, 2]))
        assert copy.inputs[0].stepwise


def test_the_hash_follows_the_table(folder):
    hashes = set()
    for value in (1, 2):
        (folder / "light.csv").write_text(f"time,light\n0,{value}\n")
        hashes.add((model := rxn.parse(STATEMENT)).sha256)
    other = replace(model.inputs[0], series=TimeSeries(np.zeros(1), np.full(1, 3.0)))
    assert len({*hashes, replace(model, inputs=(other,)).sha256}) == 3


def test_values_are_interpolated_or_held():
    linear, held = rxn.parse("input a from (1, 2), (3, -2); input b from (1, 2), (3, -2) stepwise").inputs
    times = np.array([-5, 1, 1.5, 3, 9])
    assert (linear.at(times).tolist(), held.at(times).tolist()) == ([2, 2, 1, -2, -2], [2, 2, 2, -2, -2])


def test_printed_text_has_the_same_inputs(folder):
    (folder / "light.csv").write_text("time [min],light [nM]\n1,2\n")
    text = (
        f"{STATEMENT}; input `a b` from (0, -1), (2 [h], 3) stepwise; volume 2 [fL]; species X; 0 => X @ light / 1 [s]"
    )
    model = rxn.parse(text)
    with pytest.warns(rxn.ModelWarning):
        copy = rxn.parse(model.to_text())
    assert (rows(copy), rows(copy, 1)) == (([60], [2]), ([0, 7200], [-1, 3]))
    assert copy.reactions == model.reactions and copy.inputs == model.inputs


def test_a_model_with_no_units_is_told_that_times_are_converted(folder):
    (folder / "light.csv").write_text("Time (ms),light [lux]\n300,1\n")
    with pytest.warns(rxn.ModelWarning, match=r"converted from \[ms\] to seconds"):
        assert rows(rxn.parse(STATEMENT)) == ([0.3], [1])


def test_the_new_words_are_still_names():
    model = rxn.parse(
        "species input, from, stepwise; input -> from @ 1; input + from -> stepwise @ 1; input: 0 -> from @ 1"
    )
    assert len(model.reactions) == 3


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("time,light\n0,1\n\n2,1\n1,1\n", "line 5, column 'light': the time is earlier"),
        ("time,light\n0,1\n0,2\n", "line 3, column 'light': the time is repeated"),
        ("time,light\n0,1\n1,\n2,1\n", "line 3, column 'light': the value is missing"),
        ("time,light\n0,inf\n", "line 2, column 'light': a number is infinite"),
        ("time,lihgt\n0,1\n", "did you mean 'lihgt'"),
        ("light,heat\n0,1\n", "first column of light.csv must be the time"),
        ("run,time,light\n0,1,2\n", "must be the time, and is 'run'"),
        ("time [frames],light\n0,1\n", "no unit of time"),
    ],
    ids=lambda value: value[-14:],
)
def test_a_bad_table_is_refused_with_its_cause(folder, table, message):
    (folder / "light.csv").write_text(table)
    assert message in error_of(STATEMENT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('input u from "absent.csv"', "cannot read the table"),
        ("input u from (1, 1), (0, 1)", "earlier"),
        ("param k = 1; input u from (0, k)", "a plain number"),
        ("input u from (0, 1); param u = 1", "declared twice"),
        ("input u from (0, 1); param k = u", "cannot depend on 'u'"),
        ("input u from (0, 1); const k = u", "known only at run time"),
        ("input u from (0, 1); at 1: u = 2", "cannot set the input"),
        ("input u from (0, 1); u -> 0 @ 1", "not a species"),
        ("for i in 1..2: input u from (0, 1)", "inside a 'for'"),
    ],
)
def test_a_misuse_is_refused(text, message):
    assert message in error_of(text)
