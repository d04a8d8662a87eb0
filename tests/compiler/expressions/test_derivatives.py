import pytest

import rxn
from rxn.compiler.plan.plan import count
from rxn.dsl.model.maths.derivatives import gradient
from rxn.dsl.model.maths.expressions import ZERO, evaluate, substitute, symbol

FORMULAS = [
    "A * B / (1 + A) - B",
    "A^2.5 + 2^B + A^B",
    "hill(A, 2, 2.5) + hill(3, A, B)",
    "repress(A, B, 3) + repress(2, 3, B)",
    "mm(A, B, 2) + mm(2, 3, A)",
    "exp(-A) * log(B) + log10(A) + sqrt(B)",
    "sin(A) * cos(B) + tan(A / 3) + tanh(B / 2)",
    "abs(A - B) + min(A, B) * max(A, 2 * B) + mod(5 * B, A) + floor(A)",
    "if A > B then sqrt(A - B) else B^2",
]


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize("point", [(1.3, 2.7), (3.1, 0.4)])
def test_a_gradient_matches_differences(formula, point):
    written = rxn.parse(f"species A, B; let f = {formula}").formulas[0].value
    expr = substitute(written, {symbol("A"): count(0), symbol("B"): count(1)})

    def at(expr, index=0, shift=0.0):
        return evaluate(expr, {count(n): value + shift * (n == index) for n, value in enumerate(point)})

    for index in (0, 1):
        difference = (at(expr, index, 1e-6) - at(expr, index, -1e-6)) / 2e-6
        assert at(gradient(expr).get(index, ZERO)) == pytest.approx(difference, rel=1e-6, abs=1e-8)
