"""The exact methods for well-mixed models."""

from rxn.compiler.methods import direct, rssa
from rxn.compiler.options import OneOf
from rxn.compiler.registry.info import MethodInfo

EXACT = [
    MethodInfo("auto", "the fastest exact method for the model", _takes_any_space=True),
    MethodInfo(
        "direct", "the direct method; small models run in vector lanes", direct.build, _has_lanes=direct.is_small
    ),
    MethodInfo(
        "rssa",
        "the rejection-based SSA, for large models",
        rssa.Rssa,
        options={"search": OneOf("how candidates are drawn", "auto", rssa.SEARCHES)},
    ),
]
