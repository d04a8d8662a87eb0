"""All that a kernel and the runtime agree on: entry points, the job, statuses, shared arrays and saved states.

A kernel is the generated code of one model and method. It has two blocks of memory: read-only tables, and a workspace
for each thread. The runtime writes a `JOB` at the start of the workspace, and calls `ENTRY` until it returns `DONE`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from rxn.compiler.ir import Array, Builder
from rxn.compiler.plan.plan import Plan

# Entry points. Each takes the addresses of a workspace and of the tables.

ENTRY = "rxn_simulate"
"""Works on the job until it is done, fails or has spent its budget, and returns a `Status`."""
ASSIST = "rxn_assist"
"""Lets more threads work on the same workspace, if the method shares a run. Returns whether it found work."""
START = "rxn_start"
"""Computes the initial values in a C library; see `rxn.compiler.driver.initial_values`."""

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
            "evidence",  # if not 0, where to add each run's evidence, as [run][row][excess, scale]
            "max_firings",
            "queue",  # room for delayed reactions and pending events, as [entry][field][lane]; see `queue_width`
            "queue_capacity",
            "initial_states",  # if not 0, the address of a saved state for each run to start from
            "initial_delays",  # the slots for what is delayed in each of those; at most `queue_capacity`
            "final_states",  # if not 0, where to save each run's state at its end, with `queue_capacity` slots
            "data_rows",  # for the particle filter, the rows of data that are left
            "row_results",  # and where to report on the present one
            "input_tables",  # the address of a list of addresses, of one `LookupTable` for each input
            "assistants",  # the number of threads that call ASSIST
            "budget",  # the work to do before pausing, in roughly nanoseconds
            # Set by the kernel.
            "started",
            "finished",
            "firings",
            "status",
            "lane",  # the lane in which a fault happened
            "culprit",  # the number of what is at fault; see `Status`
        )
    ]
)


class Status(IntEnum):
    """Why a kernel has returned. All from `BAD_RATE` on are faults, which end the job."""

    WORKING = 0
    DONE = 1
    QUEUE_FULL = 2
    """The kernel goes on once the runtime has made room for more delayed reactions or pending events."""
    BAD_RATE = 3
    """The culprit is a reaction, or -1 if the method knows only that some rate is invalid."""
    BAD_DELAY = 4
    BAD_ASSIGNMENT = 5
    """The culprit is an index into the assignments of all events."""
    COUNT_TOO_LARGE = 6
    OUTPUT_TOO_LARGE = 7
    TOO_MANY_FIRINGS = 8
    ENDLESS_EVENTS = 9
    NO_WINDOW = 10
    BAD_VOXEL_AMOUNT = 11
    """The culprit is an index into `Plan.voxel_amounts`."""
    SOLVER_STALLED = 12
    """The ODE solver makes no headway. The culprit is the index of the species or variable that changes fastest."""
    BAD_EVENT_DELAY = 13
    """The culprit is an event."""
    BAD_PRIORITY = 14
    """The culprit is an event."""
    BAD_DERIVATIVE = 15
    """The culprit is the index of a continuous variable."""
    BAD_SHARE = 16
    """The culprit is an event that divides."""
    BAD_DRAW = 17
    """The arguments of a draw are out of range. The culprit is its site."""
    BAD_BURST = 18
    """The culprit is an index into `Plan.bursts`."""
    BAD_START = 19
    """An initial value that depends on a draw is impossible. The culprit is a `StartStep`."""


class Tally(IntEnum):
    """What a method may count when statistics are asked for. The firings of each reaction and jump follow."""

    TRIALS = 0
    BOUND_UPDATES = 1
    SEARCHES = 2
    COMPARISONS = 3
    REBUILDS = 4
    LEAPS = 5


def tally_count(plan: Plan) -> int:
    """Return the length of `TALLIES`, which is 0 unless statistics are asked for."""
    jumps = len(plan.space.geometry.space.transports) if plan.space else 0
    return (len(Tally) + len(plan.model.reactions) + jumps) * plan.keeps_tallies


QUEUE_REACTION_FIELDS = 2
"""A delayed reaction in the queue has its due time, and one number for its deferred firing and its voxel."""
EVENT_FIELDS = ("due", "event")
"""The first numbers of a pending event. The right sides that it took when it was triggered follow."""


def event_width(plan: Plan) -> int:
    """Return how many numbers a pending event takes."""
    kept = (len(planned.assignments) * planned.event.trigger_values for planned in plan.events)
    return len(EVENT_FIELDS) + max(kept) if plan.events else 0


def burst_width(plan: Plan) -> int:
    """Return how many sizes of bursts a delayed reaction carries. They come last in an entry of the queue."""
    return max((len(deferred.bursts) for deferred in plan.deferred_firings if deferred.waits), default=0)


def queue_width(plan: Plan) -> int:
    """Return how many numbers an entry of the queue has. Reactions and events lie side by side, and grow together."""
    return QUEUE_REACTION_FIELDS + event_width(plan) + burst_width(plan)


# Arrays of the workspace that the runtime reads or writes while the kernel pauses.


class SharedArray(NamedTuple):
    """An array that the kernel makes with `declare`, and that the runtime sees through `Worker.view`."""

    name: str
    dtype: type = np.float64
    size: Callable[[Plan], int] = lambda plan: 1

    def declare(self, k: Builder, plan: Plan) -> Array:
        """Reserve the array in the workspace, with a copy for each lane."""
        return k.array(self.name, self.size(plan), self.dtype)


SINKS = 16
"""The number of values that nothing reads. Rows of tables are padded with their indices."""
LOG_KEYS = 3
"""A row of the firing log has the run, the time and the reaction, and then each recorded value after the firing."""
LOG_CAPACITY = 2**18
"""The kernel pauses once the firing log holds this many numbers, and the runtime empties it."""

LIVE = SharedArray("live", np.int64)
"""1 while the lane has a run in progress."""
RUN_NUMBER = SharedArray("number", np.int64)
"""The number of the lane's run, counted from the job's first."""
TIME = SharedArray("time")
"""The time of the last change of state."""
NEXT_TIME = SharedArray("next")
"""The state holds at least until this time. It is NaN if a rate is invalid."""
HORIZON = SharedArray("horizon")
"""The next sample or scheduled event, which a method must not step past."""
VOXEL = SharedArray("voxel", np.int64)
"""In space, the voxel whose counts the driver sees: that of a deferred firing, or of a fault."""
VALUES = SharedArray("values", size=lambda plan: plan.size + 1 + SINKS)
"""The values of the plan, then a value that is always 1, then the sinks."""
VOXEL_COUNTS = SharedArray("field", size=lambda plan: (plan.voxels + 1) * (plan.counts + 1))
"""As [voxel][species]. One more voxel stands for the outside, and each voxel has a spare number for the method."""
TALLIES = SharedArray("tallies", size=tally_count)
FIRING_LOG = SharedArray("firing log", size=lambda plan: LOG_CAPACITY + LOG_KEYS + plan.counts + len(plan.outputs))
FIRING_LOG_LENGTH = SharedArray("logged", np.int64)
"""How many numbers of the firing log are in use."""
WARNING_RUNS = SharedArray("warning runs", np.int64, lambda plan: len(plan.events))
"""For each `warn when`, the number of the lane's first run in which it took place, counted from 1, or else 0."""
WARNING_TIMES = SharedArray("warning times", size=lambda plan: len(plan.events))
"""The time at which it first took place in that run."""


