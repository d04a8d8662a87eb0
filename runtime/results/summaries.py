"""Means, standard deviations and ranges over runs, in constant memory."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import accumulate, pairwise, starmap
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rxn.runtime.arguments.request import Request
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.remote import RemoteEnsemble
from rxn.runtime.execution.worker import Batch
from rxn.runtime.memory import require_memory
from rxn.runtime.results.datasets import columns_of, dataset, totals_of
from rxn.runtime.results.moments import Arrays, Moments
from rxn.runtime.results.stopping import stopped_stats, warn_of_unstopped

if TYPE_CHECKING:
    import xarray

STATS = ("mean", "sd", "min", "max")


@dataclass(frozen=True)
class Summary:
    """The `STATS` of an ensemble."""

    columns: dict[str, NDArray[np.float64]]
    """The arrays of `columns_of`, with the statistic in place of the run as their first axis."""
    stop_time: NDArray[np.float64]
    """The statistics of the stop time, over the runs that stopped."""
    stopped: NDArray[np.float64]
    """The statistics of whether a run stopped, so the mean is the share that did."""
    firings: int

    def dataset(self, ensemble: Ensemble) -> xarray.Dataset:
        return dataset(ensemble, "stat", np.array(STATS), self.columns, self.stop_time, self.firings, self.stopped)

    def share_stopped(self, ensemble: Ensemble) -> float:
        """Return the share of the runs that stopped, or 1 if the model has no `stop when` for them to miss."""
        return float(self.stopped[0]) if ensemble.program.plan.has_stop else 1.0

    def warn_of_unstopped(self, ensemble: Ensemble) -> None:
        """Warn if the model has a `stop when` that some runs did not reach."""
        warn_of_unstopped(self.share_stopped(ensemble), ensemble.request.times[-1])


class Summariser:
    """Accumulates a `Summary` from batches that arrive in order; with `of_totals`, of their totals over space."""

    def __init__(self, request: Request, of_totals: bool = False, first: int | None = None) -> None:
        """With `first`, take only the runs from that number on, for another summariser to absorb."""
        self._request, self._firings, self._columns_of = request, 0, totals_of if of_totals else columns_of
        self.of_totals = of_totals
        self._shapes = {name: () if of_totals else column.shape for name, column in request.columns.items()}
        size = len(request.times) * sum(map(math.prod, self._shapes.values()))
        require_memory(
            32 * size * (3 + request.runs.bit_length() + request.threads), "the summary", "record fewer names or points"
        )
        self._values, self._stops = Moments(size, first or 0), Moments(1)
        # Not every run stops, so only a summariser that has seen all the earlier ones can number the stop times.
        self._unnumbered_stops: list[NDArray[np.float64]] | None = None if first is None else []
        self._is_plain = not of_totals and all(column.whole for column in request.columns.values())
        self._is_plain &= (offsets := [column.offset for column in request.columns.values()]) == sorted(offsets)

    def watching(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Yield the batches unchanged, adding each to the summary."""
        for batch in batches:
            self.add(batch)
            yield batch

    def add(self, batch: Batch) -> None:
        rows = batch.samples
        if not self._is_plain and self._shapes:
            columns = self._columns_of(batch, self._request).values()
            rows = np.concatenate([values.reshape(*rows.shape[:2], -1) for values in columns], axis=-1)
        self._values.add(rows.reshape(len(rows), -1))
        add_stops = self._stops.add if self._unnumbered_stops is None else self._unnumbered_stops.append
        add_stops(batch.stop_times[~np.isnan(batch.stop_times), None])
        self._firings += batch.firings

    def partial(self) -> dict[str, NDArray[Any]]:
        """Return the state of the summariser as arrays, which `absorb` takes."""
        stops = self._stops.partial()
        stops["tail"] = np.concatenate([stops["tail"], *(self._unnumbered_stops or ())])
        stops = {f"stop {name}": array for name, array in stops.items()}
        return self._values.partial() | stops | {"firings": np.array(self._firings)}

    def absorb(self, partial: Arrays) -> None:
        """Merge the state of another summariser, whose runs must directly follow those of this one."""
        self._values.absorb(partial)
        self._stops.absorb({name[5:]: array for name, array in partial.items() if name.startswith("stop ")})
        self._firings += int(partial["firings"])

    def finish(self) -> Summary:
        points = len(self._request.times)
        ends = [0, *accumulate(map(math.prod, self._shapes.values()))]
        stats = self._values.finish().reshape(len(STATS), points, ends[-1])
        columns = {
            name: stats[:, :, first:stop].reshape(len(STATS), points, *shape)
            for (name, shape), (first, stop) in zip(self._shapes.items(), pairwise(ends), strict=True)
        }
        stopped = stopped_stats(self._stops.rows, self._request.runs)
        return Summary(columns, self._stops.finish()[:, 0], stopped, self._firings)


@contextmanager
def summarising(
    ensemble: Ensemble, summarisers: Sequence[Summariser], first: int = 0, paced: bool = False
) -> Iterator[Iterator[int]]:
    """Provide an iterator that feeds the summarisers the runs from `first` on, and yields how many they hold.

    The workers of a cluster summarise their own runs, and send back only the moments.
    """

    def absorbed(runs: range, partials: list[Arrays]) -> int:
        for summariser, sent in zip(summarisers, partials, strict=True):
            summariser.absorb(sent)
        return runs.stop

    def added(batch: Batch) -> int:
        for summariser in summarisers:
            summariser.add(batch)
        return batch.first + len(batch.samples)

    if isinstance(ensemble, RemoteEnsemble):
        with ensemble.reducing(partial(_partials, [each.of_totals for each in summarisers]), first) as parts:
            yield starmap(absorbed, parts)
    else:
        with ensemble.running(first=first, paced=paced) as batches:
            yield map(added, batches)


def _partials(of_totals: list[bool], part: Ensemble) -> list[Arrays]:
    summarisers = [Summariser(part.request, each, part.first_run) for each in of_totals]
    with summarising(part, summarisers) as steps:
        deque(steps, maxlen=0)
    return [summariser.partial() for summariser in summarisers]


def summarise(ensemble: Ensemble) -> Summary:
    """Simulate an ensemble, and return its summary."""
    summariser = Summariser(ensemble.request)
    with summarising(ensemble, [summariser]) as steps:
        deque(steps, maxlen=0)
    return summariser.finish()
