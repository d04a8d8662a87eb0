"""Arrays with one real for each unknown, and loops that treat all their entries alike."""

from contextlib import AbstractContextManager

from rxn.compiler.ir import Array, Builder, Operand, Value, Variable

_BLOCK = 4


class Vectors:
    """Where lanes hold runs, a block is one unknown. For a single run it is several, which gives the same bits."""

    def __init__(self, k: Builder, size: int) -> None:
        self.k, self._block = k, _BLOCK if k.width == 1 else 1
        self.length = size + -size % _BLOCK
        """With padding, which stays zero."""

    def new(self, name: str, count: int = 1, spare: int = 1) -> Array:
        """Return room for `count` vectors in a row, and for `spare` more reals."""
        return self.k.array(f"ode {name}", count * self.length + spare)

    def blocks(self) -> AbstractContextManager[Value]:
        return self.k.range(0, self.length, self._block)

    def at(self, array: Array, index: Value) -> Variable:
        """Return the block that starts at `index`."""
        if self._block == 1:
            return array.at(index)
        return Variable(self.k, lambda: array.load(index, _BLOCK), lambda value: array.store(index, value, _BLOCK))

    def variable(self, initial: Operand) -> Variable:
        """Return a variable as wide as a block."""
        return self.k.variable(self.k.in_lanes(initial) if self._block == 1 else self.k.value(initial).spread(_BLOCK))

    def largest(self, block: Value) -> Value:
        return block if self._block == 1 else block.fold(Value.max)
