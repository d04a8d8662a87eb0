"""A rejection method whose cost for a firing does not grow with the number of voxels.

A list holds *tickets* of equal weight, and each voxel owns enough of them to bound its total propensity. A trial draws
a ticket uniformly, and then a point below the weight of all its owner's tickets. The trial is accepted if the point is
below the total propensity, and the point then picks the channel. At low counts there is a ticket for each molecule; at
high counts there are still only a few for each voxel.

Sub-cells have far higher rates than whole voxels, and patches far lower ones, so they have their own list and weight.
Propensity that the spare tickets cannot cover goes into a tree of sums, so that a sudden fast reaction does not force a
rebuild. Random numbers are drawn a batch ahead, which lets a large model prefetch its voxels.
"""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np

from rxn.compiler.abi import Tally
from rxn.compiler.driver.run import Run
from rxn.compiler.ir import INT, Value, subroutine
from rxn.compiler.ir.random import Streams
from rxn.compiler.methods.spatial.candidates import CAPACITY, Candidates
from rxn.compiler.methods.spatial.exact import ExactSpatialMethod
from rxn.compiler.methods.spatial.rates import Bounded, is_small, unrolled
from rxn.compiler.plan.plan import Plan
from rxn.compiler.structures.sum_tree import SumTree
from rxn.dsl.model.membranes import species_read

BATCH = CAPACITY
TICKETS_PER_VOXEL = 6
_SPARE_SHARE = 1 / 16
_PATCH_SHARE = 1 / 32
"""One ticket for each patch weighs at least this share of the voxels', since a patch's rate leaps as molecules pass."""
_MAX_TAKEN_AT_ONCE = 16
_CACHED_VOXELS = 2**14
_CACHED_CHANNELS = 2**16
_MARGIN = 1 + 2.0**-20
"""Tickets weigh this much extra, so that rounding never gives a lone molecule a second ticket."""


def _only_rises_with_counts(plan: Plan) -> bool:
    """Return whether no propensity in a patch can rise when a count falls, so that its tickets still bound it."""
    assert plan.space
    reactions = (reaction for n, reaction in enumerate(plan.model.reactions) if n in plan.space.at_membranes)
    is_timed = plan.window is not None
    return not is_timed and all(each.mass_action and not species_read(plan.model, each.rate) for each in reactions)


