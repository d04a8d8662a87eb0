"""The bootstrap particle filter (Gordon, Salmond and Smith, 1993), as a driver around any method.

The job's runs are the particles, and each row of the data is one job for the ordinary driver: from the saved states
to the row's time. The model's only observable is the log density of the row, whose values are among the inputs. The
filter then weighs the particles, resamples their states and moves on to the next row, with no return to Python.
"""

import math

import numpy as np

from rxn.compiler.abi import ENTRY, StateLayout, Status
from rxn.compiler.driver.loop import Driver
from rxn.compiler.estimators.observables import MethodRequest
from rxn.compiler.ir import INT, REAL, Array, Value, subroutine
from rxn.compiler.ir.elementary import exp, log
from rxn.compiler.ir.random import WORDS, Generator, scramble
from rxn.compiler.methods.choice import Choice
from rxn.compiler.pipeline import Variant

ROW_RESULT = np.dtype([("log_likelihood", np.float64), ("effective_particles", np.float64)])
"""What the filter writes for each row. It ends after a row whose log-likelihood is not finite."""


def particle_filter(choice: Choice, requested: MethodRequest) -> Choice:
    """Return the kernel of the filter. The job has a sample time and a row of inputs for each of its `data_rows`."""
    return Variant(choice.plan.with_states(), choice.method, choice.options, choice.reason, driver=_FilterDriver)


class _FilterDriver(Driver):
    def write(self) -> None:
        k, job = self.k, self.run.job
        with k.function(ENTRY, INT):
            with k.loop() as rows:
                self.simulate()
                rows.exit_if(job.status != Status.DONE)
                self._filter()
                rows.exit_if(job.data_rows == 0)
                job.times += 8
                job.inputs += 8 * self.run.plan.size
                job.row_results += ROW_RESULT.itemsize
                job.started.set(0)
                job.finished.set(0)
            k.leave(job.status)

    @subroutine()
    def _filter(self) -> None:
        """Emit code that turns the log weights into weights, reports on the row, and resamples if rows are left."""
        k, job = self.k, self.run.job
        weights, result = k.outside("samples", job.samples), k.outside("row results", job.row_results)
        highest = k.variable(-math.inf)
        with k.range(0, job.runs) as particle:
            weight = weights[particle]
            highest.set(((weight > highest) | (weight != weight)).select(weight, highest))
        with k.when(~(abs(highest) < math.inf)):
            result[0] = highest
            job.data_rows.set(0)
            k.leave()
        total, squares = k.variable(0.0), k.variable(0.0)
        with k.range(0, job.runs) as particle:
            weights[particle] = weight = exp(weights[particle] - highest)
            total += weight
            squares += weight * weight
        result[0], result[1] = highest + log(total / job.runs.to(REAL)), total * total / squares
        job.data_rows -= 1
        with k.when(job.data_rows > 0):
            self._resample(weights, total.get())

    def _resample(self, weights: Array, total: Value) -> None:
        """Emit systematic resampling: evenly spaced points, with one random offset, each pick a final state."""
        k, job, layout = self.k, self.run.job, StateLayout.of(self.run.plan)
        length = layout.first_delay + layout.slot_width * job.queue_capacity
        initial, final = k.outside("states", job.initial_states), k.outside("states", job.final_states)
        random = Generator(k, [k.variable(0) for _ in range(WORDS)])
        # No particle has a negative number, and each series has a first run of its own.
        random.seed(job.seed ^ scramble(job.first_run.get()), -job.data_rows)
        offset, spacing = random.uniform(), total / job.runs.to(REAL)
        passed, ancestor, cumulative = k.variable(0), k.variable(0), k.variable(0.0)
        with k.range(0, job.runs) as particle:
            with k.loop() as search:
                search.exit_if((cumulative > (particle.to(REAL) + offset) * spacing) | (passed == job.runs))
                cumulative += weights[passed]
                ancestor.set((weights[passed] > 0).select(passed, ancestor))
                passed += 1
            with k.range(0, length) as number:
                initial[particle * length + number] = final[ancestor * length + number]
        self.run.spend(job.runs * (10 + length))
