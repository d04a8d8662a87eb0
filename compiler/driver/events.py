"""Events: `at`, `every`, `when` and `stop when`."""

import math
from itertools import accumulate

import numpy as np

from rxn.compiler.abi import Status
from rxn.compiler.driver.changes import Changes
from rxn.compiler.driver.limits import as_count
from rxn.compiler.driver.placement import Placer
from rxn.compiler.ir import FLAG, Value, subroutine

MAX_EVENT_CHAIN = 100_000
"""The number of events allowed at one instant, beyond one for each event of the model."""
_ONE_INSTANT = 1 + 1e-12
_KINDS = ("at", "every", "when", "stop")
_AT, _EVERY, _WHEN, _STOP = range(len(_KINDS))


class Events:
    """Emits code that tests the triggers, and carries out events in the order in which the model lists them."""

    def __init__(self, changes: Changes, placer: Placer | None) -> None:
        self.k, self.run, self._changes, self._placer = changes.k, changes.run, changes, placer
        k, plan = self.k, self.run.plan
        events = plan.events
        assignments = [assignment for planned in events for assignment in planned.assignments]
        self.next_due = k.scalar("next event")
        self.stopped = k.scalar("stopped", np.int64)
        self._chain, self._chain_start = k.scalar("chain", np.int64), k.scalar("chain start")
        self._pending = k.array("pending events", len(events), np.int64)
        self._staged = k.array("staged", len(assignments))
        self._triggers = self.run.expressions("triggers", [planned.trigger for planned in events])
        self._right_sides = self.run.expressions("right sides", [value for _, value in assignments])
        self._kind, self._memory, self._stages_early, self._cancellable = k.columns(
            "events",
            zip(
                *((_KINDS.index(e.event.kind), e.memory, e.event.trigger_values, e.event.cancellable) for e in events),
                strict=True,
            ),
        )
        self._first = k.table("first assignments", [0, *accumulate(len(planned.assignments) for planned in events)])
        targets = [index for index, _ in assignments]
        rounded = [index < plan.counts and plan.model.species[index].rounded for index in targets]
        regions = [region for planned in events for region in planned.regions]
        self._target, self._is_rounded, self._region = k.columns("targets", [targets, rounded, regions])

    def reset(self) -> None:
        self.stopped.set(0)
        self._chain.set(0)
        self._chain_start.set(0.0)

    @subroutine()
    def settle(self) -> None:
        """Emit code that carries out the events of this instant, and those that they trigger."""
        k, run, count = self.k, self.run, len(self.run.plan.events)
        with k.when(run.time > self._chain_start * _ONE_INSTANT):
            self._chain.set(0)
            self._chain_start.set(run.time)
        with k.loop() as loop:
            first = k.variable(count)
            self.next_due.set(math.inf)
            with k.range(0, count) as event:
                self._test(event)
                first.set((self._pending[event] != 0).select(first.min(event), first))
            run.spend(20 * count)
            loop.exit_if(first == count)
            self._chain += 1
            run.fail_if(self._chain > MAX_EVENT_CHAIN // (1 + count // 100) + count, Status.ENDLESS_EVENTS, first)
            self._carry_out(first.get())
            run.leave_if_failed()

    def _test(self, event: Value) -> None:
        """Emit code that marks an event as pending if it is due, or if its condition has become true."""
        k, run, kind = self.k, self.run, self._kind[event]
        trigger, memory = self._triggers.value(event), run.values.at(self._memory[event])

        def due() -> Value:
            return ((kind == _AT) & (memory != 0)).select(math.inf, (memory + 1) * trigger)

        begins = k.variable(False)
        with k.either(kind < _WHEN) as (if_timed, if_conditional):
            with if_timed:
                begins.set(due() <= run.time)
                memory += begins
                self.next_due.set(self.next_due.min(due()))
            with if_conditional:
                begins.set(trigger.to(FLAG) & (memory == 0))
                memory.set(trigger)
                with k.when((trigger == 0) & (self._cancellable[event] != 0)):
                    self._pending[event] = 0
        with k.when(begins):
            self._pending[event] = 1
            with k.when(self._stages_early[event] != 0):
                self._stage(event)

    @subroutine()
    def _stage(self, event: Value) -> None:
        """Emit code that evaluates all the right sides of an event, before any is assigned."""
        with self.k.range(self._first[event], self._first[event + 1]) as assignment:
            self._staged[assignment] = self._right_sides.value(assignment)

    def _carry_out(self, event: Value) -> None:
        k, run, plan = self.k, self.run, self.run.plan
        self._pending[event] = 0
        self.stopped.set(self.stopped | (self._kind[event] == _STOP))
        with k.when(self._stages_early[event] == 0):
            self._stage(event)
        if self._placer:
            self._placer.fill(event)
            run.leave_if_failed()
        sets_constant = k.variable(False)
        with k.range(self._first[event], self._first[event + 1]) as assignment:
            target, value = self._target[assignment], self._staged[assignment]
            whole, is_count = as_count(run.plan, value, self._is_rounded[assignment] != 0)
            run.fail_if((target < plan.counts).select(~is_count, value != value), Status.BAD_ASSIGNMENT, assignment)
            run.values[target] = (target < plan.counts).select(whole, value)
            sets_constant.set(sets_constant | (target >= plan.variables))
            if self._placer:
                with k.when(target < plan.counts):
                    self._placer.set_total(target, self._region[assignment], whole)
        with k.when(sets_constant):
            self._changes.constants_changed()
        if self._placer:
            self._changes.field_changed()
            return
        with k.range(self._first[event], self._first[event + 1]) as assignment:
            with k.when(self._target[assignment] < plan.counts):
                self._changes.variable_changed(self._target[assignment])
