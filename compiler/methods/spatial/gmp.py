"""The Gillespie multi-particle method (Rodríguez and others, 2006; Jeschke, 2010, section 3.3.2).

Reactions fire exactly within each voxel. At fixed intervals all molecules of a species jump at once, which leaves
every other voxel of a lattice empty around a point source. Smoothing moves half of them twice as often instead,
and fewer still where a sample would otherwise come after few intervals.
"""

from rxn.compiler.driver.run import Run
from rxn.compiler.ir import Value
from rxn.compiler.methods.spatial.operator_splitting import OperatorSplitting
from rxn.compiler.methods.spatial.splitting_watch import SplittingWatch

_MIN_INTERVALS = 64


class MultiParticle(OperatorSplitting):
    """Alternates exact reactions in each voxel with bulk moves of each species at its own interval."""

    def __init__(self, run: Run, smooth: bool) -> None:
        super().__init__(run, None, 0)
        self._smooth = smooth
        self._phases = self.k.array("jump phases", len(self.jumps))
        """The share of its interval that has passed, for each jump."""
        self._watch = SplittingWatch(self)

    def start(self) -> None:
        super().start()
        # From half an interval, so that diffusion is on average neither early nor late.
        with self.k.when(self.run.time == self.run.start_time), self.k.range(0, len(self.jumps)) as jump:
            self._phases[jump] = 0.5

    def step(self) -> None:
        k, run = self.k, self.run
        with k.when(self.is_reacting == 0):
            span = k.variable(run.horizon - run.time)
            with k.range(0, len(self.jumps)) as jump:
                span.set(((1 - self._phases[jump]) * self._interval(jump)).min(span))
            self.begin_reacting(span)
        with k.when(self.has_reacted()):
            self.merge()
            with k.range(0, len(self.jumps)) as jump:
                phase = self._phases[jump] + self.span / self._interval(jump)
                is_due = phase > 1 - 1e-9
                self._phases[jump] = is_due.select(0.0, phase)
                self.jump_spans[jump] = is_due.select(self._interval(jump) * (1 + 1e-15), 0.0)
            self.team.do(self.move)
            self.merge()
            self.move_on(self.span)
            self._watch.after_step(self._interval)

    def _interval(self, jump: Value) -> Value:
        """Return the time between two bulk moves of a jump."""
        fastest = self.fastest(jump)
        elapsed = self.run.horizon - self.run.start_time
        return (0.5 / fastest).min(elapsed / _MIN_INTERVALS) if self._smooth else 1 / fastest
