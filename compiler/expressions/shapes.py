"""Compiles many expressions into few pieces of code.

Expressions of one shape share their code, and differ by a row of a table that says where each leaf is.
A long sum becomes a loop over rows of its own, and a very large shape a loop over its pieces.
So the code grows with the number of shapes, not of expressions.
"""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

from rxn.compiler.expressions.intervals import Interval, bounds
from rxn.compiler.expressions.lowering import POWERS, is_multiplied, lower
from rxn.compiler.expressions.pieces import SLOT, Pieces, cut
from rxn.compiler.ir import Array, Builder, Value
from rxn.dsl.model.maths.expressions import TIME, ZERO, Expr, fold, walk

Load = Callable[[str, Any], Value]
"""A function that emits the load of a leaf, given its operation and its index."""

_MAX_UNROLLED_TERMS = 16
_MAX_INLINED_PARTS = 200
_MAX_LOOP_DEPTH = 3
_MAX_WRITTEN_PARTS = 1000
"""A larger shape is cut into pieces, since LLVM takes more than linear time over one block of code."""


def size(*roots: Expr, limit: int) -> int:
    """Return the number of distinct parts and repeated terms of long sums, counted no further than past `limit`."""
    return sum(
        1 + (len(part.args) - len(set(part.args)) if len(part.args) > _MAX_UNROLLED_TERMS else 0)
        for part in islice(walk(*roots), limit + 1)
    )


