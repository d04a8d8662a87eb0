"""Named arrays. A kernel has two blocks of memory: read-only tables, and a workspace for each thread."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from rxn.compiler.ir.values import INDEX, INT, REAL, Emitter, Operand, Value, Variable, as_value, shaped

ALIGNMENT = 64
BYTE = ir.IntType(8)


@dataclass
class Block:
    """The layout of one block of memory: the offset of each named array, and any initial contents."""

    size: int = 0
    offsets: dict[str, int] = field(default_factory=dict)
    contents: dict[int, NDArray[Any]] = field(default_factory=dict)

    def reserve(self, name: str, size: int) -> int:
        """Add an array of `size` bytes, and return its offset."""
        assert name not in self.offsets, f"two arrays are named {name}"
        self.size += -self.size % (ALIGNMENT if size >= ALIGNMENT // 2 else 8)
        self.offsets[name] = self.size
        self.size += size
        return self.offsets[name]

    def allocate(self) -> NDArray[np.uint8]:
        """Return aligned memory for the block, with its contents in place and zeros elsewhere."""
        raw = np.zeros(self.size + ALIGNMENT, np.uint8)
        block = raw[-raw.ctypes.data % ALIGNMENT :][: self.size]
        for offset, content in self.contents.items():
            block[offset : offset + content.nbytes] = content.view(np.uint8)
        return block


def as_constants(blocks: dict[str, Block]) -> str:
    """Return IR that holds each block under its name, for code that has no runtime to load its tables."""
    module = ir.Module()
    for name, block in blocks.items():
        content = bytearray(block.allocate().tobytes() or b"\0")
        variable = ir.GlobalVariable(module, ir.ArrayType(BYTE, len(content)), name)
        variable.initializer, variable.global_constant = variable.value_type(content), True
        variable.align = ALIGNMENT
    return str(module)


@dataclass
class Array:
    """An array in generated code, whose elements are stored as `dtype` and read as reals or 64-bit integers.

    With `lanes`, each element is a vector with one entry for each run in flight. Code reads all of them at once or,
    inside `Builder.each_lane`, one.
    """

    k: Emitter
    name: str
    base: Callable[[], Any]
    offset: int
    dtype: np.dtype[Any]
    stride: int
    lanes: int = 1

    def __getitem__(self, index: Value | int) -> Value:
        return self.load(index, self.lanes if self.k.lane is None else 1)

    def __setitem__(self, index: Value | int, value: Operand) -> None:
        self.store(index, value, self.lanes if self.k.lane is None else 1)

    def at(self, index: Value | int) -> Variable:
        return Variable(self.k, lambda: self[index], lambda value: self.__setitem__(index, value))

    def load(self, index: Value | int, width: int) -> Value:
        """Return `width` neighbouring elements as one vector."""
        code = self.k.emit
        value = code.load(self._address(index), typ=shaped(self._stored, width), align=self.dtype.itemsize)
        self.k.mark_access(value, self.name)
        widen = {"f": code.fpext, "i": code.sext, "u": code.zext}[self.dtype.kind]
        return Value(self.k, widen(value, shaped(self._kind, width)))

    def gather(self, indices: Value) -> Value:
        """Return one real for each lane, from an array that all lanes share."""
        if indices.width == 1:
            return self.load(indices, 1)
        gathered = shaped(REAL, indices.width)(ir.Undefined)
        for lane in range(indices.width):
            gathered = self.k.emit.insert_element(gathered, self.load(indices.element(lane), 1).ir, INDEX(lane))
        return Value(self.k, gathered)

    def store(self, index: Value | int, value: Operand, width: int) -> None:
        code = self.k.emit
        narrow = code.fptrunc if self._kind == REAL else code.trunc
        stored = narrow(as_value(self.k, value, self._kind).spread(width).ir, shaped(self._stored, width))
        self.k.mark_access(code.store(stored, self._address(index), align=self.dtype.itemsize), self.name)

    def prefetch(self, index: Value) -> None:
        address = self._address(index)
        hint = self.k.declared("llvm.prefetch.p0", ir.VoidType(), [address.type, INDEX, INDEX, INDEX])
        self.k.emit.call(hint, [address, INDEX(0), INDEX(3), INDEX(1)])

    def atomically(self, operation: str, index: Value | int, operand: Operand, ordering: str = "seq_cst") -> Value:
        """Emit an atomic `add` or `xchg` on a 64-bit integer that threads share, and return its old value."""
        value = as_value(self.k, operand, INT).ir
        return Value(self.k, self.k.emit.atomic_rmw(operation, self._address(index), value, ordering))

    def load_shared(self, index: Value | int) -> Value:
        return Value(self.k, self.k.emit.load_atomic(self._address(index), "acquire", 8, typ=INT))

    @property
    def _kind(self) -> Any:
        return REAL if self.dtype.kind == "f" else INT

    @property
    def _stored(self) -> Any:
        if self.dtype.kind == "f":
            return REAL if self.dtype.itemsize == 8 else ir.FloatType()
        return ir.IntType(8 * self.dtype.itemsize)

    def _address(self, index: Value | int) -> Any:
        offset = index * self.stride
        if self.lanes > 1 and self.k.lane is not None:
            offset = offset + self.k.lane * self.dtype.itemsize
        position = as_value(self.k, offset + self.offset).ir
        return self.k.emit.gep(self.base(), [position], inbounds=True, source_etype=BYTE)


def compact(values: Any) -> NDArray[Any]:
    """Return `values` in the narrowest type that holds them, so that more of a table stays in the cache."""
    array = np.ascontiguousarray(values)
    if array.dtype.kind == "f" and array.size:
        return array
    low, high = (int(array.min()), int(array.max())) if array.size else (0, 0)
    kinds = (np.uint8, np.int8, np.uint16, np.int16, np.int32, np.int64)
    return array.astype(next(kind for kind in kinds if np.iinfo(kind).min <= low and high <= np.iinfo(kind).max))
