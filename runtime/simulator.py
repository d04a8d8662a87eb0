"""The `Simulator`: a compiled model, ready to run."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from numpy.typing import ArrayLike

from rxn.dsl.errors import Diagnostic, warn
from rxn.dsl.model.model import Model
from rxn.runtime.compiled_model import CompiledModel, new_archive
from rxn.runtime.execution.request import RunOptions
from rxn.runtime.results import datasets, summaries, sweeps
from rxn.runtime.storage import archive

if TYPE_CHECKING:
    import xarray


class Simulator:
    """Make one with `rxn.compile` or `Simulator.load`. It pickles, and threads may share it."""

    def __init__(self, _archive: archive.Archive, _model: Model | None = None) -> None:
        self._compiled = CompiledModel(_archive, _model)

    @property
    def model(self) -> Model:
        return self._compiled.model

    @property
    def method(self) -> str:
        """The method that runs, which for `auto` is the one chosen."""
        return self._compiled.method

    def run(self, until: float | None = None, **options: Unpack[RunOptions]) -> xarray.Dataset:
        """Trajectories: one variable for each recorded name, with the dimensions `run` and `time`.

        Args:
            until: the last sample time. This, `points` and `runs` default to the model's `simulate` line.
            points: evenly spaced sample times, counting both ends; 101 by default.
            times: any rising sample times, in place of `until` and `points`.
            runs: 1 by default.
            seed: run i depends on this and i alone. With none, one is drawn and kept in `attrs`.
            set: parameters and initial counts, each a number, an array with one entry a run, or text like "5 [nM]".
            record: species, observables and parameters; by default all species and observables.
            threads: all cores by default.
            max_firings: a run that needs more is an error.
            executor: a Dask client or a `concurrent.futures` executor to do the runs. The result is the same.
        """
        return datasets.trajectories(self._compiled.ensemble(until=until, **options))

    def summary(self, until: float | None = None, **options: Unpack[RunOptions]) -> xarray.Dataset:
        """As `run`, in constant memory, with the dimension `stat` (mean, sd, min, max) in place of `run`."""
        ensemble = self._compiled.ensemble(until=until, **options)
        return summaries.summarise(ensemble).dataset(ensemble)

    def sweep(
        self,
        over: Mapping[str, ArrayLike],
        until: float | None = None,
        *,
        summary: bool = False,
        **options: Unpack[RunOptions],
    ) -> xarray.Dataset:
        """As `run`, or `summary`, at every combination of the values in `over`, with one more dimension a name."""
        return sweeps.sweep(self._compiled, over, summary, until=until, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.rxnc` file, with machine code for this CPU."""
        self._compiled.save(Path(path))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Simulator:
        """Open a `.rxnc` file. It holds native code: trust it as you would a program."""
        simulator = cls(open_archive(Path(path)))
        simulator._compiled.program.all_kernels()
        return simulator

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulator, (self._compiled.archive, self._compiled.recipe.model)

    def __repr__(self) -> str:
        return f"<Simulator of {self.model.name!r} by {self.method}>"


def open_archive(path: Path) -> archive.Archive:
    stored = archive.read(path)
    if stored.current_source():
        message = f"{stored.origin} has changed since {path} was compiled, and the older model is used"
        warn([Diagnostic(message, hint="compile it again", severity="warning")])
    return stored


def compile_model(model: Model, method: str | None, options: Mapping[str, object]) -> Simulator:
    """Return a simulator whose kernels are compiled when they are first needed."""
    return Simulator(new_archive(model, method, options), model)


def compiled_model(simulator: Simulator) -> CompiledModel:
    """Return the compiled model behind a simulator, which is no part of the public interface."""
    return simulator._compiled
