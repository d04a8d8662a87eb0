"""The interval reading: expressions that bound another expression while its leaves range over a box."""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from typing import NamedTuple

from rxn.dsl.model.expressions import ONE, ZERO, Expr, apply, fold, rebuild
from rxn.dsl.model.operations import CONDITIONS


class Interval(NamedTuple):
    low: Expr
    high: Expr
    undefined: Expr = ZERO
    """Not zero if the value may be undefined, or have a pole, in the box. The ends then mean nothing."""

    @property
    def is_point(self) -> bool:
        return self.low is self.high and self.undefined is ZERO


def bounds(expr: Expr, box: Callable[[Expr], Interval | None], never_negative: Callable[[Expr], bool]) -> Interval:
    """`box` gives the range of each leaf that varies. The bounds hold up to rounding in the last bits."""
    rules = _Rules(never_negative)

    def visit(node: Expr, args: list[Interval]) -> Interval:
        if not args:
            return box(node) or Interval(node, node)
        if all(arg.is_point for arg in args):
            point = rebuild(node, [arg.low for arg in args])
            return Interval(point, point)
        if node.op == "if":
            return rules.choice(*args)
        low, high, undefined = rules.apply(node.op, args)
        return Interval(low, high, _any([*(arg.undefined for arg in args), undefined]))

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


def _crosses(x: Interval, phase: float, period: float) -> Expr:
    """Whether `x` holds a point phase + n * period."""
    return apply("<=", apply("ceil", (x.low - phase) / period), (x.high - phase) / period)


