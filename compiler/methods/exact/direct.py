"""The direct method (Gillespie, 1977): draw the time from the total propensity, and the channel by its fraction.

`Unrolled` suits small models and `Tabled` large ones.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from rxn.compiler.driver.run import Method, Run
from rxn.compiler.expressions.lowering import is_transcendental, lower
from rxn.compiler.expressions.shapes import size
from rxn.compiler.ir import Array, Builder, Operand, Value
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.exact.change_words import Word, change_words, select
from rxn.compiler.methods.exact.lane_bursts import BURST, LaneBursts
from rxn.compiler.methods.exact.lookups import Lookups
from rxn.compiler.methods.exact.step_draws import StepDraws, can_draw_ahead
from rxn.compiler.methods.stepping import OneAtATime, tally_search
from rxn.compiler.plan.plan import Plan
from rxn.compiler.structures.blocks import BlockSums
from rxn.dsl.model.maths.expressions import walk

MAX_UNROLLED_CHANNELS = 64
MAX_UNROLLED_PARTS = 1500
_AVX512_LANES = 16
"""With its 32 registers, AVX-512 overlaps the draws with the rest of a step, and its selects cost more than fields."""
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


class _Doubled:
    """Some elements of a single run's array, each held in both halves of a vector while a loop goes on.

    That costs nothing. It keeps LLVM from using branches and integer registers, which lengthen every step.
    """

    def __init__(self, k: Builder, array: Array, indices: Iterable[int]) -> None:
        self._array, self._held = array, {index: k.variable(array[index].spread(2)) for index in indices}

    def __getitem__(self, index: int) -> Value:
        return self._held[index].get() if index in self._held else self._array[index]

    def __setitem__(self, index: int, value: Operand) -> None:
        self._held[index].set(value)
        self._array[index] = self._held[index].element(0)


class _State(NamedTuple):
    """What one step hands to the next: the run's values, and the words of the channel that was drawn."""

    values: Array | _Doubled
    drawn: Array | _Doubled


class Unrolled(Method):
    """The direct method with every propensity evaluated at each step and no branch, so each SIMD lane holds a run."""

    def __init__(self, run: Run, draws_ahead: bool = False) -> None:
        """Set `draws_ahead` only if nothing else takes numbers from the run's generator."""
        super().__init__(run)
        self._ahead = StepDraws(run) if draws_ahead and self.k.width < _AVX512_LANES else None
        self._changes = [dict(channel.change) for channel in self.plan.channels]
        self._work = (10 + len(self._changes)) * self.k.width
        self._bursts = LaneBursts(run)
        self._with_bursts = [self._bursts.change(channel.change) for channel in self.plan.channels]
        is_plain = not (self._bursts or self.plan.keeps_tallies or any(map(is_transcendental, walk(*self.plan.laws))))
        self._is_doubled = self.k.width == 1 and is_plain
        changes = [*self._changes, *filter(None, self._with_bursts)]
        self._words = change_words(changes, self._is_doubled or 1 < self.k.width < _AVX512_LANES)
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
        for number, word in enumerate(self._words):
            self._drawn[number] = word.encode({})

    def advance(self) -> None:
        if self._ahead:
            self._advance_in_block(self._ahead)
            return
        run, state = self.run, self._state()
        with self.k.loop() as loop:
            run.firings_left -= self._is_drawn
            self._fire(state)
            wait = run.random.exponential()
            self._schedule(wait, *self._choose(state, run.random.uniform()))
            run.spend(self._work)
            loop.exit_if(((run.live != 0) & run.must_stop()).any() | (run.job.budget <= 0))

    def _advance_in_block(self, ahead: StepDraws) -> None:
        """Emit steps until a lane must stop or the block of draws is used up. All that can wait is done after them."""
        k, run = self.k, self.run
        with k.when(ahead.position == ahead.end):
            ahead.refill()
        first, is_drawn, is_live = ahead.position.get(), self._is_drawn.get(), run.live != 0
        end = k.variable(ahead.end)
        with k.each_lane(is_live & (run.firings_left < ahead.end - first)):
            end.set(end.min(first + run.firings_left.max(1)))
        state = self._state()
        with k.loop() as loop:
            self._fire(state)
            wait, share = ahead.take()
            total, are_laws_valid = self._choose(state, share)
            run.next.set(run.time + wait / total)
            # A total that is infinite, NaN or -0.0 does not move the clock forwards.
            goes_on = (run.time < run.next) & (run.next <= run.horizon) & are_laws_valid & ~run.watched()
            loop.exit_if((is_live & ~goes_on).any() | (ahead.position == end))
        self._schedule(wait, total, are_laws_valid)
        steps = ahead.position - first
        run.firings_left -= is_drawn + (steps - 1)
        run.spend(self._work * steps)

    def _state(self) -> _State:
        if not self._is_doubled:
            return _State(self.run.values, self._drawn)
        changed = [variable for word in self._words for variable in word.variables]
        return _State(
            _Doubled(self.k, self.run.values, changed), _Doubled(self.k, self._drawn, range(len(self._words)))
        )

    def _fire(self, state: _State) -> None:
        run = self.run
        words = [(word, state.drawn[number]) for number, word in enumerate(self._words)]
        if self._bursts:
            word, drawn = words[0]  # BURST sorts before every variable
            self._bursts.make(word.added(drawn, [0.0] * len(word.variables))[0])
        for word, drawn in words:
            before = [0.0 if variable == BURST else state.values[variable] for variable in word.variables]
            for variable, after in zip(word.variables, word.added(drawn, before), strict=True):
                if variable != BURST:
                    state.values[variable] = after
        run.time.set(run.next)
        if self.plan.keeps_tallies and self._changes:
            run.tally_channel(self._channel, self._is_drawn)
        self._is_drawn.set(1)

    def _schedule(self, wait: Value, total: Value, are_laws_valid: Value) -> None:
        """Emit code that sets the time of the next firing, which is NaN if a propensity is invalid."""
        total = abs(total)  # a total of -0.0 would send the clock backwards
        self.run.next.set((are_laws_valid & (total < math.inf)).select(self.run.time + wait / total, math.nan))

    def _choose(self, state: _State, share: Value) -> tuple[Value, Value]:
        """Emit code that chooses the next channel. Return the total propensity, and whether no law is negative."""
        k, channels = self.k, self.plan.channels
        laws, known = [channel.propensity for channel in channels], self._lookups.values()
        propensities = lower(k, laws, lambda leaf: state.values[leaf.value], rates=True, known=known)
        sums = running_sums(propensities) or [k.in_lanes(0.0)]
        are_laws_valid = k.in_lanes(True)
        for channel, propensity in zip(channels, propensities, strict=True):
            are_laws_valid = are_laws_valid & (propensity >= 0) if channel.law else are_laws_valid
        point = share * sums[-1]
        passed = [partial <= point for partial in sums[:-1]]
        for number, word in enumerate(self._words):
            state.drawn[number] = select(passed, [self._encode(word, channel) for channel in range(len(channels))])
        if self.plan.keeps_tallies and channels:
            self._channel.set(select(passed, range(len(channels))))
        total, are_laws_valid = (
            each.element(0) if each.width > k.width else each for each in (sums[-1], are_laws_valid)
        )
        return total, are_laws_valid

    def _encode(self, word: Word, channel: int) -> Operand:
        """Return one word of a channel's changes."""
        plain, with_bursts = word.encode(self._changes[channel]), self._with_bursts[channel]
        if not with_bursts or word.encode(with_bursts) == plain:
            return plain
        return self._bursts.are_valid(with_bursts[BURST]).select(word.encode(with_bursts), plain)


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
