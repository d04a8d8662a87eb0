"""Reads SBML into a `Model`."""

from dataclasses import replace
from functools import lru_cache
from pathlib import PurePath

from rxn.dsl.errors import Diagnostic, Report
from rxn.dsl.model.checks import check
from rxn.dsl.model.model import ContinuousVariable, Event, Formula, Model, Parameter, Reaction, Species
from rxn.dsl.sbml import events, reactions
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
        constants = Constants(declared, {name for written in self.events for name in written.targets})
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
            sbml.getId() or PurePath(source.name).stem,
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
        found = []
        for written in self.reactions:
            try:
                found += reactions.discrete_reactions(written, self.symbols, constants)
            except reactions.NotDiscrete as reason:
                self.not_discrete += reason.args
        return found
