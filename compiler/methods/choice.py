"""Chooses the method for a model and checks its options, or refuses a model that the method does not support."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from rxn.compiler.bodies.coordinator import Coordinator
from rxn.compiler.driver.run import Method, Run
from rxn.compiler.methods.costs import fastest_exact
from rxn.compiler.methods.info import DRIVEN_VARIABLES, EQUALITY, MEMBRANES, TOLERANCE, MethodInfo
from rxn.compiler.methods.options import Option
from rxn.compiler.methods.registry import METHODS
from rxn.compiler.plan.plan import Plan, Semantics
from rxn.compiler.plan.planner import make_plan
from rxn.compiler.space.well_mixed import well_mixed
from rxn.dsl.errors import Diagnostic, UsageError, error_at, nearest
from rxn.dsl.formats import in_own_units
from rxn.dsl.model.model import Model

WELL_MIXED, STATS = "well_mixed", "stats"
"""Options that every method takes."""


@dataclass(frozen=True)
class Choice:
    """A plan with the method that will simulate it, that method's options, and the reason for choosing it."""

    plan: Plan
    method: MethodInfo
    options: Mapping[str, Any]
    reason: str
    given: Model | None = field(default=None, kw_only=True)
    """The model before it was mixed or put in its own units for the plan."""
    uncounted: Model | None = field(default=None, kw_only=True)
    """The model after that, and before the plan added species to count firings."""

    @property
    def model_sha256(self) -> str:
        """The hash of the model as the user gave it."""
        return (self.given or self.plan.model).sha256

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """The warnings about the model's space, which come up only when its voxels are made."""
        if self.plan.space:
            return self.plan.space.warnings
        return self.plan.model.warnings if self.given and self.given.space else ()

    def build(self, run: Run) -> Method:
        """Make the method's code generator, inside the coordinator of bodies if the model has any."""
        assert self.method.build
        build = partial(self.method.build, run, **self.options)
        return Coordinator(run, self.plan.bodies, build) if self.plan.bodies else build()

    @property
    def fixed_step(self) -> str | None:
        """The option that fixes the method's step, if one is given."""
        return _fixed_step(self.options)

    @property
    def has_lanes(self) -> bool:
        """Whether the kernel can simulate one run in each SIMD lane."""
        return self.method.has_lanes(self.plan) and not self.plan.keeps_tallies


def choose(model: Model, name: str, given: Mapping[str, object], negative_times: bool = False) -> Choice:
    """Plan the model for the named method, resolving `auto`, and check the `given` options.

    The choice depends on the model alone, so that a seed gives the same run whatever else is asked for.
    """
    if not isinstance(name, str) or name not in METHODS:
        hint = nearest(str(name), METHODS) or f"choose from {', '.join(METHODS)}"
        raise UsageError(f"unknown method '{name}'; {hint}")
    method, given = METHODS[name], dict(given)
    is_mixed, keeps_tallies = (Option("", False).read(flag, given.pop(flag, False)) for flag in (WELL_MIXED, STATS))
    as_given = model
    if method.semantics is Semantics.DETERMINISTIC:
        model = in_own_units(model)
    if is_mixed:
        model = well_mixed(model)
    options = _options(method, given)
    if problem := obstacle(method, model):
        others = ", ".join(other.name for other in METHODS.values() if not obstacle(other, model))
        mixing = ", or --well-mixed (well_mixed=True) for the same chemistry in the whole volume"
        can_mix = bool(model.space) and not model.places and not MEMBRANES.is_in(model)
        hint = f"use {others}" + mixing * (can_mix and not method.spatial)
        raise error_at(None, f"the method '{name}' {problem}", hint)
    if (fixed := _fixed_step(options)) and EQUALITY.is_in(model):
        raise error_at(None, f"leaps that '{fixed}' fixes cannot support {EQUALITY.name}", "use >= or <=")
    plan = make_plan(
        model, None if method.exact else options.get("epsilon", TOLERANCE), method.semantics, negative_times
    )
    plan = replace(plan, keeps_tallies=True) if keeps_tallies else plan
    if name != "auto":
        return Choice(plan, method, options, "it was asked for", given=as_given, uncounted=model)
    name, reason = fastest_exact(plan)
    return Choice(plan, METHODS[name], _options(METHODS[name], {}), reason, given=as_given, uncounted=model)


def obstacle(method: MethodInfo, model: Model) -> str:
    """Return the reason why a method cannot run a model, or an empty string if it can."""
    if bool(model.space) != method.spatial and not method.takes_any_space:
        return "is for well-mixed models, and this one has a space" if model.space else "needs a model with a space"
    # A leap would change the derivative only at its end, and nothing controls that error.
    leaps = not method.exact and method.semantics is not Semantics.DETERMINISTIC
    refused = (*method.refuses, *[DRIVEN_VARIABLES] * leaps)
    return next((f"cannot support {feature.name}" for feature in refused if feature.is_in(model)), "")


def _fixed_step(options: Mapping[str, Any]) -> str | None:
    return next(filter(options.get, ("tau", "firings")), None)


def _options(method: MethodInfo, given: Mapping[str, object]) -> dict[str, Any]:
    for name in given.keys() - method.options.keys():
        owners = [other.name for other in METHODS.values() if name in other.options]
        hint = f"it belongs to {', '.join(owners)}" if owners else nearest(name, method.options)
        raise UsageError(f"the method '{method.name}' has no option '{name}'" + f"; {hint}" * bool(hint))
    return {
        name: option.read(name, given[name]) if name in given else option.default
        for name, option in method.options.items()
    }
