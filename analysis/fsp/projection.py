"""Solves the chemical master equation by finite state projection (FSP).

The equation is solved on a subset of the states, and probability that leaves it never comes back. So no probability is
too high, and what has left bounds the sum of all errors. States are added where it leaves, until that is within the
tolerance.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from rxn.analysis.fsp.states import Numbers, States
from rxn.analysis.fsp.uniformisation import Chain
from rxn.compiler.methods.info import DELAYS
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

_FIRST_SIZE, _GROWTH = 200, 1.5
_MAX_ENTRIES = 10**7
"""The limit on states times reactions (or species), unless the user sets a limit."""
_MAX_STATES = 10**6
_MAX_LOST = 0.5
"""Once this much probability has left, solving further says nothing about where to add states."""


def distribution(model: Model, tolerance: float, max_states: int | None, joint: bool, **options: Any) -> xarray.Dataset:
    """Solve the master equation, as `rxn.distribution` describes."""
    if not isinstance(tolerance, Real) or not 1e-20 <= tolerance < _MAX_LOST:
        raise UsageError(f"tolerance must be at least 1e-20 and below {_MAX_LOST}, not {tolerance!r}")
    if max_states is not None and not (isinstance(max_states, Real) and 1 <= max_states < 2**31):
        raise UsageError(f"max_states must be from 1 to 2^31, not {max_states!r}")
    if options.get("points") is None and options.get("times") is None:
        options["points"] = 1
    plan = _plan(model)
    inputs = Inputs(plan)
    request = make_request(inputs, runs=1, **options)
    start = inputs.start(request.settings)
    warn(request.notices + start.notices)
    recorded = _recorded(plan, request, start)
    breadth = max(len(plan.channels), plan.counts, 1)
    limit = int(max_states or min(_MAX_STATES, max(_MAX_ENTRIES // breadth, 1000)))
    require_memory(limit * (200 + 50 * breadth) * bool(max_states), f"{limit:,} states", "lower max_states")
    states = States(plan, start.values[0], limit)
    probabilities = _solve(states, request.times, tolerance)
    return _dataset(states, probabilities, request.times, recorded, joint)


def _plan(model: Model) -> Plan:
    def refuse_if(found: object, feature: str) -> None:
        if found:
            raise error_at(None, f"the master equation cannot support {feature}", "'rxn run' samples such a model")

    warn(validate(model))
    refuse_if(model.space, "a space")
    refuse_if(DELAYS.is_in(model), "delays")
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


def _solve(states: States, times: NDArray[np.float64], tolerance: float) -> NDArray[np.float64]:
    """Return the probabilities as [time][state], adding states until the open ones hold at most `tolerance`."""
    frontier: Numbers = np.zeros(1, np.int64)
    while True:
        states.grow(frontier, int(max(_FIRST_SIZE, _GROWTH * len(states))))
        require_memory(24 * len(times) * len(states), "the distribution", "ask for fewer points")
        exits, rows = states.open(), []
        for is_sample_time, probabilities in Chain(states.rates(), times).evolve():
            rows += [probabilities] * is_sample_time
            if (lost := probabilities[exits].sum()) > _MAX_LOST:
                break
        if lost <= tolerance:
            return np.array(rows)
        faulty = list(states.faults)
        if probabilities[faulty].sum() > tolerance / 2:
            raise states.fault(max(faulty, key=probabilities.__getitem__))
        # The exits that stay open have, between them, too little to matter yet.
        exits = np.setdiff1d(exits, faulty)
        exits = exits[np.argsort(probabilities[exits])]
        frontier = exits[np.cumsum(probabilities[exits]) > tolerance / 10]


def _dataset(
    states: States,
    probabilities: NDArray[np.float64],
    times: NDArray[np.float64],
    recorded: Mapping[str, tuple[Expr, bool]],
    joint: bool,
) -> xarray.Dataset:
    model, exits = states.plan.model, states.open()
    kept = np.setdiff1d(np.arange(len(states)), exits)
    taken, counts = {*model.declarations, "time"}, states.counts(kept)

    def free(name: str) -> str:
        while name in taken:
            name += "_"
        taken.add(name)
        return name

    variables: dict[str, Any] = {free("error_bound"): ("time", probabilities[:, exits].sum(axis=1))}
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
