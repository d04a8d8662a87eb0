"""The values that runs start with: the model's own, or those that `set` gives."""

import math
import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.plan.indexing import pinned
from rxn.compiler.plan.plan import Plan, Semantics, constant
from rxn.dsl.errors import Diagnostic, ModelError, Report, UsageError, error_at, nearest
from rxn.dsl.model import units
from rxn.dsl.model.checks import in_order
from rxn.dsl.model.expressions import ONE, TIME, Expr, evaluate, symbol, walk
from rxn.dsl.model.model import MAX_MOLECULES, WHOLE_TOLERANCE, Formula, Parameter, Species
from rxn.runtime.execution.voxel_amounts import rounding_notices

Numbers = float | NDArray[np.float64]
"""One value, or one for each run."""

_WITH_UNIT = re.compile(r"\s*([^\s\[]+)\s*\[(.*)\]\s*")
_MAX_NAMED = 5


class Inputs:
    """Works out the values of a run for any settings."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.model = plan, plan.model

    @cached_property
    def _order(self) -> list[str]:
        return in_order(self.model)

    @cached_property
    def _of_space(self) -> dict[Expr, Any]:
        """What differs from voxel to voxel has no one value."""
        if not self.plan.space:
            return {}
        spatial = ("property", "region", "within")
        declared = walk(*(declaration.value for declaration in self.model.declarations.values()))
        return {part: math.nan for part in declared if part.op in spatial} | self.plan.space.geometry.volumes

    @cached_property
    def _default(self) -> "Start":
        return Start(self, {})

    def start(self, settings: Mapping[str, Numbers]) -> "Start":
        return Start(self, settings) if settings else self._default

    def declared_values(self, settings: Mapping[str, Numbers]) -> dict[Expr, Any]:
        """The value of every name at time 0."""
        known: dict[Expr, Any] = {TIME: 0.0, **self._of_space}
        for name in self._order:
            value = self.model.declarations[name].value
            known[symbol(name)] = settings[name] if name in settings else evaluate(value, known)
        return known

    def read_settings(self, given: Mapping[str, object], runs: int) -> tuple[dict[str, Numbers], list[Diagnostic]]:
        """Checked values for `set`, and notices on how they are read."""
        settings: dict[str, Numbers] = {}
        concentrations, notices = [], []
        for name, value in given.items():
            declared = self._settable(name)
            if isinstance(value, str) and (written := _WITH_UNIT.fullmatch(value)):
                settings[name], is_concentration = _with_unit(declared, _numbers(name, written[1], runs), written[2])
                concentrations += [name] * is_concentration
                continue
            settings[name] = _numbers(name, value, runs)
            if isinstance(declared, Parameter) and declared.unit not in ("", "1"):
                message = f"'{name}' is set to a plain number, which is read in {declared.unit} (and molecules)"
                notices.append(Diagnostic(message, hint=f'give a unit: "{name}=1 [...]"', severity="notice"))
        if concentrations:
            volume = evaluate(self.model.volume, self.declared_values(settings))
            for name in concentrations:
                amount = settings[name] * self._filled(name, volume)
                settings[name] = np.floor(amount + 0.5) if self.plan.is_discrete else amount
        return settings, notices

    def _filled(self, name: str, well_mixed: Numbers) -> Numbers:
        """The volume that the initial amount of a species stands for."""
        species = self.model.declarations[name]
        if not self.plan.space or not isinstance(species, Species):
            return well_mixed
        if species.placement.per_voxel or self.plan.space.geometry.grid.axes < 3:
            raise error_at(species.position, f"'{name}' cannot be set to a concentration", "give a count")
        return self.plan.space.geometry.volume(species.placement.region)

    def _settable(self, name: str) -> Parameter | Species:
        declared = self.model.declarations.get(name)
        if declared is None:
            hint = nearest(str(name), self.model.declarations) or "a const is changed with --define (define= in Python)"
            raise error_at(None, f"cannot set '{name}': the model has no such parameter or species", hint)
        if isinstance(declared, Formula):
            raise error_at(declared.position, f"cannot set '{name}': it is a formula", "set what it is computed from")
        if name in self.model.frozen or (self.plan.space and name in self.plan.space.geometry.shaped_by):
            hint = "declare it with 'const', and change it with --define (define= in Python)"
            raise error_at(declared.position, f"cannot set '{name}': it shapes the space", hint)
        return declared


class Start:
    """The starting values of some runs, checked."""

    def __init__(self, inputs: Inputs, settings: Mapping[str, Numbers]) -> None:
        plan, model = inputs.plan, inputs.model
        self._plan, self._model, self._settings = plan, model, settings
        self.known = inputs.declared_values(settings)
        runs = max((np.size(value) for value in settings.values()), default=1)
        self.values = np.zeros((runs, plan.size))
        """One row for each run, or one for all."""
        for index, species in enumerate(model.species):
            self.values[:, index] = self.known[symbol(species.name)]
        for entry in plan.space.voxel_amounts if plan.space else ():
            if entry.amount is not constant(entry.species) and model.species[entry.species].name not in settings:
                self.values[:, entry.species] = 0  # the kernel works it out for each voxel
        counts = self.values[:, : plan.counts]
        self._notices = self._round_counts(counts) if plan.is_discrete else self._check_amounts(counts, plan.semantics)
        if plan.inputs:
            self.known = {leaf: value for leaf, value in self.known.items() if not leaf.args}
            counts = self.values[0, : plan.counts] if runs == 1 else self.values[:, : plan.counts].T
            self.known |= {symbol(species.name): count for species, count in zip(model.species, counts, strict=False)}
        for index, expr in plan.inputs.items():
            self.values[:, index] = (
                float(expr.value in settings) if expr is pinned(expr.value) else evaluate(expr, self.known)
            )
        self._check_settings()

    @cached_property
    def notices(self) -> list[Diagnostic]:
        return [*self._notices, *rounding_notices(self._plan, self.values[0])]

    def _round_counts(self, counts: NDArray[np.float64]) -> list[Diagnostic]:
        """Round in place, or refuse."""
        if (np.floor(counts.clip(0, MAX_MOLECULES)) == counts).all():
            counts += 0.0  # -0.0 becomes 0.0
            return []
        with np.errstate(invalid="ignore"):
            whole = np.floor(counts) + (counts - np.floor(counts) >= 0.5)
            is_fraction = ~(np.abs(counts - whole) <= WHOLE_TOLERANCE * np.maximum(whole, 1e-3))
        is_impossible = ~((whole >= 0) & (whole <= MAX_MOLECULES)) | (is_fraction & (counts < 0))
        faults, rounded = [], []
        for index in np.flatnonzero((is_fraction | is_impossible).any(axis=0)):
            species = self._model.species[index]
            run = np.argmax(is_impossible[:, index] if is_impossible[:, index].any() else is_fraction[:, index])
            if is_impossible[run, index] or not species.rounded or species.name in self._settings:
                faults.append(self._count_fault(species, counts[run, index]))
            else:
                rounded.append(f"{species.name} from {counts[run, index]:.7g} to {whole[run, index]:.0f}")
        if faults:
            raise ModelError(*faults)
        counts[:] = whole + 0.0
        more = f", and {len(rounded) - _MAX_NAMED} more" * (len(rounded) > _MAX_NAMED)
        message = f"initial counts are rounded to whole molecules: {', '.join(rounded[:_MAX_NAMED])}{more}"
        return [Diagnostic(message, severity="notice")] if rounded else []

    def _check_amounts(self, amounts: NDArray[np.float64], semantics: Semantics) -> list[Diagnostic]:
        is_sound = (amounts >= 0) & (amounts <= MAX_MOLECULES)
        if semantics is Semantics.DETERMINISTIC:  # in SBML a rate rule makes any quantity a species
            is_sound = np.isfinite(amounts) & ((amounts >= 0) | (self._model.source.format == "sbml"))
        first = {int(index): amounts[run, index] for run, index in np.argwhere(~is_sound)[::-1]}
        if first:
            raise ModelError(*(self._count_fault(self._model.species[index], first[index]) for index in sorted(first)))
        if semantics is Semantics.DETERMINISTIC and self._model.source.scale:
            return [Diagnostic("'ode' keeps the SBML file's own units, and takes no scale", severity="notice")]
        return []

    def _count_fault(self, species: Species, value: float) -> Diagnostic:
        if not value >= 0:
            problem, hint = "is negative" if value < 0 else "is not a number", ""
        elif value > MAX_MOLECULES:
            problem, hint = "is past the limit of 2^52", "use a smaller volume"
        else:
            problem, hint = "is not a whole number", "round it with floor or ceil, or declare a 'rounded species'"
        if species.name in self._settings:
            return Diagnostic(f"cannot set '{species.name}' to {value:.10g}: the count {problem}")
        if self._model.source.format == "sbml" and hint:
            hint = "--scale N (scale= in rxn.load) sets the molecules for each unit of amount"
        return Diagnostic(f"the initial count of '{species.name}', {value:.10g}, {problem}", species.position, hint)

    def _check_settings(self) -> None:
        report = Report()
        volume = evaluate(self._model.volume, self.known)
        if self._model.volume is not ONE and not np.all((volume > 0) & (volume < math.inf)):
            report.add(
                Diagnostic(
                    f"the volume must be positive and finite, but is {np.min(volume):g}", self._model.volume_position
                )
            )
        for event in self._model.events:
            if event.kind in ("at", "every"):
                time = evaluate(event.trigger, self.known)
                if not np.all(time >= 0 if event.kind == "at" else time > 0):
                    least = "0 or more" if event.kind == "at" else "more than 0"
                    message = f"the time after '{event.kind}' must be {least}, but is {np.min(time):g}"
                    report.add(Diagnostic(message, event.position))
        report.finish()


def _numbers(name: str, value: object, runs: int) -> Numbers:
    try:
        array = np.array(value.replace("−", "-") if isinstance(value, str) else value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        comma = "; write a decimal point, not a decimal comma" * (isinstance(value, str) and "," in value)
        raise UsageError(f"'{name}' must be set to a number, not {value!r}{comma}") from None
    if array.shape not in ((), (runs,)):
        raise UsageError(f"'{name}' needs one value, or one for each of the {runs} runs, not the shape {array.shape}")
    if np.isnan(array).any():
        raise UsageError(f"'{name}' must be set to a number, not {value!r}")
    return array if array.ndim else float(array)


def _with_unit(declared: Parameter | Species, value: Numbers, unit: str) -> tuple[Numbers, bool]:
    """The value in molecules, seconds and micrometres, and whether it is a species' concentration."""
    number, dimension = units.quantity(float(value), unit, None).value
    if isinstance(declared, Species) and dimension == units.Dimension(-3, 0, 1):
        return number, True
    expected = declared.unit if isinstance(declared, Parameter) else "1"
    if str(dimension) != expected and (expected or dimension.length):
        hint = f"expected [{expected}]" if expected else "it has no unit in the model; give it one there"
        raise error_at(declared.position, f"'{declared.name}' cannot be set in [{unit}]", hint)
    return number, False
