"""Emits the right-hand side of a system and its Jacobian."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rxn.compiler.expressions.lowering import lower
from rxn.compiler.expressions.shapes import ExpressionTable, size
from rxn.compiler.integrator.rounding import Cancellation, cancelled_terms
from rxn.compiler.integrator.system import Flux, OdeSystem, VoxelLoad, positions
from rxn.compiler.integrator.vectors import Vectors
from rxn.compiler.ir import Array, Value, Variable, subroutine
from rxn.compiler.structures.sparse_lu import SparseLU
from rxn.dsl.model.maths.derivatives import Gradient, gradient
from rxn.dsl.model.maths.expressions import ZERO, Expr, apply, total, walk

_MAX_UNROLLED_PARTS = 600
_MAX_UNROLLED_PARTS_OF_LAWS = 6000
"""Laws of many shapes gain nothing from a table, and would lose the parts that they share."""


class Equations:
    """Both are taken at `argument`. The right-hand side goes to `rates`, and minus the Jacobian to `matrix`."""

    def __init__(self, vectors: Vectors, system: OdeSystem, fluxes: Sequence[Flux], load: VoxelLoad) -> None:
        k, self._position = vectors.k, positions(vectors.k, system, "equations")
        self.k = k
        self._vectors, self._system, self._load, self._fluxes = vectors, system, load, fluxes
        self.argument, self.rates = vectors.new("argument"), vectors.new("rates")
        self.cancelled = vectors.new("cancelled")
        """The size of the terms that cancel within each rate of change, to which its rounding error is proportional."""
        self.is_unrolled = is_unrolled([flux.rate for flux in fluxes])
        memo: dict[Expr, Gradient] = {}
        slopes = [(flux, *partial) for flux in fluxes for partial in gradient(flux.rate, memo).items()]
        self._slopes = [slope for *_, slope in slopes]
        pairs: dict[tuple[int, int], int] = {}
        self._entries = [
            [(pairs.setdefault((row, column), len(pairs)), by) for row, by in flux.change] for flux, column, _ in slopes
        ]
        self._block_size, self._block = len(pairs), k.array("ode Jacobian block", len(pairs))

        rows, columns = (system.positions[:, side].ravel() for side in np.array(list(pairs), np.int64).reshape(-1, 2).T)
        sources, targets = self._edges()
        inward = np.where(targets < system.size, targets, sources)
        self.matrix = SparseLU(k, "ode matrix", system.size, np.append(rows, inward), np.append(columns, sources))
        self._block_places = k.table("ode block places", self.matrix.places(rows, columns))
        if system.transports:
            leaving, entering = (self.matrix.places(ends, sources) for ends in (sources, inward))
            entering = np.where(targets < system.size, entering, self.matrix.entries)
            self._edge_places = k.columns("ode edge places", [leaving, entering])

    def _edges(self) -> tuple[Any, Any]:
        """Make the table of transport, and return the unknowns at the two ends of each edge."""
        system, transports = self._system, self._system.transports
        ends = [np.array([each.sources, each.targets], np.int64) * system.stride + each.unknown for each in transports]
        sources, targets = np.concatenate([np.empty((2, 0), np.int64), *ends], axis=1)
        targets[targets >= system.size] = self._vectors.length  # the outside, which nothing reads
        if transports:
            rates = np.concatenate([each.rates for each in transports])
            coefficients = np.repeat(
                [each.coefficient for each in transports], [len(each.rates) for each in transports]
            )
            self._edge_count = len(rates)
            self._edge_columns = self.k.columns("ode edges", [sources, targets, rates, coefficients])
        return sources, targets

    @subroutine()
    def evaluate(self) -> None:
        if (
            not self.is_unrolled or self._system.transports or self._system.remotes
        ):  # otherwise each rate is set, and not added to
            with self._vectors.blocks() as index:
                self._vectors.at(self.rates, index).set(0.0)
        rates, changes = list(map(_rate_or_zero, self._fluxes)), [flux.change for flux in self._fluxes]
        for voxel in self._each_voxel():
            self._add_up("fluxes", rates, changes, voxel, self.rates, lambda rate: rate)
        for _, source, target, rate in self._each_edge():
            flow = rate * self.argument[source]
            self.rates[source] -= flow
            self.rates[target] += flow

    @subroutine()
    def differentiate(self) -> None:
        """A slope that is not finite, as that of a root at zero, counts as none."""
        k, values = self.k, self.matrix.values

        def if_finite(slope: Value) -> Value:
            return (abs(slope) < math.inf).select(slope, 0.0)

        with k.range(0, self.matrix.entries) as place:
            values[place] = 0.0
        for voxel in self._each_voxel():
            with k.range(0, 0 if self.is_unrolled else self._block_size) as entry:
                self._block[entry] = 0.0
            self._add_up("slopes", self._slopes, self._entries, voxel, self._block, if_finite)
            with k.range(0, self._block_size) as entry:
                value = values.at(self._block_places[voxel * self._block_size + entry])
                value.set(value - self._block[entry] if self._system.remotes else -self._block[entry])
        self._sum_cancelled_terms(if_finite)
        for edge, _, _, rate in self._each_edge():
            leaving, entering = self._edge_places
            values[leaving[edge]] += rate
            values[entering[edge]] -= rate

    def _sum_cancelled_terms(self, screen: Callable[[Value], Value]) -> None:
        memo: dict[Expr, Cancellation] = {}
        found = [(cancelled_terms(flux.rate, memo), flux.change) for flux in self._fluxes]
        if found := [(terms, change) for terms, change in found if terms is not ZERO]:
            with self._vectors.blocks() as index:
                self._vectors.at(self.cancelled, index).set(0.0)
            sizes, uses = [terms for terms, _ in found], [[(i, abs(by)) for i, by in change] for _, change in found]
            for voxel in self._each_voxel():
                self._add_up("cancelled", sizes, uses, voxel, self.cancelled, screen)

    def _each_voxel(self) -> Iterator[Value | int]:
        return self.k.each(self._system.voxels, unrolled=self._system.voxels == 1)

    def _each_edge(self) -> Iterator[tuple[Value, Value, Value, Value]]:
        if self._system.transports:
            source, target, rate, coefficient = self._edge_columns
            with self.k.range(0, self._edge_count) as edge:
                yield edge, source[edge], target[edge], rate[edge] * self._load(0, "constant", coefficient[edge])

    def _add_up(
        self,
        name: str,
        terms: Sequence[Expr],
        uses: Sequence[Sequence[tuple[int, int]]],
        voxel: Value | int,
        targets: Array,
        screen: Callable[[Value], Value],
    ) -> None:
        """Emit code that evaluates each term, and adds multiples of it to the targets that `uses` lists."""
        k = self.k

        def target(index: Value | int) -> Variable:
            return targets.at(index if targets is self._block else self._position(voxel, index))

        def load(op: str, index: Any) -> Value:
            return self.argument[self._position(voxel, index)] if op == "count" else self._load(voxel, op, index)

        if self.is_unrolled:
            sums: dict[int, Value] = {}
            for value, listed in zip(lower(k, terms, lambda leaf: load(leaf.op, leaf.value)), uses, strict=True):
                value = screen(value)
                for index, by in listed:
                    term = value if by == 1 else -value if by == -1 else value * by
                    sums[index] = sums[index] + term if index in sums else term
            for index, value in sums.items():
                is_shared = self._system.remotes and targets is not self._block
                target(index).set(target(index) + value if is_shared else value)
            return
        table, lists = ExpressionTable(k, f"ode {name}", terms, load), k.lists(f"ode uses of {name}", uses, fields=2)
        with k.range(0, len(terms)) as n:
            value = screen(table.value(n))
            with lists.each(n) as (used, multiple):
                target(used).set(target(used) + value * multiple)


def _rate_or_zero(flux: Flux) -> Expr:
    divisors = (node.args[-1] for node in walk(flux.rate) if node.op in ("/", "log", "log10", "mm"))
    if not flux.reactants or not any(leaf.op == "count" for leaf in walk(*divisors)):
        return flux.rate
    is_missing = total(apply("==", Expr("count", value=index), 0) for index in flux.reactants)
    return apply("if", apply("and", apply("!=", flux.rate, flux.rate), is_missing), 0, flux.rate)


def is_unrolled(rates: Sequence[Expr]) -> bool:
    """Return whether these rates are written out as straight-line code, and not looked up in a table of shapes."""
    laws = sum(any(arg.op not in ("*", "count", "constant") for arg in (rate, *rate.args)) for rate in rates)
    limit = _MAX_UNROLLED_PARTS_OF_LAWS if 2 * laws > len(rates) else _MAX_UNROLLED_PARTS
    return size(*rates, limit=limit) <= limit
