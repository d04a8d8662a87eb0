"""Turns a kernel's fault into an error that names the reaction or event, the time and the run."""

import math
import sys
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.abi import Status
from rxn.compiler.driver.events.triggers import MAX_EVENT_CHAIN
from rxn.compiler.driver.space.placement import NO_ROOM
from rxn.compiler.integrator.rosenbrock import STALL_STEPS
from rxn.compiler.plan.plan import Plan, Semantics, auxiliary, constant, continuous, count
from rxn.dsl.errors import Diagnostic, Position, SimulationError
from rxn.dsl.language.printer import equation_text, event_text
from rxn.dsl.model.maths.distributions import out_of_range
from rxn.dsl.model.maths.expressions import TIME, Expr, evaluate
from rxn.dsl.model.model import COUNT_HINT, Model
from rxn.dsl.model.space import Permeability
from rxn.dsl.source import BACKWARD_HINT, SCALE_HINT

_MAX_CHARACTERS = 60
_OF_ONE_VOXEL = (
    Status.SOLVER_STALLED,
    Status.BAD_RATE,
    Status.BAD_DELAY,
    Status.BAD_VOXEL_AMOUNT,
    Status.COUNT_TOO_LARGE,
)


class Alert(NamedTuple):
    """An occasion on which a `warn when` took place."""

    event: int
    run: int
    time: float


def first_alerts(alerts: Iterable[Alert]) -> list[Alert]:
    """Return the alert of each event from the earliest run, which is the same however the runs were shared out."""
    return sorted({alert.event: alert for alert in sorted(alerts, reverse=True)}.values())


def describe_alert(plan: Plan, alert: Alert) -> Diagnostic:
    """Return the warning for an alert."""
    event = plan.events[alert.event].event
    message = f"{event.warning} (first at time {alert.time:.10g} in run {alert.run})"
    return Diagnostic(message, event.position, severity="warning")


def describe(
    plan: Plan,
    status: Status,
    culprit: int,
    values: NDArray[np.float64],
    time: float,
    run: int,
    voxel: int,
    max_firings: int,
) -> SimulationError:
    """Return the error for a fault, given the run's `values` and `time` when the kernel reported it."""
    known: dict[Expr, Any] = {TIME: time}
    for index in range(plan.size):
        leaf = count if index < plan.reachable else auxiliary if index < plan.variables else constant
        known[leaf(index)] = known[constant(index)] = values[index]
    if plan.continuous:
        known |= {leaf(i): values[i] for i in range(plan.counts, plan.variables) for leaf in (continuous, count)}
    known |= {each.leaf: values[each.leaf.value] for each in plan.tabulated}
    witness = float(values[plan.bodies.witness]) if plan.bodies else 0.0
    if plan.space and status == Status.BAD_VOXEL_AMOUNT and culprit < 0:
        voxel = -1
        message, position, hint = _explain_bodies(plan, culprit, witness)
    else:
        if plan.space:
            voxel = voxel if voxel < len(plan.space.geometry.voxels) else int(witness) - 1
            known |= {
                Expr("property", value=column): values[voxel] for column, values in enumerate(plan.space.properties)
            }
        message, position, hint = _explain(plan, status, culprit, known, max_firings)
    if plan.space and voxel >= 0 and status in _OF_ONE_VOXEL:
        message += f" in the voxel at ({', '.join(f'{at:g}' for at in plan.space.geometry.voxels.centres[:, voxel])})"
    return SimulationError(str(Diagnostic(f"{message}, at time {time:.10g} in run {run}", position, hint)))


def _explain_bodies(plan: Plan, culprit: int, witness: float) -> tuple[str, Position | None, str]:
    assert plan.bodies
    if culprit == NO_ROOM:
        species = plan.model.species[int(witness)]
        return f"there is no room for '{species.name}': bodies cover all of its region", species.position, ""
    message, position, hint = plan.bodies.faults[NO_ROOM - 1 - culprit]
    return message.replace("{value}", "not a number" if math.isnan(witness) else f"{witness:.10g}"), position, hint


