"""What the runtime and a kernel agree on: the job at the start of the workspace, and how a kernel ends."""

from enum import IntEnum

import numpy as np

from rxn.compiler.plan.plan import Plan

ENTRY = "rxn_simulate"
ASSIST = "rxn_assist"
"""More threads may call this with the same workspace, if the method shares a run. It says whether it found work."""

JOB = np.dtype(
    [
        (name, np.int64)
        for name in (
            # Set by the runtime.
            "seed",
            "first_run",
            "runs",
            "period",  # if not 0, runs this far apart draw the same random numbers
            "inputs",  # the address of the values that the first run starts with
            "input_stride",  # from one run's values to the next; 0 if all share them
            "times",
            "points",
            "columns",  # for each recorded name, its index among the counts or among the outputs
            "recorded_counts",
            "recorded",
            "samples",  # where to write, as [run][point][column]; in space a count has a column for each cell
            "stop_times",
            "max_firings",
            "queue",  # room for delayed reactions, as [entry][time, handover][lane]
            "queue_capacity",
            "assistants",  # the threads that call ASSIST
            "budget",  # the work to do before pausing, in roughly nanoseconds
            # Set by the kernel.
            "started",
            "finished",
            "firings",
            "status",
            "lane",  # of a fault
            "culprit",  # what it is a number of depends on the fault
        )
    ]
)


class Status(IntEnum):
    WORKING = 0
    DONE = 1
    QUEUE_FULL = 2
    """Not a fault: the kernel goes on once the runtime has made room."""
    BAD_RATE = 3
    """The culprit is a reaction, or -1 if the method knows only that there is one."""
    BAD_DELAY = 4
    BAD_ASSIGNMENT = 5
    """The culprit counts through the assignments of all events."""
    COUNT_TOO_LARGE = 6
    OUTPUT_TOO_LARGE = 7
    TOO_MANY_FIRINGS = 8
    ENDLESS_EVENTS = 9
    NO_WINDOW = 10
    BAD_FILLING = 11
    """The culprit counts through the fillings of all events, and then those of the start."""


class Tally(IntEnum):
    """What a method may count when statistics are asked for. The firings of each reaction and jump follow."""

    TRIALS = 0
    BOUND_UPDATES = 1
    SEARCHES = 2
    COMPARISONS = 3
    REBUILDS = 4
    LEAPS = 5


def tally_count(plan: Plan) -> int:
    jumps = len(plan.space.jumps) if plan.space else 0
    return (len(Tally) + len(plan.model.reactions) + jumps) * plan.keeps_tallies
