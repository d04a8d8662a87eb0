"""Tells the method of the changes of state that the driver makes."""

import numpy as np

from rxn.compiler.driver.limits import Limits
from rxn.compiler.driver.run import Method
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.ir.builder import Lists


class Changes:
    """Emits code that applies the changes of events and deferred firings, and keeps the method up to date."""

    def __init__(self, method: Method, limits: Limits) -> None:
        self.k, self.run, self._method, self._limits = method.k, method.run, method, limits
        self._stale = self.k.scalar("stale", np.int64)
        derived = self.run.plan.derived
        self._derived = self.run.expressions("derived", [formula for _, formula in derived])
        self._derived_index = self.k.table("derived index", [index for index, _ in derived])

    @property
    def stale(self) -> Value:
        """Whether so much has changed since the method last ran that it must start afresh."""
        return self._stale != 0

    def add(self, changes: Lists, which: Value) -> None:
        """Emit code that adds entry `which` of `changes` to the counts."""
        with changes.each(which) as (index, by):
            self.run.add(index, by)
        with changes.each(which) as (index, _):
            self.variable_changed(index)

    @subroutine()
    def variable_changed(self, index: Value) -> None:
        """Emit code that tells the method of a count or auxiliary that the driver has set."""
        with self.k.when(index < self.run.plan.counts):
            self._limits.note(self.run.count(index))
        with self.k.when(~self.stale):
            self._method.changed(index)

    @subroutine()
    def constants_changed(self) -> None:
        """Emit code that recomputes the constants which follow from parameters that events set."""
        self._stale.set(1)
        with self.k.range(0, len(self.run.plan.derived)) as n:
            self.run.values[self._derived_index[n]] = self._derived.value(n)

    def field_changed(self) -> None:
        """Emit code that allows for a change of the counts in any number of voxels."""
        assert self.run.field
        self.run.field.recount(True)
        self.run.check_limits_soon()
        self._stale.set(1)

    def finish(self) -> None:
        """Emit code that lets the method go on from the present time."""
        with self.k.when(self.stale):
            self._limits.check_rate_constants()
            self._method.start()
            self._stale.set(0)
            self.run.spend(5 * self.run.plan.voxels * (self.run.plan.size + len(self.run.plan.channels)))
        self.run.next.set(self.run.time)
        self._method.resume()
