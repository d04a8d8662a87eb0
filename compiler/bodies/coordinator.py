"""The multi-algorithm simulator (Jeschke, 2010, section 7.7.2): takes the earliest event of populations and bodies.

Any exact spatial method runs the populations, up to the time of the bodies' next event. Each body has that time in a
heap, and picks its step or reaction by the direct method.
"""

import math
from collections.abc import Callable
from itertools import accumulate

import numpy as np

from rxn.compiler.abi import Status
from rxn.compiler.bodies.footprints import Footprints
from rxn.compiler.bodies.motion import Motion
from rxn.compiler.bodies.rules import Rules
from rxn.compiler.bodies.state import Bodies
from rxn.compiler.bodies.subcells import FREE, SubCells
from rxn.compiler.driver.limits import is_rate
from rxn.compiler.driver.run import Method, Run
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.methods.spatial.exact import VoxelByVoxel
from rxn.compiler.plan.body_plan import BodiesPlan
from rxn.compiler.structures.heap import IndexedHeap
from rxn.dsl.model.model import MAX_MOLECULES


class Coordinator(Method):
    """It is also the field's `Obstacles`."""

    def __init__(self, run: Run, plan: BodiesPlan, build: Callable[[], Method]) -> None:
        super().__init__(run)
        assert run.field
        k, self.bodies, self.cells = self.k, Bodies(run, plan), SubCells(run, plan, self._cells_changed)
        self.motion = Motion(Footprints(self.bodies, self.cells))
        self.rules = Rules(self.motion)
        run.field.obstacles = self
        populations = build()
        assert isinstance(populations, VoxelByVoxel)
        self.populations = populations
        self._their_next, self._is_placing = k.scalar("next of populations"), k.scalar("is placing", np.int64)
        self._times, self._totals = IndexedHeap(k, "body", plan.count), k.array("totals of bodies", plan.count)
        """A total of 0 at a finite time is no firing: the body's rules and rates are only to be looked at anew."""
        channels = [channel for kind in plan.kinds for channel in kind.channels]
        self._first_channel = k.table(
            "first body channels", [0, *accumulate(len(kind.channels) for kind in plan.kinds)]
        )
        self._law = k.table("body laws", [channel.law for channel in channels])
        self._changes = k.lists("body changes", [channel.change for channel in channels], fields=2)
        rows = [(place.kind, place.first, place.bodies, place.no_room) for place in plan.placements]
        self._places = k.columns("places of bodies", zip(*rows, strict=True))

    # As a method

    @subroutine()
    def start(self) -> None:
        self.populations.start()
        self._times.clear()
        with self.k.range(0, self.bodies.plan.count) as body:
            self._times[body], self._totals[body] = self.run.time, 0.0

    def changed(self, variable: Value) -> None:
        self.populations.changed(variable)

    def resume(self) -> None:
        self.populations.resume()
        self._their_next.set(self.run.time)

    def advance(self) -> None:
        k, run, horizon = self.k, self.run, self.run.horizon.get()
        with k.loop() as loop:
            due = self._times.earliest
            run.horizon.set(horizon.min(due))
            run.next.set(self._their_next)
            self.populations.advance()
            run.horizon.set(horizon)
            with k.when(~self.is_touched()):
                self._their_next.set(run.next)
                with k.when(run.next != run.next, rarely=True):
                    run.values[self.bodies.plan.witness] = self.home(run.voxel) + 1
                run.next.set(due.min(run.next))
                loop.exit_if(~(self._their_next > due) | (due > horizon))
                run.time.set(due)
            self._act()
            run.next.set((run.job.status == Status.WORKING).select(run.time, math.nan))
            loop.exit_if(run.must_stop() | (run.job.budget <= 0))

    @subroutine()
    def _act(self) -> None:
        k, run, bodies, rules = self.k, self.run, self.bodies, self.rules
        body = self.is_touched().select(rules.touched - 1, self._times.first_item)
        bodies.enrol(body, -1.0)
        with k.either(self.is_touched()) as (if_touched, otherwise):
            with if_touched:
                rules.touched.set(0)
                run.firings_left -= 1
                rules.answer_touch(body)
            with otherwise, k.when(self._totals[body] > 0):
                self._fire(body)
        run.leave_if_failed()
        rules.settle(body)
        run.leave_if_failed()
        bodies.enrol(body, 1.0)
        self._schedule(body)
        self.resume()

    @subroutine()
    def _fire(self, body: Value) -> None:
        k, run, bodies, kind = self.k, self.run, self.bodies, self.bodies.kind(body)
        point, chosen = k.variable(run.random.uniform() * self._totals[body]), k.variable(0)
        with k.range(self._first_channel[kind], self._first_channel[kind + 1]) as channel, k.when(point >= 0):
            propensity = bodies.value(body, self._law[channel])
            chosen.set((propensity > 0).select(channel, chosen))
            point -= propensity
        with k.when(chosen == self._first_channel[kind]):
            run.firings_left -= self.motion.step(body)
            k.leave()
        run.firings_left -= 1
        with self._changes.each(chosen) as (feature, by):
            count = bodies.feature(body, feature)
            count += by
            bodies.fail_if(count > float(MAX_MOLECULES), self._law[chosen] + 1)

    def _schedule(self, body: Value) -> None:
        k, run, bodies, kind, total = self.k, self.run, self.bodies, self.bodies.kind(body), self.k.variable(0.0)
        with k.when(bodies.exists(body)), k.range(self._first_channel[kind], self._first_channel[kind + 1]) as channel:
            propensity = bodies.value(body, self._law[channel])
            total += propensity
            bodies.fail_if(~(propensity >= 0) | ~is_rate(total), self._law[channel], propensity)
            run.spend(30)
        self._times[body], self._totals[body] = run.time + run.random.exponential() / total, total
        run.spend(100)

    @subroutine()
    def _cells_changed(self, first: Value, stop: Value) -> None:
        with self.k.when(self._is_placing == 0):
            with self.k.range(first, stop) as cell:
                self.populations.rates.refresh(cell)
                self.populations.reweigh(cell)

    # As a obstacles

    @subroutine()
    def begin(self) -> None:
        k, bodies, (kinds, firsts, counts, no_room) = self.k, self.bodies, self._places
        self._is_placing.set(1)
        self.rules.touched.set(0)
        bodies.clear()
        self.cells.reset()
        self.motion.reset()
        with k.range(0, len(bodies.plan.placements)) as place, k.range(0, counts[place]) as placed:
            body = firsts[place] + placed
            bodies.fail_if(~self.motion.place(body, bodies.radii[kinds[place]], place), no_room[place], placed)
            self.rules.create(body, kinds[place])
            self.run.leave_if_failed()
            bodies.enrol(body, 1.0)
        self._is_placing.set(0)

    def home(self, cell: Value) -> Value:
        return self.cells.home(cell)

    def parts(self, voxel: Value) -> tuple[Value, Value]:
        return self.cells.parts(voxel)

    def is_free(self, cell: Value) -> Value:
        return self.cells.owners[cell] == FREE

    def voxel_property(self, cell: Value, column: Value | int) -> Value:
        return self.cells.voxel_property(cell, column)

    def destination(self, cell: Value, turn: Value) -> Value:
        return self.cells.destination(cell, turn)

    def prefetch(self, cell: Value, turn: Value) -> None:
        field, target = self.cells.field, self.cells.destination(cell, turn)
        field.records.prefetch(target * field.stride)
        for each in (cell, target):
            self.cells.owners.prefetch(each)

    def meet(self, cell: Value, target: Value, species: Value, region: Value) -> Value:
        owner = self.cells.owners[target]
        if any(rule.molecule >= 0 for rule in self.bodies.plan.rules):
            with self.k.when((owner > 0) & self.cells.field.is_inside(target, region)):
                self.rules.touch(owner - 1, species, cell)
        return (owner > 0).select(cell, target)

    def is_touched(self) -> Value:
        return self.rules.touched != 0

    def sample(self, index: Value) -> Value:
        return self.bodies.sample(index)
