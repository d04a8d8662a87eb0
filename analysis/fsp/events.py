"""The events `at` and `every`, which move the probability of each state to the states that they make of it."""

from collections import defaultdict

import numpy as np

from rxn.analysis.fsp.outcomes import as_count, outcomes
from rxn.analysis.fsp.pieces import MAX_PIECES, too_many_pieces
from rxn.analysis.fsp.states import States, Vector
from rxn.compiler.driver.sampling import SAME_INSTANT
from rxn.compiler.plan.plan import PlannedEvent
from rxn.dsl.errors import Diagnostic, SimulationError, error_at
from rxn.dsl.model.maths.expressions import evaluate


def schedule(states: States, times: Vector) -> dict[float, list[PlannedEvent]]:
    """Return the events of each instant from 0 to the last sample time, in the order in which they take place."""
    due: dict[float, list[PlannedEvent]] = defaultdict(list, {0.0: []})
    latest = times * (1 + SAME_INSTANT)
    for planned in (planned for planned in states.plan.events if planned.event.kind != "stop"):
        first = evaluate(planned.trigger, states.leaves([planned.trigger]))
        repeats = latest[-1] / first + 1 if planned.event.kind == "every" else 1
        if repeats > MAX_PIECES:
            raise too_many_pieces()
        for time in first * np.arange(1, int(repeats) + 1):
            if time <= latest[-1]:
                due[float(time)].append(planned)
    for time, events in due.items():
        has_rules = any(each.event.priority or each.event.trigger_values for each in events)
        if (len(events) > 1 and has_rules) or (states.plan.has_stop and len(events) > (time > 0)):
            rules = "priorities or 'trigger_values'" if has_rules else "'stop when'"
            message = f"the master equation cannot support {rules} among events that are due together, at {time:g}"
            raise error_at(events[-1].event.position, message)
    instants: dict[float, list[PlannedEvent]] = defaultdict(list)
    for time in sorted(due):  # an event that rounding puts just past a sample belongs to it
        instants[min(time, times[np.searchsorted(latest, time)])] += due[time]
    return instants


def carry_out(states: States, planned: PlannedEvent, probabilities: Vector, tolerance: float) -> tuple[Vector, float]:
    """Return the probabilities after an event, and what is left out of them, which is at most `tolerance`."""
    plan, order = states.plan, np.argsort(probabilities)
    is_slight = np.cumsum(probabilities[order]) <= tolerance / 100
    sources, lost = order[~is_slight], probabilities[order[is_slight]].sum()
    counts = states.counts(sources)
    is_running = ~states.has_stopped(counts)
    assigned = {index: as_count(plan, index, value) for index, value in planned.assignments if index < plan.counts}
    leaves = states.leaves([*assigned.values()], counts[is_running])
    rows, values, weights = outcomes(plan, [*assigned.values()], leaves, int(is_running.sum()))
    after, weights = counts[is_running][rows].astype(float), weights * probabilities[sources[is_running]][rows]
    for species, value in zip(assigned, values, strict=True):
        after[:, states.moving.index(species)] = value
    is_faulty = np.isnan(after).any(axis=1)
    if weights[is_faulty].sum() > tolerance / 2:
        where = states.describe(counts[is_running][rows[(weights * is_faulty).argmax()]])
        message = f"at time {states.time:g}, this event sets a species to what is not a count, where {where}"
        raise SimulationError(str(Diagnostic(message, planned.event.position)))
    targets = np.append(states.number(after[~is_faulty].astype(np.int64)), sources[~is_running])
    result = np.bincount(targets, np.append(weights[~is_faulty], probabilities[sources[~is_running]]), len(states))
    _set_parameters(states, planned)
    return result.astype(float), lost + weights[is_faulty].sum()


def _set_parameters(states: States, planned: PlannedEvent) -> None:
    if assigned := {index: value for index, value in planned.assignments if index >= states.plan.counts}:
        values = states.parameters.copy()
        values[list(assigned)] = [evaluate(value, states.leaves([value])) for value in assigned.values()]
        if np.isnan(values[list(assigned)]).any():
            message = f"at time {states.time:g}, this event sets a parameter to what is not a number"
            raise SimulationError(str(Diagnostic(message, planned.event.position)))
        states.set_values(values)
