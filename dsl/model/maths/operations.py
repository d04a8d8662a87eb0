"""The closed table of the operations that an expression may apply.

An entry says how its operation is evaluated and written, and states the mathematical facts from which bounds and
other analyses follow. A back end that needs a rule of its own for each operation passes its rules through
`for_every_operation`, so it fails at import when one is missing. To add an elementary function, add an entry here
and its derivative in `rxn.dsl.model.maths.derivatives`.
"""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class Precedence(IntEnum):
    """How tightly an operation binds in `.rxn` text, loosest first. A function call is an `ATOM`."""

    IF, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(10)


class Shape(Enum):
    """Where the value of an operation rises and falls with its operands."""

    RISING = auto()
    """Never falls as any operand rises."""
    FALLING = auto()
    """Never rises as any operand rises."""
    VALLEY = auto()
    """Is even, and rises with the distance of its operand from 0."""
    PERIODIC = auto()
    """Is monotone between one multiple of pi / 2 and the next."""
    OTHER = auto()


class Continuity(Enum):
    """Whether an operation has jumps or kinks of its own."""

    SMOOTH = auto()
    PIECEWISE = auto()
    """Is smooth between kinks or jumps."""
    STEPS = auto()
    """Is constant between jumps."""
    LOGICAL = auto()
    """Jumps only where one of its conditions does."""


class Sign(Enum):
    """When the value of an operation is known not to be negative."""

    ALWAYS = auto()
    IF_ALL = auto()
    """When no operand is negative."""
    IF_ANY = auto()
    """When some operand is not negative."""
    UNKNOWN = auto()

    def holds(self, operands: Sequence[bool]) -> bool:
        """Return whether the value is never negative, given the same of each operand."""
        return all(operands) if self is Sign.IF_ALL else any(operands) if self is Sign.IF_ANY else self is Sign.ALWAYS


@dataclass(frozen=True)
class Operation:
    """One operator or built-in function. The fields that have defaults may safely be left at them."""

    arguments: tuple[str, ...]
    """The names of the operands, for messages. A sum takes any number."""
    evaluate: Callable[..., Any]
    """Computes the value, on floats and arrays alike."""
    mathml: str
    """The MathML operator. If it is empty, the SBML writer must have a formula for the operation."""
    shape: Shape
    continuity: Continuity
    domain: tuple[float, float]
    """The range outside which the operand of a function of one argument gives no number."""
    sign: Sign = Sign.UNKNOWN
    keeps_zero: bool = False
    """Whether the value is known to be 0 when the first operand is."""
    c_function: str = ""
    """The function of LLVM or the C library that computes it. If it is empty, lowering must have a rule."""
    is_transcendental: bool = False
    """Whether it takes tens of instructions."""
    precedence: Precedence = Precedence.ATOM
    is_condition: bool = False
    """Whether the value is 1 or 0."""


_X, _AB, _HILL = ("x",), ("a", "b"), ("x", "K", "n")
_REALS, _NOT_NEGATIVE = (-math.inf, math.inf), (0, math.inf)
_smooth = partial(Operation, continuity=Continuity.SMOOTH, domain=_REALS)
_piecewise = partial(Operation, continuity=Continuity.PIECEWISE, domain=_REALS)
_steps = partial(Operation, continuity=Continuity.STEPS, domain=_REALS)
_logical = partial(Operation, shape=Shape.OTHER, continuity=Continuity.LOGICAL, domain=_REALS)


def _elementary(name: str, evaluate: Callable[[Any], Any], mathml: str, shape: Shape, **facts: Any) -> dict[str, Any]:
    """Return the entry of a transcendental function that the C library has under the same name."""
    return {name: _smooth(_X, evaluate, mathml, shape, c_function=name, is_transcendental=True, **facts)}


def _condition(
    arguments: tuple[str, ...], test: Callable[..., Any], mathml: str, precedence: Precedence = Precedence.COMPARISON
) -> Operation:
    make = partial(_steps, shape=Shape.OTHER) if precedence is Precedence.COMPARISON else _logical
    return make(
        arguments, lambda *args: test(*args) * 1.0, mathml, sign=Sign.ALWAYS, precedence=precedence, is_condition=True
    )


def _sum(*terms: Any) -> Any:
    return reduce(operator.add, terms)


def _choose(condition: Any, a: Any, b: Any) -> Any:
    return np.asarray(np.where(condition, a, b))[()]


def _hill(x: Any, k: Any, n: Any) -> Any:
    # One power of a ratio cannot overflow into inf / inf, as x^n and K^n can.
    return np.divide(1, 1 + np.power(np.divide(k, x), n))


def _michaelis_menten(x: Any, vmax: Any, km: Any) -> Any:
    return np.divide(vmax * x, km + x)


