"""Cuts very large expressions into small pieces, which are evaluated in turn and pass their values on in slots.

Small pieces have few shapes, so the code for them does not grow with the expression.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from rxn.compiler.expressions.lowering import fragile_parts
from rxn.dsl.model.maths.expressions import Expr, fold, walk

SLOT = "slot"
"""The leaf that stands for the value of an earlier piece."""
_OPERATIONS_IN_A_PIECE = (16, 4, 1)
"""The sizes to try. Larger pieces run faster, but only a regular expression cuts into few shapes of them."""
_MAX_OPERATIONS_IN_SHAPES = 300


class Piece(NamedTuple):
    """A small expression, the slot that takes its value, and whether it must be as precise as the C library."""

    expr: Expr
    slot: int
    is_fragile: bool


class Pieces(NamedTuple):
    """A program that computes some expressions."""

    given: list[Expr]
    """The leaves for long sums, whose values must be in the first slots."""
    steps: list[Piece]
    results: list[int]
    """The slot that holds each expression at the end."""
    slots: int


def cut(roots: Sequence[Expr], rates: bool) -> Pieces:
    """Return the pieces of `roots`. Together they do the same operations, so they give the same bits."""
    parts = list(walk(*roots))
    uses = Counter(arg for part in parts for arg in part.args)
    shared = {part for part in parts if (part.args and uses[part] > 1) or part.op == "sum"} | set(roots)
    for most in _OPERATIONS_IN_A_PIECE:
        pieces, operations = _pieces(roots, shared, most)
        if operations <= _MAX_OPERATIONS_IN_SHAPES:
            break
    given = [part for part in parts if part.op == "sum"]
    return _assign_slots(roots, given, pieces, fragile_parts(roots) if rates else set(parts))


class _Open(NamedTuple):
    """A piece that may still grow. Its leaves `piece` hold the parts that other pieces compute."""

    expr: Expr
    operations: int
    shape: object


def _pieces(roots: Sequence[Expr], shared: set[Expr], most: int) -> tuple[dict[Expr, Expr], int]:
    """Return the piece for each part at which the roots are cut, in order, and the operations in their shapes."""
    pieces: dict[Expr, Expr] = {}
    shapes: dict[object, int] = {}

    def close(part: Expr, piece: _Open) -> _Open:
        if part.op != "sum":
            pieces[part], shapes[piece.shape] = piece.expr, piece.operations
        return _Open(Expr("piece", value=part), 0, SLOT)

    def visit(part: Expr, args: list[_Open]) -> _Open:
        if sum(arg.operations for arg in args) >= most:
            args = [close(each, arg) if arg.operations else arg for each, arg in zip(part.args, args, strict=True)]
        expr = Expr(part.op, tuple(arg.expr for arg in args), part.value)
        own = len(args) - 1 if part.op == "+" else bool(args)
        piece = _Open(expr, own + sum(arg.operations for arg in args), (part.op, *(arg.shape for arg in args)))
        return close(part, piece) if part in shared and (args or part.op != "number") else piece

    memo: dict[Expr, _Open] = {}
    for root in roots:
        if (piece := fold(root, visit, memo)).expr.op == "number":  # as an exponent, it must stay a number
            close(root, piece)
    return pieces, sum(shapes.values())


def _assign_slots(roots: Sequence[Expr], given: list[Expr], pieces: dict[Expr, Expr], fragile: set[Expr]) -> Pieces:
    """Give each piece a slot, which is used again after its last reader, since slots are on the stack."""
    reads = {part: [leaf.value for leaf in walk(expr) if leaf.op == "piece"] for part, expr in pieces.items()}
    readers = Counter([*roots, *(read for each in reads.values() for read in each)])
    slot_of, free, slots = {part: slot for slot, part in enumerate(given)}, list[int](), len(given)

    def placed(node: Expr, args: list[Expr]) -> Expr:
        return Expr(SLOT, value=slot_of[node.value]) if node.op == "piece" else Expr(node.op, tuple(args), node.value)

    steps = []
    for part, expr in pieces.items():
        readers.subtract(reads[part])
        free += [slot_of[read] for read in reads[part] if not readers[read]]
        slot_of[part], slots = (free.pop(), slots) if free else (slots, slots + 1)
        steps.append(Piece(fold(expr, placed), slot_of[part], part in fragile))
    return Pieces(given, steps, [slot_of[root] for root in roots], slots)
