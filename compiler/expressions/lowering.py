"""Lowers an expression to the LLVM instructions that compute its value."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

from rxn.compiler.ir import FLAG, REAL, Emitter, Value, elementary
from rxn.dsl.model.maths.expressions import Expr, fold, walk
from rxn.dsl.model.maths.operations import OPERATIONS, STEPS, Continuity, for_every_operation

Leaves = Callable[[Expr], Value]

MAX_MULTIPLIED = 16
"""Whole powers up to this are written as multiplications."""
POWERS = ("^", "hill", "repress")
"""The operations whose last operand is an exponent."""
_LIBRARY_CALLS = ("asin", "acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh")
"""The functions that are called in the C library, since LLVM has intrinsics for only some of them."""


def is_multiplied(exponent: Expr) -> bool:
    """Return whether a power with this exponent is computed by multiplying."""
    return exponent.op == "number" and exponent.value.is_integer() and abs(exponent.value) <= MAX_MULTIPLIED


def is_transcendental(node: Expr) -> bool:
    """Return whether `node` needs a transcendental function, which takes tens of instructions."""
    if node.op in POWERS:
        return not is_multiplied(node.args[-1])
    return node.op in OPERATIONS and OPERATIONS[node.op].is_transcendental


def fragile_parts(rates: Sequence[Expr]) -> set[Expr]:
    """Return the parts of `rates` whose last bits could decide a result, as in floor(2^n) or 2^n - 8."""
    return set(walk(*filter(_magnifies_rounding, walk(*rates))))


def lower(
    k: Emitter, roots: Sequence[Expr], leaves: Leaves, rates: bool = False, known: Mapping[Expr, Value] | None = None
) -> list[Value]:
    """Emit code that computes each of `roots` as a real, given any parts that are already `known`.

    In `rates`, exp, log and powers are inlined, and may be off in their last bits. In their fragile parts,
    and in all other expressions, they come from the C library.
    """
    fragile = fragile_parts(roots) if rates else set(walk(*roots))

    def visit(node: Expr, args: list[Value]) -> Value:
        if not args:
            return k.value(node.value) if node.op == "number" else leaves(node)
        operands = args if OPERATIONS[node.op].continuity is Continuity.LOGICAL else [arg.to(REAL) for arg in args]
        return _RULES[node.op](_Site(k, node, node in fragile), *operands)

    memo = dict(known or {})
    return [k.in_lanes(fold(root, visit, memo).to(REAL)) for root in roots]


def _magnifies_rounding(node: Expr) -> bool:
    if node.op == "+":
        return any(term.op == "neg" or (term.op == "number" and term.value < 0) for term in node.args)
    return node.op in STEPS or node.op == "mod"


class _Site(NamedTuple):
    """The operation that is being lowered, and whether it must be as precise as the C library's."""

    k: Emitter
    node: Expr
    is_fragile: bool

    def call(self, *args: Value) -> Value:
        name = OPERATIONS[self.node.op].c_function
        return elementary.from_c_library(name, *args) if name in _LIBRARY_CALLS else self.k.intrinsic(name, *args)

    def raised(self, base: Value, exponent: Value) -> Value:
        if is_multiplied(self.node.args[-1]):
            return elementary.whole_power(base, int(self.node.args[-1].value))
        if self.is_fragile and self.node.op == "^":
            return self.k.intrinsic("pow", base, exponent)
        return elementary.power(base, exponent)


def _remainder(site: _Site, a: Value, b: Value) -> Value:
    rest = a % b
    return ((rest != 0) & ((rest < 0) ^ (b < 0))).select(rest + b, rest)


_RULES: dict[str, Callable[..., Value]] = {
    **dict.fromkeys((op for op, entry in OPERATIONS.items() if entry.c_function), _Site.call),
    "+": lambda site, *terms: reduce(operator.add, terms),
    "neg": lambda site, x: -x,
    "*": lambda site, a, b: a * b,
    "/": lambda site, a, b: a / b,
    "^": _Site.raised,
    "<": lambda site, a, b: a < b,
    "<=": lambda site, a, b: a <= b,
    ">": lambda site, a, b: a > b,
    ">=": lambda site, a, b: a >= b,
    "==": lambda site, a, b: a == b,
    "!=": lambda site, a, b: a != b,
    "and": lambda site, a, b: a.to(FLAG) & b.to(FLAG),
    "or": lambda site, a, b: a.to(FLAG) | b.to(FLAG),
    "not": lambda site, x: ~x.to(FLAG),
    "if": lambda site, condition, a, b: condition.to(FLAG).select(a, b),
    "exp": lambda site, x: site.call(x) if site.is_fragile else elementary.exp(x),
    "log": lambda site, x: site.call(x) if site.is_fragile else elementary.log(x),
    "mod": _remainder,
    "hill": lambda site, x, half, n: 1 / (1 + site.raised(half / x, n)),
    "repress": lambda site, x, half, n: 1 / (1 + site.raised(x / half, n)),
    "mm": lambda site, x, vmax, km: vmax * x / (km + x),
}
for_every_operation(_RULES)
