"""The random numbers of the direct method's steps, drawn a block ahead.

A step takes a unit exponential, for its wait, and then a uniform number, for its channel. Neither depends on the state.
In loops of their own they keep the generator and the logarithm's constants in registers, and the logarithms of a
single run fill a vector. They are the numbers that drawing at each step gives, whatever the length of a block.
"""

import numpy as np

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import INT, REAL, subroutine
from rxn.compiler.ir.elementary import log_reduced, reduce_for_log
from rxn.compiler.ir.random import to_positive_uniform, to_uniform
from rxn.compiler.plan.plan import Plan

_MIN_STEPS = 8
_MIN_WIDTH = 8
"""Logarithms are taken at least this many at a time."""


def can_draw_ahead(plan: Plan) -> bool:
    """Return whether steps are all that take random numbers once a run has begun."""
    return (
        not plan.deferred_firings
        and all(site.is_kept for site in plan.randomness.sites)
        and not any(planned.event.priority or planned.event.division for planned in plan.events)
    )


class StepDraws:
    """A block of random numbers for each lane. All lanes step together, so they share one position in it."""

    def __init__(self, run: Run) -> None:
        k = self.k = run.k
        self._random, self._max_steps = run.random, max(32, 128 // k.width)
        self.waits, self.shares = k.array("waits", self._max_steps), k.array("shares", self._max_steps)
        self._exponents = k.array("exponents of waits", self._max_steps)
        fields = k.records("block of draws", 1, [(name, np.int64) for name in ("position", "end", "next length")])
        self.position, self.end, self._next_length = (field.at(0) for field in fields)

    def reseeded(self) -> None:
        """Emit code that replaces what is left of one lane's block. Blocks stay short while runs start often."""
        self._next_length.set(_MIN_STEPS)
        if self.k.width == 1:
            self.position.set(self.end)
            return
        with self.k.range(self.position, self.end) as step:
            self.waits[step] = self._random.exponential()
            self.shares[step] = self._random.uniform()

    @subroutine()
    def refill(self) -> None:
        """Emit code that draws the next block, in loops that are short enough for the CPU to overlap their turns."""
        k, waits, shares, exponents = self.k, self.waits, self.shares, self._exponents
        length, width = self._next_length.get(), max(k.width, _MIN_WIDTH)
        with k.range(0, length) as step:
            waits[step], shares[step] = self._random.bits().bits_as(REAL), self._random.bits().bits_as(REAL)
        with k.range(0, length, width // k.width) as step:
            exponent, ratio = reduce_for_log(to_positive_uniform(waits.load(step, width).bits_as(INT)))
            exponents.store(step, exponent, width)
            waits.store(step, ratio, width)
            shares.store(step, to_uniform(shares.load(step, width).bits_as(INT)), width)
        with k.range(0, length, width // k.width) as step:
            waits.store(step, -log_reduced(exponents.load(step, width), waits.load(step, width)), width)
        self.position.set(0)
        self.end.set(length)
        self._next_length.set((2 * length).min(self._max_steps))
