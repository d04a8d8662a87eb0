"""Bodies as generated code sees them.

A body is a row of *features*: its kind, whether it exists, its coordinates, and the counts of its species. Every
expression is known by its number in `BodiesPlan.expressions`, where the leaf `count` is a feature.
"""

from dataclasses import dataclass
from typing import NamedTuple

from rxn.dsl.errors import Position
from rxn.dsl.model.maths.expressions import Expr

KIND, EXISTS, CENTRE = range(3)
NONE = -1
MAX_RULE_CHAIN = 100_000
"""The most rules that one body may carry out at one instant."""


class Fault(NamedTuple):
    """The error to report if the expression with the same index has an invalid value, for which `{value}` stands."""

    message: str
    position: Position | None
    hint: str = ""


class BodyChannel(NamedTuple):
    """A step or a reaction of a body."""

    law: int
    """The index of its propensity. The next index is the fault for a count that grows too large."""
    change: tuple[tuple[int, int], ...] = ()


class Effect(NamedTuple):
    """An action of a rule: it sets a feature, or releases molecules of a species of the space."""

    target: int
    amount: int
    is_rounded: bool = False


class PlannedRule(NamedTuple):
    """A `Rule` in which expressions, species and kinds are indices."""

    condition: int
    probability: int
    molecule: int
    product: int
    """What the molecule is afterwards; `NONE` if it is absorbed."""
    successor: int
    """`NONE` if the body stays as it is, and one past the last kind if it vanishes."""
    no_room: int
    """The index of the fault for a body that has no room to grow or to release molecules."""
    assignments: tuple[Effect, ...]
    releases: tuple[Effect, ...]


class Kind(NamedTuple):
    name: str
    radius: float
    contents: tuple[Effect, ...]
    channels: tuple[BodyChannel, ...]
    """The first channel is the Brownian step, and the others are reactions."""
    rules: range


class PlannedPlacement(NamedTuple):
    """A `place` statement, which creates `bodies` bodies, numbered from `first`."""

    kind: int
    first: int
    bodies: int
    region: str
    point: int
    """The index of the first coordinate's expression, which the others follow; `NONE` for a random position."""
    no_room: int


class BodyTotal(NamedTuple):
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
    """In the order in which they are carried out."""
    totals: tuple[BodyTotal, ...]
    expressions: tuple[Expr, ...]
    faults: tuple[Fault, ...]
    witness: int
    """The auxiliary that holds what a fault's message needs: the invalid value, or 1 + the voxel of a sub-cell."""
    axes: int
    depth: int
    blocks: int
    """The most voxels that can be split at once."""

    @property
    def parts(self) -> int:
        """The number of sub-cells in one voxel."""
        return int(self.depth**self.axes)

    @property
    def coordinates(self) -> range:
        return range(CENTRE, CENTRE + self.axes)
