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
from rxn.compiler.methods.spatial.exact import ExactSpatialMethod
from rxn.compiler.plan.spatial.body_plan import BodiesPlan
from rxn.compiler.structures.heap import IndexedHeap
from rxn.dsl.model.model import MAX_MOLECULES


class Coordinator(Method):
    """Runs bodies together with an exact spatial method, and serves as the field's `Obstacles`."""

    def __init__(self, run: Run, plan: BodiesPlan, build: Callable[[], Method]) -> None:
        super().__init__(run)
        assert run.field
        k, self.bodies, self.sites = self.k, Bodies(run, plan), SubCells(run, plan, self._sites_changed)
        self.motion = Motion(Footprints(self.bodies, self.sites))
        self.rules = Rules(self.motion)
        run.field.obstacles = self
        populations = build()
        assert isinstance(populations, ExactSpatialMethod)
        self.populations = populations
        self._populations_next, self._is_placing = k.scalar("next of populations"), k.scalar("is placing", np.int64)
        self._times, self._totals = IndexedHeap(k, "body", plan.count), k.array("totals of bodies", plan.count)
        """A total of 0 with a finite time is not a firing: it only has the body's rules and rates evaluated."""
        channels = [channel for kind in plan.kinds for channel in kind.channels]
        self._first_channel = k.table(
            "first body channels", [0, *accumulate(len(kind.channels) for kind in plan.kinds)]
        )
        self._law = k.table("body laws", [channel.law for channel in channels])
        self._changes = k.lists("body changes", [channel.change for channel in channels], fields=2)
        rows = [(each.kind, each.first, each.bodies, each.no_room) for each in plan.placements]
        self._placements = k.columns("placements of bodies", zip(*rows, strict=True))

    # The interface `Method`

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
        self._populations_next.set(self.run.time)

    def advance(self) -> None:
        k, run, horizon = self.k, self.run, self.run.horizon.get()
        with k.loop() as loop:
            due = self._times.earliest
            run.horizon.set(horizon.min(due))
            run.next.set(self._populations_next)
            self.populations.advance()
            run.horizon.set(horizon)
            with k.when(~self.is_touched()):
                self._populations_next.set(run.next)
                with k.when(run.next != run.next, rarely=True):
                    run.values[self.bodies.plan.witness] = self.home(run.voxel) + 1
                run.next.set(due.min(run.next))
                loop.exit_if(~(self._populations_next > due) | (due > horizon))
                run.time.set(due)
            self._act()
            run.next.set((run.job.status == Status.WORKING).select(run.time, math.nan))
            loop.exit_if(run.must_stop() | (run.job.budget <= 0))

    @subroutine()
    def _act(self) -> None:
        """Emit code that carries out the pending contact, or else the earliest event of a body."""
        k, run, bodies, rules = self.k, self.run, self.bodies, self.rules
        body = self.is_touched().select(rules.touched - 1, self._times.first_item)
        bodies.add_to_totals(body, -1.0)
        with k.either(self.is_touched()) as (if_touched, otherwise):
            with if_touched:
                rules.touched.set(0)
                run.firings_left -= 1
                rules.carry_out_contact(body)
            with otherwise, k.when(self._totals[body] > 0):
                self._fire(body)
        run.leave_if_failed()
        rules.settle(body)
        run.leave_if_failed()
        bodies.add_to_totals(body, 1.0)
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
    def _sites_changed(self, first: Value, stop: Value) -> None:
        with self.k.when(self._is_placing == 0):
            with self.k.range(first, stop) as site:
                self.populations.rates.refresh(site)
                self.populations.update_total(site)

    # The interface `Obstacles`

    @subroutine()
    def begin(self) -> None:
        k, bodies, (kinds, firsts, counts, no_room) = self.k, self.bodies, self._placements
        self._is_placing.set(1)
        self.rules.touched.set(0)
        bodies.clear()
        self.sites.reset()
        self.motion.reset()
        with k.range(0, len(bodies.plan.placements)) as n, k.range(0, counts[n]) as placed:
            body = firsts[n] + placed
            bodies.fail_if(~self.motion.place(body, bodies.radii[kinds[n]], n), no_room[n], placed)
            self.rules.create(body, kinds[n])
            self.run.leave_if_failed()
            bodies.add_to_totals(body, 1.0)
        self._is_placing.set(0)

    def home(self, site: Value) -> Value:
        return self.sites.home(site)

    def parts(self, voxel: Value) -> tuple[Value, Value]:
        return self.sites.parts(voxel)

    def is_free(self, site: Value) -> Value:
        return self.sites.owners[site] == FREE

    def voxel_property(self, site: Value, column: Value | int) -> Value:
        return self.sites.voxel_property(site, column)

    def destination(self, site: Value, uniform: Value) -> Value:
        return self.sites.destination(site, uniform)

    def prefetch(self, site: Value, uniform: Value) -> None:
        field, target = self.sites.field, self.sites.destination(site, uniform)
        field.records.prefetch(target * field.stride)
        for each in (site, target):
            self.sites.owners.prefetch(each)

    def meet(self, site: Value, target: Value, species: Value, region: Value) -> Value:
        owner = self.sites.owners[target]
        if any(rule.molecule >= 0 for rule in self.bodies.plan.rules):
            with self.k.when((owner > 0) & self.sites.field.is_inside(target, region)):
                self.rules.touch(owner - 1, species, site)
        return (owner > 0).select(site, target)

    def is_touched(self) -> Value:
        return self.rules.touched != 0

    def sample(self, index: Value) -> Value:
        return self.bodies.sample(index)
