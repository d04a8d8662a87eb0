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

from rxn.compiler.ir import Builder, Value
from rxn.dsl.model.maths.expressions import ONE, TIME, Expr, fold, rebuild, walk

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


class Remote(NamedTuple):
    """An unknown of another voxel, which fluxes read and change as if it followed the voxel's own."""

    unknown: int
    voxels: NDArray[np.integer]
    """For each voxel, the other one."""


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
    remotes: Sequence[Remote] = ()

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

    @cached_property
    def positions(self) -> NDArray[np.int64]:
        """Where the solver keeps what each voxel reads, as [voxel][index]: its unknowns, its clock and the remotes."""
        own = np.arange(self.size).reshape(self.voxels, self.stride)
        return np.column_stack([own, *(remote.voxels * self.stride + remote.unknown for remote in self.remotes)])

    def autonomous(self, first_total: int) -> tuple[list[Flux], list[Expr]]:
        """Return the fluxes and the triggers, with time and the totals read as unknowns."""
        if not (self.has_clock or self.totals):
            return list(self.fluxes), list(self.triggers)
        leaves = {total.leaf: Expr("count", value=index) for index, total in enumerate(self.totals, first_total)}
        leaves[TIME] = Expr("count", value=self.unknowns)
        moved = {self.unknowns + n: self.stride + n for n in range(len(self.remotes))}  # the clock comes between
        leaves |= {Expr("count", value=old): Expr("count", value=new) for old, new in moved.items()}
        fluxes = [
            Flux(
                fold(flux.rate, rebuild, leaves),
                tuple((moved.get(index, index), by) for index, by in flux.change),
                [moved.get(index, index) for index in flux.reactants],
            )
            for flux in self.fluxes
        ]
        clock = [Flux(ONE, ((self.unknowns, 1),))] * self.has_clock
        return fluxes + clock, [fold(trigger, rebuild, leaves) for trigger in self.triggers]


def positions(k: Builder, system: OdeSystem, user: str) -> Callable[[Value | int, Value | int], Value | int]:
    """Return a function that gives the position of a voxel's unknown. Totals have indices beyond the remotes."""
    count, stride = len(system.remotes), system.stride
    if not count:
        return lambda voxel, index: voxel * stride + index
    table = k.table(f"ode remotes of the {user}", system.positions[:, stride:].ravel())

    def position(voxel: Value | int, index: Value | int) -> Value | int:
        remote = k.value(index) - stride
        is_remote = (remote >= 0) & (remote < count)
        return is_remote.select(table[voxel * count + is_remote.select(remote, 0)], voxel * stride + index)

    return position
