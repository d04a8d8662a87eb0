"""Means, deviations and ranges over runs, in constant memory."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rxn.runtime.ensemble import Ensemble
from rxn.runtime.memory import require_memory
from rxn.runtime.request import Request
from rxn.runtime.results import columns_of, dataset, totals_of
from rxn.runtime.worker import Batch

if TYPE_CHECKING:
    import xarray

STATS = ("mean", "sd", "min", "max")
_BLOCK_VALUES = 2**16
"""Runs are summarised in blocks of about this many values, which stay in the cache."""


class Moments:
    """The mean, standard deviation and range of each column over many rows, in constant memory.

    Rows are reduced in blocks of a fixed size, so the result does not depend on how they arrive.
    """

    def __init__(self, columns: int) -> None:
        self._block = np.empty((max(1, _BLOCK_VALUES // max(columns, 1)), columns))
        self._waiting = self._count = 0
        self._mean, self._squares = np.zeros(columns), np.zeros(columns)
        self._least, self._most = np.full(columns, np.inf), np.full(columns, -np.inf)

    def add(self, rows: NDArray[Any]) -> None:
        while len(rows):
            taken = min(len(rows), len(self._block) - self._waiting)
            self._block[self._waiting : self._waiting + taken], rows = rows[:taken], rows[taken:]
            self._waiting += taken
            if self._waiting == len(self._block):
                self._merge()

    def finish(self) -> NDArray[np.float64]:
        """As [stat][column]. The deviation is the sample's, and is not a number for a single row."""
        self._merge()
        with np.errstate(all="ignore"):
            stats = np.stack([self._mean, np.sqrt(self._squares / (self._count - 1)), self._least, self._most])
        return stats if self._count else np.full_like(stats, np.nan)

    def _merge(self) -> None:
        """The pairwise update of Chan, Golub and LeVeque (1983)."""
        block, added = self._block[: self._waiting], self._waiting
        if not added:
            return
        with np.errstate(all="ignore"):
            least = block.min(axis=0)
            np.minimum(self._least, least, out=self._least)
            np.maximum(self._most, block.max(axis=0), out=self._most)
            block -= least  # exact for counts, and so a constant column has no deviation at all
            excess = block.mean(axis=0)
            block -= excess
            shift, before = least + excess - self._mean, self._count
            self._count, self._waiting = before + added, 0
            self._squares += np.einsum("ij,ij->j", block, block) + shift**2 * (before * added / self._count)
            self._mean += shift * (added / self._count)


@dataclass(frozen=True)
class Summary:
    columns: dict[str, NDArray[np.float64]]
    """As `columns_of`, with the stat in place of the run."""
    stop_time: NDArray[np.float64]
    """Over the runs that stopped."""
    firings: int

    def dataset(self, ensemble: Ensemble) -> xarray.Dataset:
        return dataset(ensemble, "stat", np.array(STATS), self.columns, self.stop_time, self.firings)


class Summariser:
    def __init__(self, request: Request, of_totals: bool = False) -> None:
        self._request, self._firings, self._columns_of = request, 0, totals_of if of_totals else columns_of
        self._shapes = {name: () if of_totals else column.shape for name, column in request.columns.items()}
        size = len(request.times) * sum(map(math.prod, self._shapes.values()))
        require_memory(8 * size * (12 + 4 * request.threads), "the summary", "record fewer names or points")
        self._values, self._stops = Moments(size), Moments(1)
        self._is_plain = not of_totals and all(column.whole for column in request.columns.values())
        self._is_plain &= (places := [column.place for column in request.columns.values()]) == sorted(places)

    def watching(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        for batch in batches:
            self.add(batch)
            yield batch

    def add(self, batch: Batch) -> None:
        rows = batch.samples
        if not self._is_plain and self._shapes:
            columns = self._columns_of(batch, self._request).values()
            rows = np.concatenate([values.reshape(*rows.shape[:2], -1) for values in columns], axis=-1)
        self._values.add(rows.reshape(len(rows), -1))
        self._stops.add(batch.stop_times[~np.isnan(batch.stop_times), None])
        self._firings += batch.firings

    def finish(self) -> Summary:
        points = len(self._request.times)
        ends = [0, *accumulate(map(math.prod, self._shapes.values()))]
        stats = self._values.finish().reshape(len(STATS), points, ends[-1])
        columns = {
            name: stats[:, :, first:stop].reshape(len(STATS), points, *shape)
            for (name, shape), (first, stop) in zip(self._shapes.items(), pairwise(ends), strict=True)
        }
        return Summary(columns, self._stops.finish()[:, 0], self._firings)


def summarise(ensemble: Ensemble) -> Summary:
    summariser = Summariser(ensemble.request)
    with ensemble.running() as batches:
        for batch in batches:
            summariser.add(batch)
    return summariser.finish()
