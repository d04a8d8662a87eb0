"""Cuts the runs of an estimator into tasks, and simulates them.

The size of a task depends on counted work and never on the clock, and results are taken in order. So an estimate is
the same for any number of threads and on any executor.
"""

from dataclasses import replace

import numpy as np

from rxn.compiler.methods.choice import Choice
from rxn.runtime.arguments.inputs import Start
from rxn.runtime.arguments.request import Request
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.scheduler import Cancellation
from rxn.runtime.execution.worker import Batch, Worker

GRAIN = 16
"""The size of a task is a multiple of this number of runs, which fills the SIMD lanes of any CPU."""
_MIN_WORK, _MAX_WORK = 4e6, 1e9
"""The limits on the work of a task, in roughly nanoseconds."""
_TASKS_PER_ROUND = 256
_TASK_BYTES = 2**23
_CHECKING_WORK, _MAX_CHECKING_SAMPLES, _MAX_CHECKING_FIRINGS = 3e8, 2**18, 10**8


def checking_size(cost: float, is_open_ended: bool) -> int:
    """Return how many samples of this cost to look at for rare outcomes: fewer if the user fixed the number of runs."""
    return int(min(_CHECKING_WORK / (1 if is_open_ended else 10) / cost, _MAX_CHECKING_SAMPLES))


def for_checking(request: Request) -> Request:
    """Return `request` with a limit on firings, so that a rare run that never ends cannot hold up a check."""
    return replace(request, max_firings=min(request.max_firings or _MAX_CHECKING_FIRINGS, _MAX_CHECKING_FIRINGS))


def simulate(
    recipe: Recipe, request: Request, runs: range, start: Start, cancellation: Cancellation, keeps_states: bool = False
) -> Batch:
    """Simulate the runs with these numbers on the calling thread, with the widest kernel."""
    program = recipe.prepared().program
    samples = np.empty((len(runs), len(request.times), request.row_length), np.int64)
    batch = Batch(runs.start, start, samples, np.empty(len(runs)), keeps_states=keeps_states)
    cancellation.check()
    Worker(program.plan, program.kernel(program.widths[-1]), request, 0).fill(batch, cancellation.check)
    return batch


def firing_cost(choice: Choice) -> float:
    """Return the approximate cost of one firing, in nanoseconds."""
    return 1 + 0.4 * len(choice.plan.channels) if choice.has_lanes else 60


def cut(runs: range, cost: float | None, bytes_per_run: int) -> list[range]:
    """Cut `runs` into tasks, given the cost of one run if that is known yet. All but the last have an even size."""
    size = GRAIN
    if cost:
        work = min(max(len(runs) * cost / _TASKS_PER_ROUND, _MIN_WORK), _MAX_WORK)
        size = max(int(min(work / cost, _TASK_BYTES / max(bytes_per_run, 1))) // GRAIN, 1) * GRAIN
    return [runs[first : first + size] for first in range(0, len(runs), size)]
