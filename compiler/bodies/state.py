"""The features of every body, and the expressions that read them."""

from typing import Any

import numpy as np

from rxn.compiler.driver.limits import as_count
from rxn.compiler.driver.run import Run
from rxn.compiler.driver.space.placement import fail_in_body_if
from rxn.compiler.ir import INT, REAL, Operand, Value, Variable, subroutine
from rxn.compiler.plan.spatial.body_plan import CENTRE, EXISTS, KIND, BodiesPlan


class Bodies:
    """The state of all bodies in generated code: a row of features for each."""

    def __init__(self, run: Run, plan: BodiesPlan) -> None:
        assert run.field
        self.k, self.run, self.field, self.plan = run.k, run, run.field, plan
        k, self.geometry = self.k, run.field.space.geometry
        self._state = k.array("bodies", plan.count * len(plan.features))
        self._expressions = run.expressions("body expressions", plan.expressions)
        self.radii = k.table("radii", [*(kind.radius for kind in plan.kinds), 0.0])
        """The radius of each kind, and a last entry of 0 for a body that has vanished."""
        self.voxel_of = k.table(
            "voxels of cells", np.where(self.geometry.is_open, self.geometry.is_open.cumsum(), 0) - 1
        )
        """The voxel of each cell of the lattice, or -1 in a wall."""
        totals = [[(c.value, c.feature) for c in plan.totals if c.kind == kind] for kind in range(len(plan.kinds))]
        self._totals = k.lists("totals over kinds", totals, fields=2)

    def clear(self) -> None:
        with self.k.range(0, self.plan.count * len(self.plan.features)) as index:
            self._state[index] = 0.0

    def feature(self, body: Value, index: Value | int) -> Variable:
        return self._state.at(body * len(self.plan.features) + index)

    def kind(self, body: Value) -> Value:
        return self.feature(body, KIND).to(INT)

    def exists(self, body: Value) -> Value:
        return self.feature(body, EXISTS) != 0

    def centre(self, body: Value) -> list[Value]:
        return [self.feature(body, index).get() for index in self.plan.coordinates]

    def radius(self, body: Value) -> Value:
        return self.exists(body).select(self.radii[self.kind(body)], 0.0)

    def sample(self, index: Value) -> Value:
        feature, value = index % len(self.plan.features), self._state[index]
        return ((feature >= CENTRE) & (feature < CENTRE + self.plan.axes)).select(value.bits_as(INT), value.to(INT))

    def add_to_totals(self, body: Value, sign: float) -> None:
        """Emit code that adds a body to the totals over its kind, or with a negative `sign` takes it out."""
        if self.plan.totals:
            with self._totals.each(self.kind(body)) as (total, feature):
                self.run.values[total] += sign * self.feature(body, feature)

    @subroutine(REAL)
    def value(self, body: Value, expression: Value) -> Value:
        def load(op: str, index: Any) -> Value:
            if op == "property":
                return self.field.whole_property(self._voxel_under(body), index)
            return self.feature(body, index).get() if op == "count" else self.run.load(op, index)

        return self._expressions.value(expression, load)

    def count(self, body: Value, expression: Value, is_rounded: Value) -> Value:
        """Return the value of an expression, and fail the run unless that is a valid count."""
        value = self.value(body, expression)
        whole, is_count = as_count(self.run.plan, value, is_rounded != 0)
        self.fail_if(~is_count, expression, value)
        return whole

    def fail_if(self, condition: Operand, fault: Value, value: Operand = 0.0) -> None:
        with self.k.when(condition, rarely=True):
            self.run.values[self.plan.witness] = value
            fail_in_body_if(self.run, True, fault)

    def _voxel_under(self, body: Value) -> Value:
        cell = self.k.value(0)
        for at, size in zip(self.centre(body), self.geometry.shape, strict=True):
            cell = cell * size + (at / self.geometry.spacing).to(INT).min(size - 1)
        return self.voxel_of[cell]
