"""The equations that the solver takes: fluxes among unknowns, in one volume or in each of many voxels.

An expression reads an unknown of its own voxel through a `count` leaf, and may read `time`. Every other leaf keeps its
value until the solver is restarted.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.ir import Value
from rxn.dsl.model.expressions import ONE, TIME, Expr, fold, rebuild, walk

VoxelLoad = Callable[[Value | int, str, Any], Value]
"""Reads a leaf that is no unknown, given the voxel, the leaf's operation and its index."""


class Flux(NamedTuple):
    """A rate, and the multiple of it that each of some unknowns gains."""

    rate: Expr
    change: tuple[tuple[int, int], ...]
    reactants: Sequence[int] = ()
    """If the rate is not a number while one of these unknowns is 0, as in 0 / 0, there is no flux."""


class Transport(NamedTuple):
    """Moves one unknown along edges between voxels, at `coefficient * rates` times its amount at the source."""

    unknown: int
    coefficient: int
    """The index of a `constant` leaf."""
    sources: NDArray[np.integer]
    targets: NDArray[np.integer]
    """One past the last voxel stands for the outside."""
    rates: NDArray[np.float64]


class Total(NamedTuple):
    """The sum of one unknown over some voxels, which a trigger reads through `leaf`."""

    leaf: Expr
    unknown: int
    voxels: NDArray[np.integer]


@dataclass(frozen=True)
class OdeSystem:
    """The solver keeps the unknowns as [voxel][unknown]. Time, if anything reads it, is one more in each voxel."""

    unknowns: int
    fluxes: Sequence[Flux]
    triggers: Sequence[Expr] = ()
    """Conditions on the whole system. A step ends wherever one may change."""
    voxels: int = 1
    transports: Sequence[Transport] = ()
    totals: Sequence[Total] = ()

    @cached_property
    def has_clock(self) -> bool:
        return TIME in walk(*(flux.rate for flux in self.fluxes), *self.triggers)

    @property
    def stride(self) -> int:
        """The unknowns of one voxel, with its clock."""
        return self.unknowns + self.has_clock

    @property
    def size(self) -> int:
        return self.voxels * self.stride

    def autonomous(self, first_total: int) -> tuple[list[Flux], list[Expr]]:
        """Return the fluxes and the triggers, with time and the totals read as unknowns."""
        if not (self.has_clock or self.totals):
            return list(self.fluxes), list(self.triggers)
        leaves = {total.leaf: Expr("count", value=index) for index, total in enumerate(self.totals, first_total)}
        leaves[TIME] = Expr("count", value=self.unknowns)
        fluxes = [flux._replace(rate=fold(flux.rate, rebuild, leaves)) for flux in self.fluxes]
        clock = [Flux(ONE, ((self.unknowns, 1),))] * self.has_clock
        return fluxes + clock, [fold(trigger, rebuild, leaves) for trigger in self.triggers]
