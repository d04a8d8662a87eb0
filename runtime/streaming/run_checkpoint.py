"""The checkpoint of an ensemble: its batches, its summary so far and its statistics."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rxn.compiler.abi import StateLayout
from rxn.compiler.ir.memory import compact
from rxn.compiler.methods.registry import METHODS
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.states import States
from rxn.runtime.execution.worker import Batch
from rxn.runtime.results.summaries import Summariser
from rxn.runtime.storage.checkpoint import Checkpoint, digest
from rxn.runtime.version import VERSION


class RunCheckpoint(Checkpoint):
    def __init__(
        self, output: Path, ensemble: Ensemble, summariser: Summariser | None, settings: Mapping[str, object]
    ) -> None:
        super().__init__(output, ensemble, ensemble.request.runs, settings)
        self._summariser = summariser

    def state(self, runs: int) -> dict[str, Any]:
        arrays: dict[str, Any] = self._summariser.partial() if self._summariser else {}
        arrays |= {"tallies": self.ensemble.tallies, "evidence": self.ensemble.evidence}
        if self.ensemble.final_states:
            arrays["final_states"] = States.joined(self.ensemble.final_states).rows[:runs]
        return arrays

    def restore(self, arrays: dict[str, Any]) -> None:
        self.ensemble.tallies += arrays["tallies"]
        self.ensemble.evidence += arrays.get("evidence", 0.0)  # release 0.1.0 kept none
        if (rows := arrays.pop("final_states", None)) is not None:
            self.ensemble.final_states.append(States(StateLayout.of(self.ensemble.program.plan), rows))
        if self._summariser:
            self._summariser.absorb(arrays)

    def may_differ(self, identity: Mapping[str, str], arrays: dict[str, Any]) -> Collection[str]:
        """Allow for another release having picked another exact method for `auto`. Such runs can be pooled."""
        recipe, exact = self.ensemble.recipe, [digest(name) for name, method in METHODS.items() if method.exact]
        is_auto = self.first_release != VERSION and recipe is not None and recipe.method == "auto"
        has_same_stats = len(arrays.get("tallies", ())) == len(self.ensemble.tallies)
        is_other = identity["method"] in exact and identity["method"] != digest(
            self.ensemble.program.choice.method.name
        )
        return ("method", "options") if is_auto and has_same_stats and is_other else ()

    def following(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Yield the batches, and save after each. The caller writes a batch to the spool before it takes the next."""
        for batch in batches:
            yield batch
            self.reached(batch.first + len(batch.samples))

    def spooling(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Yield the saved batches, then spool and yield the new ones, for a format that cannot be appended to."""
        request = self.ensemble.request
        is_real = np.zeros(request.row_length, bool)
        for place, whole, shape in (column[:3] for column in request.columns.values() if column.offset >= 0):
            is_real[place : place + int(np.prod(shape))] = not whole
        saved = self.saved_arrays()
        for (first, firings), stops, counts, reals in zip(*[saved] * 4, strict=True):
            samples = np.empty((*counts.shape[:2], len(is_real)), np.int64)
            samples[:, :, ~is_real], samples[:, :, is_real] = counts, reals
            yield Batch(int(first), self.ensemble.start(range(first, first + len(stops))), samples, stops, int(firings))
        for batch in self.following(batches):
            counts, reals = compact(batch.samples[:, :, ~is_real]), batch.samples[:, :, is_real]
            self.append((np.array([batch.first, batch.firings]), batch.stop_times, counts, reals))
            yield batch
