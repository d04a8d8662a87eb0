"""How ABC measures the distance between a simulated data set and the measured one."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rxn.analysis.fitting.data import Data, Indices, Vector, group_numbers, groups
from rxn.dsl.errors import UsageError

_MANY = 10
"""From this many rows of one time and condition on, their order says nothing, and their distribution is compared."""
_LEVELS = np.linspace(0.05, 0.95, 7)
_PENALTIES = 10.0 ** np.arange(-6, 5)


@dataclass(frozen=True, eq=False)
class Distance:
    """The summary and the distance, of which the user may give either. Both of theirs take what `Data.table` gives."""

    data: Data
    summary: Callable[[Any], Any] | None = None
    distance: Callable[[Any, Any], float] | None = None

    @property
    def is_default(self) -> bool:
        return self.summary is None and self.distance is None

    @cached_property
    def measured(self) -> Vector:
        """The measured data as [row][column]."""
        return np.column_stack(list(self.data.observed.values()))

    @cached_property
    def target(self) -> Vector:
        """The summaries of the measured data."""
        found: Vector = self.summarise(self.measured[None])[0]
        if not self.distance and not np.isfinite(found).all():
            raise UsageError(f"the summary of the data must be finite numbers, and is {found}")
        return found

    def summarise(self, sets: Vector) -> Vector:
        """Return the summaries as [set][summary], for data sets as [set][row][column].

        With the user's own distance, the one summary is that distance.
        """
        if self.is_default:
            plain = [self._of_column(sets[..., n], n) for n in range(sets.shape[-1])]
            return np.hstack([*plain, *(_dynamics(sets[:, rows][..., columns]) for rows, columns in self._long_series)])
        found = [self._own_summary(np.where(np.isnan(self.measured), math.nan, values)) for values in sets]
        if self.distance:
            measured = self._own_summary(self.measured)
            found = [self.distance(each, measured) for each in found]
        try:
            return np.array([np.asarray(each, float).reshape(1 if self.distance else -1) for each in found])
        except (TypeError, ValueError):
            expected = (
                "distance must return one number" if self.distance else "summary must return a fixed set of numbers"
            )
            raise UsageError(f"{expected}, and returned {found[-1]!r}") from None

    def distances(self, summaries: Vector, scales: Vector) -> Vector:
        if self.distance:
            return summaries[:, 0]
        found: Vector = np.linalg.norm((summaries - self.target) / scales, axis=1)
        return found

    def scales(self, summaries: Vector) -> Vector:
        """Return what each summary is divided by: for the user's own, its median deviation in these simulations."""
        if self.summary is None:
            return np.ones(summaries.shape[1])
        deviations = np.abs(summaries - np.median(summaries, axis=0))
        typical, mean = np.median(deviations, axis=0), deviations.mean(axis=0)
        return np.where(typical > 0, typical, np.where(mean > 0, mean, 1))

    def misses(self, summaries: Vector) -> int:
        """Return how many summaries of the data lie over two deviations beyond all of these simulations."""
        if self.distance:
            return 0
        gaps = np.maximum(summaries.min(axis=0) - self.target, self.target - summaries.max(axis=0))
        return int((gaps > 2 * summaries.std(axis=0) + 1e-9 * np.abs(self.target)).sum())

    def _own_summary(self, values: Vector) -> Any:
        table = self.data.table(dict(zip(self.data.observed, values.T, strict=True)))
        return self.summary(table) if self.summary else table

    @cached_property
    def _groups(self) -> list[tuple[Indices, list[Indices]]]:
        """For each column, the rows that are compared one by one, and the sets of rows that are compared as a whole."""
        numbers, found = group_numbers(len(self.data), self.data.time, self.data.condition_numbers), []
        for column in self.measured.T:
            rows = np.flatnonzero(~np.isnan(column))
            sets = [rows[some] for some in groups(numbers[rows]) if len(some) >= _MANY]
            found.append((np.setdiff1d(rows, np.concatenate([rows[:0], *sets])), sets))
        return found

    @cached_property
    def _long_series(self) -> list[tuple[Indices, list[int]]]:
        """The rows of each long series, with the columns that are observed in just those rows."""
        found = []
        for span in self.data.spans if len(self.data.spans) < _MANY else ():
            is_seen = ~np.isnan(self.measured[span]).T
            for columns in groups(group_numbers(len(is_seen), *is_seen.T)):
                if len(rows := span.start + np.flatnonzero(is_seen[columns[0]])) >= _MANY:
                    found.append((rows, columns[:_MANY].tolist()))
        return found

    def _of_column(self, values: Vector, column: int) -> Vector:
        """Return the summaries of one column, in units of its spread in the measured data."""
        (single, sets), measured = self._groups[column], self.measured[:, column]
        parts = [values[:, single]]
        for rows in sets:
            ordered = np.sort(values[:, rows], axis=1)
            quantiles = ordered[:, (_LEVELS * len(rows)).astype(int)]
            parts += [ordered.mean(axis=1, keepdims=True), ordered.std(axis=1, keepdims=True), quantiles]
        measured = measured[~np.isnan(measured)]
        return np.hstack(parts) / ((measured.std() or np.abs(measured).max() or 1) if len(measured) else 1)


def _dynamics(series: Vector) -> Vector:
    """Return the level and spread of each column, and the correlations of all pairs at short lags, as [set][summary].

    Runs with the right parameters drift out of phase with the data, but keep these.
    """
    means, spreads = series.mean(axis=1, keepdims=True), series.std(axis=1, keepdims=True)
    scaled, rows = (series - means) / np.where(spreads > 0, spreads, 1), series.shape[1]
    lagged = (np.einsum("sri,srj->sij", scaled[:, lag:], scaled[:, : rows - lag]) / rows for lag in range(3))
    parts = [np.arcsinh(means), np.arcsinh(spreads), *lagged]
    return np.hstack([part.reshape(len(series), -1) for part in parts])


def features(summaries: Vector, target: Vector) -> Vector:
    """Return what the parameters are regressed on: how the summaries and their square roots differ from the data's."""
    roots = np.sign(summaries) * np.sqrt(np.abs(summaries)) - np.sign(target) * np.sqrt(np.abs(target))
    return np.hstack([summaries - target, roots])


def regression(inputs: Vector, scores: Vector) -> Vector:
    """Return the matrix that turns `features` into estimates of the parameters, in units of their errors.

    Such estimates are the best summaries of their number (Fearnhead and Prangle, 2012). The fit is a ridge regression,
    whose penalty is chosen by generalised cross-validation.
    """
    spread = np.where(inputs.std(axis=0) > 0, inputs.std(axis=0), math.inf)
    left, singular, right = np.linalg.svd((inputs - inputs.mean(axis=0)) / spread, full_matrices=False)
    columns = []
    for score in (scores - scores.mean(axis=0)).T:
        along, kept = left.T @ score, singular**2 / (singular**2 + len(inputs) * _PENALTIES[:, None])
        squares = np.maximum(score @ score - (along**2 * kept * (2 - kept)).sum(axis=1), 1e-12 * score @ score)
        errors = np.sqrt(squares * len(inputs)) / np.maximum(len(inputs) - 1 - kept.sum(axis=1), 1)
        best = errors.argmin()
        columns.append(right.T @ (along * singular / (singular**2 + len(inputs) * _PENALTIES[best])) / errors[best])
    matrix: Vector = np.array(columns).T / spread[:, None]
    return matrix
