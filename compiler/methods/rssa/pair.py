"""AV-RSSA, of the anticorrelated RSSA paper: two paths that share one set of bounds, and draw u and 1 - u.

The paths take their trials in step, so that rejections do not put their draws out of step. Each has its own clock, and
waits for the other at the horizon. Bounds change only after both have tried, or those of the second path would depend
on its own random numbers.

Paths can drift so far apart, as in an oscillator, that bounds for both reject nearly every trial. They then go to the
horizon one after the other, each with bounds of its own.

The plan has two copies of a model. The species and channels of the second are numbered after those of the first.
"""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from rxn.compiler.driver.limits import is_rate
from rxn.compiler.driver.run import Method, Run
from rxn.compiler.ir import INT, REAL, Operand, Value, Variable, subroutine
from rxn.compiler.ir.elementary import exp, log_of_normal, next_up
from rxn.compiler.ir.random import Streams
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.rssa import alias, factored
from rxn.compiler.methods.rssa.box import POOR_ACCEPTANCE, Box
from rxn.compiler.methods.rssa.padded import PaddedChanges
from rxn.compiler.methods.rssa.rssa import Rssa

_PATHS = (0, 1)
_TRIALS_PER_FIRING = 2.5
"""Paths that keep needing more trials than this are better apart."""
_LARGEST_UNIFORM = 1 - 2.0**-53


