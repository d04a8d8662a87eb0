"""Enforces the limits on counts, firings and rate constants. A method only counts `firings_left` down."""

import math

from rxn.compiler.abi import Status
from rxn.compiler.driver.run import Run
from rxn.compiler.expressions.lowering import lower
from rxn.compiler.ir import INT, Value, subroutine
from rxn.compiler.plan.initial_rules import AMOUNT, IS_ROUNDED, is_count, nearest_count
from rxn.compiler.plan.plan import Plan, Semantics
from rxn.dsl.model.model import MAX_MOLECULES

ASSUMED_COUNT = MAX_MOLECULES / 2
"""Firings are allowed as if some count were this large already, so the driver may raise any count up to it."""


def is_rate(value: Value) -> Value:
    """Return whether `value` is finite and not negative."""
    return (value >= 0) & (value < math.inf)


def as_count(plan: Plan, value: Value, is_rounded: Value) -> tuple[Value, Value]:
    """Return the count nearest to an amount that an event gives, and whether that count may stand for it."""
    if not plan.is_discrete:
        return value, is_rate(value) if plan.semantics is Semantics.LANGEVIN else value == value
    leaves = {AMOUNT: value, IS_ROUNDED: is_rounded}
    whole, is_valid = lower(value.k, [nearest_count(AMOUNT), is_count(AMOUNT, IS_ROUNDED)], leaves.__getitem__)
    return whole, is_valid != 0


class Limits:
    """Emits the checks, and allows the method as many firings as cannot pass a limit before the next check."""

    def __init__(self, run: Run) -> None:
        self.k, self.run = run.k, run
        plan = run.plan
        changes = [
            *(channel.change for channel in plan.channels),
            *(deferred.now for deferred in plan.deferred_firings),
        ]
        self._max_gain = max((by for change in changes for _, by in change if by > 0), default=1)
        self._constants = self.k.columns(
            "rate constants", [list(plan.rate_constants), list(plan.rate_constants.values())]
        )

    @property
    def firings(self) -> Value:
        """The number of firings of the run so far."""
        return self.run.next_check - self.run.firings_left

    def reset(self) -> None:
        self.run.next_check.set(0)
        self.run.firings_left.set(0)

    def note(self, count: Value) -> None:
        """Emit code that brings the next check forward if the driver has set a very large count."""
        with self.k.when(count > ASSUMED_COUNT, rarely=True):
            self.run.check_limits_soon()

    @subroutine()
    def check(self) -> None:
        """Emit code that fails if a limit has been passed, and otherwise renews `run.firings_left`."""
        k, run = self.k, self.run
        firings, largest = self.firings, k.variable(ASSUMED_COUNT)
        run.fail_if(firings > run.job.max_firings, Status.TOO_MANY_FIRINGS)
        with (
            run.everywhere(),
            k.range(0, run.plan.counts * (run.plan.semantics is not Semantics.DETERMINISTIC)) as species,
        ):
            run.fail_if(run.count(species) > float(MAX_MOLECULES), Status.COUNT_TOO_LARGE, species)
            largest.set(largest.max(run.count(species)))
        safe = (MAX_MOLECULES - largest.to(INT)) // self._max_gain
        run.firings_left.set(safe.min(run.job.max_firings - firings) + 1)
        self.run.next_check.set(firings + run.firings_left)

    def check_rate_constants(self) -> None:
        index, reaction = self._constants
        with self.k.range(0, len(self.run.plan.rate_constants)) as n:
            self.run.fail_if(~is_rate(self.run.values[index[n]]), Status.BAD_RATE, reaction[n])
