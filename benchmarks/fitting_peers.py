"""Times smfsb's particle filter, or pyABC driving rebop, on Lotka-Volterra data. It runs in the peers' environment."""

import json
import logging
import sys
import tempfile
import time
from typing import Any

import numpy as np


def smfsb_pass(data: Any, priors: Any) -> float:
    """Return the milliseconds of one pass with 100 particles."""
    import smfsb

    random, step = np.random.default_rng(1), smfsb.models.lv([1, 0.005, 0.6]).step_gillespie()
    likelihood = smfsb.pf_marginal_ll(
        100,
        lambda rng, t0, th: rng.poisson([50, 100]),
        0,
        lambda rng, x, t, dt, th: step(rng, x, t, dt),
        lambda x, t, y, th: -((y - x) ** 2).sum() / 200,
        data,
    )
    start = time.perf_counter()
    likelihood(random, None)
    return 1e3 * (time.perf_counter() - start)


def pyabc_proposal(data: Any, priors: Any) -> float:
    """Return the milliseconds of one proposal, over some generations on one core."""
    import pyabc
    import rebop

    logging.getLogger("ABC").setLevel(logging.ERROR)
    random = np.random.default_rng(1)

    def simulate(logarithms: Any) -> dict[str, Any]:
        k1, k2, k3 = (float(np.exp(logarithms[name])) for name in priors)
        model = rebop.Gillespie()
        model.add_reaction(k1, ["X"], ["X", "X"])
        model.add_reaction(k2, ["X", "Y"], ["Y", "Y"])
        model.add_reaction(k3, ["Y"], [])
        # rebop has no limit on firings, so without this crowding a run that lost its predators would never end.
        model.add_reaction(k1 / 5000, ["X", "X"], ["X"])
        first = {"X": int(random.poisson(50)), "Y": int(random.poisson(100))}
        run = model.run(first, tmax=data[-1, 0], nb_steps=len(data) - 1, sparse=True, var_names=["X", "Y"])
        return {"y": np.concatenate([run["X"], run["Y"]]) + random.normal(0, 10, 2 * len(data))}

    ranges = {name: pyabc.RV("uniform", np.log(low), np.log(high / low)) for name, (low, high) in priors.items()}
    sampler, distance = pyabc.sampler.SingleCoreSampler(), lambda a, b: np.linalg.norm(a["y"] - b["y"])
    abc = pyabc.ABCSMC(simulate, pyabc.Distribution(**ranges), distance, population_size=200, sampler=sampler)
    with tempfile.TemporaryDirectory() as folder:
        abc.new(f"sqlite:///{folder}/abc.db", {"y": data[:, 1:].T.ravel()})
        start = time.perf_counter()
        history = abc.run(max_nr_populations=6)
        return float(1e3 * (time.perf_counter() - start) / history.total_nr_simulations)


if __name__ == "__main__":
    job = json.loads(sys.argv[1])
    table = np.loadtxt(job["data"], delimiter=",", skiprows=1)
    print({"smfsb": smfsb_pass, "pyabc": pyabc_proposal}[job["peer"]](table, job["priors"]))
