import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial

import pytest
from support import simulator

import rxn
from rxn.runtime.execution import scheduler as module
from rxn.runtime.execution.scheduler import TASKS_PER_WORKER, Scheduler


@pytest.fixture(params=["one thread", "threads", "executor"])
def scheduler(request):
    with ThreadPoolExecutor(3) as pool:
        yield {"one thread": Scheduler(1), "threads": Scheduler(3), "executor": Scheduler(1, pool)}[request.param]


in_parallel = pytest.mark.parametrize("scheduler", ["threads", "executor"], indirect=True)


def nothing():
    pass


def constant(value, cancellation):
    return value


class Endless:
    """A task that ends only when it is cancelled, or after a minute if that fails."""

    def __init__(self):
        self.started, self.stopped = threading.Event(), threading.Event()

    def __call__(self, cancellation):
        self.started.set()
        try:
            for _ in range(6000):
                cancellation.check()
                time.sleep(0.01)
        except (CancelledError, KeyboardInterrupt):
            self.stopped.set()
            raise


@in_parallel
def test_results_come_in_order_when_tasks_end_out_of_order(scheduler):
    last_has_run = threading.Event()
    tasks = [lambda _: last_has_run.wait(60), partial(constant, 1), lambda _: last_has_run.set()]
    assert list(scheduler.map(tasks, nothing)) == [True, 1, None]


def test_tasks_are_drawn_only_as_there_is_room(scheduler):
    drawn = []
    tasks = (drawn.append(n) or partial(constant, n) for n in range(100))
    ahead = [len(drawn) - n for n in scheduler.map(tasks, nothing)]
    assert len(ahead) == 100
    assert max(ahead) <= TASKS_PER_WORKER * scheduler.workers()


def test_ctrl_c_while_polling_cancels_the_running_task(scheduler):
    endless = Endless()

    def poll():
        assert threading.current_thread() is threading.main_thread()
        if endless.started.is_set():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(scheduler.map([endless, partial(constant, 1)], poll))
    assert endless.stopped.wait(30)


@in_parallel
def test_closing_the_results_cancels_the_running_task(scheduler):
    endless = Endless()
    results = scheduler.map([lambda _: endless.started.wait(60), endless], nothing)
    assert next(results)
    results.close()
    assert endless.stopped.wait(30)


@in_parallel
def test_a_failure_does_not_wait_for_an_earlier_task(scheduler):
    def fail(_):
        endless.started.wait(60)
        raise rxn.SimulationError("the second failed")

    with pytest.raises(rxn.SimulationError, match=r"^the second failed$"):
        list(scheduler.map([endless := Endless(), fail], nothing))
    assert endless.stopped.wait(30)


ENTRY_POINTS = {
    "run": lambda sim, **options: sim.run(1, **options),
    "summary": lambda sim, **options: sim.summary(1, **options),
    "sweep": lambda sim, **options: sim.sweep({"k": [1, 2]}, 1, **options),
    "mean": lambda sim, **options: rxn.mean(sim, "X", until=1, **options),
    "probability": lambda sim, **options: rxn.probability(sim, "X < 5", until=1, **options),
}
DECAY = "param k = 1; rounded species X = 10.5; X -> 0 @ k"


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_notices_point_at_the_caller_on_threads_and_clusters(name, monkeypatch):
    monkeypatch.setattr(module, "slots", lambda _: 0)
    with ThreadPoolExecutor(1) as pool, pytest.warns(rxn.ModelWarning) as caught:
        for where in ({"threads": 2}, {"executor": pool}):
            ENTRY_POINTS[name](simulator(DECAY), runs=200, seed=1, **where)
    assert all(any(text in str(each.message) for each in caught) for text in ("no workers yet", "are rounded"))
    assert {each.filename for each in caught} == {__file__}


@pytest.mark.filterwarnings("ignore::rxn.ModelWarning")
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_a_worker_with_another_version_refuses(name, monkeypatch):
    class Older(ThreadPoolExecutor):
        def submit(self, task):
            monkeypatch.setattr(module, "VERSION", module.VERSION + "-older")
            return super().submit(task)

    with Older(1) as pool, pytest.raises(rxn.SimulationError, match="install the same"):
        ENTRY_POINTS[name](simulator(DECAY), executor=pool)
