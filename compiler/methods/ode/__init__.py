"""The deterministic method: the reaction rate equations."""

from rxn.compiler.integrator.rosenbrock import DEFAULT_RTOL
from rxn.compiler.methods.info import BODIES, DELAYS, EQUALITY, MethodInfo
from rxn.compiler.methods.ode import rate_equations
from rxn.compiler.methods.options import OneOf, Positive
from rxn.compiler.plan.plan import Semantics

DETERMINISTIC = [
    MethodInfo(
        "ode",
        "the rate equations, under a stiff solver; in space, their mean field",
        rate_equations.Ode,
        exact=False,
        options={
            "solver": OneOf("every name selects the one compiled solver", "auto", ("auto", "lsoda", "bdf", "radau")),
            "rtol": Positive("the relative tolerance", DEFAULT_RTOL, maximum=0.1),
            "atol": Positive("an absolute tolerance; with none, each amount is held to rtol of its own size", None),
        },
        refuses=(DELAYS, EQUALITY, BODIES),
        has_lanes=rate_equations.has_lanes,
        takes_any_space=True,
        semantics=Semantics.DETERMINISTIC,
    ),
]
