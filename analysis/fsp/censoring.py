"""The stationary distribution on a finite set of states, from the excursions between a few anchor states.

The time spent in each state between visits to anchors solves a sparse linear system. Each metastable set of states
gets an anchor, which keeps that system well conditioned. The chain censored to the anchors is then solved without
subtraction (Grassmann, Taksar and Heyman, 1985), so a switch that flips once in 1e30 firings keeps its accuracy.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from rxn.analysis.fsp.states import Numbers, Vector
from rxn.dsl.errors import Diagnostic, SimulationError

_MAX_FIRINGS = 1e11
"""The most firings that any state may need, on average, to reach an anchor. Rounding errors grow with it."""
_MAX_ANCHORS = 40
_SHIFT = 1 + 1e-15
"""Scales the diagonal, so that rounding never makes a pivot zero or negative. Refinement takes it out again."""


class Excursions:
    """The paths from the initial state and from each anchor, until they reach an anchor or an open state."""

    def __init__(self, rates: Any, exits: Numbers, initial: int, anchors: list[int]) -> None:
        self._rates, self._exits, self.anchors = rates, exits, list(dict.fromkeys(anchors))
        self._leaving = rates.sum(axis=0)
        self._factorise()
        sources = np.zeros((len(self._leaving), len(self.anchors) + 1))
        sources[initial, -1] = 1
        sources[:, :-1] = rates[:, self.anchors].toarray()
        times = self._time_spent(sources)
        arrivals = sources + rates @ times
        self._escape, self._outflow = arrivals[:, -1], arrivals[:, :-1]
        self._times = times[:, :-1]
        self._times[self.anchors, np.arange(len(self.anchors))] = 1
        self._between = self._outflow[self.anchors].T * (1 - np.eye(len(self.anchors)))
        self.classes = self._classes()
        """The sets of anchors, as indices into `anchors`, that lead to each other and to no other anchor."""

    def _factorise(self) -> None:
        """Factorise the generator of the other states, adding anchors until it is well conditioned."""
        while len(self.anchors) <= _MAX_ANCHORS:
            self._inner = inner = np.setdiff1d(np.arange(len(self._leaving)), [*self._exits, *self.anchors])
            self._within, self._longest = self._rates[inner][:, inner], 0.0
            if not len(inner):
                return
            matrix = (sparse.diags_array(self._leaving[inner] * _SHIFT) - self._within).tocsc()
            # Pivots on the diagonal keep every term of a solution positive, and so small values accurate.
            self._lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            self._longest = self._lu.solve(np.ones(len(inner)), "T").max()
            if np.abs(self._lu.solve(self._leaving[inner], "T")).max() <= _MAX_FIRINGS:
                return
            visits = np.abs(self._lu.solve(np.ones(len(inner)))) * self._leaving[inner]
            self.anchors.append(int(inner[visits.argmax()]))
        raise _too_stiff()

    def _time_spent(self, sources: Vector) -> Vector:
        """Return the mean time in each state of paths that enter as each column of `sources` says."""
        times, inner = np.zeros_like(sources), self._inner
        if len(inner):
            found = self._lu.solve(sources[inner])
            leaving = self._rates.astype(np.longdouble).sum(axis=0)[inner, None]
            within = self._within.astype(np.longdouble)
            for _ in range(2):
                found += self._lu.solve((sources[inner] + within @ found - leaving * found).astype(float))
            times[inner] = found.clip(0)
        return times

    def _classes(self) -> list[tuple[int, ...]]:
        if len(self.anchors) == 1:
            return [(0,)]
        # The rates between anchors may underflow, so only the graph can tell which lead to which.
        graph = self._rates.T.tocsr()
        leads = np.array([np.isin(self.anchors, csgraph.breadth_first_order(graph, each)[0]) for each in self.anchors])
        return sorted({tuple(np.flatnonzero(row)) for index, row in enumerate(leads) if leads[row, index].all()})

    def errors(self) -> Vector:
        """Return an estimate of the error that each open state causes.

        That is the chance of reaching it before any anchor, plus the flux into it times the longest way there and back.
        Probability that is missing in one place is too much in another, so that counts twice.
        """
        durations = self._times.sum(axis=0)
        scale = np.maximum(self._longest, 1 / self._leaving[self.anchors].clip(1e-300)) / durations
        for members in (list(members) for members in self.classes if len(members) > 1):
            # A path that leaves might come back to another anchor, so it must be far rarer than the known switches.
            scale[members] = np.maximum(scale[members], 1 / self._between[members].sum(axis=1).clip(1e-300))
        errors = np.zeros(len(self._leaving))
        errors[self._exits] = self._escape[self._exits] + 4 * self._outflow[self._exits] @ scale
        return errors

    def distribution(self) -> Vector:
        """Return the stationary distribution of the first class. A path that leaves goes back to its last anchor."""
        members = list(self.classes[0])
        members.sort(key=lambda member: self._between[member].sum())
        with np.errstate(all="ignore"):
            found: Vector = self._times[:, members] @ _gth(self._between[np.ix_(members, members)])
            found /= found.sum()
        if not np.isfinite(found).all():
            raise _too_stiff()
        return found


def _gth(rates: Vector) -> Vector:
    """Return the stationary weights of an irreducible chain with the rates [from][to], which are overwritten."""
    weights = np.ones(len(rates))
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    for state in range(1, len(rates)):
        weights[state] = weights[:state] @ rates[:state, state]
    return weights


def _too_stiff() -> SimulationError:
    message = "the model's time scales are too far apart to solve for its stationary distribution"
    return SimulationError(str(Diagnostic(message, hint="slow the fastest reactions, or solve up to a time")))
