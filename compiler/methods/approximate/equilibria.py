"""Finds the pairs of opposite channels that are in partial equilibrium (Cao, Gillespie and Petzold, 2007)."""

from collections import defaultdict

from rxn.compiler.ir import Value, subroutine
from rxn.compiler.methods.approximate.leaper import Leaper
from rxn.compiler.methods.jacobian import Jacobian
from rxn.compiler.plan.plan import Change
from rxn.dsl.model.expressions import Expr

_IMBALANCE = 2
"""The two directions of a balanced pair differ by at most this many times the tolerance."""
_SEPARATION = 10
"""A pair must be this many times faster than a pair that drives it."""


class Equilibria:
    """The pairs of opposite channels, and which of them an implicit step may pass over.

    Channels with the same change count as one direction.

    Balance alone would also pass an unstable state, which an implicit step would hold still. So a pair must restore
    its counts well within their size, and be much faster than any other pair that drives it. Such a step also
    damps the pair's noise, so no other law or trigger may change much within that noise.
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
            self._fastest[species] = 0.0
        with k.range(0, self._count) as pair:
            self._rates[pair] = self._rate_if_balanced(pair)
            with self._changes.each(pair) as (species, _):
                self._fastest[species] = self._fastest[species].max(self._rates[pair])
        with k.range(0, self._count) as pair:
            rate = k.variable(self._rates[pair])
            with self._drivers.each(pair) as (species,):
                rate.set((self._fastest[species] * _SEPARATION > rate).select(0.0, rate))
            with self._members.each(pair) as (channel, _):
                self.relaxation[channel] = rate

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
            is_eligible.set(is_eligible & (3 * spread * abs(by + 0.0) < leaper.counts[species]))
        with self._watched.each(pair) as (species, by):
            is_eligible.set(is_eligible & (spread * abs(by + 0.0) < 2 * leaper.allowed[species]))
        return (is_eligible & (abs(net) <= _IMBALANCE * leaper.tolerance * gross / 2)).select(rate, 0.0)
