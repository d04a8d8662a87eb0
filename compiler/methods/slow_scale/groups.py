"""The groups of fast pairs in a run: forms them, averages over them, draws their counts, and dissolves them.

A pair that keeps firing is tried as a group, with the fast pairs that it is tied to. A group is tested again whenever
one of its inputs changes. Once it fails, its pairs fire one at a time, so transients are exact.
"""

from collections.abc import Callable, Iterator

import numpy as np

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import FLAG, INT, Value, Variable, subroutine
from rxn.compiler.ir.elementary import exp
from rxn.compiler.methods.channels import Channels
from rxn.compiler.methods.slow_scale.pairs import Ties, transposed
from rxn.compiler.methods.slow_scale.separation import Separation
from rxn.compiler.methods.slow_scale.survey import MAX_MEMBERS, MAX_STATES, Survey
from rxn.compiler.structures.roster import Roster
from rxn.compiler.structures.sum_tree import SumTree

RELAXATIONS = 7
"""A group forgets its counts in this many relaxation times. Nearer than that to a sample or an event, it fires."""
_FIRST_PATIENCE = 4
"""The firings of a pair before it is tried as a group. This doubles with each failure."""
_STATE_COST = 3
"""The firings that cost as much as one state of a survey."""
_FIRST_CREDIT, _CREDIT_PER_FIRING = 500.0, 0.5 / _STATE_COST
"""The states that failed tries may survey, which keeps their cost to about half that of the firings."""


