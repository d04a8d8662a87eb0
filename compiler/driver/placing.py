"""Puts molecules into space, at the start of a run and in events."""

from itertools import accumulate

from rxn.compiler.driver.field import Field
from rxn.compiler.driver.limits import as_count
from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.job import Status


class Placing:
    def __init__(self, run: Run, field: Field) -> None:
        self.k, self.run, self.field = run.k, run, field
        k, plan = self.k, run.plan
        groups = [*(planned.fillings for planned in plan.events), field.space.fillings]
        fillings = [filling for group in groups for filling in group]
        self._first = k.table("first fillings", [0, *accumulate(map(len, groups))])
        self._amounts = run.expressions("filled amounts", [filling.amount for filling in fillings])
        self._species, self._region, self._is_rounded = k.columns(
            "fillings",
            [
                [filling.species for filling in fillings],
                [filling.region for filling in fillings],
                [plan.model.species[filling.species].rounded for filling in fillings],
            ],
        )
        self._staged = k.array("staged fillings", len(fillings))
        self._is_scattered, self._home = k.columns(
            "initial placements", [[not s.placement.per_voxel for s in plan.model.species], field.space.homes]
        )

    def begin(self) -> None:
        k, run = self.k, self.run
        with k.range(0, (self.field.size + 1) * self.field.stride) as index:
            self.field.records[index] = 0.0
        with k.range(0, run.plan.counts) as species:
            with k.when((self._is_scattered[species] != 0) & (run.values[species] > 0)):
                self.set_total(species, self._home[species], run.values[species])
        self.fill(len(run.plan.events))
        self.field.recount(True)

    @subroutine()
    def fill(self, group: Value) -> None:
        """The `per voxel` amounts of one event. In each voxel all are read before any is written."""
        k, run, first, stop = self.k, self.run, self._first[group], self._first[group + 1]
        with k.when(first < stop), run.everywhere():
            with k.range(first, stop) as n:
                self._staged[n] = self._amounts.value(n)
            with k.range(first, stop) as n:
                with k.when(self.field.is_inside(run.voxel, self._region[n])):
                    whole, is_count = as_count(run.plan, self._staged[n], self._is_rounded[n] != 0)
                    run.fail_if(~is_count, Status.BAD_FILLING, n)
                    run.count(self._species[n]).set(whole)

    @subroutine()
    def set_total(self, species: Value, region: Value, total: Value) -> None:
        """Molecules that are added are scattered by volume. Those that are taken away are picked at random."""
        k, field, draws, is_discrete = self.k, self.field, self.run.distributions, self.run.plan.is_discrete
        present, room, last = k.variable(field.total(species, region)), k.variable(0.0), k.variable(0)
        with k.range(0, field.size) as voxel:
            room += field.is_inside(voxel, region).select(field.volume(voxel), 0.0)
            last.set(field.is_inside(voxel, region).select(voxel, last))
        missing = k.variable(total - present)
        with k.range(0, field.size) as voxel:
            with k.when(field.is_inside(voxel, region) & (missing != 0)):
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
        self.run.spend(30 * field.size)