class _Rules:
    def __init__(self, never_negative: Callable[[Expr], bool]) -> None:
        self._leaf_never_negative = never_negative
        self._signs: dict[Expr, bool] = {}

    def apply(self, op: str, args: list[Interval]) -> Interval:
        a, b = args[0], args[-1]
        match op:
            case "+" | "min" | "max" | "exp" | "floor" | "ceil" | "tanh":
                return self._rising(op, args)
            case "log" | "log10" | "sqrt":
                return self._rising(op, args, self._below_zero(a.low))
            case "tan":
                return self._rising(op, args, _crosses(a, math.pi / 2, math.pi))
            case "neg":
                return Interval(-a.high, -a.low)
            case "abs":
                return Interval(apply("abs", self._nearest_zero(a)), apply("max", -a.low, a.high))
            case "*" | "/":
                return self._scaled(op, a, b)
            case "^":
                return self._power(a, b)
            case "mod":
                return self._remainder(a, b)
            case "sin" | "cos":
                peak = math.pi / 2 if op == "sin" else 0
                ends = _hull([apply(op, a.low), apply(op, a.high)])
                low = apply("if", _crosses(a, peak + math.pi, math.tau), -1, ends.low)
                return Interval(low, apply("if", _crosses(a, peak, math.tau), 1, ends.high))
            case "hill" | "repress":
                return self._saturating(lambda x, half, n: apply(op, x, half, n), a, args[1], b)
            case "mm":
                return self._saturating(lambda x, half, vmax: apply(op, x, vmax, half), a, b, args[1])
            case ">" | ">=":
                return Interval(apply(op, a.low, b.high), apply(op, a.high, b.low))
            case "<" | "<=":
                return Interval(apply(op, a.high, b.low), apply(op, a.low, b.high))
            case "==":
                certain = _both(apply("==", a.low, b.high), apply("==", a.high, b.low))
                return Interval(certain, _both(apply("<=", a.low, b.high), apply("<=", b.low, a.high)))
            case "!=":
                return self.apply("not", [self.apply("==", args)])
            case "not":
                truth = self._truth(a)
                return Interval(apply("not", truth.high), apply("not", truth.low))
            case "and" | "or":
                return self._rising(op, [self._truth(a), self._truth(b)])
        raise AssertionError(f"no interval rule for {op}")

    def choice(self, condition: Interval, a: Interval, b: Interval) -> Interval:
        certain, possible, _ = self._truth(condition)

        def pick(if_true: Expr, if_either: Expr, if_false: Expr) -> Expr:
            unless_certain = if_false if certain is possible else apply("if", possible, if_either, if_false)
            return apply("if", certain, if_true, unless_certain)

        low, high = pick(a.low, apply("min", a.low, b.low), b.low), pick(a.high, apply("max", a.high, b.high), b.high)
        return Interval(
            low, high, _any([condition.undefined, pick(a.undefined, _any([a.undefined, b.undefined]), b.undefined)])
        )

    def _rising(self, op: str, args: list[Interval], undefined: Expr = ZERO) -> Interval:
        return Interval(apply(op, *(arg.low for arg in args)), apply(op, *(arg.high for arg in args)), undefined)

    def _truth(self, x: Interval) -> Interval:
        """Whether `x` is certainly, and whether possibly, not zero."""
        if x.low is x.high or (x.low.op in CONDITIONS and x.high.op in CONDITIONS):
            return x
        return Interval(apply("not", self._holds_zero(x)), apply("or", x.low, x.high))

    def _scaled(self, op: str, a: Interval, b: Interval) -> Interval:
        undefined = self._holds_zero(b) if op == "/" and b.low is not b.high else ZERO
        if self._never_negative(a.low) and self._never_negative(b.low):
            least, most = (b.low, b.high) if op == "*" else (b.high, b.low)
            return Interval(apply(op, a.low, least), apply(op, a.high, most), undefined)
        return _hull((apply(op, x, y) for x in a[:2] for y in b[:2]), undefined)

    def _power(self, base: Interval, exponent: Interval) -> Interval:
        n = exponent.low
        fractional = apply("!=", n, apply("floor", n)) if n is exponent.high else ONE
        undefined = _any(
            [_both(self._below_zero(base.low), fractional), _both(self._below_zero(n), self._holds_zero(base))]
        )
        if self._never_negative(base.low) and n.op == "number" and n is exponent.high and n.value >= 0:
            return Interval(base.low**n, base.high**n)
        return _hull((x**y for x in (*base[:2], self._nearest_zero(base)) for y in exponent[:2]), undefined)

    def _remainder(self, a: Interval, b: Interval) -> Interval:
        first, last = apply("mod", a.low, b.low), apply("mod", a.high, b.low)
        short = _both(apply("==", b.low, b.high), apply("<", a.high - a.low, apply("abs", b.low)))
        unbroken = _both(short, apply("<=", first, last))
        low = apply("if", unbroken, first, apply("min", b.low, 0))
        return Interval(low, apply("if", unbroken, last, apply("max", b.high, 0)), self._holds_zero(b))

    def _saturating(
        self, law: Callable[[Expr, Expr, Expr], Expr], x: Interval, half: Interval, other: Interval
    ) -> Interval:
        """A law that is monotone in x / half and in one more argument has its extremes at four corners."""
        undefined = _any([self._below_zero(x.low), self._below_zero(half.low), apply("==", x.low + half.low, 0)])
        ratios = (x.low, half.high), (x.high, half.low)
        return _hull((law(*ratio, end) for ratio in ratios for end in other[:2]), undefined)

    def _nearest_zero(self, x: Interval) -> Expr:
        return x.low if self._never_negative(x.low) else apply("max", x.low, apply("min", x.high, 0))

    def _holds_zero(self, x: Interval) -> Expr:
        return _both(apply("<=", x.low, 0), ONE if self._never_negative(x.high) else apply(">=", x.high, 0))

    def _below_zero(self, value: Expr) -> Expr:
        return ZERO if self._never_negative(value) else apply("<", value, 0)

    def _never_negative(self, expr: Expr) -> bool:
        """Known signs save corners."""

        def visit(node: Expr, signs: list[bool]) -> bool:
            if not signs:
                return bool(node.value >= 0) if node.op == "number" else self._leaf_never_negative(node)
            if node.op in ("+", "*", "/", "min", "mm", "hill", "repress", "floor", "ceil"):
                return all(signs)
            if node.op == "if":
                return all(signs[1:])
            if node.op == "^":
                return signs[0] or (node.args[1].op == "number" and node.args[1].value % 2 == 0)
            return any(signs) if node.op == "max" else node.op in ("exp", "abs", "sqrt", *CONDITIONS)

        return fold(expr, visit, self._signs)
