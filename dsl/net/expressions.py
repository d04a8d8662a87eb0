"""Reads the expressions of a `.net` file, as the muParser in BioNetGen's `run_network` does.

Unlike in `.rxn`, `a<b<c` is `(a<b)<c`, `if(c,a,b)` takes `a` only where c > 0.5, and no word is reserved.
"""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

from rxn.dsl.errors import ModelError, Position, decimal_comma_hint, error_at, nearest
from rxn.dsl.model.maths.expressions import NAN, TIME, Expr, apply, evaluate, number, total
from rxn.dsl.model.maths.operations import COMPARISONS, CONDITIONS, FUNCTIONS

_TOKEN = re.compile(
    r"""(?P<table>(?i:tfun)\s*\((?:[^()'"]|\(\)|'[^']*'|"[^"]*")*\))|"""
    r"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*)(?P<call>\s*\((?!\s*\)))?(\s*\(\s*\))?"
    r"|[<>=!~]=|&&|\|\||\*\*|\S"
)
_CONSTANTS = {"time": TIME, "_pi": number(math.pi), "pi": number(math.pi), "_e": number(math.e)}
_SPELLINGS = {"&&": "and", "||": "or", "**": "^", "~=": "!="}
_PREFIXES = {"-": "neg", "+": "plus", "!": "not", "~": "not"}
_LEVELS = [("?", ":"), ("or",), ("and",), COMPARISONS, ("+", "-"), ("*", "/"), tuple(_PREFIXES.values()), ("^",)]
_PRECEDENCE = {op: level for level, ops in enumerate(_LEVELS, 1) for op in ops}
_REFUSED = {
    "log": ("'log' has had two meanings in BioNetGen", "write ln or log10"),
    "tfun": ("cannot read the arguments of 'tfun'", "its index is one name, such as time"),
}
_MRATIO_DEPTHS = (160, 640, 2560, 10240)
_MRATIO_TOLERANCE = 1e-12


def _choose(condition: Expr, a: Expr, b: Expr) -> Expr:
    return apply("if", condition if condition.op in CONDITIONS else apply(">", condition, 0.5), a, b)


_CALLS: dict[str, tuple[int | None, Callable[..., Expr]]] = {
    **{name: (len(arguments), partial(apply, name)) for name, arguments in FUNCTIONS.items()},
    "if": (3, _choose),
    "ln": (1, partial(apply, "log")),
    "log2": (1, lambda x: apply("log", x) / math.log(2)),
    "rint": (1, lambda x: apply("floor", x + 0.5)),
    "sign": (1, lambda x: apply(">", x, 0) - apply("<", x, 0)),
    "min": (None, lambda *terms: reduce(partial(apply, "min"), terms)),
    "max": (None, lambda *terms: reduce(partial(apply, "max"), terms)),
    "sum": (None, lambda *terms: total(terms)),
    "avg": (None, lambda *terms: total(terms) / len(terms)),
}
"""The number of arguments of each function, or None for any number, and the expression of a call."""


def read_expression(
    at: Position, names: Mapping[str, Expr], constants: dict[Expr, Any], table: Callable[[Position], Expr]
) -> Expr:
    """Return the expression whose text is at `at`.

    `constants` has the values of the names that never change, and `table` reads a call of `tfun`.
    """
    return _Parser(at, names, constants, table).parse()


@dataclass
class _Pending:
    """An operator that waits for its last operand, or an open bracket, which a call has its name in front of."""

    op: str
    position: Position
    operands_before: int


