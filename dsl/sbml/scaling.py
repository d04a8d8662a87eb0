"""Picks the number of molecules for each unit of amount, and finds the amounts that must not be rounded at a scale."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace

from rxn.dsl.errors import Diagnostic
from rxn.dsl.model.maths.expressions import Expr, symbol
from rxn.dsl.model.model import ContinuousVariable, Model, Species
from rxn.dsl.sbml.constants import Constants
from rxn.dsl.sbml.events import SbmlEvent

_LARGEST_COUNT = 10_000
_MAX_ROUNDING = 1e-3
"""The share by which rounding may change the amount of a boundary species."""


def automatic_scale(model: Model, units: Mapping[str, Expr]) -> tuple[float, Diagnostic]:
    """Return the scale for a model in its file's units, and a notice of it.

    `units` has the amount that a value of 1 stands for, for each species of the file. Only the species that react
    have noise, so the others count only if those all start at 0.
    """
    constants = Constants(model)
    amounts = {name: constants.at_start(symbol(name)) for name in units}
    changed = {name for reaction in model.reactions for name in reaction.change}
    reacting = {name: amount for name, amount in amounts.items() if name in changed}
    ones = {name: constants.at_start(unit) for name, unit in units.items()}
    for subject, candidates in (
        ("the largest initial amount that reacts, that of '{}',", reacting),
        ("the largest initial amount, that of '{}',", amounts),
        ("every amount starts at 0, and a value of 1 for '{}'", ones),
    ):
        if usable := {name: amount for name, amount in candidates.items() if 1e-300 < amount < math.inf}:
            largest = max(usable, key=usable.__getitem__)
            scale = float(f"{_LARGEST_COUNT / usable[largest]:.2g}")
            reason = f"{subject.format(largest)} is {scale * usable[largest]:,.0f} molecules"
            break
    else:
        scale, reason = 1.0, "the model has no amounts"
    hint = "a larger scale has less noise, and takes more firings"
    return scale, Diagnostic(f"--scale auto picked {scale:g}: {reason}", hint=hint, severity="notice")


def reservoirs(model: Model, events: Iterable[SbmlEvent]) -> dict[str, Species]:
    """Return the fixed species that rounding would change by much, at the start or when an event sets them.

    No firing changes them, so they need not be whole, and rounding one would bias every rate that reads it.
    """
    constants = Constants(model)
    fixed = {species.name: species for species in model.species if species.fixed}
    amounts = [(name, species.value) for name, species in fixed.items()]
    for written in events:
        pairs = zip(written.event.assignments, written.units, strict=True)
        amounts += [(name, unit * value) for (name, value), unit in pairs if name in fixed]
    coarse = {name for name, amount in amounts if _is_coarse(constants.at_start(amount))}
    return {name: species for name, species in fixed.items() if name in coarse}


def with_real_amounts(model: Model, real: Mapping[str, Species]) -> Model:
    """Return `model` with these species as variables that have no equation."""
    added = (ContinuousVariable(name, species.value, position=species.position) for name, species in real.items())
    counted = tuple(species for species in model.species if species.name not in real)
    return replace(model, species=counted, variables=(*model.variables, *added))


def _is_coarse(amount: float) -> bool:
    return 0 < amount < math.inf and abs(amount - round(amount)) > _MAX_ROUNDING * amount
