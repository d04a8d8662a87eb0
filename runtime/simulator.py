"""The `Simulator`: a compiled model, ready to run."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from numpy.typing import ArrayLike

from rxn.dsl.errors import Diagnostic, UsageError, warn
from rxn.dsl.model.model import Model
from rxn.runtime.arguments.request import RunOptions
from rxn.runtime.compiled_model import CompiledModel, new_archive
from rxn.runtime.results import datasets, summaries, sweeps
from rxn.runtime.storage import archive
from rxn.runtime.streaming import firings

if TYPE_CHECKING:
    import xarray


class Simulator:
    """A model compiled for one method, ready to run.

    Make one with `rxn.compile` or `Simulator.load`. A simulator can be pickled, and several threads may use it at once.

    Example:
        >>> sim = rxn.compile(rxn.parse("species X = 20; X -> 0 @ 1"), "direct")
        >>> sim.run(until=100, points=2, seed=1)["X"].values.tolist()
        [[20, 0]]
    """

    def __init__(self, _archive: archive.Archive, _model: Model | None = None) -> None:
        self._compiled = CompiledModel(_archive, _model)

    @property
    def model(self) -> Model:
        """The `Model` that is simulated.

        Example:
            >>> rxn.compile(rxn.parse("model decay; species X = 20; X -> 0 @ 1")).model.name
            'decay'
        """
        return self._compiled.model

    @property
    def method(self) -> str:
        """The name of the method that runs. If `auto` was asked for, this is the method that it chose.

        Example:
            >>> rxn.compile(rxn.parse("species X = 20; X -> 0 @ 1"), "direct").method
            'direct'
        """
        return self._compiled.method

    def run(
        self, until: float | None = None, *, every_firing: bool = False, **options: Unpack[RunOptions]
    ) -> xarray.Dataset:
        """Simulate the model, and return every trajectory.

        Args:
            until: the last sample time. This, `points` and `runs` default to the model's `simulate` line.
            every_firing: whether to return a row for each firing of an exact method, in place of samples. The dataset
                then has the one dimension `firing`, with each firing's `run`, `time` and `reaction`, and the recorded
                values after it.
            options: any of the keywords below.
            points: the number of evenly spaced sample times, counting both ends; 101 by default.
            times: any rising sample times, in place of `until` and `points`.
            runs: the number of trajectories; 1 by default.
            seed: a whole number. Run i depends on the seed and i alone. By default one is drawn, and kept in `attrs`.
            set: new values of parameters and initial counts, by name. Each is a number, an array with one entry for
                each run, or text with a unit, such as "5 [nM]". An input takes a pair `(times, values)`, a file, a
                DataFrame or one number.
            record: the species, observables and parameters to record; by default all species and observables.
            threads: the number of threads; by default one for each core. The result is the same for any number.
            max_firings: the most firings that a run may take before it fails; by default there is no limit.
            executor: a Dask client or a `concurrent.futures` executor to do the runs. The result is the same.
            start: the time at which the clock starts; 0 by default. Or a result that keeps its state, or that result's
                file: each of its runs then goes on from where it ended, with the values that were set for it.
            keep_state: whether to keep the whole final state of each run in `attrs`, for a later `start`.

        Returns:
            A dataset with one variable for each recorded name, over the dimensions `run` and `time`, and those of
            space if the model has any. Its `attrs` hold the method, the seed and the number of firings.

        Raises:
            ModelError: `set` or `record` names something that the model lacks, or an initial value is impossible.
            SimulationError: a run fails, the result does not fit in memory, or the cluster fails.
            UsageError: an argument is wrong.

        Example:
            >>> sim = rxn.compile(rxn.parse("param k = 1; species X = 20; X -> 0 @ k"))
            >>> data = sim.run(until=100, points=3, runs=2, seed=1, set={"k": [0, 1]})
            >>> data["X"].dims, data["X"].values.tolist()
            (('run', 'time'), [[20, 20, 20], [20, 0, 0]])
        """
        if not every_firing:
            return datasets.trajectories(self._compiled.ensemble(until=until, **options))
        if clashes := [name for name in ("executor", "keep_state") if options.get(name)]:
            raise UsageError(f"every_firing does not go with {clashes[0]}")
        if self.model.space and options.get("record") is None:
            options["record"] = []
        return firings.every_firing(self._compiled.ensemble(until=until, **options))

    def summary(self, until: float | None = None, **options: Unpack[RunOptions]) -> xarray.Dataset:
        """Simulate the model, and return statistics over the runs. Memory does not grow with their number.

        Args:
            until: the last sample time; by default that of the model's `simulate` line.
            options: the keywords of `run`.

        Returns:
            A dataset like that of `run`, with the dimension `stat` (mean, sd, min, max) in place of `run`.

        Raises:
            ModelError: `set` or `record` names something that the model lacks, or an initial value is impossible.
            SimulationError: a run or the cluster fails.
            UsageError: an argument is wrong.

        Example:
            >>> sim = rxn.compile(rxn.parse("species X; 0 -> X @ 9"))
            >>> final = sim.summary(until=1, runs=2000, seed=1)["X"].sel(time=1)
            >>> round(final.sel(stat="mean").item()), round(final.sel(stat="sd").item())
            (9, 3)
        """
        ensemble = self._compiled.ensemble(until=until, **options)
        summary = summaries.summarise(ensemble)
        summary.warn_of_unstopped(ensemble)
        return summary.dataset(ensemble)

    def sweep(
        self,
        over: Mapping[str, ArrayLike],
        until: float | None = None,
        *,
        summary: bool = False,
        **options: Unpack[RunOptions],
    ) -> xarray.Dataset:
        """Simulate the model at every combination of some values, with the same seed at each.

        Args:
            over: the list of values to take, for each parameter or initial count that is swept.
            until: the last sample time; by default that of the model's `simulate` line.
            summary: whether to return statistics over the runs, as `summary` does, in place of the trajectories.
            options: the keywords of `run`, but for `keep_state`.

        Returns:
            A dataset like that of `run` or `summary`, with one more dimension for each name in `over`. The dimension
            has a trailing underscore if the name is a species or is recorded.

        Raises:
            ModelError: a name is not one that can be set or recorded, or an initial value is impossible.
            SimulationError: a run fails, the result does not fit in memory, or the cluster fails.
            UsageError: an argument is wrong, a value is repeated, or a name is both swept and set.

        Example:
            >>> sim = rxn.compile(rxn.parse("param k = 1; species X = 20; X -> 0 @ k"))
            >>> data = sim.sweep({"k": [0, 1, 2]}, until=100, seed=1)
            >>> data["X"].dims, data["X"].sel(run=0, time=100).values.tolist()
            (('k', 'run', 'time'), [20, 0, 0])
        """
        return sweeps.Sweep(self._compiled, over, summary, until=until, **options).dataset()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, its method and its machine code to a `.rxnc` file.

        Args:
            path: the file to write. An existing file is replaced only once the new one is complete.

        Raises:
            Error: the file cannot be written, or is the model's own file.

        Example:
            >>> rxn.compile(rxn.parse("species X = 20; X -> 0 @ 1"), "direct").save("decay.rxnc")
            >>> rxn.Simulator.load("decay.rxnc").method
            'direct'
        """
        self._compiled.save(Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Simulator:
        """Open a `.rxnc` file. The file holds native code, so trust it only as you would a program.

        Args:
            path: a file written by `save` or by `rxnc compile`.

        Returns:
            The simulator that was saved. If its machine code is for another CPU or release, it is compiled again.

        Raises:
            ModelError: the file is missing, damaged, or in a newer format.

        Example:
            >>> sim = rxn.compile(rxn.parse("species X = 20; X -> 0 @ 1"))
            >>> sim.save("decay.rxnc")
            >>> rxn.Simulator.load("decay.rxnc").run(until=1, seed=1).identical(sim.run(until=1, seed=1))
            True
        """
        simulator = cls(open_archive(Path(path)))
        simulator._compiled.program.prepare()
        return simulator

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulator, (self._compiled.archive, self._compiled.recipe.model)

    def __repr__(self) -> str:
        return f"<Simulator of {self.model.name!r} by {self.method}>"


def open_archive(path: Path) -> archive.Archive:
    """Read a `.rxnc` file, and warn if the model's own file has changed since it was compiled."""
    stored = archive.read(path)
    if stored.current_source():
        message = f"{stored.origin} has changed since {path} was compiled, and the older model is used"
        warn([Diagnostic(message, hint="compile it again", severity="warning")])
    return stored


def compile_model(model: Model, method: str | None, options: Mapping[str, object], cpu: str | None = None) -> Simulator:
    """Return a simulator whose kernels are compiled when they are first needed."""
    return Simulator(new_archive(model, method, options, cpu), model)


def compiled_model(simulator: Simulator) -> CompiledModel:
    """Return the compiled model behind a simulator, which is no part of the public interface."""
    return simulator._compiled
