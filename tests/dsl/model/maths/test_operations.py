"""Every entry of the table of operations is true to its facts, and every back end agrees with it."""

from itertools import product

import numpy as np
import pytest
from support import simulator

import rxn
from rxn.compiler.expressions.intervals import Interval, bounds
from rxn.compiler.plan.plan import count
from rxn.dsl.language.printer import expression_text
from rxn.dsl.model.maths.derivatives import gradient
from rxn.dsl.model.maths.expressions import ZERO, apply, evaluate, symbol
from rxn.dsl.model.maths.operations import OPERATIONS, Continuity, Shape, for_every_operation
from rxn.dsl.sbml.writer import sbml_text

NAMES = [symbol(name) for name in "abc"]
COUNTS = [count(index) for index in range(3)]
POINTS = np.array(list(product([-2.5, -1, -0.4, 0, 0.3, 1, 2, 4.5], repeat=3))).T
every_operation = pytest.mark.parametrize("op", OPERATIONS)


def applied(op, leaves=NAMES):
    return apply(op, *leaves[: len(OPERATIONS[op].arguments)])


def values(expr, points, leaves=NAMES):
    return np.broadcast_to(evaluate(expr, dict(zip(leaves, points, strict=True))), points[0].shape)


def random_points(count=300):
    return np.random.default_rng(1).uniform(-2, 4, (3, count))


@pytest.mark.parametrize("rules", [dict.fromkeys(OPERATIONS.keys() - {"tanh"}), dict.fromkeys([*OPERATIONS, "tanh "])])
def test_a_back_end_needs_a_rule_for_each_operation_and_no_other(rules):
    with pytest.raises(NotImplementedError, match="tanh"):
        for_every_operation(rules)


@every_operation
def test_the_facts_of_an_entry_hold(op):
    entry, found = OPERATIONS[op], values(applied(op), POINTS)
    signs = POINTS[: len(entry.arguments)].T >= 0
    assert not (found[[entry.sign.holds(row) for row in signs]] < 0).any()
    assert not entry.is_condition or set(found) == {0, 1}
    assert not entry.keeps_zero or not found[(POINTS[0] == 0) & (POINTS[1:] > 0).all(axis=0)].any()
    x = np.linspace(-4, 4, 8000)
    line = values(applied(op), [x, 0 * x + 1.5, 0 * x + 2])
    if len(entry.arguments) == 1:
        np.testing.assert_array_equal(np.isnan(line), (x < entry.domain[0]) | (x > entry.domain[1]))
        assert entry.shape is not Shape.OTHER or entry.is_condition, "the ODE solver must know where it turns"
    rises = np.diff(line)
    direction = {Shape.RISING: 1, Shape.FALLING: -1, Shape.VALLEY: np.sign(x[1:] + x[:-1])}.get(entry.shape, 0)
    assert not (direction * rises < 0).any()
    if entry.continuity is Continuity.SMOOTH:
        assert np.nanmax(abs(np.diff(rises))[(abs(x[2:] - 0.5) < 0.4) | (x[2:] > 1.9)]) < 2e-4
    elif entry.continuity is Continuity.STEPS:
        assert np.count_nonzero(rises) < 10


@every_operation
def test_the_derivatives_match_differences(op):
    expr, points = applied(op, COUNTS), random_points()
    for index, step in enumerate(1e-7 * np.eye(3)[:, :, None]):
        expected = (values(expr, points + step, COUNTS) - values(expr, points - step, COUNTS)) / 2e-7
        found, defined = values(gradient(expr).get(index, ZERO), points, COUNTS), np.isfinite(expected)
        assert defined.sum() > 50
        np.testing.assert_allclose(found[defined], expected[defined], rtol=1e-4, atol=1e-5)


@every_operation
def test_the_bounds_hold_and_close_in_on_the_value(op):
    box = {leaf: Interval(symbol(f"low {leaf.value}"), symbol(f"high {leaf.value}")) for leaf in NAMES}
    ends = [end for side in (0, 1) for end in (box[leaf][side] for leaf in NAMES)]
    interval, random = bounds(applied(op), box.get, lambda leaf: False), np.random.default_rng(2)
    for width in (3, 0.5, 1e-9):
        lows, widths = random_points(), width * random.random((3, 300))
        widths[1:] *= width > 1e-9
        low, high, undefined = (values(part, [*lows, *(lows + widths)], ends) for part in interval)
        defined = undefined == 0
        assert defined.sum() > 10
        for share in (0, 1, *random.random((40, 3, 1))):
            found = values(applied(op), lows + share * widths)
            slack = 1e-12 * (1 + abs(found))
            assert ((low - slack <= found) & (found <= high + slack))[defined].all()
    np.testing.assert_allclose(low[defined], high[defined], rtol=1e-5, atol=1e-7)


def all_operations():
    formulas = (f"observe e{n} = {expression_text(applied(op))}" for n, op in enumerate(OPERATIONS))
    return "\n".join(["param a = 1, b = 1, c = 1; species X; at 1: a = 0, b = 0, c = 0", *formulas])


def test_text_and_mathml_read_back():
    model = rxn.parse(all_operations())
    assert [formula.value for formula in model.formulas] == [applied(op) for op in OPERATIONS]
    read, points = rxn.parse(sbml_text(model)).declarations, random_points()
    for n, op in enumerate(OPERATIONS):
        np.testing.assert_allclose(values(read[f"e{n}"].value, points), values(applied(op), points), 1e-12, 0, True, op)


def test_generated_code_computes_the_same_values():
    data = simulator(all_operations()).run(times=[0], runs=len(POINTS.T), set=dict(zip("abc", POINTS, strict=True)))
    for n, op in enumerate(OPERATIONS):
        # A Hill function is for counts and constants that are not negative.
        kept = (POINTS[:2] >= 0).all(axis=0) | (op not in ("hill", "repress"))
        np.testing.assert_allclose(data[f"e{n}"][kept, 0], values(applied(op), POINTS)[kept], rtol=1e-13, err_msg=op)