class AntitheticRssa(Method):
    """Runs `Rssa` on the channels of one copy, with a box and searches that serve both paths."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        shared = copy(run)
        shared.plan = replace(self.plan, channels=self.plan.channels[: len(self.plan.channels) // 2])
        shared.values = self.k.array("greater values", run.sinks.stop)
        self._box = _SharedBox(Channels(shared))
        changes = PaddedChanges(shared)
        self._rssa = Rssa(shared, searches=(_PairedFactored(self._box, changes), _PairedAlias(self._box, changes)))
        self._waiting_clock = self.k.scalar("waiting clock")

    def start(self) -> None:
        box, values = self._box, self.run.values
        with self.k.range(0, self.run.sinks.stop) as index:
            box.run.values[index] = box.paths[0][index] = values[index]
            box.paths[1][index] = values[(index < box.species).select(index + box.species, index)]
        self._serve(0, 1)

    def changed(self, variable: Value) -> None:
        """Emit nothing: a model in which the driver sets what a propensity reads is refused."""

    def resume(self) -> None:
        self._box.clocks[0] = self._box.clocks[1] = self.run.time
        self._rssa.resume()

    def advance(self) -> None:
        k, run, box = self.k, self.run, self._box
        self._rssa.advance()
        with k.when((run.next > run.horizon) & (box.first == box.last), rarely=True):
            was_first = box.first == 0
            with k.when(was_first):
                box.clocks[0], box.clocks[1] = math.inf, self._waiting_clock
                run.time.set(self._waiting_clock.min(run.horizon))
                run.next.set(run.time)
            self._serve(was_first.to(INT), 1)
        with k.when((run.next <= run.horizon) & box.should_part(), rarely=True):
            self._waiting_clock.set(box.clocks[1])
            box.clocks[1] = math.inf
            self._serve(0, 0)
        with self.k.range(0, box.species) as species:
            for path in _PATHS:
                self.run.values[path * box.species + species] = box.paths[path][species]

    @subroutine()
    def _serve(self, first: Value, last: Value) -> None:
        """Emit code that starts the searches afresh, for the paths from `first` to `last`."""
        self._box.first.set(first)
        self._box.last.set(last)
        self._box.waste.set(0.0)
        self._rssa.start()
        self._rssa.resume()


class _SharedBox(Box):
    """Intervals that hold the counts of both paths. The run's values are the greater counts, which set widths."""

    def __init__(self, channels: Channels) -> None:
        super().__init__(channels)
        k, self._size, self.species = self.k, self.run.sinks.stop, self.run.plan.counts // 2
        self.both = k.array("paths", 2 * self._size)
        self.paths = [replace(self.both, offset=self.both.offset + p * self._size * self.both.stride) for p in _PATHS]
        self.clocks = k.array("clocks", 2)
        self.first, self.last = k.scalar("first path", np.int64), k.scalar("last path", np.int64)
        """The paths that the box holds: both, or one while the other waits."""
        self.waste = k.scalar("wasted trials")
        self._is_fragile = k.array("is fragile", self._size, np.uint8)
        """Whether some bound holds only for the two present counts of a species."""

    def value(self, path: Value | int, variable: Value) -> Variable:
        return self.both.at(path * self._size + variable)

    def take_greater(self, variable: Value) -> None:
        self.run.values[variable] = self.value(self.first, variable).max(self.value(self.last, variable))

    def centre(self, variable: Value, margin: Operand) -> None:
        super().centre(variable, margin)
        greater = self.run.values[variable]
        lesser = self.value(self.first, variable).min(self.value(self.last, variable))
        self.low[variable] = lesser - lesser.max(0.0).min(greater - self.low[variable])
        self._is_fragile[variable] = 0

    def excludes(self, variable: Value, value: Value) -> Value:
        """Return whether the bounds no longer hold once a variable of either path has this value."""
        is_outside = (value < self.low[variable]) | (value > self.high[variable])
        return is_outside | (self._is_fragile[variable] != 0) if self.channels.with_laws else is_outside

    @subroutine(REAL)
    def law_value(self, path: Value, law: Value) -> Value:
        self.run.spend(self.channels.law_cost)
        return self.channels.laws.value(law, lambda _, index: self.value(path, index).get())

    @subroutine(REAL)
    def bound(self, law: Value) -> Value:
        """Bound a law over the box or, if it might be faulty there, over the two present states."""
        ends = {"low": self.low, "high": self.high}
        low, high, undefined = self.channels.laws.bounds(law, lambda op, index: ends.get(op, self.paths[0])[index])
        self.floor[law], self.ceiling[law] = low, high
        with self.k.when(~(is_rate(low) & is_rate(high) & (undefined == 0)), rarely=True):
            first, second = (self.law_value(path, law) for path in (self.first, self.last))
            is_sound = is_rate(first) & is_rate(second)
            self.faulty.set(self.faulty | ~is_sound)
            self.floor[law], self.ceiling[law] = 0.0, is_sound.select(first.max(second), 0.0)
            with self.law_variables.each(law) as (variable,):
                self._is_fragile[variable] = 1
        self.run.spend(2 * self.channels.law_cost)
        return self.ceiling[law]

    def should_part(self) -> Value:
        """Return whether the rejections that are due to sharing have cost more than new bounds would."""
        return (self.waste > 500 + 4 * self.channels.count) & (self.first != self.last)

    def must_return(self, total: Value) -> Value:
        """Emit code that sets the run's times from the clocks, and return whether the driver is needed."""
        run, earlier = self.run, self.clocks[0].min(self.clocks[1])
        is_sound = (total < math.inf) & (self.faulty == 0)
        must = (
            ~is_sound | (earlier > run.horizon) | (run.firings_left <= 0) | (run.job.budget <= 0) | self.should_part()
        )
        run.time.set(earlier.min(run.horizon))
        run.next.set(run.time)
        with self.k.when(must, rarely=True):
            with self.k.when(earlier > run.horizon):
                run.next.set(next_up(run.horizon))
                self.clocks[0] = self.clocks[1] = run.horizon  # waits are memoryless, so both are drawn again
            run.next.set(is_sound.select(run.next, math.nan))
        return must


