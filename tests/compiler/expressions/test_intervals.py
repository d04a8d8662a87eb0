import numpy as np
import pytest
from expressions import X, Y, expressions
from hypothesis import given, settings
from hypothesis import strategies as st

from rxn.compiler.expressions.intervals import Interval, bounds
from rxn.dsl.model.maths.expressions import apply, evaluate, symbol

ENDS = {leaf: Interval(symbol(f"low {leaf.value}"), symbol(f"high {leaf.value}")) for leaf in (X, Y)}
spans = st.tuples(st.integers(0, 12), st.integers(0, 6))


def bounded(expr, x, y):
    known = {end: float(value) for leaf, span in ((X, x), (Y, y)) for end, value in zip(ENDS[leaf], span, strict=False)}
    return [evaluate(part, known) for part in bounds(expr, ENDS.get, lambda leaf: True)]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("examples", [100, 1500])
def test_a_bound_holds_at_every_point_of_its_box(examples):
    checked = []

    @settings(max_examples=examples)
    @given(expressions, spans, spans)
    def check(expr, x, y):
        x, y = (x[0], sum(x)), (y[0], sum(y))
        low, high, undefined = bounded(expr, x, y)
        if undefined or not np.isfinite([low, high]).all():
            return  # the methods then take the exact value
        grid = np.meshgrid(np.linspace(*x, 4 * (x[1] - x[0]) + 1), np.linspace(*y, 4 * (y[1] - y[0]) + 1))
        points = dict(zip((X, Y), grid, strict=True))
        values = evaluate(expr, points)
        rounding = 1e-12 * max(abs(low), abs(high), 1)
        assert np.all((values >= low - rounding) & (values <= high + rounding))
        checked.append(expr)

    check()
    assert len(checked) > examples / 2


@pytest.mark.parametrize("expr", [apply("mod", apply("log", Y), X), apply("sin", apply("log", Y))])
@pytest.mark.parametrize("y", [(0, 0), (0, 5)])
def test_a_periodic_function_of_infinity_is_undefined(expr, y):
    assert bounded(expr, (1, 1), y)[2]
    assert not bounded(expr, (1, 1), (1, 5))[2]


@pytest.mark.parametrize(
    ("expr", "low", "high"),
    [
        (apply("hill", X, 4, 2), 0.2, 0.8),
        (apply("repress", X, 4, 2), 0.2, 0.8),
        (apply("mm", X, 10, 2), 5, 8),
        (100 / (1 + (X - 5) ** 2), 10, 100),
    ],
)
def test_bounds_are_tight(expr, low, high):
    assert bounded(expr, (2, 8), (0, 0)) == pytest.approx([low, high, 0])
