"""SBML that is written is valid, and means what the model does."""

import libsbml
import numpy as np
import pytest
from expressions import X, Y, expressions
from hypothesis import given, settings
from support import ROOT, has_mean

import rxn
from rxn.dsl.language.printer import expression_text
from rxn.dsl.model.maths.expressions import evaluate, symbol
from rxn.dsl.sbml.writer import sbml_text
from rxn.runtime.simulator import compile_model

pytestmark = pytest.mark.filterwarnings("ignore::rxn.ModelWarning")


def written(model):
    """The model as read back, once libsbml has found no error in it."""
    text = sbml_text(rxn.parse(model) if isinstance(model, str) else model)
    document = libsbml.readSBMLFromString(text)
    document.checkConsistency()
    faults = map(document.getError, range(document.getNumErrors()))
    assert [fault.getMessage() for fault in faults if fault.getSeverity() >= libsbml.LIBSBML_SEV_ERROR] == []
    assert (document.getLevel(), document.getVersion()) == (3, 2)
    return rxn.parse(text)


def kinetic_law(text):
    document = libsbml.readSBMLFromString(sbml_text(rxn.parse(text)))
    return libsbml.formulaToL3String(document.getModel().getReaction(0).getKineticLaw().getMath())


@pytest.mark.parametrize(
    ("reaction", "law"),
    [
        ("2 A -> B @ k", "k * A * (A + -1) / 2"),
        ("volume 2; A + B -> 0 @ k", "k * A * B / cell"),
        ("volume 2; A -> 0 @ k", "k * A"),
        ("volume 2; 0 -> A @ k", "k * cell"),
        ("A => B @ k * A / (1 + A)", "k * A / (1 + A)"),
        ("A => B @ k", "piecewise(k, A > 0, 0)"),
        ("2 A => B @ k * A^2", "piecewise(k * A^2, A > 1, 0)"),
    ],
)
def test_kinetic_laws(reaction, law):
    assert kinetic_law("species A, B\nparam k = 1\n" + reaction.replace("; ", "\n")) == law


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("path", sorted((ROOT / "models").glob("*.rxn")), ids=lambda path: path.stem)
def test_the_examples_are_valid(path):
    model = rxn.load(path, define={"N": 4} if "const N" in path.read_text() else None)
    if path.stem in ("dividing_cell", "epidemic"):
        with pytest.raises(rxn.ModelError, match=r"cannot say (the burst|'firings)"):
            sbml_text(model)
    elif model.inputs:
        with pytest.raises(rxn.ModelError, match="cannot hold the input"):
            sbml_text(model)
    elif model.space or any(event.kind == "stop" for event in model.events):
        with pytest.raises(rxn.ModelError, match="cannot hold a space" if model.space else "stop when"):
            sbml_text(model)
    else:
        assert len(written(model).reactions) == len(model.reactions)


@pytest.mark.thorough
def test_a_model_read_back_has_the_same_means():
    model = rxn.parse(
        """
        volume v
        param v = 2, k = 0.5, twice = 2 * k, half = initial(A) / 2
        species A = 20 * v, B, C = 3, ticks, order = 1
        fixed species F = 2, none
        rounded species R = 1.3 * v
        observe change = A - initial(A)
        0 -> A @ 8
        2 A + F -> B @ twice / 8
        B => A @ 4 * hill(B, 3, 2)
        C => 0 @ 2
        none => C @ 100
        every 0.5: ticks = ticks + 1, R = R * 1.5
        at 1: k = 2, order = order * 2
        at 1: order = order + 1
        when A < half with skip_start: A = A + 5
        """
    )
    back = written(model)
    assert not back.warnings
    options = {"until": 3, "points": 4, "runs": 20_000, "set": {"k": 0.25}}
    before, after = (compile_model(m, "direct", {}).run(seed=seed, **options) for seed, m in enumerate((model, back)))
    for name in before:
        assert has_mean(before[name] - after[name], 0), name
    assert before["B"].max() > 0


@settings(max_examples=60)
@given(expressions)
def test_expressions_keep_their_values(expr):
    (formula,) = written(f"species x, y\nlet f = {expression_text(expr)}").formulas
    x, y = np.meshgrid([-2.0, 0.0, 0.5, 3.0], [1.0, 4.0])
    before, after = (np.broadcast_to(evaluate(e, {X: x, Y: y}), x.shape) for e in (expr, formula.value))
    np.testing.assert_allclose(after[np.isfinite(before)], before[np.isfinite(before)], atol=1e-12)


def test_numbers_keep_every_digit():
    back = written("param a = 1 / 3, b = a * 1.2345678901234567e-30\nspecies X = 4503599627370495")
    assert back.declarations["a"].value.value == 1 / 3
    assert evaluate(back.declarations["b"].value, {symbol("a"): 1}) == 1.2345678901234567e-30
    assert back.species[0].value.value == 2**52 - 1


def test_any_name_becomes_an_id():
    names = ["S[3]", "S_3", "<script>", 'a"&b', "NFκB", "NFλB", "é", "3'", "→", "cell", "reaction_1", "(time)"]
    text = "species " + ", ".join(f"`{name}` = {n}" for n, name in enumerate(names))
    model = rxn.parse(f"model `<m>`\n{text}\ncell: `S[3]` <-> S_3 @ 1, 2\n0 -> `→` @ 1")
    assert [species.value.value for species in written(model).species] == list(range(len(names)))
    document = libsbml.readSBMLFromString(sbml_text(model))
    assert [s.getName() or s.getId() for s in document.getModel().getListOfSpecies()] == names
    assert document.getModel().getSpecies("S_3").getInitialAmount() == 1


@pytest.mark.thorough
def test_long_chains_are_written_flat():
    model = rxn.parse(f"species A = 1\nlet f = ({' + '.join(['A'] * 10_000)}) * {' * '.join(['A'] * 2000)}")
    assert rxn.parse(sbml_text(model)).formulas[0].value is model.formulas[0].value


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0 -> A @ 1 after 2", "delay"),
        ("stop when A > 1", "stop when"),
        ("param a = 1, b = 2 * a\nat 1: a = 2\nat 2: b = 3", "'b' follows 'a'"),
        pytest.param("let f = " + " / ".join(["A"] * 1500), "nested more than", id="deep"),
    ],
)
def test_what_sbml_cannot_say_is_refused(text, words):
    with pytest.raises(rxn.ModelError, match=f"<text>:2:.*{words}"):
        sbml_text(rxn.parse(f"species A\n{text}"))


def test_fluxes_are_not_passed_off_as_propensities(sbml):
    with pytest.raises(rxn.ModelError, match="not a whole number"):
        sbml_text(sbml().species("A", 1).reaction("0.5 A -> ", "1").read())
