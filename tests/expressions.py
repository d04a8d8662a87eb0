"""Random expressions of the symbols x and y, for property tests."""

from hypothesis import strategies as st

from rxn.dsl.model.maths.expressions import apply, number, symbol
from rxn.dsl.model.maths.operations import OPERATIONS

X, Y = symbol("x"), symbol("y")
ARITY = {op: len(entry.arguments) for op, entry in OPERATIONS.items()}

leaves = st.sampled_from([X, X, Y, *map(number, [0, 1, 2, 3, -1, -2, 0.5, 2.5, 10])])


def _operations(operands):
    return st.sampled_from(sorted(ARITY)).flatmap(lambda op: st.builds(apply, st.just(op), *[operands] * ARITY[op]))


expressions = st.recursive(leaves, _operations, max_leaves=8)
