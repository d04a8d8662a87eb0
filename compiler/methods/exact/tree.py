"""The direct method on a complete tree of sums (Thanh, 2013, section 3.2): searches and updates are logarithmic."""

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.stepping import OneAtATime, tally_search
from rxn.compiler.structures.sum_tree import SumTree


class Tree(OneAtATime):
    def __init__(self, run: Run) -> None:
        super().__init__(run, Channels(run))
        self._tree = SumTree(self.k, "propensities", self.channels.count)

    def start(self) -> None:
        with self.k.range(0, self.channels.count) as channel:
            self._tree.put(channel, self.propensity(channel))
        self._tree.build()

    def set_propensity(self, channel: Value, propensity: Value) -> None:
        self._tree[channel] = propensity
        self.run.spend(self._tree.depth)

    def total(self) -> Value:
        return self._tree.total

    def choose(self, total: Value) -> Value:
        self.run.spend(4 * self._tree.depth)
        tally_search(self.run, self._tree.depth)
        return self._tree.find(self.run.random.uniform() * total)
