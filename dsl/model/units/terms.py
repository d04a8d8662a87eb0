"""The algebra of dimensional analysis: what is known of a product, and how its species are read.

A species is a count, but stands for its concentration where it is set against one. Which species are read so depends
only on sums of powers over the whole product, and therefore never on the order of the factors.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Flag, auto
from typing import NamedTuple, TypeVar

from rxn.dsl.errors import Diagnostic, Position
from rxn.dsl.model.maths.expressions import Expr
from rxn.dsl.model.units.quantities import CONCENTRATION, COUNT, Dimension

Key = TypeVar("Key")


class Has(Flag):
    """The kinds of factor in a product."""

    NOTHING = 0
    NUMBER = auto()
    """A plain number, or a parameter with no unit."""
    PARAMETER = auto()
    """A parameter with no unit."""
    DIVISOR = auto()
    """Such a parameter below the line."""
    UNIT = auto()
    TIME_UNIT = auto()
    AMOUNT_RATE = auto()
    """A unit such as [mol/s]."""
    VARIABLE_POWER = auto()
    """Something with no unit, raised to a power that is not a number."""
    AMBIGUITY = auto()
    """A species that could be meant as a count or as a concentration."""


class Powers(NamedTuple):
    """The powers, beside those of the dimension, that add up when terms are multiplied."""

    counts: float = 0
    """Of species."""
    volumes: float = 0
    """Of volumes, apart from those inside a rate constant."""
    in_rates: float = 0
    """Of the concentrations inside rate constants."""
    implied_time: float = 0
    """Of the times that were given no unit, such as `time`. A plain factor may cancel them, as in `time / 10`."""
    implied_length: float = 0
    """Of coordinates, likewise."""
    raised: float = 0
    """Of the concentrations that are raised to a power that is not a number."""

    def times(self, other: Powers, power: float = 1) -> Powers:
        return Powers(*(round(mine + power * theirs, 9) for mine, theirs in zip(self, other, strict=True)))


@dataclass(frozen=True, slots=True)
class Term:
    """An expression without quantities, with what dimensional analysis knows of it.

    `dimension` and `powers` take every species as a count, but `expr` is already divided by the volume `read` times.
    """

    expr: Expr
    dimension: Dimension = COUNT
    powers: Powers = Powers()  # noqa: RUF009
    has: Has = Has.NOTHING
    read: float = 0
    species: Mapping[Expr, float] = field(default_factory=dict)
    """The power of each species."""
    compared: Mapping[tuple[Expr, bool], float] = field(default_factory=dict)
    """The power of the sums that read a species as a concentration, by the species and whether they are rates."""
    concentrations: float = 0
    """How many concentrations there are, above and below the line together."""
    fractions: frozenset[Position] = frozenset()
    """The factors that are written as `1/2 [h]`."""
    mixed_sum: Diagnostic | None = None
    """The error to give for a count that is added to a concentration, unless the sum ends as a count."""
    homes: Mapping[str, float] = field(default_factory=dict)
    """The power of the counts in each compartment, if the model has any."""
    summed: Mapping[str, float] = field(default_factory=dict)
    """The power of the sums that hold a species' concentration, as K + A does, by the species' compartment."""

    @property
    def free_counts(self) -> float:
        """The power of the species that no volume makes a concentration already, as in A / V."""
        return self.powers.counts - opposed(self.powers.counts, self._volumes)

    @property
    def amounts(self) -> float:
        """The power of all that may be read as a concentration: free species, and amounts such as 5 [molecule]."""
        return self.free_counts + (0 if Has.AMOUNT_RATE in self.has else self.dimension.amount)

    @property
    def _volumes(self) -> float:
        return round(self.powers.volumes)

    @property
    def is_plain(self) -> bool:
        """Whether this closed term has no unit, or a plain factor and units that cancel."""
        return Has.UNIT not in self.has or (Has.NUMBER in self.has and 0 in self.lengths and self.takes_time(0))

    @property
    def lengths(self) -> tuple[float, ...]:
        """The powers of length that it may have."""
        length, implied = self.dimension.length, self.powers.implied_length
        return (length, length - implied) if implied and Has.NUMBER in self.has else (length,)

    def takes_time(self, power: float) -> bool:
        """Return whether it may have this power of time."""
        slack = self.powers.implied_time if Has.NUMBER in self.has else 0
        return between(self.dimension.time - power, 0, slack)

    def concentration_left(self, in_rates: bool) -> float:
        """Return the power of the concentrations that no volume makes a count, as in K * V."""
        concentration = self.dimension.concentration - (0 if in_rates else self.powers.in_rates)
        return concentration - opposed(concentration, -self._volumes)

    def must_read(self, in_rates: bool = False) -> float:
        """Return how many species stand against a concentration, as in A / K, and so are concentrations too.

        A rate constant counts only with `in_rates`, or if the times cancel: in `on * G`, G may be a number of genes.
        """
        free = self.free_counts
        if not free:
            return 0
        apart, overall = (self.concentration_left(each) for each in (False, in_rates or not self.dimension.time))
        saturating, in_rate_sums = self._saturating(False, True), self._saturating(True)
        return opposed(free, -max(in_rate_sums + opposed(free, apart), opposed(free, overall), saturating, key=abs))

    @property
    def _opposite(self) -> float:
        """The power of all the concentrations that are across the line from the species."""
        return (self.concentrations - math.copysign(1, self.powers.counts) * self.dimension.concentration) / 2

    def _saturating(self, *are_rates: bool) -> float:
        """Return the power of the species that a sum across the line reads as concentrations, as in A / (K + A)."""
        sums = ((name, power) for (name, is_rate), power in self.compared.items() if is_rate in are_rates)
        shared = sum(opposed(self.species.get(name, 0), power) for name, power in sums)
        return math.copysign(min(abs(shared), self._opposite), shared)

    @property
    def _is_ambiguous(self) -> bool:
        """Whether a concentration could cancel either a species or another unit, as in A * K / L."""
        free, read, saturating = (
            self.free_counts,
            abs(self.must_read(in_rates=True)),
            abs(self._saturating(False, True)),
        )
        at_least = max(saturating, abs(opposed(free, self.concentration_left(in_rates=True))))
        at_most = saturating if self._volumes else min(abs(free), self._opposite)
        return not at_most <= read <= at_least

    @property
    def summed_from(self) -> frozenset[str]:
        """The compartments of the species that are part of the concentration that this term is."""
        return frozenset(name for name, power in self.summed.items() if power * self.dimension.concentration > 0)

    def times(self, other: Term, power: float, expr: Expr) -> Term:
        """Return `self * other^power`, which `expr` computes."""
        return Term(
            expr,
            self.dimension.times(other.dimension, power),
            self.powers.times(other.powers, power),
            self.has | other.has,
            self.read + power * other.read,
            _added(self.species, other.species, power),
            _added(self.compared, other.compared, power),
            self.concentrations + abs(power) * other.concentrations,
            self.fractions | other.fractions,
            self.mixed_sum or other.mixed_sum,
            _added(self.homes, other.homes, power),
            _added(self.summed, other.summed, power),
        )

    def closed(self) -> Term:
        """Return the term as one factor, in which the species that were read as concentrations stay so."""
        dimension = self.dimension.times(CONCENTRATION, self.read)
        counts, volumes, has = self.powers.counts - self.read, self.powers.volumes, self.has
        has |= Has.AMBIGUITY if self._is_ambiguous else Has.NOTHING
        is_pure = not dimension.length and not dimension.time
        if is_pure or dimension.time:  # the volumes have cancelled, or are part of a rate constant
            counts, volumes = self.free_counts - self.read, 0
        if is_pure:
            dimension = Dimension(amount=dimension.amount)
            has = has & ~(Has.UNIT | Has.TIME_UNIT) if self.species and not self.powers.implied_time else has
        in_rates = dimension.concentration if dimension.time else 0
        return replace(
            self,
            dimension=dimension,
            powers=self.powers._replace(counts=counts, volumes=volumes, in_rates=in_rates),
            has=has,
            read=0,
            species=self.species if counts == self.powers.counts else {self.expr: counts} if counts else {},
            compared={} if is_pure and self.read else self.compared,
            concentrations=abs(dimension.concentration),
            homes={name: power for name, power in self.homes.items() if power and counts},
            summed=self.summed if dimension.concentration else {},
        )


def opposed(power: float, other: float) -> float:
    """Return the part of `power` that `other` cancels, which is none if they have the same sign."""
    return math.copysign(min(abs(power), abs(other)), power) if power * other < 0 else 0


def between(value: float, a: float, b: float) -> bool:
    return min(a, b) - 1e-6 <= value <= max(a, b) + 1e-6


def _added(a: Mapping[Key, float], b: Mapping[Key, float], power: float) -> Mapping[Key, float]:
    return {**a, **{key: a.get(key, 0) + power * value for key, value in b.items()}} if b else a
