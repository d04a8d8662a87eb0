"""Every exact method on the benchmark families and on .net files, and the papers' claims beside our figures.

One thread. A figure marked ~ is from the first part of a run, where a whole one would take too long.
"""

import argparse
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from common import MODELS, figure, print_table
from well_mixed import HORIZONS

import rxn

METHODS = [method.name for method in rxn.methods() if method.exact and not method.spatial and method.name != "auto"]
SIZES: dict[str, list[dict[str, int]]] = {
    "oregonator": [{}],
    "gene_expression_hill": [{}],
    "repressilator": [{"GENES": n} for n in (3, 15, 51)],
    "fully_connected": [{"N": n} for n in (5, 7, 8, 30)],
    "multiscaled": [{"M": m} for m in (10, 25, 50, 1000)],
    "independent": [{"N": n} for n in (10, 23, 30, 600)],
    "linear_chain": [{"N": n} for n in (11, 31, 41, 601)],
    "cyclic_chain": [{"N": 10, "K": 2}, {"N": 30, "K": 1}, {"N": 40, "K": 1}, {"N": 60, "K": 2}, {"N": 100, "K": 2}],
}
CLAIMS = [("fully_connected", {"N": 100}, 65), ("multiscaled", {"M": 1000}, 185), ("gene_expression_hill", {}, 2.5)]
"""How many times faster than the direct method RSSA is in Thanh's thesis, section 4.3."""
COUNTED = {"oregonator": 5, "vilar": 100, "gene_expression": 70, "multiscaled": 1, "linear_chain": 50}
"""End times that give about half a million firings, as in the thesis's section 3.3.1; fewer in the dense model."""

Case = tuple[str, rxn.Model, float | None]


def example(name: str, define: dict[str, int], until: float | None = None) -> Case:
    title = ", ".join([name, *(f"{constant} = {value:,}" for constant, value in define.items())])
    return title, rxn.load(MODELS / f"{name}.rxn", define=define), until


def speeds(case: Case, seconds: float) -> list[Any]:
    title, model, until = case
    timings = {timing.method: timing for timing in rxn.bench(model, until, methods=METHODS, seconds=seconds)}
    each = {name: timing.nanoseconds_a_firing for name, timing in timings.items() if timing.nanoseconds_a_firing}
    chosen = next((name for name, timing in timings.items() if "auto" in timing.note), "?")
    cells = ["~" * (timings[name].share < 1) + figure(each.get(name)) for name in METHODS]
    ratio = each[chosen] / min(each.values()) if chosen in each else None
    return [title, f"{len(model.reactions):,}", *cells, chosen, ratio]


def rssa_claims(seconds: float) -> Iterator[list[Any]]:
    """The thesis's direct method steps one run at a time."""
    for name, define, claim in CLAIMS:
        title, model, _ = example(name, define)
        ours, alone, in_lanes = (
            rxn.bench(model, methods=[method], seconds=seconds, runs=runs)[0].nanoseconds_a_firing
            for method, runs in (("rssa", None), ("direct", 3), ("direct", None))
        )
        yield [title, float(claim), *(time / ours if time and ours else None for time in (alone, in_lanes))]


def comparisons(case: Case) -> list[Any]:
    """Counted, so the same on any machine. `tree` is padded to a power of two."""
    title, model, until = case
    tree, huffman, plain = (
        rxn.compile(model, method, stats=True, **options).summary(until, points=2, runs=1, seed=1).mean_search_depth
        for method, options in (("tree", {}), ("huffman", {}), ("huffman", {"forecast": False}))
    )
    return [title, f"{len(model.reactions):,}", tree, huffman, f"{1 - huffman / tree:.0%}", plain]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="of .net files")
    parser.add_argument("--seconds", type=float, default=0.15, help="for each timing")
    parser.add_argument("--only", default="", help="the models whose names hold this")
    parser.add_argument("--tables", nargs="+", default=["speeds", "claims", "comparisons"])
    args = parser.parse_args()
    paths = sorted(args.folder.glob("*.net"), key=os.path.getsize) if args.folder else []
    networks = [(path.stem, rxn.load(path), HORIZONS.get(path.stem, 10)) for path in paths if args.only in path.stem]
    if "speeds" in args.tables:
        families = [example(name, define) for name, sizes in SIZES.items() for define in sizes if args.only in name]
        header = ["ns a firing", "Reactions", *METHODS, "auto", "auto / fastest"]
        print_table(header, (speeds(case, args.seconds) for case in families + networks))
    if "claims" in args.tables:
        header = ["direct / rssa", "Thesis", "Ours, one run at a time", "Ours, with vector lanes where they apply"]
        print_table(header, rssa_claims(6 * args.seconds))
    if "comparisons" in args.tables:
        cases = [example(name, {}, until) for name, until in COUNTED.items() if args.only in name]
        cases += [case for case in networks if len(case[1].reactions) < 5000 and case[0] not in COUNTED]
        header = ["Comparisons a search", "Reactions", "tree", "huffman", "Fewer (thesis: 20%)", "With no forecast"]
        print_table(header, map(comparisons, cases))


if __name__ == "__main__":
    main()
