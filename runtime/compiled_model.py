"""The compiled model behind a `Simulator`, which the commands and the analyses use directly."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from rxn.compiler import cpu_levels, pipeline
from rxn.compiler.methods.choice import WELL_MIXED
from rxn.dsl.errors import warn
from rxn.dsl.formats import able_to_record, exact_source, read_source
from rxn.dsl.model.checks.validation import validate
from rxn.dsl.model.model import Model
from rxn.dsl.model.space import Lattice
from rxn.runtime import stages
from rxn.runtime.arguments.inputs import Inputs
from rxn.runtime.arguments.request import RunOptions, make_request, refuse_unknown
from rxn.runtime.execution.cluster import as_executor
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.remote import RemoteEnsemble
from rxn.runtime.execution.scheduler import Progress
from rxn.runtime.memory import require_memory
from rxn.runtime.program import Program
from rxn.runtime.storage import archive
from rxn.runtime.storage.archive import Archive


class CompiledModel:
    """A program, its inputs, and what it was compiled from. Kernels are compiled when they are first needed."""

    def __init__(self, stored: Archive, model: Model | None = None) -> None:
        """Plan `model`, or by default the archive's own, for the archive's method and options."""
        self.archive = stored
        self.recipe = Recipe(model or read_source(stored.source), stored.method, stored.options, cpu=stored.cpu)
        _require_room_for_space(self.recipe.model)
        choice = pipeline.plan(self.recipe.model, stored.method, stored.options)
        self.program = Program(choice, stored.code, stored.cpu)
        self.inputs = Inputs(self.program.plan)
        warn(self.program.choice.warnings)

    @classmethod
    def from_model(
        cls, model: Model, method: str | None, options: Mapping[str, object], cpu: str | None = None
    ) -> Self:
        """Plan `model` for `method`, which defaults to the model's own, or to `auto`."""
        return cls(new_archive(model, method, options, cpu), model)

    @property
    def model(self) -> Model:
        """The model as it is simulated. `recipe.model` is the model as given, before `well_mixed` or `ode` read it."""
        return self.program.choice.uncounted or self.program.plan.model

    @property
    def method(self) -> str:
        """The name of the method that runs, which for `auto` is the one chosen."""
        return self.program.choice.method.name

    def ensemble(
        self, progress: Progress | None = None, executor: Any = None, start: Any = None, **options: Any
    ) -> Ensemble:
        """Check the arguments of `Simulator.run`, and return the ensemble that they ask for, not yet simulated."""
        refuse_unknown(options, ["until", *RunOptions.__annotations__])
        origin = stages.read_start(start, self.recipe.model)
        program, inputs, recipe = self.program, self.inputs, self.recipe
        if isinstance(record := options.get("record"), Iterable):
            options["record"] = [record] if isinstance(record, str) else list(record)
            if (model := able_to_record(recipe.model, options["record"])) is not recipe.model:
                recipe = replace(recipe, model=model)
        if options.get("keep_state") or not origin.is_default:
            recipe = replace(recipe, rewrite=stages.with_negative_times if origin.time < 0 else stages.with_states)
        if recipe is not self.recipe:
            program, inputs, _ = recipe.prepared()
        arguments = (program, inputs, make_request(inputs, origin=origin, **options), progress, recipe)
        return Ensemble(*arguments) if (pool := as_executor(executor)) is None else RemoteEnsemble(*arguments, pool)

    def save(self, path: Path) -> None:
        """Write a `.rxnc` file, with the machine code of every kernel."""
        archive.write(path, replace(self.archive, code=self.program.all_code(), cpu=self.program.cpu))


def new_archive(model: Model, method: str | None, options: Mapping[str, object], cpu: str | None = None) -> Archive:
    """Return an archive of `model` that has no machine code yet. `method` defaults to the model's own, or `auto`."""
    warn(validate(model))
    origin = Path(model.source.name).absolute() if os.path.isfile(model.source.name) else None
    if method is None:
        method = "auto" if options.get(WELL_MIXED) else model.defaults.method or "auto"
    return Archive(exact_source(model), method, dict(options), {}, origin, cpu_levels.requested(cpu))


def _require_room_for_space(model: Model) -> None:
    if model.space and isinstance(grid := model.space.grid, Lattice):
        voxels = math.prod(grid.shape)
        # The least that planning holds at once: centres, neighbours and jumps, with their copies.
        axes = sum(size > 1 for size in grid.shape)
        require_memory(voxels * (24 + 32 * axes), f"a lattice of {voxels:,} voxels", "use a larger spacing")
