"""Interval arithmetic: expressions that bound another expression while its leaves range over a box."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import NamedTuple

from rxn.dsl.model.maths.expressions import ONE, ZERO, Expr, apply, fold, never_negative, rebuild
from rxn.dsl.model.maths.operations import CONDITIONS, OPERATIONS, Shape, for_every_operation, shaped


class Interval(NamedTuple):
    """A lower and an upper bound, each an expression of the ends of a box."""

    low: Expr
    high: Expr
    undefined: Expr = ZERO
    """Not zero if the value may be undefined, or have a pole, in the box. The ends then mean nothing."""

    @property
    def is_point(self) -> bool:
        return self.low is self.high and self.undefined is ZERO


def bounds(expr: Expr, box: Callable[[Expr], Interval | None], leaf_sign: Callable[[Expr], bool]) -> Interval:
    """Return bounds on `expr`, which hold up to rounding in the last bits.

    `box` gives the range of each leaf that varies, and `leaf_sign` says whether a leaf is never negative.
    """
    arithmetic = _Arithmetic(leaf_sign)

    def visit(node: Expr, args: list[Interval]) -> Interval:
        if not args:
            return box(node) or Interval(node, node)
        if all(arg.is_point for arg in args):
            point = rebuild(node, [arg.low for arg in args])
            return Interval(point, point)
        found = _RULES[node.op](arithmetic, node.op, *args)
        if node.op == "if":  # the branch that is not taken may be undefined
            return found
        return found._replace(undefined=_any([*(arg.undefined for arg in args), found.undefined]))

    return fold(expr, visit, operands=lambda node: () if node.op == "initial" else node.args)


def _any(conditions: Iterable[Expr]) -> Expr:
    kept = [condition for condition in dict.fromkeys(conditions) if condition is not ZERO]
    return reduce(lambda a, b: apply("or", a, b), kept) if kept else ZERO


def _both(a: Expr, b: Expr) -> Expr:
    return ZERO if ZERO in (a, b) else b if a is ONE else a if b is ONE else apply("and", a, b)


def _hull(values: Iterable[Expr], undefined: Expr = ZERO) -> Interval:
    distinct = list(dict.fromkeys(values))
    low, high = (reduce(lambda a, b, op=op: apply(op, a, b), distinct) for op in ("min", "max"))  # type: ignore[misc]
    return Interval(low, high, undefined)


def _is_unbounded(x: Interval) -> Expr:
    """Return whether an end of `x` is not finite. A periodic function has no value there."""
    return apply("not", apply("<", x.high - x.low, math.inf))


def _crosses(x: Interval, phase: float, period: float) -> Expr:
    """Return whether `x` holds a point phase + n * period."""
    return apply("<=", apply("ceil", (x.low - phase) / period), (x.high - phase) / period)


class _Arithmetic:
    """The interval rules. Each takes the name of an operation, and then the bounds of its operands."""

    def __init__(self, leaf_sign: Callable[[Expr], bool]) -> None:
        self._leaf_sign = leaf_sign
        self._signs: dict[Expr, bool] = {}

    def rising(self, op: str, *args: Interval) -> Interval:
        smallest, largest = OPERATIONS[op].domain
        outside = [self._below_zero(args[0].low - smallest)] if smallest > -math.inf else []
        outside += [apply(">", args[0].high, largest)] if largest < math.inf else []
        return Interval(apply(op, *(arg.low for arg in args)), apply(op, *(arg.high for arg in args)), _any(outside))

    def falling(self, op: str, *args: Interval) -> Interval:
        high, low, undefined = self.rising(op, *args)
        return Interval(low, high, undefined)

    def valley(self, op: str, x: Interval) -> Interval:
        farthest = apply("max", -x.low, x.high)
        return Interval(apply(op, self._nearest_zero(x)), farthest if op == "abs" else apply(op, farthest))

    def wave(self, op: str, x: Interval) -> Interval:
        peak = math.pi / 2 if op == "sin" else 0
        ends = _hull([apply(op, x.low), apply(op, x.high)])
        low = apply("if", _crosses(x, peak + math.pi, math.tau), -1, ends.low)
        return Interval(low, apply("if", _crosses(x, peak, math.tau), 1, ends.high), _is_unbounded(x))

    def tangent(self, op: str, x: Interval) -> Interval:
        return self.rising(op, x)._replace(undefined=_crosses(x, math.pi / 2, math.pi))

    def inequality(self, op: str, a: Interval, b: Interval) -> Interval:
        ends = apply(op, a.low, b.high), apply(op, a.high, b.low)
        return Interval(*ends) if op in (">", ">=") else Interval(ends[1], ends[0])

    def equality(self, op: str, a: Interval, b: Interval) -> Interval:
        certain = _both(apply("==", a.low, b.high), apply("==", a.high, b.low))
        equal = Interval(certain, _both(apply("<=", a.low, b.high), apply("<=", b.low, a.high)))
        return equal if op == "==" else self.logic("not", equal)

    def logic(self, op: str, *args: Interval) -> Interval:
        return (self.falling if op == "not" else self.rising)(op, *map(self._truth, args))

    def choice(self, op: str, condition: Interval, a: Interval, b: Interval) -> Interval:
        certain, possible, _ = self._truth(condition)

        def pick(if_true: Expr, if_either: Expr, if_false: Expr) -> Expr:
            unless_certain = if_false if certain is possible else apply("if", possible, if_either, if_false)
            return apply("if", certain, if_true, unless_certain)

        low, high = pick(a.low, apply("min", a.low, b.low), b.low), pick(a.high, apply("max", a.high, b.high), b.high)
        return Interval(
            low, high, _any([condition.undefined, pick(a.undefined, _any([a.undefined, b.undefined]), b.undefined)])
        )

    def _truth(self, x: Interval) -> Interval:
        """Return whether `x` is certainly, and whether possibly, not zero."""
        if x.low is x.high or (x.low.op in CONDITIONS and x.high.op in CONDITIONS):
            return x
        return Interval(apply("not", self._holds_zero(x)), apply("or", x.low, x.high))

    def product(self, op: str, a: Interval, b: Interval) -> Interval:
        undefined = self._holds_zero(b) if op == "/" and b.low is not b.high else ZERO
        if self._never_negative(a.low) and self._never_negative(b.low):
            for_low, for_high = (b.low, b.high) if op == "*" else (b.high, b.low)
            return Interval(apply(op, a.low, for_low), apply(op, a.high, for_high), undefined)
        return _hull((apply(op, x, y) for x in a[:2] for y in b[:2]), undefined)

    def power(self, op: str, base: Interval, exponent: Interval) -> Interval:
        n = exponent.low
        fractional = apply("!=", n, apply("floor", n)) if n is exponent.high else ONE
        undefined = _any(
            [_both(self._below_zero(base.low), fractional), _both(self._below_zero(n), self._holds_zero(base))]
        )
        if self._never_negative(base.low) and n.op == "number" and n is exponent.high and n.value >= 0:
            return Interval(base.low**n, base.high**n)
        return _hull((x**y for x in (*base[:2], self._nearest_zero(base)) for y in exponent[:2]), undefined)

    def remainder(self, op: str, a: Interval, b: Interval) -> Interval:
        first, last = apply("mod", a.low, b.low), apply("mod", a.high, b.low)
        short = _both(apply("==", b.low, b.high), apply("<", a.high - a.low, apply("abs", b.low)))
        unbroken = _both(short, apply("<=", first, last))
        low = apply("if", unbroken, first, apply("min", b.low, 0))
        undefined = _any([self._holds_zero(b), _is_unbounded(a)])
        return Interval(low, apply("if", unbroken, last, apply("max", b.high, 0)), undefined)

    def saturating(self, op: str, x: Interval, second: Interval, third: Interval) -> Interval:
        """Bound a law that is monotone in x / half and in one more argument, whose extremes lie at four corners."""
        half, other = (third, second) if op == "mm" else (second, third)
        undefined = _any([self._below_zero(x.low), self._below_zero(half.low), apply("==", x.low + half.low, 0)])
        corners = [(a, k, end) for a, k in ((x.low, half.high), (x.high, half.low)) for end in other[:2]]
        return _hull((apply(op, a, *((end, k) if op == "mm" else (k, end))) for a, k, end in corners), undefined)

    def _nearest_zero(self, x: Interval) -> Expr:
        return x.low if self._never_negative(x.low) else apply("max", x.low, apply("min", x.high, 0))

    def _holds_zero(self, x: Interval) -> Expr:
        return _both(apply("<=", x.low, 0), ONE if self._never_negative(x.high) else apply(">=", x.high, 0))

    def _below_zero(self, value: Expr) -> Expr:
        return ZERO if self._never_negative(value) else apply("<", value, 0)

    def _never_negative(self, expr: Expr) -> bool:
        """Return whether the sign of `expr` is known, in which case a rule has fewer corners to compare."""

        def visit(node: Expr, signs: list[bool]) -> bool:
            if signs:
                return never_negative(node, signs)
            return bool(node.value >= 0) if node.op == "number" else self._leaf_sign(node)

        return fold(expr, visit, self._signs)


_RULES: Mapping[str, Callable[..., Interval]] = for_every_operation(
    {
        **dict.fromkeys(shaped(Shape.RISING), _Arithmetic.rising),
        **dict.fromkeys(shaped(Shape.FALLING), _Arithmetic.falling),
        **dict.fromkeys(shaped(Shape.VALLEY), _Arithmetic.valley),
        **dict.fromkeys(("sin", "cos"), _Arithmetic.wave),
        **dict.fromkeys(("*", "/"), _Arithmetic.product),
        **dict.fromkeys(("<", "<=", ">", ">="), _Arithmetic.inequality),
        **dict.fromkeys(("==", "!="), _Arithmetic.equality),
        **dict.fromkeys(("and", "or", "not"), _Arithmetic.logic),
        **dict.fromkeys(("hill", "repress", "mm"), _Arithmetic.saturating),
        "tan": _Arithmetic.tangent,
        "^": _Arithmetic.power,
        "mod": _Arithmetic.remainder,
        "if": _Arithmetic.choice,
    }
)
