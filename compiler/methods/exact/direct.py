"""The direct method (Gillespie, 1977): draw the time from the total propensity, and the channel by its fraction.

`Unrolled` suits small models and `Tabled` large ones.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rxn.compiler.driver.run import Method, Run
from rxn.compiler.expressions.lowering import lower
from rxn.compiler.expressions.shapes import size
from rxn.compiler.ir import INT, REAL, Operand, Value
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.exact.lane_bursts import BURST, LaneBursts
from rxn.compiler.methods.exact.lookups import Lookups
from rxn.compiler.methods.exact.step_draws import StepDraws, can_draw_ahead
from rxn.compiler.methods.stepping import OneAtATime, tally_search
from rxn.compiler.plan.plan import Plan
from rxn.compiler.structures.blocks import BlockSums

MAX_UNROLLED_CHANNELS = 64
MAX_UNROLLED_PARTS = 1500
_FIELD_BITS = 52
_EXPONENT = 0x7FF << _FIELD_BITS
_CHAIN = 4
"""Running sums are taken in blocks of this many, so that fewer additions wait for one another."""


def is_small(plan: Plan) -> bool:
    """Return whether the model is small enough for every propensity to be written out in the loop."""
    return (
        len(plan.channels) <= MAX_UNROLLED_CHANNELS
        and sum(len(channel.change) for channel in plan.channels) + len(plan.bursts) <= MAX_UNROLLED_PARTS // 4
        and size(*(channel.propensity for channel in plan.channels), limit=MAX_UNROLLED_PARTS) <= MAX_UNROLLED_PARTS
    )


def build(run: Run) -> Method:
    return Unrolled(run, can_draw_ahead(run.plan)) if is_small(run.plan) else Tabled(run)


class _Field(NamedTuple):
    """The bits of a packed word that hold a channel's change to one variable, stored as change - `minimum`."""

    variable: int
    shift: int
    bits: int
    minimum: int

    def added(self, word: Value, amount: Operand) -> Value:
        """Return a whole `amount` plus the change in `word`. Every operation is exact, whether fused or not."""
        masked = (word.bits_as(INT) & (_EXPONENT | (2**self.bits - 1) << self.shift)).bits_as(REAL)
        offset = 2.0 ** (_FIELD_BITS - self.shift) - self.minimum
        return word.k.intrinsic("fmuladd", masked, 2.0**-self.shift, amount - offset)


class Unrolled(Method):
    """The direct method with every propensity evaluated at each step and no branch, so each SIMD lane holds a run.

    A channel's changes are packed into the bits of a word. Choosing one of those words costs one select a channel.
    """

    def __init__(self, run: Run, draws_ahead: bool = False) -> None:
        """Set `draws_ahead` only if nothing else takes numbers from the run's generator."""
        super().__init__(run)
        self._ahead = StepDraws(run) if draws_ahead else None
        self._changes = [dict(channel.change) for channel in self.plan.channels]
        self._work = (10 + len(self._changes)) * self.k.width
        self._bursts = LaneBursts(run)
        self._with_bursts = [self._bursts.change(channel.change) for channel in self.plan.channels]
        self._words = _pack([*self._changes, *filter(None, self._with_bursts)])
        self._lookups = Lookups(run, self.plan.laws)
        self._drawn = self.k.array("drawn", len(self._words))
        self._is_drawn = self.k.scalar("is drawn", np.int64)
        if self.plan.keeps_tallies:
            self._channel = self.k.scalar("drawn channel", np.int64)

    def reseeded(self) -> None:
        if self._ahead:
            self._ahead.reseeded()

    def start(self) -> None:
        self._bursts.start()

    def changed(self, variable: Value) -> None:
        pass

    def resume(self) -> None:
        self._is_drawn.set(0)
        for word, fields in enumerate(self._words):
            self._drawn[word] = _packed(fields, {})

    def advance(self) -> None:
        if self._ahead:
            self._advance_in_block(self._ahead)
            return
        run = self.run
        with self.k.loop() as loop:
            run.firings_left -= self._is_drawn
            self._fire()
            wait = run.random.exponential()
            self._schedule(wait, *self._choose(run.random.uniform()))
            run.spend(self._work)
            loop.exit_if(((run.live != 0) & run.must_stop()).any() | (run.job.budget <= 0))

    def _advance_in_block(self, ahead: StepDraws) -> None:
        """Emit steps until a lane must stop or the block of draws is used up. All that can wait is done after them."""
        k, run = self.k, self.run
        with k.when(ahead.position == ahead.end):
            ahead.refill()
        first, is_drawn, is_live = ahead.position.get(), self._is_drawn.get(), run.live != 0
        is_near_limit = (is_live & (run.firings_left < ahead.end - first)).any()
        end = is_near_limit.select(first + 1, ahead.end)
        with k.loop() as loop:
            self._fire()
            wait = ahead.waits[ahead.position]
            total, are_laws_valid = self._choose(ahead.shares[ahead.position])
            ahead.position += 1
            run.next.set(run.time + wait / total)
            # A total that is infinite, NaN or -0.0 does not move the clock forwards.
            goes_on = (run.time < run.next) & (run.next <= run.horizon) & are_laws_valid & ~run.watched()
            loop.exit_if((is_live & ~goes_on).any() | (ahead.position == end))
        self._schedule(wait, total, are_laws_valid)
        steps = ahead.position - first
        run.firings_left -= is_drawn + (steps - 1)
        run.spend(self._work * steps)

    def _fire(self) -> None:
        run = self.run
        fields = {field.variable: (field, word) for word, fields in enumerate(self._words) for field in fields}
        if self._bursts:
            field, word = fields.pop(BURST)
            self._bursts.make(field.added(self._drawn[word], 0.0))
        for variable, (field, word) in fields.items():
            run.values[variable] = field.added(self._drawn[word], run.values[variable])
        run.time.set(run.next)
        if self.plan.keeps_tallies and self._changes:
            run.tally_channel(self._channel, self._is_drawn)
        self._is_drawn.set(1)

    def _schedule(self, wait: Value, total: Value, are_laws_valid: Value) -> None:
        """Emit code that sets the time of the next firing, which is NaN if a propensity is invalid."""
        total = abs(total)  # a total of -0.0 would send the clock backwards
        self.run.next.set((are_laws_valid & (total < math.inf)).select(self.run.time + wait / total, math.nan))

    def _choose(self, share: Value) -> tuple[Value, Value]:
        """Emit code that chooses the next channel. Return the total propensity, and whether no law is negative."""
        k, run, channels = self.k, self.run, self.plan.channels
        laws, known = [channel.propensity for channel in channels], self._lookups.values()
        propensities = lower(k, laws, lambda leaf: run.values[leaf.value], rates=True, known=known)
        sums = running_sums(propensities) or [k.in_lanes(0.0)]
        are_laws_valid = k.in_lanes(True)
        for channel, propensity in zip(channels, propensities, strict=True):
            are_laws_valid = are_laws_valid & (propensity >= 0) if channel.law else are_laws_valid
        point = share * sums[-1]
        passed = [partial <= point for partial in sums[:-1]]
        for word, fields in enumerate(self._words):
            self._drawn[word] = _select(passed, [self._word(fields, number) for number in range(len(channels))])
        if self.plan.keeps_tallies and channels:
            self._channel.set(_select(passed, [k.value(number) for number in range(len(channels))]))
        return sums[-1], are_laws_valid

    def _word(self, fields: Sequence[_Field], channel: int) -> Value:
        """Return one word of a channel's packed changes."""
        plain, with_bursts = _packed(fields, self._changes[channel]), self._with_bursts[channel]
        if not with_bursts:
            return self.k.value(plain)
        return self._bursts.are_valid(with_bursts[BURST]).select(_packed(fields, with_bursts), plain)