class _PairedAlias(alias.Alias):
    """The alias search. A path's waits add up as a product of uniforms, which falls below a limit at the horizon."""

    box: _SharedBox

    def __init__(self, box: _SharedBox, changes: PaddedChanges) -> None:
        super().__init__(box, changes, None)
        self._mirrored = self.k.array("mirrored candidates", alias.BATCH, np.int32)

    def rebuild(self, afresh: bool = True) -> None:
        with self.k.range(0, self.box.species) as species:
            self.box.take_greater(species)
        super().rebuild(afresh)

    def advance(self, should_switch: Callable[[int], Value]) -> None:
        k, table = self.k, self.table
        with k.loop() as loop:
            loop.exit_if(self.box.must_return(table.total))
            loop.exit_if(should_switch(0))
            self._draw_batch()
            with k.either(self._run_pairs()) as (if_left, if_inside):
                with if_left:
                    self._balance_widths()
                    loop.exit_if(should_switch(table.cost))
                    self.rebuild(afresh=False)
                with if_inside:
                    self._rebuild_if_wasteful()

    def _draw_batch(self) -> None:
        k = self.k
        with self._streams.drawing() as streams, k.range(0, alias.BATCH, Streams.COUNT) as first:
            self._picks.store(first, streams.bits(), Streams.COUNT)
            for uniforms in (self._tests, self._waits):
                uniforms.store(first, streams.positive_uniform(), Streams.COUNT)
        with k.range(0, alias.BATCH) as trial:
            self._candidates[trial] = self.table.look_up(self._picks[trial])
            self._mirrored[trial] = self.table.look_up(~self._picks[trial])
        self.run.spend(2 * alias.BATCH * alias.TRIAL_COST)

    def _run_pairs(self) -> Value:
        """Run the trials of a batch, and return whether a count has left the box, which ends it early."""
        k, run, clocks, total = self.k, self.run, self.box.clocks, self.table.total
        limits = exp((clocks.load(0, 2) - run.horizon) * total)
        products, mirror = k.variable(k.value(1.0).spread(2)), k.table("mirror", [0.0, 1.0]).load(0, 2)
        trial, accepted, has_left = k.variable(0), k.variable(0), k.variable(False)
        stop = ((run.firings_left + 1) >> 1).min(alias.BATCH)
        with k.loop() as loop:
            products *= abs(mirror - self._waits[trial])
            is_due = products >= limits
            loop.exit_if(~is_due.any(), rarely=True)
            tests = abs(mirror - self._tests[trial])
            for path, candidates in enumerate((self._candidates, self._mirrored)):
                with k.when(is_due.element(path)):
                    self._try(path, candidates[trial], tests.element(path), accepted, has_left)
            trial += 1
            loop.exit_if(has_left | (trial == stop), rarely=True)
        reached = (clocks.load(0, 2) - log_of_normal(products.get()) / total).min(run.horizon)
        clocks.store(0, (products >= limits).select(reached, math.inf), 2)
        self._trials += 2 * trial
        self._accepted += accepted
        run.firings_left -= accepted
        return has_left.get()

    def _try(self, path: int, channel: Value, test: Value, accepted: Variable, has_left: Variable) -> None:
        k, box, channels, values = self.k, self.box, self.channels, self.box.paths[path]
        with k.either((self._is_special[channel] != 0) & self._has_special) as (if_special, if_plain):
            with if_special:
                is_accepted = k.variable(
                    self._passes(
                        channels.first[channel], channels.second[channel], channels.same[channel], test, values
                    )
                )
                with k.when((law := channels.law[channel]) >= 0):
                    is_accepted.set(test * box.ceiling[law] < box.floor[law])
                    with k.when(~is_accepted):
                        is_accepted.set(test * box.ceiling[law] < box.law_value(path, law))
                accepted += is_accepted
                with k.when(is_accepted), channels.changes.each(channel) as (variable, by):
                    values[variable] += by
                    has_left.set(has_left | box.excludes(variable, values[variable]))
            with if_plain:
                passes = self._passes(self._first[channel], self._second[channel], self._same[channel], test, values)
                accepted += passes
                for variable, amount in [(column[channel], by[channel]) for column, by in self._changes]:
                    value = values[variable] = values[variable] + amount * passes.to(REAL)
                    is_out = (
                        box.excludes(variable, value) & passes if channels.with_laws else value > box.high[variable]
                    )
                    has_left.set(has_left | is_out)


