"""What is fitted: a model, the data, and how the one is observed as the other."""

import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from rxn.analysis.fitting.data import Data, Vector, read_data
from rxn.analysis.fitting.noise import log_weight, read_noise, typical_value
from rxn.compiler.estimators.observables import MARK, with_observables
from rxn.compiler.methods.choice import WELL_MIXED
from rxn.compiler.plan.plan import Semantics
from rxn.dsl.errors import UsageError, error_at, warn
from rxn.dsl.model.checks.space import reached
from rxn.dsl.model.maths.densities import IMPOSSIBLE
from rxn.dsl.model.maths.distributions import draws_in
from rxn.dsl.model.maths.expressions import ONE, ZERO, Expr, apply, names_in, symbol, total
from rxn.dsl.model.model import MAX_MOLECULES, ContinuousVariable, Formula, Model, Parameter, Species
from rxn.dsl.tables.reader import read_table
from rxn.runtime.arguments.request import varies
from rxn.runtime.compiled_model import CompiledModel
from rxn.runtime.execution.recipe import Recipe

STATIONARY = "stationary"
SOFT = f"{MARK}soft"
"""A parameter of `Problem.weighing_model`. If it is 1, what is impossible is only unlikely, which guides a search."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with its data, the noise of the observed columns, the values that are set, and the start of runs."""

    recipe: Recipe
    """Its model also has the parameters that only the noise reads."""
    data: Data
    noise_texts: Mapping[str, str]
    settings: Mapping[str, Any]
    start: float | str
    """The time at which runs start, or `STATIONARY`."""

    @property
    def model(self) -> Model:
        return self.recipe.model

    @property
    def is_deterministic(self) -> bool:
        return self.recipe.choice.plan.semantics is Semantics.DETERMINISTIC

    @property
    def start_time(self) -> float:
        return 0.0 if isinstance(self.start, str) else self.start

    @cached_property
    def noise(self) -> dict[str, Expr]:
        """What each observed column measures."""
        given = {name: read_noise(self.model, text) for name, text in self.noise_texts.items()}
        return {name: given.get(name) or symbol(name) for name in self.data.observed}

    @property
    def exact_columns(self) -> list[str]:
        return [name for name, noise in self.noise.items() if not draws_in(noise)]

    @property
    def firing_limit(self) -> int:
        """A first limit on the firings of a run, which leaves room to reach the largest observed value."""
        largest = max(np.nanmax(np.abs(values), initial=0) for values in self.data.observed.values())
        return int(min(max(20_000, 20 * largest), 1e7))

    @cached_property
    def weighing_model(self) -> Model:
        """The model whose one observable is the log density of a row, which `row_settings` gives as parameters."""
        terms, names = [], [SOFT]
        for name, noise in self.noise.items():
            seen, is_seen = map(symbol, _row_parameters(name))
            if (weight := log_weight(noise, seen)) is None:
                hint = 'write it as one distribution, such as "normal(X, 10)", or use the estimator abc'
                raise error_at(None, f"the density of the noise of '{name}' is not known", hint)
            gap = apply("abs", typical_value(noise) - seen)
            is_softened = apply("and", apply("==", weight, IMPOSSIBLE), apply(">", symbol(SOFT), 0))
            terms.append(apply("if", apply(">", is_seen, 0), apply("if", is_softened, -1 - gap, weight), 0))
            names += _row_parameters(name)
        return with_observables(_with_parameters(self.model, names, ZERO), [total(terms)])

    @cached_property
    def row_settings(self) -> dict[str, Vector]:
        """The settings of `weighing_model` that differ between rows."""
        found = self.data.conditions | self.data.covariates
        for name, values in self.data.observed.items():
            found |= zip(_row_parameters(name), (np.nan_to_num(values), 1.0 * ~np.isnan(values)), strict=True)
        return found

    def bad_density(self, row: int, value: float) -> str:
        """Return the message for a row whose log density is infinite or not a number."""
        cause = "has no spread, so its density is infinite" if value > 0 else "has an argument that is out of range"
        return f"at {self.data.where(row)} the noise {cause}"

    def require_counts(self) -> None:
        """Refuse values that are observed exactly, but that no run could have."""
        for name in self.exact_columns:
            hint = f'give it noise, as in --noise "{name}=normal({name}, 1)" (noise= in Python)'
            if not self.recipe.choice.plan.is_discrete:
                message = f"the method '{self.recipe.method}' gives real amounts, so '{name}' cannot be seen exactly"
                raise error_at(None, message, hint)
            noise, values = self.noise[name], self.data.observed[name]
            if noise.op == "symbol" and isinstance(self.model.declarations[noise.value], Species):
                for row in np.flatnonzero((values < 0) | (values > MAX_MOLECULES) | (values % 1 > 0))[:1]:
                    message = f"at {self.data.where(row)}, '{name}' is seen exactly, but {values[row]:g} is no count"
                    raise error_at(None, message, hint)


