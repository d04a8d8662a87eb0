"""Values of generated code, with Python's operators.

A value is a real (double), an integer (64 bits) or a flag, alone or as a vector. Operands are widened
to match: a scalar to a vector, a flag to an integer, an integer to a real.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

from llvmlite import ir

Kind = Any
FLAG: Kind = ir.IntType(1)
INT: Kind = ir.IntType(64)
REAL: Kind = ir.DoubleType()
INDEX: Kind = ir.IntType(32)
_WIDENING = [FLAG, INT, REAL]


def shaped(kind: Kind, width: int) -> Any:
    """Return the LLVM type of `width` elements of `kind`."""
    return kind if width == 1 else ir.VectorType(kind, width)


class Emitter:
    """The part of `Builder` that values and arrays need: the module, the insertion point and the vector width."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.module = ir.Module("rxn")
        self.emit: Any = None
        """llvmlite's builder, at the point where the next instruction goes."""
        self.lane: Value | None = None
        """The lane that scalar code is being written for, or None in code for all lanes."""
        self._alias_root = self.module.add_metadata(["arrays"])
        self._alias_tags: dict[str, Any] = {}

    def value(self, operand: Operand, kind: Kind = None) -> Value:
        """Return a Python number as a constant, or the present content of a variable."""
        return as_value(self, operand, kind)

    def in_lanes(self, operand: Operand) -> Value:
        """Return a scalar `operand` at the width of the code being written. A vector stays as it is."""
        value = as_value(self, operand)
        return value if value.width > 1 else value.spread(self.width if self.lane is None else 1)

    def own_element(self, value: Value) -> Value:
        """Return the element of a vector that belongs to the lane which scalar code is being written for."""
        assert self.lane is not None
        return value if value.width == 1 else Value(self, self.emit.extract_element(value.ir, self.lane.ir))

    def intrinsic(self, name: str, *operands: Operand, kind: Kind = REAL) -> Value:
        """Emit a call of the LLVM intrinsic of that name, on operands of one type."""
        values = alike(self, *operands, at_least=kind)
        width, kind = values[0].width, values[0].kind
        args = [value.ir for value in values] + [FLAG(False)] * (name in ("cttz", "ctlz"))
        full_name = f"llvm.{name}.{f'v{width}' * (width > 1)}{'f64' if kind == REAL else 'i64'}"
        function = self.declared(full_name, shaped(kind, width), [arg.type for arg in args])
        return Value(self, self.emit.call(function, args))

    def declared(self, name: str, returns: Any, arguments: Sequence[Any]) -> Any:
        """Return the external function of that name, which is declared on first use."""
        return self.module.globals.get(name) or ir.Function(self.module, ir.FunctionType(returns, arguments), name)

    def mark_access(self, instruction: Any, array: str) -> None:
        """Tell LLVM that arrays of different names never overlap, so that it can keep elements in registers."""
        if array not in self._alias_tags:
            kind = self.module.add_metadata([array, self._alias_root, INT(0)])
            self._alias_tags[array] = self.module.add_metadata([kind, kind, INT(0)])
        instruction.set_metadata("tbaa", self._alias_tags[array])


def _operator(on_integers: str, on_reals: str = "", swapped: bool = False) -> Callable[[Value, Operand], Value]:
    def emit(self: Value, other: Operand) -> Value:
        is_bitwise = on_integers in ("and_", "or_", "xor")
        a, b = alike(self.k, self, other, at_least=FLAG if is_bitwise else INT if on_integers else REAL)
        instruction = getattr(self.k.emit, on_reals if a.kind == REAL else on_integers)
        return Value(self.k, instruction(b.ir, a.ir) if swapped else instruction(a.ir, b.ir))

    return emit


def _comparison(sign: str) -> Callable[[Value, Operand], Value]:
    def emit(self: Value, other: Operand) -> Value:
        a, b = alike(self.k, self, other, at_least=INT)
        code = self.k.emit
        compare = code.icmp_signed if a.kind == INT else code.fcmp_unordered if sign == "!=" else code.fcmp_ordered
        return Value(self.k, compare(sign, a.ir, b.ir))

    return emit


