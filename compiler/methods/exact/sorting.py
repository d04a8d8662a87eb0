"""The sorting direct method (Thanh, 2013, chapter 2): a linear search through a list that orders itself.

A channel that is chosen is swapped with the one before it, so busy channels drift to the front.
"""

import numpy as np

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.stepping import OneAtATime, tally_search
from rxn.compiler.structures.running_list import RunningList


class Sorting(OneAtATime):
    def __init__(self, run: Run) -> None:
        super().__init__(run, Channels(run))
        k, count = self.k, self.channels.count
        self._propensities = RunningList(k, "propensities", count)
        self._channel, self._position = k.array("order", count, np.int32), k.array("positions", count, np.int32)

    def start(self) -> None:
        """Reset the order, since a run must not depend on the one before it."""
        with self.k.range(0, self.channels.count) as channel:
            self._put(channel, channel)
            self._propensities.put(channel, self.propensity(channel))
        self._propensities.build()

    def set_propensity(self, channel: Value, propensity: Value) -> None:
        self._propensities[self._position[channel]] = propensity

    def total(self) -> Value:
        return self._propensities.total

    def choose(self, total: Value) -> Value:
        position = self._propensities.find(self.run.random.uniform() * total)
        ahead = (position - 1).max(0)
        chosen, overtaken = self._channel[position], self._channel[ahead]
        self._propensities.swap(position, ahead)
        self._put(position, overtaken)
        self._put(ahead, chosen)
        self.run.spend(position)
        tally_search(self.run, position + 1)
        return chosen

    def _put(self, position: Value, channel: Value) -> None:
        self._channel[position], self._position[channel] = channel, position
