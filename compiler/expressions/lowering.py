"""The value reading: an expression as instructions."""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce

from rxn.compiler.ir import FLAG, REAL, Builder, Value, elementary
from rxn.dsl.model.expressions import Expr, fold, walk
from rxn.dsl.model.operations import COMPARISONS

Leaves = Callable[[Expr], Value]

MAX_MULTIPLIED = 16
"""Whole powers up to this are written as multiplications."""
_ARITHMETIC = {"*": operator.mul, "/": operator.truediv, "neg": operator.neg, **COMPARISONS}
_INTRINSICS = {"abs": "fabs", "min": "minimum", "max": "maximum"}


def is_multiplied(exponent: Expr) -> bool:
    return exponent.op == "number" and exponent.value.is_integer() and abs(exponent.value) <= MAX_MULTIPLIED


def is_series(node: Expr) -> bool:
    """Whether it takes tens of instructions."""
    if node.op in ("^", "hill", "repress"):
        return not is_multiplied(node.args[-1])
    return node.op in ("exp", "log", "log10", "sin", "cos", "tan", "tanh")


def fragile_parts(rates: Sequence[Expr]) -> set[Expr]:
    """Those whose last bits could decide something, as in floor(2^n) or 2^n - 8."""
    return set(walk(*filter(_magnifies_rounding, walk(*rates))))


def lower(
    k: Builder, roots: Sequence[Expr], leaves: Leaves, rates: bool = False, known: Mapping[Expr, Value] | None = None
) -> list[Value]:
    """Each of `roots` as a real, given any parts that are already `known`.

    In `rates`, exp, log and powers are inlined, and may be off in their last bits. In their fragile parts,
    and in all other expressions, they come from the C library.
    """
    fragile = fragile_parts(roots) if rates else set(walk(*roots))

    def visit(node: Expr, args: list[Value]) -> Value:
        if not args:
            return k.value(node.value) if node.op == "number" else leaves(node)
        if node.op in ("and", "or", "not"):
            flags = [arg.to(FLAG) for arg in args]
            return ~flags[0] if node.op == "not" else reduce(getattr(operator, f"{node.op}_"), flags)
        if node.op == "if":
            return args[0].to(FLAG).select(args[1], args[2])
        return _arithmetic(k, node, [arg.to(REAL) for arg in args], node in fragile)

    memo = dict(known or {})
    return [k.in_lanes(fold(root, visit, memo).to(REAL)) for root in roots]


def _magnifies_rounding(node: Expr) -> bool:
    if node.op == "+":
        return any(term.op == "neg" or (term.op == "number" and term.value < 0) for term in node.args)
    return node.op in ("floor", "ceil", "mod", *COMPARISONS)


def _arithmetic(k: Builder, node: Expr, args: list[Value], fragile: bool) -> Value:
    def raised(base: Value) -> Value:
        if is_multiplied(node.args[-1]):
            return elementary.whole_power(base, int(node.args[-1].value))
        return k.intrinsic("pow", base, args[-1]) if fragile and node.op == "^" else elementary.power(base, args[-1])

    a, b = args[0], args[-1]
    match node.op:
        case "+":
            return reduce(operator.add, args)
        case "^":
            return raised(a)
        case "hill":
            return 1 / (1 + raised(args[1] / a))
        case "repress":
            return 1 / (1 + raised(a / args[1]))
        case "mm":
            return args[1] * a / (b + a)
        case "mod":
            rest = a % b
            return ((rest != 0) & ((rest < 0) ^ (b < 0))).select(rest + b, rest)
        case "exp" | "log" if not fragile:
            return elementary.exp(a) if node.op == "exp" else elementary.log(a)
        case op if op in _ARITHMETIC:
            result: Value = _ARITHMETIC[op](*args)  # type: ignore[operator]
            return result
    return k.intrinsic(_INTRINSICS.get(node.op, node.op), *args)
