"""Keeps a step from taking an amount through 0 where the rates differ there, as `X / (K + X)` does for a tiny K.

Such a rate is nearly the same on both sides, so the error estimate sees nothing, and the amount would go on falling.
"""

from collections.abc import Iterator, Sequence

from rxn.compiler.integrator.dense_output import DenseOutput
from rxn.compiler.integrator.equations import Equations
from rxn.compiler.integrator.system import OdeSystem, positions
from rxn.compiler.integrator.vectors import Vectors
from rxn.compiler.ir import REAL, Array, Value, subroutine
from rxn.dsl.model.maths.expressions import Expr, walk

_NOISE = 10
"""In tolerances. The sign of a smaller amount means nothing."""
_SMOOTH = 1e-3
"""The share of a rate by which it may differ at 0."""


def unknowns_in_divisors(rates: Sequence[Expr]) -> set[int]:
    def divisors(node: Expr) -> Sequence[Expr]:
        if node.op == "^" and not (node.args[1].op == "number" and node.args[1].value >= 0):
            return node.args[:1]
        return node.args[1:] if node.op == "/" else node.args if node.op in ("hill", "repress", "mm") else ()

    return {leaf.value for leaf in walk(*(d for node in walk(*rates) for d in divisors(node))) if leaf.op == "count"}


class ZeroGuard:
    """Where one of `unknowns` changes its sign in a step, compares the rates at the start with those at its 0."""

    def __init__(
        self,
        dense: DenseOutput,
        vectors: Vectors,
        system: OdeSystem,
        unknowns: Sequence[int],
        equations: Equations,
        first_rates: Array,
        allowed: Array,
    ) -> None:
        k = self.k = dense.k
        self._dense, self._vectors, self._system, self._equations = dense, vectors, system, equations
        self._first_rates, self._allowed = first_rates, allowed
        self._unknowns, self._position = k.lists("ode in divisors", [unknowns]), positions(k, system, "zeros")

    @subroutine(REAL)
    def overreach(self, is_candidate: Value) -> Value:
        """Return how many times too long the step is for stopping short of such a 0, or else 0."""
        k, at, equations = self.k, self._vectors.at, self._equations
        worst = k.variable(k.in_lanes(0.0))
        with self._vectors.blocks() as index:
            at(equations.argument, index).set(at(self._dense.initial, index))
        for position in self._each_position():
            start = self._dense.initial[position]
            share = -self._dense.terms[0][position] / start
            passes = is_candidate & (share > 1) & (abs(start) > _NOISE * self._allowed[position])
            equations.argument[position] = passes.select(0.0, start)
            worst.set(passes.select(share.max(worst), worst))
        with k.when((worst > 0).any(), rarely=True):
            equations.evaluate()
            differs = k.variable(worst < 0)
            with k.range(0, self._system.size) as row:
                excess = abs(equations.rates[row] - self._first_rates[row]) - _SMOOTH * abs(self._first_rates[row])
                differs.set(differs | (excess * self._dense.span > self._allowed[row]))
            worst.set(differs.select(worst, 0.0))
        return worst.get()

    def _each_position(self) -> Iterator[Value | int]:
        for voxel in self.k.each(self._system.voxels, unrolled=self._system.voxels == 1):
            with self._unknowns.each(0) as (unknown,):
                yield self._position(voxel, unknown)
