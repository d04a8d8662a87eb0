import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import rxn

SPECIES = {"A": 40, "B": 0, "odd name": 3}
TAKEN, MADE = [[2, 0, 0], [0, 1, 1], [0, 0, 0]], [[0, 1, 0], [2, 0, 1], [0, 0, 1]]
TEXT = """param k = 2; species A = 40, B, `odd name` = 3
    2 A -> B @ 0.1; B + `odd name` -> 2 A + `odd name` @ k; 0 -> `odd name` @ 1"""


def from_arrays(**changed):
    given = {"reactants": TAKEN, "products": MADE, "rates": [0.1, "k", 1], "parameters": {"k": 2}} | changed
    return rxn.Model.from_arrays(given.pop("species", SPECIES), **given)


def shuffled_frame(rows):
    return pd.DataFrame(rows, columns=list(SPECIES)).iloc[:, ::-1]


@pytest.mark.parametrize("form", [list, np.array, sparse.csc_array, sparse.coo_matrix, shuffled_frame])
def test_arrays_give_the_model_of_the_text(form):
    model = from_arrays(reactants=form(TAKEN), products=form(MADE))
    assert model == rxn.parse(TEXT) == rxn.parse(model.to_text()) == pickle.loads(pickle.dumps(model))


def test_such_a_model_runs_as_its_text_does():
    ours, theirs = (
        rxn.compile(model, "tree").run(1, seed=1, set={"k": 5}) for model in (from_arrays(), rxn.parse(TEXT))
    )
    assert ours.equals(theirs) and ours.attrs["firings"] > 10


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"reactants": [[1, 0]] * 3}, "a column for each of 3 species"),
        ({"products": MADE[:2]}, "3 reactions, and products for 2"),
        ({"products": np.array(MADE) / 4}, "whole numbers .* not 0.25"),
        ({"reactants": -np.array(TAKEN)}, "not -2"),
        ({"reactants": [[np.nan] * 3] * 3}, "not nan"),
        ({"rates": [1, -1, 1]}, "not -1"),
        ({"rates": [1, "A", 1]}, "the name of a parameter"),
        ({"rates": 1}, "an entry for each reaction"),
        ({"labels": ["a", "b`", "c"]}, "no backtick"),
        ({"species": ["A", "B", "C"]}, "a mapping"),
        ({"species": {"A": 1, "k": 1, "C": 1}}, "'k' is taken"),
        ({"species": {"A": 1, "B": -1, "C": 1}}, "'B' is negative"),
    ],
)
def test_arrays_that_make_no_model_are_refused(changed, message):
    with pytest.raises(rxn.UsageError, match=message):
        from_arrays(**changed)


def test_edits_give_the_model_of_the_edited_text():
    model = rxn.parse(TEXT)
    larger = model.with_species({"C": 1}).with_reaction({"C": 1}, {"A": 2}, "k * C^2", label="r", mass_action=False)
    assert larger == rxn.parse(f"{TEXT}; species C = 1; r: C => 2 A @ k * C^2")
    assert larger.without_species("C") == model == larger.without_reactions("r").without_species("C")
    assert model.without_reactions(0, -1) == model.without_reactions("2 A -> B", 2) != model


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda model: model.without_species("A"), "unknown name 'A'"),
        (lambda model: model.without_species("K"), "no species 'K'"),
        (lambda model: model.without_reactions(1), "no reaction 1"),
        (lambda model: model.with_reaction({"Z": 1}, {}, 1), "unknown name 'Z'"),
        (lambda model: model.with_reaction({"K": 1}, {}, 1), "'K' is not a species"),
        (lambda model: model.with_reaction({}, {"A": 1}, "hill(A, K, 2)"), "units to convert"),
        (lambda model: model.with_reaction({"A": 2}, {}, "1e6 [1/(M*s)]"), "units to convert"),
    ],
)
def test_an_edit_that_would_mislead_is_refused(edit, message):
    model = rxn.parse("volume 2 [fL]; param K = 5 [nM]; species A; A -> 0 @ 1; observe twice = 2 * A")
    with pytest.raises(rxn.Error, match=message):
        edit(model)


def test_the_stoichiometry_is_labelled():
    matrix = rxn.parse("species A, B; fixed species F; bind: 2 A + F <-> B @ 1, 1; B -> B + A @ 1").stoichiometry()
    assert matrix.dims == ("species", "reaction")
    assert matrix["reaction"].values.tolist() == ["bind #1", "bind #2", "B -> B + A"]
    assert matrix.sel(species=["A", "B", "F"]).values.tolist() == [[-2, 2, 1], [1, -1, 0], [0, 0, 0]]
