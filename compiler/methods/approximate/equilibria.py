"""Finds the pairs of opposite channels that are in partial equilibrium (Cao, Gillespie and Petzold, 2007)."""

from collections import Counter, defaultdict

from rxn.compiler.ir import Value, subroutine
from rxn.compiler.methods.approximate.leaper import Leaper
from rxn.compiler.methods.approximate.network import box, switches_in
from rxn.compiler.methods.jacobian import Jacobian
from rxn.compiler.plan.plan import Change
from rxn.dsl.model.maths.expressions import Expr, walk

_IMBALANCE = 2
"""The two directions of a balanced pair differ by at most this many times the tolerance."""
_SEPARATION = 10
"""A pair must be this many times faster than a pair that drives it."""
_DEVIATIONS = 6
"""A threshold within this many deviations of a fast count may be crossed by its noise."""


class Equilibria:
    """The pairs of opposite channels, and which of them an implicit step may pass over.

    Channels with the same change count as one direction.

    Balance alone would also pass an unstable state, which an implicit step would hold still. So a pair must restore
    its counts well within their size, and be much faster than any other pair that drives it. Such a step also
    damps the pair's noise, so no other law or trigger may change much within that noise, and no threshold may lie in
    its tails.
    """

    def __init__(self, leaper: Leaper, slopes: Jacobian) -> None:
        self.k, self._leaper, self._slopes = leaper.k, leaper, slopes
        k, plan = self.k, leaper.network.plan
        alike: dict[Change, list[int]] = {}
        for number, channel in enumerate(plan.channels):
            alike.setdefault(tuple(sorted(channel.change)), []).append(number)
        members, changes, drivers, watched = [], [], [], []
        guards_of: defaultdict[int, set[Expr]] = defaultdict(set)
        for law, reads in zip(leaper.network.guards, leaper.network.guarded_reads.entries, strict=True):
            for species in reads:
                guards_of[species].add(law)
        for change, forward in alike.items():
            opposite = tuple((species, -by) for species, by in change)
            if opposite in alike and change < opposite:
                members.append([(channel, 1) for channel in forward] + [(channel, -1) for channel in alike[opposite]])
                changes.append(change)
                read = {index for channel, _ in members[-1] for index in plan.channels[channel].reads}
                drivers.append(sorted(index for index in read - dict(change).keys() if index < plan.counts))
                own = {plan.channels[channel].law for channel, _ in members[-1]}
                watched.append([(species, by) for species, by in change if not guards_of[species] <= own])
        self._count = len(members)
        uses = Counter(species for change in changes for species, _ in change)
        self.are_coupled = any(number > 1 for number in uses.values())
        """Whether some pairs share a species, and so may together relax more slowly than any one of them."""
        self._is_shared = k.table("shared by pairs", [int(uses[species] > 1) for species in range(plan.counts)])
        switches = [s for s in switches_in(*leaper.network.guards) if uses.keys() & _counts_in(s)]
        self._switches = leaper.network.run.expressions("switches of pairs", switches, rates=True)
        self._switch_reads = k.lists("reads of switches", [_counts_in(switch) for switch in switches])
        self._reach, self._is_near = k.array("reach of noise", plan.counts), k.array("near a switch", plan.counts)
        self._watched = k.lists("pair watched", watched, fields=2)
        self._members, self._changes = k.lists("pairs", members, fields=2), k.lists("pair changes", changes, fields=2)
        self._drivers = k.lists("pair drivers", drivers)
        self._rates, self._fastest = k.array("pair rates", self._count), k.array("fastest pairs", plan.counts)
        self.relaxation = k.array("relaxation rates", len(plan.channels))
        """The relaxation rate of each channel's pair, or 0 if the channel is in no equilibrium."""

    @subroutine()
    def find(self) -> None:
        """Emit code that fills in `relaxation` for the present propensities."""
        k = self.k
        for species in self._leaper.network.species():
            self._fastest[species] = self._reach[species] = self._is_near[species] = 0.0
        with k.range(0, self._count) as pair:
            self._rates[pair] = self._rate_if_balanced(pair)
            with self._changes.each(pair) as (species, _):
                self._fastest[species] = self._fastest[species].max(self._rates[pair])
        self._find_thresholds()
        with k.range(0, self._count) as pair:
            rate = k.variable(self._rates[pair])
            with self._changes.each(pair) as (species, _):
                rate.set((self._is_near[species] != 0).select(0.0, rate))
            with self._drivers.each(pair) as (species,):
                rate.set((self._fastest[species] * _SEPARATION > rate).select(0.0, rate))
            with self._members.each(pair) as (channel, _):
                self.relaxation[channel] = rate

    def _find_thresholds(self) -> None:
        """Emit code that marks the counts that a switch reads, if the fast counts' noise could flip it."""
        k, leaper = self.k, self._leaper
        in_reach = box(leaper.network.run.load, leaper.counts.__getitem__, self._reach.__getitem__)
        for switch in k.each(len(self._switch_reads.entries), leaper.network.is_unrolled):
            low, high, undefined = self._switches.bounds(switch, in_reach)
            with k.when((low != high) | (undefined != 0)):
                for (species,) in self._switch_reads.over(switch):
                    self._is_near[species] = 1.0

    def _rate_if_balanced(self, pair: Value) -> Value:
        """Return the pair's relaxation rate if it may be stepped implicitly, and otherwise 0."""
        k, leaper = self.k, self._leaper
        net, gross, rate, is_eligible = k.variable(0.0), k.variable(0.0), k.variable(0.0), k.variable(True)
        with self._members.each(pair) as (channel, sign):
            net += sign * leaper.propensities[channel]
            gross += leaper.propensities[channel]
            is_eligible.set(is_eligible & (leaper.critical[channel] < 0))
            for read, slope in self._slopes.of(channel):
                with self._changes.each(pair) as (species, by):
                    rate -= (species == read).select(slope * sign * by, 0.0)
        spread = k.intrinsic("sqrt", gross / (2 * rate))  # in firings, and not a number if the pair does not relax
        with self._changes.each(pair) as (species, by):
            # A product of two noisy counts has a mean that is off by their relative variance, once that is damped.
            share = (leaper.network.order(species) > 1).select(min(leaper.tolerance**0.5, 1 / 3), 1 / 3)
            is_eligible.set(is_eligible & (spread * abs(by + 0.0) < share * leaper.counts[species]))
        with self._watched.each(pair) as (species, by):
            is_eligible.set(is_eligible & (spread * abs(by + 0.0) < 2 * leaper.allowed[species]))
        is_eligible.set(is_eligible & (abs(net) <= _IMBALANCE * leaper.tolerance * gross / 2))
        with k.when(is_eligible), self._changes.each(pair) as (species, by):
            count, size = leaper.counts[species], abs(by + 0.0)
            # Other pairs add to the noise of a shared count, up to that of a Poisson law.
            noise = (spread * size).max((self._is_shared[species] != 0).select(k.intrinsic("sqrt", count * size), 0.0))
            # The count also moves to its balance, and follows its partners as slow channels change them.
            drift = abs(net) / rate * size + leaper.tolerance * count
            self._reach[species] = self._reach[species].max(_DEVIATIONS * noise + drift)
        return is_eligible.select(rate, 0.0)


def _counts_in(expression: Expr) -> list[int]:
    return [part.value for part in walk(expression) if part.op == "count"]
