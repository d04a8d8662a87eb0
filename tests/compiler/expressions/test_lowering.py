"""Generated code gives an expression the value that Python does."""

import numpy as np
import pytest
from expressions import ARITY, X, Y
from support import simulator

from rxn.dsl.language.printer import expression_text
from rxn.dsl.model.maths.expressions import apply, evaluate
from rxn.runtime.simulator import compiled_model

OPERANDS = {1: [[X - 3.5], [X]], 2: [[X - 3, Y - 2], [X / 3, Y + 0.5], [X - 3, 3]], 3: [[X, Y + 1, 2.5], [X, 3, 2]]}
EXPRESSIONS = [apply(op, *operands) for op, arity in ARITY.items() for operands in OPERANDS[arity]]


def test_every_operation():
    text = "species x, y\n" + "\n".join(f"observe e{n} = {expression_text(e)}" for n, e in enumerate(EXPRESSIONS))
    x, y = (axis.ravel() for axis in np.meshgrid(np.arange(8.0), np.arange(6.0)))
    data = simulator(text).run(times=[0], runs=len(x), set={"x": x, "y": y})
    for n, expr in enumerate(EXPRESSIONS):
        expected = evaluate(expr, {X: x, Y: y})
        np.testing.assert_allclose(data[f"e{n}"][:, 0], expected, rtol=1e-13, err_msg=expression_text(expr))


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["direct", "rssa"])
def test_a_sum_of_ten_thousand_terms_is_ordinary(method):
    terms = " + ".join(f"S[{i}]" for i in range(1, 10_001))
    text = f"species S[1..10000] = 2, X; let all = {terms}; observe seen = all; 0 => X @ all / 1000"
    data = simulator(text, method).run(times=[100], seed=1, record=["seen", "X"])
    assert data["seen"].item() == 20_000
    assert abs(data["X"].item() - 2000) < 4 * 2000**0.5


@pytest.mark.thorough
def test_code_grows_with_shapes_and_not_with_reactions():
    def code_size(genes):
        text = f"""species P[0..{genes}] = 5
            for i in 1..{genes} {{ 0 => P[i] @ (1 + i / 7) * repress(P[i - 1], 10 + i, 2.5); P[i] -> 0 @ 1 }}"""
        return len(compiled_model(simulator(text, "rssa")).program.generate(1).source)

    assert code_size(2000) < 1.1 * code_size(200)
