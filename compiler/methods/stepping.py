"""The loop of the exact methods that keep every propensity up to date, and differ in how they find the next firing."""

import math
from abc import abstractmethod

import numpy as np

from rxn.compiler.abi import Tally
from rxn.compiler.driver.run import Method, Run
from rxn.compiler.ir import Operand, Value, subroutine
from rxn.compiler.methods.channels import Channels


def tally_search(run: Run, comparisons: Operand) -> None:
    """Count one search and its comparisons for `--stats`."""
    run.tally(Tally.SEARCHES)
    run.tally(Tally.COMPARISONS, comparisons)


class Stepping(Method):
    """A method that, after each firing, updates the propensities that the dependency graph names."""

    def __init__(self, run: Run, channels: Channels) -> None:
        super().__init__(run)
        self.channels = channels
        self.drawn = self.k.scalar("drawn", np.int64)
        """The channel that fires at `run.next`, or -1."""

    @abstractmethod
    def set_propensity(self, channel: Value, propensity: Value) -> None:
        """Store a channel's new propensity. A negative propensity is passed as NaN."""

    @abstractmethod
    def draw(self) -> None:
        """Draw the next firing: set `run.next` to its time and, if that is finite, `drawn` to its channel."""

    def start(self) -> None:
        with self.k.range(0, self.channels.count) as channel:
            self.update(channel)

    def changed(self, variable: Value) -> None:
        with self.channels.readers.each(variable) as (channel,):
            self.update(channel)

    def resume(self) -> None:
        self.drawn.set(-1)

    def advance(self) -> None:
        k, run = self.k, self.run
        with k.loop() as loop:
            with k.when(self.drawn >= 0):
                run.time.set(run.next)
                run.firings_left -= 1
                run.tally_channel(self.drawn)
                self.fire(self.drawn.get())
            self.draw()
            run.spend(15)
            loop.exit_if(run.must_stop() | (run.job.budget <= 0))

    def fire(self, channel: Value) -> None:
        self.channels.fire(channel)
        with self.channels.dependents(channel) as dependent:
            self.update(dependent)

    def propensity(self, channel: Value) -> Value:
        propensity = self.channels.propensity(channel)
        self.run.spend(3)
        return (propensity < 0).select(math.nan, abs(propensity))  # -0.0 would send the clock backwards

    @subroutine(inline=True)
    def update(self, channel: Value) -> None:
        self.set_propensity(channel, self.propensity(channel))


class OneAtATime(Stepping):
    """A variant of Gillespie's direct method: the total propensity gives the time, and a search the channel."""

    @abstractmethod
    def total(self) -> Value:
        """Return the sum of the propensities."""

    @abstractmethod
    def choose(self, total: Value) -> Value:
        """Draw a channel with probability propensity / total. The total is positive and finite."""

    def draw(self) -> None:
        run, total = self.run, abs(self.total())
        run.next.set((total < math.inf).select(run.time + run.random.exponential() / total, math.nan))
        with self.k.when(run.next < math.inf):
            self.drawn.set(self.choose(total))