def _pack(changes: Sequence[dict[int, int]]) -> list[list[_Field]]:
    """Assign each changed variable a bit field, and return the fields of each word."""
    words: list[list[_Field]] = []
    used = _FIELD_BITS
    for variable in sorted({variable for change in changes for variable in change}):
        amounts = [0, *(change.get(variable, 0) for change in changes)]
        bits = (max(amounts) - min(amounts)).bit_length()
        if used + bits > _FIELD_BITS:
            words.append([])
            used = 0
        words[-1].append(_Field(variable, used, bits, min(amounts)))
        used += bits
    return words


def _packed(fields: Sequence[_Field], change: dict[int, int]) -> float:
    """Return the word of a change. It is 2^52 plus its fields, which are thus the low bits of a real."""
    return 2.0**_FIELD_BITS + sum((change.get(field.variable, 0) - field.minimum) << field.shift for field in fields)


def running_sums(terms: Sequence[Value]) -> list[Value]:
    """Return the cumulative sums of `terms`.

    The sums never decrease, and a zero term repeats the previous sum exactly, so its channel is never chosen.
    """
    sums: list[Value] = []
    for first in range(0, len(terms), _CHAIN):
        block = [terms[first]]
        for term in terms[first + 1 : first + _CHAIN]:
            block.append(block[-1] + term)
        sums += [sums[-1] + partial for partial in block] if sums else block
    return sums


def _select(passed: Sequence[Value], options: Sequence[Value]) -> Value:
    """Select `options[i]`, where i counts the true entries of `passed`, with a tree of selects and no branch."""
    if len(options) == 1:
        return options[0]
    half = len(options) // 2
    return passed[half - 1].select(_select(passed[half:], options[half:]), _select(passed[: half - 1], options[:half]))


class Tabled(OneAtATime):
    """The direct method with a dependency graph, and with the propensities summed and searched in blocks."""

    def __init__(self, run: Run) -> None:
        super().__init__(run, Channels(run))
        self._propensities = BlockSums(self.k, "propensities", len(self.plan.channels))

    def set_propensity(self, channel: Value, propensity: Value) -> None:
        self._propensities.set(channel, propensity)

    def total(self) -> Value:
        self.run.spend(4 * self._propensities.block_size)
        return self._propensities.total()

    def choose(self, total: Value) -> Value:
        channel = self._propensities.find(self.k.variable(self.run.random.uniform() * total))
        size = self._propensities.block_size
        tally_search(self.run, channel // size + channel % size + 2)
        return channel
