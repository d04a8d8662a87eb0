"""The ids of an SBML model: what each means in a formula, and the declaration that it becomes.

A species is kept as an amount, in molecules if the model is discrete. All else stays in the file's own units.
Whatever has a rate rule becomes a continuous variable.
"""

from collections.abc import Callable, Iterator, Mapping

from rxn.dsl.errors import Diagnostic, Report, error_at, nearest
from rxn.dsl.model.maths.expressions import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    names_in,
    number,
    rebuild,
    substitute,
    symbol,
    walk,
)
from rxn.dsl.model.maths.operations import COMPARISONS
from rxn.dsl.model.model import ContinuousVariable, Declaration, Formula, Parameter, Species
from rxn.dsl.sbml.amounts import Amounts
from rxn.dsl.sbml.document import Document, Part
from rxn.dsl.sbml.elements import Element
from rxn.dsl.sbml.mathml.reader import RATE_OF, Mathematics

_TIE = 1e-15
"""The relative rounding error within which a concentration counts as equal to a threshold."""


def references(reaction: Part) -> list[Part]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


class Symbols:
    """The quantities of an SBML model, with their rules and initial assignments."""

    differentiate: Callable[[Expr], Expr]
    """Gives the rate of change of an expression. `Rates` sets it, since that needs the reactions."""

    def __init__(self, document: Document, amounts: Amounts, report: Report) -> None:
        self.document, self.amounts, self._report = document, amounts, report
        model = document.model
        self.species: dict[str, Part] = {species.getId(): species for species in model.getListOfSpecies()}
        self.assignment_rules: dict[str, Part] = {}
        self.rate_rules: dict[str, Part] = {}
        self._initial_assignments: dict[str, Part] = {}
        self._index_rules()
        self._event_targets = {a.getVariable() for e in model.getListOfEvents() for a in e.getListOfEventAssignments()}
        self._ruled = self.assignment_rules.keys() | self.rate_rules.keys()
        self._reactions = {reaction.getId() for reaction in model.getListOfReactions()}
        self.quantities: dict[str, Part] = {}
        """What formulas may read, by id."""
        self._inexact: set[Expr] = set()
        """The values of species that involve a division, and so a rounding error."""
        self._taken = {"time"}
        self._index_quantities()
        self._renamed_time = self.fresh("time") if "time" in self.quantities else ""
        if self._renamed_time:
            message = f"the id 'time' is renamed '{self._renamed_time}', since 'time' is the clock"
            report.add(Diagnostic(message, document.at(self.quantities["time"]), severity="notice"))
        changing = self.species.keys() | self._ruled | self._event_targets | self._reactions
        self._changing = set(map(self.name, changing))
        functions = {function.getId(): document.math(function) for function in model.getListOfFunctionDefinitions()}
        self._mathematics = Mathematics({name: math for name, math in functions.items() if math})

    def name(self, sid: str) -> str:
        return self._renamed_time if sid == "time" else sid

    def fresh(self, name: str) -> str:
        """Reserve and return an unused name that starts with `name`."""
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def formula(self, part: Part | None, local: Mapping[str, Expr] = {}) -> Expr | None:
        """Return the formula of `part` as an expression, if it has one. Names in `local` hide the model's ids."""

        def lookup(ci: Element) -> Expr:
            if ci.text not in local and ci.text not in self.quantities:
                raise error_at(ci.position, f"unknown id '{ci.text}'", nearest(ci.text, [*local, *self.quantities]))
            return local.get(ci.text) or self.value(ci.text, None)

        math = self.document.math(part)
        expr = self._mathematics.expression(math, lookup) if math else None
        expr = fold(expr, self._with_rates) if expr and self.document.has_rate_of else expr
        return fold(expr, self._with_ties) if expr and self._inexact else expr

    def _with_rates(self, node: Expr, args: list[Expr]) -> Expr:
        return self.differentiate(args[0]) if node.op == RATE_OF else rebuild(node, args)

    def _with_ties(self, node: Expr, args: list[Expr]) -> Expr:
        """Rebuild a node so that a comparison with a concentration tolerates rounding.

        33 molecules in a size of 1.1 are a concentration of 30, though the quotient falls just short.
        """
        if node.op not in COMPARISONS or self._inexact.isdisjoint(walk(node)):
            return rebuild(node, args)
        a, b = args
        low, high = (apply(pick, b * (1 - _TIE), b * (1 + _TIE)) for pick in ("min", "max"))
        if node.op in ("==", "!=") and self.amounts.continuous:
            return rebuild(node, args)
        if node.op in ("==", "!="):
            is_tie = apply("and", apply(">=", a, low), apply("<=", a, high))
            return is_tie if node.op == "==" else apply("not", is_tie)
        return apply(node.op, a, low if node.op in ("<", ">=") else high)

    def value(self, sid: str, user: Part | None) -> Expr:
        """Return the expression that an id stands for in a formula."""
        stored = self.stored(sid, user)
        if sid not in self.species:
            return stored
        value = stored / self.unit(sid)
        size = written_value(self.quantities[self.species[sid].getCompartment()]) if self.is_concentration(sid) else 1
        if size != 1 or self.amounts.scales.get(sid, 1) != 1:
            self._inexact.add(value)
        return value

    def stored(self, sid: str, user: Part | None) -> Expr:
        """Return the symbol that holds a quantity."""
        part = self._quantity(sid, user)
        if not self._has_value(sid):
            kind = part.getElementName()
            raise error_at(self.document.at(part), f"the {kind} '{sid}' has no {_VALUES[kind]}, and the model needs it")
        return symbol(self.name(sid))

    def rule(self, sid: str) -> Part | None:
        """Return the assignment rule of a quantity, or the formula of a Level 2 stoichiometry, if it has one."""
        part = self.quantities[sid]
        is_computed = part.getElementName() == "speciesReference" and part.isSetStoichiometryMath()
        return part.getStoichiometryMath() if is_computed else self.assignment_rules.get(sid)

    def unit(self, sid: str) -> Expr:
        """Return the factor that converts a quantity from the units of formulas to the stored units."""
        return self.amounts.scales.get(sid, 1.0) * (self.size(sid) if self.is_concentration(sid) else ONE)

    def size(self, species_id: str) -> Expr:
        species = self.species[species_id]
        if self.document.model.getCompartment(species.getCompartment()) is None:
            raise error_at(self.document.at(species), f"there is no compartment '{species.getCompartment()}'")
        return self.stored(species.getCompartment(), species)

    def is_concentration(self, sid: str) -> bool:
        species = self.species.get(sid)
        if species is None or species.getHasOnlySubstanceUnits():
            return False
        compartment = self.document.model.getCompartment(species.getCompartment())
        is_point = compartment is not None and compartment.getSpatialDimensionsAsDouble() == 0
        return not is_point or self._has_value(compartment.getId())

    def target(self, sid: str, setter: Part) -> str:
        """Return the name of the quantity that a rule or an assignment sets."""
        if sid in self._reactions:
            raise error_at(self.document.at(setter), f"'{sid}' is a reaction, and cannot be set")
        self._quantity(sid, setter)
        if sid in self.rate_rules:
            self.stored(sid, setter)  # the rule adds to the value
        return self.name(sid)

    def declarations(self) -> Iterator[Declaration]:
        """Yield the declarations other than reactions, local parameters, and unused parameters with no value."""
        for setters in (self._initial_assignments, self.assignment_rules, self.rate_rules):
            for sid, setter in setters.items():
                with self._report:
                    self.target(sid, setter)
        for sid, part in self.quantities.items():
            with self._report:
                is_kept = sid in self.species or sid in self._event_targets or self._has_value(sid)
                if is_kept and sid not in self._reactions:
                    yield self._declaration(sid, part)

    def _index_rules(self) -> None:
        model, at = self.document.model, self.document.at
        for rule in model.getListOfRules():
            if not rule.isAlgebraic() and self.document.math(rule):
                sid = rule.getVariable()
                if sid in self.assignment_rules or sid in self.rate_rules:
                    raise error_at(at(rule), f"'{sid}' has two rules")
                (self.rate_rules if rule.isRate() else self.assignment_rules)[sid] = rule
        for assignment in filter(self.document.math, model.getListOfInitialAssignments()):
            sid = assignment.getSymbol()
            if sid in self._initial_assignments or sid in self.assignment_rules:
                raise error_at(at(assignment), f"'{sid}' already has an initial assignment or an assignment rule")
            self._initial_assignments[sid] = assignment

    def _index_quantities(self) -> None:
        model = self.document.model
        used = self.document.mentioned | self._ruled | self._event_targets | self._initial_assignments.keys()
        used |= set(self.document.source.observed)
        reactions = list(model.getListOfReactions())
        named = [part for reaction in reactions for part in references(reaction) if part.isSetId()]
        always = [*model.getListOfCompartments(), *model.getListOfParameters(), *model.getListOfSpecies()]
        seen = set()
        for index, part in enumerate([*always, *reactions, *named, *model.getListOfFunctionDefinitions()]):
            sid = part.getId()
            if sid in seen:
                raise error_at(self.document.at(part), f"the id '{sid}' is declared twice")
            seen.add(sid)
            if index < len(always) or (sid in used and part.getElementName() != "functionDefinition"):
                self.quantities[sid] = part
        self._taken |= seen

    def _quantity(self, sid: str, user: Part | None) -> Part:
        if sid not in self.quantities:
            raise error_at(self.document.at(user), f"unknown id '{sid}'", nearest(sid, self.quantities))
        return self.quantities[sid]

    def _has_value(self, sid: str) -> bool:
        is_computed = sid in self.assignment_rules or sid in self._initial_assignments or sid in self._reactions
        return is_computed or written_value(self.quantities[sid]) is not None

    def _declaration(self, sid: str, part: Part) -> Declaration:
        name, position = self.target(sid, part), self.document.at(part)
        rule = self.rule(sid)
        if value := self.formula(rule):
            return Formula(name, self.unit(sid) * value, True, self.document.at(rule))
        if not self._has_value(sid):  # a formula that read it would be refused
            message = f"'{sid}' has no {_VALUES[part.getElementName()]}; no formula reads it, and it starts at 0"
            self._report.add(Diagnostic(message, position, severity="notice"))
        assigned = self.formula(self._initial_assignments.get(sid))
        value = substitute(assigned, {TIME: ZERO}) if assigned else number(written_value(part) or 0)
        species = self._species(sid, value, assigned is not None) if sid in self.species else None
        if sid in self.rate_rules:
            rate, rule_position = self.differentiate(symbol(name)), self.document.at(self.rate_rules[sid])
            return ContinuousVariable(name, species.value if species else value, rate, "", position, rule_position)
        if species:
            return species
        # A derived parameter follows what it is derived from, but an initial assignment holds only at the start.
        moving = [symbol(used) for used in names_in(value) if used in self._changing]
        return Parameter(name, substitute(value, {leaf: apply("initial", leaf) for leaf in moving}), position=position)

    def _species(self, sid: str, value: Expr, is_assigned: bool) -> Species:
        part = self.species[sid]
        if part.isSetInitialAmount() and part.isSetInitialConcentration():
            raise error_at(self.document.at(part), f"'{sid}' has both an initial amount and an initial concentration")
        per_size = self.is_concentration(sid) if is_assigned else part.isSetInitialConcentration()
        amount = value * self.amounts.scales[sid] * (self.size(sid) if per_size and value is not ZERO else ONE)
        rounded = per_size or sid in self.amounts.molar or (sid in self._event_targets and self.is_concentration(sid))
        rounded |= bool(self.document.source.scale) and not self.amounts.continuous
        fixed = part.getBoundaryCondition() or part.getConstant()
        return Species(self.name(sid), amount, fixed, rounded, self.document.at(part))


_VALUES = {
    "compartment": "size",
    "parameter": "value",
    "species": "initial amount or concentration",
    "speciesReference": "stoichiometry",
}


def written_value(part: Part) -> float | None:
    """Return the number in a quantity's attributes, if it has one."""
    match part.getElementName():
        case "compartment":
            return float(part.getSize()) if part.isSetSize() else None
        case "species" if part.isSetInitialAmount():
            return float(part.getInitialAmount())
        case "species":
            return float(part.getInitialConcentration()) if part.isSetInitialConcentration() else None
        case "speciesReference":
            return float(part.getStoichiometry()) if part.isSetStoichiometry() or part.getLevel() == 2 else None
    return float(part.getValue()) if part.isSetValue() else None
