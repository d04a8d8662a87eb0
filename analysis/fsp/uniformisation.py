"""Solves the projected master equation by uniformisation: a Poisson number of steps of a discrete-time chain.

No term is negative, so small probabilities keep their relative accuracy.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from rxn.analysis.fsp.states import TOO_LARGE, Vector
from rxn.dsl.errors import Diagnostic, SimulationError

_LONGEST_STRIDE = 600
"""The largest mean number of steps in a stride. The probability of no step, exp(-600), is still a float."""
_MAX_WORK = 5e10
_STEP_OVERHEAD = 8000
"""Both are counted in entries of a sparse matrix multiplied, which take about a nanosecond each."""
_MAX_DENSE_STATES = 1500
_NEGLIGIBLE = 1e-150
"""Products of smaller probabilities would be subnormal, and slow."""


class Chain:
    """The uniformised chain of a rate matrix, advanced by sparse products or, if cheaper, by dense matrix powers."""

    def __init__(self, rates: Any, times: Vector, tolerance: float) -> None:
        self._cutoff = min(max(1e-10 * tolerance, _NEGLIGIBLE), 1e-30)
        leaving = rates.sum(axis=0)
        self._rate = float(leaving.max()) or 1.0
        self._step = (rates / self._rate + sparse.diags_array(1 - leaving / self._rate)).tocsr()
        self._spans = np.diff(times, prepend=0.0)
        size, steps = len(leaving), self._rate * float(times[-1])
        work = (1.4 * steps + 30 * len(times)) * (self._step.nnz + _STEP_OVERHEAD)
        squarings = len({_rounded(span) for span in self._spans}) * (10 + math.log2(1 + steps))
        dense_work = squarings * size**3 / 20 if size <= _MAX_DENSE_STATES else math.inf
        self._is_dense = dense_work < work
        self._powers: dict[float, Vector] = {}
        if not min(work, dense_work) <= _MAX_WORK:
            message = f"the distribution needs over {steps:.2g} steps on {size:,} states or more"
            hint = f"shorten the time or slow the fastest reaction; {TOO_LARGE}"
            raise SimulationError(str(Diagnostic(message, hint=hint)))

    def evolve(self, probabilities: Vector) -> Iterator[tuple[bool, Vector]]:
        """From time 0, yield (True, probabilities) at each sample time and (False, probabilities) in between."""
        for span in self._spans:
            if self._is_dense:
                probabilities = self._power(_rounded(span)) @ probabilities
            else:
                strides = math.ceil(self._rate * span / _LONGEST_STRIDE)
                for _ in range(strides):
                    probabilities = self._stride(probabilities, self._rate * span / strides)
                    yield False, probabilities
            yield True, probabilities

    def _stride(self, probabilities: Vector, mean: float) -> Vector:
        """Advance by a Poisson number of steps with the given mean.

        The weights that are left out sum to under the cutoff.
        """
        weights = np.cumprod([math.exp(-mean), *(mean / np.arange(1, most_steps(mean, self._cutoff)))])
        weights /= weights.sum()
        result: Vector = weights[0] * probabilities
        for weight in weights[1:]:
            probabilities = self._step @ probabilities
            if weight > 1e-10 * self._cutoff:
                result += weight * probabilities
        result[result < _NEGLIGIBLE] = 0
        return result

    def _power(self, span: float) -> Vector:
        """Return the transition matrix over `span` by scaling and squaring, which suits stiff models.

        Each column is scaled back to a sum of 1, or its rounding error would double with each squaring.
        """
        if span not in self._powers:
            squarings = math.ceil(math.log2(1 + self._rate * span))
            matrix = self._stride(np.eye(self._step.shape[0]), self._rate * span / 2**squarings)
            for _ in range(squarings):
                matrix[matrix < _NEGLIGIBLE] = 0
                matrix = matrix @ matrix
                matrix /= matrix.sum(axis=0)
            self._powers[span] = matrix
        return self._powers[span]


def most_steps(mean: float, chance: float) -> float:
    """Return a number that a Poisson count passes with less than the given chance, by Bernstein's inequality."""
    third = -math.log(chance) / 3
    return mean + third + math.sqrt(third**2 + 6 * third * mean)


def _rounded(span: float) -> float:
    """Round a time span, so that those of an even grid, which differ in their last bits, share one matrix."""
    return float(f"{span:.13g}")
