"""The `Simulator`: a compiled model, ready to run."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypedDict, Unpack

from numpy.typing import ArrayLike

from rxn.compiler.methods.choice import WELL_MIXED, choose
from rxn.dsl.errors import Diagnostic, warn
from rxn.dsl.formats import read_source
from rxn.dsl.model.model import Model
from rxn.runtime.execution.cluster import as_executor
from rxn.runtime.execution.ensemble import Ensemble, Progress
from rxn.runtime.execution.inputs import Inputs
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.remote import RemoteEnsemble
from rxn.runtime.execution.request import make_request, refuse_unknown
from rxn.runtime.program import Program
from rxn.runtime.results import datasets, summaries
from rxn.runtime.storage import archive

if TYPE_CHECKING:
    import xarray


class RunOptions(TypedDict, total=False):
    points: int | None
    times: ArrayLike | None
    runs: int | None
    seed: int | None
    set: Mapping[str, object] | None
    record: Iterable[str] | None
    threads: int | None
    max_firings: int | None
    executor: Any


class Simulator:
    """Make one with `rxn.compile` or `Simulator.load`. It pickles, and threads may share it."""

    def __init__(self, _archive: archive.Archive, _model: Model | None = None) -> None:
        self._archive = _archive
        model = _model or read_source(_archive.source)
        self._program = Program(choose(model, _archive.method, _archive.options), _archive.code)
        self._inputs = Inputs(self._program.plan)

    @property
    def model(self) -> Model:
        return self._program.plan.model

    @property
    def method(self) -> str:
        """The method that runs, which for `auto` is the one chosen."""
        return self._program.choice.method.name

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
        return datasets.trajectories(self._ensemble(until=until, **options))

    def summary(self, until: float | None = None, **options: Unpack[RunOptions]) -> xarray.Dataset:
        """As `run`, in constant memory, with the dimension `stat` (mean, sd, min, max) in place of `run`."""
        ensemble = self._ensemble(until=until, **options)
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
        from rxn.runtime.results.sweeps import sweep

        return sweep(self, over, summary, until=until, **options)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a `.rxnc` file, with machine code for this CPU."""
        kernels = self._program.all_kernels()
        archive.write(Path(path), replace(self._archive, code={kernel.key: kernel.code for kernel in kernels}))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Simulator:
        """Open a `.rxnc` file. It holds native code: trust it as you would a program."""
        simulator = cls(open_archive(Path(path)))
        simulator._program.all_kernels()
        return simulator

    def _ensemble(self, progress: Progress | None = None, executor: Any = None, **options: Any) -> Ensemble:
        refuse_unknown(options, ["until", *RunOptions.__annotations__])
        recipe = Recipe(self._archive.source, self._archive.method, self._archive.options)
        arguments = (self._program, self._inputs, make_request(self._inputs, **options), progress, recipe)
        return Ensemble(*arguments) if (pool := as_executor(executor)) is None else RemoteEnsemble(*arguments, pool)

    def __reduce__(self) -> tuple[Any, ...]:
        return Simulator, (self._archive,)

    def __repr__(self) -> str:
        return f"<Simulator of {self.model.name!r} by {self.method}>"


def open_archive(path: Path) -> archive.Archive:
    stored = archive.read(path)
    if stored.current_source():
        message = f"{stored.origin} has changed since {path} was compiled, and the older model is used"
        warn([Diagnostic(message, hint="compile it again", severity="warning")])
    return stored


def compile_model(model: Model, method: str | None, options: Mapping[str, object]) -> Simulator:
    origin = Path(model.source.name).absolute() if os.path.isfile(model.source.name) else None
    if method is None:
        method = "auto" if options.get(WELL_MIXED) else model.defaults.method or "auto"
    return Simulator(archive.Archive(model.source, method, dict(options), {}, origin), model)
