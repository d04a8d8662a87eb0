"""The values that runs start with: the model's own, or those that `set` gives."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.driver.sampling import SAME_INSTANT
from rxn.compiler.plan.initial_rules import AMOUNT, IS_SET, InitialRules, is_count
from rxn.compiler.plan.plan import Plan
from rxn.dsl.errors import Diagnostic, ModelError, Report, error_at
from rxn.dsl.model.checks.network import Dependence
from rxn.dsl.model.inputs import Input, reading
from rxn.dsl.model.maths.expressions import TIME, Expr, evaluate, names_in, symbol
from rxn.dsl.model.model import MAX_MOLECULES, Species
from rxn.dsl.source import SCALE_HINT
from rxn.runtime.arguments.input_tables import InputTables
from rxn.runtime.arguments.rounding import (
    AssignedAmounts,
    describe_rounding,
    initial_rounding_notices,
    voxel_rounding_notices,
)
from rxn.runtime.arguments.settings import Numbers, SettingsReader
from rxn.runtime.execution.states import States


class Inputs:
    """Works out the values of a run for any settings."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.model = plan, plan.model
        self.settings = SettingsReader(plan, self.declared_values)
        self.assigned = AssignedAmounts(plan)

    @cached_property
    def rules(self) -> InitialRules:
        return InitialRules(self.plan)

    @cached_property
    def _default(self) -> "Start":
        return Start(self, {})

    def start(self, settings: Mapping[str, Numbers], time: float = 0.0) -> "Start":
        """Return the checked values that runs start with under these settings, if their clock starts at `time`."""
        return Start(self, settings, time=time) if settings or time else self._default

    def tables(self, settings: Mapping[str, Any]) -> list[Input]:
        """Return the model's inputs, with any tables that are set in place of their own."""
        return [replace(each, series=settings.get(each.name, each.series)) for each in self.model.inputs]

    def declared_values(self, settings: Mapping[str, Numbers], given: Mapping[Expr, Any] = {}) -> dict[Expr, Any]:
        """Return the value of every name at the start. The parts that are `given` are not computed."""
        known: dict[Expr, Any] = {**self.rules.given, **given}
        known |= {reading(each.name): each.at(known[TIME]) for each in self.tables(settings)}
        for name in self.rules.order:
            value = self.model.declarations[name].value
            is_set = name in settings and value.op != "input"
            known[symbol(name)] = settings[name] if is_set else evaluate(value, known)
        return known

    def resume(self, states: States, stages: Sequence[Mapping[str, Numbers]], time: float = 0.0) -> "Start":
        """Return the start of runs that go on from `states`, and whose first stage began at `time`.

        `stages` has the settings of each stage so far, and lastly those of the new one. A parameter keeps the value
        that it was last given, by `set` or by an event, and `initial(...)` keeps that of the first stage.
        """
        states.check_fit(self.plan)
        # The counts come from the states, so the declarations of species must not be evaluated or refused again.
        earlier = {name: value for stage in stages[:-1] for name, value in stage.items()}
        earlier |= dict.fromkeys(states.layout.species, 0.0)
        before, start = (Start(self, settings, stages[0], time) for settings in (earlier, {**earlier, **stages[-1]}))
        drawn, reads_new = self.plan.randomness.names, Dependence(self.model, map(symbol, stages[-1]))

        def may_differ(expr: Expr) -> Any:
            if drawn.intersection(names_in(expr)):  # only the kernel knows the values
                return bool(reads_new(expr))
            return evaluate(expr, before.known) != evaluate(expr, start.known)

        for kind, name in states.layout.variables:
            follows = kind == "parameter" and name not in stages[-1] and ("pinned", name) not in states.layout.variables
            if follows and np.any(may_differ(symbol(name))):
                message = f"events set '{name}', so it cannot follow what is set over a saved state"
                raise error_at(self.model.declarations[name].position, message, f"set '{name}' as well")
        for event in (event for event in self.model.events if event.kind in ("at", "every")):
            old, new = evaluate(event.trigger, before.known), evaluate(event.trigger, start.known)
            first = np.minimum(old, new)
            first = first * (np.floor(min(time, 0) / first) + 1) if event.kind == "every" else first
            if np.any(may_differ(event.trigger) & np.logical_not(first > states.time)):
                message = f"the time after '{event.kind}' cannot be changed, since the saved state is already past it"
                raise error_at(event.position, message)
        start.states = states.without(stages[-1])
        return start


