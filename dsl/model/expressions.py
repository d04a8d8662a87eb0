"""Expressions: immutable trees in which equal parts are one object.

Sharing makes equality and hashing O(1), and lets every pass over a tree visit each distinct part once.
No pass recurses, so depth is no limit.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from rxn.dsl.model.operations import OPERATIONS

T = TypeVar("T")

_known: WeakValueDictionary[Hashable, Expr] = WeakValueDictionary()
_lock = threading.Lock()


class Expr:
    """An operation of `rxn.dsl.model.operations` on `args`, or a leaf that holds a `value`.

    The language's leaves are `number`, `symbol` and `time`. A condition is 1 or 0.
    """

    __slots__ = ("__weakref__", "args", "op", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any

    def __new__(cls, op: str, args: tuple[Expr, ...] = (), value: Hashable = None) -> Expr:
        # Keyed by id, so that the table keeps no operand alive.
        key = (op, "nan" if value != value else value, *map(id, args))
        with _lock:
            self = _known.get(key)
            if self is None:
                self = _known[key] = super().__new__(cls)
                self.op, self.args, self.value = op, args, value
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Expr, (self.op, self.args, self.value)

    def __repr__(self) -> str:
        return f"Expr({self.op!r}, <{len(self.args)} operands>)" if self.args else f"{self.op}({self.value!r})"

    def __add__(self, other: Operand) -> Expr:
        return total([self, other])

    def __radd__(self, other: float) -> Expr:
        return total([other, self])

    def __sub__(self, other: Operand) -> Expr:
        return total([self, apply("neg", other)])

    def __rsub__(self, other: float) -> Expr:
        return total([other, -self])

    def __neg__(self) -> Expr:
        return apply("neg", self)

    def __mul__(self, other: Operand) -> Expr:
        return apply("*", self, other)

    def __rmul__(self, other: float) -> Expr:
        return apply("*", other, self)

    def __truediv__(self, other: Operand) -> Expr:
        return apply("/", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return apply("/", other, self)

    def __pow__(self, other: Operand) -> Expr:
        return apply("^", self, other)


Operand = Expr | float


def number(value: float) -> Expr:
    return Expr("number", value=float(value) + 0.0)  # adding 0.0 turns -0.0 into 0.0


def symbol(name: str) -> Expr:
    return Expr("symbol", value=name)


ZERO, ONE, INFINITY, NAN = number(0), number(1), number(math.inf), number(math.nan)
TIME = Expr("time")


def _expr(operand: Operand) -> Expr:
    return operand if isinstance(operand, Expr) else number(operand)


def total(terms: Iterable[Operand]) -> Expr:
    """Return a flat sum, which is added from left to right."""
    kept = [term for term in map(_expr, terms) if term is not ZERO]
    if all(term.op == "number" for term in kept):
        return number(OPERATIONS["+"].evaluate(0.0, *(term.value for term in kept)))
    if kept[0].op == "+":
        kept[:1] = kept[0].args
    return kept[0] if len(kept) == 1 else Expr("+", tuple(kept))


def product(factors: Iterable[Operand]) -> Expr:
    result = ONE
    for factor in factors:
        result *= factor
    return result


def apply(op: str, *operands: Operand) -> Expr:
    """Return `op` applied to the operands, simplified only where that changes no value."""
    if op == "+":
        return total(operands)
    args = tuple(map(_expr, operands))
    first, last = args[0], args[-1]
    if first.op == last.op == "number" and all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(_evaluate(op, [arg.value for arg in args]))
    if op == "if" and first.op == "number":
        return args[1] if first.value else last
    if (op == "*" and first is ONE) or (op in ("if", "min", "max") and args[-2] is last):
        return last
    if op in ("*", "/", "^") and last is ONE:
        return first
    if op == "neg" and first.op == "neg":
        return first.args[0]
    return Expr(op, args)


def rebuild(node: Expr, args: Iterable[Expr]) -> Expr:
    """Return `node` with other operands."""
    args = tuple(args)
    if args == node.args:
        return node
    return apply(node.op, *args) if node.value is None else Expr(node.op, args, node.value)


def fold(
    root: Expr,
    visit: Callable[[Expr, list[T]], T],
    memo: dict[Expr, T] | None = None,
    operands: Callable[[Expr], Iterable[Expr]] = lambda node: node.args,
) -> T:
    """Visit each distinct part from the leaves up, passing `visit` the results for its operands."""
    memo = {} if memo is None else memo
    if root in memo:
        return memo[root]
    stack: list[tuple[Expr, tuple[Expr, ...] | None]] = [(root, None)]
    while stack:
        node, needed = stack.pop()
        if needed is not None:
            memo[node] = visit(node, [memo[arg] for arg in needed])
        elif node not in memo:
            if needed := tuple(operands(node)):
                stack.append((node, needed))
                stack += [(arg, None) for arg in reversed(needed) if arg not in memo]
            else:
                memo[node] = visit(node, [])
    return memo[root]


def walk(*roots: Expr) -> Iterator[Expr]:
    """Yield each distinct part once, in the order in which it is written."""
    seen: set[Expr] = set()
    stack = list(reversed(roots))
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            yield node
            stack += reversed(node.args)


def names_in(*roots: Expr) -> list[str]:
    """Return the declared names that the expressions use directly, once each."""
    return [node.value for node in walk(*roots) if node.op == "symbol"]


def substitute(root: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    """Return `root` with each part that is a key of `replacements` replaced."""
    return fold(
        root,
        lambda node, args: replacements[node] if node in replacements else rebuild(node, args),
        operands=lambda node: () if node in replacements else node.args,
    )


def evaluate(root: Expr, known: dict[Expr, Any]) -> Any:
    """Return the value of `root`, given a float or an array for each leaf. `known` gains the value of every part."""
    if root.op == "number":
        return root.value
    with np.errstate(all="ignore"):
        return fold(root, lambda node, args: node.value if node.op == "number" else _evaluate(node.op, args), known)


def _evaluate(op: str, args: list[Any]) -> Any:
    # Python evaluates expressions only for the start of a run, where initial(x) is x.
    return args[0] if op == "initial" else OPERATIONS[op].evaluate(*args)


def never_negative(node: Expr, operands: list[bool]) -> bool:
    """Return whether the form of an operation shows that it is never negative, given the same of each operand."""
    if node.op == "if":
        return all(operands[1:])
    if node.op == "^":
        return operands[0] or (node.args[1].op == "number" and node.args[1].value % 2 == 0)
    return node.op in OPERATIONS and OPERATIONS[node.op].sign.holds(operands)
