"""The slow-scale SSA, for fast reversible reactions at small counts."""

from rxn.compiler.methods.info import Feature, MethodInfo
from rxn.compiler.methods.options import Positive
from rxn.compiler.methods.slow_scale.method import SlowScale
from rxn.compiler.methods.slow_scale.pairs import MAX_REACTIONS

SLOW_SCALE = MethodInfo(
    "slow-scale",
    "the slow-scale SSA: averages over fast reversible reactions, and fires only the slow ones",
    SlowScale,
    exact=False,
    options={"epsilon": Positive("the largest ratio of a fast time scale to a slow one", 0.01, maximum=0.5)},
    refuses=(Feature(f"over {MAX_REACTIONS:,} reactions", lambda model: len(model.reactions) > MAX_REACTIONS),),
    safer="auto, or implicit-tau",
)
