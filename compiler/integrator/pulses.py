"""Keeps a step from passing over a pulse in a smooth rate, which the error estimate misses if no stage falls in it.

A narrow pulse needs a steep function, such as `exp`, `tanh`, a high power or a division. Each is steep only where some
argument is near 0. A step may take that argument across no more than the width of the steep part, plus a multiple of
its distance from there. So steps close in on a pulse, until the error estimate sees it.

The range of an argument that can turn, as a square does, comes from interval bounds. For the others, which are most,
the values at the ends and the middle of the step serve, and take far less code.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from rxn.compiler.expressions.intervals import bounds
from rxn.compiler.integrator.cases import Cases
from rxn.compiler.integrator.crossings import box
from rxn.compiler.integrator.dense_output import DenseOutput
from rxn.compiler.integrator.system import OdeSystem, VoxelLoad, positions
from rxn.compiler.ir import REAL, Value, subroutine
from rxn.dsl.model.maths.expressions import Expr, apply, fold, walk
from rxn.dsl.model.maths.operations import OPERATIONS, Shape

_STEEP_WIDTH, _APPROACH = 2.0, 3.0
_MAX_GENTLE_POWER = 8
_OF_UNKNOWNS = ("count", "low", "high")


class SteepPart(NamedTuple):
    """A step may take `argument` across `width`, plus `approach` times its distance from 0."""

    argument: Expr
    width: float = _STEEP_WIDTH
    approach: float = _APPROACH


def steep_parts(rates: Sequence[Expr]) -> Iterator[SteepPart]:
    memo: dict[Expr, bool] = {}

    def is_gentle(expr: Expr) -> bool:
        return fold(expr, _is_gentle, memo)

    for node in (node for node in walk(*rates) if node.args):
        op, first, last = node.op, node.args[0], node.args[-1]
        if op == "/" and not is_gentle(last):
            yield SteepPart(last, width=0.0)
        elif op == "^" and not _is_low(last):
            if last.op not in ("number", "constant"):
                yield SteepPart(last * apply("log", first))
            elif not is_gentle(first):  # the power may be negative
                yield SteepPart(apply("if", apply("<", last, 0), first, 1), width=0.0)
            yield SteepPart(last * (first - 1))
        elif op in ("hill", "repress") and not _is_low(last):
            yield SteepPart(last * (first / node.args[1] - 1))
        elif op in ("hill", "repress", "mm") and not is_gentle(first):
            yield SteepPart(first / node.args[2 if op == "mm" else 1])
        elif OPERATIONS[op].is_transcendental:
            yield SteepPart(first, approach=0.0 if OPERATIONS[op].shape is Shape.PERIODIC else _APPROACH)


def _is_low(exponent: Expr) -> bool:
    return exponent.op == "number" and 0 <= exponent.value <= _MAX_GENTLE_POWER


def _is_gentle(node: Expr, args: list[bool]) -> bool:
    """Return whether nothing cancels or rises steeply, so that the value changes only as much as the amounts do."""
    if not args:
        return node.op != "number" or node.value >= 0
    is_mild = node.op in ("+", "*", "/", "sqrt") or (node.op == "^" and _is_low(node.args[1]))
    return all(args) and is_mild and not _may_square_a_difference(node)


def _may_square_a_difference(node: Expr) -> bool:
    """Return whether this is a power of a sum with a constant, which may be negative: `time - t0` is such a sum."""
    is_power = node.op == "^" or (node.op == "*" and node.args[0] is node.args[1])
    return is_power and {"+", "constant"} <= {part.op for part in walk(node.args[0])}


def _can_turn(part: SteepPart, varies: Callable[[Expr], object]) -> bool:
    """Return whether the argument may have an extreme between the times at which it is probed.

    The sums in a divisor are taken to keep their signs unless they subtract.
    """

    def subtracts(expr: Expr) -> bool:
        return any(node.op == "neg" or (node.op == "number" and node.value < 0) for node in walk(expr))

    def may_pass_zero(expr: Expr) -> bool:
        return bool(varies(expr)) and (subtracts(expr) or part.width > 0)

    def turns(node: Expr) -> bool:
        first, last = node.args[0], node.args[-1]
        if _may_square_a_difference(node):
            return True
        if node.op == "^":
            return may_pass_zero(first) and (subtracts(first) or (last.op == "number" and last.value % 2 == 0))
        if node.op == "*":
            return may_pass_zero(first) and may_pass_zero(last)
        return node.op != "abs" and OPERATIONS[node.op].shape in (Shape.PERIODIC, Shape.VALLEY)

    return any(node.args and varies(node) and turns(node) for node in walk(part.argument))


class PulseGuard:
    def __init__(
        self,
        dense: DenseOutput,
        system: OdeSystem,
        parts: Sequence[SteepPart],
        varies: Callable[[Expr], object],
        load: VoxelLoad,
    ) -> None:
        k = self.k = dense.k
        self._dense, self._system, self._load, self._count = dense, system, load, len(parts)
        ranges = [
            bounds(part.argument, box, lambda leaf: False)[:2] if _can_turn(part, varies) else [part.argument] * 2
            for part in parts
        ]
        self._ranges, probes = Cases(k, "ode steep arguments", ranges), [end for ends in ranges for end in ends]
        self._width, self._approach = k.columns("ode steep parts", zip(*(part[1:] for part in parts), strict=True))
        self._has_bounds = any(leaf.op in ("low", "high") for leaf in walk(*probes))
        self._read = k.lists("ode probed", [sorted({leaf.value for leaf in walk(*probes) if leaf.op in _OF_UNKNOWNS})])
        self._position, width = positions(k, system, "guard"), system.stride + len(system.remotes)
        self._box = {op: k.array(f"ode {op}", width) for op in ("low", "high")}
        self._points = k.array("ode probed points", 3 * width)
        self._is_waived = k.array("ode waived", system.voxels * len(parts))

    def restart(self) -> None:
        with self.k.range(0, self._system.voxels * self._count) as index:
            self._is_waived[index] = 0.0

    @subroutine(REAL)
    def overreach(self, is_shortest: Value) -> Value:
        """Return the worst ratio of an argument's range in the step to the range allowed.

        A limit that even the shortest step exceeds is waived until it is met again.
        """
        k, worst = self.k, self.k.variable(self.k.in_lanes(0.0))
        for voxel in k.each(self._system.voxels, unrolled=self._system.voxels == 1):
            self._gather(voxel)
            with k.range(0, self._count) as part:
                low, high = self._range(voxel, part)
                ratio = (high - low) / (self._width[part] + self._approach[part] * low.max(-high).max(0.0))
                is_waived = self._is_waived.at(voxel * self._count + part)
                is_waived.set((ratio > 1) & (is_shortest | (is_waived != 0)))
                worst.set((is_waived == 0).select(ratio, 0.0).max(worst))
        return worst.get()

    def _gather(self, voxel: Value | int) -> None:
        k, dense = self.k, self._dense
        with self._read.each(0) as (unknown,):
            for probe in range(3):
                self._points[3 * unknown + probe] = dense.value(
                    k.value(self._position(voxel, unknown)), k.value(probe / 2)
                )
        if self._has_bounds:
            with self._read.each(0) as (unknown,):
                low, high = dense.bounds(k.value(self._position(voxel, unknown)), k.value(0.0), k.value(1.0))
                is_positive = (self._points[3 * unknown] >= 0) & (self._points[3 * unknown + 2] >= 0)
                self._box["low"][unknown] = is_positive.select(low.max(0.0), low)  # slack must not undefine a root
                self._box["high"][unknown] = high

    def _range(self, voxel: Value | int, part: Value) -> tuple[Value, Value]:
        k = self.k
        low, high = k.variable(k.in_lanes(math.inf)), k.variable(k.in_lanes(-math.inf))
        with k.range(0, 3) as probe:

            def load(op: str, index: Any) -> Value:
                if op == "count":
                    return self._points[3 * index + probe]
                return self._box[op][index] if op in self._box else self._load(voxel, op, index)

            lower, upper = self._ranges.values(part, load)
            low.set(lower.min(low))
            high.set(upper.max(high))
        return low.get(), high.get()
