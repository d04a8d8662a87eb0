"""Fits to published data, the coverage of the intervals, and the filter and ABC beside smfsb and pyABC.

The data are those of docs/validation.md, in the folder that RXN_MEASUREMENTS names.
"""

import json
import os
import subprocess
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from common import HERE, peer_environment, print_table, run_parts, side_by_side, timed

import rxn

EYAM = rxn.parse("""param infection = 0.0196, removal = 3.2
species S = 254, I = 7, R
S + I -> 2 I @ infection; I -> R @ removal""")
EYAM_PRIORS = {"infection": "loguniform(1e-4, 1)", "removal": "loguniform(0.01, 100)"}
LOTKA_VOLTERRA = rxn.parse("""param k1 = 1, k2 = 0.005, k3 = 0.6
species X = poisson(50), Y = poisson(100)
X -> 2 X @ k1; X + Y -> 2 Y @ k2; Y -> 0 @ k3""")
PRIORS = {"k1": "loguniform(0.01, 10)", "k2": "loguniform(1e-5, 1)", "k3": "loguniform(0.01, 10)"}
NARROW = {"k1": (0.5, 2), "k2": (0.0025, 0.01), "k3": (0.3, 1.2)}
NOISE = {"prey": "normal(X, 10)", "predator": "normal(Y, 10)"}
TELEGRAPH = rxn.parse("""param on = 1.248, off = 15.476, transcription = 218.16
species Off = 1, On, RNA_nuc
Off <-> On @ on, off; On -> On + RNA_nuc @ transcription; RNA_nuc -> 0 @ 1""")
TELEGRAPH_PRIORS = {
    "on": "loguniform(0.01, 100)",
    "off": "loguniform(0.1, 1000)",
    "transcription": "loguniform(1, 1e4)",
}


def measurements(name: str) -> Path:
    if "RXN_MEASUREMENTS" not in os.environ:
        raise SystemExit("set RXN_MEASUREMENTS to the folder that has eyam.csv, LVnoise10.csv and dusp1.csv")
    return Path(os.environ["RXN_MEASUREMENTS"], f"{name}.csv")


def interval(fit: rxn.Fit, name: str) -> str:
    return "{:.3g} ({:.3g} to {:.3g})".format(*fit.table.loc[name, ["median", "2.5%", "97.5%"]])


def known() -> None:
    """Reproduce the known results, and time the fits with default settings. The aim is under two minutes."""
    cells = pandas.read_csv(measurements("dusp1")).query("time == 0")[["time", "RNA_nuc"]]
    stationary: dict[str, Any] = {"snapshots": True, "start": "stationary"}

    def timed_fit(name: str, *arguments: Any, **options: Any) -> tuple[rxn.Fit, list[str]]:
        seconds, fit = timed(partial(rxn.fit, *arguments, seed=1, threads=2, **options), 1)
        return fit, [f"{name}, fit by {fit.estimator}", "", f"ESS {fit.table['ess'].min():.0f} in {seconds:.0f} s"]

    def rows() -> Any:
        yield ["Eyam, log-likelihood", "-40.518", f"{rxn.likelihood(EYAM, measurements('eyam')).value:.3f}"]
        fit, row = timed_fit("Eyam", EYAM, measurements("eyam"), EYAM_PRIORS)
        yield row
        yield ["Eyam, infection", "0.0196 (0.0165 to 0.0233)", interval(fit, "infection")]
        yield ["Eyam, removal", "3.23 (2.72 to 3.81)", interval(fit, "removal")]
        found = rxn.likelihood(LOTKA_VOLTERRA, measurements("LVnoise10"), noise=NOISE, particles=20_000, seed=1)
        yield ["Lotka-Volterra, log-likelihood", "-144.0", str(found)]
        fit, row = timed_fit("Lotka-Volterra", LOTKA_VOLTERRA, measurements("LVnoise10"), PRIORS, noise=NOISE)
        yield row
        yield from (
            [f"Lotka-Volterra, {k}", f"simulated at {v}", interval(fit, k)]
            for k, v in (("k1", 1), ("k2", 0.005), ("k3", 0.6))
        )
        fit, row = timed_fit("DUSP1", TELEGRAPH, cells, TELEGRAPH_PRIORS, **stationary)
        yield row
        yield ["DUSP1, greatest log-likelihood", "-3002.33", f"{fit.log_likelihood:.2f}"]
        yield ["DUSP1, best point", "1.248, 15.476, 218.16", ", ".join(f"{value:.5g}" for value in fit.best.values())]

    print_table(["", "known", "rxn"], rows())


