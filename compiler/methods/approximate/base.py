"""What approximate methods share: steps that end on time, and an exact method for where leaping does not pay."""

import math
from abc import abstractmethod

import numpy as np

from rxn.compiler.driver.run import Method, Run
from rxn.compiler.ir import INT, Operand, Value, subroutine
from rxn.compiler.ir.elementary import next_up
from rxn.compiler.methods.approximate.error_estimate import ErrorEstimate
from rxn.dsl.model.model import MAX_MOLECULES


class Approximate(Method):
    """A method that moves in steps, which end at the horizon and so at every sample and event."""

    def __init__(self, run: Run, exact: Method | None = None) -> None:
        super().__init__(run)
        self._exact = exact
        self._exact_firings = self.k.scalar("exact firings left", np.int64)
        """How many more firings the exact method makes before leaping is tried again."""
        self.errors: ErrorEstimate | None = None
        """A method whose errors can add up sets this."""

    @abstractmethod
    def step(self) -> None:
        """Emit one step towards the horizon. It may `fall_back` instead, or set `run.next` to NaN at a faulty rate."""

    def start(self) -> None:
        self._exact_firings.set(0)

    def changed(self, variable: Value) -> None:
        if self._exact:
            with self.k.when(self._exact_firings > 0):
                self._exact.changed(variable)

    def sampled(self, is_last: Value) -> None:
        if self.errors:
            self.errors.record(is_last)

    def resume(self) -> None:
        if self.errors:
            self.errors.rescale()
        if self._exact:
            with self.k.when(self._exact_firings > 0):
                self._exact.resume()

    def advance(self) -> None:
        k, run = self.k, self.run
        with k.loop() as loop:
            if self._exact:
                with k.when(self._exact_firings > 0):
                    self._advance_exactly()
                    loop.exit_if(True)
            run.next.set(next_up(run.time))
            loop.exit_if(run.time >= run.horizon)
            run.next.set(run.time)
            self.step()
            run.next.set((run.next != run.next).select(math.nan, run.time))
            loop.exit_if(run.must_stop() | (run.job.budget <= 0))

    def fall_back(self, firings: Operand) -> None:
        """Emit code that leaves the next `firings` firings to the exact method."""
        assert self._exact
        self._exact_firings.set(firings)
        self._exact.start()
        self._exact.resume()

    def within_horizon(self, span: Operand) -> Value:
        """Return `span` cut at the horizon, or stretched to it if only a rounding error would be left."""
        left = self.run.horizon - self.run.time
        return (left <= span * (1 + 1e-9)).select(left, span)

    def move_on(self, span: Value) -> None:
        """Emit code that advances the clock by `span`, landing exactly on the horizon if it gets there."""
        run = self.run
        run.time.set((span >= run.horizon - run.time).select(run.horizon, (run.time + span).min(run.horizon)))

    def count_firings(self, firings: Value, largest: Value) -> None:
        """Emit code that counts a step's firings, and asks for a check if the `largest` count is over the limit."""
        self.run.firings_left -= firings.min(2.0**60).to(INT)
        with self.k.when(~(largest <= float(MAX_MOLECULES)), rarely=True):
            self.run.check_limits_soon()

    @subroutine()
    def _advance_exactly(self) -> None:
        assert self._exact
        run = self.run
        granted = run.firings_left.min(self._exact_firings)
        withheld = run.firings_left - granted
        run.firings_left.set(granted)
        self._exact.advance()
        self._exact_firings -= granted - run.firings_left
        run.firings_left += withheld
        if self.errors:
            self.errors.rescale()
        run.next.set(((self._exact_firings <= 0) & (run.next == run.next)).select(run.time, run.next))
