"""Puts molecules into space, at the start of a run and in events."""

from itertools import accumulate
from typing import Any

from rxn.compiler.abi import Status
from rxn.compiler.driver.limits import as_count
from rxn.compiler.driver.run import Run
from rxn.compiler.driver.space.field import Field
from rxn.compiler.ir import Operand, Value, subroutine
from rxn.compiler.plan.plan import ANYWHERE

NO_ROOM = -1
"""The culprits of `Status.BAD_VOXEL_AMOUNT` go on below zero: with this, and then with the faults of bodies."""


def fail_in_body_if(run: Run, condition: Operand, fault: Value) -> None:
    run.fail_if(condition, Status.BAD_VOXEL_AMOUNT, NO_ROOM - 1 - fault)


class Placer:
    """Emits the code that sets per-voxel amounts and scatters totals over the space."""

    def __init__(self, run: Run, field: Field) -> None:
        self.k, self.run, self.field = run.k, run, field
        k, plan = self.k, run.plan
        groups = [*(planned.voxel_amounts for planned in plan.events), field.space.voxel_amounts]
        voxel_amounts = [entry for group in groups for entry in group]
        self._first = k.table("first voxel amounts", [0, *accumulate(map(len, groups))])
        self._amounts = run.expressions("voxel amounts", [entry.amount for entry in voxel_amounts])
        self._species, self._region, self._is_rounded = k.columns(
            "targets of voxel amounts",
            [
                [entry.species for entry in voxel_amounts],
                [entry.region for entry in voxel_amounts],
                [plan.model.species[entry.species].rounded for entry in voxel_amounts],
            ],
        )
        self._staged = k.array("staged voxel amounts", len(voxel_amounts))
        self._is_scattered, self._initial_region = k.columns(
            "initial placements", [[not s.placement.per_voxel for s in plan.model.species], field.space.initial_regions]
        )

    def begin(self) -> None:
        """Emit code that clears the field, and places the bodies and the initial molecules."""
        k, run = self.k, self.run
        with k.range(0, (self.field.size + 1) * self.field.stride) as index:
            self.field.records[index] = 0.0
        if self.field.obstacles:
            self.field.obstacles.begin()
            run.leave_if_failed()
        with k.range(0, run.plan.counts) as species:
            with k.when((self._is_scattered[species] != 0) & (run.values[species] > 0)):
                self.set_total(species, self._initial_region[species], run.values[species])
        self.fill(len(run.plan.events))
        self.field.recount(True)

    @subroutine()
    def fill(self, group: Value) -> None:
        """Emit code that sets the `per voxel` amounts of one event, or the initial ones.

        In each voxel, all amounts are evaluated before any is written.
        """
        k, run, first, stop = self.k, self.run, self._first[group], self._first[group + 1]
        if self.field.space.geometry.is_divided:
            with k.when(first < stop), k.range(0, len(self.field.space.geometry.whole)) as voxel:
                self._fill_whole(voxel, first, stop)
            return
        with k.when(first < stop), run.everywhere():
            with k.range(first, stop) as n:
                self._staged[n] = self._amounts.value(n)
            with k.range(first, stop) as n:
                with k.when(self.field.is_inside(run.voxel, self._region[n])):
                    whole, is_count = as_count(run.plan, self._staged[n], self._is_rounded[n] != 0)
                    run.fail_if(~is_count, Status.BAD_VOXEL_AMOUNT, n)
                    run.count(self._species[n]).set(whole)

    def _fill_whole(self, voxel: Value, first: Value, stop: Value) -> None:
        """Emit code that sets the amounts of an unsplit voxel, and scatters them over its sub-cells.

        If bodies cover part of the voxel, only the free share of what would be added is added.
        """
        k, run, field, span = self.k, self.run, self.field, self.field.parts(voxel)

        def load(op: str, index: Any) -> Value:
            if op in ("count", "property"):
                return field.total(index, ANYWHERE, span) if op == "count" else field.whole_property(voxel, index)
            return run.load(op, index)

        run.voxel.set(voxel if field.obstacles else span[0])
        free = k.variable(0.0)
        with k.range(*span) as site:
            free += field.has_room(site, ANYWHERE)
        with k.range(first, stop) as n:
            self._staged[n] = self._amounts.value(n, load)
        with k.range(first, stop) as n, k.when(field.is_inside(span[0], self._region[n])):
            amount, is_count = as_count(run.plan, self._staged[n], self._is_rounded[n] != 0)
            run.fail_if(~is_count, Status.BAD_VOXEL_AMOUNT, n)
            if field.obstacles:
                present = load("count", self._species[n])
                amount = amount.min(present + k.intrinsic("roundeven", (amount - present) * free / (span[1] - span[0])))
            self._scatter(self._species[n], ANYWHERE, amount, span)
        run.spend(30 * (span[1] - span[0]))

    @subroutine()
    def set_total(self, species: Value, region: Value, total: Value) -> None:
        """Emit code that adds or removes molecules until `region` holds `total` of them."""
        missing = self._scatter(species, region, total, (0, self.field.size))
        self.run.spend(30 * self.field.size)
        if bodies := self.run.plan.bodies:
            with self.k.when(missing > 0, rarely=True):
                self.run.values[bodies.witness] = species
                self.run.fail_if(True, Status.BAD_VOXEL_AMOUNT, NO_ROOM)

    def _scatter(self, species: Value, region: Value | int, total: Value, span: tuple[Operand, Operand]) -> Value:
        """Emit code that brings a total to `total`, and return the number of molecules that found no room.

        Added molecules are scattered by volume. Removed ones are picked at random.
        """
        k, field, draws, is_discrete = self.k, self.field, self.run.distributions, self.run.plan.is_discrete
        present, room, last = k.variable(field.total(species, region, span)), k.variable(0.0), k.variable(0)
        with k.range(*span) as voxel:
            room += field.has_room(voxel, region).select(field.volume(voxel), 0.0)
            last.set(field.has_room(voxel, region).select(voxel, last))
        missing = k.variable(total - present)
        with k.range(*span) as voxel:
            with k.when(field.has_room(voxel, region) & (missing != 0)):
                count, change = field.count(voxel, species), k.variable(0.0)
                present -= count
                with k.either(missing > 0) as (if_adding, if_taking):
                    with if_adding:
                        share = (voxel == last).select(1.0, (field.volume(voxel) / room).min(1.0))
                        change.set(draws.binomial(0, missing, share) if is_discrete else missing * share)
                    with if_taking:
                        mean = missing * count / (count + present).max(-missing)
                        change.set(-draws.hypergeometric(0, count, present, -missing) if is_discrete else mean)
                count += change
                missing -= change
                room -= field.volume(voxel)
        return missing
