"""What each operation of the language means, on floats and arrays alike."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
CONDITIONS = {*COMPARISONS, "and", "or", "not"}

# Built-in functions and their arguments. A call of min or max with more arguments is read as a chain.
FUNCTIONS = {
    **dict.fromkeys(["exp", "log", "log10", "sqrt", "abs", "floor", "ceil", "sin", "cos", "tan", "tanh"], ("x",)),
    **dict.fromkeys(["min", "max", "mod"], ("a", "b")),
    "hill": ("x", "K", "n"),
    "repress": ("x", "K", "n"),
    "mm": ("x", "Vmax", "Km"),
    "initial": ("x",),
}


def _as_number(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: test(*args) * 1.0


NUMERIC: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "neg": operator.neg,
    "*": operator.mul,
    "/": np.divide,
    "^": np.power,
    **{op: _as_number(test) for op, test in COMPARISONS.items()},
    "and": _as_number(np.logical_and),
    "or": _as_number(np.logical_or),
    "not": _as_number(np.logical_not),
    "if": lambda condition, a, b: np.asarray(np.where(condition, a, b))[()],
    **{name: getattr(np, name) for name in FUNCTIONS if name not in ("min", "max") and hasattr(np, name)},
    "min": np.minimum,
    "max": np.maximum,
    # One power of a ratio cannot overflow into inf / inf, as x^n and K^n can.
    "hill": lambda x, k, n: np.divide(1, 1 + np.power(np.divide(k, x), n)),
    "repress": lambda x, k, n: np.divide(1, 1 + np.power(np.divide(x, k), n)),
    "mm": lambda x, vmax, km: np.divide(vmax * x, km + x),
    "initial": lambda x: x,  # numbers are only ever worked out this way for the start of a run
}
