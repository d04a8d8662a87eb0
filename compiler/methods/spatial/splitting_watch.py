"""Watches the assumption of operator splitting: that few molecules react between two of their species' moves."""

from collections.abc import Callable

from rxn.compiler.abi import Assumption
from rxn.compiler.driver.evidence import Evidence
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.methods.spatial.operator_splitting import OperatorSplitting

_MAX_STEPS_APART = 16


class SplittingWatch:
    """Surveys all voxels after some of the steps: often at first, when counts change most, and then more rarely."""

    def __init__(self, method: OperatorSplitting) -> None:
        self.k, self._method = method.k, method
        method.evidence = self._evidence = Evidence(method.k, method.plan)
        schedule = self._evidence.array("survey schedule", 3)
        self._steps, self._due, self._surveyed_at = schedule.at(0), schedule.at(1), schedule.at(2)
        self._intervals = self.k.array("surveyed intervals", len(method.jumps))

    def after_step(self, interval: Callable[[Value], Value]) -> None:
        """Emit code that surveys the voxels if that is due, given the `interval` between the moves of each jump."""
        k, method = self.k, self._method
        self._steps += 1
        with k.when((self._steps >= self._due) & bool(method.network.size)):
            self._due.set(self._steps + self._steps.min(_MAX_STEPS_APART))
            with k.range(0, len(method.jumps)) as jump:
                self._intervals[jump] = interval(jump)
            age = method.run.time - method.run.start_time
            self._survey(age - self._surveyed_at)
            self._surveyed_at.set(age)

    @subroutine()
    def _survey(self, elapsed: Value) -> None:
        """Emit code that averages the share of a count that a move changes and reactions change back.

        A count swings by that much between moves. Without a gradient it does not, however fast the reactions are. Each
        voxel is weighted by the molecules that react in it.
        """
        k, method, field = self.k, self._method, self._method.field
        with k.range(0, field.size) as voxel:
            leaper = method.leaper(k.value(0), voxel)
            leaper.evaluate()
            leaper.take_moments(lambda channel: True)
            with k.range(0, len(method.jumps)) as jump:
                species, _, region = method.jump(jump)
                flux = leaper.loss[species] + leaper.drift[species].max(0.0)  # the larger of loss and gain
                with k.when((flux > 0) & field.is_inside(voxel, region)):
                    speed, arriving, leaving = method.exchange(voxel, jump)
                    rate = flux.min(speed * abs(arriving - leaving))
                    turnover = (rate * self._intervals[jump] / leaper.counts[species].max(1.0)).min(1.0)
                    self._evidence.add(Assumption.SLOW_REACTIONS, species, turnover * flux * elapsed, flux * elapsed)
        method.run.spend(field.size * 2 * method.network.cost)
