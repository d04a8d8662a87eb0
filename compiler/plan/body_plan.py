"""Bodies as generated code sees them.

A body is a row of *features*: its kind, whether it exists, its coordinates, and the counts of its species. Every
expression is known by its number in `BodiesPlan.expressions`, where the leaf `count` is a feature.
"""

from dataclasses import dataclass
from typing import NamedTuple

from rxn.dsl.errors import Position
from rxn.dsl.model.expressions import Expr

KIND, EXISTS, CENTRE = range(3)
NONE = -1
LONGEST_CHAIN = 100_000
"""Of one body's rules at one instant."""


class Fault(NamedTuple):
    """What to say if the expression of the same number has an unfit value, which `{value}` stands for."""

    message: str
    position: Position | None
    hint: str = ""


class BodyChannel(NamedTuple):
    law: int
    """The next number is the fault of a count that grows too large."""
    change: tuple[tuple[int, int], ...] = ()


class Effect(NamedTuple):
    """Sets a feature, or releases molecules of a species of the space."""

    target: int
    amount: int
    is_rounded: bool = False


class PlannedRule(NamedTuple):
    condition: int
    probability: int
    molecule: int
    product: int
    """What the molecule is afterwards; `NONE` if it is absorbed."""
    successor: int
    """`NONE` if the body stays as it is, and one past the last kind if it vanishes."""
    no_room: int
    """A fault."""
    assignments: tuple[Effect, ...]
    releases: tuple[Effect, ...]


class Kind(NamedTuple):
    name: str
    radius: float
    contents: tuple[Effect, ...]
    channels: tuple[BodyChannel, ...]
    """The first is a step."""
    rules: range


class PlannedPlacement(NamedTuple):
    kind: int
    first: int
    bodies: int
    region: str
    point: int
    """Its first coordinate, which the others follow; `NONE` for a random one."""
    no_room: int


class Census(NamedTuple):
    """An auxiliary that sums a feature over the bodies of a kind."""

    value: int
    kind: int
    feature: int


@dataclass(frozen=True)
class BodiesPlan:
    count: int
    features: tuple[str, ...]
    kinds: tuple[Kind, ...]
    rules: tuple[PlannedRule, ...]
    placements: tuple[PlannedPlacement, ...]
    """In the order in which they are made."""
    census: tuple[Census, ...]
    expressions: tuple[Expr, ...]
    faults: tuple[Fault, ...]
    witness: int
    """The auxiliary that holds what a fault's message needs: the unfit value, or 1 + the voxel of a sub-cell."""
    axes: int
    depth: int
    blocks: int
    """The most voxels that can be split at once."""

    @property
    def parts(self) -> int:
        """The sub-cells of one voxel."""
        return int(self.depth**self.axes)

    @property
    def coordinates(self) -> range:
        return range(CENTRE, CENTRE + self.axes)