def coverage(data_sets: int = 100) -> None:
    """Draw data sets from the prior, and count how often the 90% interval holds the truth. The aim is 83% to 97%."""
    model = rxn.parse("param k = 1, d = 1; species X = 5; 0 -> X @ k; X -> 0 @ d")
    priors, random = {"k": "lognormal(1.5, 0.5)", "d": "lognormal(-1, 0.5)"}, np.random.default_rng(1)
    truth = {"k": random.lognormal(1.5, 0.5, data_sets), "d": random.lognormal(-1, 0.5, data_sets)}
    times = np.arange(1.0, 9)
    counts = rxn.compile(model).run(times=times, runs=data_sets, seed=1, set=truth)["X"].values
    noisy = counts + random.normal(0, 2, counts.shape)

    def row(estimator: str, values: Any, **options: Any) -> list[str]:
        held = []
        for number in range(data_sets):
            data = pandas.DataFrame({"time": times, "X": values[number]})
            posterior = rxn.fit(model, data, priors, estimator=estimator, seed=number, threads=1, **options).posterior
            ends = posterior.quantile([0.05, 0.95])
            held.append([bool(ends[name][0] <= truth[name][number] <= ends[name][1]) for name in priors])
        return [estimator, *(f"{share:.0%}" for share in np.mean(held, axis=0))]

    chains, noise = {"chains": 2, "draws": 400}, {"X": "normal(X, 2)"}
    cases = [partial(row, "particle", noisy, noise=noise, **chains), partial(row, "fsp", counts, **chains)]
    cases.append(partial(row, "abc", noisy, noise=noise, draws=400))
    print_table(["estimator", *priors], (case() for case in cases))


def ask_peer(name: str) -> float:
    job = {"peer": name, "data": str(measurements("LVnoise10")), "priors": NARROW}
    command = [peer_environment() / "python", HERE / "fitting_peers.py", json.dumps(job)]
    return float(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()[-1])


def peers() -> None:
    """Time the filter and ABC on one thread. The aims for the three ratios are over 200, over 20 and under 2."""
    simulator, data = rxn.compile(LOTKA_VOLTERRA), pandas.read_csv(measurements("LVnoise10"))
    shared: dict[str, Any] = {"noise": NOISE, "seed": 1, "threads": 1}

    def filtered(particles: int, passes: int = 50) -> tuple[float, int]:
        seconds, found = timed(lambda: rxn.likelihood(simulator, data, particles=particles, repeats=passes, **shared))
        return 1e3 * seconds / passes, found.firings // passes

    def filter_firing() -> float:
        milliseconds, firings = filtered(200)
        return 1e6 * milliseconds / firings

    def plain_firing() -> float:
        # To time 4 no run has yet lost its predators and exploded, and the counts are like those of the particles.
        seconds, runs = timed(lambda: simulator.summary(times=[4], runs=20_000, seed=1, threads=1))
        return float(1e9 * seconds / runs.attrs["firings"])

    def proposal() -> float:
        priors, start = {name: f"loguniform{ends}" for name, ends in NARROW.items()}, time.perf_counter()
        fit = rxn.fit(simulator, data, priors, estimator="abc", draws=200, **shared)
        return 1e3 * (time.perf_counter() - start) / fit.proposals

    def row(name: str, peer: Any, own: Any, rounds: int = 1) -> list[object]:
        theirs, ours = side_by_side(peer, own, rounds=rounds)
        return [name, theirs, ours, theirs / ours]

    cases = [
        ("a pass of 100 particles, ms: smfsb", partial(ask_peer, "smfsb"), lambda: filtered(100)[0]),
        ("an ABC proposal, ms: pyABC with rebop", partial(ask_peer, "pyabc"), proposal),
        ("a firing, ns: the filter with 200 particles, against a plain ensemble", filter_firing, plain_firing, 3),
    ]
    print_table(["", "time", "rxn", "ratio"], (row(*case) for case in cases))


if __name__ == "__main__":
    run_parts(__doc__, known=known, coverage=coverage, peers=peers)
