"""Bodies, as they are written: large particles that take up room and have their own chemistry."""

from dataclasses import dataclass, field

from rxn.dsl.errors import Position
from rxn.dsl.model.maths.expressions import ONE, ZERO, Expr
from rxn.dsl.model.parts import Reaction, Species

MAX_BODIES = 1_000_000


def content(name: str) -> Expr:
    """Return the leaf for the count of a species inside a body."""
    return Expr("content", value=name)


ITSELF = content("")
"""A leaf that is 1 in each body, so that its total over a kind is the number of those bodies."""


@dataclass(frozen=True)
class Rule:
    """What a body does when a molecule touches it or, with no `molecule`, when the condition turns true."""

    condition: Expr
    molecule: str = ""
    probability: Expr = ONE
    assignments: tuple[tuple[str, Expr], ...] = ()
    absorbs: bool = False
    product: str = ""
    """What the molecule is converted to."""
    releases: tuple[tuple[str, Expr], ...] = ()
    vanishes: bool = False
    successor: str = ""
    """The kind that the body becomes."""
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True)
class Body:
    """A kind of body."""

    name: str
    radius: Expr
    diffusion: Expr = ZERO
    volume: Expr | None = None
    """The volume in which its reactions take place, if that is not its disc or sphere."""
    species: tuple[Species, ...] = ()
    reactions: tuple[Reaction, ...] = ()
    rules: tuple[Rule, ...] = ()
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True)
class BodyPlacement:
    """Bodies that a run starts with: at random in a region, or one at a point."""

    kind: str
    count: int = 1
    region: str = ""
    point: tuple[Expr, ...] = ()
    position: Position | None = field(default=None, compare=False)
