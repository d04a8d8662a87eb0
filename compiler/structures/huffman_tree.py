"""A binary tree of sums in the shape of a Huffman code, so that heavy leaves lie near the root."""

import math
from collections.abc import Callable

import numpy as np

from rxn.compiler.ir import Builder, Value
from rxn.compiler.structures.heap import IndexedHeap
from rxn.compiler.structures.sum_tree import branch


class HuffmanTree:
    """A sum tree whose root is node 1, and whose siblings are nodes 2p and 2p + 1, called pair p.

    A node is summed again from its children and never adjusted, so rounding errors do not accumulate.
    """

    def __init__(self, k: Builder, name: str, leaves: int) -> None:
        self.k, self._leaves = k, leaves
        self._sums = k.array(name, 2 * leaves + 2)
        self._below = k.array(f"{name} below", 2 * leaves + 2, np.int32)
        """For each node, the first of its children, or ~leaf."""
        self._parent = k.array(f"{name} parents", leaves, np.int32)
        """The parent node of each pair."""
        self._node = k.array(f"{name} nodes", leaves, np.int32)
        self._forest = IndexedHeap(k, f"{name} forest", leaves)
        self._trees = k.array(f"{name} trees", leaves, np.int32)

    @property
    def total(self) -> Value:
        return self._sums[1]

    def __setitem__(self, leaf: Value, value: Value) -> None:
        node, below = self.k.variable(self._node[leaf]), self.k.variable(value)
        with self.k.loop() as loop:
            self._sums[node] = below
            loop.exit_if(node == 1)
            below += self._sums[node ^ 1]
            node.set(self._parent[node >> 1])

    def build(self, value: Callable[[Value], Value], weight: Callable[[Value], Value]) -> None:
        """Merge the two lightest trees until one is left. Weights, which only set the shape, must be finite."""
        if not self._leaves:
            return
        k, forest = self.k, self._forest
        forest.clear()
        with k.range(0, self._leaves) as leaf:
            forest[leaf], self._trees[leaf] = weight(leaf), ~leaf
        with k.range(1, self._leaves) as merged:
            first = 2 * (self._leaves - merged)
            lightest, light = forest.first_item, forest.earliest
            forest[lightest] = math.inf
            other = forest.first_item
            forest[other] = light + forest.earliest
            self._attach(first, self._trees[other], value)
            self._attach(first + 1, self._trees[lightest], value)
            self._trees[other] = first
        self._attach(k.value(1), self._trees[forest.first_item], value)

    def _attach(self, node: Value, tree: Value, value: Callable[[Value], Value]) -> None:
        self._below[node] = tree
        with self.k.either(tree < 0) as (if_leaf, if_pair):
            with if_leaf:
                self._node[~tree], self._sums[node] = node, value(~tree)
            with if_pair:
                self._parent[tree >> 1], self._sums[node] = node, self._sums[tree] + self._sums[tree + 1]

    def find(self, point: Value) -> tuple[Value, Value]:
        """Return the leaf in which `point` falls, and its depth. A leaf of value zero is never returned."""
        below, rest, depth = self.k.variable(self._below[1]), self.k.variable(point), self.k.variable(0)
        with self.k.loop() as loop:
            loop.exit_if(below <= 0)
            below.set(self._below[branch(self._sums, below.get(), rest)])
            depth += 1
        return ~below, depth.get()
