"""The reaction rate equations, and in space their mean field, solved by `rxn.compiler.integrator`.

The solver steps past sample times, and the run is shown its dense output. Events remain the driver's.
"""

from typing import Any

import numpy as np

from rxn.compiler.abi import Status
from rxn.compiler.driver.run import Method, Run
from rxn.compiler.driver.sampling import SAME_INSTANT
from rxn.compiler.integrator.rosenbrock import Failure, Rosenbrock
from rxn.compiler.integrator.system import Flux, OdeSystem, Remote, Total, Transport
from rxn.compiler.ir import Value, Variable, subroutine
from rxn.compiler.ir.elementary import next_up
from rxn.compiler.plan.plan import ANYWHERE, Channel, Plan, auxiliary
from rxn.compiler.structures.sparse_lu import ALWAYS_COMPLETE


def has_lanes(plan: Plan) -> bool:
    """Return whether runs can share vector lanes. An iterative linear solver would not keep them in step."""
    return not plan.space and plan.counts + len(plan.model.variables) < ALWAYS_COMPLETE


class Ode(Method):
    def __init__(self, run: Run, solver: str, rtol: float, atol: float | None) -> None:
        super().__init__(run)
        self._system = rate_equations(self.plan)
        self._solver = Rosenbrock(self.k, self._system, self._load, rtol, atol)
        self.is_straight_line = self._solver.is_unrolled and not run.field

    def start(self) -> None:
        pass

    def changed(self, variable: Value) -> None:
        pass

    def resume(self) -> None:
        k, run = self.k, self.run
        with k.range(0, self.plan.voxels) as voxel, k.range(0, self._system.unknowns) as species:
            self._solver.dense.initial[voxel * self._system.stride + species] = self._amount(voxel, species)
        self._solver.restart(run.time, self._until(), run.time == run.start_time)

    def advance(self) -> None:
        k, run, solver = self.k, self.run, self._solver
        with k.loop() as loop:
            self._show(solver.reached.min(run.horizon))
            with k.each_lane((run.live != 0) & (solver.failure != Failure.NONE) & (run.time < run.horizon)):
                self._report_failure()
                run.leave_if_failed()
            loop.exit_if(((run.live != 0) & run.must_stop()).any() | (run.job.budget <= 0))
            until = self._until()
            solver.step(run.live != 0, until, until.min(run.inputs.next_due) if run.inputs else until)
            run.spend(solver.cost * k.width)

    def _until(self) -> Value:
        """An event that rounding puts just past the last sample still belongs to it."""
        until = self.run.until
        return until + abs(until) * (2 * SAME_INSTANT) + 1e-300 if self.plan.has_event_queue else until

    def _show(self, time: Value) -> None:
        """Emit code that moves the run to a time within the last step."""
        k, run, dense = self.k, self.run, self._solver.dense
        fraction = dense.fraction(time)
        with k.range(0, self.plan.voxels) as voxel, k.range(0, self._system.unknowns) as species:
            self._amount(voxel, species).set(dense.value(voxel * self._system.stride + species, fraction))
        for number, total in enumerate(self._system.totals):
            run.values[total.leaf.value] = dense.total(number, fraction)
        run.time.set(time)
        run.next.set((time >= run.horizon).select(next_up(time), time))

    @subroutine()
    def _report_failure(self) -> None:
        """Blame the amount that changes fastest, or whose rate of change is not a number."""
        run, index = self.run, self._solver.fastest()
        run.voxel.set(index // self._system.stride)
        culprit, is_undefined = index % self._system.stride, self._solver.failure == Failure.UNDEFINED_RATE
        run.fail_if(is_undefined & (culprit >= self.plan.counts), Status.BAD_DERIVATIVE, culprit)
        run.fail_if(is_undefined, Status.BAD_RATE)
        run.fail_if(True, Status.SOLVER_STALLED, culprit)

    def _amount(self, voxel: Value, species: Value) -> Variable:
        return self.run.field.count(voxel, species) if self.run.field else self.run.values.at(species)

    def _load(self, voxel: Value | int, op: str, index: Any) -> Value:
        return self.run.field.load(self.k.value(voxel))(op, index) if self.run.field else self.run.values[index]


def rate_equations(plan: Plan) -> OdeSystem:
    """Return the equations of a plan, whose unknowns are its species and then its continuous variables."""
    indices = {species.name: index for index, species in enumerate(plan.model.species)}
    links = plan.space.links if plan.space else ()

    def reactants(channel: Channel) -> list[int]:
        if plan.space and channel.reaction in plan.space.at_membranes:
            return [index for index, by in channel.change if by < 0]
        return [indices[name] for name, _ in plan.model.reactions[channel.reaction].reactants]

    fluxes = [
        Flux(channel.propensity, channel.change, reactants(channel)) for channel in plan.channels if channel.change
    ]
    derivatives = plan.continuous.derivatives if plan.continuous else ()
    fluxes += [Flux(derivative, ((index, 1),)) for index, derivative in enumerate(derivatives, plan.counts)]
    triggers = [planned.trigger for planned in plan.events if planned.event.kind in ("when", "stop")]
    if not (space := plan.space):
        return OdeSystem(plan.counts + len(derivatives), fluxes, triggers)
    voxels, sources = space.geometry.voxels, space.geometry.voxels.sources

    def is_inside(region: int) -> Any:
        """The outside, which follows the last voxel, is in every region."""
        return np.append(np.ones(len(voxels)) if region == ANYWHERE else space.properties[region], 1) != 0

    transports = []
    for jump in space.jumps:
        is_home = (sources >= len(space.geometry.bulk)) == bool(plan.model.species[jump.species].membrane)
        is_open = (
            is_home
            & is_inside(jump.region)[sources]
            & is_inside(jump.region)[voxels.targets]
            & (sources != voxels.targets)
        )
        edges = (column[is_open] for column in (sources, voxels.targets, voxels.rates))
        transports.append(Transport(jump.species, jump.diffusivity, *edges))
    totals = [
        Total(auxiliary(total.value), total.species, np.flatnonzero(is_inside(total.region)[:-1]))
        for total in space.totals
        if total.is_tracked
    ]
    remotes = [Remote(link.species, space.beside[1 + link.side, :-1]) for link in links]
    return OdeSystem(plan.counts, fluxes, triggers, len(voxels), transports, totals, remotes)
