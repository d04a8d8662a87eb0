"""The work of an estimator, as tasks that pickle and may run anywhere.

Their sizes rest on counted work alone, and their results are taken in order. So an estimate is the same for any
threads or executor.
"""

import numpy as np

from rxn.compiler.methods.choice import Choice
from rxn.runtime.execution.inputs import Start
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.request import Request
from rxn.runtime.execution.scheduler import Cancellation
from rxn.runtime.execution.worker import Batch, Worker

GRAIN = 16
"""Runs that fill the lanes of any CPU."""
_SHORTEST, _LONGEST = 4e6, 1e9
"""A task's work, in roughly nanoseconds."""
_TASKS_A_ROUND = 256
_TASK_BYTES = 2**23


def simulate(recipe: Recipe, request: Request, runs: range, start: Start, cancellation: Cancellation) -> Batch:
    """Simulate the runs with these numbers on the calling thread, with the widest kernel."""
    program = recipe.prepared().program
    samples = np.empty((len(runs), len(request.times), request.row_length), np.int64)
    batch = Batch(runs.start, start, samples, np.empty(len(runs)))
    cancellation.check()
    Worker(program.plan, program.kernel(program.widths[-1]), request, 0).fill(batch, cancellation.check)
    return batch


def firing_cost(choice: Choice) -> float:
    """In roughly nanoseconds."""
    return 1 + 0.4 * len(choice.plan.channels) if choice.has_lanes else 60


def cut(runs: range, cost: float | None, size_in_bytes: int) -> list[range]:
    """Into tasks, given the work of a run if that is known yet. All but the last are of an even size."""
    size = GRAIN
    if cost:
        work = min(max(len(runs) * cost / _TASKS_A_ROUND, _SHORTEST), _LONGEST)
        size = max(int(min(work / cost, _TASK_BYTES / max(size_in_bytes, 1))) // GRAIN, 1) * GRAIN
    return [runs[first : first + size] for first in range(0, len(runs), size)]
