"""Tau-leaping of a small model with one run in each SIMD lane, which falls back on the direct method in lanes.

Each run decides for itself when to leap. The lanes that leap and those that fire exactly take turns, in proportion to
their numbers. The turns change no run: a lane that waits is put back as it was, and its exact firings start from a
generator that its leaps have seeded.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from rxn.compiler.driver.evidence import Evidence
from rxn.compiler.driver.run import Method, Run
from rxn.compiler.ir import INT, Value, subroutine
from rxn.compiler.ir.elementary import next_up
from rxn.compiler.methods.approximate.error_estimate import ErrorEstimate
from rxn.compiler.methods.approximate.lane_leaper import LaneLeaper
from rxn.compiler.methods.approximate.leaper import Leap
from rxn.compiler.methods.costs import fastest_exact
from rxn.compiler.methods.exact import direct
from rxn.compiler.methods.jacobian import Jacobian
from rxn.compiler.plan.plan import Plan
from rxn.dsl.model.model import MAX_MOLECULES

_FIRST_STRETCH, _LONGEST_STRETCH = 8, 128
"""The exact firings before leaping is tried again, in leaps' worth. They double each time that it does not pay."""


def has_lanes(plan: Plan) -> bool:
    """Return whether the exact method to fall back on is the one that runs in SIMD lanes."""
    return fastest_exact(plan)[0] == "direct"


