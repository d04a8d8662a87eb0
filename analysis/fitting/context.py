"""What the samplers share: the priors, the seeds and the scheduler."""

from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from rxn.analysis.fitting.likelihoods.likelihood import Evaluation, Likelihood, describe_zero
from rxn.analysis.fitting.priors import Prior
from rxn.runtime.execution.scheduler import Scheduler, Task

T = TypeVar("T")

HEADROOM = 10
"""The limit on the work of a run is kept at this many times the mean work of the runs that fit the data."""


@dataclass(frozen=True)
class Context:
    """Samplers work in rounds of tasks whose seeds and sizes follow from earlier results, and never from a clock.

    So a seed gives the same draws on any threads or cluster, and after a resumption.
    """

    priors: Sequence[Prior]
    seed: int
    max_firings: int | None
    """The user's own limit, which is never raised."""
    scheduler: Scheduler
    poll: Callable[[], None]

    def seed_for(self, *stream: int) -> int:
        """Return a seed whose random numbers are independent for each `stream`."""
        return int(np.random.SeedSequence(self.seed, spawn_key=stream).generate_state(1, np.uint64)[0] >> np.uint64(1))

    def map(self, tasks: Iterable[Task[T]]) -> Generator[T, None, None]:
        return self.scheduler.map(tasks, self.poll)

    def limit(self, present: int, work: float) -> int:
        """Return the limit on the work of a run, given the work of those that fit the data."""
        return present if self.max_firings else max(present, int(HEADROOM * work))


class Unsuitable(Exception):
    """The estimator cannot get a hold on these data. The message says why."""

    is_for_lack_of_power = False
    """Whether another estimator might do better, as opposed to the data being impossible or the model faulty."""

    @classmethod
    def at(cls, likelihood: Likelihood, found: Evaluation) -> "Unsuitable":
        """Return the error for the best point that was found, whose likelihood is 0."""
        error = cls(describe_zero(likelihood, found))
        error.is_for_lack_of_power = not found.failure and (likelihood.is_random or found.row < 0)
        return error
