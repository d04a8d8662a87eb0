"""The limits on counts, firings and rate constants, at no cost to a method but the `fuel` that it counts down."""

import math

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import INT, Value, subroutine
from rxn.compiler.job import Status
from rxn.compiler.plan import Plan, Reading
from rxn.dsl.model import MOST_MOLECULES, WHOLE_TOLERANCE

_ROOMY = MOST_MOLECULES / 2
"""Fuel is granted as if some count were this large already, so the driver may raise any count up to it."""


def is_rate(value: Value) -> Value:
    return (value >= 0) & (value < math.inf)


def as_count(plan: Plan, value: Value, is_rounded: Value) -> tuple[Value, Value]:
    """The nearest count, and whether it may stand for `value`."""
    if not plan.is_discrete:
        return value, is_rate(value) if plan.reading is Reading.LANGEVIN else value == value
    whole = value.k.intrinsic("round", value) + 0.0
    is_near = (abs(value - whole) <= WHOLE_TOLERANCE * whole.max(1e-3)) | is_rounded
    return whole, is_near & (whole >= 0) & (whole <= float(MOST_MOLECULES))


class Limits:
    def __init__(self, run: Run) -> None:
        self.k, self.run = run.k, run
        plan = run.plan
        changes = [*(channel.change for channel in plan.channels), *(handover.now for handover in plan.handovers)]
        self._most_gained = max((by for change in changes for _, by in change if by > 0), default=1)
        self._constants = self.k.columns(
            "rate constants", [list(plan.rate_constants), list(plan.rate_constants.values())]
        )

    @property
    def firings(self) -> Value:
        return self.run.granted - self.run.fuel

    def reset(self) -> None:
        self.run.granted.set(0)
        self.run.fuel.set(0)

    def note(self, count: Value) -> None:
        """Allow for a count that the driver has set."""
        with self.k.when(count > _ROOMY, rarely=True):
            self.run.check_limits_soon()

    @subroutine()
    def refuel(self) -> None:
        k, run = self.k, self.run
        firings, largest = self.firings, k.variable(_ROOMY)
        run.fail_if(firings > run.job.max_firings, Status.TOO_MANY_FIRINGS)
        with run.everywhere(), k.range(0, run.plan.counts * (run.plan.reading is not Reading.DETERMINISTIC)) as species:
            run.fail_if(run.count(species) > float(MOST_MOLECULES), Status.COUNT_TOO_LARGE, species)
            largest.set(largest.max(run.count(species)))
        safe = (MOST_MOLECULES - largest.to(INT)) // self._most_gained
        run.fuel.set(safe.min(run.job.max_firings - firings) + 1)
        self.run.granted.set(firings + run.fuel)

    def check_rate_constants(self) -> None:
        index, reaction = self._constants
        with self.k.range(0, len(self.run.plan.rate_constants)) as n:
            self.run.fail_if(~is_rate(self.run.values[index[n]]), Status.BAD_RATE, reaction[n])
