import pytest

import rxn
from rxn.dsl.language.queries import read_queries
from rxn.dsl.model.maths.expressions import evaluate, symbol
from rxn.dsl.sbml.writer import sbml_text

RXN = "const N = 2; function twice(a) = 2 * a; param K = 10 [nM]; volume 1 [fL]; species S[1..N] = 3, query0"
NET = "begin species\n 1 A(b!1).B(a!1) 5\n 2 C() 1\nend species\nbegin reactions\n 1 1 2 1\nend reactions"


def value(model, text, **values):
    known = {symbol(name): evaluate(declared.value, {}) for name, declared in model.declarations.items()}
    return evaluate(read_queries(model, [text])[0][0], known | {symbol(name): x for name, x in values.items()})


def test_constants_functions_and_families_are_in_reach():
    assert value(rxn.parse(RXN), "twice(sum(S[i] for i in 1..N)) + query0") == 12


@pytest.mark.parametrize("target", ["query0 >= K", "query0 >= 10 [nM]"])
def test_a_concentration_is_compared_as_a_count(target):
    assert [value(rxn.parse(RXN), target, query0=count) for count in (6, 7)] == [0, 1]


def test_other_formats_are_read_by_their_names():
    net = rxn.parse(NET)
    assert value(net, "A(b!1).B(a!1)") == 5
    assert value(net, "`A(b!1).B(a!1)` − `C()`") == 4
    sbml = rxn.parse(sbml_text(rxn.parse("species mRNA = 4; mRNA -> 0 @ 1")))
    assert value(sbml, "mRNA^2") == 16
    with pytest.raises(rxn.ModelError, match=r"(?s)<expression>:1:5: .*unknown name 'mRNa'.*did you mean 'mRNA'"):
        read_queries(sbml, ["1 + mRNa"])
    with pytest.raises(rxn.ModelError, match="may have units"):
        read_queries(sbml, ["mRNA > 1 [nM]"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2 * S[3]", r"<expression>:1:5: error: unknown name 'S\[3\]'\n    2 \* S\[3\]\n        \^"),
        ("S[1] > 1 [s]", "<expression>:1:1: error"),
        ("S[1] >=", "cannot read this expression"),
        ("S[1], other = 2", "cannot read this expression"),
        ("S[1]\nspecies other", "cannot read this expression"),
    ],
)
def test_a_fault_points_into_the_expression(text, message):
    with pytest.raises(rxn.ModelError, match=message):
        read_queries(rxn.parse(RXN), ["S[2] + 1", text])
