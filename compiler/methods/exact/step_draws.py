"""The random numbers of the direct method's steps, drawn a block ahead.

A step takes a unit exponential, for its wait, and then a uniform number, for its channel. Neither depends on the state.
In loops of their own they keep the generator and the logarithm's constants in registers, and the logarithms of a
single run fill a vector. They are the numbers that drawing at each step gives, whatever the length of a block.
"""

import numpy as np

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.ir.elementary import log_reduced, reduce_for_log
from rxn.compiler.ir.random import to_positive_uniform, to_uniform
from rxn.compiler.plan.plan import Plan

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
        self._width = max(k.width, _MIN_WIDTH)
        self._waits, self._shares, self._exponents = (
            k.array(name, self._max_steps) for name in ("waits", "shares", "exponents of waits")
        )
        self._wait_bits, self._share_bits = (
            k.array(name, self._max_steps, np.int64) for name in ("bits of waits", "bits of shares")
        )
        fields = k.records("block of draws", 1, [(name, np.int64) for name in ("position", "end", "next length")])
        self.position, self.end, self._next_length = (field.at(0) for field in fields)
        self._is_single = k.width == 1
        """A single run leaves the integer units idle, so each of its steps draws the bits for one of the next block."""

    def reseeded(self) -> None:
        """Emit code that replaces what is left of one lane's block. Blocks stay short while runs start often."""
        self._next_length.set(self._width // self.k.width)
        if self._is_single:
            self.position.set(0)
            self.end.set(0)
            return
        with self.k.range(self.position, self.end) as step:
            self._waits[step] = self._random.exponential()
            self._shares[step] = self._random.uniform()

    def take(self) -> tuple[Value, Value]:
        """Return the unit exponential and the uniform number of the next step, which must lie within the block."""
        step = self.position.get()
        self.position += 1
        if self._is_single:
            self._draw_bits(step)
        return self._waits[step], self._shares[step]

    @subroutine()
    def refill(self) -> None:
        """Emit code that draws the next block, in loops that are short enough for the CPU to overlap their turns."""
        k, waits, exponents = self.k, self._waits, self._exponents
        length, width = self._next_length.get(), self._width
        with k.range(self.end if self._is_single else 0, length) as step:
            self._draw_bits(step)
        with k.range(0, length, width // k.width) as step:
            exponent, ratio = reduce_for_log(to_positive_uniform(self._wait_bits.load(step, width)))
            exponents.store(step, exponent, width)
            waits.store(step, ratio, width)
            self._shares.store(step, to_uniform(self._share_bits.load(step, width)), width)
        with k.range(0, length, width // k.width) as step:
            waits.store(step, -log_reduced(exponents.load(step, width), waits.load(step, width)), width)
        self.position.set(0)
        self.end.set(length)
        self._next_length.set((2 * length).min(self._max_steps))

    def _draw_bits(self, step: Value) -> None:
        self._wait_bits[step] = self._random.bits()
        self._share_bits[step] = self._random.bits()
