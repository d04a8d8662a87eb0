"""Simulates data sets like the measured one, for ABC and for predictions."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rxn.analysis.fitting.data import Indices, Vector, groups
from rxn.analysis.fitting.likelihoods.likelihood import Tally
from rxn.analysis.fitting.noise import certain_parts, sample
from rxn.analysis.fitting.problem import Problem
from rxn.analysis.fitting.runs import BoundedWorker, Starter
from rxn.analysis.fsp.states import TooManyStates
from rxn.compiler.abi import Status
from rxn.compiler.estimators.observables import observable_name, unchanged, with_observables
from rxn.dsl.errors import ModelError, SimulationError
from rxn.dsl.model.maths.expressions import Expr, symbol
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.scheduler import Cancellation
from rxn.runtime.execution.worker import Batch
from rxn.runtime.stages import with_negative_times, with_states


@dataclass(frozen=True, eq=False)
class Simulation:
    """The values of some expressions, which may draw noise, at each row of a problem's data."""

    problem: Problem
    expressions: Mapping[str, Expr]

    @cached_property
    def parts(self) -> list[Expr]:
        """What the kernel records. NumPy then adds the noise."""
        covariates = list(map(symbol, self.problem.data.covariates))
        return list({part: None for each in self.expressions.values() for part in certain_parts(each, covariates)})

    @cached_property
    def recipe(self) -> Recipe:
        model, rewrite = with_observables(self.problem.model, self.parts), with_states
        if self.problem.start_time < 0:
            rewrite = with_negative_times
        return replace(self.problem.recipe, model=model, rewrite=rewrite if self.problem.start else unchanged)

    @cached_property
    def schedules(self) -> list[Indices]:
        """The rows as [series][time], in one array for each set of series that share their times."""
        data, found = self.problem.data, dict[bytes, list[range]]()
        for rows in data.spans:
            found.setdefault(data.time[rows].tobytes(), []).append(range(rows.start, rows.stop))
        return [np.array(members) for members in found.values()]

    def __call__(
        self, values: Mapping[str, Any], count: int, limit: int, seed: int, cancellation: Cancellation
    ) -> tuple[Vector, Tally, float]:
        """Simulate `count` data sets, each with its own entry of the arrays in `values`.

        Return them as [set][row][expression], with NaN throughout a set that exploded or failed; their tally; and the
        mean work of a run that did not explode.
        """
        data, random = self.problem.data, np.random.default_rng(seed)
        parts, outcome = np.empty((len(self.parts), count, len(data))), _Outcome(count)
        for rows in self.schedules:
            parts[:, :, rows] = self._run(rows, values, limit, random, outcome, cancellation)
        known = dict(zip(self.parts, parts, strict=True)) | {symbol(n): v for n, v in data.covariates.items()}
        found = np.stack([sample(each, known, (count, len(data)), random) for each in self.expressions.values()], -1)
        found[outcome.is_exploded | outcome.has_failed] = math.nan
        counts = int(outcome.is_exploded.sum()), int(outcome.has_failed.sum())
        return found, Tally(count, outcome.firings, *counts, outcome.failure), outcome.work / max(outcome.runs, 1)

    def _run(
        self,
        rows: Indices,
        values: Mapping[str, Any],
        limit: int,
        random: np.random.Generator,
        outcome: "_Outcome",
        cancellation: Cancellation,
    ) -> Vector:
        """Return the parts as [part][set][series][time], for series that share their times."""
        problem, record = self.problem, list(map(observable_name, range(len(self.parts))))
        worker = _TolerantWorker(self.recipe, problem.data.time[rows[0]], record, limit)
        found = np.full((len(self.parts), len(outcome.has_failed), *rows.shape), math.nan)
        start, sets = self._start(worker, rows[:, 0], values, random, outcome, cancellation)
        if not len(sets):
            return found
        runs = len(sets) * len(rows)
        samples = np.empty((runs, rows.shape[1], len(record)), np.int64)
        worker.begin(int(random.integers(2**63)))
        worker.fill(Batch(0, start, samples, np.empty(runs)), cancellation.check)
        for number, column in enumerate(worker.request.columns.values()):
            recorded = (samples if column.whole else samples.view(np.float64))[:, :, column.offset]
            found[number, sets] = recorded.reshape(len(sets), *rows.shape)
        outcome.is_exploded[sets[np.array(worker.exploded, int) // len(rows)]] = True
        for run, failure in worker.failures.items():
            outcome.fail(sets[run // len(rows)], failure)
        outcome.firings += int(worker.job["firings"]) + limit * len(worker.exploded) * worker.plan.is_random
        outcome.work += worker.work
        outcome.runs += runs - len(worker.exploded)
        return found

    def _start(
        self,
        worker: BoundedWorker,
        first_rows: Indices,
        values: Mapping[str, Any],
        random: np.random.Generator,
        outcome: "_Outcome",
        cancellation: Cancellation,
    ) -> tuple[Any, Indices]:
        """Return the start of the runs, and the data sets that have one: those whose values the model accepts."""
        problem, data, series = self.problem, self.problem.data, len(first_rows)

        def start_of(sets: Indices) -> Any:
            own = {name: np.repeat(each[sets], series) for name, each in values.items()}
            given = {name: np.tile(each[first_rows], len(sets)) for name, each in data.conditions.items()}
            return copy(worker.inputs.start({**problem.settings, **given, **own}, problem.start_time))

        starter = Starter(problem, cancellation)
        states = starter.fresh(worker, len(outcome.has_failed) * series * bool(problem.start))
        for number in outcome.sound() if starter.is_stationary else ():
            with outcome.failures_of(number):
                for some in groups(data.condition_numbers[first_rows]):
                    own = {name: each[number] for name, each in values.items()}
                    drawn = states.rows[number * series + some]
                    starter.draw(drawn, {**problem.settings, **data.condition(first_rows[some[0]]), **own}, random)
                    states.rows[number * series + some] = drawn
        if not len(sets := outcome.sound()):
            return None, sets
        try:
            start = start_of(sets)
        except ModelError:
            for number in sets:
                with outcome.failures_of(number):
                    start_of(np.array([number]))
            start = start_of(sets) if len(sets := outcome.sound()) else None
        if start and problem.start:
            start.states = replace(states, rows=states.rows[(sets[:, None] * series + np.arange(series)).ravel()])
        return start, sets


class _Outcome:
    """What has become of each data set so far."""

    def __init__(self, count: int) -> None:
        self.is_exploded, self.has_failed = np.zeros(count, bool), np.zeros(count, bool)
        self.failure, self.firings, self.work, self.runs = "", 0, 0, 0

    def sound(self) -> Indices:
        return np.flatnonzero(~(self.is_exploded | self.has_failed))

    def fail(self, number: int, failure: str) -> None:
        self.has_failed[number], self.failure = True, self.failure or failure

    @contextmanager
    def failures_of(self, number: int) -> Iterator[None]:
        try:
            yield
        except TooManyStates:
            self.is_exploded[number] = True
        except (ModelError, SimulationError) as error:
            self.fail(number, str(error))


class _TolerantWorker(BoundedWorker):
    """A worker that also gives up a run which fails, since each run has parameter values of its own."""

    def begin(self, seed: int) -> None:
        super().begin(seed)
        self.failures: dict[int, str] = {}

    def on_fault(self, status: Status, batch: Batch) -> None:
        try:
            super().on_fault(status, batch)
        except SimulationError as error:
            self.failures[self.give_up(int(self.job["lane"]), batch)] = str(error)
