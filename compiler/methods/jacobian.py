"""The derivatives of the propensities, from which Jacobians are made."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from rxn.compiler.driver.run import Run
from rxn.compiler.expressions.shapes import Load
from rxn.compiler.ir import Value
from rxn.compiler.plan.plan import Plan
from rxn.dsl.model.maths.derivatives import Gradient, gradient
from rxn.dsl.model.maths.expressions import Expr


class Slope(NamedTuple):
    """The partial derivative of one channel's propensity with respect to one species."""

    channel: int
    species: int
    value: Expr


def slopes_of(plan: Plan) -> list[Slope]:
    """Return the partial derivatives of the propensities that are not identically zero."""
    memo: dict[Expr, Gradient] = {}
    return [
        Slope(number, species, slope)
        for number, channel in enumerate(plan.channels)
        for species, slope in gradient(channel.propensity, memo).items()
    ]


class Jacobian:
    """The sparse Jacobian of the propensities with respect to the species, in generated code."""

    def __init__(self, run: Run) -> None:
        self.k, self.entries = run.k, slopes_of(run.plan)
        self._table = run.expressions("slopes", [entry.value for entry in self.entries], rates=True)
        rows: list[list[tuple[int, int]]] = [[] for _ in run.plan.channels]
        for number, entry in enumerate(self.entries):
            rows[entry.channel].append((entry.species, number))
        self._rows = self.k.lists("slopes of channels", rows, fields=2)

    def value(self, entry: Value | int, load: Load | None = None) -> Value:
        """Return one entry. A derivative that is not finite, such as that of a square root at zero, counts as zero."""
        slope = self._table.value(entry, load)
        return (abs(slope) < math.inf).select(slope, 0.0)

    def of(self, channel: Value | int, load: Load | None = None) -> Iterator[tuple[Value | int, Value]]:
        """Emit a loop over the species that a channel depends on, yielding each with its derivative."""
        for species, entry in self._rows.over(channel):
            yield species, self.value(entry, load)
