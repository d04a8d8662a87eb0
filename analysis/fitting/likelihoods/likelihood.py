"""What a sampler asks of a likelihood, and the count of what has been asked."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Protocol

from rxn.analysis.fitting.problem import Problem
from rxn.runtime.execution.scheduler import Cancellation


class Effort(NamedTuple):
    """How much work goes into one value of the likelihood."""

    particles: int
    limit: int
    """The work at which a run counts as exploded: its firings, or for the master equation a measure of its size."""
    is_soft: bool = False
    """Whether what is impossible counts as merely unlikely, which guides a search."""
    share: float = 1
    """The fraction of each series that the filter reads. A search begins with a part."""


class Evaluation(NamedTuple):
    """The log-likelihood at one point, and how it came about."""

    value: float
    work: float = 0
    """The work of one run that did not explode, to compare with `Effort.limit`."""
    firings: int = 0
    exploded: float = 0
    """The largest fraction of the runs that exploded on the way to one row."""
    row: int = -1
    """The row at which the likelihood fell to 0, or else that at which the fewest particles mattered."""
    survivors: float = math.inf
    """The effective number of particles at that row."""
    failure: str = ""
    """Why the model could not be run or observed, if that is the reason for a likelihood of 0."""


Evaluator = Callable[[Mapping[str, float], int], Evaluation]
"""Gives the likelihood for the values of the fitted parameters and a seed. It belongs to one thread."""


class Likelihood(Protocol):
    """A way to compute the likelihood of a problem. It pickles, and so can go to a cluster."""

    @property
    def problem(self) -> Problem: ...

    @property
    def is_random(self) -> bool:
        """Whether values are estimates, whose spread falls with the number of particles."""

    @property
    def first_limit(self) -> int:
        """The `Effort.limit` to start from."""

    def evaluator(self, effort: Effort, cancellation: Cancellation) -> Evaluator: ...


class Tally(NamedTuple):
    """Counts of the proposals so far, and of their firings."""

    proposals: int = 0
    firings: int = 0
    exploded: int = 0
    failed: int = 0
    failure: str = ""
    """Why the first of those failed."""

    @classmethod
    def of(cls, found: Evaluation) -> "Tally":
        return cls(1, found.firings, int(found.exploded > 0), int(bool(found.failure)), found.failure)

    def plus(self, others: Iterable["Tally"]) -> "Tally":
        proposals, firings, exploded, failed, failures = zip(self, *others, strict=True)
        return Tally(sum(proposals), sum(firings), sum(exploded), sum(failed), next(filter(None, failures), ""))


def evaluate_at(
    likelihood: Likelihood, effort: Effort, values: dict[str, float], seeds: list[int], cancellation: Cancellation
) -> list[Evaluation]:
    """Return the likelihood at one point for each seed."""
    evaluate = likelihood.evaluator(effort, cancellation)
    return [evaluate(values, seed) for seed in seeds]


def describe_zero(likelihood: Likelihood, found: Evaluation) -> str:
    """Say why a likelihood is 0."""
    if found.failure:
        return found.failure.removeprefix("error: ")
    if found.row < 0:
        return "the master equation needs too many states or steps"
    where = likelihood.problem.data.where(found.row)
    if found.exploded == 1:
        return f"every run explodes before {where}; --max-firings (max_firings= in Python) sets the limit"
    if likelihood.is_random:
        return f"the filter collapses at {where}"
    return f"the model cannot give the values at {where}, or they are too improbable to compute"
