"""Converts SBML's units of amount to numbers of molecules."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import libsbml

from rxn.dsl.errors import Diagnostic, error_at
from rxn.dsl.model.units.quantities import AVOGADRO
from rxn.dsl.sbml.document import Document, Part
from rxn.dsl.sbml.mathml.reader import SBML_AVOGADRO
from rxn.dsl.source import SCALE_HINT

_COUNTABLE = {"mole": AVOGADRO, "avogadro": SBML_AVOGADRO, "item": 1.0, "dimensionless": 1.0}


class Unit(NamedTuple):
    """A unit of amount, as a number of molecules."""

    molecules: float | None
    """None for what cannot be counted, such as a mass."""
    is_molar: bool = False


class Amounts:
    """The scale from each species' unit of amount to molecules."""

    def __init__(self, document: Document, continuous: bool) -> None:
        self._document, self._model, self.continuous = document, document.model, continuous
        self.scales: dict[str, float] = {}
        """The molecules for one unit of each species."""
        self.molar: set[str] = set()
        self.notices: list[Diagnostic] = []
        self.not_discrete: list[Diagnostic] = []
        undeclared = [species for species in self._model.getListOfSpecies() if not self._add(species)]
        if undeclared and not document.source.scale:
            others = f" and {len(undeclared) - 1} more species" * (len(undeclared) > 1)
            message = f"no unit of amount is declared for '{undeclared[0].getId()}'{others}: amounts are read as counts"
            self.notices.append(Diagnostic(message, document.at(undeclared[0]), SCALE_HINT, "notice"))

    def extent(self) -> float | None:
        """Return the firings for one unit of a reaction's extent, if the file or the user's scale gives that."""
        if self._document.source.scale:
            return self._document.source.scale
        unit = self._unit(self._model.getExtentUnits(), self._model)
        return unit.molecules if unit else None

    def _add(self, species: Part) -> bool:
        """Record the scale of `species`, and return whether its unit is known."""
        name = species.getId()
        if self.continuous:
            self.scales[name] = 1.0
            return True
        written = species.getSubstanceUnits() or self._model.getSubstanceUnits()
        unit = self._unit(written, species)
        molecules = self._document.source.scale or (unit.molecules if unit else 1.0)
        if molecules is None:
            message = f"'{name}' is measured in '{written or 'substance'}', which is not a number of molecules"
            self.not_discrete.append(Diagnostic(message, self._document.at(species), SCALE_HINT))
        self.scales[name] = molecules or 1.0
        if unit and unit.is_molar:
            self.molar.add(name)
        return unit is not None

    def _unit(self, name: str, user: Part) -> Unit | None:
        is_built_in = self._model.getLevel() == 2 and name in ("", "substance")
        definition = self._model.getUnitDefinition("substance" if is_built_in else name)
        if definition is not None:
            factors = [
                (libsbml.UnitKind_toString(u.getKind()), u.getMultiplier(), u.getScale(), u.getExponentAsDouble())
                for u in definition.getListOfUnits()
            ]
            return _combined(factors) if factors else None
        if is_built_in or not name:
            return None
        if libsbml.UnitKind_forName(name) == libsbml.UNIT_KIND_INVALID:
            raise error_at(self._document.at(user), f"the unit '{name}' is not defined")
        return _combined([(name, 1.0, 0, 1.0)])


def own_units(model: Part) -> Iterator[tuple[Part, str]]:
    """Yield each part that overrides the model's units with an attribute of early Level 2, and that attribute."""
    for law in (reaction.getKineticLaw() for reaction in model.getListOfReactions() if reaction.isSetKineticLaw()):
        if law.getSubstanceUnits() not in ("", "substance"):
            yield law, "substanceUnits"
        if law.getTimeUnits() not in ("", "time"):
            yield law, "timeUnits"
    for species in model.getListOfSpecies():
        compartment = model.getCompartment(species.getCompartment())
        if compartment is not None and species.isSetSpatialSizeUnits():
            usual = [compartment.getUnits()] if compartment.isSetUnits() else ["volume", "area", "length"]
            if species.getSpatialSizeUnits() not in usual:
                yield species, "spatialSizeUnits"


def _combined(factors: list[tuple[str, float, int, float]]) -> Unit:
    moles = sum(exponent for kind, _, _, exponent in factors if kind in ("mole", "avogadro"))
    try:
        molecules = math.prod(
            math.pow(_COUNTABLE.get(kind, math.nan) * multiplier * 10.0**scale, exponent)
            for kind, multiplier, scale, exponent in factors
        )
    except (OverflowError, ValueError):
        return Unit(None)
    # Rounding drops the noise of the product, so that two spellings of one unit agree.
    return Unit(float(f"{molecules:.14g}"), moles == 1) if moles in (0, 1) and 0 < molecules < math.inf else Unit(None)
