"""Writes a `Model` as SBML Level 3 Version 2, with amounts in molecules and propensities as kinetic laws."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from functools import partial, reduce
from xml.sax.saxutils import escape, quoteattr

from rxn.dsl.errors import ModelError, Position, Report, error_at
from rxn.dsl.language.printer import equation_text
from rxn.dsl.model.checks.draws import first_draw
from rxn.dsl.model.checks.network import Dependence
from rxn.dsl.model.compartments import OUTSIDE, compartment_of, mass_action_volume
from rxn.dsl.model.firings import counted_labels
from rxn.dsl.model.maths.expressions import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    fold,
    names_in,
    number,
    product,
    rebuild,
    symbol,
)
from rxn.dsl.model.model import ContinuousVariable, Event, Model, Parameter, Reaction, Side, Species
from rxn.dsl.sbml.laws import factorise, take_falling, vanishes_without
from rxn.dsl.sbml.mathml.writer import double_text, mathml_text

Lines = list[str]

_CORE = "http://www.sbml.org/sbml/level3/version2/core"
_ID = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_NOT_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_LISTS = ("Compartments", "Species", "Parameters", "InitialAssignments", "Rules", "Constraints", "Reactions", "Events")


def sbml_text(model: Model) -> str:
    """Return `model` as an SBML document, or raise `ModelError` for what SBML cannot express."""
    if model.not_discrete:
        raise ModelError(*model.not_discrete)
    if model.space:
        raise error_at(model.space.position, "SBML cannot hold a space")
    for reaction in (reaction for reaction in model.reactions if reaction.bursts):
        raise error_at(reaction.position, f"SBML cannot say the burst of '{equation_text(reaction)}'")
    for label, position in counted_labels(model).items():
        raise error_at(position, f"SBML cannot say 'firings({label})'", "count with a species that the reaction makes")
    if found := first_draw(model):
        raise error_at(found[1], f"SBML cannot say the random draw '{found[0].value[0]}'")
    return _Writer(model).text()


def _element(tag: str, children: Iterable[str] = (), /, **attributes: str | float | bool | None) -> Lines:
    start = tag
    for key, value in attributes.items():
        if isinstance(value, str):
            start += f" {key}={quoteattr(_NOT_XML.sub(' ', value))}"
        elif value is not None:
            start += f' {key}="{str(value).lower() if isinstance(value, bool) else double_text(value)}"'
    inner = [f"  {line}" for line in children]
    return [f"<{start}>", *inner, f"</{tag}>"] if inner else [f"<{start}/>"]


def _listed(kind: str, lines: Lines) -> Lines:
    return _element(f"listOf{kind}", lines) if lines else []


class _Writer:
    def __init__(self, model: Model) -> None:
        self.model = model
        self.lists: dict[str, Lines] = defaultdict(list)
        # Names that are ids already go first, so that no generated id can take them.
        self.ids = {name: name for name in model.declarations if _ID.fullmatch(name)}
        self._taken = {"time", *self.ids}
        self._suffixes: dict[str, int] = {}
        self.ids |= {name: self._new_id(name) for name in model.declarations if name not in self.ids}
        self.assigned = {name for event in model.events for name, _ in event.assignments}
        self.changes_with = Dependence(model, map(symbol, self.assigned | {each.name for each in model.variables}))
        self.outside = self._new_symbol("outside" if model.compartments else "cell")
        self._has_priorities = any(event.priority for event in model.events)
        self._initials: dict[Expr, Expr] = {}

    def text(self) -> str:
        model, report = self.model, Report()
        for each in model.inputs:
            raise error_at(each.position, f"SBML cannot hold the input '{each.name}'", "write it as a formula of time")
        self._add_compartments()
        for species in model.species:
            with report:
                self._add_species(species)
        for parameter in (each for each in model.parameters if each.name not in model.compartments):
            with report:
                self._add_parameter(parameter)
        for variable in model.variables:
            with report:
                self._add_variable(variable)
        for formula in (each for each in model.formulas if each.name not in model.compartments):
            with report:
                self.lists["Parameters"] += _element("parameter", **self._named(formula.name), constant=False)
                self._add_rule(formula.name, formula.value, formula.position)
        for index, reaction in enumerate(model.reactions, 1):
            with report:
                self._add_reaction(reaction, index)
        for index, event in enumerate(model.events):
            with report:
                self._add_event(event, index)
        report.finish()
        lists = [line for kind in _LISTS for line in _listed(kind, self.lists[kind])]
        units = {"substanceUnits": "item", "extentUnits": "item"}
        body = _element("model", lists, id=self._new_id(model.name or "model"), name=model.name or None, **units)
        document = _element("sbml", body, xmlns=_CORE, level=3, version=2)
        return "\n".join(['<?xml version="1.0" encoding="UTF-8"?>', *document, ""])

    def _new_id(self, name: str) -> str:
        letters = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
        stem = re.sub(r"[^A-Za-z0-9_]+", "_", letters).strip("_")
        sid = stem = stem if _ID.fullmatch(stem) else f"_{stem}"
        while sid in self._taken:
            self._suffixes[stem] = self._suffixes.get(stem, 1) + 1
            sid = f"{stem}_{self._suffixes[stem]}"
        self._taken.add(sid)
        return sid

    def _new_symbol(self, name: str) -> str:
        """Return a new id for something that exists only in the SBML."""
        sid = self._new_id(name)
        self.ids[sid] = sid
        return sid

    def _named(self, name: str) -> dict[str, str | None]:
        return {"id": self.ids[name], "name": name if name != self.ids[name] else None}

    def _math(self, expr: Expr, position: Position | None, is_condition: bool = False) -> Lines:
        """Return `expr` as MathML, in which each `initial(...)` is a new constant with an initial assignment."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if node.op != "initial":
                return rebuild(node, args)
            name = self._new_symbol("_".join(["initial", *names_in(node)[:1]]))
            self._add_parameter(Parameter(name, node, position=position))
            return symbol(name)

        plain = fold(expr, visit, self._initials, lambda node: () if node.op == "initial" else node.args)
        return [mathml_text(plain, self.ids, position, is_condition)]

    def _add_rule(self, name: str, value: Expr, position: Position | None) -> None:
        self.lists["Rules"] += _element("assignmentRule", self._math(value, position), variable=self.ids[name])

    def _start(self, name: str, value: Expr, position: Position | None) -> float | None:
        """Return an initial value that is a plain number. For any other, add an initial assignment and return None."""
        if value.op == "number":
            return float(value.value)
        lines = _element("initialAssignment", self._math(fold(value, _at_start), position), symbol=self.ids[name])
        self.lists["InitialAssignments"] += lines
        return None

    def _derived(self, name: str, value: Expr, position: Position | None) -> tuple[float | None, bool]:
        """Return the number of a parameter or of the compartment, if it has one, and whether it is constant."""
        dependency = self.changes_with(value)
        if dependency is None:
            return self._start(name, value, position), name not in self.assigned
        if name in self.assigned:
            message = f"SBML cannot say that '{name}' follows '{dependency.value}' until an event sets it"
            raise error_at(position, message, f"give '{name}' a value of its own")
        self._add_rule(name, value, position)
        return None, False

    def _add_compartments(self) -> None:
        model = self.model
        sizes = [model.declarations[name] for name in model.compartments]
        if not sizes or any(compartment_of(model, species.name) == OUTSIDE for species in model.species):
            sizes.append(Parameter(self.outside, model.volume, position=model.volume_position))
        for each in sizes:
            size, constant = self._derived(each.name, each.value, each.position)
            lines = _element("compartment", **self._named(each.name), spatialDimensions=3, size=size, constant=constant)
            self.lists["Compartments"] += lines

    def _add_parameter(self, parameter: Parameter) -> None:
        value, constant = self._derived(parameter.name, parameter.value, parameter.position)
        self.lists["Parameters"] += _element("parameter", **self._named(parameter.name), value=value, constant=constant)

    def _add_variable(self, variable: ContinuousVariable) -> None:
        value = self._start(variable.name, variable.value, variable.position)
        self.lists["Parameters"] += _element("parameter", **self._named(variable.name), value=value, constant=False)
        rate = self._math(variable.derivative, variable.derivative_position)
        self.lists["Rules"] += _element("rateRule", rate, variable=self.ids[variable.name])

    def _add_species(self, species: Species) -> None:
        self.lists["Species"] += _element(
            "species",
            **self._named(species.name),
            compartment=self.ids[compartment_of(self.model, species.name) or self.outside],
            initialAmount=self._start(species.name, self._rounded(species.name, species.value), species.position),
            hasOnlySubstanceUnits=True,
            boundaryCondition=species.fixed,
            constant=False,
        )

    def _species(self, name: str) -> Species | None:
        declared = self.model.declarations.get(name)
        return declared if isinstance(declared, Species) else None

    def _rounded(self, name: str, value: Expr) -> Expr:
        species = self._species(name)
        return apply("floor", value + 0.5) if species and species.rounded else value

    def _propensity(self, reaction: Reaction) -> Expr:
        law = reaction.rate
        if reaction.mass_action:
            falling = (symbol(name) - taken for name, count in reaction.reactants for taken in range(count))
            law = product([law, *falling]) / math.prod(float(math.factorial(n)) for _, n in reaction.reactants)
            volume = ONE if reaction.order == 1 else mass_action_volume(self.model, reaction)
            if volume is not ONE and not self.model.compartments:
                volume = symbol(self.outside)
            law = law * volume if reaction.order == 0 or volume is ONE else law / volume ** (reaction.order - 1)
        # Other tools let a reaction fire without its reactants, unless its law is 0 then.
        # x > 0 is x >= 1 for counts, and lets a deterministic solution run down to 0 as well.
        present = [apply(">", symbol(s), n - 1) for s, n in reaction.reactants if not _stops_below(law, s, n)]
        return apply("if", reduce(partial(apply, "and"), present), law, ZERO) if present else law

    def _references(self, side: Side) -> Lines:
        references = (
            _element("speciesReference", species=self.ids[s], stoichiometry=n, constant=True) for s, n in side
        )
        return [line for lines in references for line in lines]

    def _add_reaction(self, reaction: Reaction, index: int) -> None:
        if reaction.delay not in (None, ZERO):
            raise error_at(reaction.position, f"SBML cannot say the delay ('after') of '{equation_text(reaction)}'")
        law = self._propensity(reaction)
        listed = dict(reaction.reactants + reaction.products)
        modifiers = [self.ids[name] for name in names_in(law) if self._species(name) and name not in listed]
        children = [
            *_listed("Reactants", self._references(reaction.reactants)),
            *_listed("Products", self._references(reaction.products)),
            *_listed("Modifiers", [_element("modifierSpeciesReference", species=sid)[0] for sid in modifiers]),
            *_element("kineticLaw", self._math(law, reaction.position)),
        ]
        sid = self._new_id(reaction.label or f"reaction_{index}")
        name = reaction.label if reaction.label not in ("", sid) else None
        self.lists["Reactions"] += _element("reaction", children, id=sid, name=name, reversible=False)

    def _add_event(self, event: Event, index: int) -> None:
        if event.kind == "stop":
            raise error_at(event.position, "SBML cannot say 'stop when'", "have an event set the rate constants to 0")
        if event.division:
            raise error_at(event.position, "SBML cannot say a division ('divide')")
        if event.warning:
            text = f'<p xmlns="http://www.w3.org/1999/xhtml">{escape(_NOT_XML.sub(" ", event.warning))}</p>'
            holds = event.trigger.args[0] if event.trigger.op == "not" else apply("not", event.trigger)
            parts = [*self._math(holds, event.position, True), *_element("message", [text])]
            self.lists["Constraints"] += _element("constraint", parts)
            return
        sid, trigger, assignments = self._new_id(f"event_{index + 1}"), event.trigger, list(event.assignments)
        if event.kind == "every":
            turn = self._new_symbol(f"{sid}_turn")
            self.assigned.add(turn)
            self._add_parameter(Parameter(turn, ONE))
            trigger = symbol(turn) * trigger
            assignments.append((turn, symbol(turn) + 1))
        condition = self._math(trigger if event.kind == "when" else apply(">=", TIME, trigger), event.position, True)
        children = _element("trigger", condition, initialValue=event.skip_start, persistent=not event.cancellable)
        priority = event.priority
        if len(self.model.events) > 1 and not self._has_priorities:
            priority = number(len(self.model.events) - index)
        for tag, expr in (("priority", priority), ("delay", event.delay)):
            children += _element(tag, self._math(expr, event.position)) if expr else []
        settings = []
        for name, value in assignments:
            right_side = self._math(self._rounded(name, value), event.position)
            settings += _element("eventAssignment", right_side, variable=self.ids[name])
        children += _listed("EventAssignments", settings)
        self.lists["Events"] += _element("event", children, id=sid, useValuesFromTriggerTime=event.trigger_values)


def _at_start(node: Expr, args: list[Expr]) -> Expr:
    return args[0] if node.op == "initial" else rebuild(node, args)


def _stops_below(law: Expr, name: str, needed: int) -> bool:
    """Return whether `law` is 0 at every count of a species below `needed`."""
    return take_falling(factorise(law).powers, symbol(name)) >= needed or (
        needed == 1 and vanishes_without(law, [name])
    )
