"""Expressions: immutable trees in which equal parts are one object.

Sharing makes equality and hashing O(1), and lets every pass over a tree visit each distinct part once.
No pass recurses, so depth is no limit.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, TypeVar
from weakref import ref

import numpy as np

from rxn.dsl.model.maths.operations import OPERATIONS

T = TypeVar("T")

_MAX_EXTENDED = 256
"""A sum that has this many terms is not copied to add more, or adding terms one by one would take quadratic time."""


class _Entry(ref["Expr"]):
    """A weak reference that knows its key. A `WeakValueDictionary` of them would take twice as long."""

    __slots__ = ("key",)
    key: Hashable


_known: dict[Hashable, _Entry] = {}
_lock = threading.RLock()  # an expression may die, and be forgotten, while another is made


def _forget(entry: _Entry, known: dict[Hashable, _Entry] = _known, lock: Any = _lock) -> None:
    """Remove the entry of an expression that has died. The defaults outlast the module's names as Python exits."""
    with lock:
        if known.get(entry.key) is entry:
            del known[entry.key]


class Expr:
    """An operation of `rxn.dsl.model.maths.operations` on `args`, or a leaf that holds a `value`.

    The language's leaves are `number`, `symbol` and `time`. A condition is 1 or 0.
    """

    __slots__ = ("__weakref__", "args", "op", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any

    def __new__(cls, op: str, args: tuple[Expr, ...] = (), value: Hashable = None) -> Expr:
        key = (op, "nan" if value != value else value, args)
        if (entry := _known.get(key)) and (self := entry()):
            return self
        with _lock:
            if (entry := _known.get(key)) and (self := entry()):  # another thread has just made it
                return self
            self = object.__new__(cls)
            self.op, self.args, self.value = op, args, value
            entry = _Entry(self, _forget)
            entry.key, _known[key] = key, entry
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
    return Expr("number", (), float(value) + 0.0)  # adding 0.0 turns -0.0 into 0.0


def symbol(name: str) -> Expr:
    return Expr("symbol", (), name)


ZERO, ONE, INFINITY, NAN = number(0), number(1), number(math.inf), number(math.nan)
TIME = Expr("time")


def _expr(operand: Operand) -> Expr:
    return operand if isinstance(operand, Expr) else number(operand)


def total(terms: Iterable[Operand]) -> Expr:
    """Return a flat sum, which is added from left to right."""
    kept = [term for term in map(_expr, terms) if term is not ZERO]
    if all(term.op == "number" for term in kept):
        return number(OPERATIONS["+"].evaluate(0.0, *(term.value for term in kept)))
    if kept[0].op == "+" and len(kept[0].args) < _MAX_EXTENDED:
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
    return _simplified(op, tuple(map(_expr, operands)))


def _simplified(op: str, args: tuple[Expr, ...]) -> Expr:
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
    if node.value is not None:
        return Expr(node.op, args, node.value)
    return total(args) if node.op == "+" else _simplified(node.op, args)


def fold(
    root: Expr,
    visit: Callable[[Expr, list[T]], T],
    memo: dict[Expr, T] | None = None,
    operands: Callable[[Expr], Iterable[Expr]] | None = None,
) -> T:
    """Visit each distinct part from the leaves up, passing `visit` the results for its `args`, or its `operands`."""
    memo = {} if memo is None else memo
    if root in memo:
        return memo[root]
    stack: list[tuple[Expr, Iterator[Expr], list[T]]] = []
    results: list[T] = []
    node, left = root, iter(operands(root) if operands else root.args)
    while True:
        for arg in left:
            if arg in memo:
                results.append(memo[arg])
            elif needed := operands(arg) if operands else arg.args:
                stack.append((node, left, results))
                node, left, results = arg, iter(needed), []
                break
            else:
                memo[arg] = result = visit(arg, [])
                results.append(result)
        else:
            memo[node] = result = visit(node, results)
            if not stack:
                return result
            node, left, results = stack.pop()
            results.append(result)


def walk(*roots: Expr) -> Iterator[Expr]:
    """Yield each distinct part once, in the order in which it is written."""
    seen: set[Expr] = set()
    stack = list(reversed(roots))
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            yield node
            if node.args:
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
