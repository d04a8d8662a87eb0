"""The passes of methods that let each voxel react on its own for a step, and move molecules in bulk.

A pass writes only to its own voxels, or adds whole numbers to `arrivals`, which gives one sum in any order.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from rxn.compiler.driver.run import Method, Run
from rxn.compiler.ir import INT, REAL, Value, subroutine
from rxn.compiler.ir.elementary import log_of_normal
from rxn.compiler.methods.approximate.base import Approximate
from rxn.compiler.methods.approximate.leaper import Leaper
from rxn.compiler.methods.approximate.network import Network
from rxn.compiler.methods.spatial.threads import ThreadTeam

MAX_CHANNELS_AND_SPECIES = 10_000
"""The limit on a model's size, because a voxel's working copy is on its thread's stack."""
_MIN_LEAP_FIRINGS = 10
_FALLBACK_FIRINGS = 20
_CHUNK_BUDGET = 1_000_000
_MAX_SINGLE_JUMPS = 24
_FIELDS = ("cursor", "left", "exact_left", "fault", "firings", "largest", "step", "total")


class OperatorSplitting(Approximate):
    """A spatial method whose step is three passes over the voxels: react, move and merge."""

    def __init__(
        self, run: Run, exact: Method | None, tolerance: float, passes: Sequence[Callable[[Value], object]] = ()
    ) -> None:
        """Set up the passes, with any further `passes`. With a `tolerance` of 0, reactions fire one at a time."""
        super().__init__(run, exact)
        assert run.field
        k, self.field, self.tolerance = self.k, run.field, tolerance
        self.jumps, self.network = self.field.space.jumps, Network(run)
        self.team = ThreadTeam(run, [self._react, self.move, self._merge, *passes])
        self.chunk = dict(
            zip(_FIELDS, k.records("chunks", self.team.chunks, [(f, float) for f in _FIELDS]), strict=True)
        )
        self._change = k.array("reacted", self.field.size * self.field.species)
        self._arrivals = k.array("arrivals", (self.field.size + 1) * self.field.species, np.int64)
        self.jump_rates = run.expressions("jump laws", [jump.rate for jump in self.jumps], rates=True)
        self._jumps = k.columns("jump columns", [[jump[:3][part] for jump in self.jumps] for part in range(3)])
        self.jump_spans = k.array("jump spans", len(self.jumps))
        """The time that each jump covers in the next `move`."""
        self.span, self.is_reacting = k.scalar("step span"), k.scalar("is reacting", np.int64)

    def jump(self, number: Value | int) -> Sequence[Value | int]:
        """Return a jump's species, the index of its diffusivity, and its region."""
        return self.jumps[number][:3] if isinstance(number, int) else [column[number] for column in self._jumps]

    def fastest(self, jump: Value | int) -> Value:
        """Return the highest rate at which a molecule makes this jump, in any voxel."""
        return self.run.values[self.jump(jump)[1]] * float(self.field.voxels.exits.max())

    def exchange(self, voxel: Value, jump: Value | int) -> tuple[Value, Value, Value]:
        """Return a jump's diffusivity, and the rates at which it fills and empties a voxel if that is 1."""
        field, (species, diffusivity, region) = self.field, self.jump(jump)
        arriving, leaving = self.k.variable(0.0), self.k.variable(0.0)
        with field.each_edge(voxel) as (target, rate):
            is_open = (target != voxel) & field.is_inside(target, region)
            # Jumps are in balance by volume, which gives the rate of the way back.
            theirs = field.count(target, species) * field.volume(voxel) / field.volume(target)
            arriving += (is_open & (target != field.outside)).select(rate * theirs, 0.0)
            leaving += is_open.select(rate * field.count(voxel, species), 0.0)
        return self.run.values[diffusivity], arriving.get(), leaving.get()

    def start(self) -> None:
        super().start()
        self.team.seed()
        self.resume()

    def resume(self) -> None:
        super().resume()
        with self.k.when(self.is_reacting != 0), self.k.range(0, self.field.size * self.field.species) as index:
            self._change[index] = 0.0
        self.is_reacting.set(0)

    def begin_reacting(self, span: Value) -> None:
        """Emit the start of a step of length `span`."""
        self.span.set(span)
        self.is_reacting.set(1)
        with self.k.range(0, self.team.chunks) as chunk:
            self.chunk["cursor"][chunk], self.chunk["left"][chunk] = self.team.first_voxel(chunk), span
            for name in ("exact_left", "fault", "firings"):
                self.chunk[name][chunk] = 0.0

    def has_reacted(self) -> Value:
        """Go on with the step's reactions for a bounded time, and return whether all voxels have finished."""
        k, is_done = self.k, self.k.variable(True)
        if self.network.size:
            self.team.do(self._react)
            self.run.spend(self.field.size * self.network.cost)
            with k.range(0, self.team.chunks) as chunk:
                with k.when(self.chunk["cursor"][chunk] < self.team.first_voxel(chunk + 1)):
                    is_done.set(False)
                    self.run.spend(_CHUNK_BUDGET)
            self.report_faults()
        return is_done.get()

    def report_faults(self) -> None:
        with self.k.range(0, self.team.chunks) as chunk, self.k.when(self.chunk["fault"][chunk] > 0, rarely=True):
            self.run.voxel.set(self.chunk["fault"][chunk] - 1)
            self.run.next.set(math.nan)

    def merge(self) -> None:
        """Emit code that adds what has reacted and arrived to the counts."""
        self.team.do(self._merge)
        self.is_reacting.set(0)
        with self.k.range(0, self.team.chunks) as chunk:
            self.count_firings(self.chunk["firings"][chunk], self.chunk["largest"][chunk])
            self.chunk["firings"][chunk] = 0.0
        self.field.recount(True)
        self.run.spend(self.field.size * (10 + 100 * len(self.jumps)))

    def leaper(self, chunk: Value, voxel: Value) -> Leaper:
        """Return a leaper over a working copy of a voxel's counts, with what has reacted so far in this step."""
        counts = self.k.local("voxel counts", self.field.species)
        for species in self.network.species():
            counts[species] = self.field.count(voxel, species) + self._change[voxel * self.field.species + species]
        return Leaper(
            self.network, counts, self.field.load(voxel), self.k.local, (self.team.draws, chunk), self.tolerance
        )

    @subroutine()
    def _react(self, chunk: Value) -> None:
        """Emit the pass that lets a chunk's voxels react. It pauses when its budget is spent, and goes on later."""
        k, field, state = self.k, self.field, {name: column.at(chunk) for name, column in self.chunk.items()}
        left, exact_left, firings = (k.variable(state[name]) for name in ("left", "exact_left", "firings"))
        work = k.variable(0)
        with k.range(state["cursor"].to(INT), self.team.first_voxel(chunk + 1)) as voxel:
            leaper, first = self.leaper(chunk, voxel), voxel * field.species
            with k.loop() as loop:
                total = leaper.evaluate()
                loop.exit_if(~(total < math.inf) | (work > _CHUNK_BUDGET), rarely=True)
                if self.tolerance:
                    with k.when((total * left > _MIN_LEAP_FIRINGS) & (exact_left <= 0)):
                        critical_total = leaper.mark_critical()
                        longest = leaper.longest_step().min(left)
                        exact_left.set(_FALLBACK_FIRINGS)
                        with k.when(total * longest.min(1 / critical_total) > _MIN_LEAP_FIRINGS):
                            span, fired, _ = leaper.leap(longest, critical_total)
                            exact_left.set(0)
                            left -= span
                            firings += fired
                            work += 20 * self.network.cost
                            loop.repeat_if(True)
                share, rest = leaper.random.positive_uniform(), left.get()
                left.set(0.0)
                loop.exit_if(share <= 1 - total * rest)  # spares most idle voxels the logarithm
                wait = -log_of_normal(share) / total
                loop.exit_if(wait >= rest)
                channel = leaper.pick(leaper.propensities, total)
                leaper.fire(channel, leaper.counts)
                self.run.tally_channel(channel)
                left.set(rest - wait)
                exact_left -= 1
                firings += 1
                work += self.network.cost
            for species in self.network.species():
                self._change[first + species] = leaper.counts[species] - field.count(voxel, species)
            with k.when(~(total < math.inf) | (work > _CHUNK_BUDGET), rarely=True):
                for name, value in (
                    ("cursor", voxel),
                    ("left", left),
                    ("exact_left", exact_left),
                    ("firings", firings),
                ):
                    state[name].set(value)
                with k.when(~(total < math.inf)):
                    self._record_fault(chunk, voxel, leaper)
                k.leave()
            left.set(self.span)
            exact_left.set(0)
        state["cursor"].set(self.team.first_voxel(chunk + 1))
        state["firings"].set(firings)

    def _record_fault(self, chunk: Value, voxel: Value, leaper: Leaper) -> None:
        self.chunk["fault"][chunk] = voxel + 1
        # The message is made from the field, unless the driver may yet take the step again in a narrower window.
        for species in self.network.species() if not self.plan.window else ():
            self.field.count(voxel, species).set(leaper.counts[species])

    @subroutine()
    def move(self, chunk: Value) -> None:
        """Emit the pass that moves a chunk's molecules to their neighbours.

        Those that leave are drawn from the counts at the start of the step, but are no more than the reactions have
        left.
        """
        k, field, moved = self.k, self.field, self.k.variable(0.0)
        with self.team.each_voxel(chunk) as voxel:
            for jump in k.each(len(self.jumps), len(self.jumps) <= 4):
                species, _, region = self.jump(jump)
                count, change = field.count(voxel, species).get(), self._change.at(voxel * field.species + species)
                chance = (self.jump_rates.value(jump, field.load(voxel)) * self.jump_spans[jump]).min(1.0)
                with k.when(count * chance > 0):
                    leavers = self.team.draws.binomial(chunk, count, chance).min(count + change)
                    with k.when(leavers > 0):
                        gone = self._scatter(chunk, voxel, species, region, leavers)
                        change -= gone
                        moved += gone
                        self.run.tally_reaction(len(self.plan.model.reactions) + jump, gone)
        self.chunk["firings"][chunk] += moved

    @subroutine(REAL)
    def _scatter(self, chunk: Value, voxel: Value, species: Value, region: Value, leavers: Value) -> Value:
        """Share the `leavers` of a voxel among its neighbours, and return how many really left."""
        k, field, gone = self.k, self.field, self.k.variable(0.0)

        def send(target: Value, number: Value) -> None:
            arriving = ((target != voxel) & field.is_inside(target, region)).select(number, 0.0)
            gone.set(gone + arriving)
            with k.either(self.run.job.assistants > 0) as (if_shared, if_alone):
                with if_shared:
                    self._arrivals.atomically("add", target * field.species + species, arriving, "monotonic")
                with if_alone:
                    self._arrivals[target * field.species + species] += arriving.to(INT)

        with k.either(leavers <= _MAX_SINGLE_JUMPS) as (if_few, if_many):
            with if_few, k.range(0, leavers.to(INT)):
                send(field.destination(voxel, self.team.draws.generator(chunk).uniform()), k.value(1.0))
            with if_many:
                left, rest = k.variable(leavers), k.variable(field.exits(voxel))
                with field.each_edge(voxel) as (target, rate):
                    number = self.team.draws.binomial(
                        chunk, left, (rate * (1 + 1e-12) >= rest).select(1.0, rate / rest)
                    )
                    send(target, number)
                    left -= number
                    rest -= rate
        return gone.get()

    @subroutine()
    def _merge(self, chunk: Value) -> None:
        species, largest = self.field.species, self.k.variable(0.0)
        with self.team.each_voxel(chunk) as voxel:
            for each in self.network.species():
                count, index = self.field.count(voxel, each), voxel * species + each
                count += self._change[index] + self._arrivals[index]
                self._change[index], self._arrivals[index] = 0.0, 0
                largest.set(largest.max(count))
        self.chunk["largest"][chunk] = largest
