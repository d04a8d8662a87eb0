"""Checks the units of each part of a model, and leaves plain numbers in molecules, seconds and micrometres."""

import math
from collections.abc import Collection
from dataclasses import replace

from rxn.dsl.errors import Diagnostic, ModelError, Position, Report, error_at
from rxn.dsl.model.bodies import Body, BodyPlacement, Rule
from rxn.dsl.model.maths.expressions import ONE, ZERO, Expr, symbol, walk
from rxn.dsl.model.membranes import membrane_of, site_of
from rxn.dsl.model.model import ContinuousVariable, Event, Formula, Model, Parameter, Reaction, Species
from rxn.dsl.model.space import PATCH_AREA, VOLUME, Lattice, Placement, Region, Space, area, within
from rxn.dsl.model.units.checker import Checker, Need
from rxn.dsl.model.units.quantities import DIFFUSIVITY, DURATION, LENGTH, RATE, Dimension, Quantity
from rxn.dsl.model.units.terms import Has, Term, opposed

_CONDITION, _DIFFUSION = Need("this condition", is_amount=True), Need("diffusion", DIFFUSIVITY)
_BURST = Need("a coefficient", is_amount=True)
_PERMEABILITY = Need("a permeability", Dimension(length=1, time=-1))


def convert_units(model: Model, report: Report) -> Model:
    """Return `model` with plain numbers in place of its quantities, and add what does not fit to `report`."""
    conversion = _Conversion(model, report)
    converted = conversion.converted()
    if conversion.assigned_units and not report.failed:
        with report:
            check_new_units(model, conversion.assigned_units, next(iter(conversion.assigned_units.values())))
    return converted


def duration(value: Expr, position: Position) -> Expr:
    """Return, in seconds, a time that stands apart from any model."""
    report = Report()
    conversion = _Conversion(Model(position.source), report)
    value = conversion.fitted(value, position, Need("this time", DURATION))
    conversion.units.finish()
    report.finish()
    return value


def constant_quantity(value: Expr, position: Position) -> Quantity:
    """Return the quantity that an expression of numbers and units stands for."""
    report = Report()
    units = Checker(Model(position.source), report)
    with units.at(position):
        term = units.close(units.measure(value))
        units.require_whole(term)
        if term.expr.op != "number" or Has.UNIT not in term.has or any(p.op in ("floor", "ceil") for p in walk(value)):
            raise error_at(position, "this must be a number with a unit", "write it as in 5 [nM]")
    units.finish()
    report.finish()
    return Quantity(term.expr.value, term.dimension)


def plain_number_notice(name: str, verb: str, unit: str, position: Position | None = None) -> Diagnostic:
    """Return the notice for a plain number that is given for something that is declared with a unit."""
    message = f"'{name}' is {verb} a plain number, which is read in {unit}"
    return Diagnostic(message, position, "write its unit after it, in square brackets", "notice")


def check_new_units(written: Model, units: Collection[tuple[str, Dimension]], position: Position | None = None) -> None:
    """Raise an error unless the parameters can take values in these units with no other change to the model.

    A parameter's unit can decide more than its value: `2 A -> B @ k` is twice as fast with the chemist's constant as
    with a stochastic one of the same size. So the model is converted again, as if its file had the new units.
    """
    own = Checker(written, Report())
    new = [(name, unit) for name, unit in sorted(units) if unit != _declared_unit(own, name)]
    first = dict(reversed(new))
    for changes in {tuple((first | {name: unit}).items()): None for name, unit in new}:
        values = {name: Quantity(1, unit).leaf for name, unit in changes}
        edited = tuple(replace(p, value=values.get(p.name, p.value)) for p in written.parameters)
        variables = tuple(replace(v, value=values.get(v.name, v.value)) for v in written.variables)
        report = Report()
        before = _Conversion(written, Report()).converted()
        after = _Conversion(replace(written, parameters=edited, variables=variables), report).converted()
        what = " and ".join(f"'{name}' in [{unit.conventional}]" for name, unit in changes)
        try:
            report.finish()
        except ModelError as error:
            fault = next(each for each in error.diagnostics if each.severity == "error")
            raise error_at(position or fault.position, f"cannot set {what}: {fault.message}", fault.hint) from None
        if _without(before, values) != _without(after, values):
            declared = (_declared_unit(own, name) for name, _ in changes)
            choices = " and ".join(
                f"a value in [{unit.conventional}]" if unit else "a plain number" for unit in declared
            )
            message = f"cannot set {what}: in the file, that unit would change the formulas that use it"
            position = position or written.declarations[changes[0][0]].position
            raise error_at(position, message, f"give {choices}, or change the unit where it is declared")


