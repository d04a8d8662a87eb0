"""Resolves an expression for many members of a family at once, so that its parse tree is walked once for them all.

Only plain expressions are resolved here. One with a unit, a draw, a function of the model or a fault is left to the
`Resolver`, member by member, which gives the same result or the right error.
"""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import repeat
from typing import Any, Protocol

import numpy as np
from lark import Token
from numpy.typing import NDArray

from rxn.dsl.language import families, operators
from rxn.dsl.language.statements import Node, unquote
from rxn.dsl.model.maths.expressions import Expr, apply, evaluate, number, symbol
from rxn.dsl.model.maths.operations import FUNCTIONS

_MAX_DEPTH = 40

Column = Expr | NDArray[np.float64] | list[Expr]
"""An expression that all members share, or a number for each, or an expression for each."""


class Declarations(Protocol):
    """The names that a file declares."""

    @property
    def constants(self) -> Mapping[str, Any]: ...
    @property
    def functions(self) -> Mapping[str, Any]: ...
    @property
    def declared(self) -> Mapping[str, Any]: ...


class Columns:
    """Some members of a family: the values of their loop variables, and of what has been resolved for them."""

    def __init__(self, names: Declarations, outer: Mapping[str, Expr], variables: families.Variables) -> None:
        self._names, self._scope = names, dict[str, Column]({**outer, **variables})
        self._size = len(next(iter(variables.values())))
        self._columns: dict[int, tuple[Node, Column | None]] = {}
        self._targets: dict[int, tuple[Node, list[str] | None]] = {}

    def expression(self, node: Node, member: int) -> Expr | None:
        """Return the expression of `node` for a member, or None if it is not plain."""
        column = self._column(node, 0)
        if isinstance(column, np.ndarray):
            return number(column[member])
        return column[member] if isinstance(column, list) else column

    def target(self, ref: Node, member: int) -> str | None:
        """Return the declared name that `ref` stands for in a member, or None if it is not plain."""
        if id(ref) not in self._targets:
            self._targets[id(ref)] = ref, self._declared(ref, 0)
        names = self._targets[id(ref)][1]
        return names[member] if names else None

    def _column(self, node: Node, depth: int) -> Column | None:
        if id(node) not in self._columns:
            self._columns[id(node)] = node, self._resolve(node, depth + 1) if depth < _MAX_DEPTH else None
        return self._columns[id(node)][1]

    def _resolve(self, node: Node, depth: int) -> Column | None:
        parts = node.children
        if node.data == "number" and not any(parts[1:]):
            value = float(operators.ascii_signs(parts[0]))
            return number(value) if np.isfinite(value) else None
        if node.data == "ref":
            return self._reference(node, depth)
        if node.data == "call":
            name, arguments = unquote(parts[0]), parts[1].children if parts[1] else []
            is_plain = name in FUNCTIONS and name not in self._names.functions and name != "initial"
            if is_plain and len(arguments) == len(FUNCTIONS[name]):
                return self._apply(lambda args: apply(name, *args), arguments, depth)
        if node.data in operators.RULES:
            combine = partial(operators.combine, node.data, operators.signs_of(node))
            return self._apply(combine, [part for part in parts if not isinstance(part, Token)], depth)
        return None

    def _apply(self, combine: Callable[[list[Expr]], Expr], operands: list[Node], depth: int) -> Column | None:
        columns = [column for operand in operands if (column := self._column(operand, depth)) is not None]
        if len(columns) < len(operands):
            return None
        if all(isinstance(column, Expr) for column in columns):
            return combine([column for column in columns if isinstance(column, Expr)])
        if all(_is_numeric(column) for column in columns):
            leaves = [Expr("column", value=n) for n in range(len(columns))]
            values = dict(zip(leaves, map(self._numbers, columns), strict=True))
            return np.asarray(evaluate(combine(leaves), values) + 0.0)
        each = (repeat(c) if isinstance(c, Expr) else c if isinstance(c, list) else map(number, c) for c in columns)
        return [combine(list(args)) for args in zip(*each, strict=False)]

    def _reference(self, ref: Node, depth: int) -> Column | None:
        name = unquote(ref.children[0])
        if any(ref.children[1:]):
            members = self._declared(ref, depth)
            return list(map(symbol, members)) if members else None
        if name in self._scope:
            return self._scope[name]
        if name in self._names.declared:
            return symbol(name)
        constant = self._names.constants.get(name)
        return constant if isinstance(constant, Expr) and constant.op == "number" else None

    def _declared(self, ref: Node, depth: int) -> list[str] | None:
        """Return the name that `ref` stands for in each member, if all are declared and nothing hides them."""
        indices = []
        for index in ref.children[1].children if any(ref.children[1:]) else ():
            column = self._column(index, depth)
            if not _is_numeric(column) or not families.is_whole(self._numbers(column)):
                return None
            indices.append(np.rint(self._numbers(column)).astype(int).tolist())
        rows = list(zip(*indices, strict=True)) or [()] * self._size
        names = {row: families.member_name(unquote(ref.children[0]), row) for row in set(rows)}
        declared, constants = self._names.declared, self._names.constants
        if any(name not in declared or name in self._scope or name in constants for name in names.values()):
            return None
        return [names[row] for row in rows]

    def _numbers(self, column: Any) -> NDArray[np.float64]:
        return np.full(self._size, column.value) if isinstance(column, Expr) else np.asarray(column)


class Member(dict[str, Expr]):
    """The scope of one member of a family, which is number `row` in `columns`."""

    __slots__ = ("columns", "row")
    columns: Columns
    row: int


def _is_numeric(column: Column | None) -> bool:
    return isinstance(column, np.ndarray) or (isinstance(column, Expr) and column.op == "number")
