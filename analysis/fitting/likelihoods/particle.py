"""The likelihood by a particle filter, which is unbiased. One particle gives that of a deterministic model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rxn.analysis.fitting.data import Vector, groups
from rxn.analysis.fitting.likelihoods.likelihood import Effort, Evaluation, Evaluator
from rxn.analysis.fitting.problem import SOFT, Problem
from rxn.analysis.fitting.runs import BoundedWorker, Starter
from rxn.compiler.estimators.observables import MethodRequest, observable_name
from rxn.compiler.estimators.particle_filter import ROW_RESULT, particle_filter
from rxn.compiler.methods.choice import Choice
from rxn.dsl.errors import ModelError, SimulationError
from rxn.runtime.arguments.settings import Numbers
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.scheduler import Cancellation
from rxn.runtime.execution.worker import Batch
from rxn.runtime.memory import require_memory
from rxn.runtime.stages import with_negative_times


@dataclass(frozen=True, eq=False)
class ParticleLikelihood:
    problem: Problem

    def __post_init__(self) -> None:
        self.problem.require_counts()
        self.recipe.prepared()

    @property
    def is_random(self) -> bool:
        return self.recipe.choice.plan.is_random

    @property
    def first_limit(self) -> int:
        return self.problem.firing_limit

    @cached_property
    def recipe(self) -> Recipe:
        rewrite = _filter_with_negative_times if self.problem.start_time < 0 else particle_filter
        return replace(self.problem.recipe, model=self.problem.weighing_model, rewrite=rewrite)

    def evaluator(self, effort: Effort, cancellation: Cancellation) -> Evaluator:
        return _Filter(self, effort, cancellation)


def _filter_with_negative_times(choice: Choice, requested: MethodRequest) -> Choice:
    return particle_filter(with_negative_times(choice, requested), requested)


class _Filter(BoundedWorker):
    """Calls the filter's kernel once for each series."""

    def __init__(self, likelihood: ParticleLikelihood, effort: Effort, cancellation: Cancellation) -> None:
        problem, self._particles = likelihood.problem, effort.particles if likelihood.is_random else 1
        super().__init__(likelihood.recipe, problem.data.time, [observable_name(0)], effort.limit, self._particles < 4)
        self._problem, self._check, self._starter = problem, cancellation.check, Starter(problem, cancellation)
        self._settings: dict[str, Numbers] = {**problem.settings, **problem.row_settings, SOFT: float(effort.is_soft)}
        length = self._starter.fresh(self, 1).rows.size
        require_memory(24 * self._particles * length, f"{self._particles:,} particles", "ask for fewer")
        self._fresh = self._initial = self._ends = self._starter.fresh(self, self._particles)
        self._weights, self._stop_times = np.empty((self._particles, 1, 1), np.int64), np.empty(self._particles)
        self._spans = [
            slice(s.start, s.start + math.ceil(effort.share * (s.stop - s.start))) for s in problem.data.spans
        ]
        self._results = np.zeros(len(problem.data), ROW_RESULT)
        self.set_job(runs=self._particles, points=1, samples=self._weights, stop_times=self._stop_times)

    def __call__(self, values: Mapping[str, float], seed: int) -> Evaluation:
        self._check()
        self._results[:] = (0, math.inf)
        self._exploded_at = np.zeros(len(self._results))
        self.begin(seed)
        self.set_job(firings=0)
        failure = ""
        try:
            self._filter_each_series(values, seed)
        except (ModelError, SimulationError) as error:
            failure = str(error)
        terms, survivors = self._results["log_likelihood"], self._results["effective_particles"]
        is_finite = np.isfinite(terms)
        row = int(survivors.argmin() if is_finite.all() else is_finite.argmin())
        if not terms[row] < math.inf:
            failure = self._problem.bad_density(row, terms[row])
        return Evaluation(
            -math.inf if failure else float(terms.sum()),
            self.work / (self._particles * len(self._problem.data.spans)),
            int(self.job["firings"]) + len(self.exploded) * self.request.max_firings * self.plan.is_random,
            float(self._exploded_at.max()) / self._particles,
            -1 if failure else row,
            float(survivors[row]) if is_finite[row] else 0.0,
            failure,
        )

    def _filter_each_series(self, values: Mapping[str, float], seed: int) -> None:
        data = self._problem.data
        batch = Batch(
            0,
            self.inputs.start({**self._settings, **values}, self._problem.start_time),
            self._weights,
            self._stop_times,
        )
        if batch.start.tables:
            self.set_job(input_tables=batch.start.tables.addresses)
        starts = self._stationary_starts(values, seed) if self._starter.is_stationary else None
        for series, rows in enumerate(self._spans):
            self._initial = replace(self._fresh, rows=starts[series]) if starts is not None else self._fresh
            self._place_states()
            self.set_job(first_run=series * self._particles, started=0, finished=0, data_rows=rows.stop - rows.start)
            self.set_job(times=data.time[rows], inputs=batch.start.values[rows], row_results=self._results[rows])
            self._end = rows.stop
            self.drive(batch, self._check)
            if not np.isfinite(self._results["log_likelihood"][rows]).all():
                return

    def _stationary_starts(self, values: Mapping[str, float], seed: int) -> Vector:
        """Return the first states as [series][particle][number], from one solution for each condition."""
        data, random = self._problem.data, np.random.default_rng(seed)
        starts = np.tile(self._fresh.rows, (len(data.spans), 1, 1))
        first_rows = np.array([rows.start for rows in data.spans])
        for series in groups(data.condition_numbers[first_rows]):
            rows = starts[series].reshape(-1, starts.shape[-1])
            settings = {**self._problem.settings, **data.condition(first_rows[series[0]]), **values}
            self._starter.draw(rows, settings, random)
            starts[series] = rows.reshape(len(series), *starts.shape[1:])
        return starts

    def _place_states(self) -> None:
        """Give the kernel copies of both sets of states, with as many slots for delays as its queue has."""
        slots = int(self.job["queue_capacity"])
        self._initial, self._ends = self._initial.with_delay_slots(slots), self._ends.with_delay_slots(slots)
        self.set_job(initial_states=self._initial.rows, final_states=self._ends.rows, initial_delays=slots)

    def in_pause(self, batch: Batch) -> None:
        super().in_pause(batch)
        if self.job["queue_capacity"] != self.job["initial_delays"]:
            self._place_states()

    def give_up(self, lane: int, batch: Batch) -> int:
        self._exploded_at[self._end - self.job["data_rows"]] += 1
        return super().give_up(lane, batch)