class ExpressionTable:
    """A list of expressions, any of which generated code can evaluate or bound by its index."""

    def __init__(
        self, k: Builder, name: str, expressions: Sequence[Expr], load: Load, rates: bool = False, pieces: bool = False
    ) -> None:
        self.k, self._name, self._expressions, self._load, self._rates = k, name, expressions, load, rates
        self._holds_pieces = pieces
        self._literal = "piece literal" if pieces else "literal"  # pieces read their table's literals as well
        self._pieces: dict[tuple[Expr, ...], tuple[Pieces, list[ExpressionTable], list[Array]]] = {}
        self._templates: dict[tuple[Any, ...], Expr] = {}
        self._numbers: dict[Expr, int] = {}
        self._entries: list[int] = []
        self._sums: dict[Expr, list[tuple[Expr, int, int]]] = {}
        self._terms: dict[tuple[Expr, int], tuple[Expr, list[int]]] = {}
        shapes: dict[Expr, int] = {}
        located: dict[Expr, tuple[int, int]] = {}
        for expr in expressions:
            if expr not in located:
                template, row = self._abstract(expr, 0)
                located[expr] = shapes.setdefault(template, len(shapes)), len(self._entries)
                self._entries += row
        self._shapes = list(shapes)
        self._shape_of, self._row_of = k.columns(name, ([located[e][i] for e in expressions] for i in (0, 1)))
        self._rows = k.table(f"{name} rows", self._entries)
        self._literals = k.table(f"{name} numbers", [literal.value for literal in self._numbers])

    def value(self, index: Value | int, other_load: Load | None = None) -> Value:
        """Emit code that evaluates the expression at `index`."""
        load = other_load or self._load
        if isinstance(index, int) and size(self._expressions[index], limit=_MAX_INLINED_PARTS) <= _MAX_INLINED_PARTS:
            return lower(self.k, [self._expressions[index]], lambda leaf: load(leaf.op, leaf.value), self._rates)[0]
        return self._dispatch(index, load, lambda template: [template], 1)[0]

    def bounds(self, index: Value | int, load: Load) -> list[Value]:
        """Emit code that computes the three parts of an `Interval`. `load` gives each count's `low` and `high`."""
        if isinstance(index, int) and size(self._expressions[index], limit=_MAX_INLINED_PARTS) <= _MAX_INLINED_PARTS:
            return lower(self.k, _bounds(self._expressions[index]), lambda leaf: load(leaf.op, leaf.value), self._rates)
        return self._dispatch(index, load, _bounds, 3)

    def _dispatch(
        self, index: Value | int, load: Load, outputs_of: Callable[[Expr], Sequence[Expr]], count: int
    ) -> list[Value]:
        k = self.k
        results = [k.variable(k.in_lanes(0.0)) for _ in range(count)]
        for shape in k.cases(self._shape_of[index], len(self._shapes)):
            values = self._lower(outputs_of(self._shapes[shape]), self._row_of[index], load)
            for result, value in zip(results, values, strict=True):
                result.set(value)
        return [result.get() for result in results]

    def _lower(self, templates: Sequence[Expr], row: Value, load: Load) -> list[Value]:
        k = self.k

        def at(op: str, position: Any) -> Value:
            entry = self._rows[row + position]
            return self._literals[entry] if op == self._literal else load(op, entry)

        def leaf(node: Expr) -> Value:
            if node.op == "time":
                return load("time", None)
            if node.op != "sum":
                return at(node.op, node.value)
            position, term, width = node.value
            start = self._rows[row + position]
            running = k.variable(k.in_lanes(0.0))
            with k.range(0, self._rows[start]) as n:
                running += self._lower([term], start + 1 + n * width, load)[0]
            return running.get()

        if size(*templates, limit=_MAX_WRITTEN_PARTS) > _MAX_WRITTEN_PARTS and not self._holds_pieces:
            return self._lower_in_pieces(tuple(templates), leaf, at)
        return lower(k, templates, leaf, self._rates)

    def _lower_in_pieces(self, templates: tuple[Expr, ...], leaf: Callable[[Expr], Value], at: Load) -> list[Value]:
        """Emit a loop over the pieces of very large templates. `at` loads a leaf by its position in the row."""
        k = self.k
        if templates not in self._pieces:
            name, pieces = f"{self._name} pieces {len(self._pieces)}", cut(templates, self._rates)
            groups = [[piece.expr if piece.is_fragile == kind else ZERO for piece in pieces.steps] for kind in (0, 1)]
            tables = [ExpressionTable(k, f"{name} {n}", each, at, n == 0, True) for n, each in enumerate(groups)]
            steps = k.columns(name, zip(*((piece.slot, piece.is_fragile) for piece in pieces.steps), strict=True))
            self._pieces[templates] = pieces, tables, steps
        pieces, tables, (slot_of, is_fragile) = self._pieces[templates]
        width = k.in_lanes(0.0).width
        slots = k.local(f"{self._name} slots", pieces.slots * width)

        def load(op: str, index: Any) -> Value:
            return slots.load(index * width, width) if op == SLOT else leaf(TIME) if op == "time" else at(op, index)

        for slot, long_sum in enumerate(pieces.given):
            slots.store(slot * width, leaf(long_sum), width)
        with k.range(0, len(pieces.steps)) as step:
            for kind in k.cases(is_fragile[step], len(tables)):
                slots.store(slot_of[step] * width, tables[kind].value(step, load), width)
        return [slots.load(slot * width, width) for slot in pieces.results]

    def _abstract(self, expr: Expr, depth: int) -> tuple[Expr, list[int]]:
        """Return the template of `expr`, whose leaves hold positions in a row, and that row."""
        row: list[int] = []
        steps: list[tuple[Any, ...]] = []

        def is_loop(node: Expr) -> bool:
            return len(node.args) > _MAX_UNROLLED_TERMS and depth < _MAX_LOOP_DEPTH

        def slot(leaf: Expr, literal: bool) -> Any:
            # Each use of a leaf has its own position, so that chance repeats make no new shapes.
            if literal or leaf is ZERO or leaf.op == "time":
                return leaf
            row.append(self._numbers.setdefault(leaf, len(self._numbers)) if leaf.op == "number" else leaf.value)
            return (self._literal if leaf.op == "number" else leaf.op, len(row) - 1)

        def visit(node: Expr, args: list[Any]) -> Any:
            if is_loop(node):
                operands = []
                for term, width, start in self._loops(node, depth + 1):
                    operands.append(("sum", (len(row), term, width)))
                    row.append(start)
            else:
                operands = [slot(a, False) if isinstance(a, Expr) else a for a in args[:-1]]
                for last in args[-1:]:
                    is_exponent = node.op in POWERS and is_multiplied(node.args[-1])
                    operands.append(slot(last, is_exponent) if isinstance(last, Expr) else last)
            if not operands:
                return node
            steps.append((node.op, *operands))
            return len(steps) - 1

        if not expr.args:
            steps.append(("+", slot(expr, False)))
        fold(expr, visit, operands=lambda node: () if is_loop(node) else node.args)
        key = tuple(steps)
        if key not in self._templates:
            self._templates[key] = _assemble(key)
        return self._templates[key], row

    def _loops(self, long_sum: Expr, depth: int) -> list[tuple[Expr, int, int]]:
        """Return, for each shape among the terms, its template, its row length and where its row count is stored."""
        if long_sum not in self._sums:
            groups: dict[Expr, list[list[int]]] = {}
            for term in long_sum.args:
                if (term, depth) not in self._terms:  # observables have most of their terms in common
                    self._terms[term, depth] = self._abstract(term, depth)
                template, row = self._terms[term, depth]
                groups.setdefault(template, []).append(row)
            self._sums[long_sum] = []
            for template, rows in groups.items():
                self._sums[long_sum].append((template, len(rows[0]), len(self._entries)))
                self._entries += [len(rows), *(entry for row in rows for entry in row)]
        return self._sums[long_sum]


def _assemble(steps: tuple[tuple[Any, ...], ...]) -> Expr:
    """Build a template from steps, each an operation on earlier steps (by number), leaves, or (op, value) pairs."""
    built: list[Expr] = []
    for op, *operands in steps:
        args = [
            built[a] if isinstance(a, int) else a if isinstance(a, Expr) else Expr(a[0], (), a[1]) for a in operands
        ]
        built.append(args[0] if op == "+" and len(args) == 1 else Expr(op, tuple(args)))
    return built[-1]


def _bounds(template: Expr) -> Interval:
    def box(leaf: Expr) -> Interval | None:
        if leaf.op == "count":
            return Interval(Expr("low", value=leaf.value), Expr("high", value=leaf.value))
        if leaf.op == "sum":
            position, term, width = leaf.value
            return Interval(*(ZERO if e is ZERO else Expr("sum", value=(position, e, width)) for e in _bounds(term)))
        return None

    return bounds(template, box, lambda leaf: leaf.op in ("low", "high"))
