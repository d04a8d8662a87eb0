"""Spatial tau-leaping (Jeschke, 2010, chapter 4).

The step is that of equation 4.20, which counts what diffuses in as well as what reacts and leaves. It differs from
the thesis in three ways, each of which spares the whole space a short step for one voxel's sake:

- Leavers are binomial, so a jump is never critical.
- A critical reaction ends the leap of its own voxel, which then goes on alone to the end of the step.
- A count's allowed change is measured against the species' mean if that is more, or its peak if no reaction reads it.
"""

import math

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value, Variable, subroutine
from rxn.compiler.methods.approximate.leaper import RELAXATIONS
from rxn.compiler.methods.spatial.operator_splitting import OperatorSplitting
from rxn.compiler.methods.spatial.splitting_watch import SplittingWatch
from rxn.compiler.methods.spatial.ticket_rd import TicketRd

MAX_LEAVING = 0.5
"""The share of a voxel's molecules that may leave in one step. Any more, and neighbours trade places to and fro."""
_FALLBACK_LEAPS = 30
"""Where a leap does not pay, exact firings go on for the cost of this many leaps."""


class SpatialTau(OperatorSplitting):
    """Leaps the reactions of each voxel and the jumps between voxels, over one step for the whole space."""

    def __init__(self, run: Run, epsilon: float, tau: float | None) -> None:
        super().__init__(run, None if tau else TicketRd(run), epsilon, [] if tau else [self._measure_steps])
        self._fixed = tau
        self._levels = self.k.array("levels", self.field.species)
        self._watch = SplittingWatch(self) if tau else None

    def step(self) -> None:
        k = self.k
        with k.when(self.is_reacting == 0):
            span = k.variable(self._fixed or math.inf)
            leaving = MAX_LEAVING if self._fixed else min(MAX_LEAVING, RELAXATIONS * self.tolerance)
            with k.range(0, len(self.jumps)) as jump:
                span.set((leaving / self.fastest(jump)).min(span))
            is_worthwhile = k.value(True) if self._fixed else self._shorten(span)
            with k.when(is_worthwhile):
                self.begin_reacting(self.within_horizon(span))
        with k.when(self.is_reacting != 0), k.when(self.has_reacted()):
            with k.range(0, len(self.jumps)) as jump:
                self.jump_spans[jump] = self.span
            self.team.do(self.move)
            self.merge()
            self.move_on(self.span)
            if self._watch:
                self._watch.after_step(lambda jump: self.span)

    def _shorten(self, span: Variable) -> Value:
        """Cut `span` to the leap condition, and return whether a leap pays. If not, fall back on exact firings."""
        k, field = self.k, self.field
        with k.range(0, len(self.jumps)) as jump:
            species, summed, peak = self.jump(jump)[0], k.variable(0.0), k.variable(0.0)
            with k.range(0, field.size) as voxel:
                summed += field.count(voxel, species)
                peak.set(peak.max(field.count(voxel, species)))
            self._levels[species] = (self.network.order(species) > 0).select(summed / field.size, peak)
        self.team.do(self._measure_steps)
        total = k.variable(0.0)
        with k.range(0, self.team.chunks) as chunk:
            span.set(self.chunk["step"][chunk].min(span))
            total += self.chunk["total"][chunk]
        self.run.spend(field.size * (self.network.cost + 20 * len(self.jumps)))
        cost = field.size * (1 + len(self.jumps) + self.network.size)
        is_worthwhile = (total * span > cost) & (total < math.inf)  # the exact method names a fault
        with k.when(~is_worthwhile):
            self.fall_back(_FALLBACK_LEAPS * cost)
        return is_worthwhile

    @subroutine()
    def _measure_steps(self, chunk: Value) -> None:
        """Emit the pass that finds a chunk's longest step and its total rate of firings and jumps."""
        k, field, unrolled = self.k, self.field, len(self.jumps) <= 4
        step, total = k.variable(math.inf), k.variable(0.0)
        with self.team.each_voxel(chunk) as voxel:
            leaper = self.leaper(chunk, voxel)
            total += leaper.evaluate()
            leaper.take_moments(lambda channel: True)
            leaper.allow(lambda species: leaper.counts[species].max(self._levels[species]))
            for jump in k.each(len(self.jumps), unrolled):
                species, _, region = self.jump(jump)
                with k.when(field.is_inside(voxel, region)):
                    count, (speed, arriving, leaving) = leaper.counts[species], self.exchange(voxel, jump)
                    leaper.drift[species] += speed * (arriving - leaving)
                    leaper.variance[species] += speed * (arriving + leaving)
                    total += speed * leaving
                    lifetime = RELAXATIONS * self.tolerance * count / leaper.loss[species]
                    step.set(lifetime.min(leaper.step_for(species)).min(step))
        self.chunk["step"][chunk], self.chunk["total"][chunk] = step, total
