"""The `Plan`: a model as the driver and the methods see it.

A run's numbers are one array of *values*: counts, then the driver's auxiliaries, then constants. Expressions
reach them through the leaves `count`, `auxiliary` and `constant`, each of which holds an index.

In space, `count` is the count in one voxel, `property` is a column of the table of what differs between voxels, and
a species' total is an auxiliary. The patch of a membrane is a voxel too, and reaches the counts beside it by a `Link`.

Continuous variables are the first auxiliaries. Their leaf is `continuous`, or under the rate equations `count`.

A method sees only *channels*, which neither wait nor depend on time. Where a reaction does, or has a burst, its
channel just raises the `signal`, and the driver does the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, IntEnum, auto
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.plan.spatial.body_plan import BodiesPlan
from rxn.compiler.plan.tabulated import PlannedInput
from rxn.compiler.space.geometry import Geometry
from rxn.dsl.errors import Diagnostic, Position, error_at
from rxn.dsl.model.maths.expressions import ONE, ZERO, Expr, product, walk
from rxn.dsl.model.model import Event, Model

Change = tuple[tuple[int, int], ...]
"""Indices of values, and what is added to each."""


class Semantics(Enum):
    """What the amounts of species are: whole counts, or the real amounts of the Langevin or rate equations."""

    DISCRETE = auto()
    LANGEVIN = auto()
    """Amounts are real, and never negative."""
    DETERMINISTIC = auto()
    """Amounts and laws are any reals, and laws read `time` themselves."""


def count(index: int) -> Expr:
    return Expr("count", value=index)


def auxiliary(index: int) -> Expr:
    return Expr("auxiliary", value=index)


def constant(index: int) -> Expr:
    return Expr("constant", value=index)


def continuous(index: int) -> Expr:
    """Return the leaf for an auxiliary that changes between firings, and that no channel may therefore read."""
    return Expr("continuous", value=index)


class Channel(NamedTuple):
    """A way in which the state changes. Its propensity is mass action of order 2 at most, or else any `law`."""

    reaction: int
    change: Change
    rate: int = -1
    """The index of the constant that multiplies `factors`."""
    factors: tuple[int, ...] = ()
    """Indices of counts. One that stands twice means x (x - 1)."""
    law: Expr | None = None

    @property
    def propensity(self) -> Expr:
        taken = (count(index) - self.factors[:n].count(index) for n, index in enumerate(self.factors))
        return self.law or product([constant(self.rate), *taken])

    @property
    def reads(self) -> list[int]:
        """The values, other than constants, that the propensity depends on."""
        if self.law is None:
            return list(dict.fromkeys(self.factors))
        return [part.value for part in walk(self.law) if part.op in ("count", "auxiliary")]


class DeferredFiring(NamedTuple):
    """What the driver does when a channel raises the signal to this entry's number, counted from 1."""

    reaction: int
    chance: Expr
    """The probability that the reaction fires at all. It is NaN if the rate is invalid."""
    now: Change
    delay: Expr = ZERO
    later: Change = ()
    bursts: tuple[tuple[int, Expr], ...] = ()
    """Species, and how many of each a firing makes. With a delay they are drawn at the firing, and come `later`."""

    @property
    def waits(self) -> bool:
        """Whether a firing leaves something in the queue of delayed reactions."""
        return self.delay is not ZERO and bool(self.later or self.bursts)


class DrawSite(NamedTuple):
    """One call of a distribution in the model."""

    distribution: str
    position: Position | None
    is_kept: bool
    """Whether it is in a declaration, and so is drawn once for a run and all its stages."""


class StartStep(NamedTuple):
    """A value that the kernel computes as a run starts, and what must hold once it is stored."""

    target: int
    value: Expr
    holds: Expr = ONE
    message: str = ""
    position: Position | None = None
    hint: str = ""


