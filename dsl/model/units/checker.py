"""Works out the dimension of an expression, and checks it against the one that its place needs.

The rules are those of the manual's section on units. The volume enters in two ways only: a species is read as a
concentration (`Term.must_read`, `_volume_power`), or a concentration is given where a count is needed.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from rxn.dsl.errors import Diagnostic, ModelError, Position, Report, error_at
from rxn.dsl.model.checks.space import reached
from rxn.dsl.model.compartments import size_of
from rxn.dsl.model.maths.distributions import DISTRIBUTIONS
from rxn.dsl.model.maths.expressions import ONE, TIME, Expr, apply, fold, number, rebuild
from rxn.dsl.model.maths.operations import COMPARISONS
from rxn.dsl.model.membranes import membrane_of, species_read
from rxn.dsl.model.model import Formula, Model, Parameter, Species
from rxn.dsl.model.space import PATCH_AREA, VOLUME, VOXEL_VOLUME
from rxn.dsl.model.units.quantities import CONCENTRATION, COUNT, DURATION, LENGTH, Dimension, Quantity
from rxn.dsl.model.units.terms import Has, Powers, Term, between
from rxn.dsl.model.units.volumes import Volumes, Wanted, added_homes

_FAMILIAR: dict[tuple[float, float], str] = {
    (0, 0): "a pure number",
    (0, 1): "a time, such as [s] or [min]",
    (1, 0): "a length, such as [um]",
    (3, 0): "a volume, such as [fL]",
    (-3, 0): "a concentration, such as [nM]",
    (-3, -1): "[M/s]",
    (3, -1): "[1/(M*s)]",
    (6, -1): "[1/(M^2*s)]",
}
_SAME_UNIT = {"if": slice(1, 3), "hill": slice(2), "repress": slice(2), "mm": slice(0, 3, 2)}
_SAME_UNIT |= dict.fromkeys(("+", "min", "max", "mod", *COMPARISONS), slice(None))
"""The operands that must have one unit. All operands of the operations not named here are pure numbers."""


class Need(NamedTuple):
    """What a place in a model needs, and how messages speak of it."""

    what: str
    dimension: Dimension = COUNT
    is_amount: bool = False
    """Whether it counts molecules or firings, and so may be given as a concentration."""
    advice: str = ""
    expected: str = ""
    """How to name the unit, if not as is usual for its dimension."""


class Fitted(NamedTuple):
    """A value in the unit of its place."""

    expr: Expr
    volume_power: float = 0
    """The power of the volume that it was multiplied by."""


class Checker:
    """Measures and checks the expressions of one model. Errors point at the position last given to `at`."""

    def __init__(self, model: Model, report: Report) -> None:
        self.model, self.report = model, report
        self.size = Dimension(length=model.space.grid.axes if model.space else 3)
        self.area = Dimension(length=self.size.length - 1)
        self.volume = VOLUME if model.space else ONE
        self.volumes = Volumes(model)
        self.position: Position | None = None
        self.first_concentration: Position | None = None
        self._implied_times = _implied_times(model)
        self._sizes = {model.volume, *(model.declarations[name].value for name in model.compartments)}
        self._memo: dict[Expr, Term] = {}
        self._fractions: dict[Position, bool] = {}
        """For each number written as `1/2 [h]`, whether some place confirms that the unit is below the line."""
        self._raised_densities: list[Position | None] = []
        self._raises_concentration = False

    def at(self, position: Position | None) -> Report:
        """Return the report, for a `with` block that collects the errors of the statement at `position`."""
        self.position = position
        return self.report

    def measure(self, expr: Expr) -> Term:
        return fold(expr, self._visit, self._memo, self._operands)

    def close(self, term: Term, in_rates: bool = False) -> Term:
        """Return a product as one factor, with the species that stand against concentrations read as such."""
        if term.dimension == COUNT and not term.concentrations and not term.fractions and not term.read:
            return term
        read = term.must_read(in_rates)
        if read:
            self._refuse_regional(term)
        term = replace(self._read(term, read - term.read), read=read).closed()
        if not term.dimension.length and not term.dimension.time:
            self._confirm(term)
        return term

    def fit(self, term: Term, need: Need) -> Fitted:
        """Return the value of a term in the unit that its place needs, or raise an error."""
        term, wanted = self.close(term), need.dimension
        if term.is_plain and Has.TIME_UNIT not in term.has and not (term.powers.counts and wanted.concentration):
            self.require_whole(term)
            return Fitted(term.expr)
        power = self._volume_power(term, wanted.length, need.is_amount)
        if power is not None and term.takes_time(wanted.time):
            self._confirm(term)
        else:
            power = self._with_plain_factor(term, need, power)
        if power is None:
            raise self.mismatch(term, need)
        self.require_whole(replace(term, mixed_sum=None) if need.is_amount and power == 1 else term)
        if power:
            self._refuse_regional(term)
        if self.model.compartments and power and not _can_read(term, -power):
            read = self._read(term, 1 - power).expr
            return Fitted(read * Wanted("place", term.summed_from).leaf, power)
        return Fitted(self._read(term, -power, may_be_named=True).expr, power)

    def mismatch(self, term: Term, need: Need) -> ModelError:
        """Return the error for a term that does not have the unit of its place."""
        wanted = need.dimension
        expected = need.expected or _FAMILIAR.get((wanted.length, wanted.time), f"[{wanted.conventional}]")
        if need.is_amount:
            expected = "[1/s], or [M/s]" if wanted.time else "a count or a concentration, such as [nM]"
        advice = _fraction_hint(min(term.fractions, key=lambda p: p.offset)) if term.fractions else need.advice
        plain = "a parameter with no unit is a pure number here" * (Has.PARAMETER in term.has)
        message = f"{need.what} cannot have the unit [{term.dimension.conventional}]"
        return error_at(self.position, message, "; ".join(filter(None, [f"expected {expected}", plain, advice])))

    def require_whole(self, term: Term) -> None:
        """Raise an error if the value of a term rests on a conversion that nothing completes."""
        if term.mixed_sum:
            raise ModelError(term.mixed_sum)
        if term.powers.raised and Has.VARIABLE_POWER not in term.has:
            message = "a concentration is raised to a power that is not a number, and nothing cancels its unit"
            raise error_at(self.position, message, "raise a ratio, as in (A / K)^n, or use hill")

    def finish(self) -> None:
        """Report the faults that show only when the whole model has been seen."""
        for position in self._raised_densities if self._raises_concentration else ():
            message = "beside concentrations, a count for each volume can be raised only to a number"
            self.report.add(Diagnostic(message, position, "raise the count itself, as in A^n / (K^n + A^n)"))
        for position, is_confirmed in self._fractions.items() if not self.report.failed else ():
            if not is_confirmed:
                self.report.add(Diagnostic("this can be read in two ways", position, _fraction_hint(position)))

    def _volume_power(self, term: Term, length: float, is_amount: bool = False) -> float | None:
        """Return the power of the volume that gives a closed term this power of length, if the rules allow one."""
        for own in term.lengths:
            power = round((length - own) / self.size.length, 6)
            becomes_count = is_amount and _can_read(term, 1 - power) and term.dimension.concentration >= power
            if _can_read(term, -power) or becomes_count:
                return power
        return None

    def _with_plain_factor(self, term: Term, need: Need, power: float | None) -> float | None:
        """Return the power of the volume if a plain factor is the rate constant or the density, with a warning.

        That holds for `0.1 / Kd`, `k * A * B / V` and `k * time / tau`, and for no product with a unit of time left.
        """
        only_volumes = not term.dimension.concentration and term.powers.volumes == round(term.powers.volumes)
        if Has.TIME_UNIT in term.has:
            if not term.is_plain or (need.dimension.length and Has.PARAMETER not in term.has):
                return None
            power = 0
        elif Has.NUMBER in term.has and power is None and need.is_amount and only_volumes:
            power = 0
        elif Has.NUMBER not in term.has or power is None or need.dimension.time >= 0:
            return None
        if Has.UNIT in term.has:
            length = need.dimension.length - term.dimension.length - power * self.size.length
            time = term.dimension.time - (0 if term.is_plain else term.powers.implied_time)
            unit = Dimension(length, need.dimension.time - time)
            message = f"{need.what} fits its place only if its plain factor is read in [{unit}]"
            self.report.add(Diagnostic(message, self.position, "give that factor its unit", "warning"))
        return power

    def _confirm(self, term: Term) -> None:
        self._fractions |= dict.fromkeys(term.fractions, True)

    def _read(self, term: Term, count: float, may_be_named: bool = False) -> Term:
        """Return `term` with `count` of its species divided by the volumes that they are in."""
        if not count:
            return term
        if not any(term.homes.values()):
            volume = Wanted("place").leaf if self.model.compartments else self.volume
            return replace(term, expr=_scaled(term.expr, volume, -count))
        shares = self.volumes.shares(term, count, self.position)
        if shares is None and may_be_named:
            return replace(term, expr=_scaled(term.expr, Wanted("named", frozenset(term.homes)).leaf, -count))
        if shares is None:
            raise self.volumes.unclear(term.homes, self.position)
        expr, homes = term.expr, dict(term.homes)
        for name, share in sorted(shares.items()):
            expr = _scaled(expr, self._size_of(name), -share)
            homes[name] = homes.get(name, 0) - share
        return replace(term, expr=expr, homes=homes)

    def _size_of(self, compartment: str) -> Expr:
        size = size_of(self.model, compartment, self.position)
        return size if compartment else self.volume  # the model's own is not yet converted

    def _refuse_regional(self, term: Term) -> None:
        if self.model.space and any(part.op == "within" for part in reached(self.model, term.expr)):
            hint = "compare sum(A in REGION) / sum(volume in REGION) with the concentration"
            raise error_at(self.position, "a total in a region cannot be mixed with a concentration", hint)
        read = species_read(self.model, term.expr) if self.model.space and self.model.space.membranes else []
        if read and all(membrane_of(self.model, name) for name in read):
            hint = f"its density is {read[0]} / patch_area in a rate, and elsewhere {read[0]} / area(MEMBRANE)"
            raise error_at(self.position, f"'{read[0]}' lives on a membrane, and has no concentration", hint)

    def _operands(self, node: Expr) -> tuple[Expr, ...]:
        declaration = self.model.declarations.get(node.value) if node.op == "symbol" else None
        return node.args if declaration is None or isinstance(declaration, Species) else (declaration.value,)

    def _visit(self, node: Expr, args: list[Term]) -> Term:
        term = self._leaf(node) if not args else self._name(node, args[0]) if not node.args else self._apply(node, args)
        if node in self._sizes and node.op != "number" and Has.UNIT not in term.has:
            return Term(term.expr, self.size, Powers(volumes=1))
        return term

    def _leaf(self, node: Expr) -> Term:
        if node.op == "quantity":
            return self._quantity(node.value)
        if node.op in ("symbol", "content", "firings"):
            homes = {self.volumes.home(node): 1} if self.model.compartments else {}
            return Term(node, powers=Powers(counts=1), species={node: 1}, homes=homes)
        if node in (VOLUME, VOXEL_VOLUME):
            return Term(node, self.size, Powers(volumes=1))
        if node.op == "area" or node is PATCH_AREA:
            return Term(node, self.area, Powers(volumes=self.area.length / self.size.length))
        if node.op == "property":
            return Term(node, LENGTH, Powers(volumes=1 / self.size.length, implied_length=1))
        if node is TIME:
            return Term(node, DURATION, Powers(implied_time=1))
        return Term(node, has=Has.NUMBER if node.op == "number" else Has.NOTHING)

    def _quantity(self, quantity: Quantity) -> Term:
        value, dimension, fraction = quantity
        is_per_area = dimension.length == -self.area.length and self.model.space and self.model.space.membranes
        if dimension.concentration and not is_per_area:
            self.first_concentration = self.first_concentration or self.position
        if fraction:
            self._fractions.setdefault(fraction, False)
        has = Has.UNIT
        if dimension.time:
            has |= Has.TIME_UNIT | (Has.AMOUNT_RATE if dimension.amount else Has.NOTHING)
        powers = Powers(volumes=(dimension.length + 3 * dimension.concentration) / self.size.length)
        return Term(number(value), dimension, powers, has, fractions=frozenset(filter(None, [fraction]))).closed()

    def _name(self, node: Expr, value: Term) -> Term:
        """Return the term for a use of a parameter or a formula."""
        declaration, value = self.model.declarations[node.value], self.close(value)
        if node.value in self.model.compartments:
            return Term(node, self.size, Powers(volumes=1), value.has & Has.UNIT)
        if isinstance(declaration, Formula):
            settled = self.close(value, in_rates=True)
            # A `let` such as `on * G` is written out, since only the place that uses it can tell how G is read.
            return replace(settled, expr=node) if declaration.observed or settled.expr is value.expr else value
        if Has.UNIT in value.has or value.powers.raised:
            return replace(value, expr=node)
        time = self._implied_times.get(node, 0)
        return Term(node, Dimension(time=time), Powers(implied_time=time), Has.NUMBER | Has.PARAMETER)

    def _apply(self, node: Expr, args: list[Term]) -> Term:
        op = node.op
        if op == "input":  # it is a plain number, like a parameter with no unit
            return Term(node, has=Has.NUMBER | Has.PARAMETER)
        if op in ("*", "/"):
            return self._product(op, *args)
        if op == "sqrt" or (op == "^" and node.args[1].op == "number"):
            base = self.close(args[0])
            if base.mixed_sum:
                raise ModelError(base.mixed_sum)
            power = 0.5 if op == "sqrt" else node.args[1].value
            return Term(ONE).times(base, power, rebuild(node, [base.expr, *node.args[1:]]))
        if op in ("neg", "abs", "initial", "within"):
            inner = self.close(args[0])
            return replace(inner, expr=rebuild(node, [inner.expr]))
        if op == "draw":
            return self._draw(node, args)
        if op in ("floor", "ceil"):
            inner = self._as_count(args[0])
            return replace(inner, expr=apply(op, inner.expr))
        if op == "^":
            return self._variable_power(node, *args)
        if op in _SAME_UNIT:
            return self._with_same_unit(op, args)
        return Term(rebuild(node, [self._pure(arg, op) for arg in args]))

    def _draw(self, node: Expr, args: list[Term]) -> Term:
        """Return a draw, which has the unit of some of its arguments. A whole draw from an amount is a count."""
        name, entry = node.value[0], DISTRIBUTIONS[node.value[0]]
        measured = [self.close(args[n]) for n in entry.with_unit]
        common, exprs = Term(node, has=Has.NUMBER), []  # like a plain number, it may stand for a rate constant
        if entry.is_whole:
            exprs = [self.fit(term, Need(f"this argument of '{name}'", is_amount=True)).expr for term in measured]
            if any(term.amounts or term.dimension.concentration for term in measured):
                common = Term(node, powers=Powers(counts=1), homes=added_homes(measured, 1))
        elif measured:
            common, exprs = self._common([args[n] for n in entry.with_unit])
            is_bare = any(term.expr.op == "number" and term.is_plain and not _fits_all(term) for term in measured)
            if is_bare and not common.is_plain:  # uniform(1, 5 [min]) would start at a second
                raise error_at(self.position, f"only one argument of '{name}' has a unit", "write it after each")
        operands = dict(zip(entry.with_unit, exprs, strict=True))
        expr = rebuild(node, [operands.get(n) or self._pure(arg, name) for n, arg in enumerate(args)])
        return replace(common, expr=expr, species={expr: common.powers.counts} if common.powers.counts else {})

    def _pure(self, term: Term, op: str) -> Expr:
        """Return an operand that must be a pure number. An amount may serve as a condition."""
        need = Need(f"this argument of '{op}'", advice=f"divide it by a unit, as in 1 [{term.dimension.conventional}]")
        return self.fit(term, need._replace(is_amount=op in ("if", "and", "or", "not"))).expr

    def _product(self, op: str, a: Term, b: Term) -> Term:
        sign = 1 if op == "*" else -1
        if sign < 0 and b.mixed_sum:
            raise ModelError(b.mixed_sum)
        result = a.times(b, sign, apply(op, a.expr, b.expr))
        if sign < 0 and Has.PARAMETER in b.has:
            result = replace(result, has=result.has | Has.DIVISOR)
        more = result.must_read() - result.read
        if not more or self.model.compartments:  # there, only the whole product shows whose volume is needed
            return result
        # The volume goes beside the species where it can, as one would write it by hand.
        if between(more, 0, a.free_counts - a.read) and not b.dimension.time:
            expr = apply(op, self._read(a, more).expr, b.expr)
        elif between(sign * more, 0, b.free_counts - b.read) and not a.dimension.time:
            expr = apply(op, a.expr, self._read(b, sign * more).expr)
        else:
            expr = self._read(result, more).expr
        return replace(result, expr=expr, read=result.read + more)

    def _as_count(self, term: Term, is_raised: bool = False) -> Term:
        """Return a power of a concentration as that power of a count, and anything else as it is."""
        term = self.close(term)
        power = term.dimension.concentration
        if not power or term.dimension.length != -3 * power:
            return term
        self._refuse_regional(term)
        dimension = term.dimension.times(CONCENTRATION, -power)
        volume, homes = self.volume, dict.fromkeys(term.summed_from, power)
        if self.model.compartments:
            volume = Wanted("raised" if is_raised else "place", term.summed_from).leaf
        return Term(_scaled(term.expr, volume, power), dimension, Powers(counts=power), term.has, homes=homes)

    def _variable_power(self, node: Expr, base: Term, exponent: Term) -> Term:
        """Return a power whose dimension is not known until a run, as in A^n / (K^n + A^n), as a plain number."""
        base = self.close(base)
        counted = self._as_count(base, is_raised=True)
        expr = counted.expr ** self._pure(exponent, "^")
        self.volumes.raised[expr] = counted.homes
        if counted.dimension == base.dimension:
            if base.powers.volumes <= -1:
                self._raised_densities.append(self.position)
            is_pure = base.dimension == COUNT
            return Term(expr, has=Has.VARIABLE_POWER | (base.has & Has.NUMBER if is_pure else Has.NUMBER))
        self._raises_concentration = True
        raised = base.dimension.concentration * (-1 if node.args[1].op == "neg" else 1)
        return Term(expr, powers=Powers(raised=raised))

    def _with_same_unit(self, op: str, args: list[Term]) -> Term:
        chosen = range(len(args))[_SAME_UNIT[op]]
        common, exprs = self._common([args[index] for index in chosen])
        operands = dict(zip(chosen, exprs, strict=True))
        if op not in ("+", "if", "min", "max") and common.mixed_sum:
            raise ModelError(common.mixed_sum)
        if op == "mm":
            common = self.close(args[1])
            operands[1] = common.expr
        expr = apply(op, *(operands.get(index) or self._pure(arg, op) for index, arg in enumerate(args)))
        if op in ("hill", "repress", *COMPARISONS):
            return Term(expr)
        return replace(common, expr=expr, species={expr: common.powers.counts} if common.powers.counts else {})

    def _common(self, terms: list[Term]) -> tuple[Term, list[Expr]]:
        """Bring terms that are added or compared to one unit. Return a term of that unit, and their expressions."""
        written, terms = terms, list(map(self.close, terms))
        if any(term.is_plain and Has.NUMBER in term.has and not _fits_all(term) for term in terms):
            terms = [self.close(term, in_rates=True) for term in terms]  # in `off + on * A`, `off` is for each second
        compared = {
            (name, bool(term.dimension.time)): power
            for before, term in zip(written, terms, strict=True)
            for name, power in (before.species.items() if before.powers.counts != term.powers.counts else ())
        }
        stated = [term for term in terms if not term.is_plain]
        if not stated:
            common = _plain_sum([term for term in terms if not _fits_all(term)] or terms)
            homes = added_homes(terms, common.powers.counts)
            return replace(common, compared=compared, homes=homes), [term.expr for term in terms]
        stated.sort(key=lambda t: (Has.TIME_UNIT not in t.has, -abs(t.dimension.concentration), Has.NUMBER in t.has))
        leads = list({term.dimension: term for term in reversed(stated)}.values())
        leads.sort(key=stated.index)
        lead = next((lead for lead in leads if all(self._joins(term, lead) for term in terms)), stated[0])
        operands, counts, mixed_sum, summed = [], [], None, set[str]()
        for term in terms:
            power, fault = self._join(term, lead)
            if power:
                self._refuse_regional(term)
            if len(stated) > 1 or term.powers.counts:
                self._confirm(lead if term.powers.counts else term)
            operands.append(operand := self._read(term, -power))
            summed |= term.summed_from | {name for name, n in term.homes.items() if operand.homes[name] != n}
            counts.append(0 if fault or not term.powers.counts else term.amounts + power)
            compared |= {(name, bool(lead.dimension.time)): -power for name in term.species if power and not fault}
            mixed_sum = mixed_sum or term.mixed_sum or fault
        has = lead.has if all(Has.NUMBER in term.has for term in stated) else lead.has & ~Has.NUMBER
        left = min(counts, key=abs) if lead.dimension.concentration else max(counts, key=abs)
        # `time - 5 [min]` is still a time that a plain factor may cancel, and `x - 2 [um]` a coordinate.
        alike = [term.powers for term in terms if Has.UNIT not in term.has and term.dimension == lead.dimension]
        powers = next((p for p in alike if p.implied_time or p.implied_length), lead.powers)
        powers = lead.powers._replace(implied_time=powers.implied_time, implied_length=powers.implied_length)
        powers = powers._replace(counts=left + lead.powers.counts - lead.free_counts)
        lead = replace(lead, dimension=lead.dimension._replace(amount=0)) if left else lead
        lead = replace(lead, homes=added_homes(operands, powers.counts), summed=dict.fromkeys(summed, 1))
        return replace(lead, powers=powers, has=has, compared=compared, mixed_sum=mixed_sum), [o.expr for o in operands]

    def _joins(self, term: Term, lead: Term) -> bool:
        """Return whether a term has the dimension of `lead`, perhaps with species read as concentrations."""
        power = self._volume_power(term, lead.dimension.length)
        is_read = power is not None and (not power or Has.UNIT in term.has or bool(lead.dimension.concentration))
        return _fits_all(term) or (is_read and term.takes_time(lead.dimension.time))

    def _join(self, term: Term, lead: Term) -> tuple[float, Diagnostic | None]:
        """Return the power of the volume that brings a term to the unit of `lead`, and any error that may follow."""
        wanted, is_number = lead.dimension, term.is_plain and Has.NUMBER in term.has
        if _fits_all(term):
            return 0, None
        power = self._volume_power(term, wanted.length)
        if self._joins(term, lead):
            return power or 0, None
        if is_number and not wanted.concentration:
            return 0, None
        if power is not None and self._with_plain_factor(term, Need("this term", wanted), power) is not None:
            return power, None
        plain = "a count" if term.powers.counts else "a plain number"
        found = plain if term.is_plain else f"[{term.dimension.conventional}]"
        hint = f"expected [{wanted.conventional}] on both sides"
        hint += f"; write it as in 5 [{wanted.conventional}]" * (term.is_plain and not term.powers.counts)
        fault = Diagnostic(f"cannot add or compare [{wanted.conventional}] and {found}", self.position, hint)
        is_count = is_number or (0 in term.lengths and term.takes_time(wanted.time))
        if is_count and (wanted.length, wanted.concentration) == (-3, 1):
            return -1, fault
        raise ModelError(fault)


def _scaled(expr: Expr, volume: Expr, power: float) -> Expr:
    return expr * volume**power if power > 0 else expr / volume**-power


def _can_read(term: Term, count: float) -> bool:
    """Return whether so many of a term's species can be read as concentrations."""
    free = term.amounts
    return between(count, 0, free) and (between(count, free, free) or float(count).is_integer())


