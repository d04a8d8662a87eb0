"""The approximate methods for well-mixed models."""

from rxn.compiler.methods.approximate import cle, hybrid, implicit_tau, k_leap, lane_tau, tau
from rxn.compiler.methods.info import BURSTS, DELAYS, DIVISION, EPSILON, EQUALITY, FIXED_STEP, Feature, MethodInfo
from rxn.compiler.methods.options import Positive
from rxn.compiler.plan.plan import Semantics

_MANY_SPECIES = Feature(
    f"over {implicit_tau.MAX_SPECIES:,} species", lambda model: len(model.species) > implicit_tau.MAX_SPECIES
)

APPROXIMATE = [
    MethodInfo(
        "tau",
        "tau-leaping, with exact steps where leaping does not pay",
        tau.build,
        exact=False,
        options={"epsilon": EPSILON, "tau": FIXED_STEP},
        has_lanes=lane_tau.has_lanes,
    ),
    MethodInfo(
        "implicit-tau",
        "tau-leaping for stiff models, with implicit steps over fast equilibria",
        implicit_tau.ImplicitTau,
        exact=False,
        options={"epsilon": EPSILON},
        refuses=(_MANY_SPECIES,),
    ),
    MethodInfo(
        "k-leap",
        "leaps of a set number of firings",
        k_leap.KLeap,
        exact=False,
        options={"epsilon": EPSILON, "firings": Positive("a fixed number for each leap", None, 2**52, is_whole=True)},
        safer="tau",
    ),
    MethodInfo(
        "hybrid",
        "fast reactions leap, and slow ones fire against their integrated propensity",
        hybrid.build,
        exact=False,
        options={"epsilon": EPSILON},
        has_lanes=lane_tau.has_lanes,
    ),
    MethodInfo(
        "cle",
        "the chemical Langevin equation, in vector lanes",
        cle.Langevin,
        exact=False,
        options={"epsilon": EPSILON, "tau": FIXED_STEP},
        refuses=(DELAYS, BURSTS, DIVISION, EQUALITY),
        has_lanes=cle.has_lanes,
        semantics=Semantics.LANGEVIN,
        safer="hybrid",
    ),
]