class Randomness(NamedTuple):
    """What a plan needs for draws and bursts; see `rxn.compiler.plan.draws`."""

    sites: tuple[DrawSite, ...] = ()
    first_draw: int = -1
    """The index of the value that holds the last draw of site 0. The others follow."""
    witness: int = -1
    """The index of two values in which the kernel leaves the numbers that an error message needs."""
    steps: tuple[StartStep, ...] = ()
    kept: tuple[int, ...] = ()
    """The indices of the values from which the steps can be taken again with no new draw."""
    names: frozenset[str] = frozenset()
    """The declarations whose initial values depend on a draw, which the runtime therefore does not know."""


ANYWHERE = -1
"""In place of a region, which is otherwise a column of voxel properties."""


class VoxelAmount(NamedTuple):
    """An amount of a species that is given to each voxel of a region."""

    species: int
    amount: Expr
    region: int


class Jump(NamedTuple):
    """The diffusion of a species within a region. A jump happens only if it also ends in the region."""

    species: int
    diffusivity: int
    region: int
    rate: Expr
    """The rate at which one molecule tries to leave its voxel."""


class Link(NamedTuple):
    """An index that, in a patch's counts and changes, stands for a species in the voxel on one side of that patch."""

    value: int
    species: int
    side: int


class Total(NamedTuple):
    """An auxiliary value that holds the total count of a species in a region."""

    value: int
    species: int
    region: int
    is_tracked: bool
    """Whether it is kept up to date at every firing, and not just for samples."""


@dataclass(frozen=True)
class SpacePlan:
    """The voxels of a spatial model, their properties, and the diffusion between them."""

    geometry: Geometry
    properties: tuple[NDArray[np.float64], ...]
    volume: Expr
    exits: Expr
    """Like `volume`, a voxel property or a number: the rate at which a molecule with D = 1 leaves a voxel."""
    jumps: tuple[Jump, ...]
    totals: tuple[Total, ...]
    initial_regions: tuple[int, ...]
    """The region in which each species starts."""
    voxel_amounts: tuple[VoxelAmount, ...]
    leaves: tuple[Expr, ...]
    """What each column of voxel properties is."""
    whole_properties: tuple[NDArray[np.float64], ...]
    """If `refine` has split some of the voxels, the properties as they were before that."""
    bodies: BodiesPlan | None
    warnings: tuple[Diagnostic, ...]
    """The warnings about what the grid does not resolve."""
    links: tuple[Link, ...] = ()
    """Their indices follow those of the species."""
    at_membranes: frozenset[int] = frozenset()
    """The numbers of the reactions and of `Space.transports` that take place in patches, and not in voxels."""

    @cached_property
    def beside(self) -> NDArray[np.int64]:
        """Three rows: each voxel, and those on its inner and outer side, or itself again where there is none."""
        own = np.arange(len(self.geometry.voxels) + 1)
        found = np.stack([own] * 3)
        if patches := self.geometry.patches:
            theirs = found[1:, len(self.geometry.bulk) : -1]
            np.copyto(theirs, patches.voxels, where=patches.voxels >= 0)
        return found


class PlannedEvent(NamedTuple):
    """An event whose expressions and targets refer to the values by index."""

    event: Event
    trigger: Expr
    memory: int
    """The auxiliary that says whether the condition held when last tested, or how often a timed event has fired."""
    assignments: tuple[tuple[int, Expr], ...]
    regions: tuple[int, ...]
    """The region of each assignment."""
    voxel_amounts: tuple[VoxelAmount, ...]
    delay: Expr
    priority: Expr
    """It is read only if the event has one."""


@dataclass(frozen=True)
class Window:
    """A span of time over which everything that depends on time is bounded."""

    end: int
    span: int
    """The index of its length, which is 0 for a window with no instant between its start and its end."""
    bounds: tuple[tuple[int, Expr], ...]
    """Auxiliaries, and how to compute them from `time` and the end."""
    rates: tuple[tuple[int, Expr], ...]
    """The reactions that depend on time, and their exact propensities."""
    waste: Expr
    """How loose the bounds are. A window fits up to 1, and never if this is not a number."""
    longest: Expr
    """The longest span allowed, as a share of the whole run."""


class VariableField(IntEnum):
    """The auxiliaries that describe a continuous variable over the window of time."""

    LOW = 0
    HIGH = 1
    FLOOR = 2
    """0 if the variable is not negative as far as the solver can tell, and otherwise minus infinity."""
    ERROR = 3
    """How far from the true solution it may be."""


