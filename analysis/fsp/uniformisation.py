"""Carries probabilities through time, as a Poisson number of steps of a discrete chain.

No term is negative, so small probabilities keep their digits.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rxn.analysis.fsp.states import TOO_LARGE
from rxn.dsl.errors import Diagnostic, SimulationError

Vector = NDArray[np.float64]

_LONGEST_STRIDE = 600
"""In mean steps. The chance of no step, exp(-600), is still a float."""
_MAX_WORK = 5e10
_STEP_OVERHEAD = 8000
"""Both in entries of a sparse matrix multiplied, which take about a nanosecond each."""
_MAX_DENSE_STATES = 1500
_NEGLIGIBLE = 1e-150
"""Products of smaller probabilities would be subnormal, and slow."""


class Chain:
    def __init__(self, rates: Any, times: Vector) -> None:
        leaving = rates.sum(axis=0)
        self._pace = float(leaving.max()) or 1.0
        self._step = (rates / self._pace + sparse.diags_array(1 - leaving / self._pace)).tocsr()
        self._spans = np.diff(times, prepend=0.0)
        size, steps = len(leaving), self._pace * float(times[-1])
        work = (1.4 * steps + 30 * len(times)) * (self._step.nnz + _STEP_OVERHEAD)
        squarings = len({_rounded(span) for span in self._spans}) * (10 + math.log2(1 + steps))
        dense_work = squarings * size**3 / 20 if size <= _MAX_DENSE_STATES else math.inf
        self._is_dense = dense_work < work
        self._powers: dict[float, Vector] = {}
        if not min(work, dense_work) <= _MAX_WORK:
            message = f"the distribution needs over {steps:.2g} steps on {size:,} states or more"
            hint = f"shorten the time or slow the fastest reaction; {TOO_LARGE}"
            raise SimulationError(str(Diagnostic(message, hint=hint)))

    def evolve(self) -> Iterator[tuple[bool, Vector]]:
        """From state 0: the probabilities at each time, and at some in between, which come with False."""
        chances = np.zeros(self._step.shape[0])
        chances[0] = 1
        for span in self._spans:
            if self._is_dense:
                chances = self._power(_rounded(span)) @ chances
            else:
                strides = math.ceil(self._pace * span / _LONGEST_STRIDE)
                for _ in range(strides):
                    chances = self._stride(chances, self._pace * span / strides)
                    yield False, chances
            yield True, chances

    def _stride(self, chances: Vector, mean: float) -> Vector:
        """The Poisson weights that are left out come to under 1e-30."""
        weights = np.cumprod([math.exp(-mean), *(mean / np.arange(1, mean + 12 * math.sqrt(mean) + 25))])
        weights /= weights.sum()
        result: Vector = weights[0] * chances
        for weight in weights[1:]:
            chances = self._step @ chances
            if weight > 1e-40:
                result += weight * chances
        result[result < _NEGLIGIBLE] = 0
        return result

    def _power(self, span: float) -> Vector:
        """By squaring, for stiff models. Each column is scaled back to a sum of 1, or rounding would double."""
        if span not in self._powers:
            squarings = math.ceil(math.log2(1 + self._pace * span))
            matrix = self._stride(np.eye(self._step.shape[0]), self._pace * span / 2**squarings)
            for _ in range(squarings):
                matrix[matrix < _NEGLIGIBLE] = 0
                matrix = matrix @ matrix
                matrix /= matrix.sum(axis=0)
            self._powers[span] = matrix
        return self._powers[span]


def _rounded(span: float) -> float:
    """The spans of an even grid differ in their last bits."""
    return float(f"{span:.13g}")
