"""The reaction rate equations, and in space their mean field.

`rxn.runtime.execution.ode` does the stepping, in the kernel's pauses, through more entry points that read the run's
state. Samples, events and faults remain the driver's.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from rxn.compiler.driver.run import Method, Run
from rxn.compiler.ir import INT, Value
from rxn.compiler.ir.elementary import next_up
from rxn.compiler.methods.jacobian import Jacobian
from rxn.compiler.methods.ode.pieces import law_pieces, trigger_pieces

RATES, SLOPES = "rxn_rates", "rxn_slopes"
TRIGGER_PIECES, LAW_PIECES = "rxn_trigger_pieces", "rxn_law_pieces"
"""Each fills the array of its own name: as [voxel][species], [voxel][slope], [piece] and [voxel][piece]."""
FLUXES, RESTART = "ode fluxes", "ode restart"


class Ode(Method):
    def __init__(self, run: Run, **solver_options: object) -> None:
        super().__init__(run)
        self._restart = self.k.scalar(RESTART, np.int64)
        self._write_rates()
        self._write_slopes()
        self._write_pieces()

    def start(self) -> None:
        pass

    def changed(self, variable: Value) -> None:
        pass

    def resume(self) -> None:
        self._restart.set(1)

    def advance(self) -> None:
        run = self.run
        run.next.set((run.time >= run.horizon).select(next_up(run.time), run.time))
        run.job.budget.set((run.time >= run.horizon).select(run.job.budget, 0))

    @contextmanager
    def _entry(self, name: str) -> Iterator[None]:
        with self.k.function(name, INT):
            if self.run.field:
                self.run.field.recount(True)
            yield
            self.k.leave(0)

    def _write_rates(self) -> None:
        """Of the reactions alone. Diffusion is a constant sparse matrix."""
        k, run, plan = self.k, self.run, self.plan
        rates, fluxes = k.array(RATES, plan.voxels * plan.counts), k.array(FLUXES, plan.voxels * len(plan.channels))
        laws = run.expressions("fluxes", [channel.propensity for channel in plan.channels])
        changes = k.lists("changes", [channel.change for channel in plan.channels], fields=2)
        with self._entry(RATES), run.everywhere():
            first = run.voxel * plan.counts
            with k.range(0, plan.counts) as species:
                rates[first + species] = 0.0
            with k.range(0, len(plan.channels)) as channel:
                flux = fluxes[run.voxel * len(plan.channels) + channel] = laws.value(channel)
                with changes.each(channel) as (species, by):
                    rates[first + species] += flux * by

    def _write_slopes(self) -> None:
        k, run, slopes = self.k, self.run, Jacobian(self.run)
        values = k.array(SLOPES, self.plan.voxels * len(slopes.entries))
        with self._entry(SLOPES), run.everywhere(), k.range(0, len(slopes.entries)) as entry:
            values[run.voxel * len(slopes.entries) + entry] = slopes.value(entry)

    def _write_pieces(self) -> None:
        k, run, of_triggers, of_laws = self.k, self.run, trigger_pieces(self.plan), law_pieces(self.plan)
        table, values = run.expressions("trigger pieces", of_triggers), k.array(TRIGGER_PIECES, len(of_triggers))
        with self._entry(TRIGGER_PIECES), k.range(0, len(of_triggers)) as piece:
            values[piece] = table.value(piece)
        table, values = run.expressions("law pieces", of_laws), k.array(LAW_PIECES, self.plan.voxels * len(of_laws))
        with self._entry(LAW_PIECES), run.everywhere(), k.range(0, len(of_laws)) as piece:
            values[run.voxel * len(of_laws) + piece] = table.value(piece)
