"""The operators of MathML, in terms of the language's own."""

import inspect
import math
from collections.abc import Callable
from functools import cache, partial, reduce
from itertools import pairwise

from rxn.dsl.model.maths.expressions import NAN, ONE, ZERO, Expr, apply, number, product, total
from rxn.dsl.model.maths.operations import COMPARISONS, CONDITIONS, OPERATIONS

_SAME_FUNCTIONS = {entry.mathml: op for op, entry in OPERATIONS.items() if entry.mathml and len(entry.arguments) == 1}

_FIRST_INFINITE_FACTORIAL = 171


def _unary(op: str) -> Callable[[Expr], Expr]:
    return lambda x: apply(op, x)


_abs, _log, _sqrt = map(_unary, ("abs", "log", "sqrt"))


def _truth(x: Expr) -> Expr:
    return x if x.op in CONDITIONS else apply("!=", x, 0)


def _all(*conditions: Expr) -> Expr:
    return _truth(reduce(partial(apply, "and"), conditions)) if conditions else ONE


def _any(*conditions: Expr) -> Expr:
    return _truth(reduce(partial(apply, "or"), conditions)) if conditions else ZERO


def _odd(*conditions: Expr) -> Expr:
    return _truth(reduce(lambda a, b: apply("!=", apply("not", a), apply("not", b)), conditions or [ZERO]))


def _chain(op: str) -> Callable[..., Expr]:
    return lambda a, b, *rest: _all(*(apply(op, *pair) for pair in pairwise((a, b, *rest))))


def _with_sign_of(x: Expr, magnitude: Expr) -> Expr:
    return apply("if", apply("<", x, 0), -magnitude, magnitude)


def _factorial(n: Expr) -> Expr:
    factors = (apply("if", apply(">=", n, k), k, 1) for k in range(2, _FIRST_INFINITE_FACTORIAL + 1))
    return apply("if", apply("==", n, apply("floor", _abs(n))), product(factors), NAN)


def _root(degree: Expr, x: Expr) -> Expr:
    if degree.op == "number" and degree.value % 2 == 1:
        return _with_sign_of(x, _abs(x) ** (1 / degree))
    return _sqrt(x) if degree is number(2) else x ** (1 / degree)


OPERATORS: dict[str, Callable[..., Expr]] = {
    **{name: _unary(op) for name, op in _SAME_FUNCTIONS.items()},
    **{OPERATIONS[op].mathml: _chain(op) for op in COMPARISONS},
    "neq": lambda a, b: apply("!=", a, b),
    "plus": lambda *terms: total(terms),
    "minus": lambda a, b=None: -a if b is None else a - b,
    "times": lambda *factors: product(factors),
    "divide": lambda a, b: a / b,
    "power": lambda a, b: a**b,
    "root": _root,
    "log": lambda base, x: apply("log10", x) if base is number(10) else _log(x) / _log(base),
    "factorial": _factorial,
    "quotient": lambda a, b: _with_sign_of(a / b, apply("floor", _abs(a / b))),
    "rem": lambda a, b: _with_sign_of(a, apply("mod", _abs(a), _abs(b))),
    "min": lambda first, *rest: reduce(partial(apply, "min"), rest, first),
    "max": lambda first, *rest: reduce(partial(apply, "max"), rest, first),
    "and": _all,
    "or": _any,
    "xor": _odd,
    "implies": lambda a, b: apply("or", apply("not", a), b),
    "sec": lambda x: 1 / apply("cos", x),
    "csc": lambda x: 1 / apply("sin", x),
    "cot": lambda x: 1 / apply("tan", x),
    "sech": lambda x: 1 / apply("cosh", x),
    "csch": lambda x: 1 / apply("sinh", x),
    "coth": lambda x: 1 / apply("tanh", x),
    "arcsec": lambda x: apply("acos", 1 / x),
    "arccsc": lambda x: apply("asin", 1 / x),
    "arccot": lambda x: apply("atan", 1 / x),
    "arcsech": lambda x: apply("acosh", 1 / x),
    "arccsch": lambda x: apply("asinh", 1 / x),
    "arccoth": lambda x: apply("atanh", 1 / x),
}
QUALIFIERS = {"root": ("degree", number(2)), "log": ("logbase", number(10))}
"""The element that gives an operator its first argument, and the default."""
CONSTANTS = {"true": 1, "false": 0, "pi": math.pi, "exponentiale": math.e, "infinity": math.inf, "notanumber": math.nan}


@cache
def takes(name: str, count: int) -> bool:
    """Return whether an operator accepts `count` arguments."""
    try:
        inspect.signature(OPERATORS[name]).bind(*range(count))
    except TypeError:
        return False
    return True
