"""Ensembles: the runs of a request, cut into batches that threads simulate and that come back in order."""

import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.abi import tally_count
from rxn.dsl.errors import warn
from rxn.runtime.arguments.inputs import Inputs, Start
from rxn.runtime.arguments.request import Request
from rxn.runtime.arguments.settings import Numbers
from rxn.runtime.execution.assumptions import blank_evidence, warn_of_violation
from rxn.runtime.execution.faults import Alert, describe_alert, first_alerts
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.scheduler import Cancellation, Progress, Scheduler
from rxn.runtime.execution.states import Origin, States
from rxn.runtime.execution.stiffness import StiffnessWatch
from rxn.runtime.execution.worker import Batch, Worker
from rxn.runtime.memory import require_memory
from rxn.runtime.program import Program

_BATCH_BYTES = 2**22
_PACE_SECONDS = 1.0


class Ensemble:
    """The runs that a request asks of a program. `running` simulates them."""

    def __init__(
        self,
        program: Program,
        inputs: Inputs,
        request: Request,
        progress: Progress | None = None,
        recipe: Recipe | None = None,
        numbered_from: int | None = None,
    ) -> None:
        """With `numbered_from`, the runs are part of a larger ensemble, which has already issued the notices."""
        self.program, self.request, self.inputs, self.progress = program, request, inputs, progress
        self.recipe, self.first_run = recipe, numbered_from or 0
        self._varying = [name for name, value in request.settings.items() if np.ndim(value)]
        # The first start is checked now, so that a fault in it comes before any compiling.
        self._first_start = self._new_start(range(self.first_run, self.first_run + 1))
        self._owes_notices = numbered_from is None and not self._first_start.notices
        """Whether a later run, with settings of its own, has yet to tell of any rounding."""
        if numbered_from is None:
            warn(request.notices + self._first_start.notices)
        self.tallies = np.zeros(tally_count(program.plan))
        """The counters of `stats=True`, summed over the runs delivered so far."""
        self.alerts: list[Alert] = []
        """The first time that each `warn when` took place in those runs."""
        self.final_states: list[States] = []
        """The states in which those runs ended, in parts, if the request keeps them."""
        self._is_part = numbered_from is not None
        self.evidence = blank_evidence(program.choice)
        """The evidence on the method's assumptions, summed over the same runs."""
        self.judges_evidence = True
        """Whether it warns of a broken assumption once its runs are done, or leaves that to its caller."""
        self.stiffness = StiffnessWatch(program.choice, request.times)
        self._local = threading.local()
        self._delivered = 0
        self._simulated: dict[int, float] = {}
        """The runs' worth of time that each undelivered batch has simulated, by the number of its first run."""
        self._runs_per_second = 0.0
        self._load()

    def _load(self) -> None:
        request = self.request
        self._threads = min(request.threads, request.runs)
        self._kernel = self.program.kernel_for(request.runs, self._threads)
        self._assistants = (request.threads // self._threads - 1) * self._kernel.shares_runs
        require_memory(self._threads * self._kernel.workspace.size, "the runs in flight", "use fewer threads or voxels")

    @contextmanager
    def running(
        self, samples: NDArray[np.int64] | None = None, first: int = 0, paced: bool = False
    ) -> Iterator[Iterator[Batch]]:
        """Provide the batches from run `first` on, in order. Leaving the block cancels those that remain.

        Batches are views of `samples` if that is given; otherwise only a few are in memory at a time. If `paced`,
        one comes every second or two where runs are short enough, as checkpoints need.
        """
        self._delivered = first
        tasks = (partial(self._fill, batch) for batch in self._empty_batches(samples, first, paced))
        with closing(Scheduler(self._threads).map(tasks, self._report)) as batches:
            yield self._counted(batches)
        self._issue_warnings()

    def start(self, runs: range) -> Start:
        """Return the initial values of the runs with these numbers."""
        if not self._varying and self.request.origin.is_default:
            return self._first_start
        start = self._new_start(runs)
        if self._owes_notices and start.notices:
            self._owes_notices = False
            warn(start.notices)
        return start

    def _new_start(self, runs: range) -> Start:
        settings, origin = self._settings_of(runs), self._origin_of(runs)
        if origin.states:
            return self.inputs.resume(origin.states, [*origin.settings, settings], origin.first_time)
        start = self.inputs.start(settings, origin.time)
        if origin.time:
            start.states = States.fresh(self.program.plan, len(runs), origin.time)
        return start

    def next_origin(self) -> Origin | None:
        """Return the origin of a later stage, once every run has ended and its state is kept."""
        request = self.request
        if sum(len(part.rows) for part in self.final_states) < request.runs:
            return None
        before = self._origin_of(range(request.runs))
        states = States.joined(self.final_states)
        return Origin(float(request.times[-1]), before.first_time, states, (*before.settings, request.settings))

    def leading(self, runs: int) -> "Ensemble":
        """Return an ensemble that repeats the first `runs` runs on this machine."""
        request = self._request_for(range(min(runs, self.request.runs)))
        return Ensemble(self.program, self.inputs, request, numbered_from=0)

    def add_evidence(self, batch: Batch) -> None:
        """Take in the evidence of a batch. A subclass may keep groups of runs apart."""
        if batch.evidence is not None:
            self.evidence += batch.total_evidence

    def _request_for(self, runs: range) -> Request:
        return replace(self.request, runs=len(runs), settings=self._settings_of(runs), origin=self._origin_of(runs))

    def _origin_of(self, runs: range) -> Origin:
        origin = self.request.origin
        return origin.of_runs(np.arange(runs.start, runs.stop) - self.first_run) if origin.states else origin

    def _settings_of(self, runs: range) -> dict[str, Numbers]:
        settings, part = self.request.settings, slice(runs.start - self.first_run, runs.stop - self.first_run)
        return settings | {name: np.asarray(settings[name])[part] for name in self._varying}

    def _counted(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        for batch in batches:
            self._simulated.pop(batch.first, None)
            self.add_evidence(batch)
            self.final_states += filter(None, [batch.final_states])
            self._deliver(len(batch.samples), batch.tallies, batch.alerts)
            yield batch

    def _deliver(self, runs: int, tallies: NDArray[np.float64] | None, alerts: list[Alert]) -> None:
        if alerts:
            self.alerts = first_alerts(self.alerts + alerts)
        if tallies is not None:
            self.tallies += tallies
        self._delivered += runs
        self._report()

    def _issue_warnings(self) -> None:
        """Tell what the runs have shown, unless they are part of a larger ensemble, which does that."""
        if not self._is_part:
            warn([describe_alert(self.program.plan, alert) for alert in self.alerts])
            self.stiffness.judge(is_done=True)
            if self.judges_evidence:
                warn_of_violation(self.program.choice, self.evidence)

    def _empty_batches(self, samples: NDArray[np.int64] | None, first: int, paced: bool) -> Iterator[Batch]:
        request, width = self.request, self._kernel.width
        plan = self.program.plan
        input_bytes = 8 * plan.size * (bool(self._varying) + plan.carries_states * plan.voxels)
        evidence_bytes = self.evidence.nbytes * self._kernel.gives_evidence
        run_bytes = 8 + input_bytes + evidence_bytes + (request.bytes_per_run if samples is None else 0)
        require_memory(2 * run_bytes * self._threads, "one run", "record fewer names or points")
        min_size = max(min(4 * width, 64 * _BATCH_BYTES // run_bytes) if width > 1 else 0, 1)
        max_size = max(_BATCH_BYTES // run_bytes, min_size)
        while first < request.runs:
            left = request.runs - first
            # Batches shrink towards the end, so that the threads finish together; in lanes, to full vectors.
            share = left if self._threads == 1 else -(-left // (2 * self._threads * width)) * width
            per_pace = int(self._runs_per_second * _PACE_SECONDS) // width * width
            timely = max(min_size, per_pace) if paced else left
            size = min(share, max_size, timely, left, -(-request.runs // self._threads))
            shape = (size, len(request.times), request.row_length)
            buffer = np.empty(shape, np.int64) if samples is None else samples[first : first + size]
            runs = range(self.first_run + first, self.first_run + first + size)
            yield Batch(runs.start, self.start(runs), buffer, np.full(size, np.nan), keeps_states=request.keeps_state)
            first += size

    def _fill(self, batch: Batch, cancellation: Cancellation) -> Batch:
        def at_pause(simulated: float) -> None:
            self._simulated[batch.first] = simulated
            self.stiffness.at_pause(self._local.worker)
            cancellation.check()

        cancellation.check()
        if not hasattr(self._local, "worker"):
            self._local.worker = self.make_worker()
        began = time.perf_counter()
        self._local.worker.fill(batch, at_pause)
        self._runs_per_second = len(batch.samples) / max(time.perf_counter() - began, 1e-9)
        self._simulated[batch.first] = len(batch.samples)
        return batch

    def make_worker(self) -> Worker:
        """Return a new worker for the calling thread. A subclass may supply another kind."""
        return Worker(self.program.plan, self._kernel, self.request, self._assistants)

    def _report(self) -> None:
        if not self._is_part:
            self.stiffness.judge(is_done=False)
        if self.progress:
            self.progress((self._delivered + sum(self._simulated.copy().values())) / self.request.runs)
