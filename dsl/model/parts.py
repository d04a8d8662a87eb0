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
    """A named value that may be set for a run, and that only events change during one."""

    name: str
    value: Expr
    unit: str = field(default="", compare=False)
    """The unit of `value`, if it was written with a unit."""
    position: Position | None = field(default=None, compare=False)


@dataclass(frozen=True, slots=True)
class Species:
    """A kind of molecule. Reactions do not change the amount of a `fixed` one."""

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
    """One direction of a reaction. With a `delay`, its products appear that long after it fires."""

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
        """The net change that one firing makes to each species, without those that are 0."""
        net = dict(self.products)
        for name, needed in self.reactants:
            net[name] = net.get(name, 0) - needed
        return {name: by for name, by in net.items() if by}


@dataclass(frozen=True, slots=True)
class Event:
    """Assignments, or a stop, at a time or on a condition. Events of one instant fire in the model's order."""

    kind: Literal["at", "every", "when", "stop"]
    trigger: Expr
    """A time, a period or a condition."""
    assignments: tuple[tuple[str, Expr], ...] = ()
    skip_start: bool = False
    """Whether a condition that already holds at the start does not count as having turned true."""
    trigger_values: bool = False
    """Whether right sides read the state in which the condition turned true, before any event changed it."""
    cancellable: bool = False
    """Whether the event is cancelled if an earlier one of the same instant makes the condition false."""
    position: Position | None = field(default=None, compare=False)
    placements: tuple[Placement, ...] = ()
    """The placement of each assignment, or none if every assignment is to the whole space."""

    @property
    def placed(self) -> Iterable[tuple[tuple[str, Expr], Placement]]:
        """The assignments, each with its placement."""
        return zip(self.assignments, self.placements or repeat(EVERYWHERE), strict=False)


def side(terms: Iterable[tuple[str, int]]) -> Side:
    """Return one side of a reaction, with each species once."""
    counts: dict[str, int] = {}
    for name, count in terms:
        counts[name] = counts.get(name, 0) + count
    return tuple(item for item in counts.items() if item[1])
