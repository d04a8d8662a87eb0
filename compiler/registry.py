"""The one list of methods. The commands, `auto`, the docs' table and the tests all read it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from rxn.compiler.driver.run import Method
from rxn.compiler.methods import direct, rssa
from rxn.compiler.methods.spatial import gmp, nsm, spatial_tau, splitting, tickets, tree_rd
from rxn.compiler.options import OneOf, Option, Positive
from rxn.compiler.plan import Plan
from rxn.dsl.expr import ZERO
from rxn.dsl.model import Model

TOLERANCE = 0.03

FEATURES: dict[str, Callable[[Model], bool]] = {
    "delays": lambda model: any(reaction.delay not in (None, ZERO) for reaction in model.reactions),
    "'when' and 'stop when'": lambda model: any(event.kind in ("when", "stop") for event in model.events),
    f"over {splitting.MOST_CHANNELS_AND_SPECIES:,} species and reactions": lambda model: (
        len(model.species) + len(model.reactions) > splitting.MOST_CHANNELS_AND_SPECIES
    ),
}
"""What a model may have that some method cannot honour."""


@dataclass(frozen=True)
class MethodInfo:
    name: str
    summary: str
    _build: Callable[..., Method] | None = field(default=None, repr=False)
    exact: bool = True
    spatial: bool = False
    options: Mapping[str, Option] = field(default_factory=dict)
    refuses: tuple[str, ...] = ()
    _has_lanes: Callable[[Plan], bool] = field(default=lambda plan: False, repr=False)
    _takes_any_space: bool = field(default=False, repr=False)


_EPSILON = Positive("the share by which a propensity may change in a leap", TOLERANCE, most=0.5)
_FIXED_STEP = Positive("a fixed step", None)

METHODS = {
    method.name: method
    for method in [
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
        MethodInfo("nsm", "the next sub-volume method", nsm.NextSubvolume, spatial=True),
        MethodInfo("tree-rd", "a tree of sums over the voxels", tree_rd.tree_rd, spatial=True),
        MethodInfo("rrd", "the same tree over bounds, with rejection", tree_rd.rrd, spatial=True),
        MethodInfo(
            "ticket-rd", "rejection from a list, at one cost for any number of voxels", tickets.Tickets, spatial=True
        ),
        MethodInfo(
            "spatial-tau",
            "tau-leaping in space; threads can share one run",
            spatial_tau.SpatialTau,
            exact=False,
            spatial=True,
            options={"epsilon": _EPSILON, "tau": _FIXED_STEP},
            refuses=tuple(FEATURES),
        ),
        MethodInfo(
            "gmp",
            "exact reactions, and diffusion in bulk at fixed intervals",
            gmp.MultiParticle,
            exact=False,
            spatial=True,
            options={"smooth": Option("move half the molecules twice as often, which leaves no checkerboard", True)},
            refuses=tuple(FEATURES),
        ),
    ]
}