def declared_unit(written: Model, name: str) -> Dimension | None:
    """Return the unit that a name has in a model whose units are not yet converted, if it has one."""
    return _declared_unit(Checker(written, Report()), name) if name in written.declarations else None


def _declared_unit(units: Checker, name: str) -> Dimension | None:
    term = units.measure(symbol(name))
    return term.dimension if Has.UNIT in term.has else None


def _without(model: Model, names: Collection[str]) -> Model:
    """Return what must not change with the units of some parameters. A count that is not rounded is refused later."""
    parameters = tuple(parameter for parameter in model.parameters if parameter.name not in names)
    variables = tuple(replace(v, value=ZERO) if v.name in names else v for v in model.variables)
    species = tuple(replace(s, rounded=False) for s in model.species)
    return replace(model, parameters=parameters, variables=variables, species=species)


class _Conversion:
    def __init__(self, model: Model, report: Report) -> None:
        self.model, self.report, self.units = model, report, Checker(model, report)
        self.dosed: set[str] = set()
        """The species to which an event gives an amount with a unit."""
        self.assigned_units: dict[tuple[str, Dimension], Position | None] = {}
        """The names to which events or derivatives give units unlike their own, and where."""

    def converted(self) -> Model:
        model, units = self.model, self.units
        if not model.space:
            units.volume = self.fitted(model.volume, model.volume_position, Need("the volume", units.size))
        model = replace(
            model,
            volume=ONE if model.space else units.volume,
            parameters=tuple(map(self._parameter, model.parameters)),
            variables=tuple(map(self._variable, model.variables)),
            formulas=tuple(map(self._formula, model.formulas)),
            events=tuple(map(self._event, model.events)),  # before the species, which it may make rounded
            species=tuple(map(self._species, model.species)),
            reactions=tuple(self._with_bursts(self._reaction(reaction)) for reaction in model.reactions),
            space=model.space and self._space(model.space),
            bodies=tuple(map(self._body, model.bodies)),
            places=tuple(map(self._body_placement, model.places)),
        )
        if model.compartments:
            model = units.volumes.resolved(model, self.report)
        elif units.first_concentration and units.size.length < 3:
            hint = f"give counts, and rate constants in powers of [{units.size}]"
            self.report.add(Diagnostic("a concentration needs a space of 3 axes", units.first_concentration, hint))
        elif units.first_concentration and not model.space and not model.volume_position:
            message = "the model has concentrations but no volume, so the volume is 1 um^3 (1 fL)"
            self.report.add(Diagnostic(message, units.first_concentration, "state it: volume 1 [fL]", "warning"))
        units.finish()
        return model

    def fitted(self, expr: Expr, position: Position | None, need: Need) -> Expr:
        with self.units.at(position):
            return self.units.fit(self.units.measure(expr), need).expr
        return expr

    def _size(self, size: Parameter | Formula) -> Expr:
        return self.fitted(size.value, size.position, Need(f"the size of '{size.name}'", self.units.size))

    def _with_bursts(self, reaction: Reaction) -> Reaction:
        bursts = tuple((name, self.fitted(size, reaction.position, _BURST)) for name, size in reaction.bursts)
        return replace(reaction, bursts=bursts) if bursts else reaction

    def _parameter(self, parameter: Parameter) -> Parameter:
        if parameter.name in self.model.compartments:
            return replace(parameter, value=self._size(parameter), unit=str(self.units.size))
        with self.units.at(parameter.position):
            value = self.units.close(self.units.measure(parameter.value))
            if VOLUME in walk(value.expr) and VOLUME not in walk(parameter.value):
                message = f"'{parameter.name}' turns a concentration into a count, which differs from place to place"
                raise error_at(parameter.position, message, "declare it with 'let'")
            self.units.require_whole(replace(value, has=value.has | Has.VARIABLE_POWER))
            return replace(parameter, value=value.expr, unit=str(value.dimension) if Has.UNIT in value.has else "")
        return parameter

    def _variable(self, variable: ContinuousVariable) -> ContinuousVariable:
        units, name = self.units, variable.name
        start = self._parameter(Parameter(name, variable.value, position=variable.position))
        with units.at(variable.derivative_position):
            rate, own = units.close(units.measure(variable.derivative)), _declared_unit(units, name)
            if own is None and rate.dimension.concentration:
                raise error_at(units.position, f"'{name}' has no unit", "give it one where it is declared")
            unit = own or Dimension(rate.dimension.length)
            wanted = unit.times(RATE, 1)
            need = Need(f"the derivative of '{name}'", wanted, expected=f"[{wanted.conventional}]")
            derivative = ZERO if variable.derivative is ZERO else units.fit(rate, need).expr
            if own is None and unit.length and Has.UNIT in rate.has:
                self.assigned_units.setdefault((name, unit), units.position)
            elif own and own.length and rate.is_plain and not rate.powers.counts and derivative is not ZERO:
                self.report.add(plain_number_notice(name, "changed by", f"{wanted} (and molecules)", units.position))
            return replace(variable, value=start.value, unit=start.unit, derivative=derivative)
        return variable

    def _formula(self, formula: Formula) -> Formula:
        """Convert a formula, which has no place whose unit could tell how its species are read."""
        if formula.name in self.model.compartments:
            return replace(formula, value=self._size(formula))
        with self.units.at(formula.position):
            value = self.units.close(self.units.measure(formula.value), in_rates=True)
            if formula.observed:
                self.units.require_whole(value)
                self._warn_if_ambiguous(value)
            return replace(formula, value=value.expr)
        return formula

    def _warn_if_ambiguous(self, term: Term) -> None:
        if Has.AMBIGUITY in term.has:
            message = f"a species here could be a count or a concentration; the product is read in [{term.dimension}]"
            hint = "to say which factors belong together, name them with 'let', as in: let share = A / K"
            self.report.add(Diagnostic(message, self.units.position, hint, "warning"))

    def _species(self, species: Species) -> Species:
        with self.units.at(species.position):
            amount, has_unit = self._amount(species.name, species.value, species.placement)
            return replace(species, value=amount, rounded=species.rounded or has_unit or species.name in self.dosed)
        return species

    def _amount(self, name: str, expr: Expr, placement: Placement) -> tuple[Expr, bool]:
        """Return an amount as a count, and whether it had a unit. A concentration in a region fills that region."""
        value = self.units.close(self.units.measure(expr))
        if membrane := membrane_of(self.model, name):
            size = PATCH_AREA if placement.per_voxel else area(membrane, placement.region)
            return self._on_surface(value, size, Need(f"the amount of '{name}'")), Has.UNIT in value.has
        count, volume_power = self.units.fit(value, Need(f"the amount of '{name}'", is_amount=True))
        if placement.region and not placement.per_voxel and volume_power > 0 and value.dimension.concentration > 0:
            count = value.expr * within(VOLUME, placement.region) ** volume_power
        return count, Has.UNIT in value.has

    def _on_surface(self, value: Term, size: Expr, need: Need) -> Expr:
        """Return an amount or a propensity on a piece of membrane of this `size`. It may be given as a density."""
        per_area = need.dimension.times(self.units.area, -1)
        need = need._replace(advice=f"or for each area, [{per_area}]")
        if not value.is_plain and value.dimension.length == per_area.length:
            return self.units.fit(value, need._replace(dimension=per_area)).expr * size
        return self.units.fit(value, need).expr

    def _reaction(self, reaction: Reaction) -> Reaction:
        delay = reaction.delay and self.fitted(reaction.delay, reaction.position, Need("a delay", DURATION))
        with self.units.at(reaction.position):
            rate = self.units.measure(reaction.rate)
            if reaction.mass_action:
                return replace(reaction, rate=self._rate_constant(reaction, rate), delay=delay)
            if site_of(self.model, reaction):
                law = self._on_surface(self.units.close(rate), PATCH_AREA, Need("a propensity at a membrane", RATE))
                return replace(reaction, rate=law, delay=delay)
            need = Need("a propensity", RATE, True, "after '=>' comes the whole rate, and after '->' a rate constant")
            return replace(reaction, rate=self.units.fit(rate, need).expr, delay=delay)
        return reaction

    def _rate_constant(self, reaction: Reaction, written: Term) -> Expr:
        order, units = reaction.order, self.units
        rate = units.close(written)
        what = f"the rate constant of a reaction of order {order}"
        wanted = Dimension(units.size.length * (order - 1), -1)
        if site := site_of(self.model, reaction):
            what = f"the rate constant for {site.on_surface} on a membrane and {site.in_volume} in the volume"
            wanted = Dimension(units.size.length * site.in_volume + units.area.length * (site.on_surface - 1), -1)
        need = Need(what, wanted, advice="if this is the whole rate, write '=>' for '->'")
        is_unit_volume = units.volume is ONE and not self.model.compartments
        if not order and is_unit_volume and not rate.dimension.length:  # per volume and in all are the same
            return units.fit(rate, need._replace(dimension=RATE)).expr
        if order > 1 and Has.DIVISOR in rate.has and rate.dimension == RATE and not rate.powers.counts:
            advice = "if the divisor is a number of molecules or individuals, declare it in [molecule]"
            if is_unit_volume and not self.model.volume_position:  # as in an epidemic's beta / N
                message = "the plain divisor of this rate is read as a count"
                self.report.add(Diagnostic(message, units.position, advice, "notice"))
                return rate.expr
            need = need._replace(advice=advice)
        if Has.AMOUNT_RATE in rate.has and rate.dimension.amount and not rate.powers.counts and not site:
            raise units.mismatch(rate, need)
        constant, volume_power = units.fit(rate, need)
        if rate.is_plain and not order:
            self._warn_if_ambiguous(rate)
        concentration = written.concentration_left(in_rates=True)
        if concentration != opposed(concentration, written.must_read() - volume_power):
            # The chemist's constant multiplies x^n, where the stochastic one multiplies x^n / n!.
            return math.prod(float(math.factorial(count)) for _, count in reaction.reactants) * constant
        return constant

    def _event(self, event: Event) -> Event:
        need = Need("this time", DURATION) if event.kind in ("at", "every") else _CONDITION
        trigger = self.fitted(event.trigger, event.position, need)
        with self.units.at(event.position):
            assignments = tuple((name, self._assigned(name, value, where)) for (name, value), where in event.placed)
            delay = event.delay and self.fitted(event.delay, event.position, Need("a delay", DURATION))
            priority = event.priority and self.fitted(event.priority, event.position, Need("a priority"))
            if division := event.division:
                share = self.fitted(division.share, event.position, Need("the share of a division"))
                event = replace(event, division=replace(division, share=share))
            return replace(event, trigger=trigger, assignments=assignments, delay=delay, priority=priority)
        return event

    def _assigned(self, name: str, expr: Expr, placement: Placement) -> Expr:
        if isinstance(self.model.declarations[name], Species):
            count, has_unit = self._amount(name, expr, placement)
            self.dosed.update([name] * has_unit)
            return count
        units = self.units
        value, target = units.close(units.measure(expr)), _declared_unit(units, name)
        if target is None and value.dimension.concentration:
            raise error_at(units.position, f"'{name}' has no unit", "give it one where it is declared")
        fitted, volume_power = units.fit(value, Need(f"the value of '{name}'", target or value.dimension))
        if Has.UNIT in value.has and not volume_power and not value.is_plain and value.dimension != target:
            self.assigned_units.setdefault((name, value.dimension), units.position)
        elif target and str(target) != "1" and value.is_plain and not volume_power and expr is not ZERO:
            self.report.add(plain_number_notice(name, "set to", f"{target} (and molecules)", units.position))
        return fitted

    def _space(self, space: Space) -> Space:
        def converted(regions: tuple[Region, ...]) -> tuple[Region, ...]:
            return tuple(replace(r, condition=self.fitted(r.condition, r.position, _CONDITION)) for r in regions)

        grid = space.grid
        if isinstance(grid, Lattice):
            grid = replace(grid, spacing=self.fitted(grid.spacing, space.position, Need("the spacing", LENGTH)))
        diffusions = tuple(replace(d, rate=self.fitted(d.rate, d.position, _DIFFUSION)) for d in space.diffusions)
        regions, walls = converted(space.regions), converted(space.walls)
        crossings = tuple(replace(p, rate=self.fitted(p.rate, p.position, _PERMEABILITY)) for p in space.permeabilities)
        return replace(space, permeabilities=crossings, grid=grid, regions=regions, walls=walls, diffusions=diffusions)

    def _body(self, body: Body) -> Body:
        return replace(
            body,
            radius=self.fitted(body.radius, body.position, Need("a radius", LENGTH)),
            diffusion=self.fitted(body.diffusion, body.position, _DIFFUSION),
            volume=body.volume and self.fitted(body.volume, body.position, Need("the volume", self.units.size)),
            species=tuple(map(self._species, body.species)),
            reactions=tuple(map(self._reaction, body.reactions)),
            rules=tuple(map(self._rule, body.rules)),
        )

    def _body_placement(self, placement: BodyPlacement) -> BodyPlacement:
        point = (self.fitted(at, placement.position, Need("a point", LENGTH)) for at in placement.point)
        return replace(placement, point=tuple(point))

    def _rule(self, rule: Rule) -> Rule:
        def amounts(pairs: tuple[tuple[str, Expr], ...]) -> tuple[tuple[str, Expr], ...]:
            need = Need("this amount", is_amount=True)
            return tuple((name, self.fitted(amount, rule.position, need)) for name, amount in pairs)

        return replace(
            rule,
            condition=self.fitted(rule.condition, rule.position, _CONDITION),
            probability=self.fitted(rule.probability, rule.position, Need("a probability")),
            assignments=amounts(rule.assignments),
            releases=amounts(rule.releases),
        )
