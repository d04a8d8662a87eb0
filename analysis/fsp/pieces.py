"""Cuts time into pieces within which no rate jumps, and none hides a pulse from an ODE solver."""

from typing import Any

import numpy as np

from rxn.analysis.fsp.states import States, Vector
from rxn.compiler.expressions.intervals import Interval, bounds
from rxn.dsl.errors import Diagnostic, SimulationError
from rxn.dsl.model.maths.expressions import TIME, Expr, apply, evaluate, symbol, walk
from rxn.dsl.model.maths.operations import OPERATIONS, Continuity

MARGIN = 2.0**-46
"""A jump is within this share of the end time from the border between two pieces."""
MAX_PIECES = 200_000
_ENDS = Interval(symbol("from"), symbol("to"))
_MAX_SWING, _MAX_OVERSHOOT = 0.55, 0.05
"""The shares of its whole range by which a formula may change within a piece, and go beyond its values at the ends."""


def stepping_parts(laws: list[Expr]) -> list[Expr]:
    """Return formulas that are constant between the jumps which time causes in the laws."""
    parts = (apply("floor", p.args[0] / p.args[1]) if p.op == "mod" else p for p in walk(*laws))
    steps = (part for part in parts if part.op in OPERATIONS and OPERATIONS[part.op].continuity is Continuity.STEPS)
    return [part for part in steps if reads_time(part)]


def reads_time(*expressions: Expr) -> bool:
    return any(part.op in ("time", "tabulated") for part in walk(*expressions))


def reads_counts(expr: Expr) -> bool:
    return any(part.op == "count" for part in walk(expr))


class Pieces:
    """The pieces of the span from `start` to `stop`, under the present parameter values."""

    def __init__(self, states: States, start: float, stop: float) -> None:
        self._states, self._margin = states, MARGIN * stop
        laws = [reaction.propensity for reaction in states.reactions if reaction.is_timed]
        clocks = [part for part in walk(*laws) if reads_time(part) and not reads_counts(part)]
        rows = [states.tables[clock].series.times for clock in clocks if clock in states.tables]
        borders = np.unique(np.concatenate([[start, stop], *rows]).clip(start, stop))
        if len(borders) > MAX_PIECES:
            raise too_many_pieces()
        for step in stepping_parts(laws):
            borders = self._with_jumps(step, borders)
        for clock in clocks:  # a sum or product hides nothing that its operands do not
            borders = borders if clock.op in ("time", "tabulated", "+", "neg", "*") else self._resolving(clock, borders)
        self.borders: Vector = borders
        mixed = (part for part in walk(*laws) if reads_counts(part))
        read = {*laws, *(operand for part in mixed for operand in part.args)}
        ranges = [self._range(clock, *self._inside(borders[:-1], borders[1:])) for clock in clocks if clock in read]
        self.is_constant = np.all([np.ones(len(borders) - 1), *(low == high for low, high in ranges)], axis=0)
        """Whether the rates stay as they are throughout each piece."""

    def _inside(self, starts: Vector, stops: Vector) -> tuple[Vector, Vector]:
        margin = np.minimum(self._margin, (stops - starts) / 2)
        return starts + margin, stops - margin

    def _range(self, clock: Expr, starts: Vector, stops: Vector) -> tuple[Any, Any]:
        """Return bounds on a formula of time over each span, which are NaN where it may be undefined."""
        known = self._states.leaves([clock]) | {_ENDS.low: starts, _ENDS.high: stops}
        box = {TIME: _ENDS}
        for leaf, table in self._states.tables.items():  # no span holds a row, so each is monotone
            box[leaf] = Interval(symbol(f"least {leaf.value}"), symbol(f"most {leaf.value}"))
            known[box[leaf].low], known[box[leaf].high] = np.sort([table.at(starts), table.at(stops)], axis=0)
        low, high, undefined = (evaluate(end, known) for end in bounds(clock, box.get, _ENDS.__contains__))
        unknown = np.where(undefined, np.nan, np.zeros(len(starts)))
        return low + unknown, high + unknown

    def _with_jumps(self, step: Expr, borders: Vector) -> Vector:
        """Return the borders, with one more at each time when `step` changes. Spans that may hold one are halved."""
        starts, stops = self._inside(borders[:-1], borders[1:])
        found = [borders]
        while len(starts):
            low, high = self._range(step, starts, stops)
            starts, stops = starts[low != high], stops[low != high]
            is_short = stops - starts <= self._margin / 4
            found.append(stops[is_short])
            starts, _, stops = _halved(starts[~is_short], stops[~is_short])
        jumps = np.unique(np.concatenate(found[1:]))
        return np.union1d(borders, jumps[np.diff(jumps, prepend=-np.inf) > self._margin / 2])

    def _resolving(self, clock: Expr, borders: Vector) -> Vector:
        """Return the borders, with more until the ends of each piece tell how `clock` behaves in it."""
        starts, stops, found, scale = borders[:-1], borders[1:], [borders], 0.0
        while len(starts):
            inside = self._inside(starts, stops)
            low, high = self._range(clock, *inside)
            ends = np.array([evaluate(clock, self._states.leaves([clock], time=end)) for end in inside])
            with np.errstate(all="ignore"):
                seen = np.array([low, high, *ends])
                scale = scale or (np.ptp(seen[np.isfinite(seen)]) if np.isfinite(seen).any() else 0.0)
                swing, overshoot = high - low, high - low - np.ptp(ends, axis=0)
                is_coarse = (swing > _MAX_SWING * scale) | (overshoot > _MAX_OVERSHOOT * scale)
            # Where the formula is undefined at both ends, the rates either do not read it or are refused.
            is_coarse |= np.isnan(swing) & np.isfinite(ends).any(axis=0)
            is_coarse &= stops - starts > 8 * self._margin
            starts, middles, stops = _halved(starts[is_coarse], stops[is_coarse])
            found.append(middles)
        return np.unique(np.concatenate(found))


def _halved(starts: Vector, stops: Vector) -> tuple[Vector, Vector, Vector]:
    """Return the starts of both halves of each span, the middles of the spans, and the stops of the halves."""
    if len(starts) > MAX_PIECES:
        raise too_many_pieces()
    middles = (starts + stops) / 2
    return np.append(starts, middles), middles, np.append(middles, stops)


def too_many_pieces() -> SimulationError:
    message = (
        f"the master equation cannot follow over {MAX_PIECES:,} events, rows of inputs, or jumps and swings of rates"
    )
    return SimulationError(str(Diagnostic(message, hint="shorten the time; 'rxn run' samples such a model")))