# Saved states. A kernel reads and writes them only if its plan comes from `Plan.with_states`.

STATE_VERSION = 1
"""Goes up whenever the meaning or the order of the numbers in a saved state changes."""


class StateField(IntEnum):
    """The first numbers of a saved state."""

    TIME = 0
    STAGE = 1
    """How many stages the run has been through. It enters the seed, so that no stage repeats another's draws."""
    STOPPED = 2
    """1 if `stop when` has ended the run, which then stays as it is."""
    WINDOW_SPAN = 3
    """The length of the last window over which rates were bounded in time. It is the first guess for the next."""


DELAY_FIELDS = ("due", "reaction", "voxel")
"""The numbers of a slot that hold a delayed reaction in flight. It is due at infinity if there is none."""


@dataclass(frozen=True)
class StateLayout:
    """The meaning of each number in a saved state, which is one row of doubles.

    A row has each `StateField`, the counts as [voxel][species], the `variables`, and then any number of slots. A slot
    has the `DELAY_FIELDS` and, if the model has delayed events, room for one that is pending. A row is in the model's
    terms, so one method can go on from where another ended. A count or variable that is NaN is taken from the job's
    inputs, as in a fresh run. Waiting times are memoryless, and are drawn anew.
    """

    species: tuple[str, ...]
    voxels: int
    variables: tuple[tuple[str, str], ...]
    """The kind and the name of each; see `state_variables`."""
    delayed_reactions: tuple[int, ...]
    semantics: str
    delayed_events: tuple[int, ...] = ()
    event_width: int = 0
    """How many numbers of a slot hold a pending event: the `EVENT_FIELDS`, and then its right sides."""
    burst_width: int = 0
    """How many numbers, at the end of a slot, hold the sizes of the delayed reaction's bursts."""
    version: int = STATE_VERSION

    @classmethod
    def of(cls, plan: Plan) -> "StateLayout":
        """Return the layout of the states that the kernels of `plan` save and restore."""
        delayed = tuple(sorted({deferred.reaction for deferred in plan.deferred_firings if deferred.waits}))
        species = tuple(species.name for species in plan.model.species)
        events = plan.delayed_events, event_width(plan) * bool(plan.delayed_events)
        return cls(
            species,
            plan.voxels,
            tuple(state_variables(plan)),
            delayed,
            plan.semantics.name.lower(),
            *events,
            burst_width(plan),
        )

    @property
    def slot_width(self) -> int:
        return len(DELAY_FIELDS) + self.event_width + self.burst_width

    @property
    def due_fields(self) -> list[int]:
        """The positions of the due times in a slot."""
        return [0, len(DELAY_FIELDS)] if self.event_width else [0]

    @property
    def first_variable(self) -> int:
        return len(StateField) + self.voxels * len(self.species)

    @property
    def first_delay(self) -> int:
        return self.first_variable + len(self.variables)

    def column(self, kind: str, name: str) -> int:
        """Return the position of a variable in a row."""
        return self.first_variable + self.variables.index((kind, name))


