"""What the estimators gain over plain runs at equal standard error, and how often their intervals hold the truth.

python benchmarks/estimators.py [--seeds 200] [--tolerance 2] [gains] [time] [pairs] [coverage]
"""

import argparse
import math
from functools import partial

from common import MODELS, print_table, side_by_side, timed

import rxn

PASSAGES = {55: 0.11857, 65: 2.2907e-3, 75: 8.4171e-6, 90: 1.4541e-10}
LEFT = math.exp(-2.5)
SLOPES = {"transcription": 40 * (1 - LEFT), "decay": -1600 * (1 - LEFT), "mRNA": LEFT}
DECAY, DIMER, CHANNEL = (
    MODELS / f"{name}.rxn" for name in ("production_decay", "dimer_expression", "potassium_channel")
)
PAIRS = {"AV-SSA": "direct", "AV-RSSA": "rssa"}
PAIRED = {"production_decay": "mRNA", "michaelis_menten": "S", "potassium_channel": "S1", "dimer_expression": "D"}


def work(estimate: rxn.Estimate) -> float:
    """The firings that a standard error of 1 would take."""
    return estimate.firings * estimate.stderr**2


def gains() -> None:
    plain = rxn.mean(DECAY, "mRNA", seed=1)
    rows = []
    for count, exact in PASSAGES.items():
        found = [rxn.probability(DECAY, f"mRNA >= {count}", seed=seed) for seed in range(5)]
        counting = exact * (1 - exact) * plain.firings / plain.runs
        rows.append((count, f"{exact:.5g}", found[0], counting / (sum(map(work, found)) / len(found))))
    print_table(["mRNA reaches", "exact", "splitting", "times fewer firings"], rows)

    rows = []
    for name, expression in PAIRED.items():
        ask = partial(rxn.mean, MODELS / f"{name}.rxn", expression, runs=10_000, seed=1)
        plain = work(ask())
        rows.append((name, *(plain / work(ask(estimator="antithetic", method=method)) for method in PAIRS.values())))
    print_table(["gain at equal firings", *PAIRS], rows)

    rows = []
    for name in SLOPES:
        coupled, independent = (
            rxn.sensitivity(DECAY, "mRNA", name, seed=1, estimator=way) for way in ("coupled", "independent")
        )
        rows.append((name, f"{SLOPES[name]:.5g}", coupled, (independent.stderr / coupled.stderr) ** 2))
    print_table(["mRNA with respect to", "exact", "coupled", "times less variance"], rows)


def time(tolerance: float) -> None:
    ways = {"plain": {}, "mlmc": {"estimator": "mlmc"}, "mlmc, leaps only": {"estimator": "mlmc", "exact": False}}
    ways |= {"mlmc, scaling rule": {"estimator": "mlmc", "allot": "scaling"}}
    ways |= {name: {"estimator": "antithetic", "method": method} for name, method in PAIRS.items()}
    rows, plain = [], None
    for name, options in ways.items():
        # The work of the others goes as 1 / tolerance^2, and they are slow, so they are timed at a looser one.
        loosened = 1 if name.startswith("mlmc") else 4
        ask = partial(rxn.mean, DIMER, "D", seed=1, threads=1, **options)
        ask(tolerance=20 * tolerance)  # compiles
        seconds, found = timed(partial(ask, tolerance=tolerance * loosened))
        seconds *= (found.stderr / tolerance) ** 2 if loosened > 1 else 1
        plain = plain or seconds
        rows.append((name, found, seconds, plain / seconds))
    print_table(["dimer_expression", "mean of D", f"seconds to ± {tolerance:g}", "times faster than plain"], rows)


def pairs() -> None:
    def cost(ask: partial[rxn.Estimate], estimator: str) -> float:
        seconds, found = timed(partial(ask, estimator=estimator), 1)
        return 1e9 * seconds / found.firings

    rows = []
    for name, expression in (PAIRED | {"gene_expression": "P", "vilar": "R", "linear_chain": "S[1]"}).items():
        ask = partial(rxn.mean, rxn.compile(MODELS / f"{name}.rxn", "rssa"), expression, seed=1, threads=1)
        ask = partial(ask, runs=max(4, 2 * round(1e7 / ask(runs=4).firings)))
        plain, paired = side_by_side(partial(cost, ask, "plain"), partial(cost, ask, "antithetic"))
        rows.append((name, plain, paired, paired / plain))
    print_table(["ns a firing", "`rssa`", "AV-RSSA", "ratio"], rows)


def coverage(seeds: int) -> None:
    channel, dimer = partial(rxn.mean, CHANNEL, "S1", tolerance=0.3), partial(rxn.mean, DIMER, "D", estimator="mlmc")
    cases = {"plain": (channel, 81.135)}
    cases |= {name: (partial(channel, estimator="antithetic", method=method), 81.135) for name, method in PAIRS.items()}
    cases |= {
        "mlmc": (partial(dimer, tolerance=15), 3714.8),
        "mlmc, leaps only": (partial(dimer, tolerance=15, exact=False), 3714.8),
        "mlmc, scaling rule": (partial(dimer, tolerance=15, allot="scaling"), 3714.8),
    }
    for way in ("coupled", "independent"):
        cases[way] = partial(rxn.sensitivity, DECAY, "mRNA", "decay", runs=1000, estimator=way), SLOPES["decay"]
    for count, exact in PASSAGES.items():
        cases[f"mRNA reaches {count}"] = partial(rxn.probability, DECAY, f"mRNA >= {count}", runs=3000), exact

    def held(ask: partial[rxn.Estimate], exact: float) -> str:
        intervals = [ask(seed=seed, threads=1).interval for seed in range(seeds)]
        return f"{sum(low <= exact <= high for low, high in intervals) / seeds:.1%}"

    print_table(["estimator", f"95% intervals that hold, of {seeds}"], ((n, held(*case)) for n, case in cases.items()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["gains", "time", "pairs", "coverage"])
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--tolerance", type=float, default=2)
    given = parser.parse_args()
    parts = {"gains": gains, "time": partial(time, given.tolerance), "pairs": pairs}
    parts["coverage"] = partial(coverage, given.seeds)
    for part in given.parts:
        parts[part]()