def _fits_all(term: Term) -> bool:
    """Return whether a term is a plain 0 or infinity, which are the same in every unit."""
    return Has.UNIT not in term.has and term.expr.op == "number" and not 0 < abs(term.expr.value) < math.inf


def _plain_sum(terms: list[Term]) -> Term:
    """Return what is known of a sum of terms that have no units, such as `A + 1`, `time - 5` or `K^n + A^n`."""
    lead = max(terms, key=lambda t: (abs(t.free_counts), abs(t.dimension.length), abs(t.dimension.time)))
    has = Has.NOTHING
    for term in terms:
        has |= term.has & ~(Has.UNIT | Has.TIME_UNIT)
    if any(term.dimension[:2] != lead.dimension[:2] for term in terms):
        has |= Has.NUMBER
    elif any(Has.NUMBER not in term.has for term in terms):  # `leak + hill(...)` is a pure number, as `hill` is
        has &= ~(Has.NUMBER | Has.PARAMETER | Has.DIVISOR)
    raised = max((t.powers.raised for t in terms if Has.VARIABLE_POWER not in t.has), key=abs, default=0)
    has = has & ~Has.VARIABLE_POWER if raised else has
    return Term(lead.expr, lead.dimension, lead.powers._replace(raised=raised), has)


def _implied_times(model: Model) -> dict[Expr, float]:
    """Return the power of time of each parameter that stands alone as a rate or as a time somewhere in the model."""
    times = [*(e.trigger for e in model.events if e.kind in ("at", "every")), *(r.delay for r in model.reactions)]
    found = dict.fromkeys((r.rate for r in model.reactions), -1.0) | dict.fromkeys(filter(None, times), 1.0)
    return {e: power for e, power in found.items() if isinstance(model.declarations.get(e.value), Parameter)}


def _fraction_hint(position: Position) -> str:
    numbers, _, unit = position.text.rpartition("[")
    above, _, below = numbers.strip().rpartition("/")
    return f"write ({numbers.strip()}) [{unit}, or {above}/({below.strip()} [{unit}) to divide by the unit too"
