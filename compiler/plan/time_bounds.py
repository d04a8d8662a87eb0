"""Bounds over a window of time, which turn rates and triggers that depend on time into ones that do not.

A rate becomes two channels. Its floor fires outright. The gap from there to its ceiling gives candidates,
which the driver thins against the exact rate (Lewis and Shedler, 1979). For an approximate method it is one
channel, midway between floor and ceiling, and windows are narrowed until the two are close.
"""

from typing import NamedTuple

from rxn.compiler.expressions.intervals import Interval, bounds
from rxn.compiler.plan.continuous import VariablePlanner
from rxn.compiler.plan.indexing import Values, Varies
from rxn.compiler.plan.plan import Window
from rxn.compiler.plan.tabulated import InputField
from rxn.dsl.model.maths.expressions import INFINITY, NAN, TIME, ZERO, Expr, apply, fold, rebuild, total, walk
from rxn.dsl.model.maths.operations import COMPARISONS

MAX_CANDIDATES = 1.0
"""Expected in one window. A wider window wastes candidates, and a narrower one is opened more often."""
_TABLE_ALLOWANCE = 6.0
"""A rate that reads a table may waste this many times more, since a narrower window does not bound noise any better."""
MAX_NEGATIVE_FIRINGS = 1e-9
"""A lower bound below zero is no proof of a negative rate, but windows narrow until it hides no more than this."""


class Envelope(NamedTuple):
    """The two channels of a rate that depends on time, and the probability of accepting a candidate of the second."""

    floor: Expr
    gap: Expr
    """Not a number if the window must be narrowed."""
    chance: Expr


def time_thresholds(trigger: Expr, values: Values) -> list[Expr] | None:
    """Return the constants that a trigger compares the time with, or None if it depends on time in any other way.

    Such a trigger needs no window, since time changes it only at those instants.
    """
    found: list[Expr] = []

    def is_threshold(node: Expr) -> bool:
        return node.op in COMPARISONS and TIME in node.args and any(map(values.is_constant, node.args))

    def is_timed(node: Expr, args: list[bool]) -> bool:
        if is_threshold(node):
            found.extend(arg for arg in node.args if arg is not TIME)
            return False
        return any(args) if args else Varies.WITH_TIME in values.varies(node)

    def operands(node: Expr) -> tuple[Expr, ...]:
        return () if is_threshold(node) or Varies.WITH_TIME not in values.varies(node) else node.args

    return None if fold(trigger, is_timed, operands=operands) else found


class TimeBounds:
    """Collects the bounds that the rates and triggers of a model need, and makes the plan's `Window`."""

    def __init__(self, values: Values, variables: VariablePlanner, negative_times: bool) -> None:
        self._values, self._variables, self._negative_times = values, variables, negative_times
        self._end, self._span = values.add_auxiliary(), values.add_auxiliary()
        self._ranges = {TIME: Interval(TIME, self._end), **variables.ranges()}
        for each in values.tabulated.values():
            self._ranges[each.leaf] = Interval(each.field(InputField.LOW), each.field(InputField.HIGH))
        self._terms: dict[Expr, Interval] = {}
        self._bounds: list[tuple[int, Expr]] = []
        self._rates: list[tuple[int, Expr]] = []
        self._gaps: list[Expr] = []
        self._unsure: list[Expr] = []
        self._mixed: dict[Interval, None] = {}
        """The formulas of time in those `midway` laws that also read the state."""

    def rate(self, reaction: int, law: Expr) -> Envelope:
        """Return the envelope of a rate over the window, for exact thinning."""
        error, law = self._variables.error_of(law), self._variables.clipped(law)
        low, high, undefined = self._over_window(law)
        slack = ZERO
        if error is not ZERO:
            slack = self._values.add_auxiliary()
            self._bounds.append((slack.value, error))
        floor = apply("if", self._span, apply("if", undefined, 0, apply("max", low, 0)), 0)
        unfit = apply("or", undefined, apply("<", (low + slack) * self._span, -MAX_NEGATIVE_FIRINGS))
        gap = apply("if", self._span, apply("if", unfit, NAN, apply("max", high - floor, 0)), 0)
        self._rates.append(
            (reaction, law if error is ZERO else apply("if", apply("<", law, -error), law, apply("abs", law)))
        )
        reads_table = any(part.op == "tabulated" for part in walk(law))
        self._gaps.append(gap / _TABLE_ALLOWANCE if reads_table else gap)
        return Envelope(floor, gap, apply("if", apply("<", law, -slack), NAN, (law - floor) / gap))

    def midway(self, reaction: int, law: Expr, tolerance: float) -> Expr:
        """Return the rate midway between its bounds, which windows keep within `tolerance` of each other."""
        floor, gap, _ = self.rate(reaction, law)
        self._gaps[-1] = apply("if", apply("<=", gap, tolerance * floor), 0, gap / tolerance**2)
        if Varies.WITH_STATE in self._values.varies(law):
            clocks = (Expr("clock", value=part) for part in walk(law))
            self._mixed |= dict.fromkeys(self._terms[clock] for clock in clocks if clock in self._terms)
        return floor + gap / 2

    def outgrown(self) -> Expr:
        """Return the condition that the state has moved to where `midway` is no longer close to the rate."""
        return apply(">", total(self._gaps) * self._span, 2 * MAX_CANDIDATES) if self._mixed else ZERO

    def may_change(self, condition: Expr, held: Expr) -> Expr:
        """Return the condition that `condition` may differ from `held` anywhere in the window."""
        low, high, undefined = self._over_window(condition)
        differs = apply("or", apply("!=", low, held), apply("!=", high, held))
        self._unsure.append(apply("and", self._span, apply("or", undefined, differs)))
        return self._unsure[-1]

    def window(self, tolerance: float | None) -> Window:
        """Return the plan's window. With a `tolerance`, formulas of time must keep within it in any state."""
        waste = apply("if", total(self._unsure), NAN, total(self._gaps) * self._span / MAX_CANDIDATES)
        longest = INFINITY
        if tolerance:
            loose = total(apply(">", high - low, tolerance * apply("abs", low)) for low, high, _ in self._mixed)
            longest = apply("if", loose, tolerance**2, INFINITY)
        return Window(self._end.value, self._span.value, tuple(self._bounds), tuple(self._rates), waste, longest)

    def _over_window(self, expr: Expr) -> Interval:
        """Return the bounds of `expr`. Parts that read only time are bounded once a window, not at each firing."""

        def is_mixed(node: Expr) -> bool:
            return Varies.WITH_TIME | Varies.WITH_STATE in self._values.varies(node)

        def visit(node: Expr, args: list[Expr]) -> Expr:
            if is_mixed(node):
                return rebuild(node, args)
            return Expr("clock", value=node) if Varies.WITH_TIME in self._values.varies(node) else node

        marked = fold(expr, visit, operands=lambda node: node.args if is_mixed(node) else ())
        return bounds(marked, self._term, lambda leaf: leaf.op == "count")

    def _term(self, leaf: Expr) -> Interval | None:
        if leaf.op == "clock" and leaf not in self._terms:
            never_negative = () if self._negative_times else (TIME, self._end)
            low, high, undefined = bounds(leaf.value, self._ranges.get, never_negative.__contains__)
            stored_low, stored_high = self._values.add_auxiliary(), self._values.add_auxiliary()
            self._bounds += [(stored_low.value, apply("if", undefined, NAN, low)), (stored_high.value, high)]
            self._terms[leaf] = Interval(stored_low, stored_high, apply("!=", stored_low, stored_low))
        return self._terms.get(leaf)