class _PairedFactored(factored.Factored):
    """The factored search. Both paths find their outcomes before either fires."""

    box: _SharedBox

    def __init__(self, box: _SharedBox, changes: PaddedChanges) -> None:
        super().__init__(box, changes, None, follows_box=True)
        self._chosen, self._loose_laws = (self.k.array(name, 2, np.int64) for name in ("chosen", "loose laws"))
        """For each path, what is to fire and which law's ceiling has proved too high, or -1."""

    def advance(self, should_switch: Callable[[], Value]) -> None:
        k, run, box = self.k, self.run, self.box
        mirror = k.table("factored mirror", [0.0, 1.0]).load(0, 2)
        with k.loop() as loop:
            self._rebuild_if_inexact()
            loop.exit_if(box.must_return(self._total))
            loop.exit_if(should_switch())
            waits = log_of_normal(abs(mirror - run.random.positive_uniform())) / abs(self._total)
            box.clocks.store(0, box.clocks.load(0, 2) - waits, 2)
            share = run.random.uniform()
            for path, own in enumerate((share, _LARGEST_UNIFORM - share)):
                self._chosen[path] = self._loose_laws[path] = -1
                with k.when(box.clocks[path] <= run.horizon):
                    self._propose(path, own * self._total)
                    box.waste.set((box.waste + 1 - _TRIALS_PER_FIRING * (self._chosen[path] >= 0)).max(0.0))
            for path in _PATHS:
                self._settle(path)
            run.spend(2 * factored.TRIAL_COST)

    @subroutine(inline=True)
    def _propose(self, path: Value, start: Value) -> None:
        k, box, point = self.k, self.box, self.k.variable(start)
        row, position = self._find_term(point)
        term = self._first[row] + position
        point.set(abs(point))
        outcome = k.variable(self._outcomes.start[term])
        with k.either((row == self._law_row) & bool(self.channels.with_laws)) as (if_law, if_mass_action):
            with if_law, k.when(~(point < box.floor[position])):
                exact, least = box.law_value(path, position), POOR_ACCEPTANCE * box.ceiling[position]
                with k.when(~(point < exact)):
                    with k.when(exact < least), k.when(box.law_value(box.first + box.last - path, position) < least):
                        self._loose_laws[path] = position
                    k.leave()
            with if_mass_action:
                pairs = box.value(path, self._hub[row]) * (box.value(path, self._partner[term]) - self._same[term])
                self._reject_if(~(point < self._rate[term] * pairs))
                outcome.set(self._outcomes.find(term, outcome.get(), point, pairs))
        self._chosen[path] = outcome

    def _find_term(self, point: Variable) -> tuple[Value, Value]:
        """Return the row and position of the term in which `point` falls, and reduce `point` to the offset in it."""
        row, position = self.k.variable(0), self.k.variable(0)
        with self.k.either(point < self._row_sum[0]) as (if_first, if_other):
            with if_first:
                position.set(self._term_alone[self._first_row.find(point)[0]])
            with if_other:
                for variable, found in zip((row, position), self._find_in_other_rows(point), strict=True):
                    variable.set(found)
        return row.get(), position.get()

    def _settle(self, path: int) -> None:
        """Emit code that fires a path's outcome, and renews the bounds that are broken or loose."""
        k, box, outcome, values = self.k, self.box, self._chosen[path], self.box.paths[path]

        def follow(variable: Value) -> None:
            with k.when(box.excludes(variable, values[variable])):
                self._recentre(variable)

        with k.when(outcome >= 0):
            self.run.firings_left -= 1
            with self.channels.changes.each(self._outcomes.channel[outcome]) as (variable, by):
                values[variable] += by
                if not self.channels.with_laws:
                    follow(variable)
            if self.channels.with_laws:  # a law must not see half a firing
                with self.channels.changes.each(self._outcomes.channel[outcome]) as (variable, _):
                    follow(variable)
        if self.channels.with_laws:
            with k.when(self._loose_laws[path] >= 0), box.law_variables.each(self._loose_laws[path]) as (variable,):
                self._narrow(variable)

    def _centre(self, variable: Value) -> None:
        self.box.take_greater(variable)
        super()._centre(variable)
