"""Checks the arguments of `rxn.distribution`, and makes its dataset."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from rxn.analysis.fsp.states import States
from rxn.analysis.fsp.stationary import stationary
from rxn.analysis.fsp.transient import MAX_LOST, propagate
from rxn.compiler.methods.info import BURSTS, DELAYS, DIVISION, DRAWS
from rxn.compiler.plan.plan import Plan, count
from rxn.compiler.plan.planner import make_plan
from rxn.dsl.errors import UsageError, error_at, warn
from rxn.dsl.model.expressions import TIME, Expr, number, symbol, walk
from rxn.dsl.model.model import Model
from rxn.dsl.model.validation import validate
from rxn.runtime.execution.inputs import Inputs, Start
from rxn.runtime.execution.request import Request, make_request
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
    recorded = _recorded(plan, request, start)
    states = States(plan, start.values[0], state_limit(plan, max_states))
    if is_stationary:
        probabilities, error = stationary(states, tolerance)
        data = _dataset(states, probabilities[None], np.array([np.inf]), recorded, joint, error)
        return data.isel(time=0, drop=True)
    return _dataset(states, propagate(states, request.times, tolerance), request.times, recorded, joint)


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
    for feature in (DELAYS, BURSTS, DRAWS):
        refuse_if(feature.is_in(model), feature.name)
    refuse_if(model.inputs, "inputs from tables")
    refuse_if(any(event.kind != "stop" or event.skip_start for event in model.events), "events other than 'stop when'")
    plan = make_plan(model)
    refuse_if(plan.window, "rates or conditions that depend on time")
    return plan


def _recorded(plan: Plan, request: Request, start: Start) -> dict[str, tuple[Expr, bool]]:
    """Return the expression of each recorded name, and whether its values are integers."""
    known = {species.name: count(index) for index, species in enumerate(plan.model.species)}
    known |= {name: output.value for name, output in plan.outputs.items()}
    found = {}
    for name, column in request.columns.items():
        expr = known.get(name) or number(np.ravel(start.known[symbol(name)])[0])
        if any(part is TIME for part in walk(expr)):
            message = f"the master equation cannot record '{name}', which depends on time"
            raise error_at(plan.model.declarations[name].position, message, "name the others with --record (record=)")
        found[name] = expr, column.whole
    return found


def _dataset(
    states: States,
    probabilities: NDArray[np.float64],
    times: NDArray[np.float64],
    recorded: Mapping[str, tuple[Expr, bool]],
    joint: bool,
    error_estimate: float | None = None,
) -> xarray.Dataset:
    model, exits = states.plan.model, states.open()
    kept = np.setdiff1d(np.arange(len(states)), exits)
    taken, counts = {*model.declarations, "time"}, states.counts(kept)

    def free(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    variables: dict[str, Any] = {}
    if error_estimate is None:
        variables[free("error_bound")] = ("time", probabilities[:, exits].sum(axis=1))
    else:
        variables[free("error_estimate")] = ("time", [error_estimate])
    coordinates: dict[str, Any] = {"time": times}
    probabilities, state = probabilities[:, kept], free("state")
    if states.plan.has_stop:
        variables[free("stopped")] = ("time", probabilities[:, states.has_stopped(counts)].sum(axis=1))
    if joint:
        variables[free("probability")] = (("time", state), probabilities)
    columns: Iterable[NDArray[Any]] = states.values([expr for expr, _ in recorded.values()], counts)
    for (name, (_, is_whole)), column in zip(recorded.items(), columns, strict=True):
        values = column.astype(np.int64) if is_whole else column
        if joint:
            coordinates[name] = (state, values)
            continue
        axis = free(f"{name}_value")
        coordinates[axis], indices = np.unique(values, return_inverse=True)
        variables[name] = (("time", axis), np.array([np.bincount(indices, row) for row in probabilities]))
    attributes = {"states": len(kept), "model_sha256": model.sha256, "rxn_version": VERSION}
    return xarray.Dataset(variables, coordinates, attributes)
