"""Intervals that the user sets (Thanh, 2013, section 4.2.5): uniform, for each species, or absolute at low counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value
from rxn.dsl.errors import error_at, nearest

WIDTH = 0.1
"""The half-width as a fraction of the count. It is rounded down, so a count of zero bounds its reactions to zero."""
LOW_COUNT, LOW_WIDTH = 25, 5


def family(name: str) -> str:
    """Return the family of a species, such as `S` for `S[3]`, or else its own name."""
    return name.partition("[")[0] if name.endswith("]") else name


class Widths:
    """The widths of the intervals. They are data and not code, so trying other widths needs no new machine code."""

    def __init__(
        self,
        run: Run,
        width: float | None = None,
        widths: Mapping[str, float] | None = None,
        low_count: int | None = None,
        low_width: int | None = None,
    ) -> None:
        self.run, widths = run, widths or {}
        names = [species.name for species in run.plan.model.species]
        known = {*names, *map(family, names)}
        for name in widths.keys() - known:
            raise error_at(None, f"the option 'widths' names '{name}', which is no species", nearest(name, known))
        shares = np.zeros(run.plan.variables)
        shares[: len(names)] = [widths.get(name) or widths.get(family(name)) or width or WIDTH for name in names]
        self._shares = run.k.table("widths", shares)
        low = [float(low_count or LOW_COUNT), float(low_width or LOW_WIDTH)]
        self._low = run.k.table("low count and width", low) if low_count or low_width else None

    def margin(self, variable: Value) -> Value:
        """Return the half-width of a variable's interval at its present count."""
        count = self.run.values[variable]
        relative = self._shares[variable] * count
        return (count < self._low[0]).select(self._low[1], relative) if self._low else relative


def given_widths(run: Run, **options: Any) -> Widths | None:
    """Return the widths that the options give, or None if they leave them to the search."""
    return Widths(run, **options) if any(options.values()) else None
