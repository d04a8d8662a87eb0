"""A set of small integers, which is visited and emptied in time proportional to its size."""

from collections.abc import Iterator

import numpy as np

from rxn.compiler.ir import Builder, Value


class Roster:
    """A subset of `range(size)`. If `is_unrolled`, a loop over it is written out for every possible item."""

    def __init__(self, k: Builder, name: str, size: int, is_unrolled: bool = False) -> None:
        self.k, self._size, self._is_unrolled = k, size, is_unrolled
        self.count = k.scalar(f"{name} count", np.int64)
        self.items, self._has = (k.array(f"{name} {part}", max(size, 1), np.int32) for part in ("items", "flags"))

    def has(self, item: Value | int) -> Value:
        return self._has[item] != 0

    def add(self, item: Value | int) -> None:
        with self.k.when(~self.has(item)):
            self.items[self.count], self._has[item] = item, 1
            self.count += 1

    def clear(self) -> None:
        with self.k.range(0, self.count) as position:
            self._has[self.items[position]] = 0
        self.count.set(0)

    def __iter__(self) -> Iterator[Value | int]:
        return (item for _, item in self.numbered())

    def numbered(self) -> Iterator[tuple[Value | int, Value | int]]:
        """Emit a loop over the items, each with a slot of its own: itself if unrolled, and otherwise its position."""
        if self._is_unrolled:
            for item in range(self._size):
                with self.k.when(self.has(item)):
                    yield item, item
        else:
            with self.k.range(0, self.count.get()) as position:
                yield position, self.items[position]
