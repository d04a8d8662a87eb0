"""Advances an `ode` run in the pauses of its kernel: to the next sample or event, or until a trigger may change."""

import math
import threading
from collections.abc import Callable

import numpy as np

from rxn.compiler import abi
from rxn.compiler.methods.ode.rate_equations import RESTART, TRIGGER_PIECES
from rxn.dsl.errors import Diagnostic, SimulationError
from rxn.runtime.execution.faults import rate_of
from rxn.runtime.execution.ode.equations import Equations
from rxn.runtime.execution.ode.solution import GaveUp, Solution, Undefined
from rxn.runtime.execution.ode.turns import Turns
from rxn.runtime.execution.request import Request
from rxn.runtime.execution.worker import Batch, Worker
from rxn.runtime.program import LoadedKernel, Program

_STEPS_A_PAUSE = 10
_STALL_STEPS = 5000
_STALL_SHARE = 1e-5
_lock = threading.Lock()  # LSODA keeps its state in globals


class OdeWorker(Worker):
    def __init__(self, program: Program, kernel: LoadedKernel, request: Request) -> None:
        super().__init__(program.plan, kernel, request, 0)
        self._options, self._turns = program.choice.options, Turns(program.plan)
        address = self._workspace.ctypes.data
        self._equations = Equations(
            program.plan,
            lambda name, size: self.view(abi.SharedArray(name, size=lambda _: size))[:, 0],
            lambda name: kernel.bound(name, address),
        )
        self._restart = self.view(abi.SharedArray(RESTART, np.int64))
        self._steps, self._checked_at = 0, -math.inf

    def drive(self, batch: Batch, at_pause: Callable[[float], None]) -> None:
        with _lock:
            super().drive(batch, at_pause)

    def in_pause(self, batch: Batch) -> None:
        equations, horizon = self._equations, float(self.view(abi.HORIZON)[0, 0])
        time = equations.time
        if not self.view(abi.LIVE)[0, 0] or time >= horizon:
            return
        if self._restart[0, 0]:
            self._restart[0, 0] = 0
            self._pieces = equations.pieces(TRIGGER_PIECES, time, equations.state)
            self._solution = Solution(equations, self._turns, max(self.request.times[-1], horizon), **self._options)
        try:
            time = self._advance(time, horizon)
        except (Undefined, GaveUp) as failure:
            raise self._failure(failure, batch.first) from None
        self.view(abi.NEXT_TIME)[0, 0] = time

    def _advance(self, time: float, horizon: float) -> float:
        """Leaves the state at the time that it returns."""
        solution = self._solution
        for _ in range(_STEPS_A_PAUSE):
            while solution.reached <= time:
                self._count_step(time)
                solution.step()
            before, time = time, min(solution.reached, horizon)
            crossing = self._equations.first_crossing(TRIGGER_PIECES, solution.at, before, time, self._pieces)
            if crossing is not None:
                time = crossing
                break
            if time == horizon:
                break
        self._pieces = self._equations.pieces(TRIGGER_PIECES, time, solution.at(time))
        return time

    def _count_step(self, time: float) -> None:
        self._steps += 1
        if self._steps % _STALL_STEPS == 0:
            if 0 <= time - self._checked_at <= _STALL_SHARE * time:
                raise GaveUp(
                    f"{_STALL_STEPS:,} steps have made no headway, as when a law or an event switches to and fro"
                )
            self._checked_at = time

    def _failure(self, failure: Exception, first: int) -> SimulationError:
        equations, model = self._equations, self.plan.model
        run = first + int(self.view(abi.RUN_NUMBER)[0, 0])
        where = f"at time {equations.time:.10g} in run {run}"
        faulty = np.argwhere(~np.isfinite(equations.fluxes))
        if isinstance(failure, Undefined) and len(faulty):
            subject, position = rate_of(model, self.plan.channels[faulty[0, 1]].reaction)
            state = "not a number" if np.isnan(equations.fluxes[tuple(faulty[0])]) else "infinite"
            return SimulationError(str(Diagnostic(f"{subject} is {state}, {where}", position)))
        amounts = equations.state
        fastest = int(np.argmax(np.append(abs(equations.rates(equations.time, amounts)), -1)))
        species = model.species[fastest % len(model.species)] if len(amounts) else None
        message = f"the solver gave up {where}: {str(failure).rstrip('.') or 'a rate of change overflowed'}"
        hint = f"'{species.name}' changes fastest, and stands at {amounts[fastest]:.6g}" if species else ""
        return SimulationError(str(Diagnostic(message, species.position if species else None, hint)))
