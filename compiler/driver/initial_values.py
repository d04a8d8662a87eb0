"""Generated code that evaluates `InitialRules`, for a caller that has no Python to do it."""

from rxn.compiler.abi import START
from rxn.compiler.expressions.lowering import lower
from rxn.compiler.expressions.shapes import ExpressionTable
from rxn.compiler.ir import INT, Builder
from rxn.compiler.plan.indexing import pinned
from rxn.compiler.plan.initial_rules import AMOUNT, IS_SET, InitialRules
from rxn.compiler.plan.plan import Plan, constant
from rxn.dsl.model.maths.expressions import Expr, fold, number, rebuild, symbol


def write_start(plan: Plan, rules: InitialRules) -> Builder:
    """Return a module with the function `START(workspace, tables, known, values)`, which fills `values`.

    `known` has a value for each declaration, in the model's order, and then for each a 1 if that value was set and a 0
    if it is to be computed. The function returns 0, or 1 more than the number of the species at fault, or -1 if one of
    the conditions fails.
    """
    k, model = Builder(), plan.model
    slots = {name: slot for slot, name in enumerate(model.declarations)}
    leaves = {part: number(value) for part, value in rules.given.items()}
    for name, slot in slots.items():
        leaves |= {symbol(name): constant(slot), pinned(name): constant(len(slots) + slot)}
    memo: dict[Expr, Expr] = {}

    def indexed(expr: Expr) -> Expr:
        def visit(node: Expr, args: list[Expr]) -> Expr:
            return leaves[node] if node in leaves else args[0] if node.op == "initial" else rebuild(node, args)

        return fold(expr, visit, memo, lambda node: () if node in leaves else node.args)

    with k.function(START, INT, [INT, INT]) as (known_address, values_address):
        known, values = k.outside("known", known_address), k.outside("values", values_address)

        def table(name: str, expressions: list[Expr]) -> ExpressionTable:
            return ExpressionTable(k, name, list(map(indexed, expressions)), lambda _, index: known[index])

        declared = table("declared", [declaration.value for declaration in model.declarations.values()])
        order = k.table("order", [slots[name] for name in rules.order])
        with k.range(0, len(slots)) as n, k.when(known[len(slots) + order[n]] == 0):
            known[order[n]] = declared.value(order[n])
        slot_of, *flags = k.columns("species", [[slots[s.name] for s in model.species], *rules.flags.values()])
        with k.range(0, plan.counts) as n:
            species = {AMOUNT: known[slot_of[n]], IS_SET: known[len(slots) + slot_of[n]]}
            species |= {leaf: column[n] for leaf, column in zip(rules.flags, flags, strict=True)}
            count, is_valid = lower(k, [rules.count, rules.is_valid], species.__getitem__)
            with k.when(is_valid == 0):
                k.leave(n + 1)
            values[n] = known[slot_of[n]] = count
        inputs, index_of = table("inputs", list(plan.inputs.values())), k.table("input indices", list(plan.inputs))
        with k.range(0, len(plan.inputs)) as n:
            values[index_of[n]] = inputs.value(n)
        conditions = table("conditions", [condition.holds for condition in rules.conditions])
        with k.range(0, len(rules.conditions)) as n, k.when(conditions.value(n) == 0):
            k.leave(-1)
        k.leave(0)
    return k
