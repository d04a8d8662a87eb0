"""Runs for multilevel splitting. Each starts from a stored state, and ends at the target, a level or the end time.

The target is a `stop when`, so it is seen at its true instant. Four parameters are added to the model, the
`Slots` below, so that they are saved and restored with the rest of a run's state.
"""

from dataclasses import replace
from enum import IntEnum
from functools import reduce
from typing import NamedTuple

from rxn.compiler.driver.loop import Driver
from rxn.compiler.driver.run import Method
from rxn.compiler.estimators.observables import (
    MARK,
    STOPS,
    MethodRequest,
    observable_name,
    observables,
    with_observables,
)
from rxn.compiler.ir import subroutine
from rxn.compiler.methods.choice import Choice
from rxn.compiler.pipeline import Variant
from rxn.compiler.plan.plan import Plan, constant
from rxn.dsl.errors import error_at
from rxn.dsl.model.checks.network import Dependence
from rxn.dsl.model.maths.expressions import TIME, ZERO, Expr, apply, fold, number, substitute, symbol, total
from rxn.dsl.model.model import Event, Formula, Model, Parameter


class Outcome(IntEnum):
    """How a run ended: with neither the level nor the target reached, past the level, or at the target."""

    FAILED = 0
    PASSED = 1
    HIT = 2


class Slots(NamedTuple):
    """The indices, among a run's values, of the four that splitting keeps."""

    outcome: int
    peak: int
    """The highest level so far. The driver is called only above it."""
    goal: int
    """The run has passed once its level is above this."""
    clock: int
    """The time at which the driver last acted, and at which the level is evaluated."""


SLOT_NAMES = OUTCOME, PEAK, GOAL, _ = [MARK + name for name in Slots._fields]
"""The names of those parameters."""


def slots(plan: Plan) -> Slots:
    """Return where a plan made by this module keeps the values of splitting."""
    return Slots(*(index for index, _ in plan.events[-1].assignments))


def splitting_kernel(choice: Choice, requested: MethodRequest) -> Choice:
    """Return the kernel for splitting. The model observes the target, and may observe a level function too."""
    model = choice.plan.model
    target, *given = observables(model)
    watching = _watching(choice, requested, target, given[0] if given else level_function(model, target))
    return replace(watching, plan=watching.plan.with_states())


def counting(choice: Choice, requested: MethodRequest) -> Choice:
    """Return a kernel that watches for the target with no level function, which suits any model."""
    return _watching(choice, requested, observables(choice.plan.model)[0], ZERO)


def _watching(choice: Choice, requested: MethodRequest, target: Expr, level: Expr) -> Choice:
    model = choice.plan.model
    if STOPS.is_in(model) and Dependence(model, [TIME])(target):
        hint = "for the chance that a condition holds at the end, take its mean"
        raise error_at(None, "a target cannot depend on time in a model with 'stop when'", hint)
    assignments = ((OUTCOME, number(Outcome.HIT)), *((name, symbol(name)) for name in SLOT_NAMES[1:]))
    model = replace(
        with_observables(model, [level]),
        parameters=(*model.parameters, *(Parameter(name, ZERO) for name in SLOT_NAMES)),
        events=(*model.events, Event("stop", target, assignments)),
    )
    choice = requested.choose(model)
    plan = choice.plan
    if level is not ZERO:
        plan = replace(plan, watch=plan.watch + apply(">", _level(plan), constant(slots(plan).peak)))
    return Variant(plan, choice.method, choice.options, choice.reason, driver=_SplittingDriver)


def _level(plan: Plan) -> Expr:
    """Return the level function with time frozen between firings, so that the method and the driver agree on it."""
    return substitute(plan.outputs[observable_name(0)].value, {TIME: constant(slots(plan).clock)})


class _SplittingDriver(Driver):
    """A driver that tracks the highest level of each run, and stops the run once it passes the goal."""

    def __init__(self, method: Method) -> None:
        super().__init__(method)
        self._outcome, self._peak, self._goal, self._clock = map(self.run.values.at, slots(self.run.plan))
        self._level = self.run.expressions("level", [_level(self.run.plan)])

    @subroutine()
    def act(self) -> None:
        assert self.events
        super().act()
        self.run.leave_if_failed()
        with self.k.when(self.events.stopped == 0):
            self._clock.set(self.run.time)
            self._peak.set(self._level.value(0).max(self._peak))
            with self.k.when(self._peak > self._goal):
                self._outcome.set(float(Outcome.PASSED))
                self.events.stopped.set(1)


def level_function(model: Model, target: Expr) -> Expr:
    """Derive a level function, which rises towards `target`, from those of its comparisons that read a species."""
    species = [symbol(species.name) for species in model.species]
    reads_state, varies = Dependence(model, species), Dependence(model, [TIME, *species])

    def operands(node: Expr) -> tuple[Expr, ...]:
        if node.op == "symbol" and isinstance(declared := model.declarations[node.value], Formula):
            return (declared.value,)
        return node.args if node.op in ("and", "or", "not") else ()

    def margins(node: Expr, parts: list[tuple[Expr, Expr] | None]) -> tuple[Expr, Expr] | None:
        """Return the margins of `node` and of its negation: 0 on the boundary, and negative outside."""
        known = [part for part in parts if part]
        if not reads_state(node):
            return None
        if len(known) == 1:
            return known[0][::-1] if node.op == "not" else known[0]
        if known:
            holds, fails = zip(*known, strict=True)
            return (_all(holds), _any(fails)) if node.op == "and" else (_any(holds), _all(fails))
        a, b = node.args if node.op in ("<", "<=", ">", ">=", "==", "!=") else (node, ZERO)
        if node.op in ("<", "<=", ">", ">="):
            return (a - b, b - a) if node.op[0] == ">" else (b - a, a - b)
        gap = apply("abs", a - b)
        return (-gap, gap) if node.op == "==" else (gap, -gap)

    if target.op in ("<", "<=", ">", ">=") and reads_state(target):  # then levels read best in the user's own terms
        high, low = target.args if target.op[0] == ">" else target.args[::-1]
        if not varies(low) or not varies(high):
            return high if varies(high) else -low
    return (fold(target, margins, operands=operands) or (ZERO,))[0]


def _all(margins: tuple[Expr, ...]) -> Expr:
    return total(apply("min", margin, 0) for margin in margins)


def _any(margins: tuple[Expr, ...]) -> Expr:
    return reduce(lambda a, b: apply("max", a, b), margins)
