"""What the features of real cells cost, each beside the plain model that it replaces."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from common import nanoseconds_a_firing, print_table, run_parts, runs_for, side_by_side, timed
from scipy import sparse

import rxn

BURSTY_GENE = "param b = {mean}; species P; 0 -> {size} P @ 2; P -> 0 @ 1"
SIZES = ["(geometric(b))", "(1 + geometric(b - 1))", "(b)", "(poisson(b))", "(negative_binomial(b, 2))"]
SIZES += ["(floor(gamma(b, 1) + 0.5))"]  # which the driver has to draw
DRIVEN_GENE = """input light from "{path}"; species M, P
0 -> M @ light; M -> M + P @ 1; M -> 0 @ 0.2; P -> 0 @ 0.05"""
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


def inputs(until: float = 1000) -> None:
    """Compare an input of 100,000 rows with one of 10 rows of the same curve. The aim is at most 2."""
    random = np.random.default_rng(1)

    def compiled(method: str, rows: int, noise: float) -> rxn.Simulator:
        times = np.linspace(0, until, rows)
        light = (1 + 0.9 * np.sin(7 * times / until)) * (1 + noise * random.normal(size=rows))
        with TemporaryDirectory() as folder:
            np.savetxt(path := Path(folder, "light.csv"), np.c_[times, light], header="time light")
            return rxn.compile(rxn.parse(DRIVEN_GENE.format(path=path.as_posix())), method)

    def row(method: str, noise: float) -> list[object]:
        pair = [compiled(method, rows, noise) for rows in (10, 100_000)]
        runs = runs_for(pair[0], SECONDS, 64, until=until, points=2)
        few, many = side_by_side(*(partial(nanoseconds_a_firing, sim, runs, until=until, points=2) for sim in pair))
        return [method, f"{noise:.0%}", few, many, many / few]

    rows = (row(method, noise) for method in ("direct", "rssa", "next-reaction") for noise in (0, 0.05))
    print_table(["method", "noise", "10 rows, ns a firing", "100,000 rows", "ratio"], rows)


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
    run_parts(__doc__, bursts=bursts, inputs=inputs, from_arrays=from_arrays)
