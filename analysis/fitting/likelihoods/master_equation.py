"""What the two exact likelihoods share: the plan of the master equation, and the weight of a row in each state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.analysis.fitting.data import Indices, Vector
from rxn.analysis.fitting.likelihoods.likelihood import Effort, Evaluation, Evaluator
from rxn.analysis.fitting.problem import SOFT, STATIONARY, Problem
from rxn.analysis.fitting.runs import TOLERANCE, StationaryLaw
from rxn.analysis.fsp.projection import master_plan
from rxn.analysis.fsp.states import TooManyStates
from rxn.compiler.estimators.observables import observable_name
from rxn.dsl.errors import ModelError, SimulationError, error_at
from rxn.dsl.model.checks.network import Dependence
from rxn.dsl.model.maths.expressions import TIME, Expr, evaluate, symbol, walk
from rxn.dsl.model.model import Species
from rxn.runtime.arguments.inputs import Inputs
from rxn.runtime.execution.scheduler import Cancellation

Counts = NDArray[np.int64]
"""As [state][species], for some of the species."""

TOLERANCES = (TOLERANCE, 1e-30, 1e-100)
"""The next is used while the states that give some row are less than `MARGIN` times as probable as what is left out.

A row that is so even at the last counts as impossible.
"""
MARGIN = 1e4


@dataclass(frozen=True, eq=False)
class ExactLikelihood(ABC):
    problem: Problem
    is_random = False

    def __post_init__(self) -> None:
        self.problem.require_counts()
        self.check_model()

    def __getstate__(self) -> dict[str, Any]:
        return {"problem": self.problem}

    @cached_property
    def inputs(self) -> Inputs:
        return Inputs(master_plan(self.problem.weighing_model))

    @cached_property
    def exact_counts(self) -> dict[int, Vector]:
        """For each species that a column gives exactly, by its index, that column."""
        indices = {symbol(species.name): index for index, species in enumerate(self.problem.model.species)}
        columns = self.problem.noise.items()
        return {indices[noise]: self.problem.data.observed[name] for name, noise in columns if noise in indices}

    @property
    @abstractmethod
    def first_limit(self) -> int: ...

    def check_model(self) -> None:
        """Raise a `ModelError` that names what this likelihood cannot support."""
        model = self.problem.model
        changing = [name for event in model.events for name, _ in event.assignments] + [
            each.name for each in model.inputs
        ]
        others = (symbol(name) for name in changing if not isinstance(model.declarations[name], Species))
        for found in filter(None, map(Dependence(model, others), self.problem.noise.values())):
            message = f"the estimator 'fsp' cannot support a column that reads '{found.value}', which changes in a run"
            raise error_at(None, message, "use particle or abc")
        if self.problem.start == STATIONARY:
            StationaryLaw(model)

    @abstractmethod
    def solver(self, effort: Effort) -> "Solver": ...

    def evaluator(self, effort: Effort, cancellation: Cancellation) -> Evaluator:
        solver, problem = self.solver(effort), self.problem

        def evaluate_at(values: Mapping[str, float], seed: int) -> Evaluation:
            cancellation.check()
            return solve(*((name, float(value)) for name, value in values.items()))

        @lru_cache(maxsize=1000)  # priors of whole numbers give the same values again and again
        def solve(*values: tuple[str, float]) -> Evaluation:
            settings = {**problem.settings, **dict(values)}
            try:
                start = self.inputs.start(
                    {**settings, **problem.row_settings, SOFT: float(effort.is_soft)}, problem.start_time
                )
                terms, work = solver(settings, start.values)
            except TooManyStates:
                return Evaluation(-math.inf, exploded=1)
            except (ModelError, SimulationError) as error:
                return Evaluation(-math.inf, failure=str(error))
            if np.isfinite(terms).all():
                return Evaluation(float(terms.sum()), work)
            row = int(np.isfinite(terms).argmin())
            failure = "" if terms[row] < 0 else problem.bad_density(row, terms[row])
            return Evaluation(-math.inf, work, row=row, survivors=0, failure=failure)

        return evaluate_at

    def evaluate(
        self, expressions: Sequence[Expr], values: Vector, rows: Indices, species: Sequence[int], counts: Counts
    ) -> Iterator[Vector]:
        """Evaluate the plan's expressions for pairs of a row and a state. `values` has the inputs of every row."""
        known: dict[Expr, Any] = {TIME: self.problem.data.time[rows]}
        for leaf in walk(*expressions):
            if leaf.op == "count" and leaf.value in species:
                known[leaf] = counts[:, species.index(leaf.value)].astype(float)
            elif leaf.op in ("count", "auxiliary", "constant"):
                column = values[:, leaf.value]
                known[leaf] = column[0] if (column == column[0]).all() else column[rows]
        return (np.zeros(len(rows)) + evaluate(expr, known) for expr in expressions)

    def log_weights(self, values: Vector, rows: Indices, species: Sequence[int], counts: Counts) -> Vector:
        """Return the log density of each row in the state that is paired with it."""
        return next(self.evaluate([self.inputs.plan.outputs[observable_name(0)].value], values, rows, species, counts))


class Solver(ABC):
    """Solves the master equation for one setting after another, on one thread."""

    @abstractmethod
    def __call__(self, settings: Mapping[str, float], values: Vector) -> tuple[Vector, float]:
        """Return the log-likelihood of each row, and the work. Raise `TooManyStates` if that would pass the limit."""