def state_variables(plan: Plan) -> dict[tuple[str, str], int]:
    """Return the index of each value that changes during a run, other than counts, by its kind and name.

    The kind is `variable`; `parameter`; `pinned`, for the flag that a parameter no longer follows its formula; or
    that of an event, for its memory. An event is named by its number. So is each draw of a declaration, of the kind
    `drawn`.
    """
    targets = (index for planned in plan.events for index, _ in planned.assignments if index >= plan.variables)
    parameters = {
        ("pinned" if plan.inputs[index].op == "pinned" else "parameter", plan.inputs[index].value): index
        for index in targets
    }
    parameters |= {("drawn", str(n)): index for n, index in enumerate(plan.randomness.kept)}
    variables = {("variable", each.name): index for index, each in enumerate(plan.model.variables, plan.counts)}
    return (
        variables | parameters | {(planned.event.kind, str(n)): planned.memory for n, planned in enumerate(plan.events)}
    )


# Evidence on the assumptions of approximate methods.


class Assumption(IntEnum):
    """What an approximate method may watch. If several are broken, the first is reported, so causes precede effects.

    For each species, or each reaction, a run adds up a signed *excess* and the *scale* that it is a share of. The
    assumption is broken if the excess of all runs together is over its limit as a share of their scale.
    """

    ABUNDANT = 0
    """The molecules that are made up to keep an amount from going below zero, against its turnover."""
    SMOOTH_LAW = 1
    """The firings that a law gains by reading real amounts in place of whole counts, against all of its firings."""
    SHORT_STEPS = 2
    """The length of a fixed step, against the lifetime of a species."""
    SLOW_REACTIONS = 3
    """The molecules that a bulk move brings or takes, and that react before the next, against those present."""
    ACCURATE_END = 4
    """The estimated relative error of an amount at the last sample."""
    ACCURATE_COURSE = 5
    """The same, on average over all samples."""
    SEPARATE_SCALES = 6
    """The firings of a reaction that are made one at a time, against those and all that are averaged over."""

    @property
    def is_of_reactions(self) -> bool:
        """Whether the evidence is kept for each reaction, and not for each species."""
        return self in (Assumption.SMOOTH_LAW, Assumption.SEPARATE_SCALES)


ASSUMPTION_LIMITS = {
    Assumption.ABUNDANT: 0.04,
    Assumption.SMOOTH_LAW: 0.04,
    Assumption.SHORT_STEPS: 0.3,
    Assumption.SLOW_REACTIONS: 0.08,
    Assumption.ACCURATE_END: 0.04,
    Assumption.ACCURATE_COURSE: 0.04,
    Assumption.SEPARATE_SCALES: 0.2,
}
"""Those on accuracy are a little short of where a mean is off by 5%, or a deviation by 15%."""
EVIDENCE = "evidence"
"""The array of the workspace that holds a run's evidence. Only a kernel that watches assumptions has it."""


def evidence_rows(plan: Plan) -> dict[Assumption, range]:
    """Return the rows of each assumption in a run's evidence: one for each species or reaction."""
    sizes = [len(plan.model.reactions) if each.is_of_reactions else plan.counts for each in Assumption]
    return {each: range(sum(sizes[:each]), sum(sizes[: each + 1])) for each in Assumption}


def evidence_shape(plan: Plan) -> tuple[int, int]:
    """Return the shape of a run's evidence, whose columns are the excess and the scale."""
    return sum(map(len, evidence_rows(plan).values())), 2
