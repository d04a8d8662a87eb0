"""The equilibrium of a group of fast pairs, state by state.

A breadth-first search follows the pairs' firings from an origin, and detailed balance gives each state its weight.
So the distribution is exact at any count, for any stoichiometry, and for pairs that share species. A state is held
as its extents: the net firings of each pair that lead to it from the origin.
"""

import math
from collections.abc import Iterator

import numpy as np

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import FLAG, Operand, Value, Variable, subroutine
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.slow_scale.pairs import Ties
from rxn.compiler.structures.roster import Roster

MAX_STATES = 2**15
MAX_MEMBERS = 16
_MAX_UNROLLED_PAIRS, _MAX_UNROLLED_CHANNELS = 3, 12
_NEGLIGIBLE_VISITS = 1e-6
"""A state is left out if an exact run would enter it with less than this probability."""
_ATYPICAL = 1e4
"""An origin is out of equilibrium if some state is this many times as likely."""
_ROUNDING = 1e-9
_HASH_BITS = MAX_STATES.bit_length()


class Survey:
    """The states of one group at a time, whose pairs are `members`, with sums over them that are not normalised."""

    def __init__(self, run: Run, channels: Channels, ties: Ties) -> None:
        self.k, self.run, self._channels, self._is_watched = run.k, run, channels, ties.is_watched
        k, plan, pairs = self.k, run.plan, ties.pairs
        is_small = len(pairs) <= _MAX_UNROLLED_PAIRS and channels.count <= _MAX_UNROLLED_CHANNELS
        self._inlined = run.expressions("inlined", [c.propensity for c in plan.channels if is_small], rates=True)
        self.members = Roster(k, "members", len(pairs), is_small)
        self.readers = Roster(k, "averaged channels", channels.count, is_small)
        """The slow channels that read the group's counts."""
        self.changes = k.lists("pair changes", [pair.change for pair in pairs], fields=2)
        self.directions = k.lists("pair directions", [way for pair in pairs for way in (pair.forward, pair.backward)])
        self.origin = k.array("origin", plan.counts)
        self.size, self.total = k.scalar("states", np.int64), k.scalar("total weight")
        self.is_noticed = k.scalar("is noticed", np.int64)
        """1 if the driver would have to act in some state."""
        self.extent, self.extent_square, self.flux = (
            k.array(f"sum of {name}", len(pairs)) for name in ("extents", "squared extents", "forward rates")
        )
        self.propensity, self.propensity_square = (
            k.array(f"sum of {name}", channels.count) for name in ("propensities", "squared propensities")
        )
        self._slots = min(len(pairs), MAX_MEMBERS)
        self._extents = k.array("state extents", MAX_STATES * self._slots)
        self._rates = k.array("state rates", MAX_STATES * self._slots * 2)
        self._weight, self._key, self._way_back, self._bucket = k.records(
            "surveyed", MAX_STATES, [("weight", np.float64), ("key", np.int64), ("back", np.int32), ("at", np.int32)]
        )
        self._buckets = k.array("state buckets", 2**_HASH_BITS, np.int32)
        # A key is linear in the counts, so all paths to a state agree on it. Two states share one by a chance of 2^-64.
        salts = np.random.PCG64(0).random_raw(plan.counts).tolist()
        steps = [sum(by * salts[species] for species, by in pair.change) % 2**64 for pair in pairs]
        self._key_step = k.table("key steps", np.array(steps, np.uint64).view(np.int64))

    @subroutine(FLAG)
    def explore(self, limit: Value) -> Value:
        """Find up to `limit` states, and return whether they form an equilibrium of which the origin is typical.

        The group's counts are left at one of the states.
        """
        k, run = self.k, self.run
        self._clear()
        heaviest, least_flow = k.variable(1.0), _NEGLIGIBLE_VISITS / (2 * run.time_scale)
        found, is_sound = k.variable(1), k.variable(True)
        with k.loop() as loop:
            state = self.size.get()
            loop.exit_if((state == found) | ~is_sound)
            self.move_to(state)
            for slot, pair in self.members.numbered():
                for way in (0, 1):
                    rate = k.variable(0.0)
                    for (channel,) in self.directions.over(2 * pair + way):
                        rate += self._checked(channel, is_sound)
                    self._rate(state, 2 * slot + way).set(rate)
            # Until now a state's weight has held the flow into it, which the flow back must equal.
            weight = (state == 0).select(1.0, self._weight[state] / self._rate(state, self._way_back[state]))
            self._weight[state] = weight
            heaviest.set(heaviest.max(weight))
            is_sound.set(is_sound & (weight < _ATYPICAL))
            self._add_to_sums(state, weight, is_sound)
            for slot, pair in self.members.numbered():
                for way, sign in enumerate((1, -1)):
                    edge, key = 2 * slot + way, self._key[state] + self._key_step[pair] * sign
                    flow, (other, bucket) = weight * self._rate(state, edge), self._find(key, found)
                    with k.when((other >= 0) & (other < state)):
                        is_sound.set(is_sound & self._is_balanced(state, other, edge))
                    with k.when((other < 0) & (flow > least_flow * heaviest)):
                        is_sound.set(is_sound & (found < limit))
                        with k.when(is_sound):
                            self._insert(found, bucket, key, flow, edge ^ 1)
                            for each, _ in self.members.numbered():
                                self._extent(found, each).set(self._extent(state, each))
                            self._extent(found, slot).set(self._extent(state, slot) + sign)
                            found += 1
            self.size += 1
        run.spend(self.size * (20 * self.members.count + self._channels.law_cost * self.readers.count))
        return is_sound

    def move_to(self, state: Value | int) -> None:
        """Emit code that gives the group's counts their values in a state."""
        for species, _ in self.species():
            self.run.values[species] = self.origin[species]
        for slot, pair in self.members.numbered():
            for species, by in self.changes.over(pair):
                self.run.values[species] += self._extent(state, slot) * by

    def species(self) -> Iterator[tuple[Value | int, Value | int]]:
        """Emit a loop over the species of each member, with the member. One that is shared comes more than once."""
        for pair in self.members:
            for species, _ in self.changes.over(pair):
                yield species, pair

    def draw(self, channel: Value) -> None:
        """Emit code that draws the counts: as a firing of one of the `readers` finds them, or at any time for -1."""
        k, state, chosen = self.k, self.k.variable(0), self.k.variable(0)
        point = k.variable(
            self.run.random.uniform() * (channel < 0).select(self.total, self.propensity[channel.max(0)])
        )
        with k.loop() as loop:
            weight = k.variable(self._weight[state])
            with k.when(channel >= 0):
                self.move_to(state)
                weight *= self._channels.propensity(channel)
            chosen.set((weight > 0).select(state, chosen))
            state += 1
            loop.exit_if((point < weight) | (state == self.size))
            point -= weight
        self.run.spend(2 * state)
        self.move_to(chosen)

    def _clear(self) -> None:
        for slot, pair in self.members.numbered():
            self.extent[pair] = self.extent_square[pair] = self.flux[pair] = 0.0
            self._extent(0, slot).set(0.0)
        for channel in self.readers:
            self.propensity[channel] = self.propensity_square[channel] = 0.0
        self.size.set(0)
        self.total.set(0.0)
        self.is_noticed.set(0)
        self._insert(0, 0, 0, 1.0, 0)

    def _add_to_sums(self, state: Value, weight: Value, is_sound: Variable) -> None:
        self.total += weight
        for slot, pair in self.members.numbered():
            extent = self._extent(state, slot).get()
            self.extent[pair] += weight * extent
            self.extent_square[pair] += weight * extent * extent
            self.flux[pair] += weight * self._rate(state, 2 * slot)
        for channel in self.readers:
            propensity = self._checked(channel, is_sound)
            self.propensity[channel] += weight * propensity
            self.propensity_square[channel] += weight * propensity * propensity
        if self._is_watched:
            self.is_noticed.set(self.is_noticed | self.run.watched())

    def _checked(self, channel: Value | int, is_sound: Variable) -> Value:
        """Return a propensity. A faulty one spoils the survey, and exact firings then report it if they meet it."""
        propensity = self._inlined.value(channel) if isinstance(channel, int) else self._channels.propensity(channel)
        is_sound.set(is_sound & (propensity >= 0) & (propensity < math.inf))
        return propensity

    def _is_balanced(self, state: Value, other: Value, edge: Value | int) -> Value:
        """Return whether the flows along an edge cancel, and its firing slows itself and speeds its reverse.

        The first fails in a driven cycle. The second rules out a second peak, between which a run would switch rarely.
        """
        onward, back = self._rate(state, edge).get(), self._rate(other, edge ^ 1).get()
        flow, slack = self._weight[state] * onward, 1 + _ROUNDING
        is_even = abs(flow - self._weight[other] * back) <= _ROUNDING * flow
        return is_even & (self._rate(other, edge) <= onward * slack) & (self._rate(state, edge ^ 1) <= back * slack)

    def _find(self, key: Value, found: Value) -> tuple[Value, Value]:
        """Return the state with this key, or -1, and its bucket. A bucket is in use only if its state points back."""
        bucket = self.k.variable((key >> (64 - _HASH_BITS)) & (2**_HASH_BITS - 1))
        with self.k.loop() as loop:
            state = self._buckets[bucket]
            is_used = (state < found) & (self._bucket[state] == bucket)
            loop.exit_if(~is_used | (self._key[state] == key))
            bucket.set((bucket + 1) & (2**_HASH_BITS - 1))
        return is_used.select(state, -1), bucket.get()

    def _insert(self, state: Value | int, bucket: Value | int, key: Operand, flow: Operand, back: Operand) -> None:
        self._buckets[bucket], self._bucket[state], self._key[state] = state, bucket, key
        self._weight[state], self._way_back[state] = flow, back

    def _extent(self, state: Value | int, slot: Value | int) -> Variable:
        return self._extents.at(state * self._slots + slot)

    def _rate(self, state: Value | int, edge: Value | int) -> Variable:
        """Return the rate at which a state is left along an edge, which is twice a slot, plus 1 if backward."""
        return self._rates.at(state * self._slots * 2 + edge)
