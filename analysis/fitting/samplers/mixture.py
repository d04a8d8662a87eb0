"""A mixture of multivariate t distributions that is fitted to draws, as an independent proposal."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rxn.analysis.fitting.data import Vector

_FREEDOM = 6
"""Tails heavier than the posterior's keep a chain from sticking in them."""
_MAX_SLICES = 6


@dataclass(frozen=True, eq=False)
class Mixture:
    weights: Vector
    means: Vector
    scales: Vector
    """The scale matrix of each component."""

    @classmethod
    def fitted(cls, points: Vector, distinct: int, fallback: Vector) -> "Mixture":
        """Return a component for all the points, and one for each slice across their longest axis.

        The slices follow a curved ridge, or separate modes. `fallback` stands in where few points are `distinct`.
        """
        size = points.shape[1]

        def scale(some: Vector) -> Vector:
            count = distinct * len(some) / len(points)
            return (count * np.atleast_2d(np.cov(some.T)) + fallback) / (count + 1)

        axis = np.linalg.eigh(scale(points))[1][:, -1]
        slices = np.array_split(points[np.argsort(points @ axis)], max(1, min(_MAX_SLICES, distinct // (15 * size))))
        parts, weights = [points, *slices], [0.4, *[0.6 / len(slices)] * len(slices)]
        return cls(np.array(weights), np.array([each.mean(axis=0) for each in parts]), np.array([*map(scale, parts)]))

    def refitted(self, points: Vector, distinct: int, fallback: Vector) -> "Mixture":
        """Return a mixture that is `fitted` to the points nearest to each component, which stays too if it has rivals.

        So a peak that the chains have left is still proposed.
        """
        if len(self.weights) == 1:
            return self.fitted(points, distinct, fallback)
        parts, nearest = [(0.2, self)], self.nearest(points)
        for number in np.flatnonzero(np.bincount(nearest) > 1):
            share = np.mean(nearest == number)
            fitted = self.fitted(points[nearest == number], int(share * distinct), self.scales[number])
            parts.append((0.4 * (share + self.weights[number]), fitted))
        weights = np.concatenate([weight * part.weights for weight, part in parts])
        means, scales = (np.concatenate([getattr(part, name) for _, part in parts]) for name in ("means", "scales"))
        return Mixture(weights / weights.sum(), means, scales)

    def nearest(self, points: Vector) -> Any:
        """Return for each point the component that is densest there."""
        return self._log_densities(points).argmax(axis=-1)

    @cached_property
    def _factors(self) -> tuple[Any, Any, Any]:
        lower = np.linalg.cholesky(self.scales)
        return lower, np.linalg.inv(lower), np.log(self.weights) - np.log(lower.diagonal(0, 1, 2)).sum(axis=1)

    def draw(self, random: np.random.Generator) -> Vector:
        part = random.choice(len(self.weights), p=self.weights)
        step = self._factors[0][part] @ random.standard_normal(self.means.shape[1])
        point: Vector = self.means[part] + step * np.sqrt(_FREEDOM / random.chisquare(_FREEDOM))
        return point

    def log_density(self, points: Vector) -> Any:
        """Return the log density at a point, or at each of several, up to a constant."""
        return np.logaddexp.reduce(self._log_densities(points), axis=-1)

    def _log_densities(self, points: Vector) -> Any:
        _, inverse, offsets = self._factors
        squares = (np.einsum("kij,...kj->...ki", inverse, points[..., None, :] - self.means) ** 2).sum(axis=-1)
        power = (_FREEDOM + self.means.shape[1]) / 2
        return offsets - power * np.log1p(squares / _FREEDOM)
