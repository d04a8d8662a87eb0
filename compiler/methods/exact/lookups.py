"""Costly parts of rate laws, such as Hill terms, read from tables.

A part that depends on one count and on constants takes few values, so each is computed once. An entry has the
same bits as computing the part would give, so a trajectory does not depend on what a table holds.
"""

import operator
from collections.abc import Sequence
from functools import reduce

import numpy as np

from rxn.compiler.driver.run import Run
from rxn.compiler.expressions.lowering import fragile_parts, is_transcendental, lower
from rxn.compiler.ir import INT, Value
from rxn.dsl.model.maths.expressions import Expr, fold, substitute, walk

CAPACITY = 2**14
"""The entries of a table. For larger counts the subexpression is computed."""
_ARGUMENT = Expr("argument")


def tabulated_parts(laws: Sequence[Expr]) -> dict[Expr, Expr]:
    """Return the largest subexpressions that are worth a table, each with the one count that it depends on."""

    def visit(node: Expr, args: list[tuple[frozenset[Expr], bool]]) -> tuple[frozenset[Expr], bool]:
        if not args:
            return frozenset(() if node.op in ("number", "constant") else [node]), False
        return frozenset.union(*(leaves for leaves, _ in args)), is_transcendental(node) or any(
            costly for _, costly in args
        )

    found: dict[Expr, tuple[frozenset[Expr], bool]] = {}
    for law in laws:
        fold(law, visit, found)
    fragile = fragile_parts(laws)
    suited = {
        node: leaf
        for node, (leaves, is_costly) in found.items()
        for leaf in leaves
        if is_costly and len(leaves) == 1 and leaf.op == "count" and node not in fragile
    }
    used = [*laws, *(arg for node in found if node not in suited for arg in node.args)]
    return {node: suited[node] for node in used if node in suited}


class Lookups:
    """The lookup tables of some rate laws. Subexpressions that differ only in their count share a table."""

    def __init__(self, run: Run, laws: Sequence[Expr]) -> None:
        groups: dict[Expr, dict[Expr, int]] = {}
        for part, count in tabulated_parts(laws).items():
            groups.setdefault(substitute(part, {count: _ARGUMENT}), {})[part] = count.value
        self._tables = [(_Table(run, f"lookup {n}", shape), uses) for n, (shape, uses) in enumerate(groups.items())]

    def values(self) -> dict[Expr, Value]:
        """Emit code that reads the tables, and return the value of each tabulated subexpression."""
        found: dict[Expr, Value] = {}
        for table, uses in self._tables:
            found |= zip(uses, table.read(list(uses.values())), strict=True)
        return found


class _Table:
    """A lookup table for the constants of the first lane. Each miss extends it by one vector, from count 0 upwards."""

    def __init__(self, run: Run, name: str, shape: Expr) -> None:
        self.k, self._run, self._shape = run.k, run, shape
        self._constants = [leaf.value for leaf in walk(shape) if leaf.op == "constant"]
        (self._entries,) = self.k.records(name, CAPACITY, [("entries", np.float64)])
        (self._filled_for,) = self.k.records(f"{name} for", len(self._constants), [("bits", np.int64)])
        self._filled = self.k.records(f"{name} size", 1, [("filled", np.int64)])[0].at(0)
        self._lanes = self.k.table(f"{name} lanes", np.arange(float(self.k.width)))

    def read(self, species: Sequence[int]) -> list[Value]:
        k, run = self.k, self._run
        counts = [run.values[index] for index in species]
        is_held = reduce(
            operator.and_, (_is_index(count, self._filled) for count in counts), self._has_same_constants()
        )
        results = [k.variable(k.in_lanes(0.0)) for _ in counts]
        with k.either((is_held | (run.live == 0)).all()) as (held, missing):
            with held:
                for result, count in zip(results, counts, strict=True):
                    result.set(self._entries.gather(_as_index(count)))
            with missing:
                for result, count in zip(results, counts, strict=True):
                    result.set(self._compute(count, {index: run.values[index] for index in self._constants}))
                self._grow(counts)
        return [result.get() for result in results]

    def _has_same_constants(self) -> Value:
        """Return whether each lane's constants are those that the table was computed for."""
        values = self._run.values
        matches = (values[index].bits_as(INT) == self._filled_for[n] for n, index in enumerate(self._constants))
        return reduce(operator.and_, matches, self.k.in_lanes(True))

    def _grow(self, counts: Sequence[Value]) -> None:
        k, run = self.k, self._run
        constants = {index: run.values.load(index, 1) for index in self._constants}
        for n, constant in enumerate(constants.values()):
            self._filled.set((constant.bits_as(INT) == self._filled_for[n]).select(self._filled, 0))
            self._filled_for[n] = constant.bits_as(INT)
        could_hold = reduce(operator.and_, (_is_index(count, CAPACITY) for count in counts), self._has_same_constants())
        with k.when((could_hold | (run.live == 0)).all() & (self._filled < CAPACITY)):
            arguments = self._lanes.load(0, k.width) + self._filled
            self._entries.store(self._filled, self._compute(arguments, constants), k.width)
            self._filled += k.width

    def _compute(self, count: Value, constants: dict[int, Value]) -> Value:
        def leaf(node: Expr) -> Value:
            return count if node is _ARGUMENT else constants[node.value]

        return lower(self.k, [self._shape], leaf, rates=True)[0]


def _is_index(count: Value, size: Value | int) -> Value:
    return (count >= 0) & (count < size) & ((count + 2.0**52) - 2.0**52 == count)


def _as_index(count: Value) -> Value:
    """Convert a count to an index.

    Adding 2^52 puts it in the low bits, and the mask keeps an idle lane in the table.
    """
    return (count + 2.0**52).bits_as(INT) & (CAPACITY - 1)
