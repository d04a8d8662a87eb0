"""The model that every estimator's kernel starts from, whose only observables are the expressions to estimate."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from rxn.compiler.methods.choice import WELL_MIXED, Choice, choose
from rxn.compiler.methods.info import Feature
from rxn.dsl.errors import error_at
from rxn.dsl.model.checks.network import Dependence
from rxn.dsl.model.maths.expressions import TIME, Expr
from rxn.dsl.model.model import Formula, Model


class MethodRequest(NamedTuple):
    """A method and its options, as the user gave them."""

    method: str
    options: Mapping[str, object]

    def choose(self, model: Model) -> Choice:
        """Choose the method for a rewritten model, to which `well_mixed` has already been applied."""
        return choose(model, self.method, {**self.options, WELL_MIXED: False})


Rewrite = Callable[[Choice, MethodRequest], Choice]
"""Makes an estimator's own plan and method from the ordinary choice for the model."""

MARK = "`"
"""A character that no declared name contains, so that names made with it clash with none."""
_PREFIX = f"{MARK}answer "

SPACE = Feature("space", lambda model: bool(model.space))
EVENTS = Feature("events", lambda model: bool(model.events))
STOPS = Feature("'stop when'", lambda model: any(event.kind == "stop" for event in model.events))
TIMED_RATES = Feature(
    "rates that depend on time", lambda model: any(map(Dependence(model, [TIME]), (r.rate for r in model.reactions)))
)


def observable_name(number: int) -> str:
    """Return the name of the observable that records the expression with this index."""
    return f"{_PREFIX}{number}"


def with_observables(model: Model, expressions: Sequence[Expr]) -> Model:
    """Return `model` with these expressions as its only observables, in place of any from an earlier call."""
    kept = (replace(formula, observed=False) for formula in model.formulas if not formula.name.startswith(_PREFIX))
    return replace(
        model, formulas=(*kept, *(Formula(observable_name(n), value, True) for n, value in enumerate(expressions)))
    )


def observables(model: Model) -> list[Expr]:
    """Return the expressions that `model` observes."""
    return [formula.value for formula in model.formulas if formula.observed]


def unchanged(choice: Choice, requested: MethodRequest) -> Choice:
    """Return `choice` as it is. This is the `Rewrite` of plain Monte Carlo."""
    return choice


def obstacle(choice: Choice, refused: Iterable[Feature]) -> str:
    """Name the approximate method or the `refused` feature that `choice` has, or return an empty string."""
    if not choice.method.exact:
        return f"the approximate method '{choice.method.name}'"
    return next((feature.name for feature in refused if feature.is_in(choice.plan.model)), "")


def refuse(choice: Choice, estimator: str, refused: Iterable[Feature], instead: str) -> None:
    """Raise a `ModelError` that names the `obstacle`, if there is one, and suggests `instead`."""
    if cause := obstacle(choice, refused):
        raise error_at(None, f"the estimator '{estimator}' cannot support {cause}", f"use {instead}")