class PlannedVariables(NamedTuple):
    """The differential equations of the continuous variables.

    Where the driver solves them, `count(n)` in a derivative is the nth variable, and counts enter through `held`.
    """

    derivatives: tuple[Expr, ...]
    first_field: int
    """The index of the auxiliaries that are laid out as [variable][`VariableField`]."""
    held: tuple[tuple[int, Expr], ...]
    """Neighbouring auxiliaries, each with the function of counts that it held when the solver last started."""


class Output(NamedTuple):
    """A recorded expression, and whether it is reported as an integer."""

    value: Expr
    whole: bool


@dataclass(frozen=True)
class Plan:
    """All that code generation needs to know of a model, with each name replaced by the index of a value."""

    model: Model
    channels: tuple[Channel, ...]
    variables: int
    """How many of the values are counts or auxiliaries."""
    size: int
    inputs: dict[int, Expr]
    """What each value but the counts starts as, in the model's own names. It is 0 if not listed."""
    derived: tuple[tuple[int, Expr], ...] = ()
    """Constants to compute anew when an event has set a parameter."""
    rate_constants: dict[int, int] = field(default_factory=dict)
    """The index of each, and the first reaction that uses it. Jumps are numbered after the reactions."""
    outputs: dict[str, Output] = field(default_factory=dict)
    """Continuous variables, observables, and parameters that change or are drawn."""
    events: tuple[PlannedEvent, ...] = ()
    thresholds: tuple[Expr, ...] = ()
    """The constants that triggers compare the time with. The driver tests the triggers at each, and just after."""
    deferred_firings: tuple[DeferredFiring, ...] = ()
    signal: int = -1
    window: Window | None = None
    watch: Expr = ZERO
    """Not zero when a firing has left the driver something to do."""
    space: SpacePlan | None = None
    continuous: PlannedVariables | None = None
    tabulated: tuple[PlannedInput, ...] = ()
    """The inputs that tables give, in the model's order."""
    semantics: Semantics = Semantics.DISCRETE
    keeps_tallies: bool = False
    randomness: Randomness = field(default_factory=Randomness)
    carries_states: bool = False
    """Whether the kernel can save and restore the states of runs; see `with_states`."""

    def with_states(self) -> "Plan":
        """Return this plan for a kernel that can save and restore states. Others do not pay to compile that code."""
        if self.bodies:
            raise error_at(None, "the state of a model with bodies cannot be saved or restored, so it starts at 0")
        return replace(self, carries_states=True)

    @property
    def is_discrete(self) -> bool:
        return self.semantics is Semantics.DISCRETE

    @property
    def counts(self) -> int:
        return len(self.model.species)

    @property
    def reachable(self) -> int:
        """How many indices stand for a count: those of the species, and then those of any links."""
        return self.counts + len(self.space.links) if self.space else self.counts

    def sample_shape(self, species: int) -> tuple[int, ...]:
        """Return the shape of one sample of a species: none, that of the space, or the number of patches."""
        if not self.space:
            return ()
        patches = self.space.geometry.patches
        return (len(patches),) if patches and self.model.species[species].membrane else self.space.geometry.shape

    @property
    def bodies(self) -> BodiesPlan | None:
        return self.space.bodies if self.space else None

    @property
    def voxels(self) -> int:
        """The number of voxels, with the pool of sub-cells that bodies draw on. It is 1 if the model is well mixed."""
        pool = self.bodies.blocks * self.bodies.parts if self.bodies else 0
        return len(self.space.geometry.voxels) + pool if self.space else 1

    @property
    def cells(self) -> int:
        """How many numbers one sample of a species in the volume has."""
        return self.space.geometry.cells if self.space else 1

    @property
    def laws(self) -> list[Expr]:
        return [channel.law for channel in self.channels if channel.law]

    @property
    def voxel_amounts(self) -> list[tuple[VoxelAmount, Position | None]]:
        """The per-voxel amounts of the events and then the initial ones, each with its position in the source."""
        found = [(entry, planned.event.position) for planned in self.events for entry in planned.voxel_amounts]
        initial = self.space.voxel_amounts if self.space else ()
        return found + [(entry, self.model.species[entry.species].position) for entry in initial]

    @property
    def bursts(self) -> list[tuple[int, Expr]]:
        """The bursts of all deferred firings."""
        return [burst for deferred in self.deferred_firings for burst in deferred.bursts]

    @property
    def has_delays(self) -> bool:
        return any(deferred.delay is not ZERO for deferred in self.deferred_firings)

    @property
    def delayed_events(self) -> tuple[int, ...]:
        """The numbers of the events that can be pending between one instant and the next."""
        return tuple(number for number, planned in enumerate(self.events) if planned.delay is not ZERO)

    @property
    def has_queue(self) -> bool:
        """Whether the kernel needs room for delayed reactions or pending events."""
        return self.has_delays or bool(self.events)

    @property
    def is_random(self) -> bool:
        """Whether two runs with the same inputs can differ. Priorities may tie, even among rate equations."""
        has_ties = any(planned.event.priority for planned in self.events)
        return self.semantics is not Semantics.DETERMINISTIC or has_ties or bool(self.randomness.sites)

    @property
    def has_warnings(self) -> bool:
        return any(planned.event.warning for planned in self.events)

    @property
    def has_stop(self) -> bool:
        return any(planned.event.kind == "stop" for planned in self.events)

    @property
    def stops_at_rows(self) -> bool:
        """Whether the driver must act at each row of some input's table."""
        return any(each.stops_at_rows for each in self.tabulated)

    @property
    def has_event_queue(self) -> bool:
        """Whether the driver ever has to act at a time of its own."""
        return bool(self.events or self.deferred_firings or self.stops_at_rows or self.window or self.continuous)

    @cached_property
    def readers(self) -> list[list[int]]:
        """For each variable, the channels that depend on it."""
        readers: list[list[int]] = [[] for _ in range(self.variables)]
        for number, channel in enumerate(self.channels):
            for index in channel.reads:
                readers[index].append(number)
        return readers

    def map(self, change: Callable[[Expr], Expr]) -> "Plan":
        """Return this plan with `change` applied to every expression that generated code evaluates."""

        def pairs(items: tuple[tuple[int, Expr], ...]) -> tuple[tuple[int, Expr], ...]:
            return tuple((index, change(expr)) for index, expr in items)

        def amounts(voxel_amounts: tuple[VoxelAmount, ...]) -> tuple[VoxelAmount, ...]:
            return tuple(entry._replace(amount=change(entry.amount)) for entry in voxel_amounts)

        def event(e: PlannedEvent) -> PlannedEvent:
            return e._replace(
                trigger=change(e.trigger),
                assignments=pairs(e.assignments),
                voxel_amounts=amounts(e.voxel_amounts),
                delay=change(e.delay),
                priority=change(e.priority),
            )

        window, space, variables = self.window, self.space, self.continuous
        if variables:
            derivatives = tuple(map(change, variables.derivatives))
            variables = variables._replace(derivatives=derivatives, held=pairs(variables.held))
        if window:
            window = replace(window, bounds=pairs(window.bounds), rates=pairs(window.rates))
            window = replace(window, waste=change(window.waste), longest=change(window.longest))
        if space:
            jumps = tuple(jump._replace(rate=change(jump.rate)) for jump in space.jumps)
            bodies = space.bodies and replace(space.bodies, expressions=tuple(map(change, space.bodies.expressions)))
            space = replace(space, jumps=jumps, voxel_amounts=amounts(space.voxel_amounts), bodies=bodies)
        return replace(
            self,
            channels=tuple(c._replace(law=change(c.law)) if c.law else c for c in self.channels),
            outputs={name: output._replace(value=change(output.value)) for name, output in self.outputs.items()},
            events=tuple(map(event, self.events)),
            thresholds=tuple(map(change, self.thresholds)),
            deferred_firings=tuple(
                d._replace(chance=change(d.chance), delay=change(d.delay), bursts=pairs(d.bursts))
                for d in self.deferred_firings
            ),
            window=window,
            watch=change(self.watch),
            space=space,
            continuous=variables,
        )
