"""The exact methods for well-mixed models."""

from rxn.compiler.methods.exact import direct, huffman
from rxn.compiler.methods.exact.composition_rejection import CompositionRejection
from rxn.compiler.methods.exact.first_reaction import FirstReaction
from rxn.compiler.methods.exact.next_reaction import NextReaction
from rxn.compiler.methods.exact.sorting import Sorting
from rxn.compiler.methods.exact.tree import Tree
from rxn.compiler.methods.info import Feature, MethodInfo
from rxn.compiler.methods.options import OneOf, Option, Positive, PositiveByName
from rxn.compiler.methods.rssa import rssa
from rxn.compiler.methods.rssa.widths import LOW_COUNT, LOW_WIDTH

_RSSA_OPTIONS = {
    "search": OneOf("how candidates are drawn", "auto", rssa.SEARCHES),
    "width": Positive("the half-width of each interval, as a fraction of the count", None, maximum=1),
    "widths": PositiveByName("the same for single species or families", None, maximum=1),
    "low_count": Positive(
        f"the count below which the width is absolute; {LOW_COUNT} with low_width", None, 1e9, is_whole=True
    ),
    "low_width": Positive(f"that width, in molecules; {LOW_WIDTH} with low_count", None, 1000, is_whole=True),
}
_HUFFMAN_OPTIONS = {
    "every": Positive(f"firings between rebuilds; {huffman.EVERY:,} with no threshold", None, is_whole=True),
    "threshold": Positive("rebuild when a propensity has risen by this much", None),
    "forecast": Option("weigh a reaction by the drift expected until the next rebuild", True),
}
_HUGE = Feature(f"over {huffman.MAX_REACTIONS:,} reactions", lambda m: len(m.reactions) > huffman.MAX_REACTIONS)

EXACT = [
    MethodInfo("auto", "the fastest exact method for the model", takes_any_space=True),
    MethodInfo(
        "direct", "Gillespie's direct method; small models run in SIMD lanes", direct.build, has_lanes=direct.is_small
    ),
    MethodInfo("rssa", "the rejection-based SSA, for large models", rssa.build, options=_RSSA_OPTIONS),
    MethodInfo("first-reaction", "every reaction draws a time, and the earliest fires", FirstReaction),
    MethodInfo("next-reaction", "firing times kept in an indexed heap", NextReaction),
    MethodInfo("sorting", "a linear search in which busy reactions move to the front", Sorting),
    MethodInfo("tree", "a binary search in a complete tree of sums", Tree),
    MethodInfo(
        "huffman", "a binary search in a Huffman tree", huffman.Huffman, options=_HUFFMAN_OPTIONS, refuses=(_HUGE,)
    ),
    MethodInfo("composition-rejection", "reactions grouped by powers of two, with rejection", CompositionRejection),
]