OPERATIONS: dict[str, Operation] = {
    "+": _smooth(_AB, _sum, "plus", Shape.RISING, sign=Sign.IF_ALL, precedence=Precedence.SUM),
    "neg": _smooth(_X, operator.neg, "minus", Shape.FALLING, keeps_zero=True, precedence=Precedence.SIGN),
    "*": _smooth(_AB, operator.mul, "times", Shape.OTHER, sign=Sign.IF_ALL, precedence=Precedence.PRODUCT),
    "/": _smooth(
        _AB, np.divide, "divide", Shape.OTHER, sign=Sign.IF_ALL, keeps_zero=True, precedence=Precedence.PRODUCT
    ),
    "^": _smooth(_AB, np.power, "power", Shape.OTHER, precedence=Precedence.POWER),
    "<": _condition(_AB, operator.lt, "lt"),
    "<=": _condition(_AB, operator.le, "leq"),
    ">": _condition(_AB, operator.gt, "gt"),
    ">=": _condition(_AB, operator.ge, "geq"),
    "==": _condition(_AB, operator.eq, "eq"),
    "!=": _condition(_AB, operator.ne, "neq"),
    "and": _condition(_AB, np.logical_and, "and", Precedence.AND),
    "or": _condition(_AB, np.logical_or, "or", Precedence.OR),
    "not": _condition(_X, np.logical_not, "not", Precedence.NOT),
    "if": _logical(("condition", *_AB), _choose, "piecewise", precedence=Precedence.IF),
    **_elementary("exp", np.exp, "exp", Shape.RISING, sign=Sign.ALWAYS),
    **_elementary("log", np.log, "ln", Shape.RISING, domain=_NOT_NEGATIVE),
    **_elementary("log10", np.log10, "log", Shape.RISING, domain=_NOT_NEGATIVE),
    **_elementary("sin", np.sin, "sin", Shape.PERIODIC),
    **_elementary("cos", np.cos, "cos", Shape.PERIODIC),
    **_elementary("tan", np.tan, "tan", Shape.PERIODIC),
    **_elementary("tanh", np.tanh, "tanh", Shape.RISING, sign=Sign.IF_ALL, keeps_zero=True),
    **_elementary("asin", np.arcsin, "arcsin", Shape.RISING, domain=(-1, 1), sign=Sign.IF_ALL, keeps_zero=True),
    **_elementary("acos", np.arccos, "arccos", Shape.FALLING, domain=(-1, 1), sign=Sign.ALWAYS),
    **_elementary("atan", np.arctan, "arctan", Shape.RISING, sign=Sign.IF_ALL, keeps_zero=True),
    **_elementary("sinh", np.sinh, "sinh", Shape.RISING, sign=Sign.IF_ALL, keeps_zero=True),
    **_elementary("cosh", np.cosh, "cosh", Shape.VALLEY, sign=Sign.ALWAYS),
    **_elementary("asinh", np.arcsinh, "arcsinh", Shape.RISING, sign=Sign.IF_ALL, keeps_zero=True),
    **_elementary("acosh", np.arccosh, "arccosh", Shape.RISING, domain=(1, math.inf), sign=Sign.ALWAYS),
    **_elementary("atanh", np.arctanh, "arctanh", Shape.RISING, domain=(-1, 1), sign=Sign.IF_ALL, keeps_zero=True),
    "sqrt": _smooth(
        _X, np.sqrt, "root", Shape.RISING, domain=_NOT_NEGATIVE, sign=Sign.ALWAYS, keeps_zero=True, c_function="sqrt"
    ),
    "abs": _piecewise(_X, np.abs, "abs", Shape.VALLEY, sign=Sign.ALWAYS, keeps_zero=True, c_function="fabs"),
    "floor": _steps(_X, np.floor, "floor", Shape.RISING, sign=Sign.IF_ALL, c_function="floor"),
    "ceil": _steps(_X, np.ceil, "ceiling", Shape.RISING, sign=Sign.IF_ALL, c_function="ceil"),
    "min": _piecewise(_AB, np.minimum, "min", Shape.RISING, sign=Sign.IF_ALL, c_function="minimum"),
    "max": _piecewise(_AB, np.maximum, "max", Shape.RISING, sign=Sign.IF_ANY, c_function="maximum"),
    "mod": _piecewise(_AB, np.mod, "", Shape.OTHER),
    "hill": _smooth(_HILL, _hill, "", Shape.OTHER, sign=Sign.IF_ALL, keeps_zero=True),
    "repress": _smooth(_HILL, lambda x, k, n: _hill(k, x, n), "", Shape.OTHER, sign=Sign.IF_ALL),
    "mm": _smooth(("x", "Vmax", "Km"), _michaelis_menten, "", Shape.OTHER, sign=Sign.IF_ALL, keeps_zero=True),
}

COMPARISONS = tuple(op for op, entry in OPERATIONS.items() if entry.precedence is Precedence.COMPARISON)
CONDITIONS = tuple(op for op, entry in OPERATIONS.items() if entry.is_condition)
STEPS = tuple(op for op, entry in OPERATIONS.items() if entry.continuity is Continuity.STEPS)
SWITCHES = (*STEPS, *(op for op, entry in OPERATIONS.items() if entry.continuity is Continuity.PIECEWISE))
"""The operations that jump or bend at some value of an operand."""

FUNCTIONS = {op: entry.arguments for op, entry in OPERATIONS.items() if entry.precedence is Precedence.ATOM}
"""What a model may call, with the names of the arguments. A longer call of min or max is read as a chain."""
FUNCTIONS["initial"] = _X  # it names a value at the start of a run, which planning replaces by a leaf


def shaped(shape: Shape) -> list[str]:
    """Return the operations that have this shape."""
    return [op for op, entry in OPERATIONS.items() if entry.shape is shape]


def for_every_operation(rules: Mapping[str, T]) -> Mapping[str, T]:
    """Return a back end's rules, after checking that it has one for each operation and no other."""
    if unmatched := rules.keys() ^ OPERATIONS.keys():
        raise NotImplementedError(f"these operations lack a rule, or are not in the table: {sorted(unmatched)}")
    return rules
