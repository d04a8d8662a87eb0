"""Checks that units fit their places, and turns concentrations into counts through the volume."""

import math
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

from rxn.dsl.errors import Diagnostic, Position, Report, error_at
from rxn.dsl.model.bodies import Body, BodyPlacement, Rule
from rxn.dsl.model.expressions import ONE, TIME, ZERO, Expr, apply, fold, number, rebuild, symbol, walk
from rxn.dsl.model.model import Event, Formula, Model, Parameter, Reaction, Species
from rxn.dsl.model.operations import COMPARISONS
from rxn.dsl.model.space import VOLUME, VOXEL_VOLUME, Lattice, Placement, Region, Space, within
from rxn.dsl.model.space_checks import reached
from rxn.dsl.model.units import Dimension

COUNT, DURATION, RATE, LENGTH = Dimension(), Dimension(time=1), Dimension(time=-1), Dimension(length=1)
DIFFUSIVITY = Dimension(length=2, time=-1)
_FAMILIAR = {
    (0, 0): "a count or a concentration, such as [nM]",
    (0, 1): "a time, such as [s] or [min]",
    (1, 0): "a length, such as [um]",
    (3, 0): "a volume, such as [fL]",
    (0, -1): "[1/s]",
    (-3, -1): "[M/s]",
    (3, -1): "[1/(M*s)]",
    (6, -1): "[1/(M^2*s)]",
}


class Slack(IntEnum):
    """What units the plain numbers in a product may stand for."""

    NONE = 0
    TIME = 1
    """A literal: a mere factor, or a rate as in `0.1 * time`."""
    ANY = 2
    """A parameter with no unit."""


class Measured(NamedTuple):
    expr: Expr
    dimension: Dimension = COUNT
    slack: Slack = Slack.NONE
    has_unit: bool = False
    counts: float = 0
    """The power of the species in it that are still counts."""
    has_time_unit: bool = False


def convert_units(model: Model, report: Report) -> Model:
    """`model` with plain numbers in place of its quantities."""
    units = _Units(model, report)
    with units.blame(model.volume_position):
        units.volume = VOLUME if model.space else units.fit(units.measure(model.volume), units.size, "the volume")
    parameters = tuple(map(units.parameter, model.parameters))
    formulas = tuple(replace(f, value=units.declared(f.name).expr) for f in model.formulas)
    events = tuple(map(units.event, model.events))
    species = tuple(map(units.species, model.species))
    reactions = tuple(map(units.reaction, model.reactions))
    if model.space:
        bodies, places = tuple(map(units.body, model.bodies)), tuple(map(units.place, model.places))
        model = replace(model, space=units.space(model.space), bodies=bodies, places=places)
        if units.first_concentration and model.space and model.space.grid.axes < 3:
            hint = f"give counts, and rate constants in powers of [{units.size}]"
            report.add(Diagnostic("a concentration needs a space of 3 axes", units.first_concentration, hint))
    elif units.first_concentration and not model.volume_position:
        message = "the model has concentrations but no volume, so the volume is 1 um^3 (1 fL)"
        report.add(Diagnostic(message, units.first_concentration, "state it: volume 1 [fL]", "warning"))
    changed = {"parameters": parameters, "species": species, "formulas": formulas, "reactions": reactions}
    return replace(model, events=events, volume=ONE if model.space else units.volume, **changed)  # type: ignore[arg-type]


def duration(value: Expr, position: Position) -> Expr:
    """A time that stands apart from any model."""
    report = Report()
    units = _Units(Model(position.source), report)
    with units.blame(position):
        value = units.fit(units.measure(value), DURATION, "this")
    report.finish()
    return value


