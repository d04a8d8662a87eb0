"""Checks the arguments of `rxn.distribution`, and makes its dataset."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from rxn.analysis.fsp.pieces import reads_counts, reads_time, stepping_parts
from rxn.analysis.fsp.states import States
from rxn.analysis.fsp.stationary import stationary
from rxn.analysis.fsp.transient import MAX_LOST, Solution, solve
from rxn.compiler.methods.info import DELAYS, DIVISION
from rxn.compiler.plan.plan import Plan, count
from rxn.compiler.plan.planner import make_plan
from rxn.dsl.errors import UsageError, error_at, warn
from rxn.dsl.model.checks.validation import validate
from rxn.dsl.model.maths.distributions import DISTRIBUTIONS, draws_in
from rxn.dsl.model.maths.expressions import Expr, number, symbol, walk
from rxn.dsl.model.model import Model
from rxn.runtime.arguments.inputs import Inputs, Start
from rxn.runtime.arguments.request import Request, make_request
from rxn.runtime.memory import require_memory
from rxn.runtime.version import VERSION

_MAX_ENTRIES = 10**7
"""The limit on states times reactions (or species), unless the user sets a limit."""
_MAX_STATES = 10**6


def distribution(
    model: Model, tolerance: float, max_states: int | None, joint: bool, is_stationary: bool, **options: Any
) -> xarray.Dataset:
    """Solve the master equation, as `rxn.distribution` describes."""
    if not isinstance(tolerance, Real) or not 1e-20 <= tolerance < MAX_LOST:
        raise UsageError(f"tolerance must be at least 1e-20 and below {MAX_LOST}, not {tolerance!r}")
    if is_stationary:
        if any(options.get(name) is not None for name in ("until", "points", "times")):
            raise UsageError("the stationary distribution has no time: leave out until, points and times")
        options["until"] = 0
    if options.get("points") is None and options.get("times") is None:
        options["points"] = 1
    plan = master_plan(model)
    inputs = Inputs(plan)
    request = make_request(inputs, runs=1, **options)
    start = inputs.start(request.settings)
    warn(request.notices + start.notices)
    recorded = _recorded(plan, request, start, is_stationary)
    states = States(plan, start.values[0], state_limit(plan, max_states), inputs.tables(request.settings))
    if is_stationary:
        probabilities, error = stationary(states, tolerance)
        solution = Solution(probabilities[None], np.array([error]), [states.parameters])
        data = _dataset(states, solution, np.array([np.inf]), recorded, joint)
        return data.isel(time=0, drop=True)
    return _dataset(states, solve(states, request.times, tolerance), request.times, recorded, joint)


def state_limit(plan: Plan, max_states: int | None = None) -> int:
    """Return the most states to use: `max_states` once it is checked, or a default that suits the model."""
    breadth = max(len(plan.channels), plan.counts, 1)
    if max_states is None:
        return min(_MAX_STATES, max(_MAX_ENTRIES // breadth, 1000))
    if not (isinstance(max_states, Real) and 1 <= max_states < 2**31):
        raise UsageError(f"max_states must be from 1 to 2^31, not {max_states!r}")
    require_memory(int(max_states) * (200 + 50 * breadth), f"{int(max_states):,} states", "lower max_states")
    return int(max_states)


def master_plan(model: Model) -> Plan:
    """Return the plan of a model, or refuse a model whose master equation cannot be solved."""

    def refuse_if(found: object, feature: str) -> None:
        if found:
            raise error_at(None, f"the master equation cannot support {feature}", "'rxn run' samples such a model")

    warn(validate(model))
    refuse_if(model.space, "a space")
    refuse_if(DIVISION.is_in(model), DIVISION.name)
    refuse_if(model.variables, "continuous variables")
    refuse_if(DELAYS.is_in(model), DELAYS.name)
    refuse_if(any(event.warning for event in model.events), "'warn when'")
    refuse_if(any(event.kind == "when" or event.skip_start for event in model.events), "the event 'when'")
    plan = make_plan(model)
    sites, timed = plan.randomness.sites, [law for _, law in plan.window.rates] if plan.window else []
    refuse_if(any(site.is_kept for site in sites), "parameters or initial counts that are drawn")
    for name in (site.distribution for site in sites):
        refuse_if(not DISTRIBUTIONS[name].is_whole, f"draws of real numbers, such as '{name}'")
    stops = [planned.trigger for planned in plan.events if planned.event.kind == "stop"]
    refuse_if(reads_time(*stops), "a 'stop when' that depends on time")
    refuse_if(reads_time(*(size for _, size in plan.bursts)), "a burst whose size depends on time")
    refuse_if(any(map(reads_counts, stepping_parts(timed))), "a rate that jumps at a time which depends on a count")
    parameters = [value for planned in plan.events for index, value in planned.assignments if index >= plan.counts]
    refuse_if(draws_in(*parameters) or any(map(reads_counts, parameters)), "an event that makes a parameter random")
    refuse_if(stops and parameters, "'stop when' together with events that set parameters")
    return plan


def _recorded(plan: Plan, request: Request, start: Start, is_stationary: bool) -> dict[str, tuple[Expr, bool]]:
    """Return the expression of each recorded name, and whether its values are integers."""
    known = {species.name: count(index) for index, species in enumerate(plan.model.species)}
    known |= {name: output.value for name, output in plan.outputs.items()}
    found = {}
    for name, column in request.columns.items():
        expr = known.get(name) or number(np.ravel(start.known[symbol(name)])[0])
        if reads_time(expr) and (is_stationary or plan.has_stop):
            solved = "the stationary distribution" if is_stationary else "with 'stop when', the master equation"
            message = f"{solved} cannot record '{name}', which depends on time"
            raise error_at(plan.model.declarations[name].position, message, "name the others with --record (record=)")
        found[name] = expr, column.whole
    return found


def _dataset(
    states: States,
    solution: Solution,
    times: NDArray[np.float64],
    recorded: Mapping[str, tuple[Expr, bool]],
    joint: bool,
) -> xarray.Dataset:
    model, probabilities = states.plan.model, solution.probabilities
    kept = np.union1d(np.setdiff1d(np.arange(len(states)), states.open()), np.flatnonzero(probabilities.any(axis=0)))
    taken, counts = {*model.declarations, "time"}, states.counts(kept)

    def free(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    error = "error_bound" if times[-1] < np.inf else "error_estimate"
    variables: dict[str, Any] = {free(error): ("time", solution.lost)}
    coordinates: dict[str, Any] = {"time": times}
    probabilities, state = probabilities[:, kept], free("state")
    if states.plan.has_stop:
        variables[free("stopped")] = ("time", probabilities[:, states.has_stopped(counts)].sum(axis=1))
    if joint:
        variables[free("probability")] = (("time", state), probabilities)
    changes = len({id(values) for values in solution.parameters}) > 1 or solution.parameters[0] is not states.parameters
    for name, (expr, is_whole) in recorded.items():
        varies = reads_time(expr) or (changes and any(part.op == "constant" for part in walk(expr)))
        moments = list(zip(times, solution.parameters, strict=True))[: None if varies else 1]
        values = np.array([next(states.values([expr], counts, time=time, parameters=at)) for time, at in moments])
        values = values.astype(np.int64) if is_whole else values
        if joint:
            coordinates[name] = (("time", state), values) if varies else (state, values[0])
            continue
        coordinates[axis := free(f"{name}_value")], indices = np.unique(values, return_inverse=True)
        require_memory(
            16 * len(times) * len(coordinates[axis]), f"the distribution of '{name}'", "ask for fewer points"
        )
        rows = zip(np.broadcast_to(indices.reshape(values.shape), probabilities.shape), probabilities, strict=True)
        variables[name] = (("time", axis), np.array([np.bincount(*row, len(coordinates[axis])) for row in rows]))
    attributes = {"states": len(kept), "model_sha256": model.sha256, "rxn_version": VERSION}
    return xarray.Dataset(variables, coordinates, attributes)
