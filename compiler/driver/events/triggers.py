"""Events: `at`, `every`, `when`, `stop when` and `warn when`."""

import math
from contextlib import AbstractContextManager
from itertools import accumulate

import numpy as np

from rxn.compiler.abi import WARNING_RUNS, WARNING_TIMES, Status
from rxn.compiler.driver.changes import Changes
from rxn.compiler.driver.draws import RandomTable
from rxn.compiler.driver.events.division import Divisions
from rxn.compiler.driver.events.pending import PendingEvents
from rxn.compiler.driver.limits import as_count
from rxn.compiler.driver.space.placement import Placer
from rxn.compiler.ir import FLAG, INT, Value, subroutine
from rxn.compiler.ir.elementary import next_up

MAX_EVENT_CHAIN = 100_000
"""The number of events allowed at one instant, beyond one for each event of the model."""
_ONE_INSTANT = 1e-12
_KINDS = ("at", "every", "when", "stop")
_AT, _EVERY, _WHEN, _STOP = range(len(_KINDS))


class Events:
    """Emits code that tests the triggers, and carries out the events in the order that `Event` describes."""

    def __init__(self, changes: Changes, placer: Placer | None, divisions: Divisions | None) -> None:
        self.k, self.run, self._changes, self._placer = changes.k, changes.run, changes, placer
        self._divisions = divisions
        k, plan = self.k, self.run.plan
        events = plan.events
        assignments = [assignment for planned in events for assignment in planned.assignments]
        self.next_due = k.scalar("next event")
        self.stopped = k.scalar("stopped", np.int64)
        self._chain, self._chain_start = k.scalar("chain", np.int64), k.scalar("chain start")
        self.pending = PendingEvents(self.run)
        self._staged = k.array("staged", len(assignments))
        self._triggers = self.run.expressions("triggers", [planned.trigger for planned in events])
        self._thresholds = self.run.expressions("thresholds", plan.thresholds) if plan.thresholds else None
        self._right_sides = RandomTable(self.run, "right sides", [value for _, value in assignments])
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
        self._delays = RandomTable(self.run, "event delays", [e.delay for e in events]) if plan.delayed_events else None
        self._priorities = None
        if any(planned.event.priority for planned in events):
            self._priorities = self.run.expressions("priorities", [planned.priority for planned in events])
            self._has_priority = k.table("has priority", [int(bool(planned.event.priority)) for planned in events])
        if plan.has_warnings:
            self._warning_runs, self._warning_times = WARNING_RUNS.declare(k, plan), WARNING_TIMES.declare(k, plan)
            self._warns = k.table("warns", [int(bool(planned.event.warning)) for planned in events])

    def reset(self) -> None:
        self.stopped.set(0)
        self.pending.size.set(0)
        self._chain.set(0)
        self._chain_start.set(-math.inf)

    @subroutine()
    def settle(self) -> None:
        """Emit code that carries out the events of this instant, and those that they trigger."""
        k, run, count = self.k, self.run, len(self.run.plan.events)
        with k.when(run.time - self._chain_start > abs(run.time) * _ONE_INSTANT):
            self._chain.set(0)
            self._chain_start.set(run.time)
        with k.loop() as loop:
            self.next_due.set(math.inf)
            with k.range(0, count) as event:
                self._test(event)
            run.spend(20 * count)
            self.next_due.set(self.next_due.min(self.pending.earliest()))
            loop.exit_if(self.pending.earliest() > run.time)
            position = self._choose()
            event = self.pending.event(position)
            self._chain += 1
            run.fail_if(self._chain > MAX_EVENT_CHAIN // (1 + count // 100) + count, Status.ENDLESS_EVENTS, event)
            self._carry_out(event, position)
            run.leave_if_failed()
        self._await_thresholds()

    def _await_thresholds(self) -> None:
        """Emit code that has the driver return at the next threshold, or just after one that is now."""
        if self._thresholds:
            now = self.run.time.get()
            with self.k.range(0, len(self.run.plan.thresholds)) as n:
                threshold = self._thresholds.value(n)
                due = (threshold >= now).select(threshold.max(next_up(now)), math.inf)
                self.next_due.set(self.next_due.min(due))

    def _test(self, event: Value) -> None:
        """Emit code that queues an event if its time has come, or if its condition has become true."""
        k, run, kind = self.k, self.run, self._kind[event]
        with k.when(self.pending.is_full, rarely=True):
            self._ask_for_room()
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
                with k.when((trigger == 0) & (memory != 0) & (self._cancellable[event] != 0)):
                    self.pending.cancel(event)
                memory.set(trigger)
        with k.when(begins):
            self._queue(event)

    def _ask_for_room(self) -> None:
        """Emit code that pauses for a larger queue, in such a way that the driver next returns to this instant."""
        run = self.run
        run.next.set(run.time)
        self.next_due.set(run.time)
        run.check_limits_soon()
        run.fail_if(True, Status.QUEUE_FULL)

    def _queue(self, event: Value) -> None:
        k, run, due = self.k, self.run, self.run.time.get()
        if self._delays:
            delay = self._delays.value(event)
            if run.plan.randomness.sites:
                run.values[run.plan.randomness.witness] = delay
            run.fail_if(~(delay >= 0), Status.BAD_EVENT_DELAY, event)
            due = due + delay
        with k.when(due < math.inf):
            position = self.pending.insert(due, event)
            with k.when(self._stages_early[event] != 0):
                self._stage(event)
                run.leave_if_failed()
                with self._assignments(event) as assignment:
                    self.pending.right_side(position, assignment - self._first[event]).set(self._staged[assignment])

    def _choose(self) -> Value:
        """Emit code that picks the next of the events that are due, and return its position in the queue."""
        k, run, pending = self.k, self.run, self.pending
        if not self._priorities:
            return pending.size - 1
        position, chosen = k.variable(pending.size), k.variable(pending.size - 1)
        highest, ties = k.variable(-math.inf), k.variable(0)
        with k.loop() as loop:
            loop.exit_if(position == 0)
            position -= 1
            loop.exit_if(pending.due(position) > run.time)
            event = pending.event(position)
            loop.repeat_if(self._has_priority[event] == 0)
            priority = self._priorities.value(event)
            run.fail_if(priority != priority, Status.BAD_PRIORITY, event)
            loop.repeat_if(priority < highest)
            ties.set((priority > highest).select(1, ties + 1))
            highest.set(priority)
            # The nth of equals takes the place with probability 1/n, which leaves all equally likely.
            with k.when(ties > 1):
                loop.repeat_if((run.random.uniform() * ties).to(INT) != 0)
            chosen.set(position)
        return chosen.get()

    def _assignments(self, event: Value) -> AbstractContextManager[Value]:
        return self.k.range(self._first[event], self._first[event + 1])

    @subroutine()
    def _stage(self, event: Value) -> None:
        """Emit code that evaluates all the right sides of an event, before any is assigned."""
        with self._assignments(event) as assignment:
            self._staged[assignment] = self._right_sides.value(assignment)

    def _carry_out(self, event: Value, position: Value) -> None:
        k, run, plan = self.k, self.run, self.run.plan
        self.stopped.set(self.stopped | (self._kind[event] == _STOP))
        if plan.has_warnings:
            with k.when((self._warns[event] != 0) & (self._warning_runs[event] == 0)):
                self._warning_runs[event], self._warning_times[event] = run.number + 1, run.time
        with k.either(self._stages_early[event] != 0) as (if_early, if_late):
            with if_early, self._assignments(event) as assignment:
                self._staged[assignment] = self.pending.right_side(position, assignment - self._first[event])
            with if_late:
                self._stage(event)
                run.leave_if_failed()
        self.pending.remove(position)
        if self._placer:
            self._placer.fill(event)
            run.leave_if_failed()
        if self._divisions:
            with k.when(self._divisions.divides(event)):
                self._divisions.partition(event, self._staged[self._first[event + 1] - 1])
                run.leave_if_failed()
        sets_constant = k.variable(False)
        with self._assignments(event) as assignment:
            target, value = self._target[assignment], self._staged[assignment]
            whole, is_count = as_count(run.plan, value, self._is_rounded[assignment] != 0)
            run.fail_if((target < plan.counts).select(~is_count, value != value), Status.BAD_ASSIGNMENT, assignment)
            if plan.continuous:  # only a parameter may be infinite
                run.fail_if((target < plan.variables) & (abs(value) == math.inf), Status.BAD_ASSIGNMENT, assignment)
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
        if self._divisions:
            with k.when(self._divisions.divides(event)):
                self._divisions.announce(event)
        with self._assignments(event) as assignment:
            with k.when(self._target[assignment] < plan.counts):
                self._changes.variable_changed(self._target[assignment])
