"""The description of a method, and the features of a model that a method may refuse."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from rxn.compiler.driver.run import Method
from rxn.compiler.methods.options import Option, Positive
from rxn.compiler.plan.plan import Plan, Semantics
from rxn.dsl.model.checks.draws import first_draw
from rxn.dsl.model.checks.network import Dependence
from rxn.dsl.model.firings import with_counters
from rxn.dsl.model.maths.expressions import ZERO, Expr, fold, symbol
from rxn.dsl.model.model import Formula, Model


class Feature(NamedTuple):
    """A feature of models that some method does not support, with a test for it."""

    name: str
    is_in: Callable[[Model], bool]


@dataclass(frozen=True)
class MethodInfo:
    """The description of a simulation method, as `rxn.methods` returns it.

    Attributes:
        name: what `rxn.compile` and `--method` take.
        summary: how the method works, in one line.
        exact: whether the method samples the master equation with no approximation.
        spatial: whether the method is for models with a space.
        options: its options by name, each with a `summary`, a `default` and the `values` that it takes.
        build: for the compiler, makes the code generator from a `Run` and the options.
        refuses: for the compiler, the features of a model that the method does not support.
        has_lanes: for the compiler, says whether the method can run a plan with one run in each SIMD lane.
        takes_any_space: for the compiler, whether the method takes both well-mixed and spatial models.
        semantics: for the compiler, whether amounts are counts or real numbers, with noise or without.
        safer: for warnings, the method to advise where this one's assumptions break.

    Example:
        >>> tau = next(method for method in rxn.methods() if method.name == "tau")
        >>> tau.exact, tau.spatial, tau.options["epsilon"].default
        (False, False, 0.03)
    """

    name: str
    summary: str
    build: Callable[..., Method] | None = field(default=None, repr=False)
    exact: bool = True
    spatial: bool = False
    options: Mapping[str, Option] = field(default_factory=dict)
    refuses: tuple[Feature, ...] = field(default=(), repr=False)
    has_lanes: Callable[[Plan], bool] = field(default=lambda plan: False, repr=False)
    takes_any_space: bool = field(default=False, repr=False)
    semantics: Semantics = field(default=Semantics.DISCRETE, repr=False)
    safer: str = field(default="auto", repr=False)


def _tests_equality(model: Model) -> bool:
    """Return whether a trigger tests a changing amount for equality, which a real amount meets only for an instant."""
    model = with_counters(model)
    flowing = {
        name for reaction in model.reactions for name, _ in (*reaction.reactants, *reaction.products, *reaction.bursts)
    }
    flowing |= {diffusion.species for diffusion in model.space.transports} if model.space else set()
    flowing |= {variable.name for variable in model.variables if variable.derivative is not ZERO}
    flowing -= {species.name for species in model.species if species.fixed}

    def operands(node: Expr) -> tuple[Expr, ...]:
        declared = model.declarations.get(node.value) if node.op == "symbol" else None
        return (declared.value,) if isinstance(declared, Formula) else () if node.op == "initial" else node.args

    def visit(node: Expr, args: list[tuple[bool, bool]]) -> tuple[bool, bool]:
        flows = (node.op == "symbol" and node.value in flowing) or any(flows for flows, _ in args)
        is_found = (flows and node.op in ("==", "!=")) or any(found for _, found in args)
        return flows and node.op not in ("floor", "ceil", "<", "<=", ">", ">="), is_found

    return any(fold(event.trigger, visit, operands=operands)[1] for event in model.events)


def _drives_variables(model: Model) -> bool:
    """Return whether a derivative reads a species that reactions change."""
    model = with_counters(model)
    reads = Dependence(model, (symbol(species.name) for species in model.species if not species.fixed))
    return any(reads(variable.derivative) for variable in model.variables)


VARIABLES = Feature("continuous variables", lambda model: bool(model.variables))
DRIVEN_VARIABLES = Feature("a continuous variable whose derivative reads a species", _drives_variables)
EQUALITY = Feature("'==' or '!=' on an amount in a trigger", _tests_equality)
INPUTS = Feature("inputs from tables", lambda model: bool(model.inputs))
DELAYS = Feature("delays", lambda model: any(reaction.delay not in (None, ZERO) for reaction in model.reactions))
DIVISION = Feature("division", lambda model: any(event.division for event in model.events))
DELAYED_EVENTS = Feature("delayed events", lambda model: any(e.delay not in (None, ZERO) for e in model.events))
BURSTS = Feature("bursts", lambda model: any(reaction.bursts for reaction in model.reactions))
DRAWS = Feature("random draws", lambda model: bool(first_draw(model)))
TRIGGERS = Feature("'when' and 'stop when'", lambda model: any(e.kind in ("when", "stop") for e in model.events))
BODIES = Feature("bodies", lambda model: any(place.count for place in model.places))
MEMBRANES = Feature("membranes", lambda model: bool(model.space and model.space.membranes))

TOLERANCE = 0.03
EPSILON = Positive("the fraction by which a propensity may change in a step", TOLERANCE, maximum=0.5)
FIXED_STEP = Positive("a fixed step", None)