def _explain(
    plan: Plan, status: Status, culprit: int, known: dict[Expr, Any], max_firings: int
) -> tuple[str, Position | None, str]:
    model, first = plan.model, plan.randomness.witness
    witness = [known[constant(first + n)] for n in range(2)] if plan.randomness.sites or plan.bursts else []
    match status:
        case Status.BAD_DRAW:
            site = plan.randomness.sites[culprit]
            return out_of_range(site.distribution, witness), site.position, ""
        case Status.BAD_BURST:
            reaction = model.reactions[[d.reaction for d in plan.deferred_firings for _ in d.bursts][culprit]]
            name = model.species[plan.bursts[culprit][0]].name
            message = f"the burst of '{equation_text(reaction)}' makes {witness[0]:.10g} of '{name}', which is no count"
            return message, reaction.position, COUNT_HINT
        case Status.BAD_START:
            step = plan.randomness.steps[culprit]
            return f"{step.message}, but is drawn as {witness[0]:.10g}", step.position, step.hint
        case Status.BAD_RATE:
            number, rate = _faulty_rate(plan, culprit, known)
            subject, position = rate_of(model, number)
            hint = "it is multiplied by the mean of each burst, so check their sizes and arguments too"
            has_bursts = not plan.is_discrete and any(each.bursts for each in model.reactions[number : number + 1])
            return f"{subject} is {_describe_value(rate)}", position, hint * has_bursts or _sbml_rate_hint(model, rate)
        case Status.BAD_DELAY:
            formula = next(firing.delay for firing in plan.deferred_firings if firing.reaction == culprit)
            delay = witness[0] if plan.randomness.sites else evaluate(formula, known)
            reaction = model.reactions[culprit]
            return f"the delay of '{equation_text(reaction)}' is {_describe_value(delay)}", reaction.position, ""
        case Status.BAD_EVENT_DELAY | Status.BAD_PRIORITY:
            planned, is_delay = plan.events[culprit], status == Status.BAD_EVENT_DELAY
            subject = f"the {'delay' if is_delay else 'priority'} of '{event_text(planned.event, _MAX_CHARACTERS)}'"
            value = (
                math.nan if not is_delay else witness[0] if plan.randomness.sites else evaluate(planned.delay, known)
            )
            return f"{subject} is {_describe_value(value)}", planned.event.position, ""
        case Status.BAD_ASSIGNMENT:
            assignments = [(planned.event, index) for planned in plan.events for index, _ in planned.assignments]
            event, index = assignments[culprit]
            subject = f"the event '{event_text(event, _MAX_CHARACTERS)}'"
            if index >= plan.counts:
                wanted = "finite" if index < plan.variables else "a number"
                return f"{subject} gives a value that is not {wanted}", event.position, ""
            hint = COUNT_HINT + f"; {SCALE_HINT}" * (_is_from_sbml(model) and not model.source.scale)
            return f"{subject} gives '{model.species[index].name}' a value that is no count", event.position, hint
        case Status.BAD_SHARE:
            event = model.events[culprit]
            return f"the share of '{event_text(event, _MAX_CHARACTERS)}' is not from 0 to 1", event.position, ""
        case Status.BAD_VOXEL_AMOUNT:
            (index, amount, _), position = plan.voxel_amounts[culprit]
            value = evaluate(amount, known)
            return f"'{model.species[index].name}' is given {value:.10g}, which is no count,", position, COUNT_HINT
        case Status.COUNT_TOO_LARGE:
            species = model.species[culprit]
            producer = _fastest_producer(plan, culprit, known)
            source = f" through '{equation_text(model.reactions[producer])}'" if producer is not None else ""
            return (
                f"the count of '{species.name}' passed 2^52{source}",
                species.position,
                SCALE_HINT * _is_from_sbml(model),
            )
        case Status.OUTPUT_TOO_LARGE:
            name = list(plan.outputs)[culprit]
            return f"the observable '{name}' passed 2^63", model.declarations[name].position, ""
        case Status.ENDLESS_EVENTS:
            event = model.events[culprit]
            message = f"the event '{event_text(event, _MAX_CHARACTERS)}' is part of an endless chain of events"
            return message, event.position, f"one instant may hold up to {MAX_EVENT_CHAIN:,} events"
        case Status.SOLVER_STALLED:
            unknown = model.species[culprit] if culprit < plan.counts else model.variables[culprit - plan.counts]
            hint = f"'{unknown.name}' changes fastest, and stands at {known[count(culprit)]:.6g}"
            return f"the solver gave up: {STALL_STEPS:,} steps have made no headway", unknown.position, hint
        case Status.BAD_DERIVATIVE:
            variable = model.variables[culprit - plan.counts]
            hint = f"'{variable.name}' stands at {known[count(culprit)]:.6g}"
            return f"the derivative of '{variable.name}' is not finite", variable.derivative_position, hint
        case Status.NO_WINDOW:
            hint = "a rate or trigger is undefined there, grows without limit, or sits exactly on its threshold"
            return "the formulas of time cannot be bounded over any span", None, hint
    hint = "raise --max-firings (max_firings= in Python)" + ", or lower --scale" * bool(model.source.scale)
    return f"the run went past the limit of {max_firings:,} firings", None, hint


