"""The direct method on a Huffman tree (Thanh, 2013, section 3.3): likely channels take fewer comparisons to find.

The tree's sums are always exact, and only its shape grows stale. It is rebuilt `every` so many firings, or when a
propensity has risen by a `threshold`.
"""

from collections import Counter

import numpy as np

from rxn.compiler.abi import Tally
from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.stepping import OneAtATime, tally_search
from rxn.compiler.plan.plan import Plan
from rxn.compiler.structures.huffman_tree import HuffmanTree

EVERY = 100_000
MAX_REACTIONS = 500_000
"""A rebuild cannot be interrupted, so a larger one would keep Ctrl-C waiting."""
_NEVER = 2**62
_LIGHTEST = 1 / 64
"""The smallest weight, as a fraction of the mean propensity. Weights of zero would make the tree a chain."""
_HEAVIEST = 1e290


def _drifts(plan: Plan) -> list[float]:
    """Return, for each channel, the fraction of channels that make its reactants minus that which use them."""
    net = Counter[int]()
    for channel in plan.channels:
        for variable, by in channel.change:
            net[variable] += 1 if by > 0 else -1
    return [sum(net[variable] for variable in set(c.factors)) / len(plan.channels) for c in plan.channels]


class Huffman(OneAtATime):
    def __init__(self, run: Run, every: int | None, threshold: float | None, forecast: bool) -> None:
        super().__init__(run, Channels(run))
        k, count = self.k, self.channels.count
        self._every, self._threshold = min(every or (_NEVER if threshold else EVERY), _NEVER), threshold
        self._drift = k.table("drifts", _drifts(self.plan)) if forecast and self._every < _NEVER else None
        self._tree = HuffmanTree(k, "propensities", count)
        self._as_built = k.array("propensities as built", count)
        self._left = k.scalar("firings to rebuild", np.int64)

    def start(self) -> None:
        self._rebuild()

    def set_propensity(self, channel: Value, propensity: Value) -> None:
        self._tree[channel] = propensity
        if self._threshold:
            self._left.set((propensity - self._as_built[channel] >= self._threshold).select(0, self._left))
        self.run.spend(2 * self.channels.count.bit_length())

    def total(self) -> Value:
        with self.k.when(self._left <= 0, rarely=True):
            self._rebuild()
        return self._tree.total

    def choose(self, total: Value) -> Value:
        channel, depth = self._tree.find(self.run.random.uniform() * total)
        self._left -= 1
        self.run.spend(5 * depth)
        tally_search(self.run, depth)
        return channel

    @subroutine()
    def _rebuild(self) -> None:
        k, count = self.k, self.channels.count
        mean = k.variable(0.0)
        with k.range(0, count) as channel:
            self._as_built[channel] = self.propensity(channel)
            mean += self._as_built[channel] / max(count, 1)
        smallest = (_LIGHTEST * mean).max(1 / _HEAVIEST)
        self._tree.build(self._as_built.__getitem__, lambda channel: self._weight(channel).max(smallest).min(_HEAVIEST))
        self._left.set(self._every)
        self.run.spend(20 * count * count.bit_length())
        self.run.tally(Tally.REBUILDS)

    def _weight(self, channel: Value) -> Value:
        """Return the forecast weight of Thanh's equation 3.5, but at least half the propensity: it can be negative."""
        propensity = self._as_built[channel]
        if not self._drift:
            return propensity
        change = self.run.values[self.channels.rate[channel]] * self._drift[channel] * float(self._every)
        return propensity + change.max(-0.5 * propensity)
