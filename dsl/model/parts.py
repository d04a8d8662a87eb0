"""The parts of a reaction network: parameters, species, variables, formulas, reactions and events."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import repeat
from typing import Literal

from rxn.dsl.errors import Position
from rxn.dsl.model.maths.expressions import ZERO, Expr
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
    compartment: str = ""
    is_counter: bool = False
    """Whether the compiler has added it to count firings. It is never delayed, divided, set or recorded by default."""
    membrane: str = ""
    """The membrane that it lives on, if it is a surface species."""


@dataclass(frozen=True, slots=True)
class ContinuousVariable:
    """A real number that follows a differential equation between firings, and that events may set."""

    name: str
    value: Expr
    """The initial value. Species and other variables in it stand for their own initial values."""
    derivative: Expr = ZERO
    unit: str = field(default="", compare=False)
    """The unit of `value`, if it was written with a unit."""
    position: Position | None = field(default=None, compare=False)
    derivative_position: Position | None = field(default=None, compare=False)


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
    compartment: str = ""
    """The compartment whose volume the rate uses, if the reaction names one."""
    bursts: tuple[tuple[str, Expr], ...] = ()
    """More products, each with a coefficient that is evaluated in the state just before each firing."""
    is_net: bool = False
    """Whether the law may be a net rate, so that a negative value is a fault even where the reactants are missing."""

    @property
    def order(self) -> int:
        return sum(count for _, count in self.reactants)

    @property
    def change(self) -> dict[str, int]:
        """The net change that one firing makes to each species, without `bursts` and without zeros."""
        net = dict(self.products)
        for name, needed in self.reactants:
            net[name] = net.get(name, 0) - needed
        return net if all(net.values()) else {name: by for name, by in net.items() if by}

    def map(self, change: Callable[[Expr], Expr]) -> "Reaction":
        """Return this reaction with `change` applied to each of its expressions."""
        bursts = tuple((name, change(size)) for name, size in self.bursts)
        return replace(self, rate=change(self.rate), delay=self.delay and change(self.delay), bursts=bursts)


@dataclass(frozen=True, slots=True)
class Division:
    """A cell's division, after which a run follows one daughter.

    Each molecule, and each delayed product, stays with the probability `share`, unless its species is fixed or `kept`.
    """

    share: Expr
    kept: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Event:
    """Assignments, a division, a stop or a warning, at a time or on a condition.

    Events that are due at one instant take place one by one: those with a priority first, from the highest down and at
    random among equals, and then the rest in the order of the model.
    """

    kind: Literal["at", "every", "when", "stop"]
    trigger: Expr
    """A time, a period or a condition."""
    assignments: tuple[tuple[str, Expr], ...] = ()
    skip_start: bool = False
    """Whether a condition that already holds at the start does not count as having turned true."""
    trigger_values: bool = False
    """Whether right sides read the state in which the condition turned true, before any event changed it."""
    cancellable: bool = False
    """Whether the event is cancelled if its condition turns false before it takes place."""
    position: Position | None = field(default=None, compare=False)
    placements: tuple[Placement, ...] = ()
    """The placement of each assignment, or none if every assignment is to the whole space."""
    delay: Expr | None = None
    """The wait before the event takes place, evaluated when the condition turns true."""
    priority: Expr | None = None
    """The rank among the events that are due, evaluated anew each time one of them is chosen."""
    warning: str = ""
    """What to tell the user when the event takes place. `warn when` has this in place of assignments."""
    division: Division | None = None
    """Its share is evaluated with the right sides, and the assignments override what it leaves."""

    @property
    def timing(self) -> list[Expr]:
        """The expressions that say when the event takes place: its trigger, and any delay and priority."""
        return list(filter(None, (self.trigger, self.delay, self.priority)))

    def map(self, change: Callable[[Expr], Expr]) -> "Event":
        """Return this event with `change` applied to each of its expressions."""
        return replace(
            self,
            trigger=change(self.trigger),
            assignments=tuple((name, change(value)) for name, value in self.assignments),
            delay=self.delay and change(self.delay),
            priority=self.priority and change(self.priority),
            division=self.division and replace(self.division, share=change(self.division.share)),
        )

    @property
    def placed(self) -> Iterable[tuple[tuple[str, Expr], Placement]]:
        """The assignments, each with its placement."""
        return zip(self.assignments, self.placements or repeat(EVERYWHERE), strict=False)


def warning_event(condition: Expr, message: str, position: Position | None) -> Event:
    """Return the event of `warn when`. It is cancellable, so a state that other events mend at once does not count."""
    return Event("when", condition, cancellable=True, position=position, warning=message)


def side(terms: Iterable[tuple[str, int]]) -> Side:
    """Return one side of a reaction, with each species once."""
    counts: dict[str, int] = {}
    for name, count in terms:
        counts[name] = counts.get(name, 0) + count
    return tuple(item for item in counts.items() if item[1])