class Groups:
    """Keeps the `slow` propensities of fast pairs at 0, and those of their readers at the mean.

    A group is known by one of its pairs, its leader. `update` gives a channel its propensity in the present state.
    """

    def __init__(
        self, run: Run, channels: Channels, ties: Ties, slow: SumTree, update: Callable[[Value], None], tolerance: float
    ) -> None:
        self.k, self.run, self._channels, self._ties = run.k, run, channels, ties
        self._slow, self._update, self._size = slow, update, len(ties.pairs)
        k, size = self.k, self._size
        self._survey = Survey(run, channels, ties)
        self._separation = Separation(self._survey, slow, ties, tolerance)
        self._readers, self._neighbours = k.lists("pair readers", ties.readers), k.lists("ties", ties.neighbours())
        self._dependents, self._disturbed = k.lists("inputs", ties.dependents()), k.lists("disturbs", ties.disturbed())
        self._disturbers = k.lists("disturbers", transposed(self._disturbed.entries, size))
        pair_of = {channel: number for number, pair in enumerate(ties.pairs) for channel in pair.channels}
        self._pair_of = k.table("pair of channel", [pair_of.get(channel, -1) for channel in range(channels.count)])
        self._is_fast, self._leader, self._firings, self._patience, self._states = (
            k.array(f"pair {name}", size, np.int64) for name in ("is fast", "leader", "firings", "patience", "states")
        )
        self._relaxation, self._firing_rate, self._drawn_at = (
            k.array(f"group {name}", size) for name in ("relaxation", "firing rate", "drawn at")
        )
        self._outdated = Roster(k, "outdated groups", size)
        self._surveyed, self._nominee = k.scalar("surveyed group", np.int64), k.scalar("nominee", np.int64)
        self._credit, self._horizon = k.scalar("credit"), k.scalar("horizon of groups")
        self.skipped = k.scalar("skipped firings")
        """The expected number of the firings that have been averaged over."""

    def start(self) -> None:
        with self.k.range(0, self._size) as pair:
            self._is_fast[pair] = self._firings[pair] = 0
            self._leader[pair], self._patience[pair] = -1, _FIRST_PATIENCE
        self._outdated.clear()
        self._surveyed.set(-1)
        self._nominee.set(-1)
        self._credit.set(_FIRST_CREDIT)

    def changed(self, variable: Value) -> None:
        """Emit code that marks the groups that depend on a variable, whose counts must have been drawn."""
        with self._dependents.each(variable) as (pair,), self.k.when(self._leader[pair] >= 0):
            self._outdated.add(self._leader[pair])

    def resume(self) -> None:
        if self._ties.is_watched:  # the driver does not report what triggers remember
            for leader in self._leaders():
                self._outdated.add(leader)

    def before_firing(self, channel: Value) -> None:
        """Emit code that draws the counts that a firing disturbs, and nominates a pair that has fired often."""
        k, pair = self.k, self._pair_of[channel]
        with self._disturbed.each(channel) as (other,):
            leader = self._leader[other]
            with k.when(leader >= 0), k.when(~self._outdated.has(leader)):
                self._draw(leader, channel)
                self._outdated.add(leader)
        self._credit += _CREDIT_PER_FIRING
        with k.when(pair >= 0):
            self._firings[pair] += 1
            self._nominee.set((self._firings[pair] >= self._patience[pair]).select(pair, -1))

    @subroutine()
    def draw_all(self) -> None:
        """Emit code that gives every group counts for the present time, for the driver to read."""
        for leader in self._leaders():
            with self.k.when(self._drawn_at[leader] < self.run.time):
                self._draw(leader, -1)

    def review(self) -> None:
        """Emit code that brings the groups, and so the slow propensities, up to date."""
        k, run, outdated = self.k, self.run, self._outdated
        with k.when(self._horizon != run.horizon):
            self._horizon.set(run.horizon)
            for leader in self._leaders():
                with k.when(RELAXATIONS * self._relaxation[leader] > run.horizon - run.time):
                    outdated.add(leader)
        with k.when(outdated.count > 0):
            for group in outdated:
                self._gather(group)
                with k.when(~self._average(group, MAX_STATES, 0)):
                    self._dissolve()
            outdated.clear()
        with k.when(self._nominee >= 0, rarely=True):
            self._try_group(self._nominee.get())
            self._nominee.set(-1)

    @subroutine()
    def _try_group(self, seed: Value) -> None:
        """Emit code that tries a group around a pair, and adds the busiest pair beside it for as long as that fails."""
        k, survey = self.k, self._survey
        absorbed, newcomer = k.variable(0), k.variable(seed)
        self._firings[seed] = 0
        self._patience[seed] *= 2
        with k.when(self._credit <= 0):
            k.leave()
        with k.loop() as loop:
            self._admit(newcomer, absorbed)
            self._gather(seed)
            with k.when(self._average(seed, self._credit.min(float(MAX_STATES)).to(INT), absorbed)):
                self._credit += survey.size
                for pair in survey.members:
                    self._firings[pair], self._patience[pair] = 0, _FIRST_PATIENCE
                k.leave()
            self._credit -= survey.size + survey.readers.count
            newcomer.set(-1)
            loop.exit_if((self._surveyed < 0) | (self._credit <= 0))
            busiest = k.variable(0.0)
            for pair in survey.members:
                with self._disturbers.each(pair) as (channel,):
                    with k.when((self._pair_of[channel] >= 0) & (self._slow[channel] > busiest)):
                        busiest.set(self._slow[channel])
                        newcomer.set(self._pair_of[channel])
            loop.exit_if(newcomer < 0)
        self._dissolve()

    def _admit(self, pair: Value, absorbed: Variable) -> None:
        """Emit code that makes a pair fast. The groups tied to it lose their leaders, and add to `absorbed` states."""
        with self._neighbours.each(pair) as (other,), self.k.when(self._leader[other] >= 0):
            absorbed += self._states[self._leader[other]]
            self._draw(self._leader[other], -1)
            for member in self._survey.members:
                self._leader[member] = -1
        self._is_fast[pair] = 1
        self._surveyed.set(-1)

    @subroutine()
    def _gather(self, leader: Value) -> None:
        """Emit code that gives the survey the fast pairs that are tied to `leader`, and the channels that read them."""
        k, members, readers = self.k, self._survey.members, self._survey.readers
        with k.when(self._surveyed == leader):
            k.leave()
        self._surveyed.set(-1)
        members.clear()
        readers.clear()
        members.add(leader)
        position = k.variable(0)
        with k.loop() as loop:
            with self._neighbours.each(members.items[position]) as (other,), k.when(self._is_fast[other] != 0):
                members.add(other)
            with self._readers.each(members.items[position]) as (channel,):
                pair = self._pair_of[channel]
                with k.when((pair < 0) | (self._is_fast[pair.max(0)] == 0)):
                    readers.add(channel)
            position += 1
            loop.exit_if(position == members.count)
        self.run.spend(10 * (members.count + readers.count))

    @subroutine(FLAG)
    def _average(self, leader: Value, limit: Value, absorbed: Value) -> Value:
        """Survey the gathered group, and return whether averaging over it is both accurate and cheaper than firing.

        If it takes in groups of `absorbed` states, a firing of `leader` would otherwise cost a survey of those.
        """
        k, run, survey, separation = self.k, self.run, self._survey, self._separation
        self._surveyed.set(-1)
        with k.when(survey.members.count > MAX_MEMBERS):
            survey.size.set(0)
            k.leave(False)
        for species, _ in survey.species():
            survey.origin[species] = run.values[species]
        is_sound = survey.explore(limit) & (survey.is_noticed == 0)
        survey.move_to(0)
        with k.when(~is_sound):
            k.leave(False)
        self._surveyed.set(leader)
        for channel in self._own_channels():
            with k.when(self._slow[channel] != 0):
                self._slow[channel] = 0.0
        for reader in survey.readers:
            self._slow[k.value(reader)] = survey.propensity[reader] / survey.total
        is_apart, left = separation.holds(), run.horizon - run.time
        saved = (absorbed > 0).select(2 * survey.flux[leader] / survey.total * absorbed, separation.firing_rate)
        pays = saved > _STATE_COST * survey.size * (self._disturbance() + 1 / left)
        with k.when(~(is_apart & pays & (RELAXATIONS * separation.relaxation <= left))):
            k.leave(False)
        for pair in survey.members:
            self._leader[pair] = leader
        self._relaxation[leader], self._firing_rate[leader] = separation.relaxation, separation.firing_rate
        self._drawn_at[leader], self._states[leader] = run.time, survey.size
        return k.value(True)

    @subroutine()
    def _dissolve(self) -> None:
        """Emit code that lets the gathered pairs fire one at a time again."""
        self._surveyed.set(-1)
        for pair in self._survey.members:
            self._is_fast[pair], self._leader[pair] = 0, -1
        for channel in self._own_channels():
            self._update(channel)
        for reader in self._survey.readers:
            self._update(self.k.value(reader))

    @subroutine()
    def _draw(self, leader: Value, channel: Value) -> None:
        """Emit code that draws a group's counts as a firing of `channel` finds them, or as a sample does for -1.

        The counts that were drawn last are kept with the probability that the group has not yet forgotten them.
        """
        k, run, survey = self.k, self.run, self._survey
        elapsed = run.time - self._drawn_at[leader]
        self._drawn_at[leader] = run.time
        self.skipped += self._firing_rate[leader] * elapsed
        self._gather(leader)
        reader = ((channel >= 0) & survey.readers.has(channel.max(0))).select(channel, -1)
        with k.when(elapsed < 3 * RELAXATIONS * self._relaxation[leader]):
            memory = exp(-elapsed / self._relaxation[leader])
            kept, fresh = k.variable(memory), k.variable(1 - memory)
            with k.when(reader >= 0):
                kept *= self._channels.propensity(reader)
                fresh *= self._slow[reader]
            with k.when(run.random.uniform() * (kept + fresh) < kept):
                k.leave()
        with k.when(self._surveyed != leader):  # the survey holds one group, so this one's is made again
            survey.explore(MAX_STATES)
            self._surveyed.set(leader)
        survey.draw(reader)

    def _disturbance(self) -> Value:
        """Return about the rate of the slow firings after which the gathered group must be surveyed again."""
        highest = self.k.variable(0.0)
        for pair in self._survey.members:
            rate = self.k.variable(0.0)
            with self._disturbers.each(pair) as (channel,):
                rate += self._slow[channel]
            highest.set(highest.max(rate))
        return highest.get()

    def _leaders(self) -> Iterator[Value]:
        with self.k.range(0, self._size) as pair, self.k.when(self._leader[pair] == pair):
            yield pair

    def _own_channels(self) -> Iterator[Value]:
        for pair in self._survey.members:
            for way in (0, 1):
                for (channel,) in self._survey.directions.over(2 * pair + way):
                    yield self.k.value(channel)
