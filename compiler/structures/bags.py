"""Unordered sets of items, with constant time to add an item, to remove one, and to read a set's nth item."""

import numpy as np

from rxn.compiler.ir import Builder, Value


class Bags:
    """A fixed number of bags that partition some items.

    Bags grow a page at a time from one shared pool, since any of them may come to hold every item.
    """

    def __init__(self, k: Builder, name: str, bags: int, items: int) -> None:
        self.k = k
        self._bits = (items.bit_length() + 1) // 2
        self._bag_pages = (items >> self._bits) + 1
        self._pool_pages = self._bag_pages + min(bags, items)
        self.sizes = k.array(f"{name} sizes", bags, np.int32)
        self._pages = k.array(f"{name} pages", bags * self._bag_pages, np.int32)
        self._pool = k.array(name, self._pool_pages << self._bits, np.int32)
        self._address = k.array(f"{name} addresses", items, np.int32)
        self._spare = k.array(f"{name} spare pages", self._pool_pages, np.int32)
        self._taken = k.scalar(f"{name} pages taken", np.int64)

    def clear(self, first: Value, last: Value) -> None:
        """Empty the bags from `first` to `last`. All others must be empty already."""
        with self.k.range(first, last + 1) as bag:
            self.sizes[bag] = 0
        with self.k.range(0, self._pool_pages) as page:
            self._spare[page] = page << self._bits
        self._taken.set(0)

    def item(self, bag: Value, nth: Value) -> Value:
        """Return the nth item of a bag. The order within a bag is arbitrary."""
        return self._pool[self._locate(bag, nth)]

    def add(self, bag: Value, item: Value) -> None:
        size = self.sizes[bag]
        with self.k.when(self._in_page(size) == 0):
            self._pages[self._page(bag, size)] = self._spare[self._taken]
            self._taken += 1
        self._put(self._locate(bag, size), item)
        self.sizes[bag] = size + 1

    def remove(self, bag: Value, item: Value) -> None:
        """Remove an item from its bag, and move the bag's last item into the gap."""
        size = self.sizes[bag] = self.sizes[bag] - 1
        self._put(self._address[item], self.item(bag, size))
        with self.k.when(self._in_page(size) == 0):
            self._taken -= 1
            self._spare[self._taken] = self._pages[self._page(bag, size)]

    def _put(self, address: Value, item: Value) -> None:
        self._pool[address], self._address[item] = item, address

    def _page(self, bag: Value, nth: Value) -> Value:
        return bag * self._bag_pages + (nth >> self._bits)

    def _in_page(self, nth: Value) -> Value:
        return nth & ((1 << self._bits) - 1)

    def _locate(self, bag: Value, nth: Value) -> Value:
        return self._pages[self._page(bag, nth)] + self._in_page(nth)
