"""Reads SBML into a `Model`."""

from dataclasses import replace
from functools import lru_cache

from rxn.dsl.errors import Diagnostic, Report
from rxn.dsl.model.checks.network import check
from rxn.dsl.model.maths.expressions import ONE, symbol
from rxn.dsl.model.model import ContinuousVariable, Event, Formula, Model, Parameter, Reaction, Species
from rxn.dsl.sbml import events, reactions, scaling
from rxn.dsl.sbml.amounts import Amounts, own_units
from rxn.dsl.sbml.constants import Constants
from rxn.dsl.sbml.document import Document
from rxn.dsl.sbml.rates import Rates
from rxn.dsl.sbml.symbols import Symbols
from rxn.dsl.source import Source


def read_sbml(source: Source, continuous: bool = False) -> Model:
    """Read an SBML model as discrete (molecules and propensities) or continuous (the file's units and fluxes).

    A file that has no discrete form is read as continuous, with the reasons in `Model.not_discrete`.
    """
    model = _read(source, continuous)
    if model.not_discrete:
        return replace(_read(source, True), not_discrete=model.not_discrete)
    return model


def pick_scale(source: Source) -> tuple[float, Diagnostic]:
    """Return the scale that "auto" stands for, and a notice of it."""
    reader = _Reader(_document(source), continuous=True)
    model, symbols = reader.model(), reader.symbols
    # A species that no formula reads may lack the size of its compartment.
    sizes = {sid: symbol(symbols.name(part.getCompartment())) for sid, part in symbols.species.items()}
    sizes = {
        sid: size for sid, size in sizes.items() if symbols.is_concentration(sid) and size.value in model.declarations
    }
    return scaling.automatic_scale(model, {symbols.name(sid): sizes.get(sid, ONE) for sid in symbols.species})


def is_in_molecules(source: Source) -> bool:
    """Return whether one unit of each species in the file is one molecule."""
    return set(Amounts(_document(source), continuous=False).scales.values()) <= {1}


# A model is read as discrete when it is loaded, and then as continuous if `ode` is to solve it.
_document = lru_cache(maxsize=1)(Document)


@lru_cache(maxsize=2)
def _read(source: Source, continuous: bool) -> Model:
    return _Reader(_document(source), continuous).model()


class _Reader:
    def __init__(self, document: Document, continuous: bool) -> None:
        self.document, self.continuous = document, continuous
        self.report = Report()
        self._refuse_unsupported()
        self.amounts = Amounts(document, continuous)
        self.symbols = Symbols(document, self.amounts, self.report)
        self.rates = Rates(self.symbols)
        self.not_discrete = list(self.amounts.not_discrete)
        self.reactions: list[reactions.SbmlReaction] = []
        self.events: list[events.SbmlEvent] = []
        self.constraints: list[Event] = []

    def model(self) -> Model:
        declared = self._read_parts()
        is_scaled = self.document.source.scale and not self.continuous
        reservoirs = scaling.reservoirs(declared, self.events) if is_scaled else {}
        declared = scaling.with_real_amounts(declared, reservoirs)
        constants = Constants(declared, (written.event for written in self.events), reservoirs)
        converted, added = events.converted_events(self.events, self.symbols, constants)
        model = replace(
            declared,
            parameters=(*declared.parameters, *added),
            reactions=tuple(self._fluxes() if self.continuous else self._discrete_reactions(constants)),
            events=(*converted, *self.constraints),
            in_file_units=self.continuous,
        )
        check(model, self.report)
        warnings = (*self.amounts.notices, *self.report.finish())
        return replace(constants.with_frozen(model), warnings=warnings, not_discrete=tuple(self.not_discrete))

    def _refuse_unsupported(self) -> None:
        document = self.document
        for rule in document.model.getListOfRules():
            if rule.isAlgebraic() and document.math(rule):
                hint = "solve it for one variable, and write that as an assignment rule"
                self.report.add(Diagnostic("algebraic rules are not supported", document.at(rule), hint))
        for part, attribute in own_units(document.model):
            message = f"'{attribute}' asks for a conversion of units that is not supported"
            self.report.add(Diagnostic(message, document.at(part), "convert the numbers, and delete the attribute"))
        self.report.finish()  # a quantity that an algebraic rule defines would be reported as having no value

    def _read_parts(self) -> Model:
        """Read every formula, and return a model of the declarations alone."""
        sbml, source = self.document.model, self.document.source
        declared = list(self.symbols.declarations())
        for part in sbml.getListOfReactions():
            with self.report:
                self.reactions.append(self.rates.reaction(part))
                declared += self.reactions[-1].declarations
        for part in sbml.getListOfEvents():
            with self.report:
                self.events += filter(None, [events.read_event(part, self.symbols)])
        for part in sbml.getListOfConstraints():
            with self.report:
                self.constraints += filter(None, [events.read_constraint(part, self.symbols)])
        model = Model(
            source,
            sbml.getId() or source.stem,
            tuple(item for item in declared if isinstance(item, Parameter)),
            tuple(item for item in declared if isinstance(item, Species)),
            tuple(item for item in declared if isinstance(item, Formula)),
            variables=tuple(item for item in declared if isinstance(item, ContinuousVariable)),
        )
        check(model, self.report)
        self.report.finish()  # what follows needs every name declared, and no cycle among them
        return model

    def _fluxes(self) -> list[Reaction]:
        return [flux for written in self.reactions for flux in reactions.fluxes(written, self.symbols)]

    def _discrete_reactions(self, constants: Constants) -> list[Reaction]:
        found, by_sign = [], []
        for written in self.reactions:
            try:
                discrete = reactions.discrete_reactions(written, self.symbols, constants)
            except reactions.NotDiscrete as reason:
                self.not_discrete += reason.args
                continue
            found += discrete.directions
            by_sign += [written] * discrete.follows_sign
        if by_sign:
            others = f" and {len(by_sign) - 1} more" * (len(by_sign) > 1)
            message = (
                f"with --backward, the reaction '{by_sign[0].id}'{others} may fire in reverse, by the sign of a net "
                "rate; this understates the noise"
            )
            hint = "for the full noise, write each direction as a reaction of its own"
            self.report.add(Diagnostic(message, by_sign[0].position, hint, "notice"))
        return found
