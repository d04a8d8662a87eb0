"""Generated code that works out the values a run starts with, for a caller that has no Python to do it.

It mirrors `rxn.runtime.execution.inputs.Start`, and the tests hold the two to the same values and the same refusals.
"""

import math
from collections.abc import Mapping

from rxn.compiler.driver.limits import as_count
from rxn.compiler.expressions.shapes import ExpressionTable
from rxn.compiler.ir import INT, Builder, Value
from rxn.compiler.plan.indexing import pinned
from rxn.compiler.plan.plan import Plan, constant
from rxn.dsl.model.checks import in_order
from rxn.dsl.model.expressions import TIME, Expr, apply, fold, number, rebuild, symbol
from rxn.dsl.model.model import MAX_MOLECULES

START = "rxn_start"


def write_start(plan: Plan, given: Mapping[Expr, float]) -> Builder:
    """`START(workspace, tables, known, values)` fills `values`. `given` has the parts that are not to be computed.

    `known` has a value for each declaration, in the model's order, and then for each a 1 if that value was set and a 0
    if it is to be computed. The result is 0, or 1 more than the number of the species at fault, or -1 for a volume or
    an event's time at fault.
    """
    k, model = Builder(), plan.model
    places = {name: place for place, name in enumerate(model.declarations)}
    leaves = {TIME: number(0), **{part: number(value) for part, value in given.items()}}
    for name, place in places.items():
        leaves |= {symbol(name): constant(place), pinned(name): constant(len(places) + place)}
    memo: dict[Expr, Expr] = {}

    def placed(expr: Expr) -> Expr:
        def visit(node: Expr, args: list[Expr]) -> Expr:
            return leaves[node] if node in leaves else args[0] if node.op == "initial" else rebuild(node, args)

        return fold(expr, visit, memo, lambda node: () if node in leaves else node.args)

    conditions = [apply(">", model.volume, 0), apply("<", model.volume, math.inf)]
    conditions += [
        apply(">=" if e.kind == "at" else ">", e.trigger, 0) for e in model.events if e.kind in ("at", "every")
    ]
    voxel_amounts = plan.space.voxel_amounts if plan.space else ()
    by_voxel = {entry.species for entry in voxel_amounts if entry.amount is not constant(entry.species)}
    with k.function(START, INT, [INT, INT]) as (known_address, values_address):
        known, values = k.outside("known", known_address), k.outside("values", values_address)

        def is_set(place: Value) -> Value:
            return known[len(places) + place] != 0

        def table(name: str, expressions: list[Expr]) -> ExpressionTable:
            return ExpressionTable(k, name, list(map(placed, expressions)), lambda _, index: known[index])

        declared = table("declared", [declaration.value for declaration in model.declarations.values()])
        order = k.table("order", [places[name] for name in in_order(model)])
        with k.range(0, len(places)) as n, k.when(~is_set(order[n])):
            known[order[n]] = declared.value(order[n])
        species = [(places[s.name], int(s.rounded), int(index in by_voxel)) for index, s in enumerate(model.species)]
        place_of, rounded, is_by_voxel = k.columns("species", [[row[n] for row in species] for n in range(3)])
        with k.range(0, plan.counts) as n:
            is_own = ~is_set(place_of[n])
            amount = (is_own & (is_by_voxel[n] != 0)).select(0.0, known[place_of[n]])
            count, is_sound = as_count(plan, amount, is_own & (rounded[n] != 0) & (amount >= 0))
            with k.when(~is_sound | (count > float(MAX_MOLECULES))):
                k.leave(n + 1)
            values[n] = known[place_of[n]] = count
        inputs, index_of = table("inputs", list(plan.inputs.values())), k.table("input indices", list(plan.inputs))
        with k.range(0, len(plan.inputs)) as n:
            values[index_of[n]] = inputs.value(n)
        checks = table("conditions", conditions)
        with k.range(0, len(conditions)) as n, k.when(checks.value(n) == 0):
            k.leave(-1)
        k.leave(0)
    return k
