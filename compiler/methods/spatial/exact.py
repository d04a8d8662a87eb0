"""What the exact spatial methods share. They differ in how they find the next voxel."""

import math
from abc import abstractmethod

import numpy as np

from rxn.compiler.driver.run import Method
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.methods.spatial.rates import Rates


class ExactSpatialMethod(Method):
    """An exact method that picks a voxel by its total propensity, and then a jump or a reaction within it."""

    overlooks_falls = False
    """Whether the patches beside a voxel need no update when a molecule jumps out of it."""

    def __init__(self, rates: Rates) -> None:
        super().__init__(rates.run)
        k, jumps = self.k, rates.field.space.jumps
        self.rates, self.field, self.obstacles = rates, rates.field, rates.field.obstacles
        self.is_faulty = k.scalar("is faulty", np.int64)
        self._is_outdated = k.scalar("voxels are outdated", np.int64)
        self._jump_species, self._region = k.columns("jumps", [[j.species for j in jumps], [j.region for j in jumps]])
        changes = [[item for item in channel.change if item[0] < self.plan.reachable] for channel in self.plan.channels]
        self._changes = k.lists("voxel changes", changes, fields=2)
        self._signal = k.table("signals", [dict(c.change).get(self.plan.signal, 0) for c in self.plan.channels])

    @abstractmethod
    def rebuild(self) -> None:
        """Emit code that rebuilds the method's structure from the `total` of every voxel."""

    @abstractmethod
    def update_total(self, voxel: Value) -> None:
        """Emit code that updates the method's structure with the `total` of one voxel."""

    @abstractmethod
    def step(self) -> None:
        """Emit the loop of `advance`. Once `is_faulty` is set, `run.next` may be left with any value."""

    def unchecked_total(self, voxel: Value) -> Value:
        total = self.rates.total(voxel)
        return self.obstacles.is_free(voxel).select(total, 0.0) if self.obstacles else total

    def total(self, voxel: Value) -> Value:
        """Return a voxel's total propensity. One that is not finite sets `is_faulty`, and counts as 0."""
        total = self.unchecked_total(voxel)
        with self.k.when(~(total < math.inf), rarely=True):
            self.is_faulty.set(voxel + 1)
        return (total < math.inf).select(total, 0.0)

    @subroutine()
    def start(self) -> None:
        self.is_faulty.set(0)
        self._is_outdated.set(0)
        with self.k.range(0, self.field.size) as voxel:
            self.rates.refresh(voxel)
        self.rebuild()

    def changed(self, variable: Value) -> None:
        with self.k.either(variable < self.plan.reachable) as (if_count, if_auxiliary):
            with if_count:
                voxel, species = self.field.locate(self.run.voxel.get(), variable)
                self.rates.update(voxel, self.k.value(species))
                self._is_outdated.set(self._is_outdated | self.is_faulty)
                self.update_total(voxel)
                self._update_patches(voxel, self.k.value(species))
            with if_auxiliary:
                self._is_outdated.set(1)

    def resume(self) -> None:
        with self.k.when((self._is_outdated | self.is_faulty) != 0):  # the new state may have ended a fault
            self.start()

    def advance(self) -> None:
        run = self.run
        with self.k.when(self.is_faulty == 0):
            self.step()
        with self.k.when((self.is_faulty != 0) & ~run.watched(), rarely=True):
            run.voxel.set(self.is_faulty - 1)
            run.next.set(math.nan)

    def must_return(self) -> Value:
        must = (self.run.firings_left <= 0) | self.run.watched() | (self.is_faulty != 0)
        return must | self.obstacles.is_touched() if self.obstacles else must

    def fire(self, voxel: Value, channel: Value, uniform: Value) -> None:
        """Emit code that fires a channel in a voxel. The random number `uniform` gives a jump its direction.

        The caller must call `update_total` for `voxel` afterwards.
        """
        k, field, jumps = self.k, self.field, len(self.field.space.jumps)
        with k.either(channel < jumps) as (if_jump, if_other):
            with if_jump:
                species, target = self._jump_species[channel], field.destination(voxel, uniform)
                if self.obstacles:
                    target = self.obstacles.meet(voxel, target, species, self._region[channel])
                moves = (target != voxel) & field.is_inside(target, self._region[channel])
                for end, sign in ((voxel, -1.0), (target, 1.0)):
                    field.add(end, species, moves.select(sign, 0.0))
                self.run.firings_left -= moves
                self.run.tally_reaction(len(self.plan.model.reactions) + channel, moves)
                self.rates.update(voxel, species)
                with k.when((target != field.outside) | (not field.voxels.absorbs)):
                    self.rates.update(target, species)
                    self.update_total(target)
                self._update_patches(target, species)
                if not self.overlooks_falls:
                    self._update_patches(voxel, species)
            with if_other, k.when(channel < len(self.rates.laws)):
                self._react(voxel, channel - jumps)

    def _update_patches(self, voxel: Value, species: Value) -> None:
        """Emit code that updates the patches whose propensities read a count in the voxel beside them."""
        if (patches := self.field.patches) and patches.is_any_read:
            with patches.each_reader(voxel, species) as (patch, link):
                self.rates.update(patch, link)
                self.update_total(patch)

    def _react(self, voxel: Value, channel: Value) -> None:
        run = self.run
        with self._changes.each(channel) as (index, by):
            self.field.add(*self.field.locate(voxel, index), by)
        with self._changes.each(channel) as (index, _):
            owner, species = self.field.locate(voxel, index)
            self.rates.update(owner, self.k.value(species))
            self._update_patches(owner, self.k.value(species))
        if self.field.patches:
            with self._changes.each(channel) as (index, _), self.k.when(index >= self.plan.counts):
                self.update_total(self.field.locate(voxel, index)[0])
        if self.plan.deferred_firings:
            run.values[self.plan.signal] = self._signal[channel]
        if self.plan.window or self.plan.deferred_firings:
            run.voxel.set(voxel)
        run.firings_left -= 1
        run.tally_channel(channel)
