"""Bursts that the unrolled direct method makes itself, in all lanes at once.

Handing a burst to the driver takes its lane out of the loop. The usual sizes need no branch: those that are not random,
geometric ones, and other distributions of counts whose arguments never change. Their random numbers are drawn at every
step, so that no run depends on what fires in other lanes.
"""

import operator
from functools import cache, reduce
from typing import NamedTuple

from rxn.compiler.driver.limits import ASSUMED_COUNT
from rxn.compiler.driver.run import Run
from rxn.compiler.expressions.lowering import is_transcendental, lower
from rxn.compiler.expressions.samplers import geometric
from rxn.compiler.expressions.shapes import size
from rxn.compiler.ir import Value
from rxn.compiler.ir.elementary import log_of_normal
from rxn.compiler.methods.exact.burst_tables import RECURRENCES, BurstTable
from rxn.compiler.plan.plan import Change, Plan
from rxn.dsl.model.maths.distributions import draws_in
from rxn.dsl.model.maths.expressions import ONE, ZERO, Expr, apply, total, walk
from rxn.dsl.model.maths.operations import OPERATIONS
from rxn.dsl.model.model import MAX_MOLECULES

BURST = -1
"""In place of a variable in a channel's change: the number of the channel's deferred firing."""
_MAX_PARTS = 40
_KNOWN_PARTS = {*OPERATIONS, "number", "count", "constant", "time", "draw"}


class _Size(NamedTuple):
    """A burst of a species: a part that is not random, plus at most one draw, which is geometric or has a table."""

    species: int
    fixed: Expr
    draw: Expr | None
    is_valid: Expr


class LaneBursts:
    """The deferred firings that wait for nothing but the sizes of their bursts, where those sizes are simple."""

    def __init__(self, run: Run) -> None:
        self.k, self.run, plan = run.k, run, run.plan
        self._firings: dict[int, list[_Size]] = {}
        for number, deferred in enumerate(plan.deferred_firings, 1):
            sizes = [found for species, expr in deferred.bursts if (found := _simple_size(plan, species, expr))]
            if deferred.chance is ONE and deferred.delay is ZERO and 0 < len(sizes) == len(deferred.bursts):
                self._firings[number] = sizes
        draws = {burst.draw: None for sizes in self._firings.values() for burst in sizes if burst.draw}
        self._tables = {
            draw: BurstTable(self.k, f"burst table {draw.value}", name)
            for draw in draws
            if (name := plan.randomness.sites[draw.value].distribution) in RECURRENCES
        }

    def start(self) -> None:
        """Emit scalar code that brings the lane's tables up to date."""
        for draw, table in self._tables.items():
            table.build(*map(self._value, draw.args[1:]))

    def __bool__(self) -> bool:
        return bool(self._firings)

    def change(self, signalled: Change) -> dict[int, int] | None:
        """Return the change that replaces a channel's own if its bursts are made here, or else None."""
        number = dict(signalled).get(self.run.plan.signal, 0)
        if number not in self._firings:
            return None
        return {**dict(self.run.plan.deferred_firings[number - 1].now), BURST: number}

    def are_valid(self, number: int) -> Value:
        """Return whether the sizes of a firing are sure to be counts. If not, the driver must take that firing."""
        sizes = self._firings[number]
        has_tables = (self._tables[burst.draw].size > 0 for burst in sizes if burst.draw in self._tables)
        return reduce(operator.and_, [*(self._value(burst.is_valid) != 0 for burst in sizes), *has_tables])

    def make(self, fired: Value) -> None:
        """Emit code that adds the bursts of the firing of this number, or none for 0. Nothing else has changed yet."""
        # Only one reaction fires, so all share their first uniform draw, their second, and so on.
        most = max(sum(bool(burst.draw) for burst in sizes) for sizes in self._firings.values())
        uniforms = [self.run.random.positive_uniform() for _ in range(most)]
        with self.k.when((fired != 0).any()):
            self._add(self._gains(fired, uniforms))

    def _gains(self, fired: Value, uniforms: list[Value]) -> dict[int, Value]:
        exponential = cache(lambda position: -log_of_normal(uniforms[position]))
        gains: dict[int, Value] = {}
        for number, sizes in self._firings.items():
            for position, (species, fixed, draw, _) in enumerate(sorted(sizes, key=lambda burst: not burst.draw)):
                terms = [self._value(fixed)] if fixed is not ZERO or not draw else []
                if draw in self._tables:
                    terms.append(self._tables[draw].draw(uniforms[position]))
                elif draw:
                    terms.append(geometric(exponential(position), self._value(draw.args[2])))
                gain = (fired == number).select(reduce(operator.add, terms), 0.0)
                gains[species] = gains[species] + gain if species in gains else gain
        return gains

    def _add(self, gains: dict[int, Value]) -> None:
        """Emit code that adds the gains, and has the driver check its limits if a count has become very large."""
        run = self.run
        for species, gain in gains.items():
            run.values[species] += gain
        is_large = reduce(operator.or_, (run.values[species] > ASSUMED_COUNT for species in gains))
        withdrawn = is_large.select(run.firings_left, 0)
        run.next_check -= withdrawn
        run.firings_left -= withdrawn

    def _value(self, expr: Expr) -> Value:
        run = self.run
        return lower(self.k, [expr], lambda leaf: run.next.get() if leaf.op == "time" else run.values[leaf.value])[0]


def _simple_size(plan: Plan, species: int, expr: Expr) -> _Size | None:
    terms, draws = expr.args if expr.op == "+" else (expr,), draws_in(expr)
    rest = [term for term in terms if term not in draws]
    if size(expr, limit=_MAX_PARTS) > _MAX_PARTS or draws_in(*rest):
        return None
    if any(is_transcendental(part) or part.op not in _KNOWN_PARTS for part in walk(expr)):
        return None
    fixed = total(rest)
    is_valid = apply("==", fixed, apply("min", apply("floor", apply("abs", fixed)), MAX_MOLECULES))
    if not draws:
        return _Size(species, fixed, None, is_valid)
    draw, name = draws[0], plan.randomness.sites[draws[0].value].distribution
    if len(draws) > 1 or len(terms) > len(rest) + 1 or not (name == "geometric" or _suits_table(plan, name, draw)):
        return None
    return _Size(species, fixed, draw, apply("and", is_valid, draw.args[0]))


def _suits_table(plan: Plan, distribution: str, draw: Expr) -> bool:
    """Return whether a draw can have a table that is seldom rebuilt: no event or other draw sets its arguments."""
    changing = {index for planned in plan.events for index, _ in planned.assignments}
    changing |= {index for index, _ in plan.derived} | {step.target for step in plan.randomness.steps}
    are_fixed = (arg.op == "number" or (arg.op == "constant" and arg.value not in changing) for arg in draw.args[1:])
    return distribution in RECURRENCES and all(are_fixed)
