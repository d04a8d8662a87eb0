"""RSSA's alias search: wide upper bounds that are rarely rebuilt, and branch-free trials, for counts not near zero.

Candidates come from an alias table (Walker, 1977; Vose, 1991). Trials are drawn a batch at a time with SIMD. Their
waiting times add up as a product of uniforms, so one logarithm serves a batch, and the time of each trial is worked out
only when the driver needs it.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from rxn.compiler.abi import Tally
from rxn.compiler.ir import INT, REAL, Array, Value, Variable, subroutine
from rxn.compiler.ir.elementary import log_of_normal
from rxn.compiler.ir.random import Streams
from rxn.compiler.methods.rssa.alias_table import AliasTable
from rxn.compiler.methods.rssa.box import Box
from rxn.compiler.methods.rssa.padded import PaddedChanges
from rxn.compiler.methods.rssa.widths import Widths

BATCH = 64
TRIAL_COST = 6
_STREAMS = Streams.COUNT
_UNROLLED = 4
_POOR_ACCEPTANCE = 0.5
_MAX_WASTE = 4
"""The work that rejections may take before the table is rebuilt, in units of one rebuild."""


class Alias:
    """The trials of the alias search, which `Rssa` drives."""

    def __init__(self, box: Box, changes: PaddedChanges, widths: Widths | None) -> None:
        self.k, self.run, self.box, self.channels = box.k, box.run, box, box.channels
        k = self.k
        self.table = AliasTable(box, widths)
        self._adapts = not widths
        self._lay_out(changes)
        self._streams = Streams(k, "alias streams")
        self._tests, self._waits, self._times = (
            k.array(f"batch {name}", BATCH) for name in ("tests", "waits", "times")
        )
        self._picks = k.array("batch picks", BATCH, np.int64)
        self._candidates = k.array("batch candidates", BATCH, np.int32)
        self._start, self._end = k.scalar("batch start"), k.scalar("batch end")
        self._done, self._is_timed = k.scalar("batch done", np.int64), k.scalar("batch is timed", np.int64)
        self._trials, self._accepted = k.scalar("trials", np.int64), k.scalar("accepted", np.int64)
        """Both are counted since the last rebuild."""

    def _lay_out(self, changes: PaddedChanges) -> None:
        """Build a table with one row for each channel, which holds all that a trial needs to know of it."""
        is_special = changes.is_left_out.copy()
        is_special[self.channels.with_laws] = True
        first, second = self.channels.factors
        same = (first == second) & (first != self.run.one)
        self._has_special, self._has_same, self._gains = bool(is_special.any()), same.any(), changes.gains
        # Reals, since converting an integer costs more than loading one.
        self._first, self._second, self._is_special, self._same, *rest = self.k.columns(
            "trials", [first, second, is_special, same.astype(np.float32), *changes.columns(slice(None))]
        )
        self._changes = list(zip(rest[: changes.width], rest[changes.width :], strict=True))

    def start(self) -> None:
        self._streams.seed(self.run.random)
        self.table.narrowing.set(1.0)

    def rebuild(self, afresh: bool = True) -> None:
        self.table.rebuild(afresh)
        self._trials.set(0)
        self._accepted.set(0)

    def resume(self) -> None:
        self._end.set(self.run.time)
        self._done.set(BATCH)

    def advance(self, should_switch: Callable[[int], Value]) -> None:
        """Run trials until the driver is needed or `should_switch` says so.

        That is passed the cost of a pending rebuild.
        """
        k, run, table = self.k, self.run, self.table
        with k.loop() as loop:
            with k.when(self._done == BATCH):
                run.time.set(self._end)
                run.next.set(((table.total < math.inf) & (self.box.faulty == 0)).select(self._end, math.nan))
                loop.exit_if((run.next != run.next) | (run.job.budget <= 0) | should_switch(0))
                self._rebuild_if_wasteful()
                self._draw_batch()
            due = k.variable(BATCH)
            with k.when(~(self._end <= run.horizon)):
                self._time_batch()
                due.set(self._done)
                with k.loop() as scan:
                    scan.exit_if(due == BATCH)
                    scan.exit_if(~(self._times[due] <= run.horizon))
                    due += 1
            has_left = self._run_trials(due.min(self._done + run.firings_left))
            must_stop = (run.firings_left <= 0) | run.watched()
            with k.when(has_left | must_stop, rarely=True):
                self._time_batch()
                run.time.set(self._times[self._done - 1])
                run.next.set(run.time)
                with k.when(has_left | run.watched()):
                    self.resume()
                with k.when(has_left):
                    self._balance_widths()
                    loop.exit_if(should_switch(table.cost))
                    self.rebuild(afresh=False)
                loop.exit_if(must_stop)
            with k.when((self._done == due) & (due < BATCH)):
                run.next.set(self._times[due])
                loop.exit_if(True)

    @property
    def _waste(self) -> Value:
        """The work that rejections have taken since the last rebuild, in units of one rebuild."""
        return (self._trials - self._accepted) * (TRIAL_COST / self.table.cost)

    def _balance_widths(self) -> None:
        """Adjust the intervals after a count has left one, so that rejections and rebuilds cost about the same."""
        factor = (self._waste < 0.1).select(2.0, (self._waste < 1).select(1.1, 0.9)) if self._adapts else 2.0
        self.table.narrowing.set((factor * self.table.narrowing).min(1.0))

    def _rebuild_if_wasteful(self) -> None:
        """Rebuild the table if rejections cost more than that, as when the intervals are wide or counts have fallen."""
        is_poor = self._accepted < _POOR_ACCEPTANCE * self._trials
        has_fallen = self._accepted < 0.85 * self.table.acceptance * self._trials
        is_loose = is_poor | has_fallen | ((self._accepted < 0.9 * self._trials) & self._adapts)
        with self.k.when((self._waste > _MAX_WASTE) & is_loose, rarely=True):
            # If acceptance was poor from the start, an apparent fall may only mean that no trial has passed yet.
            is_outgrown = has_fallen & (self.table.acceptance >= _POOR_ACCEPTANCE)
            self.table.narrowing *= is_outgrown.select(1.0, (is_poor | has_fallen).select(0.5, 0.75))
            self.rebuild()

    def _draw_batch(self) -> None:
        k, run = self.k, self.run
        product = k.variable(k.value(1.0).spread(_STREAMS))
        with self._streams.drawing() as streams, k.range(0, BATCH, _STREAMS) as first:
            self._picks.store(first, streams.bits(), _STREAMS)
            self._tests.store(first, streams.positive_uniform(), _STREAMS)
            wait = streams.positive_uniform()
            self._waits.store(first, wait, _STREAMS)
            product *= wait
        # All look-ups come first, so that their cache misses overlap.
        with k.range(0, BATCH, _UNROLLED) as first:
            for trial in (first + n for n in range(_UNROLLED)):
                self._candidates[trial] = self.table.look_up(self._picks[trial])
        self._start.set(run.time)
        self._end.set(run.time - log_of_normal(product.get().fold(Value.__mul__)) / self.table.total)
        self._done.set(0)
        self._is_timed.set(0)
        run.spend(BATCH * TRIAL_COST)

    @subroutine()
    def _time_batch(self) -> None:
        """Compute the time of every trial in the batch, unless that has been done."""
        k = self.k
        with k.when(self._is_timed == 0):
            product = k.variable(1.0)
            with k.range(0, BATCH) as trial:
                product *= self._waits[trial]
                self._times[trial] = product
            with k.range(0, BATCH, _STREAMS) as first:
                waited = log_of_normal(self._times.load(first, _STREAMS)) / self.table.total
                self._times.store(first, self._start - waited, _STREAMS)
            self._is_timed.set(1)

    def _run_trials(self, stop: Value) -> Value:
        """Run trials up to `stop`, or until the driver is needed, and return whether a count has left the box."""
        k, run = self.k, self.run
        trial, accepted, has_left = k.variable(self._done), k.variable(0.0), k.variable(False)
        with k.loop() as loop:
            loop.exit_if(trial >= stop)
            channel, test = self._candidates[trial], self._tests[trial]
            trial += 1
            with k.either((self._is_special[channel] != 0) & self._has_special) as (if_special, if_plain):
                with if_special:
                    self._special_trial(channel, test, accepted, has_left)
                    loop.exit_if(has_left, rarely=True)
                with if_plain:
                    for is_outside in self._plain_trial(channel, test, accepted):
                        with k.when(is_outside, rarely=True):
                            has_left.set(True)
                            loop.exit_if(True)
            loop.exit_if(run.watched(), rarely=True)
        self._trials += trial - self._done
        for what in (Tally.TRIALS, Tally.SEARCHES, Tally.COMPARISONS):
            run.tally(what, trial - self._done)
        self._accepted += accepted.to(INT)
        self._done.set(trial)
        run.firings_left -= accepted.to(INT)
        return has_left.get()

    def _plain_trial(self, channel: Value, test: Value, accepted: Variable) -> Iterator[Value]:
        """Run a trial with no branch, and yield whether each count that may have left the box has."""
        values, box = self.run.values, self.box
        is_accepted = self._passes(self._first[channel], self._second[channel], self._same[channel], test)
        firings = is_accepted.to(REAL)
        accepted += firings
        self.run.tally_channel(channel, is_accepted)
        changed = []
        for variable, amount in [(column[channel], by[channel]) for column, by in self._changes]:
            # The product is exact, so it does not matter whether the CPU fuses it with the sum.
            value = values[variable] = self.k.intrinsic("fmuladd", amount, firings, values[variable])
            changed.append((variable, value))
        if self.channels.with_laws:
            yield from (box.is_outside(variable, value) for variable, value in changed)
        else:
            yield from (value > box.high[variable] for variable, value in changed[: self._gains])

    def _passes(self, first: Value, second: Value, same: Value, test: Value, state: Array | None = None) -> Value:
        values, high = state or self.run.values, self.box.high
        taken = same.to(REAL) if self._has_same else self.k.value(0.0)
        return test * high[first] * (high[second] - taken) < values[first] * (values[second] - taken)

    def _special_trial(self, channel: Value, test: Value, accepted: Variable, has_left: Variable) -> None:
        """Run the trial of a channel that has a custom law, or too many changes for a row of the table."""
        if not self._has_special:
            return
        k, box, channels = self.k, self.box, self.channels
        law, is_accepted = channels.law[channel], k.variable(True)
        with k.either(law >= 0) as (if_law, if_mass_action):
            with if_law:
                point = test * box.ceiling[law]
                with k.when(~(point < box.floor[law])):
                    is_accepted.set(point < channels.law_value(law))
            with if_mass_action:
                is_accepted.set(
                    self._passes(channels.first[channel], channels.second[channel], channels.same[channel], test)
                )
        with k.when(is_accepted):
            accepted += 1
            self.run.tally_channel(channel)
            with channels.changes.each(channel) as (variable, by):
                self.run.values[variable] += by
                has_left.set(has_left | box.is_outside(variable))
