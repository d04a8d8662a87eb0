"""The loop of methods that keep every propensity up to date, and differ in how they sum and search them."""

import math
from abc import abstractmethod

import numpy as np

from rxn.compiler.driver.run import Method, Run
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.methods.channels import Channels


class OneAtATime(Method):
    def __init__(self, run: Run, channels: Channels) -> None:
        super().__init__(run)
        self.channels = channels
        self._drawn = self.k.cell("drawn", np.int64)

    @abstractmethod
    def set_propensity(self, channel: Value, propensity: Value) -> None:
        """A negative propensity arrives as not-a-number."""

    @abstractmethod
    def total(self) -> Value: ...

    @abstractmethod
    def choose(self, total: Value) -> Value:
        """A channel, by its share of a total that is positive and finite."""

    def start(self) -> None:
        with self.k.range(0, self.channels.count) as channel:
            self._update(channel)

    def changed(self, variable: Value) -> None:
        with self.channels.readers.each(variable) as (channel,):
            self._update(channel)

    def resume(self) -> None:
        self._drawn.set(-1)

    def advance(self) -> None:
        k, run = self.k, self.run
        with k.loop() as loop:
            with k.when(self._drawn >= 0):
                self.channels.fire(self._drawn)
                with self.channels.changes.each(self._drawn) as (variable, _):
                    self.changed(variable)
                run.time.set(run.next)
                run.fuel -= 1
            total = abs(self.total())
            run.next.set((total < math.inf).select(run.time + run.random.exponential() / total, math.nan))
            with k.when(run.next < math.inf):
                self._drawn.set(self.choose(total))
            loop.exit_if(run.must_stop() | (run.job.budget <= 0))

    @subroutine(inline=True)
    def _update(self, channel: Value) -> None:
        propensity = self.channels.propensity(channel)
        self.set_propensity(channel, (propensity < 0).select(math.nan, propensity))
        self.run.spend(3)
