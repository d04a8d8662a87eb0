"""The approximate methods for well-mixed models, and `ode`, which takes a space too."""

from rxn.compiler.methods import cle, ode
from rxn.compiler.methods.leaping import hybrid, implicit_tau, k_leap, tau
from rxn.compiler.options import OneOf, Positive
from rxn.compiler.plan import Reading
from rxn.compiler.registry.info import BODIES, DELAYS, EPSILON, FIXED_STEP, Feature, MethodInfo
from rxn.dsl.expr import Expr, read
from rxn.dsl.model import Formula, Model


def _tests_equality(model: Model) -> bool:
    """Whether a trigger waits for an amount that flows to equal something, which it does for no span of time."""
    flowing = {name for reaction in model.reactions for name, _ in (*reaction.reactants, *reaction.products)}
    flowing |= {diffusion.species for diffusion in model.space.diffusions} if model.space else set()
    flowing -= {species.name for species in model.species if species.fixed}

    def operands(node: Expr) -> tuple[Expr, ...]:
        declared = model.declarations.get(node.value) if node.op == "symbol" else None
        return (declared.value,) if isinstance(declared, Formula) else () if node.op == "initial" else node.args

    def visit(node: Expr, args: list[tuple[bool, bool]]) -> tuple[bool, bool]:
        flows = (node.op == "symbol" and node.value in flowing) or any(flows for flows, _ in args)
        is_found = (flows and node.op in ("==", "!=")) or any(found for _, found in args)
        return flows and node.op not in ("floor", "ceil", "<", "<=", ">", ">="), is_found

    return any(read(event.trigger, visit, operands=operands)[1] for event in model.events)


EQUALITY = Feature("'==' or '!=' on an amount in a trigger", _tests_equality)
_MANY_SPECIES = Feature(
    f"over {implicit_tau.MOST_SPECIES:,} species", lambda model: len(model.species) > implicit_tau.MOST_SPECIES
)

APPROXIMATE = [
    MethodInfo(
        "tau",
        "tau-leaping, with exact steps where leaping does not pay",
        tau.Tau,
        exact=False,
        options={"epsilon": EPSILON, "tau": FIXED_STEP},
    ),
    MethodInfo(
        "implicit-tau",
        "tau-leaping for stiff models, with implicit steps over fast equilibria",
        implicit_tau.ImplicitTau,
        exact=False,
        options={"epsilon": EPSILON},
        _refuses=(_MANY_SPECIES,),
    ),
    MethodInfo(
        "k-leap",
        "leaps of a set number of firings",
        k_leap.KLeap,
        exact=False,
        options={"epsilon": EPSILON, "firings": Positive("a fixed number for each leap", None, 2**52, is_whole=True)},
    ),
    MethodInfo(
        "hybrid",
        "fast reactions leap, and slow ones fire against their integrated propensity",
        hybrid.build,
        exact=False,
        options={"epsilon": EPSILON},
    ),
    MethodInfo(
        "cle",
        "the chemical Langevin equation, in vector lanes",
        cle.Langevin,
        exact=False,
        options={"epsilon": EPSILON, "tau": FIXED_STEP},
        _refuses=(DELAYS, EQUALITY),
        _has_lanes=cle.has_lanes,
        _reading=Reading.LANGEVIN,
    ),
    MethodInfo(
        "ode",
        "the rate equations, under a stiff solver; in space, their mean field",
        ode.Ode,
        exact=False,
        options={
            "solver": OneOf(
                "SciPy's; auto is lsoda, or bdf for many species", "auto", ("auto", "lsoda", "bdf", "radau")
            ),
            "rtol": Positive("the relative tolerance", 1e-8, most=0.1),
            "atol": Positive("the absolute tolerance, which otherwise follows the smallest amount", None),
        },
        _refuses=(DELAYS, EQUALITY, BODIES),
        _takes_any_space=True,
        _reading=Reading.DETERMINISTIC,
    ),
]
