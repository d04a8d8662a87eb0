"""Converts reactions to discrete reactions between molecules, or to continuous fluxes."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from rxn.dsl.errors import Diagnostic, Position, error_at
from rxn.dsl.model.maths.expressions import ONE, ZERO, Expr, number, symbol
from rxn.dsl.model.model import (
    MAX_STOICHIOMETRY,
    WHOLE_TOLERANCE,
    Declaration,
    Formula,
    Parameter,
    Reaction,
    Side,
    side,
)
from rxn.dsl.sbml import laws
from rxn.dsl.sbml.constants import Constants
from rxn.dsl.sbml.document import Part
from rxn.dsl.sbml.symbols import Symbols, references, written_value
from rxn.dsl.source import BACKWARD_HINT, SCALE_HINT

_ODE_HINT = "the method 'ode' takes it"


class NotDiscrete(Exception):
    """Raised with the `Diagnostic` of a construct that has no meaning for whole molecules."""


class Participant(NamedTuple):
    """A species that a reaction changes."""

    id: str
    is_product: bool
    stoichiometry: Expr
    conversion: Expr


class SbmlReaction(NamedTuple):
    """A reaction as the file gives it."""

    id: str
    law: Expr
    participants: list[Participant]
    reversible: bool
    declarations: list[Declaration]
    """Its local parameters, and its own rate if that is read or recorded."""
    position: Position


def read_reaction(reaction: Part, symbols: Symbols) -> SbmlReaction:
    sid, at, kinetics = reaction.getId(), symbols.document.at, reaction.getKineticLaw()
    if reaction.isSetFast() and reaction.getFast():
        raise error_at(at(reaction), f"the fast reaction '{sid}' is not supported", "give it a rate, and fast='false'")
    changed = [(n, reference) for n, reference in enumerate(references(reaction)) if _is_changed(reference, symbols)]
    formula = symbols.document.math(kinetics)
    if not formula:
        if changed or sid in symbols.quantities:
            raise error_at(at(reaction), f"the reaction '{sid}' has no kinetic law")
        return SbmlReaction(sid, ZERO, [], False, [], at(reaction))
    local: dict[str, Expr] = {}
    declarations: list[Declaration] = []
    for parameter in (
        kinetics.getListOfParameters() if reaction.getLevel() == 2 else kinetics.getListOfLocalParameters()
    ):
        own, value = parameter.getId(), written_value(parameter)
        if value is None and own not in formula.ids():
            continue
        if value is None or own in local:
            problem = "is declared twice" if own in local else "has no value"
            raise error_at(at(parameter), f"the local parameter '{own}' of '{sid}' {problem}")
        declarations.append(Parameter(symbols.fresh(f"{sid}_{own}"), number(value), position=at(parameter)))
        local[own] = symbol(declarations[-1].name)
    law = symbols.formula(kinetics, local) or ZERO
    if sid in symbols.quantities:
        declarations.append(Formula(symbols.name(sid), law, sid in symbols.document.source.observed, at(reaction)))
    participants = [_participant(reference, n >= reaction.getNumReactants(), symbols) for n, reference in changed]
    return SbmlReaction(sid, law, participants, reaction.getReversible(), declarations, at(reaction))


def _is_changed(reference: Part, symbols: Symbols) -> bool:
    """Return whether a reaction changes the species. It neither consumes nor needs a boundary species."""
    sid, position = reference.getSpecies(), symbols.document.at(reference)
    if sid not in symbols.species:
        raise error_at(position, f"there is no species '{sid}'")
    species = symbols.species[sid]
    if species.getBoundaryCondition():
        return False
    if species.getConstant() or sid in symbols.assignment_rules or sid in symbols.rate_rules:
        reason = "is constant" if species.getConstant() else "has a rule"
        raise error_at(position, f"a reaction cannot change '{sid}', which {reason}", "set boundaryCondition='true'")
    return True


def _participant(reference: Part, is_product: bool, symbols: Symbols) -> Participant:
    sid = reference.getSpecies()
    if reference.getId() in symbols.quantities:
        stoichiometry = symbols.value(reference.getId(), reference)
    elif computed := symbols.formula(reference.getStoichiometryMath()):
        stoichiometry = computed
    elif (written := written_value(reference)) is not None:
        stoichiometry = number(written)
    else:
        raise error_at(symbols.document.at(reference), f"no stoichiometry is given for '{sid}'")
    if not is_product:
        symbols.stored(sid, reference)  # a reactant must be there to be used up
    species = symbols.species[sid]
    factor = species.getConversionFactor() or symbols.document.model.getConversionFactor()
    return Participant(sid, is_product, stoichiometry, symbols.value(factor, species) if factor else ONE)


def fluxes(written: SbmlReaction, symbols: Symbols) -> Iterator[Reaction]:
    """Yield the continuous form: one reaction if the stoichiometry is whole, or else a flux for each species."""
    label, position = written.id, written.position
    changes = [(symbols.name(p.id), p.is_product, p.stoichiometry * p.conversion) for p in written.participants]
    if all(by.op == "number" and by.value.is_integer() and 0 <= by.value <= MAX_STOICHIOMETRY for *_, by in changes):
        taken, made = (side((name, int(by.value)) for name, way, by in changes if way == end) for end in (False, True))
        yield Reaction(taken, made, written.law, False, label, position=position)
        return
    for name, is_product, by in changes:
        yield Reaction((), ((name, 1),), (by if is_product else -by) * written.law, False, label, position=position)


class Discrete(NamedTuple):
    """The discrete form of a reaction."""

    directions: list[Reaction]
    follows_sign: bool
    """Whether the sign of a net rate decides the direction."""


def discrete_reactions(written: SbmlReaction, symbols: Symbols, constants: Constants) -> Discrete:
    """Return the discrete form of a reaction, or raise `NotDiscrete` if there is none."""
    extent = _extent(written, symbols)
    taken, made = _sides(written, extent, symbols, constants)
    rates: tuple[Expr, Expr] | None = written.law, ZERO
    if written.reversible:
        before, after = Counter(dict(taken)), Counter(dict(made))
        rates = laws.directions(written.law, list(before - after), list(after - before), constants)
    follows_sign = False
    if symbols.document.source.backward:
        stated = rates or (written.law, ZERO)
        rates = laws.by_sign(*stated, constants) if written.participants else (ZERO, ZERO)
        follows_sign = rates != stated and bool(written.participants)
    if rates is None:
        message = (
            f"the law of the reversible reaction '{written.id}' cannot be split into a forward and a backward rate"
        )
        hint = f"{BACKWARD_HINT}; or write it as two reactions; {_ODE_HINT} as it is"
        raise NotDiscrete(Diagnostic(message, written.position, hint))
    reactions = [_discrete_reaction(taken, made, extent * rates[0], written.id, written.position, constants)]
    if rates[1] is ZERO and taken and laws.may_be_net(rates[0], list(dict(taken)), list(dict(made)), constants):
        reactions[0] = replace(reactions[0], is_net=True)
    if rates[1] is not ZERO:
        label = symbols.fresh(f"{written.id}_reverse")
        reactions.append(_discrete_reaction(made, taken, extent * rates[1], label, written.position, constants))
    return Discrete(reactions, follows_sign)


def _extent(written: SbmlReaction, symbols: Symbols) -> float:
    """Return the firings for each unit of the law. With no conversion factor, that is the unit of its species."""
    declared = symbols.amounts.extent()
    if declared and all(participant.conversion is not ONE for participant in written.participants):
        return declared
    unconverted = [participant for participant in written.participants if participant.conversion is ONE]
    scales = {symbols.amounts.scales[participant.id] for participant in unconverted or written.participants}
    if len(scales) > 1:
        message = f"the reaction '{written.id}' changes species that have different units of amount"
        raise NotDiscrete(Diagnostic(message, written.position, f"give them conversion factors, or {SCALE_HINT}"))
    return scales.pop() if scales else 1.0


def _sides(written: SbmlReaction, extent: float, symbols: Symbols, constants: Constants) -> tuple[Side, Side]:
    sides: tuple[list[tuple[str, int]], list[tuple[str, int]]] = [], []
    for sid, is_product, stoichiometry, conversion in written.participants:
        value = constants.freeze(stoichiometry * conversion)
        count = math.nan if value is None else value * (symbols.amounts.scales[sid] / extent)
        if not math.isfinite(count) or abs(count - round(count)) > WHOLE_TOLERANCE * abs(count):
            problem = "is not constant" if value is None else f"is {count:g} molecules, which is not a whole number"
            problem += " (with its conversion factor)" * (conversion is not ONE)
            message = f"the stoichiometry of '{sid}' in '{written.id}' {problem}"
            raise NotDiscrete(Diagnostic(message, written.position, _ODE_HINT))
        sides[is_product == (count >= 0)].append((symbols.name(sid), abs(round(count))))
    return side(sides[0]), side(sides[1])


def _discrete_reaction(
    taken: Side, made: Side, law: Expr, label: str, position: Position, constants: Constants
) -> Reaction:
    recognised = laws.mass_action(law, taken, constants)
    if recognised is None:
        return Reaction(taken, made, law, False, label, position=position)
    constant, reactants = recognised
    catalysts = [(name, order - dict(taken).get(name, 0)) for name, order in reactants]
    return Reaction(reactants, side([*catalysts, *made]), constant, True, label, position=position)
