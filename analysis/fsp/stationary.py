"""Solves for the stationary distribution of the chemical master equation, on as many states as it needs."""

from typing import Any

import numpy as np
from scipy.sparse import csgraph

from rxn.analysis.fsp import drift
from rxn.analysis.fsp.censoring import Excursions
from rxn.analysis.fsp.pieces import reads_counts
from rxn.analysis.fsp.states import Numbers, States, TooManyStates, Vector
from rxn.dsl.errors import Diagnostic, SimulationError, error_at

_PATIENCE = 20_000
"""The number of states from which a drift to infinity is taken to show that there is no stationary distribution."""
_OVER_TIME = "solve up to a time with --until (until= in Python)"


def stationary(states: States, tolerance: float) -> tuple[Vector, float]:
    """Return the probability of each state in the long run, and an estimate of their error that is within `tolerance`.

    Raises a `SimulationError` if runs from the initial state settle into no distribution, or into one of several.
    """
    if states.is_timed or any(event.kind != "stop" for event in states.plan.model.events):
        cause = "rates that depend on time" if states.is_timed else "the events 'at' and 'every'"
        raise error_at(None, f"the stationary distribution cannot support {cause}", _OVER_TIME)
    try:
        return _solve(states, tolerance)
    except TooManyStates:
        message = f"the model has no stationary distribution, or one that needs about {len(states):,} states or more"
        hint = f"raise the tolerance or --max-states (max_states= in Python), or {_OVER_TIME}"
        raise TooManyStates(str(Diagnostic(message, hint=hint))) from None


def _solve(states: States, tolerance: float) -> tuple[Vector, float]:
    mode = states.initial
    while mode in states.open():
        states.extend(np.bincount([mode], minlength=len(states)).astype(float), tolerance)
    while True:
        rates, exits = states.rates(), states.open()
        # After `set_values`, some states may be out of reach. They are left out, as if they were open.
        reached = np.setdiff1d(csgraph.breadth_first_order(rates.T, states.initial)[0], exits)
        traps = _closed_classes(rates, reached)
        if len(traps) > 1:
            raise _several(states, traps)
        outside = np.setdiff1d(np.arange(len(states)), reached)
        excursions = Excursions(rates, outside, states.initial, traps or [mode])
        errors, probabilities = excursions.errors(), excursions.distribution()
        mode = int(probabilities.argmax())
        if (error := float(errors.sum())) > tolerance:
            if len(states) > _PATIENCE and error > 0.01:
                worst = states.counts(np.array([errors.argmax()])).astype(float)
                _refuse_growth(states, drift.strays(states, worst, reached[:0]))
            states.extend(errors, tolerance)
        elif len(excursions.classes) > 1:
            raise _several(states, [excursions.anchors[members[0]] for members in excursions.classes])
        elif len(strays := _strays(states, [*excursions.anchors, mode, int(errors.argmax())], reached, exits)):
            if len(states) > _PATIENCE:
                _refuse_growth(states, strays)
            states.grow(exits)
        else:
            return probabilities, error


def _closed_classes(rates: Any, states: Numbers) -> list[int]:
    """Return one state of each class among `states` that no transition leaves."""
    _, labels = csgraph.connected_components(rates, connection="strong")
    targets, sources = (labels[ends] for ends in rates.nonzero())
    classes, first = np.unique(labels[states], return_index=True)
    return [int(state) for state in states[first[~np.isin(classes, sources[sources != targets])]]]


def _strays(states: States, origins: list[int], reached: Numbers, exits: Numbers) -> Vector:
    """Return the counts beyond the projection at which runs may also settle."""
    # With reactions of first order at most, the drift is linear and has no second attractor.
    is_linear = all(channel.law is None and len(channel.factors) < 2 for channel in states.plan.channels)
    is_linear &= not any(reads_counts(size) for _, size in states.plan.bursts)
    if (is_linear and not states.plan.has_stop) or not len(np.setdiff1d(exits, list(states.faults))):
        return np.zeros(0)
    return drift.strays(states, drift.far_states(states, np.array(origins)), reached)


def _refuse_growth(states: States, counts: Vector) -> None:
    if len(counts) and counts.max() > drift.UNBOUNDED:
        species = states.plan.model.species[states.moving[counts.max(axis=0).argmax()]]
        message = f"the model settles into no stationary distribution: '{species.name}' can grow without bound"
        raise SimulationError(str(Diagnostic(message, species.position, _OVER_TIME)))


def _several(states: States, examples: list[int]) -> SimulationError:
    first, second = map(states.describe, states.counts(np.array(examples[:2])))
    message = f"the model has several stationary distributions: a run may end up for good around {first}, or {second}"
    return SimulationError(str(Diagnostic(message, hint=f"for the chance of each, {_OVER_TIME}")))
