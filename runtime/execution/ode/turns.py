"""Finds where the formulas of time alone turn or jump, so that the solver steps over no pulse, however short.

Between turns each formula only rises or only falls, and the solver's own error control sees all that it does.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.expressions.intervals import Interval, bounds
from rxn.compiler.methods.ode.pieces import compared_in_triggers
from rxn.compiler.plan.plan import Plan, constant
from rxn.dsl.model.expressions import TIME, Expr, evaluate, fold, walk

Reals = NDArray[np.float64]

_END = Expr("end")
_PIECES = 16
_MAX_SUSPECTS = 256
_ROUNDING = 1e-12


class Turns:
    def __init__(self, plan: Plan) -> None:
        roots = [*plan.laws, *(comparison.args[0] - comparison.args[1] for comparison in compared_in_triggers(plan))]
        roots += [planned.trigger for planned in plan.events]
        span = {TIME: Interval(TIME, _END)}
        self._terms = {term: bounds(term, span.get, lambda end: end in (TIME, _END)) for term in _clock_terms(roots)}
        self._constants = [part.value for part in walk(*self._terms) if part.op == "constant"]

    def ahead(self, start: float, end: float, values: Reals) -> list[float]:
        """Rising times to stop at. The last is `end`, or as far as the search got."""
        known = {constant(index): values[index] for index in self._constants}
        found: list[float] = []
        for term, interval in self._terms.items():
            times, jumps = _telling_times(term, interval, known, start, end)
            heights = np.nan_to_num(evaluate(term, known | {TIME: times}), posinf=1e300, neginf=-1e300)
            rises = np.diff(heights)
            moves = np.flatnonzero(abs(rises) > _ROUNDING * abs(heights[1:]))
            turning = np.diff(rises[moves] > 0)
            found += [*times[moves[:-1][turning] + 1].tolist(), *jumps]
            end = float(times[-1])
        return sorted({time for time in found if start < time < end} | {end})


def _clock_terms(roots: list[Expr]) -> list[Expr]:
    """The largest parts that depend on time and on nothing else that moves."""
    leaves: dict[Expr, frozenset[str]] = {}
    for root in roots:
        fold(root, lambda node, args: frozenset().union(*args) if args else frozenset([node.op]), leaves)

    def is_clock(node: Expr) -> bool:
        return leaves[node] - {"number", "constant"} == {"time"}

    mixed = [node for node in leaves if not is_clock(node)]
    largest = (node for node in (*roots, *(arg for parent in mixed for arg in parent.args)) if is_clock(node))
    return [term for term in dict.fromkeys(largest) if term is not TIME]


def _telling_times(
    term: Expr, interval: Interval, known: dict[Expr, Any], start: float, end: float
) -> tuple[Reals, list[float]]:
    """Times at which `term` shows all its peaks, and those on either side of its jumps.

    A piece is cut up if it rises or falls, or if its bounds reach past its ends. A slope, and slack in the bounds,
    shrink with the piece. A jump and a hidden peak do not.
    """
    lows, highs, before = np.array([start]), np.array([end]), np.zeros((2, 1))
    times, jumps = [lows], []
    while len(lows):
        grid = np.linspace(lows, highs, _PIECES + 1, axis=1)
        times.append(grid.ravel())
        lows, highs = grid[:, :-1].ravel(), grid[:, 1:].ravel()
        first, last = (evaluate(term, known | {TIME: at}) for at in (lows, highs))
        box = known | {TIME: lows, _END: highs}
        with np.errstate(all="ignore"):
            above = evaluate(interval.high, box) - np.maximum(first, last)
            excess = np.maximum(above, np.minimum(first, last) - evaluate(interval.low, box))
            sizes = np.array([abs(last - first), excess])
            persists = sizes > np.maximum(np.repeat(before, _PIECES, axis=1) / 2, _ROUNDING * abs(first))
        is_shortest = highs - lows <= shortest_span(highs, end)
        jumps += [*lows[persists[0] & is_shortest].tolist(), *highs[persists[0] & is_shortest].tolist()]
        suspects = np.flatnonzero(persists.any(axis=0) & ~is_shortest)
        if len(suspects) > _MAX_SUSPECTS:
            suspects = suspects[:_MAX_SUSPECTS]
            end = highs[suspects[-1]]
        lows, highs = lows[suspects], highs[suspects]
        before = np.where(persists, sizes, np.maximum(sizes, sizes[:1]))[:, suspects]
    found = np.unique(np.concatenate(times))
    return found[found <= end], jumps


def shortest_span(time: Any, end: float) -> Any:
    """One that is lost in the rounding of the time."""
    return 2.0**-46 * (time + 1e-12 * end)
