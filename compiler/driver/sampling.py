"""Writes the state of a run at its sample times."""

import math
from collections.abc import Callable

import numpy as np

from rxn.compiler.abi import Status
from rxn.compiler.driver.run import Run
from rxn.compiler.driver.space.field import Obstacles
from rxn.compiler.driver.time.continuous import ContinuousVariables
from rxn.compiler.expressions.shapes import ExpressionTable
from rxn.compiler.ir import INT, REAL, Array, Operand, Value, subroutine

SAME_INSTANT = 2.0**-50
"""Times that differ by this share differ by rounding alone: the third `every 0.1` belongs to the sample at 0.3."""


class Sampler:
    """Emits code that writes the recorded counts and outputs to the job's samples."""

    def __init__(self, run: Run, after_sample: Callable[[Value], None], variables: ContinuousVariables | None) -> None:
        self.k, self.run, self._after_sample, self._variables = run.k, run, after_sample, variables
        self._taken = self.k.scalar("samples taken", np.int64)
        self._time = self.k.scalar("sample time")
        outputs = run.plan.outputs.values()
        self._outputs = ExpressionTable(self.k, "outputs", [output.value for output in outputs], self._load)
        self._is_whole = self.k.table("whole outputs", [int(output.whole) for output in outputs])
        if run.field and run.field.patches:
            widths = [math.prod(run.plan.sample_shape(species)) for species in range(run.plan.counts)]
            flags = [int(bool(species.membrane)) for species in run.plan.model.species]
            self._widths, self._is_on_surface = self.k.columns("sampled species", [widths, flags])

    @property
    def finished(self) -> Value:
        return self._taken == self.run.job.points

    def reset(self) -> None:
        self._taken.set(0)

    @subroutine(inline=True)
    def record(self, before: Operand, scheduled: Operand) -> None:
        """Emit code that takes the samples before both `before` and `scheduled`, and sets the horizon.

        `scheduled` is the next time at which the driver must act.
        """
        k, run = self.k, self.run
        with k.loop() as loop:
            loop.exit_if(self.finished)
            time = k.outside("times", run.job.times)[self._taken]
            latest = time + abs(time) * SAME_INSTANT + math.ulp(0)
            is_clear = latest < scheduled if run.plan.has_event_queue else k.value(True)
            run.horizon.set(is_clear.select(time, scheduled))
            loop.exit_if(~is_clear | (time >= before))
            self._write(time)
            self._taken += 1
            self._after_sample(self.finished)

    def _write(self, time: Value) -> None:
        k, run, job = self.k, self.run, self.run.job
        columns, samples = k.outside("columns", job.columns, np.int64), k.outside("samples", job.samples, np.int64)
        amounts = samples if run.plan.is_discrete else k.outside("samples", job.samples)
        spread = job.recorded_counts * (run.plan.cells - 1)
        if has_patches := bool(run.field and run.field.patches):
            spread = self._count_widths(columns) - job.recorded_counts
        row = (run.number * job.points + self._taken) * (job.recorded + spread)
        first = k.variable(row) if has_patches else None
        with k.range(0, job.recorded_counts) as column:
            if run.field and first is not None:
                with k.either(self._is_on_surface[columns[column]] != 0) as (if_surface, if_volume):
                    with if_surface:
                        run.field.write_patches(amounts, first.get(), columns[column])
                    with if_volume:
                        run.field.write(amounts, first.get(), columns[column])
                first += self._widths[columns[column]]
                run.spend(run.plan.voxels)
            elif run.field:
                run.field.write(amounts, row + column * run.plan.cells, columns[column])
                run.spend(run.plan.cells)
            else:
                amounts[row + column] = run.values[columns[column]]
        stop: Value = job.recorded
        if run.field and run.field.obstacles:
            stop = self._write_bodies(run.field.obstacles, row + spread)
        if run.plan.outputs:
            self._time.set(time)
            if run.inputs:
                with k.when(stop > job.recorded_counts):
                    run.inputs.show(time.max(run.time))
            if self._variables:
                self._variables.show(time)
            if run.field:
                run.field.recount(False)
            with k.range(job.recorded_counts, stop) as column:
                value, is_whole = self._output(columns[column]), self._is_whole[columns[column]] != 0
                run.fail_if(is_whole & (abs(value) >= 2.0**63), Status.OUTPUT_TOO_LARGE, columns[column])
                samples[row + spread + column] = is_whole.select(value.to(INT), value.bits_as(INT))

    def _count_widths(self, columns: Array) -> Value:
        """Return how many numbers the recorded species take in a row, where some of them live on membranes."""
        width = self.k.variable(0)
        with self.k.range(0, self.run.job.recorded_counts) as column:
            width += self._widths[columns[column]]
        return width.get()

    def _write_bodies(self, obstacles: Obstacles, row: Value) -> Value:
        """Emit code that writes the features of bodies, which come last in a row, and return their first column."""
        k, job, outputs = self.k, self.run.job, len(self.run.plan.outputs)
        columns, samples = k.outside("columns", job.columns, np.int64), k.outside("samples", job.samples, np.int64)
        first = k.variable(job.recorded)
        with k.range(job.recorded_counts, job.recorded) as column, k.when(columns[column] >= outputs):
            samples[row + column] = obstacles.sample(columns[column] - outputs)
            first.set(first.min(column))
        self.run.spend(5 * job.recorded)
        return first.get()

    @subroutine(REAL)
    def _output(self, index: Value) -> Value:
        return self._outputs.value(index)

    def _load(self, op: str, index: Value) -> Value:
        return self._time.get() if op == "time" else self.run.values[index]
