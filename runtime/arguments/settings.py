"""Turns the values that a user gives for runs into the model's, for `set`, sweeps and the steps of sensitivities.

A value means what it would mean in the file. One that the compiled model cannot follow in that way is refused.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.plan.initial_rules import nearest_count
from rxn.compiler.plan.plan import Plan
from rxn.dsl.errors import Diagnostic, UsageError, error_at, nearest
from rxn.dsl.language.reader import read_as_written
from rxn.dsl.language.values import has_unit, read_quantity
from rxn.dsl.model.checks.network import Dependence
from rxn.dsl.model.checks.space import reached
from rxn.dsl.model.compartments import species_volume
from rxn.dsl.model.firings import is_counter
from rxn.dsl.model.inputs import TimeSeries
from rxn.dsl.model.maths.expressions import TIME, Expr, evaluate, symbol
from rxn.dsl.model.model import ContinuousVariable, Formula, Model, Parameter, Species
from rxn.dsl.model.space import area
from rxn.dsl.model.units.conversion import check_new_units, declared_unit, plain_number_notice
from rxn.dsl.model.units.quantities import CONCENTRATION, DURATION, Dimension
from rxn.runtime.arguments.input_tables import read_series
from rxn.runtime.arguments.rounding import describe_rounding, initial_rounding_notices
from rxn.runtime.execution.states import Origin

Numbers = float | NDArray[np.float64]
"""One value, or one for each run."""
Known = dict[Expr, Any]
Settable = Parameter | Species | ContinuousVariable

_EXACT = symbol("exact")


class Value(NamedTuple):
    """What a user gives for one name, in molecules, seconds and micrometres."""

    number: Numbers
    dimensions: tuple[Dimension | None, ...] = (None,)
    """The dimension of all the numbers or of each, which is None for a plain one."""

    def where(self, test: Callable[[Dimension | None], bool]) -> Any:
        """Return whether the dimension passes `test`, for all the numbers or for each."""
        return test(self.dimensions[0]) if len(self.dimensions) == 1 else np.array(list(map(test, self.dimensions)))


def read_value(name: str, given: object, runs: int) -> Value:
    """Return a number, a text such as "5 [nM]", or a sequence of either with an entry for each run, as a `Value`."""
    dimensions: tuple[Dimension | None, ...] = (None,)
    value = given
    if has_unit(given):
        value, dimension, _ = read_quantity(given)
        dimensions = (dimension,)
    elif _is_quantity(given):
        raise UsageError(f"give the value of '{name}' as text, as in \"5 [nM]\", not as a {type(given).__name__}")
    elif (seconds := in_seconds(f"'{name}'", given)) is not given:
        value, dimensions = seconds, (DURATION,)
    elif _may_hold_text(given) and any(map(has_unit, given)):
        each = [read_value(name, entry, 1) for entry in given]
        value, dimensions = [entry.number for entry in each], tuple(entry.dimensions[0] for entry in each)
    try:
        array = np.array(value.replace("−", "-") if isinstance(value, str) else value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        comma = "; write a decimal point, not a decimal comma" * (isinstance(value, str) and "," in value)
        raise UsageError(f"'{name}' must be set to a number, not {given!r}{comma}") from None
    if array.shape not in ((), (runs,)):
        raise UsageError(f"'{name}' needs one value, or one for each of the {runs} runs, not the shape {array.shape}")
    if np.isnan(array).any():
        raise UsageError(f"'{name}' must be set to a number, not {given!r}")
    return Value(array if array.ndim else float(array), dimensions)


def in_seconds(name: str, given: Any) -> Any:
    """Return durations of NumPy, pandas or pint in seconds, and anything else as it is. NumPy would drop their unit."""
    if _is_quantity(given):
        if not given.check("[time]"):
            raise UsageError(f"{name} needs a unit of time, not {given.units}")
        return given.m_as("s")
    try:
        array = np.asarray(given)
    except (TypeError, ValueError):  # the caller refuses what is not a number
        return given
    if array.dtype.kind == "M":
        raise UsageError(f"{name} cannot take dates; subtract the date at which the run starts")
    return array / np.timedelta64(1, "s") if array.dtype.kind == "m" else given


def is_concentration(dimension: Dimension | None) -> bool:
    return dimension == CONCENTRATION


class SettingsReader:
    """Reads settings for one plan. `declared_values` gives the value of every name under some settings."""

    def __init__(self, plan: Plan, declared_values: Callable[[Mapping[str, Numbers]], Known]) -> None:
        self._plan, self._model, self._declared_values = plan, plan.model, declared_values
        self._accepted: set[frozenset[tuple[str, Dimension]]] = set()
        self._amount_has_unit: dict[str, bool] = {}

    def read(
        self, given: Mapping[str, object], runs: int, verb: str = "set to"
    ) -> tuple[dict[str, Any], list[Diagnostic]]:
        """Return the checked values in molecules, seconds and micrometres, and notices on how they were read.

        Each value is `Numbers`, or for an input a `TimeSeries`.
        """
        tables, notices = self.read_tables(given)
        settings: dict[str, Any] = dict(tables)
        amounts: dict[str, Value] = {}
        units: set[tuple[str, Dimension]] = set()
        for name, entry in given.items():
            if name in tables:
                continue
            declared, value = self.settable(name), read_value(name, entry, runs)
            settings[name] = value.number
            if None in value.dimensions and (unit := self._unit_of(declared)):
                notices.append(plain_number_notice(name, verb, unit))
            for dimension in filter(None, set(value.dimensions)):
                _check_unit(self._model, declared, dimension, self._written)
                if isinstance(declared, Species):
                    amounts[name] = value
                else:
                    units.add((name, dimension))
        if units and frozenset(units) not in self._accepted:
            self._check_as_edit(units)
            self._accepted.add(frozenset(units))
        return settings, (notices + self._make_counts(settings, amounts) if amounts else notices)

    def over_state(self, given: Mapping[str, object], read: dict[str, Numbers], origin: Origin) -> dict[str, Numbers]:
        """Return what `read` made of the `given` values, as settings for runs that go on from a saved state."""
        assert origin.states
        model, layout = self._model, origin.states.layout
        changed = {*layout.species, *(name for _, name in layout.variables)}.union(*origin.settings)
        for name in (name for name in given if name in layout.species):
            is_scaled = any(map(is_concentration, read_value(name, given[name], np.size(read[name])).dimensions))
            if is_scaled and Dependence(model, [TIME, *map(symbol, changed)])(species_volume(model, name)):
                message = f"'{name}' cannot be set to a concentration, since the volume may have changed"
                raise error_at(model.declarations[name].position, message, "give a count")
        return {name: read[name] for name in given}  # no initial amount follows them any more

    def read_tables(self, given: Mapping[str, object]) -> tuple[dict[str, TimeSeries], list[Diagnostic]]:
        """Return the tables of those names in `given` that are inputs, and any warnings about them."""
        tables, warnings = {}, []
        for declared in (declared for declared in self._model.inputs if declared.name in given):
            has_units = any(parameter.unit for parameter in self._model.parameters)
            tables[declared.name], more = read_series(declared, given[declared.name], has_units)
            warnings += more
        return tables, warnings

    def settable(self, name: str) -> Settable:
        """Return the declaration of a name that `set` may change, or raise a `ModelError` that says why not."""
        declared = self._model.declarations.get(name)
        if declared is None or is_counter(self._model, name):
            hint = nearest(str(name), self._model.declarations.keys() - {name})
            hint = hint or "a const is changed with --define (define= in Python)"
            raise error_at(None, f"cannot set '{name}': the model has no such parameter or species", hint)
        if any(name == each.name for each in self._model.inputs):
            hint = "multiply it by a parameter and vary that, or set one table for each call"
            raise error_at(declared.position, f"cannot vary '{name}': it is an input from a table", hint)
        if isinstance(declared, Formula):
            raise error_at(declared.position, f"cannot set '{name}': it is a formula", "set what it is computed from")
        if name in self._model.frozen or (self._plan.space and name in self._plan.space.geometry.shaped_by):
            hint = "declare it with 'const', and change it with --define (define= in Python)"
            raise error_at(declared.position, f"cannot set '{name}': it shapes the space", hint)
        return declared

    @cached_property
    def _written(self) -> Model:
        """The model with its units still in it, which is empty if it has no `.rxn` text."""
        source = self._model.source
        return read_as_written(source) if source.format == "rxn" and source.text else Model()

    def _unit_of(self, declared: Settable) -> str:
        """Return the unit in which a plain number is read, if the declaration is written in some unit."""
        if not isinstance(declared, Species):
            return "" if declared.unit in ("", "1") else f"{declared.unit} (and molecules)"
        if declared.rounded and declared.name not in self._amount_has_unit:
            written = self._written.declarations.get(declared.name)
            parts = reached(self._written, written.value) if written else ()
            self._amount_has_unit[declared.name] = any(part.op == "quantity" for part in parts)
        return "molecules" if self._amount_has_unit.get(declared.name) else ""

    def _check_as_edit(self, units: set[tuple[str, Dimension]]) -> None:
        """Refuse units for parameters that, written in the file, would give another model or none."""
        written = self._written.declarations
        known = {(name, unit) for name, unit in units if isinstance(written.get(name), Parameter | ContinuousVariable)}
        check_new_units(self._written, known)
        pairs = [r for r in self._model.reactions if r.mass_action and r.order > len(r.reactants)]
        for name, dimension in units - known:
            follows = Dependence(self._model, [symbol(name)])
            if dimension.length and any(follows(reaction.rate) for reaction in pairs):
                message = f"cannot tell whether '{name}' is the chemist's constant, since the model has no text"
                raise error_at(self._model.declarations[name].position, message, "give a plain number")

    def _make_counts(self, settings: dict[str, Numbers], amounts: Mapping[str, Value]) -> list[Diagnostic]:
        """Turn the amounts that have units into counts, in `settings`, and return any notice of rounding."""
        declared_values = self._declared_values(settings)
        may_round = {name: value.where(bool) for name, value in amounts.items()}
        for name, value in amounts.items():
            if np.any(scaled := value.where(lambda dimension: bool(dimension and dimension.length))):
                settings[name] = _plain(value.number * np.where(scaled, self._volume_of(name, declared_values), 1))
        if not self._plan.is_discrete:
            return []
        # In a file, what is computed from an amount reads it before it is rounded.
        exact = self._declared_values(settings)
        fractions = [name for name in amounts if describe_rounding(name, settings[name])]
        for declared in self._followers(settings, fractions, exact) if fractions else ():
            settings[declared.name] = _plain(exact[symbol(declared.name)])
            may_round[declared.name] = isinstance(declared, Species) and declared.rounded
        rounded = []
        for name, allowed in may_round.items():
            known = {_EXACT: settings[name]}
            rounded += describe_rounding(name, np.where(allowed, settings[name], 0))
            allowed = allowed & (np.asarray(settings[name]) >= 0)
            settings[name] = _plain(np.where(allowed, evaluate(nearest_count(_EXACT), known), settings[name]))
        return initial_rounding_notices(rounded)

    def _followers(self, settings: Mapping[str, Numbers], names: list[str], exact: Known) -> list[Settable]:
        """Return the declarations that are not set, and whose values rounding `names` would change."""
        rounded = {name: evaluate(nearest_count(_EXACT), {_EXACT: settings[name]}) for name in names}
        after = self._declared_values({**settings, **rounded})
        declared: list[Settable] = [*self._model.parameters, *self._model.species, *self._model.variables]
        return [
            each
            for each in declared
            if each.name not in settings
            and np.any(after[symbol(each.name)] != exact[symbol(each.name)])
            and not np.isnan(exact[symbol(each.name)]).any()  # an amount that differs between voxels
        ]

    def _volume_of(self, name: str, known: Known) -> Numbers:
        """Return the volume, or the area of membrane, in which the initial amount of a species lies."""
        species, space = self._model.declarations[name], self._plan.space
        assert isinstance(species, Species)
        if space and species.membrane:
            if species.placement.per_voxel:
                raise error_at(species.position, f"'{name}' cannot be set to a density", "give a count")
            return space.geometry.volumes[area(species.membrane, species.placement.region)]
        if space and not species.placement.per_voxel and space.geometry.grid.axes == 3:
            return space.geometry.volume(species.placement.region)
        # A spatial model that runs well mixed has lost its regions.
        written, written_space = self._written.declarations.get(name), self._written.space
        is_placed = isinstance(written, Species) and any(written.placement)
        if space or is_placed or (written_space and written_space.grid.axes < 3):
            raise error_at(species.position, f"'{name}' cannot be set to a concentration", "give a count")
        volume = evaluate(species_volume(self._model, name), known)
        if self._plan.randomness.sites and np.isnan(volume).any():
            message = f"'{name}' cannot be set to a concentration, since its volume is drawn for each run"
            raise error_at(species.position, message, "declare a parameter for the concentration, and set that")
        return _plain(volume)


def _check_unit(model: Model, declared: Settable, dimension: Dimension, written: Model) -> None:
    if isinstance(declared, Species) and declared.membrane and model.space:
        density = str(Dimension(length=1 - model.space.grid.axes))
        fits = str(dimension) in ("1", density)
        hint = f"it lives on a membrane, and has no concentration; expected a count or a density in [{density}]"
    elif isinstance(declared, Species):
        fits = is_concentration(dimension) or str(dimension) == "1"
        hint = "expected a count or a concentration, such as [nM]"
    elif declared.name in model.compartments:
        fits, hint = dimension == Dimension(length=3), "expected a volume, such as [fL]"
    elif declared.unit:
        fits = str(dimension) == declared.unit
        own = None if fits else declared_unit(written, declared.name)
        hint = f"expected [{own.conventional if own else declared.unit}]"
    else:
        fits, hint = not dimension.length, "it has no unit in the model; give it one there"
    if not fits:
        raise error_at(declared.position, f"'{declared.name}' cannot be set in [{dimension.conventional}]", hint)


def _is_quantity(given: object) -> bool:
    return hasattr(given, "magnitude") and hasattr(given, "units")


def _may_hold_text(given: object) -> bool:
    if isinstance(given, np.ndarray):
        return given.ndim == 1 and given.dtype.kind in "OU"
    return isinstance(given, list | tuple)


def _plain(values: Any) -> Numbers:
    return np.asarray(values, float) if np.ndim(values) else float(values)