def pose(
    compiled: CompiledModel,
    source: Any,
    noise: Mapping[str, str] | None,
    given: Mapping[str, Any] | None,
    fitted: Collection[str],
    snapshots: bool,
    start: object,
) -> Problem:
    """Check the arguments that `rxn.fit` and `rxn.likelihood` share. `fitted` names what has a prior."""
    noise, given = {} if noise is None else noise, {} if given is None else given
    if not isinstance(noise, Mapping) or not all(isinstance(text, str) for pair in noise.items() for text in pair):
        raise UsageError(f'noise maps columns to texts, as in {{"prey": "normal(X, 10)"}}, and is not {noise!r}')
    if not isinstance(given, Mapping) or varies(compiled.model, given):
        raise UsageError("set maps each name to one value; a column of the data sets a parameter for its rows")
    table, model = read_table(source, text=("series",)), compiled.model

    def only_in_noise(names: Collection[str]) -> dict[str, list[str]]:
        """Return those of the names that the model lacks and noise reads, each with the columns of that noise."""
        new = [name for name in names if name not in model.declarations and name not in (*noise, "time", "series")]
        words = {name: re.compile(rf"(?<!\w){re.escape(name)}(?![\w(])") for name in new}
        readers = {
            name: [column for column, text in noise.items() if word.search(text)] for name, word in words.items()
        }
        return {name: columns for name, columns in readers.items() if columns}

    added = only_in_noise([*fitted, *given])
    covariates = only_in_noise([column.name for column in table.columns if column.name not in added])
    options = {name: value for name, value in compiled.recipe.options.items() if name != WELL_MIXED}
    recipe = Recipe(_with_parameters(model, [*added, *covariates], ONE), compiled.recipe.method, options)
    inputs = recipe.prepared().inputs
    data = read_data(table, inputs, noise, covariates, bool(snapshots))
    roles = {"has a prior": fitted, "is set": given, "is a column of the data": data.conditions}
    for name in (*fitted, *given):
        if len(found := [role for role, names in roles.items() if name in names]) > 1:
            raise UsageError(f"'{name}' {found[0]} and {found[1]}; keep one")
    settings, notices = inputs.settings.read(given, 1)
    warn(notices)
    if model.inputs:  # a table that is set becomes part of the model, which is stored with the fit
        tables = tuple(replace(each, series=settings.pop(each.name, each.series)) for each in model.inputs)
        recipe = replace(recipe, model=replace(recipe.model, inputs=tables))
    problem = Problem(recipe, data, dict(noise), settings, _read_start(start, data))
    if problem.start == STATIONARY and problem.is_deterministic:
        _require_one_steady_state(recipe)
    for name in set(added) - set(names_in(*problem.noise.values())):
        raise UsageError(f"the model has no parameter '{name}', and no noise reads one")
    for name, measured in problem.noise.items() if problem.start == STATIONARY else ():
        if any(part.op == "initial" for part in reached(problem.model, measured)):
            message = f"'{name}' reads initial(...), which is the declared value and not that of the stationary start"
            raise error_at(None, message, "use a parameter in its place, which may be fitted")
    return problem


def _require_one_steady_state(recipe: Recipe) -> None:
    """Refuse a model in which the state at which a run settles is not all that the run would take with it."""
    model, cause = recipe.model, ""
    read = names_in(*(event.trigger for event in model.events if event.kind == "when" and not event.warning))
    if any(site.is_kept for site in recipe.choice.plan.randomness.sites):
        cause = "parameters or initial values are drawn for each run"
    elif any(isinstance(model.declarations.get(name), Species | ContinuousVariable | Formula) for name in read):
        cause = "an event 'when' could take place on the way there"
    if cause:
        hint = "let runs settle by starting them early, as with start=-100"
        raise error_at(None, f"the steady state is not known, since {cause}", hint)


def _read_start(start: object, data: Data) -> float | str:
    if not (isinstance(start, str) and start == STATIONARY):
        if hasattr(start, "attrs") or isinstance(start, os.PathLike) or str(start).endswith(".nc"):
            raise UsageError(
                "a fit cannot go on from an earlier stage, whose state depends on what is fitted; "
                f"start it early, as with start=-100, or with start='{STATIONARY}'"
            )
        if not isinstance(start, Real | None) or not math.isfinite(start or 0):
            raise UsageError(f"start must be a time or '{STATIONARY}', not {start!r}")
        start = float(start or 0)
    first, row = start if isinstance(start, float) else 0.0, int(data.time.argmin())
    if data.time[row] < first:
        hint = "--start T (start= in Python) starts them earlier"
        raise error_at(None, f"{data.where(row)} comes before runs start, at time {first:g}", hint)
    return start


def _row_parameters(column: str) -> tuple[str, str]:
    return f"{MARK}value of {column}", f"{MARK}has {column}"


def _with_parameters(model: Model, names: Sequence[str], value: Expr) -> Model:
    return replace(model, parameters=(*model.parameters, *(Parameter(n, value) for n in names))) if names else model
