"""The rules that give a run its initial values, as expressions.

The runtime evaluates them with NumPy, and a C library with generated code. Both take these steps:

1. Each name in `order` takes the value that was set for it, which pins it, or else the value of its declaration.
2. Each species' amount becomes its `count`, and is refused unless `is_valid`.
3. The plan's `inputs` are evaluated, with those counts for the species.
4. Each of the `conditions` must hold.

Whatever depends on a random draw is left to the kernel; see `rxn.compiler.plan.draws`.
"""

import math
from functools import reduce
from typing import NamedTuple

from rxn.compiler.plan.plan import Plan, Semantics, constant
from rxn.dsl.errors import Position
from rxn.dsl.model.checks.network import in_order
from rxn.dsl.model.maths.distributions import draws_in
from rxn.dsl.model.maths.expressions import ONE, TIME, ZERO, Expr, apply, names_in, symbol, walk
from rxn.dsl.model.model import MAX_MOLECULES, WHOLE_TOLERANCE, Model

AMOUNT, IS_SET, IS_ROUNDED, IS_COMPUTED = map(symbol, ("amount", "is set", "is rounded", "is computed"))
"""The leaves of the rules for one species."""


class Condition(NamedTuple):
    """A requirement on a `value`, and the start of the message for when it does not hold."""

    holds: Expr
    value: Expr
    message: str
    position: Position | None


class InitialRules:
    """The rules for one plan. They are made only when a run is prepared, so that loading a model does not pay."""

    def __init__(self, plan: Plan) -> None:
        model = plan.model
        self.order = in_order(model)
        """The declared names, each after those that its value reads."""
        self.given: dict[Expr, float] = {TIME: 0.0, **_spatial_parts(plan)}
        """The values of the parts of expressions that are not computed."""
        drawn = plan.randomness.names
        self.given |= dict.fromkeys(draws_in(*(model.declarations[name].value for name in drawn)), math.nan)
        self.given |= {Expr("drawn", value=site): math.nan for site in range(len(plan.randomness.sites))}
        voxel_amounts = plan.space.voxel_amounts if plan.space else ()
        per_voxel = {entry.species for entry in voxel_amounts if entry.amount is not constant(entry.species)}
        self.flags = {
            IS_ROUNDED: [float(species.rounded) for species in model.species],
            IS_COMPUTED: [float(n in per_voxel or each.name in drawn) for n, each in enumerate(model.species)],
        }
        """The value of these leaves for each species."""
        is_declared = apply("not", IS_SET)
        self.amount = apply("if", _all(IS_COMPUTED, is_declared), 0, AMOUNT)
        """An amount that is drawn or differs between voxels is 0 here, since the kernel computes it."""
        self.count, self.is_valid = count_rules(plan, self.amount, _all(IS_ROUNDED, is_declared))
        self.conditions = [each for each in start_conditions(model) if drawn.isdisjoint(names_in(each.value))]


def count_rules(plan: Plan, amount: Expr, is_rounded: Expr) -> tuple[Expr, Expr]:
    """Return the count that an initial amount becomes, and the condition that the amount is valid."""
    if not plan.is_discrete:
        return amount, _is_real_amount(plan, amount)
    return nearest_count(amount), is_count(amount, _all(is_rounded, apply(">=", amount, 0)))


def nearest_count(amount: Expr) -> Expr:
    """Return the nearest whole number, with halves rounded up. Unlike floor(x + 0.5), it is exact up to 2^52."""
    return apply("floor", amount) + apply(">=", amount - apply("floor", amount), 0.5)


def is_count(amount: Expr, may_round: Expr = ZERO) -> Expr:
    """Return the condition that `amount` is in range, and is whole up to rounding error or else `may_round`."""
    whole = nearest_count(amount)
    is_whole = apply("<=", apply("abs", amount - whole), WHOLE_TOLERANCE * apply("max", whole, 1e-3))
    return _all(apply("or", is_whole, may_round), apply(">", amount, -0.5), apply("<=", whole, MAX_MOLECULES))


def _is_real_amount(plan: Plan, amount: Expr) -> Expr:
    if plan.semantics is Semantics.LANGEVIN:
        return _all(apply(">=", amount, 0), apply("<=", amount, MAX_MOLECULES))
    is_finite = apply("<", apply("abs", amount), math.inf)
    # SBML lets an amount be negative.
    return is_finite if plan.model.in_file_units else _all(is_finite, apply(">=", amount, 0))


def _spatial_parts(plan: Plan) -> dict[Expr, float]:
    """Return the volumes of the regions, and NaN for each part that differs between voxels."""
    if not plan.space:
        return {}
    parts = walk(*(declaration.value for declaration in plan.model.declarations.values()))
    return {
        part: math.nan for part in parts if part.op in ("property", "region", "within")
    } | plan.space.geometry.volumes


def start_conditions(model: Model) -> list[Condition]:
    """Return what must hold of volumes, of variables and of the times of events."""
    conditions = []
    sizes = [(symbol(name), f"the size of '{name}'", model.declarations[name].position) for name in model.compartments]
    for size, what, position in [*sizes, (model.volume, "the volume", model.volume_position)]:
        if size is not ONE:
            holds = _all(apply(">", size, 0), apply("<", size, math.inf))
            conditions.append(Condition(holds, size, f"{what} must be positive and finite", position))
    for variable in model.variables:
        value, message = symbol(variable.name), f"the initial value of '{variable.name}' must be finite"
        conditions.append(Condition(apply("<", apply("abs", value), math.inf), value, message, variable.position))
    for event in model.events:
        if event.kind in ("at", "every"):
            holds, limit = apply(">", event.trigger, 0), "more than 0"
            if event.kind == "at":
                holds, limit = apply(">=", event.trigger, apply("min", TIME, 0)), "0 or more, or not before the start"
            message = f"the time after '{event.kind}' must be {limit}"
            conditions.append(Condition(holds, event.trigger, message, event.position))
    return conditions


def _all(*conditions: Expr) -> Expr:
    return reduce(lambda a, b: apply("and", a, b), conditions)
