"""The state of a run in flight, and the contract between the driver and a method."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from rxn.compiler import abi
from rxn.compiler.abi import JOB, Status, Tally
from rxn.compiler.driver.evidence import Evidence
from rxn.compiler.driver.space.field import Field
from rxn.compiler.driver.time.tabulated import TabulatedInputs
from rxn.compiler.expressions.shapes import ExpressionTable
from rxn.compiler.ir import FLAG, Builder, Operand, Value, Variable
from rxn.compiler.ir.distributions import Distributions
from rxn.compiler.ir.random import WORDS, Generator
from rxn.compiler.plan.plan import Plan
from rxn.dsl.model.maths.expressions import ZERO, Expr


class Job:
    """The fields of `rxn.compiler.abi.JOB`, as variables."""

    def __init__(self, k: Builder) -> None:
        names = JOB.names or ()
        for name, field in zip(names, k.records("job", 1, [(name, np.int64) for name in names]), strict=True):
            setattr(self, name, field.at(0))

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Variable: ...
        def __setattr__(self, name: str, value: Variable) -> None: ...


class Run:
    """The variables of the run in each lane, which the driver and the method share. `abi` describes several."""

    def __init__(self, k: Builder, plan: Plan) -> None:
        self.k, self.plan = k, plan
        self.job = Job(k)
        self.values = abi.VALUES.declare(k, plan)
        self.one = plan.size
        """The index of a value that is always 1, and stands in for a missing reactant."""
        self.sinks = range(self.one + 1, self.one + 1 + abi.SINKS)
        """Indices of values that nothing reads, which pad the rows of tables."""
        self.live, self.number, self.time, self.next, self.horizon, self.voxel = (
            array.declare(k, plan).at(0)
            for array in (abi.LIVE, abi.RUN_NUMBER, abi.TIME, abi.NEXT_TIME, abi.HORIZON, abi.VOXEL)
        )
        self.start_time = k.scalar("start time")
        """The time at which the run began, or was restored."""
        self.firings_left = k.scalar("firings left", np.int64)
        """The firings left before the driver must check its limits."""
        self.next_check = k.scalar("next check", np.int64)
        """The number of firings at which that check comes: those so far plus those left."""
        self._words = k.array("generator", WORDS, np.int64)
        self.random = Generator(k, [self._words.at(word) for word in range(WORDS)])
        self.field = Field(k, plan, plan.space, self.values, self.time) if plan.space else None
        self._watch = self.expressions("watch", [plan.watch])
        if plan.keeps_tallies:
            self._tallies = abi.TALLIES.declare(k, plan)
            self._reaction = k.table("tallied reactions", [channel.reaction for channel in plan.channels])

    def seed(self, seed: Value) -> None:
        """Emit code that seeds the generator from `seed` and the run's number."""
        job = self.job
        self.random.seed(seed, (job.first_run + self.number) % (job.period == 0).select(-1, job.period))

    def expressions(self, name: str, expressions: Sequence[Expr], rates: bool = False) -> ExpressionTable:
        """Return a table of expressions that are evaluated in the run's present state."""
        return ExpressionTable(self.k, name, expressions, self.load, rates)

    def load(self, op: str, index: Any) -> Value:
        """Return the value of a leaf of the plan's expressions."""
        if self.field:
            return self.field.load(self.voxel)(op, index)
        return self.time.get() if op == "time" else self.values[index]

    def count(self, species: Value) -> Variable:
        """Return the count of a species, which in space is that in `voxel`."""
        return self.field.count(self.voxel, species) if self.field else self.values.at(species)

    def add(self, species: Value, amount: Operand) -> None:
        if self.field:
            self.field.add(*self.field.locate(self.voxel.get(), species), amount)
        else:
            self.values[species] += amount

    @contextmanager
    def everywhere(self) -> Iterator[None]:
        """Emit a loop that sets `voxel` to each voxel in turn. If the model is well mixed, the body runs once."""
        if not self.field:
            yield
            return
        before = self.voxel.get()
        with self.k.range(0, self.field.size) as voxel:
            self.voxel.set(voxel)
            yield
        self.voxel.set(before)

    @cached_property
    def inputs(self) -> TabulatedInputs | None:
        """The inputs that tables give, if the model has any."""
        return TabulatedInputs(self.k, self.plan, self.values, self.job.input_tables) if self.plan.tabulated else None

    @cached_property
    def distributions(self) -> Distributions:
        """The samplers of distributions. Their only generator, number 0, is `random`."""
        return Distributions(self.k, self._words)

    @property
    def until(self) -> Value:
        """The last sample time."""
        return self.k.outside("times", self.job.times)[self.job.points - 1]

    @property
    def time_scale(self) -> Value:
        """The farthest from 0 that the run's clock gets."""
        return abs(self.until).max(-self.start_time)

    def watched(self) -> Value:
        """Return whether the last firing left the driver something to do."""
        return self.k.value(False) if self.plan.watch is ZERO else self._watch.value(0).to(FLAG)

    def must_stop(self) -> Value:
        """Return whether the method must return to the driver."""
        return ~(self.next <= self.horizon) | (self.firings_left <= 0) | self.watched()

    def tally(self, what: Tally, amount: Operand = 1) -> None:
        """Emit code that adds to a statistic. No tally emits any code unless statistics are asked for."""
        if self.plan.keeps_tallies:
            self._tallies[what] += amount

    def tally_channel(self, channel: Value | int, firings: Operand = 1) -> None:
        if self.plan.keeps_tallies:
            self.tally_reaction(self._reaction[channel], firings)

    def tally_reaction(self, reaction: Value | int, firings: Operand = 1) -> None:
        if self.plan.keeps_tallies:
            self._tallies[len(Tally) + reaction] += firings

    def check_limits_soon(self) -> None:
        """Emit code that takes away the firings left, so that the driver checks its limits next."""
        self.next_check -= self.firings_left
        self.firings_left.set(0)

    def spend(self, work: Operand) -> None:
        """Emit code that takes `work`, in roughly nanoseconds, from the budget until the next pause."""
        self.job.budget -= work

    def fail_if(self, condition: Operand, status: Status, culprit: Operand = -1) -> None:
        """Emit code that ends the job and returns from the subroutine, whose caller must `leave_if_failed`."""
        with self.k.when(condition, rarely=True):
            self.job.status.set(status)
            self.job.culprit.set(culprit)
            self.job.lane.set(0 if self.k.lane is None else self.k.lane)
            self.k.leave()

    def leave_if_failed(self) -> None:
        with self.k.when(self.job.status != Status.WORKING, rarely=True):
            self.k.leave()


