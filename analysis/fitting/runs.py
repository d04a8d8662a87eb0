"""Runs the model for proposed parameter values: where the runs start, and what becomes of those that explode."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.analysis.fitting.data import Vector
from rxn.analysis.fitting.problem import STATIONARY, Problem
from rxn.analysis.fsp import states as fsp
from rxn.analysis.fsp.projection import master_plan
from rxn.analysis.fsp.stationary import stationary
from rxn.compiler import abi
from rxn.compiler.abi import StateField, Status
from rxn.compiler.plan.plan import Semantics
from rxn.dsl.errors import ModelError, SimulationError, error_at
from rxn.dsl.model.inputs import reading
from rxn.dsl.model.maths.expressions import TIME, ZERO, number, substitute
from rxn.dsl.model.model import Model, map_expressions
from rxn.runtime.arguments.inputs import Inputs
from rxn.runtime.arguments.request import make_request
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.scheduler import Cancellation
from rxn.runtime.execution.states import States
from rxn.runtime.execution.worker import Batch, Worker
from rxn.runtime.stages import with_states

TOLERANCE = 1e-12
"""The probability that a solution of the master equation may lose."""
_EXPLOSIONS = (Status.TOO_MANY_FIRINGS, Status.COUNT_TOO_LARGE, Status.OUTPUT_TOO_LARGE, Status.SOLVER_STALLED)
_FIRINGS_PER_PAUSE = 2000
"""Differential equations have no firings, so each pause of their kernel counts as this many."""
_MAX_STATIONARY_STATES = 50_000
_LONG_TIME = 1e9


class BoundedWorker(Worker):
    """A worker that gives up a run which explodes, and goes on with the others."""

    def __init__(self, recipe: Recipe, times: Vector, record: list[str], limit: int, is_single: bool = False) -> None:
        program, inputs, _ = recipe.prepared()
        request = make_request(inputs, times=[0], runs=1, seed=0, record=record, threads=1, max_firings=limit)
        self._counts_pauses = program.plan.semantics is Semantics.DETERMINISTIC
        kernel = program.kernel(1 if is_single or self._counts_pauses else program.widths[-1])
        super().__init__(program.plan, kernel, replace(request, times=times), 0)
        self.inputs, self.exploded = inputs, list[int]()
        """The numbers of the runs that were given up."""
        self._pauses, self._paused_run, self._all_pauses = 0, -1, 0

    def begin(self, seed: int) -> None:
        """Forget the last job, which a fault may have left unfinished."""
        self.view(abi.LIVE)[:] = 0
        self.set_job(seed=seed)
        self.exploded, self._paused_run, self._all_pauses = [], -1, 0

    @property
    def work(self) -> int:
        """The work of the runs that have finished, in the terms of the limit."""
        return int(self.job["firings"]) + _FIRINGS_PER_PAUSE * self._all_pauses

    def on_fault(self, status: Status, batch: Batch) -> None:
        lane = int(self.job["lane"])
        if status not in _EXPLOSIONS and np.abs(self.view(abi.VALUES)[: self.plan.counts, lane]).sum() < 1e100:
            super().on_fault(status, batch)
        self.exploded.append(self.give_up(lane, batch))

    def in_pause(self, batch: Batch) -> None:
        if self._counts_pauses and self.view(abi.LIVE)[0, 0]:
            run = int(self.view(abi.RUN_NUMBER)[0, 0])
            self._pauses, self._paused_run = self._pauses + 1 if run == self._paused_run else 1, run
            self._all_pauses += 1
            if _FIRINGS_PER_PAUSE * self._pauses > self.request.max_firings:
                self.exploded.append(self.give_up(0, batch))

    def give_up(self, lane: int, batch: Batch) -> int:
        """End the run in a lane, with minus infinity for each of its samples, and return its number."""
        run = int(self.view(abi.RUN_NUMBER)[0, lane])
        self.view(abi.LIVE)[0, lane] = 0
        self.job["finished"] += 1
        batch.samples[run].view(np.float64)[:] = -math.inf
        return run


def before_start(model: Model) -> Model:
    """Return the model whose stationary law starts a run: it has the rates of time 0, and no timed events."""
    events = tuple(event for event in model.events if event.kind not in ("at", "every"))
    frozen = {TIME: ZERO} | {reading(each.name): number(each.at(0.0)) for each in model.inputs}
    return map_expressions(replace(model, events=events, inputs=()), lambda value: substitute(value, frozen))


class StationaryLaw:
    """Solves for the stationary law of a model under one setting after another, and keeps the states it has found."""

    def __init__(self, model: Model, max_states: int = _MAX_STATIONARY_STATES) -> None:
        self._inputs, self._max_states = _stationary_inputs(model.sha256, model), max_states
        self.states: fsp.States | None = None

    def __call__(
        self, settings: Mapping[str, Any], tolerance: float = TOLERANCE
    ) -> tuple[list[int], NDArray[np.int64], Vector]:
        """Return the species that firings change, their counts as [state][species], and each state's probability."""
        values, states, self.states = self._inputs.start(settings).values[0], self.states, None
        if states:
            states.set_values(values)
        states = states or fsp.States(self._inputs.plan, values, self._max_states)
        probabilities, _ = stationary(states, tolerance)
        held = np.setdiff1d(np.flatnonzero(probabilities > 0), states.open())
        # The states never shrink, so those of an extreme proposal would slow down all that follow.
        self.states = states if len(states) < 200 + 4 * np.count_nonzero(probabilities > tolerance / 1000) else None
        return states.moving, states.counts(held)[:, : len(states.moving)], probabilities[held]


