"""The queue of events that have been triggered and have not yet been carried out."""

import math

import numpy as np

from rxn.compiler.abi import EVENT_FIELDS, QUEUE_REACTION_FIELDS, event_width, queue_width
from rxn.compiler.driver.run import Run
from rxn.compiler.ir import INT, Operand, Value, Variable, subroutine


class PendingEvents:
    """A list sorted by due time, then by event, then by age, with the first to take place at its end.

    An entry has the `abi.EVENT_FIELDS`, and then any right sides that were evaluated when the event was triggered. A
    sorted list, unlike a heap, keeps together the entries that are due, among which priorities choose.
    """

    def __init__(self, run: Run) -> None:
        self.k, self.run, self.width = run.k, run, event_width(run.plan)
        self.size = self.k.scalar("pending events", np.int64)

    @property
    def is_full(self) -> Value:
        return self.size == self.run.job.queue_capacity

    def field(self, position: Value, field: Operand) -> Variable:
        """Return one of the `width` numbers of an entry."""
        rows = self.k.outside("queue", self.run.job.queue, lanes=self.k.width)
        return rows.at(position * queue_width(self.run.plan) + QUEUE_REACTION_FIELDS + field)

    def due(self, position: Value) -> Value:
        return self.field(position, 0).get()

    def event(self, position: Value) -> Value:
        return self.field(position, 1).to(INT)

    def right_side(self, position: Value, number: Value) -> Variable:
        return self.field(position, len(EVENT_FIELDS) + number)

    def earliest(self) -> Value:
        return (self.size > 0).select(self.due((self.size - 1).max(0)), math.inf)

    def insert(self, due: Value, event: Value) -> Value:
        """Emit code that adds an entry, and return its position."""
        hole = self.k.variable(self.size)
        self.size += 1
        with self.k.loop() as loop:
            loop.exit_if(hole == 0)
            other = self.due(hole - 1)
            loop.exit_if((other > due) | ((other == due) & (self.event(hole - 1) > event)))
            self._move(hole - 1, hole.get())
            hole -= 1
        self.field(hole, 0).set(due)
        self.field(hole, 1).set(event)
        return hole.get()

    @subroutine()
    def remove(self, position: Value) -> None:
        self.size -= 1
        with self.k.range(position, self.size) as hole:
            self._move(hole + 1, hole)

    def cancel(self, event: Value) -> None:
        """Emit code that removes the entry of a cancellable event, which cannot have two."""
        position = self.k.variable(self.size)
        with self.k.loop() as loop:
            loop.exit_if(position == 0)
            position -= 1
            loop.repeat_if(self.event(position) != event)
            self.remove(position.get())
            loop.exit_if(True)

    def _move(self, source: Value, target: Value) -> None:
        with self.k.range(0, self.width) as field:
            self.field(target, field).set(self.field(source, field))
        self.run.spend(self.width)
