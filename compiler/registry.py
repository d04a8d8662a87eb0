"""The one list of methods. The commands, `auto`, the docs' table and the tests all read it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from rxn.compiler.driver.run import Method, Run
from rxn.compiler.methods import direct, rssa
from rxn.compiler.plan import Plan
from rxn.dsl.errors import UsageError, nearest

MOST_CHANNELS_FOR_DIRECT = 40
"""Up to here `direct` in vector lanes is the faster on ensembles."""


@dataclass(frozen=True)
class MethodInfo:
    name: str
    summary: str
    exact: bool = True
    spatial: bool = False
    options: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The values that each option takes. The first is its default."""
    _build: Callable[..., Method] | None = field(default=None, repr=False)
    _has_lanes: Callable[[Plan], bool] = field(default=lambda plan: False, repr=False)


METHODS = {
    method.name: method
    for method in [
        MethodInfo("auto", "the faster exact method for the model"),
        MethodInfo(
            "direct",
            "Gillespie's direct method; small models run in vector lanes",
            _build=direct.build,
            _has_lanes=direct.is_small,
        ),
        MethodInfo(
            "rssa",
            "the rejection-based SSA, for large models",
            options={"search": rssa.SEARCHES},
            _build=rssa.Rssa,
        ),
    ]
}


@dataclass(frozen=True)
class Choice:
    method: MethodInfo
    options: Mapping[str, object]
    reason: str

    def build(self, run: Run) -> Method:
        assert self.method._build
        return self.method._build(run, **self.options)

    def has_lanes(self, plan: Plan) -> bool:
        return self.method._has_lanes(plan)


def choose(plan: Plan, name: str, options: Mapping[str, object]) -> Choice:
    """The choice rests on the model alone, so that a seed gives the same run whatever else is asked for."""
    if not isinstance(name, str) or name not in METHODS:
        raise UsageError(
            f"unknown method '{name}'; {nearest(str(name), METHODS) or 'choose from ' + ', '.join(METHODS)}"
        )
    _check_options(METHODS[name], options)
    if name != "auto":
        return Choice(METHODS[name], options, "it was asked for")
    if len(plan.channels) <= MOST_CHANNELS_FOR_DIRECT and direct.is_small(plan):
        return Choice(METHODS["direct"], {}, "the model is small enough to unroll, with one run in each vector lane")
    return Choice(METHODS["rssa"], {}, "the model is too large to evaluate every propensity at each step")


def _check_options(method: MethodInfo, options: Mapping[str, object]) -> None:
    for option, value in options.items():
        if option not in method.options:
            owners = [other.name for other in METHODS.values() if option in other.options]
            hint = f"it belongs to {', '.join(owners)}" if owners else nearest(option, method.options)
            raise UsageError(f"the method '{method.name}' has no option '{option}'" + f"; {hint}" * bool(hint))
        if value not in method.options[option]:
            raise UsageError(f"the option '{option}' is one of {', '.join(method.options[option])}, not {value!r}")