class _Parser:
    """Dijkstra's shunting-yard algorithm, so that nesting costs no Python stack."""

    def __init__(
        self, at: Position, names: Mapping[str, Expr], constants: dict[Expr, Any], table: Callable[[Position], Expr]
    ) -> None:
        self._at, self._names, self._constants, self._table = at, names, constants, table
        self._pending: list[_Pending] = []
        self._operands: list[list[Expr]] = []
        """Each as the terms of a sum, so that a long sum is built once."""

    def parse(self) -> Expr:
        wants_operand = True
        for token in _TOKEN.finditer(self._at.text.replace("−", "-")):
            position = self._at._replace(offset=self._at.offset + token.start(), length=len(token[0]))
            wants_operand = self._operand(token, position) if wants_operand else self._operator(token[0], position)
        if not wants_operand:
            self._reduce(0)
        if wants_operand or self._pending:
            raise error_at(self._at, "this expression ends too soon")
        return self._pop(1)[0]

    def _operand(self, token: re.Match[str], position: Position) -> bool:
        """Take a token where an operand is due, and return whether one still is."""
        text, name = token[0], token["name"]
        if token["table"]:
            self._operands.append([self._table(position)])
            return False
        if token["call"] and name.lower() in _REFUSED:
            raise error_at(position, *_REFUSED[name.lower()])
        if token["call"] or text == "(" or text in _PREFIXES:
            op = f"{name}(" if name else _PREFIXES.get(text, text)
            self._pending.append(_Pending(op, position, len(self._operands)))
            return True
        if token["number"] and math.isinf(float(text)):
            raise error_at(position, "this number is too large", "the largest is about 1.8e308")
        if name and name not in self._names and name not in _CONSTANTS:
            raise error_at(position, f"unknown name '{name}'", nearest(name, self._names))
        if not name and not token["number"]:
            raise _unexpected(position)
        self._operands.append([self._names.get(name) or _CONSTANTS[name] if name else number(float(text))])
        return False

    def _operator(self, text: str, position: Position) -> bool:
        """Take a token that follows an operand, and return whether another operand is due."""
        op = _SPELLINGS.get(text, text)
        if op in (")", ",", ":"):
            self._reduce(0)
            opened = self._pending[-1].op if self._pending else ""
            if not opened.endswith("?" if op == ":" else "(") or (op, opened) == (",", "("):
                raise _unexpected(position)
            if op == ":":
                self._pending[-1].op = ":"
            elif op == ")":
                self._close(self._pending.pop())
            return op != ")"
        if op not in _PRECEDENCE or op in _PREFIXES.values():
            raise _unexpected(position)
        self._reduce(_PRECEDENCE[op] + (op in ("^", "?")))  # these two bind to the right
        self._pending.append(_Pending(op, position, len(self._operands)))
        return True

    def _reduce(self, level: int) -> None:
        """Apply the pending operators that bind at least this tightly, back to an open bracket or a `?`."""
        while self._pending and (op := self._pending[-1].op) != "?" and _PRECEDENCE.get(op, -1) >= level:
            self._pending.pop()
            if op in ("+", "-"):
                (term,) = self._pop(1)
                self._operands[-1].append(term if op == "+" else -term)
            elif op != "plus":
                args = self._pop(3 if op == ":" else 1 if op in ("neg", "not") else 2)
                if op in ("and", "or") and all(arg.op == "number" for arg in args):
                    args = [apply("floor", apply("abs", arg)) for arg in args]  # muParser folds these as integers
                self._operands.append([apply("if" if op == ":" else op, *args)])

    def _close(self, bracket: _Pending) -> None:
        name, args = bracket.op[:-1], self._pop(len(self._operands) - bracket.operands_before)
        calls = dict(_CALLS)
        calls[""], calls["mratio"] = (1, lambda x: x), (3, partial(self._mratio, bracket.position))
        if name not in calls:
            raise error_at(bracket.position, f"unknown function '{name}'", nearest(name, calls))
        count, call = calls[name]
        if count not in (None, len(args)):
            message = f"'{name}' takes {count} argument{'s' * (count != 1)}, not {len(args)}"
            raise error_at(bracket.position, message, decimal_comma_hint(bracket.position))
        self._operands.append([call(*args)])

    def _pop(self, count: int) -> list[Expr]:
        args = [terms[0] if len(terms) == 1 else total(terms) for terms in self._operands[-count:]]
        del self._operands[-count:]
        return args

    def _mratio(self, position: Position, a: Expr, b: Expr, z: Expr) -> Expr:
        with suppress(KeyError):  # raised for an argument that changes during a run
            values = [number(evaluate(arg, self._constants)) for arg in (a, b, z)]
            for depth in _MRATIO_DEPTHS:
                if _kummer_ratio(values[0], values[1], values[2], depth) is not NAN:
                    return _kummer_ratio(a, b, z, depth)
            raise error_at(position, f"'mratio' does not converge in {_MRATIO_DEPTHS[-1]:,} terms for these arguments")
        return _kummer_ratio(a, b, z, _MRATIO_DEPTHS[0])


def _unexpected(position: Position) -> ModelError:
    hint = "a .net file has no units" if position.text == "[" else decimal_comma_hint(position)
    return error_at(position, f"unexpected '{position.text}'", hint)


def _kummer_ratio(a: Expr, b: Expr, z: Expr, depth: int) -> Expr:
    """Return M(a + 1, b + 1, z) / M(a, b, z) of Kummer's function, as `depth` terms of Gauss's continued fraction.

    The value is NaN wherever fewer terms give another, so that arguments too large for `depth` cannot pass unseen.
    """

    def truncated(terms: int) -> Expr:
        tail = number(1)
        for n in range(terms, 0, -1):
            rising = a - b - n // 2 if n % 2 else a + n // 2
            tail = 1 + z * rising / ((b + (n - 1)) * (b + n)) / tail
        return 1 / tail

    value = truncated(depth)
    error = apply("abs", truncated(depth * 3 // 4) / value - 1)
    return apply("if", apply("<=", error, _MRATIO_TOLERANCE), value, NAN)
