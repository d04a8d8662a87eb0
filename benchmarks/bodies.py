"""What bodies add to the cost of a population event: nanoseconds a firing with none, 10 and 100 of them.

The whole run is timed, so the bodies' own steps, splits and contacts are charged to the firings too.

    python benchmarks/bodies.py [SECONDS_A_MEASUREMENT]
"""

import sys
from collections.abc import Iterator
from functools import partial

from common import nanoseconds_a_firing, print_table, runs_for, side_by_side

import rxn

MODEL = """
const bodies = 0
param mobility = 0
space lattice {shape}, boundary periodic
species A = {density} * volume, B = {density} * volume, C
diffuse A, B, C @ 1
A + B <-> C @ 0.01, 0.1
body Vesicle radius 1, diffusion mobility {{
    species cargo
    on contact C with probability 0.01: absorb, cargo = cargo + 1
    cargo -> 0 @ 1
}}
place bodies Vesicle
"""
SPACES = [("48 x 48", 20, 1), ("48 x 48", 1, 20), ("16 x 16 x 16", 20, 0.5)]
"""The shape, the molecules of A and of B in a voxel, and the end time."""
COUNTS = (0, 10, 100)
METHODS = ("ticket-rd", "nsm")


def rows(seconds: float) -> Iterator[list[object]]:
    for shape, density, until in SPACES:
        text = MODEL.format(shape=shape, density=density)
        for method in METHODS:
            simulators = [rxn.compile(rxn.parse(text, define={"bodies": count}), method) for count in COUNTS]
            for mobility in (0, 0.1):
                options = {"until": until, "points": 2, "record": ["C"], "set": {"mobility": mobility}}
                timings = [
                    partial(nanoseconds_a_firing, s, runs_for(s, seconds, **options), **options) for s in simulators
                ]
                none, *some = side_by_side(*timings, rounds=3)
                yield [shape, density, method, "moving" if mobility else "still", none, *(ns / none for ns in some)]


if __name__ == "__main__":
    header = ["lattice", "A a voxel", "method", "bodies", "ns with none", *(f"ratio with {n}" for n in COUNTS[1:])]
    print_table(header, rows(float(sys.argv[1]) if sys.argv[1:] else 0.3))
