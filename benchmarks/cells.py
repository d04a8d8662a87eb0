"""What the features of real cells cost, each beside the plain model that it replaces."""

from functools import partial

import numpy as np
from common import nanoseconds_a_firing, print_table, run_parts, runs_for, side_by_side, timed
from scipy import sparse

import rxn

BURSTY_GENE = "param b = {mean}; species P; 0 -> {size} P @ 2; P -> 0 @ 1"
SIZES = ["(geometric(b))", "(1 + geometric(b - 1))", "(b)", "(poisson(b))", "(negative_binomial(b, 2))"]
SIZES += ["(floor(gamma(b, 1) + 0.5))"]  # which the driver has to draw
SECONDS = 0.2


def bursts() -> None:
    """Compare a firing of a bursty gene with one of the same gene with a fixed coefficient. The aim is at most 2."""

    def row(method: str, mean: int, size: str) -> list[object]:
        pair = [rxn.compile(rxn.parse(BURSTY_GENE.format(mean=mean, size=each)), method) for each in (mean, size)]
        options = {"until": 500, "points": 2}
        runs = runs_for(pair[0], SECONDS, 64, **options)
        fixed, bursty = side_by_side(*(partial(nanoseconds_a_firing, sim, runs, **options) for sim in pair))
        return [pair[1].method, size, mean, fixed, bursty, bursty / fixed]

    cases = [("auto", mean, size) for size in SIZES for mean in (2, 10)]
    cases += [(method, mean, SIZES[0]) for method in ("rssa", "tree", "next-reaction") for mean in (2, 10)]
    print_table(["method", "size", "mean", "fixed, ns a firing", "bursty", "ratio"], (row(*case) for case in cases))


def from_arrays(reactions: int = 100_000, species: int = 10_000) -> None:
    """Time `Model.from_arrays` on a sparse network of conversions. The aim is under 2 s."""
    random = np.random.default_rng(1)
    reactants, products = (
        sparse.csr_array(
            (np.ones(reactions, int), (np.arange(reactions), random.integers(species, size=reactions))),
            (reactions, species),
        )
        for _ in range(2)
    )
    initial, rates = {f"S{n}": 10 for n in range(species)}, random.uniform(0.1, 1, reactions)
    seconds, _ = timed(lambda: rxn.Model.from_arrays(initial, reactants=reactants, products=products, rates=rates))
    print_table(["reactions", "species", "from_arrays, s"], [[f"{reactions:,}", f"{species:,}", seconds]])


if __name__ == "__main__":
    run_parts(__doc__, bursts=bursts, from_arrays=from_arrays)
