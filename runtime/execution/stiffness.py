"""Notices when a few fast reversible pairs take nearly all the firings of a long exact job.

A kernel pauses after equal amounts of work, so the states at its pauses are a fair sample of those from which it fires.
The propensities in them give each reaction's share of the firings, and the kernel need count nothing.
"""

import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.compiler import abi
from rxn.compiler.methods.choice import Choice
from rxn.compiler.methods.slow_scale.pairs import MAX_REACTIONS, Pair, reversible_pairs
from rxn.compiler.plan.plan import Plan, auxiliary, constant, count
from rxn.dsl.errors import Diagnostic, warn
from rxn.dsl.language.printer import equation_text
from rxn.dsl.model.maths.expressions import Expr, evaluate
from rxn.runtime.execution.worker import Worker

Snapshot = tuple[int, NDArray[np.float64]]
"""The number of pauses that it stands for, and the values of the runs in flight, as [value][run]."""

LONG_JOB = 25
"""In pauses, which come about every 20 ms."""
_LONG_WAIT = 500
"""After this many pauses the job is judged while it runs, so that its user need not wait for the end."""
_MAX_SNAPSHOTS = 64
_FAST_SHARE = 0.99
_MAX_FAST_PAIRS = 32
"""Where it takes more pairs than this to make up the share, a network is just reversible, and not stiff."""
_MIN_RELAXATIONS = 50
"""A pair is fast only if it relaxes this many times between two samples."""


class StiffnessWatch:
    """Keeps snapshots that are spread evenly over a job, and suggests `slow-scale` at most once."""

    def __init__(self, choice: Choice, times: NDArray[np.float64]) -> None:
        self._plan, self._times, self._lock = choice.plan, times, threading.Lock()
        self.is_on = choice.method.exact and not choice.plan.space and len(choice.plan.model.reactions) <= MAX_REACTIONS
        self.snapshots: list[Snapshot] = []
        self._pauses, self._unseen, self._next_look = 0, 0, _LONG_WAIT

    def at_pause(self, worker: Worker) -> None:
        """Take note of the runs that a paused worker has in flight."""
        if self.is_on and (is_live := worker.view(abi.LIVE)[0] != 0).any():
            self.add((1, worker.view(abi.VALUES)[: self._plan.size, is_live]))

    def add(self, snapshot: Snapshot) -> None:
        """Count the pauses of a snapshot, and keep it if its turn has come."""
        with self._lock:
            self._pauses += snapshot[0]
            self._unseen += snapshot[0]
            if self._unseen * _MAX_SNAPSHOTS >= self._pauses:
                self.snapshots.append((self._unseen, snapshot[1]))
                self._unseen = 0

    def judge(self, is_done: bool) -> None:
        """Issue the notice if it is due."""
        if not self.is_on or self._pauses < (LONG_JOB if is_done else self._next_look):
            return
        self._next_look = 4 * self._pauses
        if busiest := self._busiest_fast_pair():
            self.is_on = False
            reaction = self._plan.model.reactions[self._plan.channels[min(busiest.channels)].reaction]
            message = f"fast reversible reactions, such as '{equation_text(reaction)}', take over 99% of the firings"
            hint = "the method slow-scale averages over them, and may be far faster"
            warn([Diagnostic(message, reaction.position, hint, "notice")])

    def _busiest_fast_pair(self) -> Pair | None:
        """Return the pair that fires most, if fast pairs take nearly all the firings."""
        plan, snapshots = self._plan, list(self.snapshots)
        if not (pairs := reversible_pairs(plan)):
            return None
        values = np.hstack([runs for _, runs in snapshots])
        weights = np.concatenate([np.full(runs.shape[1], pauses / runs.shape[1]) for pauses, runs in snapshots])
        propensities, weights = _propensities(plan, values), weights / weights.sum()
        shares = (propensities / np.maximum(propensities.sum(axis=0), np.finfo(float).tiny)) @ weights
        gap = self._times[-1] - self._times[0] if len(self._times) > 1 else self._times[0]
        gap /= max(len(self._times) - 1, 1)

        def relaxation_rate(channel: int) -> float:
            used = [species for species, by in plan.channels[channel].change if by < 0]
            return (propensities[channel] / values[used].min(axis=0).clip(1)) @ weights if used else 0.0

        fast = [pair for pair in pairs if sum(map(relaxation_rate, pair.channels)) * gap > _MIN_RELAXATIONS]
        share_of = {pair: shares[list(pair.channels)].sum() for pair in fast}
        busiest = sorted(fast, key=share_of.__getitem__, reverse=True)[:_MAX_FAST_PAIRS]
        return busiest[0] if sum(share_of[pair] for pair in busiest) > _FAST_SHARE else None


def _propensities(plan: Plan, values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the propensities in each state, as [channel][state]. A faulty one counts as 0."""
    known: dict[Expr, Any] = {leaf(n): row for n, row in enumerate(values) for leaf in (count, auxiliary, constant)}
    found = [np.broadcast_to(evaluate(channel.propensity, known), values.shape[1]) for channel in plan.channels]
    return np.asarray(np.nan_to_num(found, posinf=0.0).clip(0), float)
