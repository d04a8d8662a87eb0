import multiprocessing
import os
import pickle
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from support import command, simulator

import rxn
from rxn.runtime.results import summaries
from rxn.runtime.simulator import compiled_model

TEXT = """param k = 5; species X, Y; 0 -> X @ k; X -> Y @ 1; observe share = X / 7; stop when Y > 40
simulate until 10, points 50"""
OPTIONS = {"runs": 3001, "seed": 3, "set": {"k": np.linspace(4, 6, 3001)}, "record": ["share", "X", "k"]}
ENDLESS = "species X = 1; X -> 2 X @ 1; simulate until 100"


@pytest.mark.thorough
def test_dask_gives_the_local_result_through_the_death_of_a_worker(client):
    sim = simulator(TEXT)
    assert sim.run(**OPTIONS, executor=client).identical(sim.run(**OPTIONS))
    victims = [min(client.run(os.getpid).values())]

    def kill_one(share):
        if share > 0.1 and victims:
            assert share < 0.9
            os.kill(victims.pop(), signal.SIGKILL)

    options = {"runs": 100_000, "seed": 1}
    ensemble = compiled_model(sim).ensemble(kill_one, executor=client, **options)
    assert summaries.summarise(ensemble).dataset(ensemble).identical(sim.summary(**options))
    assert not victims


@pytest.mark.thorough
def test_the_command_on_a_cluster(client, folder):
    (folder / "m.rxn").write_text(TEXT)
    arguments = ("rxn", "run", "--runs", 200, "--seed", 1, "--stats")
    there, here = command(*arguments, "--cluster", client.scheduler.address), command(*arguments)
    assert (there.stdout, there.stderr) == (here.stdout, here.stderr)


@pytest.mark.thorough
def test_a_sweep_from_a_cluster_reads_back(client, folder):
    (folder / "m.rxn").write_text(TEXT)
    arguments = ("--over", "k=6,2", "--runs", 40, "--seed", 1, "--summary", "-o", "s.parquet")
    command("rxn", "sweep", "m.rxn", *arguments, "--cluster", client.scheduler.address)
    assert rxn.open("s.parquet").equals(simulator(TEXT).sweep({"k": [6, 2]}, runs=40, seed=1, summary=True))


@pytest.mark.thorough
def test_a_fault_on_a_worker_names_its_run(client):
    with pytest.raises(rxn.SimulationError, match=r"is negative .* in run 77"):
        simulator(TEXT).summary(runs=100, set={"k": np.where(np.arange(100) == 77, -1, 1)}, executor=client)


def interrupt(executor):
    threading.Timer(1.5, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        simulator(ENDLESS).run(runs=2, seed=1, executor=executor)


@pytest.mark.thorough
def test_ctrl_c_frees_the_workers_of_dask(client):
    interrupt(client)
    freed = [client.submit(time.time, workers=[worker], pure=False) for worker in client.nthreads()]
    assert all(future.result(timeout=60) for future in freed)  # left alone, the runs would take months


@pytest.mark.thorough
def test_ctrl_c_frees_threads():
    with ThreadPoolExecutor(1) as pool:
        interrupt(pool)
        assert pool.submit(int, "1").result(timeout=60)


@pytest.mark.thorough
def test_a_pool_of_processes_and_its_failure():
    sim = simulator(TEXT)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert sim.summary(**OPTIONS, executor=pool).identical(sim.summary(**OPTIONS))
        os.kill(pool.submit(os.getpid).result(), signal.SIGKILL)
        with pytest.raises(rxn.SimulationError, match="the cluster failed"):
            sim.run(executor=pool)


class Weighing(ThreadPoolExecutor):
    """Counts the bytes that a cluster would send back."""

    sent = 0

    def submit(self, task):
        def weighed():
            self.sent += len(pickle.dumps(result := task()))
            return result

        return super().submit(weighed)


def test_a_summary_comes_back_as_moments():
    with Weighing(1) as pool:
        simulator(TEXT).summary(until=0.1, runs=300_000, seed=1, executor=pool)
    assert 0 < pool.sent < 300_000 * 50 * 3 * 8 / 10


@pytest.mark.thorough
def test_space_and_tallies():
    sim = simulator("space lattice 4 x 3; species A = 50; diffuse A @ 1; A -> 0 @ 1; simulate until 1", stats=True)
    with ThreadPoolExecutor(3) as pool:
        for how in (sim.run, sim.summary):
            assert how(runs=200, seed=1, executor=pool).identical(how(runs=200, seed=1))


def test_what_is_no_executor():
    with pytest.raises(rxn.Error, match="must be a Dask client"):
        simulator(TEXT).run(executor=4)
