"""A complete binary tree of partial sums, for sampling by weight in logarithmic time."""

from rxn.compiler.ir import Array, Builder, Operand, Value, Variable


class SumTree:
    """Weights at the leaves of a tree.

    A node is summed again from its children and never adjusted, so rounding errors do not accumulate.
    """

    def __init__(self, k: Builder, name: str, leaves: int) -> None:
        self.k = k
        self.depth = max(leaves - 1, 0).bit_length()
        self._first = 1 << self.depth
        self._sums = k.array(name, 2 * self._first)

    @property
    def total(self) -> Value:
        return self._sums[1]

    def __getitem__(self, leaf: Value) -> Value:
        return self._sums[self._first + leaf]

    def __setitem__(self, leaf: Value, weight: Operand) -> None:
        node, below = self.k.variable(self._first + leaf), self.k.variable(self.k.value(weight) + 0.0)
        with self.k.loop() as loop:
            self._sums[node] = below
            loop.exit_if(node == 1)
            below += self._sums[node ^ 1]
            node.set(node >> 1)

    def put(self, leaf: Value, weight: Operand) -> None:
        """Set a leaf without updating its ancestors. `build` must follow."""
        self._sums[self._first + leaf] = weight

    def build(self) -> None:
        """Compute every inner node from the leaves."""
        with self.k.range(1, self._first) as back:
            node = self._first - back
            self._sums[node] = self._sums[2 * node] + self._sums[2 * node + 1]

    def find(self, point: Value) -> Value:
        """Return the leaf in which `point` falls. Rounding never leads to a leaf of weight zero."""
        node, rest = self.k.variable(1), self.k.variable(point)
        with self.k.range(0, self.depth):
            node.set(branch(self._sums, 2 * node, rest))
        return node - self._first


def branch(sums: Array, left: Value, point: Variable) -> Value:
    """Return whichever of the nodes `left` and `left + 1` holds `point`, and reduce `point` to the offset in it."""
    goes_right = (point >= sums[left]) & (sums[left + 1] > 0)
    point -= goes_right.select(sums[left], 0.0)
    return left + goes_right
