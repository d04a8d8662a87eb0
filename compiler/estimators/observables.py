"""What every estimator's kernel starts from: a model that observes the expressions asked about, and nothing else."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from rxn.compiler.methods.choice import WELL_MIXED, Choice, choose
from rxn.compiler.methods.info import Feature
from rxn.dsl.errors import error_at
from rxn.dsl.model.checks import Dependence
from rxn.dsl.model.expressions import TIME, Expr
from rxn.dsl.model.model import Formula, Model


class MethodRequest(NamedTuple):
    """A method and its options, as the user gave them."""

    method: str
    options: Mapping[str, object]

    def choose(self, model: Model) -> Choice:
        """For a model that is rewritten, and so is mixed already if that was asked for."""
        return choose(model, self.method, {**self.options, WELL_MIXED: False})


Rewrite = Callable[[Choice, MethodRequest], Choice]
"""Starts from the ordinary choice for such a model."""

MARK = "`"
"""No declared name holds it, so names made with it are free."""
_PREFIX = f"{MARK}answer "

SPACE = Feature("space", lambda model: bool(model.space))
EVENTS = Feature("events", lambda model: bool(model.events))
STOPS = Feature("'stop when'", lambda model: any(event.kind == "stop" for event in model.events))
TIMED_RATES = Feature(
    "rates that depend on time", lambda model: any(map(Dependence(model, [TIME]), (r.rate for r in model.reactions)))
)


def observable_name(number: int) -> str:
    return f"{_PREFIX}{number}"


def with_observables(model: Model, expressions: Sequence[Expr]) -> Model:
    """`model` with these as its only observables, in place of any earlier answers."""
    kept = (replace(formula, observed=False) for formula in model.formulas if not formula.name.startswith(_PREFIX))
    return replace(
        model, formulas=(*kept, *(Formula(observable_name(n), value, True) for n, value in enumerate(expressions)))
    )


def observables(model: Model) -> list[Expr]:
    return [formula.value for formula in model.formulas if formula.observed]


def unchanged(choice: Choice, asked: MethodRequest) -> Choice:
    return choice


def obstacle(choice: Choice, refused: Iterable[Feature]) -> str:
    """What an estimator that needs exact runs cannot support, or nothing."""
    if not choice.method.exact:
        return f"the approximate method '{choice.method.name}'"
    return next((feature.name for feature in refused if feature.is_in(choice.plan.model)), "")


def refuse(choice: Choice, estimator: str, refused: Iterable[Feature], instead: str) -> None:
    if cause := obstacle(choice, refused):
        raise error_at(None, f"the estimator '{estimator}' cannot support {cause}", f"use {instead}")
