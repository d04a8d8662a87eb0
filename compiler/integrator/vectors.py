"""Arrays with one real for each unknown, and loops that treat all their entries alike."""

from contextlib import AbstractContextManager, nullcontext

from rxn.compiler.ir import Array, Builder, Operand, Value, Variable


class Vectors:
    """Where lanes hold runs, a block is one unknown. For a single run it is several, which gives the same bits."""

    def __init__(self, k: Builder, size: int) -> None:
        self.k, self._block = k, 1 if k.width > 1 else 4 if size <= 4 else 8
        self.length = size + -size % self._block
        """With padding, which stays zero."""

    def new(self, name: str, count: int = 1, spare: int = 1) -> Array:
        """Return room for `count` vectors in a row, and for `spare` more reals."""
        return self.k.array(f"ode {name}", count * self.length + spare)

    def blocks(self) -> AbstractContextManager[Value]:
        """Return a loop over the first index of each block."""
        if self.length == self._block:
            return nullcontext(self.k.value(0))
        return self.k.range(0, self.length, self._block)

    def at(self, array: Array, index: Value) -> Variable:
        """Return the block that starts at `index`."""
        if self._block == 1:
            return array.at(index)
        return Variable(
            self.k, lambda: array.load(index, self._block), lambda value: array.store(index, value, self._block)
        )

    def variable(self, initial: Operand) -> Variable:
        """Return a variable as wide as a block."""
        return self.k.variable(
            self.k.in_lanes(initial) if self._block == 1 else self.k.value(initial).spread(self._block)
        )

    def all(self, flags: Value) -> Value:
        return flags if self._block == 1 else flags.all()

    def largest(self, block: Value) -> Value:
        return block if self._block == 1 else block.fold(Value.max)
