"""Checks what must hold for a model with bodies."""

from collections.abc import Callable, Iterable

from rxn.dsl.errors import Diagnostic, Position, Report
from rxn.dsl.model.bodies import MAX_BODIES, Body
from rxn.dsl.model.checks.space import describe, finder
from rxn.dsl.model.maths.expressions import TIME, ZERO, Expr, symbol
from rxn.dsl.model.model import Model, Species
from rxn.dsl.model.space import VOLUME, VOXEL_VOLUME, Lattice, Space


def check_bodies(model: Model, space: Space, report: Report) -> None:
    """Add the faults of the bodies of `model` to `report`."""
    _Checks(model, report).check(space)


class _Checks:
    def __init__(self, model: Model, report: Report) -> None:
        self.model, self.report = model, report
        species = {symbol(declared.name) for declared in model.species}
        assigned = {symbol(name) for event in model.events for name, _ in event.assignments}

        def is_of_space(part: Expr) -> bool:
            return part in species or part.op in ("within", "initial") or part is VOXEL_VOLUME

        def varies(part: Expr) -> bool:
            return is_of_space(part) or part is TIME or part.op in ("property", "region")

        self.of_space = finder(model, is_of_space)
        self.clock = finder(model, lambda part: part is TIME)
        self.input = finder(model, lambda part: part.op == "input")
        self.varying = finder(model, varies)
        self.not_uniform = finder(model, lambda part: varies(part) or part is VOLUME)
        self.changing = finder(model, lambda part: varies(part) or part is VOLUME or part in assigned)
        self.body_totals = finder(model, lambda part: part.op == "within" and part.args[0].op == "content")

    def check(self, space: Space) -> None:
        model = self.model
        if not isinstance(space.grid, Lattice) or space.grid.axes < 2:
            return self._add(model.bodies[0].position, "bodies need a lattice of 2 or 3 axes")
        for body in model.bodies:
            self._check_body(body)
        for placed in model.places:
            self._refuse(self.not_uniform, placed.point, placed.position, "a point", "use parameters")
            if len(placed.point) not in (0, space.grid.axes):
                self._add(placed.position, f"a point in this space has {space.grid.axes} coordinates")
        if sum(placed.count for placed in model.places) > MAX_BODIES:
            self._add(model.places[-1].position, f"a model may have up to {MAX_BODIES:,} bodies")
        for species in (species for species in model.species if species.fixed):
            message = f"'{species.name}' cannot be fixed, since bodies push molecules aside"
            self._add(species.position, message, "make its concentration a parameter")
        for reaction in (reaction for reaction in model.reactions if reaction.delay not in (None, ZERO)):
            self._add(reaction.position, "a model with bodies cannot have delays", "use a chain of reactions")
        for event in (event for event in model.events if event.kind in ("at", "every")):
            self._refuse(self.body_totals, [event.trigger], event.position, "this time", "use 'when time >= ...'")
        return None

    def _check_body(self, body: Body) -> None:
        own, inward = {species.name for species in body.species}, "take molecules in with 'on contact'"
        self._refuse(self.changing, [body.radius], body.position, "a radius", "'become' changes a body's size")
        self._refuse(self.not_uniform, filter(None, [body.volume]), body.position, "a body's volume", "use parameters")
        self._refuse(self.varying, [body.diffusion], body.position, "diffusion", "it is a constant that events may set")
        for species in body.species:
            self._refuse(self.of_space, [species.value], species.position, "a body", "use a parameter")
            self._refuse(self.input, [species.value], species.position, "a body", "use a parameter")
        timed = "set a parameter in an event, and read that"
        for reaction in body.reactions:
            self._refuse(self.of_space, [reaction.rate], reaction.position, "a body", inward)
            self._refuse(self.clock, [reaction.rate], reaction.position, "a rate in a body", timed)
            self._require_own(body, own, (*reaction.reactants, *reaction.products), reaction.position)
            if reaction.delay not in (None, ZERO) or reaction.region:
                self._add(reaction.position, "a reaction in a body has no delay and no region")
        for rule in body.rules:
            values = [rule.condition, rule.probability, *(value for _, value in (*rule.assignments, *rule.releases))]
            self._refuse(self.of_space, values, rule.position, "a body", inward)
            self._refuse(self.input, values, rule.position, "a body", timed)
            self._refuse(self.clock, [rule.condition] * (not rule.molecule), rule.position, "'when' in a body", timed)
            self._require_own(body, own, rule.assignments, rule.position)
            if len(dict(rule.assignments)) < len(rule.assignments):
                self._add(rule.position, "this rule sets a species twice")
            for name in (rule.molecule, rule.product, *dict(rule.releases)):
                if not isinstance(self.model.declarations.get(name), Species | None):
                    self._add(rule.position, f"'{name}' is not a species")

    def _require_own(
        self, body: Body, own: set[str], named: Iterable[tuple[str, object]], position: Position | None
    ) -> None:
        for name in (name for name, _ in named if name not in own and name in self.model.declarations):
            hint = "declare it inside the body; 'absorb' and 'release' reach the space around"
            self._add(position, f"'{name}' is not a species of '{body.name}'", hint)

    def _refuse(
        self, find: Callable[[Expr], Expr | None], used: Iterable[Expr], position: Position | None, what: str, hint: str
    ) -> None:
        for found in filter(None, map(find, used)):
            self._add(position, f"{what} cannot depend on '{describe(found)}'", hint)

    def _add(self, position: Position | None, message: str, hint: str = "") -> None:
        self.report.add(Diagnostic(message, position, hint))