class Start:
    """The checked values that some runs start with, from evaluating `InitialRules` with NumPy.

    For a later stage, `first_stage` has the settings under which `initial(...)` is evaluated. `time` is that at
    which the first stage begins.
    """

    def __init__(
        self,
        inputs: Inputs,
        settings: Mapping[str, Numbers],
        first_stage: Mapping[str, Numbers] | None = None,
        time: float = 0.0,
    ) -> None:
        plan, model = inputs.plan, inputs.model
        self._plan, self._model, self._rules, self._settings = plan, model, inputs.rules, settings
        self._assigned = inputs.assigned
        self.states: States | None = None
        """The saved state that each run goes on from, if any."""
        given = {TIME: time}
        given |= {} if first_stage is None else _initial_parts(inputs.declared_values(first_stage, given))
        self.known = inputs.declared_values(settings, given)
        """The value of every name."""
        self.tables = InputTables(inputs.tables(settings)) if model.inputs else None
        runs = max(map(np.size, (*settings.values(), *(first_stage or {}).values())), default=1)
        self.values = np.zeros((runs, plan.size))
        """One row for each run, or one for all."""
        for index, species in enumerate(model.species):
            self.values[:, index] = self.known[symbol(species.name)]
        self._rounded = self._make_counts(self.values[:, : plan.counts])
        if plan.inputs:
            self.known = {leaf: value for leaf, value in self.known.items() if not leaf.args or leaf.op == "input"}
            counts = self.values[0, : plan.counts] if runs == 1 else self.values[:, : plan.counts].T
            self.known |= {symbol(species.name): count for species, count in zip(model.species, counts, strict=False)}
            self.known |= {} if first_stage is None else _initial_parts(inputs.start(first_stage, time).known)
        for index, expr in plan.inputs.items():
            self.values[:, index] = expr.value in settings if expr.op == "pinned" else evaluate(expr, self.known)
        self._check_conditions()
        self._skipped = self._skip_events_before(time) if time and first_stage is None else []

    @cached_property
    def notices(self) -> list[Diagnostic]:
        """What the user should be told about how amounts are read and rounded."""
        notices = initial_rounding_notices(self._rounded)
        if self._model.in_file_units and self._model.source.scale:
            notices.append(Diagnostic("'ode' keeps the SBML file's own units, and takes no scale", severity="notice"))
        return [
            *notices,
            *self._skipped,
            *self._assigned.drawn_notices(self.known, self._settings),
            *self._assigned.notices(self.known),
            *voxel_rounding_notices(self._plan, self.values[0]),
        ]

    def _skip_events_before(self, time: float) -> list[Diagnostic]:
        """Count the timed events that precede a start at `time` as done, and return notices of what that changes."""
        notices = []
        for planned in (planned for planned in self._plan.events if planned.event.kind in ("at", "every")):
            due, margin, message = evaluate(planned.event.trigger, self.known), abs(time) * SAME_INSTANT, ""
            if planned.event.kind == "every":
                self.values[:, planned.memory] = np.where(due < np.inf, np.floor((time + margin) / due), 0)
                message = "this event takes place at each multiple of its period, before and at 0 too" * (time < 0)
            elif np.any(is_past := due < time - margin):
                self.values[:, planned.memory] = is_past
                message = f"this event does not take place, since it is due before the start at {time:g}"
            notices += [Diagnostic(message, planned.event.position, severity="notice")] * bool(message)
        return notices

    def _make_counts(self, amounts: NDArray[np.float64]) -> list[str]:
        """Turn the amounts into counts in place, or refuse them. Return a description of each that was rounded."""
        rules, species = self._rules, self._model.species
        if not self._plan.space and (np.floor(amounts.clip(0, MAX_MOLECULES)) == amounts).all():
            amounts += 0.0  # the usual case, in which the rules change nothing but -0.0 to 0.0
            return []
        known: dict[Expr, Any] = {leaf: np.array(flags) for leaf, flags in rules.flags.items()}
        known |= {AMOUNT: amounts, IS_SET: np.array([each.name in self._settings for each in species])}
        exact, counts, is_valid = (evaluate(rule, known) for rule in (rules.amount, rules.count, rules.is_valid))
        if faults := [self._count_fault(species[index], exact[run, index]) for run, index in _first_zeros(is_valid)]:
            raise ModelError(*faults)
        changed = _first_zeros(evaluate(is_count(rules.amount), known)) if self._plan.is_discrete else []
        rounded = [text for at in changed for text in describe_rounding(species[at[1]].name, exact[at])]
        amounts[:] = counts
        return rounded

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
            hint = SCALE_HINT
        return Diagnostic(f"the initial count of '{species.name}', {value:.10g}, {problem}", species.position, hint)

    def _check_conditions(self) -> None:
        report = Report()
        for holds, value, message, position in self._rules.conditions:
            if not np.all(evaluate(holds, self.known)):
                report.add(Diagnostic(f"{message}, but is {np.min(evaluate(value, self.known)):g}", position))
        report.finish()


def _first_zeros(flags: NDArray[np.float64]) -> list[tuple[int, int]]:
    """Return the row and the column of the first zero in each column that has one."""
    return [(int(flags[:, column].argmin()), int(column)) for column in np.flatnonzero(~flags.all(axis=0))]


def _initial_parts(known: Mapping[Expr, Any]) -> dict[Expr, Any]:
    return {part: value for part, value in known.items() if part.op == "initial"}
