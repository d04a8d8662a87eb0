"""Saves the state of a run at its end, and starts a run from a saved state. `abi.StateLayout` gives the format."""

import math

from rxn.compiler.abi import DELAY_FIELDS, StateField, StateLayout, state_variables
from rxn.compiler.driver.changes import Changes
from rxn.compiler.driver.deferred import DelayQueue
from rxn.compiler.driver.events.triggers import Events
from rxn.compiler.ir import INT, Array, Value, Variable, subroutine
from rxn.compiler.ir.random import scramble


class SavedStates:
    """Emits scalar code that runs at most once in a run, so it costs nothing in a method's loop."""

    def __init__(self, changes: Changes, events: Events | None, queue: DelayQueue | None) -> None:
        self.k, self.run, self._changes, self._events, self._queue = changes.k, changes.run, changes, events, queue
        self._layout = StateLayout.of(self.run.plan)
        self._pending = events.pending if events and self._layout.delayed_events else None
        self._indices = self.k.table("state variables", list(state_variables(self.run.plan).values()))
        self._stage = self.k.scalar("stage")

    def reset(self) -> None:
        self._stage.set(0.0)

    @subroutine()
    def save(self) -> None:
        """Emit code that writes the state as it is at the last sample time, or at the instant when the run stopped."""
        k, run, layout = self.k, self.run, self._layout
        state = self._state(run.job.final_states, run.job.queue_capacity)
        stopped = self._events.stopped != 0 if self._events else k.value(False)
        state[StateField.TIME] = stopped.select(run.time, run.time.max(run.until))
        state[StateField.STAGE] = self._stage + 1
        state[StateField.STOPPED] = stopped
        state[StateField.WINDOW_SPAN] = run.values[run.plan.window.span] if run.plan.window else 0.0
        with run.everywhere(), k.range(0, run.plan.counts) as species:
            state[self._column_of(species)] = run.count(species)
        with k.range(0, len(layout.variables)) as n:
            state[layout.first_variable + n] = run.values[self._indices[n]]
        if self._queue:
            with k.range(0, run.job.queue_capacity) as n:
                due, reaction, voxel = self._delay_slot(state, n)
                due.set(math.inf)
                with k.when(n < self._queue.size):
                    for field, value in zip((due, reaction, voxel), self._queue.export(n), strict=True):
                        field.set(value)
                    for burst, size in enumerate(self._queue.sizes_of(n)):
                        self._event_field(state, n, layout.event_width + burst).set(size)
        if self._pending:
            with k.range(0, run.job.queue_capacity) as n:
                self._event_field(state, n, 0).set(math.inf)
                with k.when(n < self._pending.size), k.range(0, layout.event_width) as number:
                    self._event_field(state, n, number).set(self._pending.field(n, number))

    @subroutine()
    def restore_all_but_counts(self) -> None:
        """Emit code that reads the clock, the variables and what is delayed, and seeds the new stage."""
        k, run, layout = self.k, self.run, self._layout
        state = self._state(run.job.initial_states, run.job.initial_delays)
        for clock in (run.time, run.next, run.start_time):
            clock.set(state[StateField.TIME])
        self._stage.set(state[StateField.STAGE])
        run.seed(run.job.seed ^ scramble(self._stage.to(INT)))
        if self._events:
            self._events.stopped.set(state[StateField.STOPPED] != 0)
        if run.plan.window:
            run.values[run.plan.window.span] = state[StateField.WINDOW_SPAN]
        self.restore_variables()
        if self._queue:
            with k.range(0, run.job.initial_delays) as n:
                due, reaction, voxel = self._delay_slot(state, n)
                with k.when(due < math.inf):
                    for burst, size in enumerate(self._queue.burst_sizes):
                        size.set(self._event_field(state, n, layout.event_width + burst))
                    self._queue.push_reaction(due.get(), reaction.to(INT), voxel.to(INT))
        if self._pending:
            with k.range(0, run.job.initial_delays) as n, k.when(self._event_field(state, n, 0) < math.inf):
                with k.range(0, layout.event_width) as number:
                    self._pending.field(self._pending.size, number).set(self._event_field(state, n, number))
                self._pending.size += 1

    @subroutine()
    def restore_variables(self) -> None:
        run, layout = self.run, self._layout
        state = self._state(run.job.initial_states, run.job.initial_delays)
        with self.k.range(0, len(layout.variables)) as n:
            _set_unless_nan(run.values.at(self._indices[n]), state[layout.first_variable + n])

    @subroutine()
    def restore_counts(self) -> None:
        """Emit code that reads the counts. It follows the initial placement, which a count that is NaN keeps."""
        run = self.run
        state = self._state(run.job.initial_states, run.job.initial_delays)
        with run.everywhere(), self.k.range(0, run.plan.counts) as species:
            _set_unless_nan(run.count(species), state[self._column_of(species)])
        if run.field:
            self._changes.field_changed()

    def _state(self, address: Value, delay_slots: Value) -> Array:
        length = self._layout.first_delay + self._layout.slot_width * delay_slots
        return self.k.outside("states", address + 8 * length * self.run.number)

    def _column_of(self, species: Value) -> Value:
        return len(StateField) + self.run.voxel * self.run.plan.counts + species

    def _delay_slot(self, state: Array, slot: Value) -> list[Variable]:
        return [
            state.at(self._layout.first_delay + self._layout.slot_width * slot + n) for n in range(len(DELAY_FIELDS))
        ]

    def _event_field(self, state: Array, slot: Value, number: Value | int) -> Variable:
        return state.at(self._layout.first_delay + self._layout.slot_width * slot + len(DELAY_FIELDS) + number)


def _set_unless_nan(variable: Variable, value: Value) -> None:
    variable.set((value == value).select(value, variable))
