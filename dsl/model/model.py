"""The immutable `Model` that every reader makes and the compiler takes."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import repeat
from typing import TYPE_CHECKING, Any, Literal

from rxn.dsl.errors import Diagnostic, Position
from rxn.dsl.model.expressions import ONE, Expr
from rxn.dsl.model.space import EVERYWHERE, Placement, Space
from rxn.dsl.source import Source

if TYPE_CHECKING:
    from rxn.dsl.model.bodies import Body, BodyPlacement

MAX_REACTIONS = 5_000_000
MAX_MOLECULES = 2**52
COUNT_HINT = "a count is a whole number from 0 to 2^52; floor, ceil and max can make one"
WHOLE_TOLERANCE = 1e-6  # a count this close, relatively, to a whole number is that number
MAX_STOICHIOMETRY = 2**31 - 1
MAX_ORDER = 170  # of one reactant under mass action: 171! is no longer a float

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


@dataclass(frozen=True, slots=True)
class Defaults:
    until: float | None = None
    points: int | None = None
    runs: int | None = None
    method: str | None = None


Declaration = Parameter | Species | Formula


@dataclass(frozen=True, repr=False)
class Model:
    """A reaction network. Make one with `rxn.load` or `rxn.parse`."""

    source: Source = field(compare=False)
    name: str = field(default="", compare=False)
    parameters: tuple[Parameter, ...] = ()
    species: tuple[Species, ...] = ()
    formulas: tuple[Formula, ...] = ()
    reactions: tuple[Reaction, ...] = ()
    events: tuple[Event, ...] = ()
    volume: Expr = ONE
    defaults: Defaults = Defaults()
    warnings: tuple[Diagnostic, ...] = field(default=(), compare=False)
    volume_position: Position | None = field(default=None, compare=False)
    not_discrete: tuple[Diagnostic, ...] = field(default=(), compare=False)
    """Why only a method that takes real amounts can run this model, if that is so."""
    space: Space | None = None
    frozen: frozenset[str] = frozenset()
    """Parameters whose values are already built into the model, and so cannot be set."""
    bodies: tuple[Body, ...] = ()
    places: tuple[BodyPlacement, ...] = ()

    @cached_property
    def declarations(self) -> dict[str, Declaration]:
        everything: list[Declaration] = [*self.parameters, *self.species, *self.formulas]
        return {declared.name: declared for declared in everything}

    @property
    def sha256(self) -> str:
        """The hash that identifies this model in results, checkpoints and caches."""
        return self.source.sha256

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {len(self.species)} species, {len(self.reactions)} reactions>"

    def _repr_html_(self) -> str:
        from rxn.dsl.language.html_table import model_html

        return model_html(self)

    def __reduce__(self) -> tuple[Callable[..., Model], tuple[Any, ...]]:
        # Text is small and flat; expressions may be too deep for pickle.
        from rxn.dsl.formats import read_source

        return read_source, (self.source,)


def side(terms: Iterable[tuple[str, int]]) -> Side:
    """One side of a reaction, with each species once."""
    counts: dict[str, int] = {}
    for name, count in terms:
        counts[name] = counts.get(name, 0) + count
    return tuple(item for item in counts.items() if item[1])


def map_expressions(model: Model, change: Callable[[Expr], Expr]) -> Model:
    """`model` with `change` applied to every expression in it."""
    return replace(
        model,
        parameters=tuple(replace(p, value=change(p.value)) for p in model.parameters),
        species=tuple(replace(s, value=change(s.value)) for s in model.species),
        formulas=tuple(replace(f, value=change(f.value)) for f in model.formulas),
        reactions=tuple(replace(r, rate=change(r.rate), delay=r.delay and change(r.delay)) for r in model.reactions),
        events=tuple(
            replace(e, trigger=change(e.trigger), assignments=tuple((n, change(v)) for n, v in e.assignments))
            for e in model.events
        ),
        volume=change(model.volume),
    )