class TicketRd(ExactSpatialMethod):
    def __init__(self, run: Run) -> None:
        super().__init__(unrolled(run) if is_small(run.plan) else Bounded(run))
        k, voxels = self.k, self.field.size
        geometry = self.field.space.geometry
        self._has_two_lists = geometry.is_divided or bool(geometry.patches)
        sizes = [len(geometry.whole), *[voxels] * self._has_two_lists]
        self.overlooks_falls = is_small(run.plan) and _only_rises_with_counts(run.plan)
        self._lists = range(len(sizes))
        self._capacities = [(TICKETS_PER_VOXEL + 2) * size + 8 for size in sizes]
        capacity = sum(self._capacities)
        self._holder, self._spares = (
            k.array("holders", capacity, np.int32),
            k.array("spare tickets", capacity + 1, np.int32),
        )
        """The owner of each ticket, and the stack of spare tickets, which the outside voxel owns."""
        self._tickets, self._spare_count = (k.array(n, len(self._lists), np.int64) for n in ("tickets", "spare count"))
        self._weight, self._wasted_trials = k.array("ticket weight", len(self._lists)), k.scalar("waste", np.int64)
        if self._has_two_lists:
            self._first_share, self._scales = k.scalar("share of the first list"), k.array("tickets a share", 2)
        self._excess = SumTree(k, "excess", voxels + 1)
        self._streams = Streams(k, "ticket streams")
        self._waits, self._picks, self._points, self._directions = (
            k.array(f"ticket {name}", BATCH) for name in ("waits", "picks", "points", "directions")
        )
        self._coming = Candidates(self.rates) if isinstance(self.rates, Bounded) else None
        self._done = k.scalar("tickets done", np.int64)

    def start(self) -> None:
        self._streams.seed(self.run.random)
        self._done.set(BATCH)
        super().start()

    @subroutine()
    def rebuild(self) -> None:
        for which in self._lists:
            self._rebuild_list(which)
        self._wasted_trials.set(0)
        self.run.spend(40 * self.field.size)
        self._update_list_shares()

    def _update_list_shares(self) -> None:
        if not self._has_two_lists:
            return
        listed = self._listed()
        self._first_share.set(self._tickets[0] * self._weight[0] / listed.max(1e-300))
        for which in self._lists:
            self._scales[which] = (self._weight[which] > 0).select(listed / self._weight[which], 0.0)

    @subroutine()
    def _lengthen(self, which: Value) -> None:
        """Emit code that adds one spare ticket to a list, if it has the capacity."""
        with self.k.when(self._tickets[which] + 1 < (which == 0).select(self._capacities[0], self._capacities[-1])):
            self._spares[self._in_list(which, 0)] = self._in_list(which, self._tickets[which])
            self._spare_count[which] = 1
            self._tickets[which] += 1
            self._update_list_shares()

    def _rebuild_list(self, which: int) -> None:
        k, field, weight = self.k, self.field, self._weight.at(which)
        everything, wanted = k.variable(0.0), k.variable(0.0)
        with self._each_voxel(which) as voxel:
            total = self.total(voxel)
            field.spare(voxel).set(total)
            molecules = k.variable(0.0)
            with k.range(0, field.species) as species:
                molecules += field.count(voxel, species)
            everything += total
            wanted += (total > 0).select(molecules.max(1.0).min(TICKETS_PER_VOXEL), 0.0)
        with k.when(~(everything < 1e300), rarely=True):
            self.is_faulty.set(self.is_faulty.max(1))
        weight.set((everything * _MARGIN / wanted.max(1.0)).max((everything > 0).select(1e-300, 0.0)))
        if which and field.patches:
            least = _PATCH_SHARE * self._tickets[0] * self._weight[0] / (field.size - field.patches.first)
            weight.set(weight.max(least))
        given = k.variable(0)
        with self._each_voxel(which) as voxel:
            held = (field.spare(voxel) > 0).select(k.intrinsic("floor", field.spare(voxel) / weight) + 1, 0.0)
            field.spare(voxel).set(held)
            self._excess.put(voxel, 0.0)
            with k.range(0, held.to(INT)):
                self._holder[self._in_list(which, given)] = voxel
                given += 1
        if which == self._lists[-1]:
            self._excess.build()
        self._spare_count[which] = (given * _SPARE_SHARE + 2).to(INT)
        self._tickets[which] = given + self._spare_count[which]
        with k.range(0, self._spare_count[which]) as n:
            ticket = self._in_list(which, given + n)
            self._holder[ticket], self._spares[self._in_list(which, n)] = field.outside, ticket

    @contextmanager
    def _each_voxel(self, which: int) -> Iterator[Value]:
        with self.k.range(0, self.field.size) as voxel:
            with self.k.when(self._list_of(voxel) == which) if self._has_two_lists else nullcontext():
                yield voxel

    def _list_of(self, voxel: Value) -> Value | int:
        return self.field.is_part(voxel).to(INT) if self._has_two_lists else 0

    def _in_list(self, which: Value | int, index: Value | int) -> Value:
        """Return the position of a list's entry in the array of holders or of spares."""
        return self.k.value(index + which * self._capacities[0] if self._has_two_lists else index)

    def _listed(self) -> Value:
        """Return the weight of all tickets."""
        first, *others = (self._tickets[which] * self._weight[which] for which in self._lists)
        return sum(others, first)

    def _ticket(self, share: Value) -> Value:
        """Return the ticket at the fraction `share` of the weight of all tickets."""
        if not self._has_two_lists:
            return (share * self._tickets[0]).to(INT)
        which = (share >= self._first_share).to(INT)
        index = ((share - which * self._first_share) * self._scales[which]).to(INT)
        return self._in_list(which, index.min(self._tickets[which] - 1))

    def update_total(self, voxel: Value) -> None:
        self._cover(voxel, self.total(voxel))

    def resume(self) -> None:
        super().resume()
        self._done.set((self._done + 1).min(BATCH))  # the pending wait is known to be long, so it is biased

    def step(self) -> None:
        k, run = self.k, self.run
        with k.loop() as loop:
            with k.when(self._done == BATCH):
                run.next.set(run.time)
                loop.exit_if(run.job.budget <= 0)
                with k.when(self._wasted_trials > 4 * self.field.size + BATCH, rarely=True):
                    self.rebuild()
                    loop.exit_if(self.is_faulty != 0)
                self._draw_batch()
            trial, listed = self._done.get(), self._listed()
            run.next.set(run.time + self._waits[trial] / (listed + self._excess.total))
            loop.exit_if(run.next > run.horizon)
            run.time.set(run.next)
            self._done += 1
            self._try(trial, listed)
            loop.exit_if(self.must_return(), rarely=True)

    def _try(self, trial: Value, listed: Value) -> None:
        k, field = self.k, self.field
        ticket = self._ticket(self._picks[trial])
        voxel, excess = k.variable(self._holder[ticket]), k.variable(0.0)
        with k.when(self._excess.total > 0, rarely=True):
            pick = self.run.random.uniform() * (listed + self._excess.total)
            with k.when(pick >= listed):
                voxel.set(self._excess.find(pick - listed))
            excess.set(self._excess[voxel])
            self._wasted_trials += 3
        self._wasted_trials += 1
        self.run.tally(Tally.TRIALS)
        with k.when(voxel != field.outside):
            here = voxel.get()
            which = self._list_of(here)
            weight, spare_count = self._weight.at(which), self._spare_count.at(which)
            point = self._points[trial] * (field.spare(here) * weight + excess)
            with k.when(point < self.unchecked_total(here)):
                channel = self._coming.choose(trial, here, point) if self._coming else self.rates.choose(here, point)
                self.fire(here, channel, self._directions[trial])
                self._wasted_trials.set((self._wasted_trials - 2).max(0))
            total = self.total(here)
            is_surplus = ((field.spare(here) - 1) * weight >= total) & (self._holder[ticket] == here)
            self._holder[ticket], self._spares[self._in_list(which, spare_count)] = (
                is_surplus.select(field.outside, self._holder[ticket]),
                ticket,
            )
            spare_count += is_surplus
            field.spare(here).set(field.spare(here) - is_surplus)
            self._cover(here, total)

    def _cover(self, voxel: Value, total: Value) -> None:
        """Emit code that gives a voxel more tickets, or an excess in the tree, if `total` has outgrown its bound."""
        with self.k.when(
            (total > self.field.spare(voxel) * self._weight[self._list_of(voxel)]) | (self._excess.total > 0)
        ):
            self._take(voxel, total)

    @subroutine(inline=True)
    def _take(self, voxel: Value, total: Value) -> None:
        k, held, which = self.k, self.field.spare(voxel), self._list_of(voxel)
        weight, spare_count = self._weight.at(which), self._spare_count.at(which)
        with k.when(total <= (held + _MAX_TAKEN_AT_ONCE) * weight), k.loop() as loop:
            with k.when((spare_count == 0) & (total > held * weight), rarely=True):
                self._lengthen(which)
            loop.exit_if((total <= held * weight) | (spare_count == 0))
            spare_count -= 1
            self._holder[self._spares[self._in_list(which, spare_count)]] = voxel
            held += 1
        excess = (total - held * weight).max(0.0)
        with k.when(excess + self._excess.total > 0, rarely=True), k.when(excess != self._excess[voxel]):
            self._excess[voxel] = excess

    def _draw_batch(self) -> None:
        k, field = self.k, self.field
        with self._streams.drawing() as streams, k.range(0, BATCH, Streams.COUNT) as first:
            self._waits.store(first, streams.exponential(), Streams.COUNT)
            for uniforms in (self._picks, self._points, self._directions):
                uniforms.store(first, streams.uniform(), Streams.COUNT)
        self._done.set(0)
        self.run.spend(BATCH * self.rates.cost)
        if self._coming and field.size * len(self.rates.laws) > _CACHED_CHANNELS:
            self._look_ahead(self._coming)
        elif field.size > _CACHED_VOXELS * (2 if self.obstacles else 1):  # about half of a pool lies idle
            self._prefetch_voxels()

    def _look_ahead(self, coming: Candidates) -> None:
        """Emit code that looks up the candidates of a batch, as they will be if no ticket changes hands."""
        k, field = self.k, self.field
        with k.range(0, BATCH) as trial:
            voxel = coming.voxels[trial] = self._holder[self._ticket(self._picks[trial])].min(field.size - 1)
            coming.points[trial] = self._points[trial] * (field.spare(voxel) * self._weight[self._list_of(voxel)])
            coming.directions[trial] = self._directions[trial]
        self.rates.total(k.value(0))  # brings the trees up to date
        coming.look_up(BATCH)

    def _prefetch_voxels(self) -> None:
        """Emit passes that each fetch what the next one reads, so that the misses of a batch overlap."""
        k, field = self.k, self.field
        with k.range(0, BATCH) as trial:
            self._holder.prefetch(self._ticket(self._picks[trial]))
        with k.range(0, BATCH) as trial:
            voxel = self._holder[self._ticket(self._picks[trial])].min(field.size - 1)
            field.records.prefetch(voxel * field.stride)
            if self.obstacles:
                self.obstacles.prefetch(voxel, self._directions[trial])
            elif field.voxels.degree:
                field.records.prefetch(field.destination(voxel, self._directions[trial]) * field.stride)