class LaneTau(Method):
    """Tau-leaping, with Euler leaps of a fixed length `tau` or adaptive leaps of second order."""

    def __init__(self, run: Run, leaper: LaneLeaper, tau: float | None = None) -> None:
        super().__init__(run)
        k, self._leaper, self._network, self._fixed = self.k, leaper, leaper.network, tau
        self._exact = None if tau else direct.build(run)
        self._break_even = 40 + 12 * self._network.size
        """The number of exact firings that cost as much as a leap, both in lanes."""
        self._exact_firings, self._stretch, self._has_leapt, self._is_under_way = (
            k.scalar(name, np.int64) for name in ("exact firings left", "stretch", "has leapt", "is under way")
        )
        """A run is under way if its last leap ended before the horizon."""
        self._debt = k.records("turns", 1, [("debt", np.int64)])[0].at(0)
        """The work that the leaping lanes owe the others."""
        if tau:
            self.evidence = Evidence(k, self.plan)
            leaper.errors = ErrorEstimate(self._network, Jacobian(run), self.evidence, True)

    def reseeded(self) -> None:
        for word in self._leaper.random.state:
            word.set(self.run.random.bits())
        for scalar in (self._exact_firings, self._has_leapt, self._is_under_way):
            scalar.set(0)
        self._stretch.set(_FIRST_STRETCH * self._break_even)
        if self._exact:
            self._exact.reseeded()

    def start(self) -> None:
        if self._exact:
            self._exact.start()

    def changed(self, variable: Value) -> None:
        if self._exact:
            self._exact.changed(variable)

    def resume(self) -> None:
        self._is_under_way.set(0)
        if self._leaper.errors:
            self._leaper.errors.rescale()
        if self._exact:
            self._exact.resume()

    def sampled(self, is_last: Value) -> None:
        if self._leaper.errors:
            self._leaper.errors.record(is_last)

    def advance(self) -> None:
        if not self._exact:
            self._step()
            return
        k, is_due = self.k, self._is_due()
        with k.when(is_due.any()):
            are_all_due = ~((self.run.live != 0) & ~is_due).any()
            self._debt.set(are_all_due.select(0, self._debt.max(0)))
            with k.when((self._debt == 0) | (is_due & (self._has_leapt == 0)).any()):
                self._step()
                k.leave()
        with self._setting_aside(is_due):
            self._fire_exactly(self._exact)

    def _is_due(self) -> Value:
        """Return the lanes whose next step is a leap, if that pays."""
        return (self.run.live != 0) & (self._exact_firings <= 0)

    def _count(self, lanes: Value) -> Value:
        return self.k.intrinsic("ctpop", lanes.mask(), kind=INT)

    @contextmanager
    def _setting_aside(self, lanes: Value) -> Iterator[None]:
        """Emit code that hides these lanes from the body, and afterwards undoes whatever it did to their runs."""
        k, run = self.k, self.run
        if k.width == 1:
            yield
            return
        scalars = [run.live, run.time, run.next, run.firings_left, run.next_check, self._exact_firings]
        scalars += [*run.random.state, *(run.values.at(variable) for variable in range(self.plan.variables))]
        kinds = (np.int64 if scalar.kind == INT else np.float64 for scalar in scalars)
        kept, budget = [k.scalar(f"set aside {n}", kind) for n, kind in enumerate(kinds)], run.job.budget.get()
        with k.when(lanes.any(), rarely=True):
            for scalar, copy in zip(scalars, kept, strict=True):
                copy.set(scalar)
            run.live.set(lanes.select(0, run.live))
        yield
        with k.when(lanes.any(), rarely=True):
            for scalar, copy in zip(scalars, kept, strict=True):
                scalar.set(lanes.select(copy, scalar))
            self._debt -= self._count(lanes) * (budget - run.job.budget)

    def _fire_exactly(self, exact: Method) -> None:
        k, run = self.k, self.run
        granted, next_check = run.firings_left.min(self._exact_firings), run.next_check.get()
        withheld = run.firings_left - granted
        run.firings_left.set(granted)
        exact.advance()
        self._exact_firings -= granted - run.firings_left
        if self.plan.bursts:  # a very large burst takes away the firings left, and so must those withheld be
            withdrawn = (run.next_check != next_check).select(withheld, 0)
            run.next_check -= withdrawn
            withheld -= withdrawn
        run.firings_left += withheld
        with k.when((is_due := self._is_due()).any(), rarely=True):  # the firing that was drawn is dropped
            run.next.set((is_due & (run.next == run.next)).select(run.time, run.next))

    @subroutine()
    def _step(self) -> None:
        """Emit a step of the lanes that are due. Each leaps, falls back, or meets the horizon or a faulty rate."""
        k, run, leaper = self.k, self.run, self._leaper
        has_arrived = self._is_due() & (run.time >= run.horizon)
        with k.when(has_arrived.any()):
            run.next.set(has_arrived.select(next_up(run.time), run.next))
            k.leave()
        total = leaper.evaluate()
        run.next.set((self._is_due() & ~(total < math.inf)).select(math.nan, run.next))
        leaper.choose(self._is_due() & (total < math.inf))
        critical_total = leaper.mark_critical()
        longest = self._fixed or self._fall_back_unless_it_pays(total, critical_total)
        run.spend(self._network.cost * k.width)
        leaps = leaper.is_chosen()
        with k.when(leaps.any() & (self._debt <= 0)):
            left, work = run.horizon - run.time, 12 * self._network.cost * k.width
            span = (left <= longest * (1 + 1e-9)).select(left, longest)
            self._finish(leaps, leaper.leap(span, critical_total, bool(self._fixed)))
            self._debt += self._count((run.live != 0) & ~leaps) * work * bool(self._exact)
            run.spend(work)

    def _fall_back_unless_it_pays(self, total: Value, critical_total: Value) -> Value:
        """Return each lane's longest leap. Only those in which it holds over `_break_even` firings stay chosen."""
        k, run, leaper = self.k, self.run, self._leaper
        is_chosen, longest = leaper.is_chosen(), k.variable(k.in_lanes(0.0))
        room = (self._is_under_way != 0).select(math.inf, run.horizon - run.time).min(1 / critical_total)
        leaper.choose(is_chosen & (total * room > self._break_even))
        with k.when(leaper.is_chosen().any()):
            longest.set(leaper.longest_step())
        pays = leaper.is_chosen() & (total * longest > self._break_even)
        with k.each_lane(is_chosen & ~pays):
            self._fall_back()
        self._has_leapt.set(pays.select(1, self._has_leapt))
        self._stretch.set(pays.select(_FIRST_STRETCH * self._break_even, self._stretch))
        leaper.choose(pays)
        return longest.get()

    def _fall_back(self) -> None:
        assert self._exact
        with self.k.when(self._has_leapt != 0):
            self._leaper.random.only(self.k.value(True))
            for word in self.run.random.state:
                word.set(self._leaper.random.bits())
            self._exact.reseeded()
        self._exact_firings.set(self._stretch)
        self._stretch.set((2 * self._stretch).min(_LONGEST_STRETCH * self._break_even))
        self._has_leapt.set(0)
        self._is_under_way.set(0)
        self.run.next.set(self.run.time)
        self._exact.resume()

    def _finish(self, lanes: Value, leap: Leap) -> None:
        """Emit code that counts the leaps' firings, advances the clocks, and passes deferred firings to the driver."""
        k, run, network = self.k, self.run, self._network
        largest = k.variable(k.in_lanes(0.0))
        for species in network.species():
            largest.set(largest.max(run.values[species]))
        run.firings_left -= leap.firings.min(2.0**60).to(INT)
        with k.each_lane(lanes & ~(largest <= float(MAX_MOLECULES))):
            run.check_limits_soon()
        reached = (leap.span >= run.horizon - run.time).select(run.horizon, (run.time + leap.span).min(run.horizon))
        run.time.set(lanes.select(reached, run.time))
        run.next.set(lanes.select(reached, run.next))
        self._is_under_way.set(lanes.select(reached < run.horizon, self._is_under_way))
        if self._leaper.errors:
            self._leaper.errors.propagate(leap.span)
        if self.plan.deferred_firings:
            with k.each_lane(leap.ending >= 0):
                run.values[self.plan.signal] = network.signal[k.own_element(leap.ending)]
