"""The parts of a reaction network: parameters, species, formulas, reactions and events."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import repeat
from typing import Literal

from rxn.dsl.errors import Position
from rxn.dsl.model.expressions import Expr
from rxn.dsl.model.space import EVERYWHERE, Placement

Side = tuple[tuple[str, int], ...]
EVENT_OPTIONS = ("skip_start", "trigger_values", "cancellable")


@dataclass(frozen=True, slots=True)
class Parameter:
    name: str
    value: Expr
    unit: str = field(default="", compare=False)
    """What `value` is measured in, if it was written with a unit."""
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Species:
    name: str
    value: Expr
    """The initial amount. Other species in it stand for their own initial amounts."""
    fixed: bool = False
    rounded: bool = False
    """Whether discrete methods round a fraction that is given or assigned, and do not refuse it."""
    position: Position | None = field(default=None, compare=False)
    placement: Placement = EVERYWHERE


@dataclass(frozen=True, slots=True)
class Formula:
    """A named expression of the state and time: `let`, or `observe` if it is recorded."""

    name: str
    value: Expr
    observed: bool = False
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Reaction:
    reactants: Side
    products: Side
    rate: Expr
    mass_action: bool = True
    """Whether `rate` is a rate constant (`->`) and not the whole propensity (`=>`)."""
    label: str = ""
    delay: Expr | None = None
    position: Position | None = field(default=None, compare=False)
    region: str = ""

    @property
    def order(self) -> int:
        return sum(count for _, count in self.reactants)

    @property
    def change(self) -> dict[str, int]:
        """What a firing adds to each species that it changes."""
        net = dict(self.products)
        for name, needed in self.reactants:
            net[name] = net.get(name, 0) - needed
        return {name: by for name, by in net.items() if by}


@dataclass(frozen=True, slots=True)
class Event:
    """Events that fall on one instant take place one by one, the earliest in the model first."""

    kind: Literal["at", "every", "when", "stop"]
    trigger: Expr
    """A time, a period or a condition."""
    assignments: tuple[tuple[str, Expr], ...] = ()
    skip_start: bool = False
    """A condition that already holds at the start does not count as having turned true."""
    trigger_values: bool = False
    """Right sides read the state in which the condition turned true, not the one that earlier events left."""
    cancellable: bool = False
    """An earlier event of the same instant that makes the condition false cancels this one."""
    position: Position | None = field(default=None, compare=False)
    placements: tuple[Placement, ...] = ()
    """One for each assignment, or none if no assignment has any."""

    @property
    def placed(self) -> Iterable[tuple[tuple[str, Expr], Placement]]:
        return zip(self.assignments, self.placements or repeat(EVERYWHERE), strict=False)


def side(terms: Iterable[tuple[str, int]]) -> Side:
    """One side of a reaction, with each species once."""
    counts: dict[str, int] = {}
    for name, count in terms:
        counts[name] = counts.get(name, 0) + count
    return tuple(item for item in counts.items() if item[1])
