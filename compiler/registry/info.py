"""What the registry knows of a method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from rxn.compiler.driver.run import Method
from rxn.compiler.options import Option, Positive
from rxn.compiler.plan import Plan, Reading
from rxn.dsl.expr import ZERO
from rxn.dsl.model import Model


class Feature(NamedTuple):
    """What a model may have that some method cannot honour."""

    name: str
    is_in: Callable[[Model], bool]


@dataclass(frozen=True)
class MethodInfo:
    name: str
    summary: str
    _build: Callable[..., Method] | None = field(default=None, repr=False)
    exact: bool = True
    spatial: bool = False
    options: Mapping[str, Option] = field(default_factory=dict)
    _refuses: tuple[Feature, ...] = field(default=(), repr=False)
    _has_lanes: Callable[[Plan], bool] = field(default=lambda plan: False, repr=False)
    _takes_any_space: bool = field(default=False, repr=False)
    _reading: Reading = field(default=Reading.DISCRETE, repr=False)


DELAYS = Feature("delays", lambda model: any(reaction.delay not in (None, ZERO) for reaction in model.reactions))
TRIGGERS = Feature("'when' and 'stop when'", lambda model: any(e.kind in ("when", "stop") for e in model.events))
BODIES = Feature("bodies", lambda model: any(place.count for place in model.places))

TOLERANCE = 0.03
EPSILON = Positive("the share by which a propensity may change in a step", TOLERANCE, most=0.5)
FIXED_STEP = Positive("a fixed step", None)
