"""Enforces the limits on counts, firings and rate constants. A method only counts `firings_left` down."""

import math

from rxn.compiler.abi import Status
from rxn.compiler.driver.run import Run
from rxn.compiler.expressions.lowering import lower
from rxn.compiler.ir import INT, Value, subroutine
from rxn.compiler.plan.initial_rules import AMOUNT, IS_ROUNDED, is_count, nearest_count
from rxn.compiler.plan.plan import Plan, Semantics
from rxn.dsl.model.model import MAX_MOLECULES

_ROOMY = MAX_MOLECULES / 2
"""Fuel is granted as if some count were this large already, so the driver may raise any count up to it."""


def is_rate(value: Value) -> Value:
    return (value >= 0) & (value < math.inf)


def as_count(plan: Plan, value: Value, is_rounded: Value) -> tuple[Value, Value]:
    """The nearest count, and whether it may stand for `value`."""
    if not plan.is_discrete:
        return value, is_rate(value) if plan.semantics is Semantics.LANGEVIN else value == value
    leaves = {AMOUNT: value, IS_ROUNDED: is_rounded}
    whole, is_valid = lower(value.k, [nearest_count(AMOUNT), is_count(AMOUNT, IS_ROUNDED)], leaves.__getitem__)
    return whole, is_valid != 0


class Limits:
    def __init__(self, run: Run) -> None:
        self.k, self.run = run.k, run
        plan = run.plan
        changes = [
            *(channel.change for channel in plan.channels),
            *(deferred.now for deferred in plan.deferred_firings),
        ]
        self._most_gained = max((by for change in changes for _, by in change if by > 0), default=1)
        self._constants = self.k.columns(
            "rate constants", [list(plan.rate_constants), list(plan.rate_constants.values())]
        )

    @property
    def firings(self) -> Value:
        return self.run.next_check - self.run.firings_left

    def reset(self) -> None:
        self.run.next_check.set(0)
        self.run.firings_left.set(0)

    def note(self, count: Value) -> None:
        """Allow for a count that the driver has set."""
        with self.k.when(count > _ROOMY, rarely=True):
            self.run.check_limits_soon()

    @subroutine()
    def check(self) -> None:
        k, run = self.k, self.run
        firings, largest = self.firings, k.variable(_ROOMY)
        run.fail_if(firings > run.job.max_firings, Status.TOO_MANY_FIRINGS)
        with (
            run.everywhere(),
            k.range(0, run.plan.counts * (run.plan.semantics is not Semantics.DETERMINISTIC)) as species,
        ):
            run.fail_if(run.count(species) > float(MAX_MOLECULES), Status.COUNT_TOO_LARGE, species)
            largest.set(largest.max(run.count(species)))
        safe = (MAX_MOLECULES - largest.to(INT)) // self._most_gained
        run.firings_left.set(safe.min(run.job.max_firings - firings) + 1)
        self.run.next_check.set(firings + run.firings_left)

    def check_rate_constants(self) -> None:
        index, reaction = self._constants
        with self.k.range(0, len(self.run.plan.rate_constants)) as n:
            self.run.fail_if(~is_rate(self.run.values[index[n]]), Status.BAD_RATE, reaction[n])
