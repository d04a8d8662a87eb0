import numpy as np
import pytest
from expressions import X, Y, expressions
from hypothesis import given, settings
from support import ROOT, SHARED

import rxn
from rxn.dsl.language.printer import expression_text, model_text
from rxn.dsl.model.maths.expressions import evaluate


@pytest.mark.thorough
@settings(max_examples=300)
@given(expressions)
def test_a_printed_expression_reads_back_the_same(expr):
    read = rxn.parse(f"species x, y; let e = {expression_text(expr)}").formulas[0].value
    point = {X: np.array([0, 1.5, 7]), Y: np.array([2, 0, 0.25])}
    np.testing.assert_array_equal(evaluate(read, dict(point)), evaluate(expr, dict(point)))


@pytest.mark.quick_cases("repressilator.rxn", "lipolysis.rxn", "nuclear_import.rxn", "phosphorylation.rxn")
@pytest.mark.parametrize("path", [*ROOT.glob("models/*.rxn"), *SHARED.glob("data/net/*.net")], ids=lambda p: p.name)
def test_a_printed_model_reads_back_the_same(path, monkeypatch):
    monkeypatch.chdir(path.parent)  # where its mesh is
    model = rxn.load(path)
    assert rxn.parse(model_text(model)) == model


def test_events_delays_and_odd_names_read_back():
    model = rxn.parse("""param k = 1; volume 2 * k; fixed species `a b` = 2; rounded species `if` = 0.5, S[1..2]
        `x:y`: `a b` + 2 `if` <-> S[1] @ k, 2 after 1, 0
        at 1: k = 2; every 2: S[2] = 1; when S[1] > 3 with skip_start, cancellable: k = 0; stop when time > 9""")
    assert rxn.parse(model_text(model)) == model


def test_a_name_that_only_looks_indexed_is_quoted():
    model = rxn.parse("param `S[03]` = 2, `S[3]` = 4, `S[-0]` = 1")
    assert rxn.parse(model_text(model)) == model
