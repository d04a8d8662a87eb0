"""Reads SBML events that have no delay, and orders them by priority."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, groupby
from typing import NamedTuple

from rxn.dsl.errors import Diagnostic, Report, error_at
from rxn.dsl.model.checks import Dependence
from rxn.dsl.model.expressions import TIME, ZERO, Expr, symbol
from rxn.dsl.model.model import Event
from rxn.dsl.sbml.constants import Constants
from rxn.dsl.sbml.document import Part
from rxn.dsl.sbml.symbols import Symbols


class SbmlEvent(NamedTuple):
    """An event whose right sides are still in the units of the file's formulas."""

    title: str
    event: Event
    units: list[Expr]
    """The factor that converts each right side to the stored units."""
    priority: Expr | None

    @property
    def targets(self) -> set[str]:
        return {name for name, _ in self.event.assignments}


def read_event(part: Part, symbols: Symbols) -> SbmlEvent | None:
    """Read an event, or return None if it has no trigger or sets nothing, and so has no effect."""
    title = f"the event '{part.getId()}'" if part.isSetId() else "this event"
    if symbols.formula(part.getDelay()) not in (None, ZERO):
        raise error_at(symbols.document.at(part.getDelay()), f"{title} has a delay; delayed events are not supported")
    trigger = part.getTrigger()
    condition = symbols.formula(trigger)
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
        position=symbols.document.at(part),
    )
    return SbmlEvent(title, event, units, symbols.formula(part.getPriority()))


def ordered_events(events: list[SbmlEvent], constants: Constants, report: Report) -> Iterator[Event]:
    """Yield the events from the highest priority down, and then those with none in the order of the file."""
    ranked = []
    for written in events:
        with report:
            ranked.append((_priority(written, constants), written))
    ranked.sort(key=lambda pair: -pair[0])
    for _, group in groupby(ranked, lambda pair: pair[0]):
        for first, second in combinations([written for _, written in group if written.priority], 2):
            if _affects(first, second, constants) or _affects(second, first, constants):
                message = f"{second.title} has the priority of the one on line {_line(first)}, and their order matters"
                hint = "SBML then picks one at random, which is not supported; give them different priorities"
                report.add(Diagnostic(message, second.event.position, hint))
    setters: dict[str, list[SbmlEvent]] = {}
    for written in events:
        for name in written.targets:
            setters.setdefault(name, []).append(written)
    for _, written in ranked:
        by_others = (symbol(name) for name, found in setters.items() if len(found) > 1 or found[0] is not written)
        yield _converted(written, Dependence(constants.model, by_others), report)


def _line(written: SbmlEvent) -> int:
    return written.event.position.line if written.event.position else 0


def _priority(written: SbmlEvent, constants: Constants) -> float:
    value = constants.freeze(written.priority) if written.priority else -math.inf
    if value is None or math.isnan(value):
        raise error_at(written.event.position, f"{written.title} has a priority that is not a constant number")
    return value


def _affects(first: SbmlEvent, second: SbmlEvent, constants: Constants) -> bool:
    """Return whether executing `first` can change what `second` does."""
    event = second.event
    reads = [event.trigger, *second.units, *(value for _, value in event.assignments if not event.trigger_values)]
    follows = Dependence(constants.model, map(symbol, first.targets))
    return bool(first.targets & second.targets) or any(map(follows, reads))


def _converted(written: SbmlEvent, follows_others: Dependence, report: Report) -> Event:
    """Return the event in the units of the stored values, as a timed event if that is equivalent."""
    event = written.event
    timing_matters = event.trigger_values and any(follows_others(value) for _, value in event.assignments)
    if any(map(follows_others, written.units)):
        # A concentration is converted with the compartment's size at the time of execution.
        event = replace(event, trigger_values=timing_matters)
        if timing_matters:
            message = f"{written.title} sets a concentration in a compartment that another event resizes"
            hint = "should both fall on one instant, the size from before that instant is used"
            report.add(Diagnostic(message, event.position, hint, "warning"))
    # If this same event resizes the compartment, SBML means the size before it, which is what right sides read.
    pairs = zip(event.assignments, written.units, strict=True)
    event = replace(event, assignments=tuple((name, unit * value) for (name, value), unit in pairs))
    if event.trigger.op == ">=" and event.trigger.args[0] is TIME and not timing_matters:
        instant = event.trigger.args[1]
        if instant.op == "number" and instant.value > 0:
            return Event("at", instant, event.assignments, position=event.position)
    return event
