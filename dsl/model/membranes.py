"""Which reactions take place at a membrane, and the checks of a model that has membranes."""

from collections.abc import Iterator
from typing import NamedTuple

from rxn.dsl.errors import Diagnostic, Position, Report
from rxn.dsl.model.checks.space import reached
from rxn.dsl.model.maths.expressions import ONE, Expr, product
from rxn.dsl.model.model import Model, Reaction, Species
from rxn.dsl.model.space import PATCH_AREA, VOLUME, VOXEL_VOLUME, Placement, Space


class Site(NamedTuple):
    """Where a reaction takes place, and how many of its reactants are of each kind."""

    membrane: str
    on_surface: int
    in_volume: int

    def scale(self, volume: Expr, area: Expr) -> Expr:
        """Return the factor that makes a rate constant the propensity of one set of reactants, at one patch."""
        sizes = [volume] * self.in_volume + [area] * (self.on_surface - 1)
        return (ONE if self.on_surface else area) / product(sizes)


def membrane_of(model: Model, name: str) -> str:
    """Return the membrane that a species lives on, or an empty string for any other name."""
    declared = model.declarations.get(name)
    return declared.membrane if isinstance(declared, Species) else ""


def species_read(model: Model, *exprs: Expr | None) -> list[str]:
    """Return the species that some expressions read, directly or through formulas."""
    names = {part.value for expr in exprs if expr for part in reached(model, expr) if part.op == "symbol"}
    return sorted(name for name in names if isinstance(model.declarations.get(name), Species))


def species_involved(model: Model, reaction: Reaction) -> list[str]:
    """Return the species that a reaction takes, makes or reads."""
    named = [name for name, _ in (*reaction.reactants, *reaction.products)]
    return list(dict.fromkeys(named + species_read(model, reaction.rate, reaction.delay)))


def site_of(model: Model, reaction: Reaction) -> Site | None:
    """Return the site of a reaction that involves a surface species, and None for a reaction in the volume."""
    if not model.space or not model.space.membranes or not (found := _membranes(model, reaction)):
        return None
    on_surface = sum(count for name, count in reaction.reactants if membrane_of(model, name))
    return Site(found[0], on_surface, reaction.order - on_surface)


def species_beside_membranes(model: Model) -> list[str]:
    """Return the species of the volume that cross a membrane, or are involved in a reaction at one."""
    names = [permeability.species for permeability in model.space.permeabilities] if model.space else []
    if model.space and model.space.membranes:
        names += [name for each in model.reactions if site_of(model, each) for name in species_involved(model, each)]
    return [name for name in dict.fromkeys(names) if not membrane_of(model, name)]


def check_membranes(model: Model, space: Space, report: Report) -> None:
    """Add the faults in a model's use of membranes to `report`."""
    for message, position, hint in _faults(model, space):
        report.add(Diagnostic(message, position, hint))


_Fault = tuple[str, Position | None, str]


def _membranes(model: Model, reaction: Reaction) -> list[str]:
    return list(dict.fromkeys(filter(None, (membrane_of(model, name) for name in species_involved(model, reaction)))))


def _faults(model: Model, space: Space) -> Iterator[_Fault]:
    for position in (
        [each.position for parts in (model.bodies, space.refinements) for each in parts][:1] if space.membranes else ()
    ):
        what = "bodies" if model.bodies else "'refine'"
        yield f"a model with membranes cannot have {what}", position, "use a smaller spacing" * (not model.bodies)
    for permeability in (each for each in space.permeabilities if membrane_of(model, each.species)):
        hint = "leave out 'across' for diffusion along the surface"
        yield f"'{permeability.species}' lives on a membrane, and cannot cross one", permeability.position, hint
    for reaction in model.reactions if space.membranes else ():
        yield from _reaction_faults(model, reaction)
    amounts = [(s.name, s.value, s.placement, s.position) for s in model.species]
    amounts += [(*assignment, placed, e.position) for e in model.events for assignment, placed in e.placed]
    for amount in amounts if space.membranes else ():
        yield from _amount_faults(model, *amount)


def _reaction_faults(model: Model, reaction: Reaction) -> Iterator[_Fault]:
    found, position = _membranes(model, reaction), reaction.position
    takes_part = any(membrane_of(model, name) for name, _ in (*reaction.reactants, *reaction.products))
    if len(found) > 1:
        yield f"this reaction involves two membranes, '{found[0]}' and '{found[1]}'", position, ""
    elif not found and any(PATCH_AREA in reached(model, e) for e in (reaction.rate, reaction.delay) if e):
        yield "'patch_area' has no value here: the reaction involves no surface species", position, ""
    elif found and reaction.mass_action and not takes_part:
        name = next(name for name in species_involved(model, reaction) if membrane_of(model, name))
        hint = f"write '{name}' on both sides, or give the propensity in one patch with '=>'"
        yield f"this rate constant reads the surface species '{name}', which takes no part", position, hint


def _amount_faults(
    model: Model, name: str, value: Expr, placed: Placement, position: Position | None
) -> Iterator[_Fault]:
    if not placed.per_voxel:
        return
    home, used = membrane_of(model, name), reached(model, value)
    for other in (other for other in species_read(model, value) if membrane_of(model, other) != home):
        yield f"an amount of '{name}' per voxel cannot read '{other}', which lives elsewhere", position, ""
    if home and used & {VOLUME, VOXEL_VOLUME}:
        yield f"'{name}' lives on a membrane, whose patches have no volume", position, "use 'patch_area'"
    elif not home and PATCH_AREA in used:
        yield f"'patch_area' has no value here: '{name}' lives on no membrane", position, ""
