"""The builder: functions, control flow and memory. Python's indentation mirrors the generated control flow."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps
from itertools import accumulate, chain
from typing import Any, overload

import numpy as np
from llvmlite import ir
from numpy.typing import ArrayLike, DTypeLike

from rxn.compiler.ir.memory import ALIGNMENT, Array, Block, compact
from rxn.compiler.ir.values import FLAG, INT, Emitter, Kind, Operand, Value, Variable, as_value, shaped

POINTER = ir.PointerType()


@dataclass
class Loop:
    """The loop that `Builder.loop` is writing, with its `break` and `continue`."""

    k: Builder
    again: Any
    after: Any

    def exit_if(self, condition: Operand, rarely: bool = False) -> None:
        self.k.jump_if(condition, self.after, rarely)

    def repeat_if(self, condition: Operand, rarely: bool = False) -> None:
        self.k.jump_if(condition, self.again, rarely)


@dataclass
class Lists:
    """A read-only list of lists, whose entries have one or more fields."""

    k: Builder
    starts: Array
    fields: list[Array]
    entries: Sequence[Sequence[Any]]

    def over(self, index: Value | int) -> Iterator[Sequence[Any]]:
        """Yield the fields of each entry of a list, in a loop that is unrolled if `index` is a Python integer."""
        if isinstance(index, int):
            yield from (entry if len(self.fields) > 1 else [entry] for entry in self.entries[index])
        else:
            with self.each(index) as entry:
                yield entry

    @contextmanager
    def each(self, index: Value | int) -> Iterator[list[Value]]:
        """Emit a loop over list number `index`, and give its body the fields of each entry."""
        with self.k.range(self.starts[index], self.starts[index + 1]) as position:
            yield [field[position] for field in self.fields]


class Builder(Emitter):
    """Builds one module, whose code steps `width` runs at once."""

    def __init__(self, width: int = 1) -> None:
        super().__init__(width)
        self.workspace, self.tables = Block(), Block()
        self.subroutines: dict[object, Any] = {}

    # Memory

    def array(self, name: str, size: int, dtype: DTypeLike = np.float64) -> Array:
        """Return a new array of the workspace, with a copy for each lane."""
        stride = np.dtype(dtype).itemsize * self.width
        offset = self.workspace.reserve(name, size * stride)
        return Array(self, name, self._argument(0), offset, np.dtype(dtype), stride, self.width)

    def scalar(self, name: str, dtype: DTypeLike = np.float64) -> Variable:
        """Return a new variable of the workspace, with a copy for each lane."""
        return self.array(name, 1, dtype).at(0)

    def records(self, name: str, size: int, fields: Sequence[tuple[str, DTypeLike]]) -> list[Array]:
        """Return new arrays of the workspace that are interleaved, to share cache lines. All lanes see one copy."""
        dtype = np.dtype(list(fields), align=True)
        return self._fields(name, dtype, 0, self.workspace.reserve(name, size * dtype.itemsize))

    def table(self, name: str, values: ArrayLike) -> Array:
        """Return a new read-only array with these values."""
        return self.columns(name, [values])[0]

    def columns(self, name: str, columns: Iterable[ArrayLike]) -> list[Array]:
        """Return new read-only arrays of one length, stored row by row."""
        packed = {str(index): compact(column) for index, column in enumerate(columns)}
        widest_first = sorted(packed, key=lambda field: -packed[field].itemsize)
        rows = np.zeros(
            len(packed["0"]), np.dtype([(field, packed[field].dtype) for field in widest_first], align=True)
        )
        for field, column in packed.items():
            rows[field] = column
        offset = self.tables.reserve(name, rows.nbytes)
        self.tables.contents[offset] = rows
        arrays = dict(zip(widest_first, self._fields(name, rows.dtype, 1, offset), strict=True))
        return [arrays[field] for field in packed]

    def lists(self, name: str, lists: Sequence[Sequence[Any]], fields: int = 1) -> Lists:
        """Return a new read-only list of lists."""
        entries = list(chain.from_iterable(lists))
        columns = [entries] if fields == 1 else [[entry[field] for entry in entries] for field in range(fields)]
        starts = self.table(f"{name} starts", [0, *accumulate(map(len, lists))])
        return Lists(self, starts, self.columns(name, columns), lists)

    def outside(self, name: str, address: Value, dtype: DTypeLike = np.float64, lanes: int = 1) -> Array:
        """Return a view of an array that the caller owns, at `address`."""
        stride = np.dtype(dtype).itemsize * lanes
        return Array(self, name, lambda: self.emit.inttoptr(address.ir, POINTER), 0, np.dtype(dtype), stride, lanes)

    def local(self, name: str, size: int, dtype: DTypeLike = np.float64) -> Array:
        """Return a new array on the stack of the function being written, which is private to its thread."""
        slot, stride = self._allocate(ir.ArrayType(INT, size)), np.dtype(dtype).itemsize
        return Array(self, name, lambda: slot, 0, np.dtype(dtype), stride)

    def _allocate(self, kind: Any) -> Any:
        entry = ir.IRBuilder()
        entry.position_at_start(self.emit.function.entry_basic_block)
        slot = entry.alloca(kind)
        slot.type = POINTER
        return slot

    def variable(self, initial: Operand) -> Variable:
        """Return a new local variable, with the type and width of `initial`."""
        first = as_value(self, initial)
        slot = self._allocate(first.ir.type)

        def store(value: Operand) -> None:
            self.emit.store(as_value(self, value, first.kind).spread(first.width).ir, slot)

        store(first)
        return Variable(self, lambda: Value(self, self.emit.load(slot, typ=first.ir.type)), store)

    def _argument(self, index: int) -> Callable[[], Any]:
        return lambda: self.emit.function.args[index]

    def _fields(self, name: str, dtype: Any, block: int, offset: int) -> list[Array]:
        return [
            Array(self, f"{name} {field}", self._argument(block), offset + start, kind, dtype.itemsize)
            for field, (kind, start) in dtype.fields.items()
        ]

    # Control flow

    @contextmanager
    def function(self, name: str, returns: Any = None, arguments: Sequence[Any] = ()) -> Iterator[list[Value]]:
        """Emit the function `name(workspace, tables, *arguments)`, with the code of the `with` block as its body."""
        signature = ir.FunctionType(returns or ir.VoidType(), [POINTER, POINTER, *arguments])
        function = ir.Function(self.module, signature, self.module.get_unique_name(name))
        function.attributes.add("nounwind")
        for pointer, role in zip(function.args, ("workspace", "tables"), strict=False):
            pointer.name = role
            pointer.add_attribute("noalias")
        # Variables are allocated in a block of their own, so that adding one moves no insertion point.
        entry, body = function.append_basic_block("entry"), function.append_basic_block("body")
        ir.IRBuilder(entry).branch(body)
        outer, self.emit = self.emit, ir.IRBuilder(body)
        yield [Value(self, argument) for argument in function.args[2:]]
        self.emit.unreachable() if returns else self.emit.ret_void()
        self.emit = outer
        if any(isinstance(step.type, ir.VectorType) for block in function.blocks for step in block.instructions):
            function.attributes.alignstack = ALIGNMENT  # or spilled vectors straddle cache lines in most processes

    def leave(self, result: Operand | None = None) -> None:
        """Emit a return from the function being written."""
        self.emit.ret_void() if result is None else self.emit.ret(as_value(self, result).ir)
        self.emit.position_at_end(self.emit.append_basic_block("unreached"))

    def jump_if(self, condition: Operand, block: Any, rarely: bool = False) -> None:
        onward = self.emit.append_basic_block()
        branch = self.emit.cbranch(as_value(self, condition, FLAG).ir, block, onward)
        if rarely:
            branch.set_weights([1, 1000])
        self.emit.position_at_end(onward)

    @contextmanager
    def when(self, condition: Operand, rarely: bool = False) -> Iterator[None]:
        """Emit an `if`. With `rarely`, its body is laid out away from the hot path."""
        with self.emit.if_then(as_value(self, condition, FLAG).ir, likely=False if rarely else None):
            yield

    @contextmanager
    def either(self, condition: Operand) -> Iterator[tuple[Any, Any]]:
        """Emit an `if` and `else`: `with k.either(c) as (then, otherwise):`, followed by a `with` for each."""
        with self.emit.if_else(as_value(self, condition, FLAG).ir) as branches:
            yield branches

    @contextmanager
    def loop(self) -> Iterator[Loop]:
        """Emit a loop that repeats until `Loop.exit_if` ends it."""
        loop = Loop(self, self.emit.append_basic_block("loop"), self.emit.append_basic_block("after"))
        self.emit.branch(loop.again)
        self.emit.position_at_end(loop.again)
        yield loop
        self.emit.branch(loop.again)
        self.emit.position_at_end(loop.after)

    @contextmanager
    def range(self, start: Operand, stop: Operand, step: int = 1) -> Iterator[Value]:
        """Emit a counted loop, and give its body the index."""
        counter, end = self.variable(start), as_value(self, stop)
        with self.loop() as loop:
            index = counter.get()
            loop.exit_if(index >= end)
            yield index
            counter.set(index + step)

    def each(self, count: int, unrolled: bool) -> Iterator[Value | int]:
        """`for index in k.each(n, unrolled):` writes its body n times, or once inside a loop."""
        if unrolled:
            yield from range(count)
        else:
            with self.range(0, count) as index:
                yield index

    def cases(self, index: Value, count: int) -> Iterator[int]:
        """`for case in k.cases(index, n):` writes the code that runs when `index` is `case`."""
        blocks = [self.emit.append_basic_block("case") for _ in range(count)]
        after = self.emit.append_basic_block("after")
        switch = self.emit.switch(index.ir, blocks[-1] if blocks else after)
        for case, block in enumerate(blocks):
            switch.add_case(INT(case), block)
            self.emit.position_at_end(block)
            yield case
            self.emit.branch(after)
        self.emit.position_at_end(after)

    @contextmanager
    def each_lane(self, chosen: Value) -> Iterator[None]:
        """Emit a loop whose body is scalar code, which runs for each lane whose flag in `chosen` is set."""
        left = self.variable(chosen.mask())
        with self.loop() as loop:
            loop.exit_if(left == 0)
            self.lane = self.intrinsic("cttz", left, kind=INT)
            left.set(left & (left - 1))
            yield
            self.lane = None


@overload
def subroutine(*, inline: bool = False) -> Callable[[Callable[..., None]], Callable[..., None]]: ...
@overload
def subroutine(returns: Kind, inline: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Value]]: ...
def subroutine(returns: Kind = None, inline: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make a method of an object with a builder `k` into a generated function, written once however often called."""

    def decorate(method: Callable[..., Any]) -> Callable[..., Value]:
        @wraps(method)
        def call(self: Any, *operands: Operand) -> Value:
            k: Builder = self.k
            lane = k.lane if k.width > 1 else None
            args = [as_value(k, operand).ir for operand in (*operands, *([] if lane is None else [lane]))]
            key = (self, method, lane is None, *(str(arg.type) for arg in args))
            if key not in k.subroutines:
                outer_lane, result_type = k.lane, returns and shaped(returns, k.width if lane is None else 1)
                with k.function(method.__qualname__, result_type, [arg.type for arg in args]) as parameters:
                    function = k.subroutines[key] = k.emit.function
                    function.linkage = "internal"
                    function.attributes.add("alwaysinline" if inline else "noinline")
                    k.lane = None if lane is None else parameters.pop()
                    result = method(self, *parameters)
                    if returns:
                        k.leave(k.in_lanes(as_value(k, result, returns)))
                k.lane = outer_lane
            return Value(k, k.emit.call(k.subroutines[key], [*k.emit.function.args[:2], *args]))

        return call

    return decorate
