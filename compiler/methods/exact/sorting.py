"""The sorting direct method (Thanh, 2013, chapter 2): a linear search through a list that orders itself.

A channel that is chosen changes places with the one before it, so busy channels drift to the front.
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
        self._channel, self._place = k.array("order", count, np.int32), k.array("places", count, np.int32)

    def start(self) -> None:
        """The order starts afresh, since a run may not depend on the one before it."""
        with self.k.range(0, self.channels.count) as channel:
            self._put(channel, channel)
            self._propensities.put(channel, self.propensity(channel))
        self._propensities.build()

    def set_propensity(self, channel: Value, propensity: Value) -> None:
        self._propensities[self._place[channel]] = propensity

    def total(self) -> Value:
        return self._propensities.total

    def choose(self, total: Value) -> Value:
        place = self._propensities.find(self.run.random.uniform() * total)
        ahead = (place - 1).max(0)
        chosen, overtaken = self._channel[place], self._channel[ahead]
        self._propensities.swap(place, ahead)
        self._put(place, overtaken)
        self._put(ahead, chosen)
        self.run.spend(place)
        tally_search(self.run, place + 1)
        return chosen

    def _put(self, place: Value, channel: Value) -> None:
        self._channel[place], self._place[channel] = channel, place
