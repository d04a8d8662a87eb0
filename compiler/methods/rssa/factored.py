"""RSSA's factored search: narrow fluctuation intervals, each cheap to move. It is best for counts near zero.

The total of the upper bounds (ceilings) is factored as in partial-propensity methods (see `factoring`). A row's weight
is the ceiling of its hub times the sum of rate * ceiling over its terms. Each custom law is a term of its own, in a row
whose hub is 1. One uniform number picks the row, the term and the channel, and decides acceptance.

The first row has the channels with at most one reactant. Nearly every count has a term there, so it is kept out of the
tree of rows, and its code is written out for it alone.
"""

import math
from collections.abc import Callable
from itertools import accumulate

import numpy as np

from rxn.compiler.abi import Tally
from rxn.compiler.ir import INT, Value, Variable, subroutine
from rxn.compiler.methods.rssa.box import POOR_ACCEPTANCE, Box
from rxn.compiler.methods.rssa.factoring import Row, Term, factor
from rxn.compiler.methods.rssa.widths import WIDTH, Widths
from rxn.compiler.methods.stepping import tally_search
from rxn.compiler.structures.running_list import MAX_ROUNDING
from rxn.compiler.structures.wide_tree import Forest, depth_of

TRIAL_COST, UPDATE_COST = 30, 10
_COMPARED_AT_ONCE = 16


