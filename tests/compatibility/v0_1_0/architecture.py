"""The examples of docs/architecture.md in rxn 0.1.0, which import internal modules. Run it among the models."""

import rxn
from rxn.compiler.planner import make_plan

(channel,) = make_plan(rxn.load("pairs.rxn")).channels
assert (channel.rate, channel.factors, channel.change) == (2, (0, 0), ((1, 1), (0, -2)))

from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.stepping import OneAtATime
from rxn.compiler.registry import METHODS
from rxn.compiler.registry.info import MethodInfo
from rxn.compiler.structures.blocks import linear_search


class Plain(OneAtATime):
    def __init__(self, run):
        super().__init__(run, Channels(run))
        self._propensities = self.k.array("propensities", self.channels.count)

    def set_propensity(self, channel, propensity):
        self._propensities[channel] = propensity

    def total(self):
        total = self.k.variable(0.0)
        with self.k.range(0, self.channels.count) as channel:  # a loop in the generated code
            total += self._propensities[channel]
        self.run.spend(self.channels.count)
        return total.get()

    def choose(self, total):
        point = self.k.variable(self.run.random.uniform() * total)
        return linear_search(self._propensities, 0, self.channels.count, point)


METHODS["plain"] = MethodInfo("plain", "sums and searches every propensity", Plain)
assert rxn.compare("pairs.rxn", "plain", until=1, runs=2000, seed=1).agrees
