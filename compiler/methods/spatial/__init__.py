"""The methods for the reaction-diffusion master equation (RDME)."""

from rxn.compiler.methods.info import BODIES, DELAYS, EPSILON, FIXED_STEP, MEMBRANES, TRIGGERS, Feature, MethodInfo
from rxn.compiler.methods.options import Option
from rxn.compiler.methods.spatial import gmp, nsm, rrd, spatial_tau, ticket_rd, tree_rd
from rxn.compiler.methods.spatial.operator_splitting import MAX_CHANNELS_AND_SPECIES

_HUGE = Feature(
    f"over {MAX_CHANNELS_AND_SPECIES:,} species and reactions",
    lambda model: len(model.species) + len(model.reactions) > MAX_CHANNELS_AND_SPECIES,
)

SPATIAL = [
    MethodInfo("nsm", "the next sub-volume method", nsm.NextSubvolume, spatial=True),
    MethodInfo("tree-rd", "a tree of sums over the voxels", tree_rd.TreeRd, spatial=True),
    MethodInfo("rrd", "the same tree over bounds, with rejection", rrd.Rrd, spatial=True),
    MethodInfo(
        "ticket-rd", "rejection from a list, at one cost for any number of voxels", ticket_rd.TicketRd, spatial=True
    ),
    MethodInfo(
        "spatial-tau",
        "tau-leaping in space; threads can share one run",
        spatial_tau.SpatialTau,
        exact=False,
        spatial=True,
        options={"epsilon": EPSILON, "tau": FIXED_STEP},
        refuses=(BODIES, MEMBRANES, DELAYS, TRIGGERS, _HUGE),
        safer="ticket-rd",
    ),
    MethodInfo(
        "gmp",
        "exact reactions, and diffusion in bulk at fixed intervals",
        gmp.MultiParticle,
        exact=False,
        spatial=True,
        options={"smooth": Option("move half the molecules twice as often, which leaves no checkerboard", True)},
        refuses=(BODIES, MEMBRANES, DELAYS, TRIGGERS, _HUGE),
        safer="spatial-tau, or the exact ticket-rd",
    ),
]
