"""The saved states of runs, as the runtime holds them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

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
    def fresh(cls, plan: Plan, runs: int, time: float = 0.0) -> "States":
        """Return the states of runs that have not begun: all but the `time` comes from their inputs."""
        layout = StateLayout.of(plan)
        rows = np.full((runs, layout.first_delay), math.nan)
        rows[:, : len(StateField)] = 0
        rows[:, StateField.TIME] = time
        return cls(layout, rows)

    @classmethod
    def joined(cls, parts: Sequence["States"]) -> "States":
        """Return the runs of all the parts, in order."""
        slots = max(part.delays.shape[1] for part in parts)
        return cls(parts[0].layout, np.concatenate([part.with_delay_slots(slots).rows for part in parts]))

    @property
    def counts(self) -> NDArray[np.float64]:
        """The counts of each run, voxel by voxel."""
        return self.rows[:, len(StateField) : self.layout.first_variable]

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


@dataclass(frozen=True)
class Origin:
    """Where runs begin: afresh at some time, or from the states in which an earlier stage left them."""

    time: float = 0.0
    first_time: float = 0.0
    """The time at which the first stage began."""
    states: States | None = None
    """One for each run, or one for all."""
    settings: tuple[Mapping[str, Any], ...] = ()
    """What was set in each earlier stage."""
    file: str = ""
    """The name of the file that the states were read from, if any."""

    @property
    def runs(self) -> int:
        return len(self.states.rows) if self.states else 1

    @property
    def is_default(self) -> bool:
        """Whether runs begin afresh at time 0, as any kernel can."""
        return not (self.time or self.states)

    def of_runs(self, numbers: NDArray[np.integer[Any]]) -> "Origin":
        """Return the origin of the runs with these numbers, with a state for each."""
        if not self.states:
            return self
        numbers = numbers % self.runs
        settings = tuple({name: v[numbers] if np.ndim(v) else v for name, v in each.items()} for each in self.settings)
        return replace(self, states=replace(self.states, rows=self.states.rows[numbers]), settings=settings)
