"""Predicts the fastest exact method from the model alone.

The costs are nanoseconds a firing in an ensemble, fitted to the families of `benchmarks/exact_methods.py`.
"""

from rxn.compiler.lowering import is_multiplied
from rxn.compiler.methods import direct
from rxn.compiler.plan import Plan
from rxn.dsl.checks import in_order
from rxn.dsl.expr import TIME, Expr, evaluate, parts, symbol

_SCARCE = 10


def fastest_exact(plan: Plan) -> tuple[str, str]:
    """Its name, and why."""
    if plan.space:
        return "ticket-rd", "its cost does not grow with the number of voxels"
    if direct.is_small(plan) and _in_lanes(plan) <= _by_rejection(plan):
        return "direct", "the model is small enough to unroll, with one run in each vector lane"
    return "rssa", "evaluating every propensity at each step would cost more than rejection does"


def _in_lanes(plan: Plan) -> float:
    laws = parts(*(channel.law for channel in plan.channels if channel.law))
    return 1.5 + 0.13 * (len(plan.channels) + plan.variables) + sum(4 if _is_series(part) else 0.05 for part in laws)


def _is_series(node: Expr) -> bool:
    if node.op in ("^", "hill", "repress"):
        return not is_multiplied(node.args[-1])
    return node.op in ("exp", "log", "log10", "sin", "cos", "tan", "tanh")


def _by_rejection(plan: Plan) -> float:
    """A law takes a trial off the path with no branch. A scarce reactant, or the driver, keeps outdating the bounds."""
    changes = max((len(channel.change) for channel in plan.channels), default=0)
    laws = sum(bool(channel.law) for channel in plan.channels) / max(len(plan.channels), 1)
    return 5 + 2 * min(changes, 3) + 25 * laws + 30 * (bool(plan.handovers) or _has_scarce_reactant(plan))


def _has_scarce_reactant(plan: Plan) -> bool:
    start = {TIME: 0.0}
    for name in in_order(plan.model):
        start[symbol(name)] = evaluate(plan.model.declarations[name].value, start)
    read = (species for species, readers in zip(plan.model.species, plan.readers, strict=False) if readers)
    return any(0 < start[symbol(species.name)] < _SCARCE for species in read if not species.fixed)
