"""The deterministic method: the reaction rate equations."""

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
            "solver": OneOf(
                "SciPy's; auto is lsoda, or bdf for many species", "auto", ("auto", "lsoda", "bdf", "radau")
            ),
            "rtol": Positive("the relative tolerance", 1e-8, maximum=0.1),
            "atol": Positive("the absolute tolerance, which otherwise follows the smallest amount", None),
        },
        refuses=(DELAYS, EQUALITY, BODIES),
        takes_any_space=True,
        semantics=Semantics.DETERMINISTIC,
    ),
]