def rate_of(model: Model, number: int) -> tuple[str, Position | None]:
    """Return the words for the rate of a reaction, and its position. Jumps are numbered after the reactions."""
    if model.space and number >= len(model.reactions):
        diffusion = model.space.transports[number - len(model.reactions)]
        what = "permeability" if isinstance(diffusion, Permeability) else "diffusion"
        return f"the {what} of '{diffusion.species}'", diffusion.position
    return f"the rate of '{equation_text(model.reactions[number])}'", model.reactions[number].position


def _sbml_rate_hint(model: Model, rate: float) -> str:
    """Return the flag that may cure a faulty rate, if the model is from SBML."""
    if not _is_from_sbml(model):
        return ""
    if rate < 0:
        return BACKWARD_HINT * (not model.source.backward)
    return "the law may divide by a count of 0; a larger --scale (scale= in rxn.load) keeps small amounts above that"


def _is_from_sbml(model: Model) -> bool:
    return model.source.format == "sbml" and not model.in_file_units


def _describe_value(value: float) -> str:
    if math.isnan(value):
        return "not a number"
    return f"negative ({value:.6g})" if value < 0 else "infinite" if math.isinf(value) else f"too large ({value:.6g})"


def _rates(plan: Plan, known: dict[Expr, Any]) -> dict[int, float]:
    """Return the propensity of each reaction, or its rate constant if that is at fault."""
    found = [(channel.reaction, evaluate(channel.propensity, known)) for channel in plan.channels]
    rates = dict(found) | {reaction: rate for reaction, rate in found if math.isnan(rate)}
    rates |= {reaction: evaluate(law, known) for reaction, law in (plan.window.rates if plan.window else ())}
    for number, jump in enumerate(plan.space.jumps if plan.space else (), len(plan.model.reactions)):
        rates[number] = evaluate(jump.rate, known) * known[count(jump.species)]
    constants = {reaction: known[constant(index)] for index, reaction in plan.rate_constants.items()}
    return rates | {reaction: value for reaction, value in constants.items() if not 0 <= value < math.inf}


def _faulty_rate(plan: Plan, culprit: int, known: dict[Expr, Any]) -> tuple[int, float]:
    rates = _rates(plan, known)
    if culprit < 0:  # with none at fault alone, their sum has overflowed
        lowest = -sys.float_info.max if plan.semantics is Semantics.DETERMINISTIC else 0
        faulty = (reaction for reaction, rate in rates.items() if not lowest <= rate < math.inf)
        culprit = next(faulty, max(rates, key=rates.__getitem__))
    return culprit, float(rates[culprit])


def _fastest_producer(plan: Plan, species: int, known: dict[Expr, Any]) -> int | None:
    changes = [(channel.reaction, channel.change) for channel in plan.channels]
    changes += [(deferred.reaction, deferred.now + deferred.later) for deferred in plan.deferred_firings]
    changes += [
        (deferred.reaction, ((index, 1),)) for deferred in plan.deferred_firings for index, _ in deferred.bursts
    ]
    producers = [reaction for reaction, change in changes if dict(change).get(species, 0) > 0]
    return max(producers, key=_rates(plan, known).__getitem__, default=None)
