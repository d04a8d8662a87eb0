"""Makes the `BodiesPlan` of a model."""

import math
from itertools import accumulate

from rxn.compiler.plan import kinetics
from rxn.compiler.plan.indexing import Values
from rxn.compiler.plan.plan import count
from rxn.compiler.plan.spatial.body_plan import (
    CENTRE,
    EXISTS,
    NONE,
    BodiesPlan,
    BodyChannel,
    BodyTotal,
    Effect,
    Fault,
    Kind,
    PlannedPlacement,
    PlannedRule,
)
from rxn.compiler.plan.spatial.space_planner import SpacePlanner
from rxn.dsl.errors import Position, error_at
from rxn.dsl.language.printer import equation_text, rule_text
from rxn.dsl.model.bodies import Body, BodyPlacement, Rule, content
from rxn.dsl.model.maths.expressions import ZERO, Expr, number, substitute, walk
from rxn.dsl.model.model import COUNT_HINT, Reaction
from rxn.dsl.model.space import AXES, VOLUME, Lattice, voxel_property

_MAX_RULE_TEXT = 60


class BodyPlanner:
    def __init__(self, values: Values, space: SpacePlanner) -> None:
        self._values, self._model, self._space, self._geometry = values, values.model, space, space.geometry
        self._axes, self._side = self._geometry.grid.axes, self._geometry.spacing / self._geometry.body_depth
        self._bodies = self._model.bodies
        self._kinds = {body.name: index for index, body in enumerate(self._bodies)}
        self._radii = [self._radius(body) for body in self._bodies]
        names = dict.fromkeys(species.name for body in self._bodies for species in body.species)
        self._features = {name: index for index, name in enumerate(names, CENTRE + self._axes)}
        self._leaves = {content(name): count(index) for name, index in self._features.items()}
        self._leaves |= {voxel_property(axis): count(CENTRE + index) for index, axis in enumerate(AXES[: self._axes])}
        self._expressions: list[Expr] = []
        self._faults: list[Fault] = []
        self._rules: list[PlannedRule] = []

    def plan(self) -> BodiesPlan:
        kinds, written = tuple(map(self._kind, self._bodies)), self._model.places
        firsts = [0, *accumulate(each.count for each in written)]
        placements = [self._placement(each, first) for each, first in zip(written, firsts, strict=False)]
        # Large bodies find room only while the space is still empty.
        placements.sort(key=lambda each: (each.point == NONE, -self._radii[each.kind]))
        self._refuse_overfilling()
        totals = tuple(
            BodyTotal(value.value, self._kinds[total.value], self._features.get(total.args[0].value, EXISTS))
            for total, value in self._space.body_totals.items()
        )
        return BodiesPlan(
            firsts[-1],
            (*map(self._free_name, ("kind", "exists", *AXES[: self._axes])), *self._features),
            kinds,
            tuple(self._rules),
            tuple(placements),
            totals,
            tuple(self._expressions),
            tuple(self._faults),
            self._values.add_auxiliary().value,
            self._axes,
            self._geometry.body_depth,
            self._blocks(),
        )

    def _free_name(self, name: str) -> str:
        return self._free_name(name + "_") if name in self._features else name

    def _radius(self, body: Body) -> float:
        geometry, grid = self._geometry, self._geometry.grid
        assert isinstance(grid, Lattice)
        radius, min_radius = float(geometry.value(body.radius)), self._side * math.sqrt(self._axes) / 2 * (1 + 1e-6)
        if not 0 < radius < math.inf:
            raise error_at(body.position, f"a radius must be positive and finite, but is {radius:g}")
        if radius < min_radius:
            message = f"'{body.name}' is too small: at a radius under {min_radius:.4g} it may cover no sub-cell"
            hint = f"use smaller sub-cells: refine bodies by {math.ceil(geometry.body_depth * min_radius / radius)}"
            raise error_at(body.position, message, hint)
        for axis, size, boundary in zip(AXES, grid.shape, grid.boundaries, strict=False):
            needed = 2 * radius + 3 * self._side * (boundary == "periodic")
            if needed > size * geometry.spacing * (1 + 1e-9):
                message = f"'{body.name}' needs a length of {needed:g} along {axis}"
                raise error_at(body.position, f"{message}, and the space has {size * geometry.spacing:g}")
        return radius

    def _size(self, kind: str) -> float:
        return math.pi * self._radii[self._kinds[kind]] ** self._axes * (4 / 3 if self._axes == 3 else 1)

    def _refuse_overfilling(self) -> None:
        taken, room = sum(each.count * self._size(each.kind) for each in self._model.places), self._geometry.volume()
        if taken > room:
            message = f"the bodies cannot be placed: they take up a volume of {taken:.4g}, and the space has {room:.4g}"
            raise error_at(self._model.places[-1].position, message, "use fewer or smaller ones")

    def _blocks(self) -> int:
        """Return the most voxels that can be split at once. During a step, a body claims those of both positions."""
        geometry = self._geometry
        spans = [(int((2 * radius + self._side) / geometry.spacing + 1e-6) + 2) ** self._axes for radius in self._radii]
        grown = [spans[self._kinds[rule.successor]] for body in self._bodies for rule in body.rules if rule.successor]
        held = sum(each.count * max([spans[self._kinds[each.kind]], *grown]) for each in self._model.places)
        blocks = min(len(geometry.voxels), held + max(spans) + int((geometry.depths > 1).sum()))
        geometry.refuse_too_many(len(geometry.voxels) + blocks * geometry.body_depth**self._axes)
        return blocks

    def _add(self, expr: Expr, message: str = "", position: Position | None = None, hint: str = "") -> int:
        self._expressions.append(expr)
        self._faults.append(Fault(message, position, hint))
        return len(self._faults) - 1

    def _inner(self, body: Body, expr: Expr) -> Expr:
        """Return `expr` as it is evaluated inside a body, where a region is tested at the body's centre."""
        live = self._values.live(expr)
        regions = {part: self._space.flag(part.value) for part in walk(live) if part.op == "region"}
        volume = self._values.live(body.volume) if body.volume else number(self._size(body.name))
        return substitute(live, self._leaves | regions | {VOLUME: volume})

    def _kind(self, body: Body) -> Kind:
        contents = []
        for species in body.species:
            message = f"the initial count of '{species.name}' in '{body.name}' is {{value}}"
            amount = self._add(self._inner(body, species.value), message, species.position, COUNT_HINT)
            contents.append(Effect(self._features[species.name], amount, species.rounded))
        # A step is one sub-cell long, in any direction, so this rate gives a variance of 2 D t along each axis.
        steps = self._inner(body, body.diffusion) * (2 * self._axes / self._side**2)
        step = self._add(steps, f"the diffusion of '{body.name}' gives steps at the rate {{value}}", body.position)
        channels = (BodyChannel(step), *(self._channel(body, reaction) for reaction in body.reactions))
        first = len(self._rules)
        self._rules += [self._rule(body, rule) for rule in body.rules]
        radius = self._radii[self._kinds[body.name]]
        return Kind(body.name, radius, tuple(contents), channels, range(first, len(self._rules)))

    def _channel(self, body: Body, reaction: Reaction) -> BodyChannel:
        needs = [(self._features[name], needed) for name, needed in reaction.reactants]
        law = self._inner(body, reaction.rate)
        if reaction.mass_action:
            law = kinetics.combinatorial(law, needs, self._inner(body, VOLUME)).law()
        fixed = {species.name for species in body.species if species.fixed}
        change = tuple((self._features[name], by) for name, by in reaction.change.items() if name not in fixed)
        message = f"the rate of '{equation_text(reaction)}' in '{body.name}' is {{value}}"
        channel = BodyChannel(self._add(kinetics.guarded(law, needs), message, reaction.position), change)
        self._add(ZERO, f"a count in '{body.name}' passed 2^52 through '{equation_text(reaction)}'", reaction.position)
        return channel

    def _rule(self, body: Body, rule: Rule) -> PlannedRule:
        subject, outer = f"the rule '{rule_text(rule, _MAX_RULE_TEXT)}' of '{body.name}'", self._values.index
        rounded = {species.name for species in body.species if species.rounded}

        def add(expr: Expr, predicate: str, hint: str = "") -> int:
            return self._add(self._inner(body, expr), f"{subject} {predicate}", rule.position, hint)

        return PlannedRule(
            add(rule.condition, "is part of an endless chain"),
            add(rule.probability, "has the probability {value}", "a probability lies between 0 and 1"),
            outer.get(rule.molecule, NONE),
            NONE if rule.absorbs else outer.get(rule.product or rule.molecule, NONE),
            len(self._kinds) if rule.vanishes else self._kinds.get(rule.successor, NONE),
            add(ZERO, "finds no room", "a body that grows or releases molecules needs free space around it"),
            tuple(
                Effect(self._features[name], add(value, f"gives '{name}' {{value}}", COUNT_HINT), name in rounded)
                for name, value in rule.assignments
            ),
            tuple(
                Effect(outer[name], add(n, f"releases {{value}} of '{name}'", COUNT_HINT)) for name, n in rule.releases
            ),
        )

    def _placement(self, written: BodyPlacement, first: int) -> PlannedPlacement:
        point = [self._add(self._values.live(coordinate)) for coordinate in written.point]
        message = f"cannot place '{written.kind}': " + (
            "it would overlap a wall, an edge or another body" if point else "there is no room after {value} of these"
        )
        hint = "" if point else "random placing fills about half of an area and a third of a volume; 'at' packs closer"
        no_room = self._add(ZERO, message, written.position, hint)
        return PlannedPlacement(
            self._kinds[written.kind], first, written.count, written.region, [*point, NONE][0], no_room
        )
