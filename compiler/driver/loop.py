"""The entry point of a kernel, which lets the method advance all lanes and attends to those that stop."""

import math

from rxn.compiler.abi import ENTRY, Status
from rxn.compiler.driver.changes import Changes
from rxn.compiler.driver.deferred import DeferredFirings
from rxn.compiler.driver.draws import RandomStart
from rxn.compiler.driver.events.division import Divisions
from rxn.compiler.driver.events.triggers import Events
from rxn.compiler.driver.limits import Limits
from rxn.compiler.driver.run import Method
from rxn.compiler.driver.sampling import Sampler
from rxn.compiler.driver.space.placement import Placer
from rxn.compiler.driver.states import SavedStates
from rxn.compiler.driver.time.continuous import ContinuousVariables
from rxn.compiler.driver.time.windows import Windows
from rxn.compiler.ir import INT, Value, subroutine
from rxn.compiler.ir.elementary import next_up
from rxn.compiler.plan.plan import Semantics


class Driver:
    """Emits all of a kernel but the method's own loop. A part that the model does not need is None and adds no code."""

    def __init__(self, method: Method) -> None:
        self.k, self.run, self.method = method.k, method.run, method
        plan = self.run.plan
        self.limits = Limits(self.run)
        self.changes = Changes(method, self.limits)
        self.variables = None
        if plan.continuous and plan.semantics is not Semantics.DETERMINISTIC:  # the rate equations include them
            self.variables = ContinuousVariables(self.changes, plan.continuous)
        self.sampler = Sampler(self.run, method.sampled, self.variables)
        self.random_start = RandomStart(self.run) if plan.randomness.steps else None
        self.placer = Placer(self.run, self.run.field) if self.run.field else None
        self.deferred_firings = DeferredFirings(self.changes) if plan.deferred_firings else None
        self.windows = Windows(self.changes, plan.window, self.variables) if plan.window else None
        queue = self.deferred_firings.queue if self.deferred_firings else None
        divisions = Divisions(self.changes, queue) if any(planned.event.division for planned in plan.events) else None
        self.events = Events(self.changes, self.placer, divisions) if plan.events else None
        self.states = SavedStates(self.changes, self.events, queue) if plan.carries_states else None

    def write(self) -> None:
        """Emit the function `abi.ENTRY`."""
        with self.k.function(ENTRY, INT):
            self.simulate()
            self.k.leave(self.run.job.status)

    def simulate(self) -> None:
        """Emit the loop that works on the job until it is done, fails or has spent its budget."""
        k, run, job = self.k, self.run, self.run.job
        job.status.set(Status.WORKING)
        with k.loop() as loop:
            with k.each_lane((run.live != 0).select(run.must_stop(), job.started < job.runs)):
                self._attend()
                loop.exit_if(job.status != Status.WORKING, rarely=True)
            job.status.set((job.finished == job.runs).select(Status.DONE, Status.WORKING))
            loop.exit_if((job.status == Status.DONE) | (job.budget <= 0))
            self.advance()
            loop.exit_if(job.status != Status.WORKING, rarely=True)

    @subroutine()
    def advance(self) -> None:
        """Emit code that lets the method fire reactions until some lane needs the driver."""
        self.method.advance()

    @subroutine(inline=True)
    def _attend(self) -> None:
        """Emit code that brings one lane to where the method can go on, or leaves it idle if no run is left."""
        k, run = self.k, self.run
        must_act = k.variable(run.watched())
        if self.windows:
            with k.when(run.next != run.next, rarely=True):
                must_act.set(must_act | ~self.windows.fits())  # the fault may be the window's, not the rate's
        with k.loop() as loop:
            with k.when(run.live == 0):
                loop.exit_if(run.job.started == run.job.runs)
                self.begin_run()
                run.leave_if_failed()
                must_act.set(~self._has_stopped())  # a run that is restored may have stopped already
            with k.when(must_act):
                self.act()
                run.leave_if_failed()
            with k.when(run.firings_left <= 0):
                self.limits.check()
                run.leave_if_failed()
            stopped = self._has_stopped()
            is_faulty, scheduled = run.next != run.next, stopped.select(math.inf, self._next_scheduled())
            holds_until = stopped.select(math.inf, is_faulty.select(next_up(run.time), run.next))
            self.sampler.record(holds_until, is_faulty.select(math.inf, scheduled))
            run.leave_if_failed()
            with k.when(self.sampler.finished):
                self.finish_run(stopped)
                loop.repeat_if(True)
            run.fail_if(is_faulty, Status.BAD_RATE)
            loop.exit_if((scheduled > run.next) | (not run.plan.has_event_queue))
            run.time.set(scheduled)
            must_act.set(True)

    @subroutine()
    def begin_run(self) -> None:
        """Emit code that starts the job's next run in this lane, from its inputs and perhaps a saved state."""
        k, run, job = self.k, self.run, self.run.job
        run.number.set(job.started)
        job.started += 1
        inputs = k.outside("inputs", job.inputs)
        with k.range(0, run.plan.size) as index:
            run.values[index] = inputs[run.number * job.input_stride + index]
        run.values[run.one] = 1.0
        run.live.set(1)
        for clock in (run.time, run.next, run.start_time):
            clock.set(0.0)
        run.seed(job.seed)
        parts = self.limits, self.sampler, self.events, self.deferred_firings, self.variables, self.windows, self.states
        for part in (*parts, self.random_start, self.method.evidence):
            if part:
                part.reset()
        if self.states:
            with k.when(job.initial_states != 0):
                self.states.restore_all_but_counts()
        if run.inputs:
            run.inputs.show(run.time)
        if self.random_start:
            self.random_start.compute()
            run.leave_if_failed()
        if self.random_start and self.states:
            with k.when(job.initial_states != 0):
                self.states.restore_variables()  # again, since what events have set outlasts what was drawn
        self.changes.constants_changed()
        if self.placer:
            self.placer.begin()
        if self.states:
            with k.when(job.initial_states != 0):
                self.states.restore_counts()
        self.method.reseeded()

    @subroutine()
    def act(self) -> None:
        """Emit code for all that is due at `run.time`: deferred firings, events, a solver step and a new window."""
        k, run = self.k, self.run
        if self.variables:
            self.variables.pause()
        if run.inputs:
            run.inputs.show(run.time)
            run.spend(50 * len(run.plan.tabulated))
        if self.deferred_firings:
            self.deferred_firings.take()
            run.leave_if_failed()
        if self.events:
            self.events.settle()
            run.leave_if_failed()
            with k.when(self.events.stopped != 0):
                k.leave()
        if self.variables:
            self.variables.resume()
            run.leave_if_failed()
        if self.windows:
            self.windows.renew()
            run.leave_if_failed()
        self.changes.finish()

    def _has_stopped(self) -> Value:
        return self.events.stopped != 0 if self.events else self.k.value(False)

    def _next_scheduled(self) -> Value:
        """Return the next time at which the driver must act, whatever fires."""
        times = [
            part.next_due for part in (self.run.inputs, self.events, self.deferred_firings, self.variables) if part
        ]
        earliest = self.windows.end.get() if self.windows else self.k.value(math.inf)
        for time in times:
            earliest = earliest.min(time)
        return earliest

    def finish_run(self, stopped: Value) -> None:
        """Emit code that reports a run whose samples are all taken, and frees its lane."""
        run, job = self.run, self.run.job
        if run.plan.has_stop:
            self.k.outside("stop times", job.stop_times)[run.number] = stopped.select(run.time, math.nan)
        if self.states:
            with self.k.when(job.final_states != 0):
                self.states.save()
        if self.method.evidence:
            with self.k.when(job.evidence != 0):
                self.method.evidence.write(job.evidence, run.number)
        run.live.set(0)
        job.firings += self.limits.firings
        job.finished += 1
