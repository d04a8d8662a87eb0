"""How a job scales from one Dask worker to two, each with one thread, beside the same job with no cluster.

usage: python benchmarks/cluster.py [SECONDS]    the length of the job on one thread; 60 by default
"""

import sys
from functools import partial

from common import MODELS, print_table, runs_for, timed
from distributed import Client, LocalCluster

import rxn

NO_DASHBOARD = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0", "dashboard": False}}


def main(seconds: float) -> None:
    simulator = rxn.compile(MODELS / "vilar.rxn")
    sample = min(seconds, 2.0)
    runs = round(runs_for(simulator, sample, least=16) * seconds / sample)
    job = partial(simulator.summary, runs=runs, seed=1)
    alone, expected = timed(partial(job, threads=1), 1)
    times = {}
    for workers in (1, 2):
        with LocalCluster(n_workers=workers, threads_per_worker=1, host="127.0.0.1", **NO_DASHBOARD) as cluster:
            with Client(cluster) as client:  # the time includes each worker's importing and compiling
                times[workers], found = timed(partial(job, executor=client), 1)
        if not found.identical(expected):
            raise SystemExit("the cluster's result is not the local one")
    rows = [("no cluster, one thread", runs, alone, times[1] / alone)]
    rows += [
        (f"Dask, {count} worker{'s' * (count > 1)}", runs, taken, times[1] / taken) for count, taken in times.items()
    ]
    print_table(["where", "runs", "seconds", "speed, as a multiple of one worker's"], rows)


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 60.0)