class Factored:
    """The trials of the factored search, which `Rssa` drives. An outcome is one of the channels that a term merges."""

    def __init__(self, box: Box, widths: Widths | None) -> None:
        self.k, self.run, self.box, self.channels = box.k, box.run, box, box.channels
        k, run, channels = self.k, self.run, self.channels
        self._widths, self._narrows = widths, bool(widths or channels.with_laws)
        pairs = {n: pair for n, pair in enumerate(channels.pairs) if n not in channels.law_numbers}
        self._rows = factor(pairs, run.one)
        self._law_row = len(self._rows)
        self._rows.append(Row(run.one, [Term(run.one, [number]) for number in channels.with_laws]))
        self._forest = Forest(k, "factored sums", [len(self._rows), *(len(row.terms) for row in self._rows)])
        self._top_depth = depth_of(len(self._rows))
        self._first_tree = self._forest.roots[1], depth_of(len(self._rows[0].terms))
        self._lay_out()
        self._ceiling = k.array("ceilings", run.one + 1)
        self._narrowing = k.array("narrowing", run.plan.variables)
        """Scales each margin, where bounds have proved loose."""
        self._row_sum, self._row_peak = k.records("row sums", len(self._rows), [("sum", float), ("peak", float)])
        self._total, self._peak = k.scalar("factored total"), k.scalar("peak")
        self._updates = k.scalar("updates", np.int64)
        self._is_drawn = k.scalar("is drawn", np.int64)

    def _lay_out(self) -> None:
        k, run, rows = self.k, self.run, self._rows
        terms = [term for row in rows for term in row.terms]
        firsts = [0, *accumulate(len(row.terms) for row in rows)]
        depths = [depth_of(len(row.terms)) for row in rows]
        self._hub, self._root, self._depth, self._first, self._size = k.columns(
            "rows", [[row.hub for row in rows], self._forest.roots[1:], depths, firsts[:-1], np.diff(firsts)]
        )
        starts = [0, *accumulate(len(term.channels) for term in terms)]
        self._term_count = firsts[self._law_row]
        self._partner, self._same, self._start, self._stop = k.columns(
            "terms",
            [
                [term.partner for term in terms],
                [term.partner == row.hub != run.one for row in rows for term in row.terms],
                starts[:-1],
                starts[1:],
            ],
        )
        outcomes = [run.plan.channels[number] for term in terms for number in term.channels]
        self._outcome_rate = k.table("outcome rates", [max(channel.rate, 0) for channel in outcomes])
        if run.plan.keeps_tallies:
            self._reaction = k.table("outcome reactions", [channel.reaction for channel in outcomes])
        self._changes = k.lists("outcome changes", [channel.change for channel in outcomes], fields=2)
        self._max_outcomes = max((len(term.channels) for term in terms), default=1)
        self._rate = k.array("term rates", len(terms))
        self._rate_up_to = k.array("rates up to", len(outcomes) + _COMPARED_AT_ONCE)
        row_of, term_alone = [-1] * (run.one + 1), [-1] * (run.one + 1)
        for position, term in enumerate(rows[0].terms):
            term_alone[term.partner] = position
        uses: list[list[tuple[int, int, bool]]] = [[] for _ in row_of]
        for number, row in enumerate(rows[1 : self._law_row], 1):
            row_of[row.hub] = number
            for position, term in enumerate(row.terms):
                uses[term.partner].append((number, position, term.partner == row.hub))
        self._row_of, self._term_alone = k.columns("row of", [row_of, term_alone])
        self._uses = k.lists("uses", uses, fields=3)
        laws = self.channels.law_numbers
        self._laws = k.lists("law readers", [[laws[n] for n in readers if n in laws] for readers in run.plan.readers])

    def start(self) -> None:
        """Sum the rate constants of each term, and reset the narrowing of the intervals."""
        k = self.k
        with k.range(0, self._term_count) as term:
            rate = k.variable(0.0)
            with k.range(self._start[term], self._stop[term]) as outcome:
                rate += self.run.values[self._outcome_rate[outcome]]
                self._rate_up_to[outcome] = rate
            self._rate[term] = rate
        with k.range(0, self.run.plan.variables) as variable:
            self._narrowing[variable] = 1.0

    @subroutine()
    def rebuild(self) -> None:
        k, box = self.k, self.box
        self._forest.clear()
        with k.range(0, len(self._rows)) as row:
            self._row_sum[row] = self._row_peak[row] = 0.0
        with k.range(0, self.run.one + 1) as variable:
            self._ceiling[variable] = 0.0
        for scalar in (self._total, self._peak, box.faulty):
            scalar.set(0)
        self._set_ceiling(k.value(self.run.one), k.value(1.0))
        with k.range(0, box.read_count) as n:
            self._centre(box.read[n])
        with k.range(0, len(self.channels.with_laws)) as law:
            self._add(k.value(self._law_row), law, box.bound(law))
        self._updates.set(0)
        self.run.spend(self._term_count // 4 + self.run.one)
        self.run.tally(Tally.REBUILDS)

    def resume(self) -> None:
        self._is_drawn.set(0)

    @subroutine()
    def recentre(self, variable: Value) -> None:
        """Centre a variable's interval on its value, and update every bound that depends on it."""
        if self._narrows:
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
                is_sound = (self._total < math.inf) & (self.box.faulty == 0)
                run.next.set(is_sound.select(run.time + run.random.exponential() / abs(self._total), math.nan))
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

    @subroutine(inline=True)
    def _trial(self) -> None:
        k, values = self.k, self.run.values
        point = k.variable(self.run.random.uniform() * self._total)
        row, position = self._find_term(point)
        self._reject_if(position >= self._size[row])
        term = self._first[row] + position
        point.set(abs(point))  # below zero by rounding, it would pass any test
        outcome = k.variable(self._start[term])
        with k.either((row == self._law_row) & bool(self.channels.with_laws)) as (if_law, if_mass_action):
            with if_law:
                self._test_law(position, point)
            with if_mass_action:
                pairs = values[self._hub[row]] * (values[self._partner[term]] - self._same[term])
                with k.when(~(point < self._rate[term] * pairs)):
                    self._narrow_if_idle(pairs, self._hub[row], self._partner[term])
                    k.leave()
                self._find_outcome(outcome, self._stop[term], point, pairs)
        self.run.firings_left -= 1
        if self.run.plan.keeps_tallies:
            self.run.tally_reaction(self._reaction[outcome])
        with self._changes.each(outcome) as (variable, by):
            values[variable] += by
            if not self.channels.with_laws:
                self._recentre_if_outside(variable)
        if self.channels.with_laws:  # a law must not see half a firing
            with self._changes.each(outcome) as (variable, _):
                self._recentre_if_outside(variable)

    def _find_term(self, point: Variable) -> tuple[Value, Value]:
        """Return the row and position of the term in which `point` falls, and reduce `point` to the offset in it."""
        k = self.k
        row, position = k.variable(0), k.variable(0)
        with k.either(point < self._row_sum[0]) as (if_first, if_other):
            with if_first:
                position.set(self._forest.find(*self._first_tree, point))
            with if_other:
                point -= self._row_sum[0]
                row.set(self._forest.find(0, self._top_depth, point))
                self._reject_if((row == 0) | (row >= len(self._rows)))
                hub_ceiling = self._ceiling[self._hub[row]]
                point.set(point / hub_ceiling)
                position.set(self._forest.find(self._root[row], self._depth[row], point))
                point *= hub_ceiling
        tally_search(self.run, (row == 0).select(1, 1 + self._top_depth) + self._depth[row])
        return row.get(), position.get()

    def _recentre_if_outside(self, variable: Value) -> None:
        with self.k.when(self.box.is_outside(variable)):
            self.recentre(variable)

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
        for variable in factors if self._widths else ():
            with self.k.when((pairs == 0) & (self.run.values[variable] <= 1) & (variable != self.run.one)):
                self._narrow(variable)

    def _narrow(self, variable: Value) -> None:
        self._narrowing[variable] *= 0.25
        self.recentre(variable)

    def _find_outcome(self, outcome: Variable, stop: Value, point: Value, pairs: Value) -> None:
        """Advance `outcome` to the channel in which `point` falls. The point is known to be below the term's total."""
        k = self.k
        left = k.variable(stop - outcome)
        if self._max_outcomes > _COMPARED_AT_ONCE:
            with k.loop() as loop:
                loop.exit_if(left <= _COMPARED_AT_ONCE)
                half = left >> 1
                outcome += (point < self._rate_up_to[outcome + half - 1] * pairs).select(0, half)
                left -= half
        if self._max_outcomes > 1:
            width = min(1 << (self._max_outcomes - 1).bit_length(), _COMPARED_AT_ONCE)
            is_passed = self._rate_up_to.load(outcome, width) * pairs <= point
            outcome += k.intrinsic("cttz", ~is_passed.mask(), kind=INT)

    @subroutine(inline=True)
    def _centre(self, variable: Value) -> None:
        margin = self._widths.margin(variable) if self._widths else WIDTH * self.run.values[variable]
        if self._narrows:
            margin *= self._narrowing[variable]
        self.box.centre(variable, self.k.intrinsic("floor", margin))
        self.run.tally(Tally.BOUND_UPDATES)
        with self.k.when(variable < self.run.plan.counts):
            self._set_ceiling(variable, self.box.high[variable])

    @subroutine(inline=True)
    def _set_ceiling(self, variable: Value, ceiling: Value) -> None:
        k, before = self.k, self._ceiling[variable]
        self._reject_if(ceiling == before)
        self._ceiling[variable] = ceiling
        term, row = self._term_alone[variable], self._row_of[variable]
        with k.when(term >= 0):
            amount = (ceiling - before) * self._rate[term]
            self._forest.add(*self._first_tree, term, amount)
            self._row_sum[0] += amount
            self._add_to_total(amount, self._row_sum[0])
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
        self._add_to_top(row, amount * hub_ceiling, hub_ceiling)

    def _add_to_top(self, row: Value, amount: Value, hub_ceiling: Value) -> None:
        self._forest.add(0, self._top_depth, row, amount)
        self._add_to_total(amount, self._row_peak[row] * hub_ceiling)

    def _add_to_total(self, amount: Value, peak: Value) -> None:
        """Add to the total, and track its error: at most one rounding error of its peak for each update."""
        self._total += amount
        self._peak.set(self._peak.max(self._total.max(peak)))
        self._updates += 1
        self.run.spend(UPDATE_COST)
