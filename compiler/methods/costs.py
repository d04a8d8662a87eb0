"""Predicts the fastest exact method from the model alone.

The costs are nanoseconds a firing in an ensemble, fitted to the families of `benchmarks/exact_methods.py`.
"""

from rxn.compiler.expressions.lowering import is_transcendental
from rxn.compiler.methods.exact import direct
from rxn.compiler.methods.exact.lookups import CAPACITY, tabulated_parts
from rxn.compiler.plan.plan import Plan
from rxn.dsl.model.checks.network import in_order
from rxn.dsl.model.inputs import reading
from rxn.dsl.model.maths.distributions import expected_value
from rxn.dsl.model.maths.expressions import TIME, ZERO, evaluate, symbol, walk

_SCARCE = 10


def fastest_exact(plan: Plan) -> tuple[str, str]:
    """Return the name of the exact method that is predicted to be fastest, and the reason."""
    if plan.space:
        return "ticket-rd", "its cost does not grow with the number of voxels"
    if direct.is_small(plan):
        start = _initial_counts(plan)
        if _in_lanes(plan, start) <= _by_rejection(plan, start):
            return "direct", "the model is small enough to unroll, with one run in each vector lane"
    return "rssa", "evaluating every propensity at each step would cost more than rejection does"


def _in_lanes(plan: Plan, start: list[float]) -> float:
    """Predict the cost of a firing under the unrolled direct method."""
    laws = plan.laws
    looked_up = set(walk(*(part for part, count in tabulated_parts(laws).items() if start[count.value] < CAPACITY)))
    of_laws = sum(0.05 if not is_transcendental(part) else 0.6 if part in looked_up else 4 for part in walk(*laws))
    return 1.5 + 0.13 * (len(plan.channels) + plan.variables) + of_laws


def _by_rejection(plan: Plan, start: list[float]) -> float:
    """Predict the cost of a firing under RSSA.

    A custom law takes a trial off the branch-free path. Scarce reactants and deferred firings keep outdating the
    bounds.
    """
    changes = max((len(channel.change) for channel in plan.channels), default=0)
    laws = sum(bool(channel.law) for channel in plan.channels) / max(len(plan.channels), 1)
    return 5 + 2 * min(changes, 3) + 25 * laws + 30 * (bool(plan.deferred_firings) or _has_scarce_reactant(plan, start))


def _has_scarce_reactant(plan: Plan, start: list[float]) -> bool:
    counts = zip(plan.model.species, plan.readers, start, strict=False)
    return any(0 < count < _SCARCE for species, readers, count in counts if readers and not species.fixed)


def _initial_counts(plan: Plan) -> list[float]:
    start = {TIME: 0.0} | {reading(each.name): each.at(0.0) for each in plan.model.inputs}
    for name in in_order(plan.model):
        value = plan.model.declarations[name].value
        if name in plan.randomness.names:
            value = expected_value(value) or ZERO
        start[symbol(name)] = evaluate(value, start)
    return [start[symbol(species.name)] for species in plan.model.species]
