import math
import pickle

import pytest
from support import error_of

import rxn
from rxn.dsl.model.maths.expressions import evaluate


def value(expression, declarations=""):
    return evaluate(rxn.parse(f"{declarations}\nparam result = {expression}").declarations["result"].value, {})


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("1/2", 0.5),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("8 / 4 / 2 - 3 - 1", -3),
        ("mod(-1, 3)", 2),
        ("if 1 < 2 and not 3 == 4 then 5 else 6", 5),
        ("3 > 2 > 1", 1),
        ("hill(2, 1, 2) + 10 * repress(2, 1, 2) + 100 * mm(1, 4, 3)", 102.8),
        ("hill(0, 1, 2) + hill(1e300, 1, 9)", 1),
        ("min(3, 1, 2) + max(i for i in 1..4)", 5),
        ("sum(i * j for i in 1..3, j in 1..i where j != 2)", 15),
        ("cos(pi) + log10(1000) + log(exp(2))", 4),
        ("1e−3 × 2\u00a0− 1", -0.998),
        ("1 +\n 2 * (3\n + 4)", 15),
    ],
)
def test_arithmetic(expression, expected):
    assert value(expression) == pytest.approx(expected)


def test_functions_and_constants_come_in_any_order():
    assert value("f(N, 2)", "function f(a, b) = a * g(b); function g(a) = a + N; const N = M + 1, M = 2") == 15


@pytest.mark.parametrize(
    "name",
    ["E", "I", "N", "t", "x", "gamma", "lambda", "class", "run", "pi", "exp", "NFκB", "stop", "`A(b!1).B`", "`if`"],
)
def test_ordinary_names(name):
    model = rxn.parse(f"species {name} = 3\n{name} => 0 @ 2 * {name}")
    assert model.reactions[0].reactants == ((name.strip("`"), 1),)
    assert model.reactions[0].rate.args[1].value == name.strip("`")


@pytest.mark.parametrize("left", ["2 E1", "2E1", "E1 + E1"])
@pytest.mark.parametrize("right", ["-> 0", "→ ∅", "->"])
def test_spellings_of_a_reaction(left, right):
    (reaction,) = rxn.parse(f"species E1; {left} {right} @ 1").reactions
    assert (reaction.reactants, reaction.products, reaction.mass_action) == ((("E1", 2),), (), True)


def test_a_reversible_reaction_is_two():
    forward, backward = rxn.parse("species A, B; A <=> B @ 1, 2").reactions
    assert (forward.reactants, backward.rate.value, backward.mass_action) == (backward.products, 2, False)


def test_families_follow_their_constant():
    text = "const N = 100; species S[1..N] = 1; for i in 1..N { for j in 1..N where i != j: S[i] -> S[j] @ 1 }"
    model = rxn.parse(text, define={"N": 4})
    assert [species.name for species in model.species] == ["S[1]", "S[2]", "S[3]", "S[4]"]
    assert len(model.reactions) == 12
    assert pickle.loads(pickle.dumps(model)) == model


def test_an_error_shows_its_place_and_a_suggestion():
    assert error_of("param decay = 1\nspecies A\nA -> 0 @ decya").splitlines() == [
        "<text>:3:10: error: unknown name 'decya'",
        "    A -> 0 @ decya",
        "             ^^^^^",
        "    hint: did you mean 'decay'?",
    ]


def test_all_errors_come_at_once():
    message = error_of("species A, A\nA -> B @ 1\nA -> @ @ 1\nparam k = (1 + 2\nlet r = hill(A)")
    assert [line.split(":")[1] for line in message.splitlines() if "error" in line] == ["1", "2", "3", "4", "5"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("param a = b, b = c, c = a", "a -> b -> c -> a"),
        ("function f(x) = g(x); function g(x) = f(x); param k = f(1)", "f -> g -> f"),
        ("param k = 0,5", "decimal comma"),
        ("species A; A -> 0 @ 0,5", "decimal comma"),
        ("speceis A = 1", "did you mean 'species'"),
        ("param time = 1", "the clock"),
        ("param k = 1; species A; k -> A @ 1", "'k' is not a species"),
        ("species A; param k = A", "cannot depend on 'A'"),
        ("species S[1..3]; S[4] -> 0 @ 1", "runs from S[1] to S[3]"),
        ("param N = 3; species S[1..N]", "known when the model is compiled"),
        ("species A; 0.5 A -> 0 @ 1", "whole molecules"),
        ("species A, B; A <-> B @ 1", "two rates"),
        ("species A; for i in 1..3000, j in 1..3000: A -> 0 @ 1", "5 million"),
        ("species S[1..1e12]", "too large"),
        ("param k = " + "(" * 201 + "1" + ")" * 201, "200 deep"),
        ("\0\1\2binary", "not a text file"),
    ],
    ids=lambda value: value[:30],
)
def test_faults(text, message):
    assert message in error_of(text)


def test_brackets_nest_two_hundred_deep():
    assert value("abs(" * 200 + "-1" + ")" * 200) == 1


def test_an_unknown_constant_cannot_be_defined():
    assert "did you mean 'NN'" in error_of("const NN = 1", define={"N": 2})


def test_a_rate_constant_that_names_its_reactant_gets_a_warning():
    with pytest.warns(rxn.ModelWarning, match="write '=>'"):
        rxn.parse("species A; A -> 0 @ 2 * A")


def test_a_model_is_immutable():
    with pytest.raises(AttributeError, match="cannot assign"):
        rxn.parse("species A").volume = math.pi
