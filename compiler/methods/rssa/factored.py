"""RSSA's factored search: tight bounds, each cheap to move. It is best for counts near zero.

The total of the upper bounds (ceilings) is factored as in partial-propensity methods (see `factoring`). A row's weight
is the ceiling of its hub times the sum of rate * ceiling over its terms. Each custom law is a term of its own, in a row
whose hub is 1. One uniform number picks the row, the term and the channel, and decides acceptance.

The first row has the channels with at most one reactant (see `first_row`), and follows the counts exactly. In the other
rows a count may have many terms, so its ceiling rises only when it is passed, and falls only when its rejections have
cost more than an update. A count that flickers between 0 and 1 then costs those rows next to nothing. If the user gives
widths, all rows follow the intervals instead.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from itertools import accumulate

import numpy as np

from rxn.compiler.abi import Tally
from rxn.compiler.ir import Value, Variable, subroutine
from rxn.compiler.ir.random import Streams
from rxn.compiler.methods.rssa.box import POOR_ACCEPTANCE, Box
from rxn.compiler.methods.rssa.factoring import Row, Term, factor
from rxn.compiler.methods.rssa.first_row import FirstRow
from rxn.compiler.methods.rssa.outcomes import Outcomes
from rxn.compiler.methods.rssa.padded import PaddedChanges
from rxn.compiler.methods.rssa.widths import WIDTH, Widths
from rxn.compiler.methods.stepping import tally_search
from rxn.compiler.structures.running_list import MAX_ROUNDING
from rxn.compiler.structures.wide_tree import Forest, depth_of

TRIAL_COST, UPDATE_COST = 30, 10
_HEADROOM = 1 / 16
"""The distance from a count to its new ceiling, as a fraction of the count."""
_PATIENCE = 1
"""What the rejections of a ceiling may cost before it is lowered, in units of one update of it."""
_BATCH = 32


class Factored:
    """The trials of the factored search, which `Rssa` drives."""

    def __init__(self, box: Box, changes: PaddedChanges, widths: Widths | None, follows_box: bool = False) -> None:
        """With `follows_box`, as with the user's `widths`, every ceiling is the top of its count's interval."""
        self.k, self.run, self.box, self.channels = box.k, box.run, box, box.channels
        k, run, channels = self.k, self.run, self.channels
        self._widths, self._follows_box = widths, follows_box or bool(widths)
        self._has_intervals = self._follows_box or bool(channels.with_laws)
        pairs = {n: pair for n, pair in enumerate(channels.pairs) if n not in channels.law_numbers}
        self._rows = factor(pairs, run.one)
        self._law_row = len(self._rows)
        self._rows.append(Row(run.one, [Term(run.one, [number]) for number in channels.with_laws]))
        sizes = [0, *(len(row.terms) for row in self._rows[1:])]  # the first row has a tree of its own
        self._forest = Forest(k, "factored sums", [len(self._rows), *sizes])
        self._top_depth = depth_of(len(self._rows))
        self._first_row = FirstRow(run, changes.width)
        self._lay_out_terms(changes)
        self._lay_out_uses()
        self._ceiling = k.array("ceilings", run.sinks.stop)
        self._term_alone = k.array("terms in the first row", run.one + 1, np.int32)
        self._waste = k.array("ceiling waste", run.sinks.stop)
        """The work that each ceiling's rejections have taken since it was set."""
        self._streams = Streams(k, "factored streams")
        self._waits, self._points = k.array("factored waits", _BATCH), k.array("factored points", _BATCH)
        self._used = k.scalar("draws used", np.int64)
        self._narrowing = k.array("narrowing", run.plan.variables)
        """Scales each margin, where bounds have proved loose."""
        self._row_sum, self._row_peak = k.records("row sums", len(self._rows), [("sum", float), ("peak", float)])
        self._total, self._peak = k.scalar("factored total"), k.scalar("peak")
        self._updates = k.scalar("updates", np.int64)
        self._is_drawn = k.scalar("is drawn", np.int64)

    def _lay_out_terms(self, changes: PaddedChanges) -> None:
        k, run, rows = self.k, self.run, self._rows
        terms = [term for row in rows for term in row.terms]
        firsts = [0, *accumulate(len(row.terms) for row in rows)]
        depths = [depth_of(len(row.terms)) for row in rows]
        self._hub, self._root, self._depth, self._first, self._size = k.columns(
            "rows", [[row.hub for row in rows], self._forest.roots[1:], depths, firsts[:-1], np.diff(firsts)]
        )
        self._term_count = firsts[self._law_row]
        same = [term.partner == row.hub != run.one for row in rows for term in row.terms]
        self._partner, self._same = k.columns("terms", [[term.partner for term in terms], same])
        self._outcomes, self._gains = Outcomes(self.channels, terms, changes), changes.gains
        self._rate = k.array("term rates", len(terms))

    def _lay_out_uses(self) -> None:
        """Build the tables of the terms, the row and the laws that each variable is in."""
        k, size, rows = self.k, self.run.sinks.stop, self._rows
        row_of = [-1] * size
        uses: list[list[tuple[int, int, bool]]] = [[] for _ in row_of]
        for number, row in enumerate(rows[1 : self._law_row], 1):
            row_of[row.hub] = number
            for position, term in enumerate(row.terms):
                uses[term.partner].append((number, position, term.partner == row.hub))
        updates = [len(terms) + (row >= 0) for terms, row in zip(uses, row_of, strict=True)]
        self._row_of, self._update_count = k.columns("row of", [row_of, updates])
        self._uses = k.lists("uses", uses, fields=3)
        laws: list[list[int]] = [[] for _ in row_of]
        for law, variables in enumerate(self.box.law_reads):
            for variable in variables:
                laws[variable].append(law)
        self._laws = k.lists("law readers", laws)

    def start(self) -> None:
        """Sum the rate constants of each term, and reset the narrowing of the intervals."""
        k = self.k
        with k.range(0, self._term_count) as term:
            self._rate[term] = self._outcomes.sum_rates(term)
        with k.range(0, self.run.plan.variables) as variable:
            self._narrowing[variable] = 1.0
        with k.range(0, len(self._rows[0].terms)) as term:
            variable = self._partner[term]
            self._first_row.rate[variable] = self._rate[term]
            self._first_row.start[variable], self._term_alone[variable] = self._outcomes.start[term], term
        self._streams.seed(self.run.random)
        self._used.set(_BATCH)

    @subroutine()
    def rebuild(self) -> None:
        k, box = self.k, self.box
        self._forest.clear()
        self._first_row.clear()
        with k.range(0, len(self._rows)) as row:
            self._row_sum[row] = self._row_peak[row] = 0.0
        with k.range(0, self.run.sinks.stop) as variable:
            self._waste[variable] = 0.0
            self._ceiling[variable] = (self._update_count[variable] > 0).select(0.0, math.inf)
        for scalar in (self._total, self._peak, box.faulty):
            scalar.set(0)
        self._ceiling[self.run.one] = 1.0
        self._set_in_first_row(self.run.one, 1.0)
        with k.range(0, box.read_count) as n:
            if self._has_intervals:
                self._centre(box.read[n])
            self._follow(box.read[n])
        with k.range(0, len(self.channels.with_laws)) as law:
            self._add(k.value(self._law_row), law, box.bound(law))
        self._updates.set(0)
        self.run.spend(self._term_count // 4 + 2 * self.run.one)
        self.run.tally(Tally.REBUILDS)

    def resume(self) -> None:
        self._is_drawn.set(0)

    @subroutine()
    def changed(self, variable: Value) -> None:
        """Update every bound that the present value of a variable has outdated."""
        self._follow(variable)
        self._recentre_if_outside(variable)

    @subroutine()
    def _recentre(self, variable: Value) -> None:
        """Centre a variable's interval on its value, and update every bound that depends on it."""
        self._narrowing[variable] = (2 * self._narrowing[variable]).min(1.0)
        self._centre(variable)
        if self.channels.with_laws:
            with self._laws.each(variable) as (law,):
                before = self.box.ceiling[law]
                self._add(self.k.value(self._law_row), law, self.box.bound(law) - before)

    def advance(self, should_switch: Callable[[], Value]) -> None:
        k, run = self.k, self.run
        with k.loop() as loop:
            with k.when(self._is_drawn == 0):
                self._rebuild_if_inexact()
                with k.when(self._used == _BATCH, rarely=True):
                    self._draw_batch()
                is_sound = (self._total < math.inf) & (self.box.faulty == 0)
                run.next.set(is_sound.select(run.time + self._waits[self._used] / abs(self._total), math.nan))
                self._used += 1
            self._is_drawn.set(1)
            loop.exit_if(~(run.next <= run.horizon) | (run.job.budget <= 0))
            self._is_drawn.set(0)
            run.time.set(run.next)
            run.spend(TRIAL_COST)
            run.tally(Tally.TRIALS)
            self._trial()
            loop.exit_if((run.firings_left <= 0) | run.watched() | should_switch())

    def _rebuild_if_inexact(self) -> None:
        with self.k.when(self._peak * self._updates > MAX_ROUNDING * self._total, rarely=True):
            self.rebuild()

    @subroutine()
    def _draw_batch(self) -> None:
        with self._streams.drawing() as streams, self.k.range(0, _BATCH, Streams.COUNT) as first:
            self._waits.store(first, streams.exponential(), Streams.COUNT)
            self._points.store(first, streams.positive_uniform(), Streams.COUNT)
        self._used.set(0)

    @subroutine(inline=True)
    def _trial(self) -> None:
        k, values = self.k, self.run.values
        point = k.variable(self._points[self._used - 1] * self._total)
        term, start, pairs = k.variable(0), k.variable(0), k.variable(0.0)
        with k.either(point < self._row_sum[0]) as (if_first, if_other):
            with if_first:
                variable, first_outcome = self._first_row.find(point)
                tally_search(self.run, 1 + self._first_row.depth)
                term.set(self._term_alone[variable])
                start.set(first_outcome)
                pairs.set(values[variable])
                self._test(k.value(0), term, point, self._first_row.rate[variable], pairs)
            with if_other:
                row, position = self._find_in_other_rows(point)
                term.set(self._first[row] + position)
                start.set(self._outcomes.start[term])
                with k.either((row == self._law_row) & bool(self.channels.with_laws)) as (if_law, if_mass_action):
                    with if_law:
                        self._test_law(position, abs(point))
                        point.set(-1.0)  # which falls in the first outcome, and a law has no other
                    with if_mass_action:
                        pairs.set(values[self._hub[row]] * (values[self._partner[term]] - self._same[term]))
                        self._test(row, term, point, self._rate[term], pairs)
        outcome = self._outcomes.find(term, start, point, pairs)
        self.run.firings_left -= 1
        self.run.tally_channel(self._outcomes.channel[outcome])
        if self._outcomes.has_long:
            with k.when(self._outcomes.is_long[outcome] != 0):
                self.channels.fire(self._outcomes.channel[outcome])
                with self.channels.changes.each(self._outcomes.channel[outcome]) as (variable, _):
                    self.changed(variable)
                k.leave()
        self._fire(self._outcomes.changes(outcome))

    def _fire(self, changes: list[tuple[Value, Value]]) -> None:
        """Apply all the changes, since a law must not see half a firing, and then update the bounds."""
        k, values = self.k, self.run.values
        counts = [values[variable] + amount for variable, amount in changes]
        for (variable, _), count in zip(changes, counts, strict=True):
            values[variable] = count
        if changes and not self._follows_box:
            if any(term.partner != self.run.one for term in self._rows[0].terms):
                self._add_to_first_row(changes)
            for variable, _ in changes[: self._gains]:  # what has just been made may soon react
                self._outcomes.prefetch(self._first_row.start[variable])
            for (variable, _), count in zip(changes, counts, strict=True):
                with k.when(count > self._ceiling[variable], rarely=True):
                    self._renew_ceiling(variable)
        for variable, _ in changes:
            self._recentre_if_outside(variable)

    def _follow(self, variable: Value) -> None:
        """Bring the first row up to date with a count, and raise its ceiling if need be."""
        if not self._follows_box:
            with self.k.when(variable < self.run.plan.counts):
                count = self.run.values[variable]
                with self.k.when(count != self._first_row.count[variable]):
                    self._set_in_first_row(variable, count)
                with self.k.when(count > self._ceiling[variable]):
                    self._renew_ceiling(variable)

    @subroutine()
    def _renew_ceiling(self, variable: Value) -> None:
        count = self.run.values[variable]
        self._waste[variable] = 0.0
        self._set_ceiling(variable, count + self.k.intrinsic("floor", _HEADROOM * count))
        self.run.tally(Tally.BOUND_UPDATES)

    @subroutine()
    def _charge_rejection(self, row: Value, term: Value, point: Value) -> None:
        """Charge a rejection to the ceiling that caused it, and lower that if it has cost enough."""
        hub, partner = self._hub[row], self._partner[term]
        without_partner = self._rate[term] * self._ceiling[hub] * (self.run.values[partner] - self._same[term])
        variable = (point < without_partner).select(hub, partner)
        self._waste[variable] += TRIAL_COST
        updates = self._update_count[variable]
        with self.k.when((self._waste[variable] > _PATIENCE * UPDATE_COST * updates) & (updates > 0)):
            self._renew_ceiling(variable)

    def _find_in_other_rows(self, point: Variable) -> tuple[Value, Value]:
        """Return the row and position of the term in which `point` falls, and reduce `point` to the offset in it."""
        point -= self._row_sum[0]
        row = self._forest.find(0, self._top_depth, point)
        self._reject_if((row == 0) | (row >= len(self._rows)))
        hub_ceiling = self._ceiling[self._hub[row]]
        point.set(point / hub_ceiling)
        position = self._forest.find(self._root[row], self._depth[row], point)
        point *= hub_ceiling
        tally_search(self.run, 1 + self._top_depth + self._depth[row])
        self._reject_if(position >= self._size[row])
        return row, position

    def _test(self, row: Value, term: Value, point: Variable, rate: Value, pairs: Value) -> None:
        """End the trial unless `point` is below the propensity of a term."""
        point.set(abs(point))  # below zero by rounding, it would pass any test
        with self.k.when(~(point < rate * pairs)):
            if self._follows_box:
                self._narrow_if_idle(pairs, self._hub[row], self._partner[term])
            else:
                self._charge_rejection(row, term, point)
            self.k.leave()

    def _recentre_if_outside(self, variable: Value) -> None:
        if self._has_intervals:
            with self.k.when(self.box.is_outside(variable)):
                self._recentre(variable)

    def _reject_if(self, condition: Value) -> None:
        with self.k.when(condition):
            self.k.leave()

    def _test_law(self, law: Value, point: Value) -> None:
        k, box = self.k, self.box
        with k.when(~(point < box.floor[law])):
            exact = self.channels.law_value(law)
            with k.when(~(point < exact)):
                with k.when(exact < POOR_ACCEPTANCE * box.ceiling[law]):
                    with box.law_variables.each(law) as (variable,):
                        self._narrow(variable)
                k.leave()

    def _narrow_if_idle(self, pairs: Value, *factors: Value) -> None:
        """Narrow the intervals of missing reactants.

        With the user's widths, a fast reaction that cannot fire may have a positive bound, and would take every trial.
        """
        for variable in factors:
            with self.k.when((pairs == 0) & (self.run.values[variable] <= 1) & (variable != self.run.one)):
                self._narrow(variable)

    def _narrow(self, variable: Value) -> None:
        self._narrowing[variable] *= 0.25
        self._recentre(variable)

    @subroutine(inline=True)
    def _centre(self, variable: Value) -> None:
        """Centre a variable's interval. If only laws follow intervals, a variable in no law gets no limit."""
        margin = self._widths.margin(variable) if self._widths else WIDTH * self.run.values[variable]
        margin = self.k.intrinsic("floor", margin * self._narrowing[variable])
        if not self._follows_box:
            margin = (self._laws.starts[variable] == self._laws.starts[variable + 1]).select(math.inf, margin)
        self.box.centre(variable, margin)
        self.run.tally(Tally.BOUND_UPDATES)
        if self._follows_box:
            with self.k.when(variable < self.run.plan.counts):
                self._set_in_first_row(variable, self.box.high[variable])
                with self.k.when(self._update_count[variable] > 0):
                    self._set_ceiling(variable, self.box.high[variable])

    @subroutine()
    def _set_in_first_row(self, variable: Value, count: Value) -> None:
        self._add_to_first_row([(variable, count - self._first_row.count[variable])])

    def _add_to_first_row(self, changes: list[tuple[Value, Value]]) -> None:
        rise = reduce(operator.add, self._first_row.add(changes))
        self._row_sum[0] += rise
        self._add_to_total(rise, self._row_sum[0], len(changes))

    @subroutine(inline=True)
    def _set_ceiling(self, variable: Value, ceiling: Value) -> None:
        k, before, row = self.k, self._ceiling[variable], self._row_of[variable]
        self._reject_if(ceiling == before)
        self._ceiling[variable] = ceiling
        with k.when(row >= 0):
            self._add_to_top(row, (ceiling - before) * self._row_sum[row], ceiling)
        with self._uses.each(variable) as (row, position, same):
            rise = (ceiling - same).max(0.0) - (before - same).max(0.0)
            self._add(row, position, rise * self._rate[self._first[row] + position])

    def _add(self, row: Value, position: Value, amount: Value) -> None:
        self._forest.add(self._root[row], self._depth[row], position, amount)
        self._row_sum[row] += amount
        self._row_peak[row] = self._row_peak[row].max(self._row_sum[row])
        hub_ceiling = self._ceiling[self._hub[row]]
        with self.k.when(hub_ceiling > 0):
            self._add_to_top(row, amount * hub_ceiling, hub_ceiling)

    def _add_to_top(self, row: Value, amount: Value, hub_ceiling: Value) -> None:
        self._forest.add(0, self._top_depth, row, amount)
        self._add_to_total(amount, self._row_peak[row] * hub_ceiling)

    def _add_to_total(self, amount: Value, peak: Value, updates: int = 1) -> None:
        """Add to the total, and track its error: at most one rounding error of its peak for each update."""
        self._total += amount
        self._peak.set(self._peak.max(self._total.max(peak)))
        self._updates += updates
        self.run.spend(UPDATE_COST * updates)