class _Units:
    def __init__(self, model: Model, report: Report) -> None:
        self.model, self.report = model, report
        self.volume = ONE
        self.size = Dimension(length=model.space.grid.axes if model.space else 3)
        self.position: Position | None = None
        self.first_concentration: Position | None = None
        self.dosed: set[str] = set()
        """Species to which an event gives a concentration."""
        self._memo: dict[Expr, Measured] = {}

    def blame(self, position: Position | None) -> Report:
        self.position = position
        return self.report

    def measure(self, expr: Expr) -> Measured:
        return fold(expr, self._visit, self._memo, self._operands)

    def declared(self, name: str) -> Measured:
        declaration = self.model.declarations[name]
        with self.blame(declaration.position):
            return self._as_declared(name, self.measure(declaration.value))
        return Measured(declaration.value)

    def _as_declared(self, name: str, value: Measured) -> Measured:
        """An observable has no place whose unit would settle how its species are read."""
        declaration = self.model.declarations[name]
        return self._settled(value) if isinstance(declaration, Formula) and declaration.observed else value

    def parameter(self, parameter: Parameter) -> Parameter:
        value = self.declared(parameter.name)
        if VOLUME in walk(value.expr) and VOLUME not in walk(parameter.value):
            message = f"'{parameter.name}' turns a concentration into a count, which differs from place to place"
            self.report.add(Diagnostic(message, parameter.position, "declare it with 'let'"))
        return replace(parameter, value=value.expr, unit=str(value.dimension) if value.has_unit else "")

    def species(self, species: Species) -> Species:
        with self.blame(species.position):
            value = self.measure(species.value)
            amount = self._placed(self.fit(value, COUNT, f"the amount of '{species.name}'"), value, species.placement)
            return replace(
                species, value=amount, rounded=species.rounded or value.has_unit or species.name in self.dosed
            )
        return species

    def reaction(self, reaction: Reaction) -> Reaction:
        with self.blame(reaction.position):
            delay = reaction.delay and self.fit(self.measure(reaction.delay), DURATION, "a delay")
            rate = self.measure(reaction.rate)
            # In a volume of 1, a source is the same per volume and in all.
            if not reaction.mass_action or (not reaction.order and self.volume is ONE and not rate.dimension.length):
                return replace(reaction, rate=self.fit(rate, RATE, "a propensity"), delay=delay)
            wanted = Dimension(self.size.length * (reaction.order - 1), -1)
            constant = self.fit(rate, wanted, f"the rate constant of a reaction of order {reaction.order}")
            if rate.dimension.concentration:  # the chemist's constant multiplies x^n, not x^n / n!
                constant = math.prod(float(math.factorial(count)) for _, count in reaction.reactants) * constant
            return replace(reaction, rate=constant, delay=delay)
        return reaction

    def event(self, event: Event) -> Event:
        with self.blame(event.position):
            trigger = self.fit(
                self.measure(event.trigger), DURATION if event.kind in ("at", "every") else COUNT, "this"
            )
            assignments = []
            for (name, written), placement in event.placed:
                value, target = self.measure(written), self.measure(symbol(name))
                if isinstance(self.model.declarations[name], Species):
                    self.dosed.update([name] if value.has_unit else [])
                elif not target.has_unit and value.dimension.concentration:
                    raise error_at(event.position, f"'{name}' has no unit", "give it one where it is declared")
                elif not target.has_unit:
                    target = value
                fitted = self.fit(value, target.dimension, f"the value of '{name}'")
                assignments.append((name, self._placed(fitted, value, placement)))
            delay = event.delay and self.fit(self.measure(event.delay), DURATION, "a delay")
            priority = event.priority and self.fit(self.measure(event.priority), COUNT, "a priority")
            return replace(event, trigger=trigger, assignments=tuple(assignments), delay=delay, priority=priority)
        return event

    def space(self, space: Space) -> Space:
        fitted = self._fitted

        def converted(regions: tuple[Region, ...]) -> tuple[Region, ...]:
            return tuple(replace(r, condition=fitted(r.condition, r.position, COUNT, "this")) for r in regions)

        grid = space.grid
        if isinstance(grid, Lattice):
            grid = replace(grid, spacing=fitted(grid.spacing, space.position, LENGTH, "the spacing"))
        diffusions = (replace(d, rate=fitted(d.rate, d.position, DIFFUSIVITY, "diffusion")) for d in space.diffusions)
        regions, walls = converted(space.regions), converted(space.walls)
        return replace(space, grid=grid, regions=regions, walls=walls, diffusions=tuple(diffusions))

    def body(self, body: Body) -> Body:
        return replace(
            body,
            radius=self._fitted(body.radius, body.position, LENGTH, "a radius"),
            diffusion=self._fitted(body.diffusion, body.position, DIFFUSIVITY, "diffusion"),
            volume=body.volume and self._fitted(body.volume, body.position, self.size, "the volume"),
            species=tuple(map(self.species, body.species)),
            reactions=tuple(map(self.reaction, body.reactions)),
            rules=tuple(map(self._rule, body.rules)),
        )

    def place(self, place: BodyPlacement) -> BodyPlacement:
        return replace(place, point=tuple(self._fitted(at, place.position, LENGTH, "a point") for at in place.point))

    def _rule(self, rule: Rule) -> Rule:
        def plain(expr: Expr) -> Expr:
            return self._fitted(expr, rule.position, COUNT, "this")

        sets, releases = (tuple((name, plain(n)) for name, n in each) for each in (rule.assignments, rule.releases))
        condition, probability = plain(rule.condition), plain(rule.probability)
        return replace(rule, condition=condition, probability=probability, assignments=sets, releases=releases)

    def _fitted(self, expr: Expr, position: Position | None, wanted: Dimension, what: str) -> Expr:
        with self.blame(position):
            return self.fit(self.measure(expr), wanted, what)
        return expr

    def _placed(self, amount: Expr, written: Measured, placement: Placement) -> Expr:
        """A concentration that is scattered over a region fills the volume of that region."""
        if placement.per_voxel or not placement.region or not written.dimension.concentration:
            return amount
        return written.expr * within(VOLUME, placement.region)

    def fit(self, value: Measured, wanted: Dimension, place: str) -> Expr:
        if not value.has_unit and not (value.counts and wanted.concentration):
            return value.expr
        fitted = self._through_volume(value, wanted.length, value.dimension.concentration)
        fitted = self._through_volume(fitted, wanted.length, -fitted.counts)
        if not _fits(fitted, wanted):
            expected = _FAMILIAR.get(wanted[:2], f"[{wanted}]")  # type: ignore[arg-type]
            raise error_at(self.position, f"{place} cannot have the unit {value.dimension}", f"expected {expected}")
        return fitted.expr

    def _through_volume(self, value: Measured, length: float, most: float) -> Measured:
        """`value` times the power of the volume, between 0 and `most`, that comes nearest to `length`."""
        power = min(max((length - value.dimension.length) / 3, min(most, 0)), max(most, 0))
        return self._times_volume(value, power)

    def _settled(self, value: Measured) -> Measured:
        """Counts that stand against a concentration, as in A / K, are concentrations too."""
        return self._times_volume(value, -_opposed(value.counts, value.dimension.concentration))

    def _product(self, op: str, a: Measured, b: Measured) -> Measured:
        """A rate constant settles nothing: in `on * G`, G may be a number of genes."""
        sign, has_counts = 1 if op == "*" else -1, a.counts or b.counts
        if not b.dimension.time:
            a = self._times_volume(a, -_opposed(a.counts, sign * b.dimension.concentration))
        if not a.dimension.time:
            b = self._times_volume(b, -_opposed(b.counts, sign * a.dimension.concentration))
        per_volume = _opposed(a.counts, sign * _volumes(b)) + sign * _opposed(b.counts, sign * _volumes(a))
        dimension = a.dimension.times(b.dimension, sign)
        result = Measured(
            apply(op, a.expr, b.expr),
            dimension if dimension.length or dimension.time else COUNT,
            max(a.slack, b.slack),
            a.has_unit or b.has_unit,
            a.counts + sign * b.counts - per_volume,
            a.has_time_unit or b.has_time_unit,
        )
        result = result if result.dimension.time else self._settled(result)
        return result._replace(has_unit=False) if has_counts and result.dimension == COUNT else result

    def _times_volume(self, value: Measured, power: float) -> Measured:
        if not power:
            return value
        if self.model.space and any(part.op == "within" for part in reached(self.model, value.expr)):
            hint = "compare sum(A in REGION) / sum(volume in REGION) with a number of molecules for each um^3"
            raise error_at(self.position, "a total in a region cannot be mixed with a concentration", hint)
        expr = value.expr * self.volume**power if power > 0 else value.expr / self.volume**-power
        dimension = value.dimension.times(Dimension(3, 0, -1), power)
        return value._replace(expr=expr, dimension=dimension, counts=value.counts + power)

    def _operands(self, node: Expr) -> tuple[Expr, ...]:
        declaration = self.model.declarations.get(node.value) if node.op == "symbol" else None
        return node.args if declaration is None or isinstance(declaration, Species) else (declaration.value,)

    def _visit(self, node: Expr, args: list[Measured]) -> Measured:
        op = node.op
        if op == "quantity":
            if node.value[1].concentration:
                self.first_concentration = self.first_concentration or self.position
            return Measured(number(node.value[0]), node.value[1], has_unit=True, has_time_unit=bool(node.value[1].time))
        if op == "symbol" and args:
            if args[0].has_unit or not isinstance(self.model.declarations[node.value], Parameter):
                return self._as_declared(node.value, args[0])._replace(expr=node)
            is_volume = node is self.model.volume
            return Measured(node, self.size, has_unit=True) if is_volume else Measured(node, slack=Slack.ANY)
        if node in (VOLUME, VOXEL_VOLUME):
            return Measured(node, self.size)
        if op == "property":
            return Measured(node, LENGTH, Slack.ANY)
        if op == "within":
            return args[0]._replace(expr=node)
        if op in ("symbol", "content"):
            return Measured(node, counts=1)
        if not args:
            return Measured(node, DURATION if node is TIME else COUNT, Slack.TIME if op == "number" else Slack.NONE)
        if op in ("*", "/"):
            return self._product(op, *args)
        if op == "sqrt" or (op == "^" and node.args[1].op == "number"):
            base, power = args[0], 0.5 if op == "sqrt" else node.args[1].value
            raised = rebuild(node, [arg.expr for arg in args])
            return base._replace(expr=raised, dimension=COUNT.times(base.dimension, power), counts=base.counts * power)
        if op in ("neg", "abs", "initial"):
            return args[0]._replace(expr=apply(op, args[0].expr))
        if op == "mm":
            alike, (x, km) = self._alike([args[0], args[2]])
            return args[1]._replace(expr=apply(op, x, args[1].expr, km))
        if op in ("+", "min", "max", "mod", "if", "hill", "repress", *COMPARISONS):
            first, last = (1, 3) if op == "if" else (0, 2) if op in ("hill", "repress") else (0, len(args))
            alike, exprs = self._alike(args[first:last])
            before, after = ([self._pure(arg, op) for arg in rest] for rest in (args[:first], args[last:]))
            result = apply(op, *before, *exprs, *after)
            return Measured(result) if op in ("hill", "repress", *COMPARISONS) else alike._replace(expr=result)
        if op in ("^", "floor", "ceil"):
            base = self._through_volume(args[0], 0, args[0].dimension.concentration)
            result = apply(op, base.expr, *(self._pure(arg, op) for arg in args[1:]))
            if op == "^" and _volumes(base) < 0 and self.first_concentration:
                message = "beside concentrations, a count for each volume can be raised only to a number"
                raise error_at(self.position, message, "raise the count itself, as in A^n / (K^n + A^n), or use hill")
            slack = base.slack if base.dimension == COUNT else Slack.ANY
            return Measured(result, slack=slack) if op == "^" else base._replace(expr=result)
        return Measured(apply(op, *(self._pure(arg, op) for arg in args)))

    def _pure(self, value: Measured, op: str) -> Expr:
        return self.fit(value, COUNT, f"this argument of '{op}'")

    def _alike(self, values: list[Measured]) -> tuple[Measured, list[Expr]]:
        """Values that are added or compared, brought to one unit. Beside a concentration, a count becomes one."""
        if any(not value.has_unit and value.slack and value.expr is not ZERO for value in values):
            values = list(map(self._settled, values))  # in `off + on * A`, a plain `off` is for each second
        stated = [value for value in values if value.has_unit]
        if not stated:
            agree = len({value.dimension for value in values}) == 1
            slack = max(value.slack for value in values) if agree else Slack.ANY
            counts = max((value.counts for value in values), key=abs)
            return values[0]._replace(slack=slack, counts=counts), [value.expr for value in values]
        lead = min(stated, key=lambda value: (-abs(value.dimension.concentration), value.slack))
        exprs = []
        for value in values:
            most = value.dimension.concentration - lead.dimension.concentration
            moved = self._through_volume(value, lead.dimension.length, most)
            plain = not value.has_unit and value.slack
            if not (plain or _fits(moved, lead.dimension) or _fits(lead, moved.dimension)):
                message = f"cannot add or compare the units {lead.dimension} and {value.dimension}"
                raise error_at(self.position, message, f"expected [{lead.dimension}] on both sides")
            if moved.slack < lead.slack and moved.dimension.length == lead.dimension.length:
                lead = lead._replace(dimension=lead.dimension._replace(time=moved.dimension.time), slack=moved.slack)
            if not lead.dimension.concentration:
                lead = lead._replace(counts=max(lead.counts, moved.counts, key=abs))
            exprs.append(moved.expr)
        return lead, exprs


def _opposed(counts: float, power: float) -> float:
    """The power of the counts that a power of concentration, or of volume, cancels."""
    return math.copysign(min(abs(counts), abs(power)), counts) if counts * power < 0 else 0


def _volumes(value: Measured) -> float:
    """Its power, if it is a volume. A count that is divided by one is a concentration already."""
    length, time, concentration = value.dimension
    return length / 3 if not (time or concentration or length % 3) else 0


def _fits(value: Measured, wanted: Dimension) -> bool:
    if value.has_time_unit and value.dimension.time * wanted.time < 0:  # as in `at 1/2 [h]`
        return False
    return (value.dimension.length == wanted.length or value.slack == Slack.ANY) and (
        value.dimension.time == wanted.time or value.slack >= Slack.TIME
    )
