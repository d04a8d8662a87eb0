"""The saved states of runs, as the runtime holds them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.abi import StateField, StateLayout
from rxn.compiler.plan.plan import Plan
from rxn.dsl.errors import error_at


@dataclass(frozen=True)
class States:
    """The states of some runs, one row for each, as a kernel saves and restores them."""

    layout: StateLayout
    rows: NDArray[np.float64]

    @classmethod
    def fresh(cls, plan: Plan, runs: int) -> "States":
        """Return the states of runs that have not begun: the time is 0, and all else comes from their inputs."""
        layout = StateLayout.of(plan)
        rows = np.full((runs, layout.first_delay), math.nan)
        rows[:, : len(StateField)] = 0
        return cls(layout, rows)

    @property
    def is_running(self) -> NDArray[np.bool_]:
        return np.equal(self.rows[:, StateField.STOPPED], 0)

    @property
    def time(self) -> float:
        """The latest time of any run that has not stopped."""
        return float(self.rows[self.is_running, StateField.TIME].max(initial=-math.inf))

    @property
    def delays(self) -> NDArray[np.float64]:
        """The delayed reactions and events in flight, as [run][slot][field]."""
        tail = self.rows[:, self.layout.first_delay :]
        return tail.reshape(len(tail), tail.shape[1] // self.layout.slot_width, self.layout.slot_width)

    def with_delay_slots(self, slots: int) -> "States":
        """Return a copy with empty slots added, or with the last slots dropped."""
        rows = np.zeros((len(self.rows), self.layout.first_delay + self.layout.slot_width * slots))
        for due in self.layout.due_fields:
            rows[:, self.layout.first_delay + due :: self.layout.slot_width] = math.inf
        rows[:, : self.rows.shape[1]] = self.rows[:, : rows.shape[1]]
        return replace(self, rows=rows)

    def trimmed(self) -> "States":
        """Return a copy without the slots that are empty in every run."""
        used = np.flatnonzero((self.delays[:, :, self.layout.due_fields] < math.inf).any(axis=(0, 2)))
        return self.with_delay_slots(int(used.max(initial=-1)) + 1)

    def without(self, names: Mapping[str, object]) -> "States":
        """Return a copy in which the values of these names come from the inputs, except in runs that stopped."""
        layout = self.layout
        counts = np.tile([name in names for name in layout.species], layout.voxels)
        variables = [kind in ("variable", "parameter", "pinned") and name in names for kind, name in layout.variables]
        rows = self.rows.copy()
        rows[np.ix_(self.is_running, len(StateField) + np.flatnonzero(np.append(counts, variables)))] = math.nan
        return replace(self, rows=rows)

    def check_fit(self, plan: Plan) -> None:
        """Refuse states that the kernels of `plan` would misread."""
        expected = StateLayout.of(plan)
        for name in (field.name for field in reversed(fields(StateLayout))):
            if getattr(self.layout, name) != getattr(expected, name):
                difference = name.replace("_", " ")
                raise error_at(None, f"the saved state does not fit this model and method: it differs in {difference}")
