"""A kernel that logs every firing of an exact method, with no change to the method.

The driver allows the method one firing at a time. A run does not depend on where it pauses, so it is the same run that
the seed gives without the log. The method's tallies tell which reaction fired.
"""

import numpy as np

from rxn.compiler.abi import FIRING_LOG, FIRING_LOG_LENGTH, LOG_CAPACITY, LOG_KEYS, Status
from rxn.compiler.driver.loop import Driver
from rxn.compiler.driver.run import Method, Run
from rxn.compiler.ir import INT, Builder, Operand, Value, subroutine
from rxn.compiler.plan.plan import Plan


class LoggedRun(Run):
    """A run that remembers the reaction that was last tallied."""

    def __init__(self, k: Builder, plan: Plan) -> None:
        super().__init__(k, plan)
        self.fired = k.scalar("last fired", np.int64)
        self.is_unlogged = k.scalar("is unlogged", np.int64)

    def tally_reaction(self, reaction: Value | int, firings: Operand = 1) -> None:
        super().tally_reaction(reaction, firings)
        change = self.k.value(firings).to(INT)
        self.fired.set((change > 0).select(reaction, self.fired))
        self.is_unlogged.set((change < 0).select(0, self.is_unlogged))  # the driver has rejected a candidate


class LoggingDriver(Driver):
    """A driver that adds a row to `abi.FIRING_LOG` after each firing."""

    run: LoggedRun

    def __init__(self, method: Method) -> None:
        super().__init__(method)
        k, plan = self.k, self.run.plan
        self._log, self._logged = FIRING_LOG.declare(k, plan), FIRING_LOG_LENGTH.declare(k, plan).at(0)
        self._outputs = self.run.expressions("logged outputs", [output.value for output in plan.outputs.values()])

    @subroutine()
    def advance(self) -> None:
        run = self.run
        withheld = run.firings_left - 1
        run.firings_left -= withheld
        run.next_check -= withheld
        run.fired.set(-1)
        super().advance()
        run.is_unlogged.set(run.firings_left <= 0)
        run.firings_left += withheld
        run.next_check += withheld
        with self.k.when(~run.watched()):  # or else the driver has yet to complete the firing
            self._write_row()

    @subroutine()
    def act(self) -> None:
        super().act()
        self._write_row()

    @subroutine()
    def _write_row(self) -> None:
        k, run, job, row = self.k, self.run, self.run.job, self._logged.get()
        with k.when((run.is_unlogged == 0) | (job.status != Status.WORKING)):
            k.leave()
        run.is_unlogged.set(0)
        for offset, key in enumerate((job.first_run + run.number, run.time, run.fired)):
            self._log[row + offset] = key
        columns = k.outside("columns", job.columns, np.int64)
        with k.range(0, job.recorded_counts) as column:
            self._log[row + LOG_KEYS + column] = run.values[columns[column]]
        if self.variables:
            self.variables.show(run.time)
        if run.inputs:
            run.inputs.show(run.time)
        if run.plan.outputs and not run.field:
            with k.range(job.recorded_counts, job.recorded) as column:
                self._log[row + LOG_KEYS + column] = self._outputs.value(columns[column])
        self._logged += LOG_KEYS + job.recorded
        with k.when(self._logged >= LOG_CAPACITY, rarely=True):
            job.budget.set(0)