class Value:
    """A value in generated code. Each operator emits an instruction and returns its result."""

    def __init__(self, k: Emitter, value: Any) -> None:
        self.k, self._ir = k, value

    @property
    def ir(self) -> Any:
        return self._ir

    @property
    def kind(self) -> Kind:
        return getattr(self._ir.type, "element", self._ir.type)

    @property
    def width(self) -> int:
        return getattr(self._ir.type, "count", 1)

    __add__ = __radd__ = _operator("add", "fadd")
    __mul__ = __rmul__ = _operator("mul", "fmul")
    __sub__, __rsub__ = _operator("sub", "fsub"), _operator("sub", "fsub", swapped=True)
    __truediv__, __rtruediv__ = _operator("", "fdiv"), _operator("", "fdiv", swapped=True)
    # Integer division, remainder and right shift are unsigned.
    __floordiv__, __mod__ = _operator("udiv"), _operator("urem", "frem")
    __lshift__, __rlshift__, __rshift__ = _operator("shl"), _operator("shl", swapped=True), _operator("lshr")
    __and__, __or__, __xor__ = _operator("and_"), _operator("or_"), _operator("xor")
    __lt__, __le__, __gt__, __ge__ = _comparison("<"), _comparison("<="), _comparison(">"), _comparison(">=")
    __eq__, __ne__ = _comparison("=="), _comparison("!=")  # type: ignore[assignment]

    if TYPE_CHECKING:

        def __eq__(self, other: Operand) -> Value: ...  # type: ignore[override]
        def __ne__(self, other: Operand) -> Value: ...  # type: ignore[override]

    def __bool__(self) -> bool:
        raise TypeError("this value is known only at run time: use `k.when`, `select`, `&` or `|`")

    def __neg__(self) -> Value:
        return Value(self.k, self.k.emit.fneg(self.ir)) if self.kind == REAL else 0 - self

    def __invert__(self) -> Value:
        return self ^ (True if self.kind == FLAG else -1)

    def __abs__(self) -> Value:
        return self.k.intrinsic("fabs", self)

    def to(self, kind: Kind) -> Value:
        """Return the same number as another kind. A real is truncated, and a flag is whether it is not zero."""
        if kind == self.kind:
            return self
        if kind == FLAG:
            return self != 0
        if self.kind == FLAG and kind == REAL:
            return self.select(1.0, 0.0)
        code = self.k.emit
        convert = code.zext if self.kind == FLAG else code.sitofp if kind == REAL else code.fptosi
        return Value(self.k, convert(self.ir, shaped(kind, self.width)))

    def wide_product(self, factor: int) -> tuple[Value, Value]:
        """Return the high and the low 64 bits of the product of two unsigned integers."""
        code, wide = self.k.emit, ir.IntType(128)
        product = code.mul(code.zext(self.ir, wide), wide(factor))
        return Value(self.k, code.trunc(code.lshr(product, wide(64)), INT)), Value(self.k, code.trunc(product, INT))

    def bits_as(self, kind: Kind) -> Value:
        return Value(self.k, self.k.emit.bitcast(self.ir, shaped(kind, self.width)))

    def spread(self, width: int) -> Value:
        """Return a scalar broadcast to every element of a vector."""
        if width == self.width:
            return self
        value, vector = self.ir, ir.VectorType(self.kind, width)
        if isinstance(value, ir.Constant):
            return Value(self.k, vector([value] * width))
        first = self.k.emit.insert_element(vector(ir.Undefined), value, INDEX(0))
        return Value(self.k, self.k.emit.shuffle_vector(first, first, ir.VectorType(INDEX, width)([0] * width)))

    def element(self, index: int) -> Value:
        return Value(self.k, self.k.emit.extract_element(self.ir, INDEX(index)))

    def fold(self, combine: Callable[[Value, Value], Value]) -> Value:
        """Return the elements of a vector reduced to one, pairwise and in a fixed order."""
        if self.width == 2:
            return combine(self.element(0), self.element(1))
        half, vector = self.width // 2, self.ir
        low, high = (ir.VectorType(INDEX, half)(list(range(first, first + half))) for first in (0, half))
        halves = (Value(self.k, self.k.emit.shuffle_vector(vector, vector, picked)) for picked in (low, high))
        return combine(*halves).fold(combine)

    def select(self, if_true: Operand, if_false: Operand) -> Value:
        """Return `if_true` where this flag is set and `if_false` elsewhere, with no branch."""
        a, b = alike(self.k, if_true, if_false, width=self.width)
        chosen = self.k.emit.select(self.ir, a.ir, b.ir)
        chosen.set_metadata("unpredictable", self.k.module.add_metadata([]))  # or LLVM may make it a branch
        return Value(self.k, chosen)

    def min(self, other: Operand) -> Value:
        """Return the minimum, in one instruction. It is `other` if either is NaN."""
        return (self < other).select(self, other)

    def max(self, other: Operand) -> Value:
        return (self > other).select(self, other)

    def mask(self) -> Value:
        """Return a vector of flags as the bits of one integer."""
        return Value(self.k, self.k.emit.zext(self.k.emit.bitcast(self.ir, ir.IntType(self.width)), INT))

    def any(self) -> Value:
        return self.mask() != 0

    def all(self) -> Value:
        return (~self).mask() == 0


Operand = Value | float


class Variable(Value):
    """A location in memory that is read anew at each use. `set` and the in-place operators write it."""

    def __init__(self, k: Emitter, load: Callable[[], Value], store: Callable[[Operand], None]) -> None:
        self.k, self.get, self.set = k, load, store

    @property
    def _ir(self) -> Any:
        return self.get().ir

    def __iadd__(self, other: Operand) -> Self:
        self.set(self + other)
        return self

    def __isub__(self, other: Operand) -> Self:
        self.set(self - other)
        return self

    def __imul__(self, other: Operand) -> Self:
        self.set(self * other)
        return self


def as_value(k: Emitter, operand: Operand, kind: Kind = None) -> Value:
    """Return a fixed `Value` for a number, a value or the present content of a variable."""
    if isinstance(operand, Value):
        value = operand.get() if isinstance(operand, Variable) else operand
        return value if kind is None else value.to(kind)
    if kind is None:
        kind = FLAG if isinstance(operand, bool) else REAL if isinstance(operand, float) else INT
    if kind == INT:
        return Value(k, INT((int(operand) + 2**63) % 2**64 - 2**63))
    return Value(k, REAL(float(operand)) if kind == REAL else FLAG(bool(operand)))


def alike(k: Emitter, *operands: Operand, at_least: Kind = FLAG, width: int = 1) -> list[Value]:
    """Return the operands, widened to one type."""
    values = [as_value(k, operand) for operand in operands]
    kind = max(at_least, *(value.kind for value in values), key=_WIDENING.index)
    width = max(width, *(value.width for value in values))
    return [
        as_value(k, value if isinstance(operand, Value) else operand, kind).spread(width)
        for operand, value in zip(operands, values, strict=True)
    ]
