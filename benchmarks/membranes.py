"""Membranes: what a firing costs beside the same chemistry without them, and the period of MinD at two spacings."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from common import MODELS, print_table, run_parts, side_by_side

import rxn

EXAMPLES = {"min_oscillator": (1, 4), "nuclear_envelope": (1, 8), "ligand_receptor": (0.1, 4)}
"""The span of time over which each is measured."""
BALL = """const D = 1; space lattice 20 x 20 x 20, spacing 0.1; region cell = (x - 1)^2 + (y - 1)^2 + (z - 1)^2 < 1
wall not cell; membrane skin around cell; species L = 20000, R = 5000 on skin, C on skin
diffuse L @ 1; diffuse R, C @ D; L + R <-> C @ 0.001, 1"""


def without_membranes(model: rxn.Model) -> rxn.Model:
    """Return the same species and reactions on the same voxels, with the surface species in the volume."""
    assert model.space
    species = tuple(replace(each, membrane="") for each in model.species)
    return replace(
        model,
        species=species,
        formulas=tuple(f for f in model.formulas if not f.observed),
        space=replace(model.space, membranes=(), permeabilities=()),
    )


def cost(simulator: rxn.Simulator, span: tuple[float, float]) -> float:
    """Return the nanoseconds of CPU time that a firing takes within a span of time."""
    found = []
    for until in span:
        start = time.process_time()
        firings = simulator.run(until, points=2, runs=1, seed=1, threads=1, record=[]).attrs["firings"]
        found.append((time.process_time() - start, firings))
    seconds, firings = np.subtract(*found)
    return float(1e9 * seconds / firings)


def costs() -> Iterator[list[Any]]:
    cases = [(name, rxn.load(MODELS / f"{name}.rxn"), span) for name, span in EXAMPLES.items()]
    cases += [(f"a ball, with D = {d} on its surface", rxn.parse(BALL, define={"D": d}), (0, 0.3)) for d in (0.01, 1)]
    for name, model, span in cases:
        simulators = [rxn.compile(each) for each in (model, without_membranes(model))]
        for simulator in simulators:
            simulator.run(0, runs=1)
        own, plain = side_by_side(*(partial(cost, simulator, span) for simulator in simulators), rounds=3)
        yield [name, own, plain, own / plain]


def periods() -> Iterator[list[Any]]:
    for across in (7, 10):
        model = rxn.load(MODELS / "min_oscillator.rxn", define={"N": across})
        lead = rxn.compile(model).run(250, points=501, seed=1, record=["lead"])["lead"][0]
        ends = lead.where(abs(lead) > 0.3 * abs(lead).max(), drop=True)  # so that noise about zero is no swing
        swings = ends["time"].values[1:][np.diff(np.sign(ends.values)) != 0]
        yield [f"1/{across}", len(swings), 2 * float(np.diff(swings).mean()), 2 * float(np.diff(swings).std())]


if __name__ == "__main__":
    run_parts(
        __doc__,
        cost=lambda: print_table(["Model", "ns a firing", "Without membranes", "Ratio"], costs()),
        period=lambda: print_table(["Spacing, µm", "Swings", "Period, s", "Its sd, s"], periods()),
    )