@lru_cache(maxsize=8)
def _stationary_inputs(sha256: str, model: Model) -> Inputs:
    try:
        return Inputs(master_plan(before_start(model)))
    except ModelError as error:
        message = f"the stationary law is not known, since {error.diagnostics[0].message}"
        raise error_at(None, message, "let runs settle by starting them early, as with start=-100") from None


class Starter:
    """Makes the states from which a problem's runs start."""

    def __init__(self, problem: Problem, cancellation: Cancellation) -> None:
        self._problem, self._cancellation = problem, cancellation
        self.is_stationary = problem.start == STATIONARY
        self._law = StationaryLaw(problem.model) if self.is_stationary and not problem.is_deterministic else None

    def fresh(self, worker: Worker, runs: int) -> States:
        """Return states at the start time, whose counts come from the inputs."""
        return States.fresh(worker.plan, runs, self._problem.start_time)

    def draw(self, rows: Vector, settings: Mapping[str, Any], random: np.random.Generator) -> None:
        """Write draws from the stationary law into these rows of states. For `ode` that is the steady state."""
        if self._law:
            species, counts, probabilities = self._law(settings)
            chosen = random.choice(len(counts), len(rows), p=probabilities / probabilities.sum())
            rows[:, len(StateField) + np.array(species, int)] = counts[chosen]
            return
        worker, amounts = self._settler, np.empty((1, 2, self._settler.request.row_length))
        worker.begin(0)
        batch = Batch(0, worker.inputs.start(settings), amounts.view(np.int64), np.empty(1), keeps_states=True)
        worker.fill(batch, self._cancellation.check)
        early, late = amounts[0]
        if worker.exploded or not np.allclose(early, late, rtol=1e-4, atol=1e-8 * np.abs(late).max()):
            raise SimulationError("the rate equations settle into no steady state")
        assert batch.final_states
        settled, layout = batch.final_states, abi.StateLayout.of(self._problem.recipe.choice.plan)
        is_species = [name in self._problem.model.declarations for name in layout.species]  # or it counts firings
        rows[:, len(StateField) : layout.first_variable] = settled.counts * np.tile(is_species, layout.voxels)
        for name in (variable.name for variable in self._problem.model.variables):
            rows[:, layout.column("variable", name)] = settled.rows[0, settled.layout.column("variable", name)]

    @cached_property
    def _settler(self) -> BoundedWorker:
        model = before_start(self._problem.model)
        record = [each.name for parts in (model.species, model.variables) for each in parts]
        recipe = replace(self._problem.recipe, model=model, rewrite=with_states)
        return BoundedWorker(recipe, np.array([0.3, 1]) * _LONG_TIME, record, 10**5)
