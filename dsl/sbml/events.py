"""Reads SBML's events and constraints."""

import math
from dataclasses import replace
from typing import NamedTuple

from rxn.dsl.errors import error_at
from rxn.dsl.model.checks.network import Dependence
from rxn.dsl.model.maths.expressions import INFINITY, ONE, TIME, ZERO, Expr, apply, symbol
from rxn.dsl.model.parts import Event, Parameter, warning_event
from rxn.dsl.sbml.constants import Constants
from rxn.dsl.sbml.document import Part
from rxn.dsl.sbml.symbols import Symbols

_VIOLATED = "a constraint is violated"


class SbmlEvent(NamedTuple):
    """An event whose right sides are still in the units of the file's formulas."""

    id: str
    event: Event
    units: list[Expr]
    """The factor that converts each right side to the stored units."""

    @property
    def targets(self) -> set[str]:
        return {name for name, _ in self.event.assignments}


def read_event(part: Part, symbols: Symbols) -> SbmlEvent | None:
    """Read an event, or return None if it has no trigger or sets nothing, and so has no effect."""
    trigger, position = part.getTrigger(), symbols.document.at(part)
    condition, delay = symbols.formula(trigger), symbols.formula(part.getDelay())
    if delay and part.getTimeUnits() not in ("", "time"):
        message = "'timeUnits' asks for a conversion of units that is not supported"
        raise error_at(position, message, "convert the delay, and delete the attribute")
    assignments, units = [], []
    for assignment in part.getListOfEventAssignments():
        if value := symbols.formula(assignment):
            assignments.append((symbols.target(assignment.getVariable(), assignment), value))
            units.append(symbols.unit(assignment.getVariable()))
    if condition is None or not assignments:
        return None
    event = Event(
        "when",
        condition,
        tuple(assignments),
        skip_start=trigger.getInitialValue(),
        trigger_values=part.getUseValuesFromTriggerTime(),
        cancellable=not trigger.getPersistent(),
        position=position,
        delay=None if delay is ZERO else delay,
        priority=symbols.formula(part.getPriority()),
    )
    return SbmlEvent(part.getId() or "event", event, units)


def read_constraint(part: Part, symbols: Symbols) -> Event | None:
    """Read a constraint as a warning that it is violated, or return None if it has no formula."""
    holds, message = symbols.formula(part), symbols.document.message(part).removeprefix(f"{_VIOLATED}: ")
    if holds is None:
        return None
    # The message must fit between the double quotes of `warn when`.
    text = ": ".join(filter(None, [_VIOLATED, message.translate(str.maketrans('"”', "''"))]))
    return warning_event(apply("not", holds), text, symbols.document.at(part))


def converted_events(
    events: list[SbmlEvent], symbols: Symbols, constants: Constants
) -> tuple[list[Event], list[Parameter]]:
    """Return the events in the units of the stored values, and any parameters that they need."""
    events = _ordered(events)
    setters: dict[str, list[SbmlEvent]] = {}
    for written in events:
        for name in written.targets:
            setters.setdefault(name, []).append(written)
    follows_any = Dependence(constants.model, map(symbol, setters))
    first, rest, parameters = [], [], []
    for written in events:
        event = written.event
        by_others = (symbol(name) for name, found in setters.items() if len(found) > 1 or found[0] is not written)
        follows_others = Dependence(constants.model, by_others)
        # An event that waits, or that others can trigger twice, may also find what it has set itself.
        follows = follows_any if event.delay or follows_others(event.trigger) else follows_others
        values_move, units_move = (
            any(follows(expr) or (event.delay and constants.varies(expr)) for expr in exprs)
            for exprs in ([value for _, value in event.assignments], written.units)
        )
        timing_matters = event.trigger_values and values_move
        if units_move and timing_matters:
            event, setting, added = _in_two_steps(written, symbols)
            first.append(replace(setting, priority=INFINITY))
            parameters += added
        else:
            event = _in_stored_units(replace(event, trigger_values=False) if units_move else event, written.units)
        rest.append(event if timing_matters else _timed_if_equivalent(event))
    if not any(event.priority for event in rest):
        first = [replace(event, priority=None) for event in first]
    return first + rest, parameters


def _ordered(events: list[SbmlEvent]) -> list[SbmlEvent]:
    """Return the events in order and without priorities, if those are distinct numbers, or else as they are."""
    priorities = [written.event.priority for written in events if written.event.priority]
    ranks = {each: each.value for each in priorities if each.op == "number" and math.isfinite(each.value)}
    if len(ranks) < len(priorities):
        return events
    ranked = sorted(events, key=lambda written: -ranks[written.event.priority] if written.event.priority else math.inf)
    return [written._replace(event=replace(written.event, priority=None)) for written in ranked]


def _in_stored_units(event: Event, units: list[Expr]) -> Event:
    # If this same event resizes the compartment, SBML means the size before it, which is what right sides read.
    pairs = zip(event.assignments, units, strict=True)
    return replace(event, assignments=tuple((name, unit * value) for (name, value), unit in pairs))


def _in_two_steps(written: SbmlEvent, symbols: Symbols) -> tuple[Event, Event, list[Parameter]]:
    """Split an event that takes a concentration when it is triggered, and the compartment's size when it takes place.

    The first event stores the values in new parameters, and triggers the second, which must take place next.
    """
    event, flag = written.event, symbols.fresh(f"{written.id}_is_due")
    stores = {name: symbols.fresh(f"{written.id}_{name}") for name, _ in event.assignments}
    storing = (*((stores[name], value) for name, value in event.assignments), (flag, ONE))
    setting = (*((name, symbol(store)) for name, store in stores.items()), (flag, ZERO))
    second = Event("when", apply(">", symbol(flag), 0), setting, position=event.position)
    added = [Parameter(name, ZERO, position=event.position) for name, _ in storing]
    return replace(event, assignments=storing), _in_stored_units(second, [*written.units, ONE]), added


def _timed_if_equivalent(event: Event) -> Event:
    if event.trigger.op == ">=" and event.trigger.args[0] is TIME and not event.delay:
        instant = event.trigger.args[1]
        if instant.op == "number" and instant.value > 0:
            return Event("at", instant, event.assignments, position=event.position, priority=event.priority)
    return event
