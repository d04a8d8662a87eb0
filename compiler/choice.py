"""Settles the method for a model, or refuses it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from rxn.compiler.bodies.coordinator import Coordinator
from rxn.compiler.costs import fastest_exact
from rxn.compiler.driver.run import Method, Run
from rxn.compiler.options import Option
from rxn.compiler.plan import Plan, Reading
from rxn.compiler.planner import make_plan
from rxn.compiler.registry import METHODS
from rxn.compiler.registry.approximate import EQUALITY
from rxn.compiler.registry.info import TOLERANCE, MethodInfo
from rxn.compiler.space.well_mixed import well_mixed
from rxn.dsl.errors import UsageError, error_at, nearest
from rxn.dsl.model import Model
from rxn.dsl.readers import in_own_units

WELL_MIXED, STATS = "well_mixed", "stats"
"""Options that every method takes."""


@dataclass(frozen=True)
class Choice:
    plan: Plan
    method: MethodInfo
    options: Mapping[str, Any]
    reason: str

    def build(self, run: Run) -> Method:
        assert self.method._build
        build = partial(self.method._build, run, **self.options)
        return Coordinator(run, self.plan.bodies, build) if self.plan.bodies else build()

    @property
    def has_lanes(self) -> bool:
        return self.method._has_lanes(self.plan) and not self.plan.keeps_tallies


def choose(model: Model, name: str, given: Mapping[str, object]) -> Choice:
    """The choice rests on the model alone, so that a seed gives the same run whatever else is asked for."""
    if not isinstance(name, str) or name not in METHODS:
        hint = nearest(str(name), METHODS) or f"choose from {', '.join(METHODS)}"
        raise UsageError(f"unknown method '{name}'; {hint}")
    method, given = METHODS[name], dict(given)
    is_mixed, keeps_tallies = (Option("", False).read(flag, given.pop(flag, False)) for flag in (WELL_MIXED, STATS))
    if method._reading is Reading.DETERMINISTIC:
        model = in_own_units(model)
    if is_mixed:
        model = well_mixed(model)
    options = _options(method, given)
    if problem := obstacle(method, model):
        others = ", ".join(other.name for other in METHODS.values() if not obstacle(other, model))
        mixing = ", or --well-mixed (well_mixed=True) for the same chemistry in the whole volume"
        hint = f"use {others}" + mixing * (bool(model.space) and not method.spatial and not model.places)
        raise error_at(None, f"the method '{name}' {problem}", hint)
    if (fixed := next(filter(options.get, ("tau", "firings")), None)) and EQUALITY.is_in(model):
        raise error_at(None, f"leaps that '{fixed}' fixes cannot honour {EQUALITY.name}", "use >= or <=")
    plan = make_plan(model, None if method.exact else options.get("epsilon", TOLERANCE), method._reading)
    plan = replace(plan, keeps_tallies=True) if keeps_tallies else plan
    if name != "auto":
        return Choice(plan, method, options, "it was asked for")
    name, reason = fastest_exact(plan)
    return Choice(plan, METHODS[name], _options(METHODS[name], {}), reason)


def obstacle(method: MethodInfo, model: Model) -> str:
    """Why a method cannot run a model, or nothing."""
    if bool(model.space) != method.spatial and not method._takes_any_space:
        return "is for well-mixed models, and this one has a space" if model.space else "needs a model with a space"
    return next((f"cannot honour {feature.name}" for feature in method._refuses if feature.is_in(model)), "")


def _options(method: MethodInfo, given: Mapping[str, object]) -> dict[str, Any]:
    for name in given.keys() - method.options.keys():
        owners = [other.name for other in METHODS.values() if name in other.options]
        hint = f"it belongs to {', '.join(owners)}" if owners else nearest(name, method.options)
        raise UsageError(f"the method '{method.name}' has no option '{name}'" + f"; {hint}" * bool(hint))
    return {
        name: option.read(name, given[name]) if name in given else option.default
        for name, option in method.options.items()
    }
