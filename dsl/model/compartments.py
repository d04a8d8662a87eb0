"""Well-mixed compartments: which volume each species and reaction has.

A compartment's name is declared as its size: a parameter, or a formula if it follows a continuous variable. So `set`,
sweeps, events and expressions need to know nothing of compartments.
"""

from collections.abc import Collection

from rxn.dsl.errors import Diagnostic, Position, Report, error_at
from rxn.dsl.model.firings import is_counter
from rxn.dsl.model.maths.expressions import ONE, Expr, symbol
from rxn.dsl.model.model import Model, Reaction, Species

OUTSIDE = ""
"""Where a species is that names no compartment. Its size is the model's `volume`."""


def compartment_of(model: Model, name: str) -> str:
    """Return the compartment of a species. After `volume cell`, one that names none is in `cell`."""
    declared = model.declarations.get(name)
    if isinstance(declared, Species) and declared.compartment:
        return declared.compartment
    return model.volume.value if model.volume.op == "symbol" and model.volume.value in model.compartments else OUTSIDE


def species_volume(model: Model, name: str) -> Expr:
    """Return the volume that a species is in, or raise an error if none is stated."""
    return size_of(model, compartment_of(model, name), model.declarations[name].position)


def contents(model: Model) -> dict[str, list[str]]:
    """Return the names of the species in each compartment."""
    found: dict[str, list[str]] = {name: [] for name in (*model.compartments, OUTSIDE)}
    for species in (species for species in model.species if not species.is_counter):
        found[compartment_of(model, species.name)].append(species.name)
    return {name: found[name] for name in model.compartments}


def compartments_of(model: Model, reaction: Reaction) -> set[str]:
    """Return the compartment that a reaction names, or else those of its reactants, or else those of its products."""
    if reaction.compartment:
        return {reaction.compartment}
    made = [name for name, _ in (*reaction.products, *reaction.bursts) if not is_counter(model, name)]
    return {compartment_of(model, name) for name in dict(reaction.reactants) or made or [""]}


def size_of(model: Model, compartment: str, position: Position | None = None) -> Expr:
    """Return the size of a compartment. Beside compartments there is no default volume, so `OUTSIDE` may have none."""
    if compartment != OUTSIDE:
        return symbol(compartment)
    if model.compartments and not states_volume(model):
        first = model.compartments[0]
        hint = f"give each species its own 'in {first}', or write 'volume {first}' for those that have none"
        raise error_at(position, "this needs the volume of a species that is in no compartment", hint)
    return model.volume


def states_volume(model: Model) -> bool:
    return model.volume is not ONE or bool(model.volume_position)


def reaction_size(model: Model, reaction: Reaction) -> Expr:
    """Return the size of the one compartment in which a reaction takes place, or raise an error."""
    found = compartments_of(model, reaction)
    if len(found) > 1:
        message = f"the {'reactants' if reaction.reactants else 'products'} are in {listed(found)}"
        hint = f"say whose volume the rate uses: add 'in {max(found)}' at the end"
        raise error_at(reaction.position, message, hint)
    return size_of(model, found.pop(), reaction.position)


def mass_action_volume(model: Model, reaction: Reaction) -> Expr:
    """Return the volume V in k V^(1 - order), for a reaction of a well-mixed model."""
    if not model.compartments:
        return model.volume
    return reaction_size(model, reaction) if reaction.mass_action and reaction.order != 1 else ONE


def listed(compartments: Collection[str]) -> str:
    """Return how a message names some compartments."""
    return " and ".join(f"'{name}'" if name else "no compartment" for name in sorted(compartments, reverse=True))


def check_compartments(model: Model, report: Report) -> None:
    """Add to `report` each reaction whose volume is not known, and compartments in a space."""
    if model.space:
        position = model.declarations[model.compartments[0]].position
        hint = "a space has regions in their place, as in: region nucleus = x < 1"
        report.add(Diagnostic("a model with a space cannot have compartments", position, hint))
        return
    for reaction in model.reactions:
        with report:
            mass_action_volume(model, reaction)
