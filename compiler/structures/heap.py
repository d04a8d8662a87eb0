"""A binary heap of times, indexed so that any item's time can be changed (Gibson and Bruck, 2000)."""

import math

import numpy as np

from rxn.compiler.ir import Builder, Operand, Value, subroutine

_CACHED_ITEMS = 2**14


class IndexedHeap:
    """An indexed priority queue, where `heap[item]` is an item's time and can be set in logarithmic time."""

    def __init__(self, k: Builder, name: str, items: int) -> None:
        self.k, self._size = k, items
        self._time, self._item = k.array(f"{name} times", items + 2), k.array(f"{name} items", items + 2, np.int32)
        self._position = k.array(f"{name} positions", items, np.int32)

    @property
    def earliest(self) -> Value:
        return self._time[1]

    @property
    def first_item(self) -> Value:
        return self._item[1]

    def clear(self) -> None:
        """Set every item's time to infinity."""
        with self.k.range(0, self._size) as item:
            self._put(item + 1, math.inf, item)
        # Sentinels above the root and past the last leaf spare both loops a test.
        self._time[0], self._time[self._size + 1] = -math.inf, math.inf

    def __getitem__(self, item: Value) -> Value:
        return self._time[self._position[item]]

    @subroutine()
    def __setitem__(self, item: Value, time: Value) -> None:
        k = self.k
        hole = k.variable(self._position[item])
        with k.loop() as rise:
            parent = hole >> 1
            rise.exit_if(~(time < self._time[parent]))
            self._put(hole, self._time[parent], self._item[parent])
            hole.set(parent)
        with k.loop() as sink:
            sink.exit_if(2 * hole > self._size)
            if self._size > _CACHED_ITEMS:  # three levels down, all that lies under the hole is one cache line
                for array in (self._time, self._item):
                    array.prefetch((8 * hole).min(self._size))
            child = 2 * hole + (self._time[2 * hole + 1] < self._time[2 * hole])
            sink.exit_if(~(self._time[child] < time))
            self._put(hole, self._time[child], self._item[child])
            hole.set(child)
        self._put(hole, time, item)

    def _put(self, position: Value, time: Operand, item: Value) -> None:
        self._time[position], self._item[position], self._position[item] = time, item, position