class Method(ABC):
    """A simulation algorithm, as emitters of code. All but `advance` emit scalar code for one lane."""

    is_straight_line = False
    """See `Kernel.is_straight_line`."""

    def __init__(self, run: Run) -> None:
        self.k, self.run, self.plan = run.k, run, run.plan
        self.evidence: Evidence | None = None
        """An approximate method that watches its assumptions sets this."""

    def reseeded(self) -> None:  # noqa: B027
        """Emit any code that is to run once for each new run, after the draws of its initial values."""

    def sampled(self, is_last: Value) -> None:  # noqa: B027
        """Emit any code that is to run after each sample, which may add to the `evidence`."""

    @abstractmethod
    def start(self) -> None:
        """Emit code that builds the method's data structures afresh from the present values."""

    @abstractmethod
    def changed(self, variable: Value) -> None:
        """Emit code that allows for a variable that the driver has set.

        The driver sets all variables that belong together before the first call. In space, a count is that of
        `run.voxel`.
        """

    @abstractmethod
    def resume(self) -> None:
        """Emit code that drops any firing that was drawn but has not happened. The run goes on from `run.time`."""

    @abstractmethod
    def advance(self) -> None:
        """Emit the loop that fires reactions until `run.must_stop()` or the job's budget is spent.

        Each firing takes one from `run.firings_left`.
        On return `run.next` is up to date, and so is `run.time` unless it was the horizon or the budget that ended
        the call. A firing drawn for after the horizon must be kept for the next call, so that a trajectory
        depends neither on the sample times nor on pauses. An approximate method may end a step at the horizon.
        """
