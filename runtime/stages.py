"""Experiments in stages: reads the argument `start`, and plans for kernels that can start anywhere."""

from __future__ import annotations

import math
import os
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rxn.compiler.estimators.observables import MethodRequest
from rxn.compiler.methods.choice import Choice, choose
from rxn.dsl.errors import UsageError
from rxn.dsl.model.model import Model
from rxn.runtime.execution.states import Origin
from rxn.runtime.storage.kept_state import read_state
from rxn.runtime.storage.store import fetch

if TYPE_CHECKING:
    import xarray


def with_states(choice: Choice, requested: MethodRequest) -> Choice:
    """Return the choice for a kernel that saves and restores states, which is also how it starts at another time."""
    return replace(choice, plan=choice.plan.with_states())


def with_negative_times(choice: Choice, requested: MethodRequest) -> Choice:
    """Return `with_states` of a plan whose bounds over time hold before 0 as well."""
    if choice.plan.window:
        choice = choose(choice.given or choice.plan.model, *requested, negative_times=True)
    return with_states(choice, requested)


def read_start(start: object, model: Model) -> Origin:
    """Return the origin that `start` gives: a time, a result with its state, or the path of such a result."""
    if start is None:
        return Origin()
    if isinstance(start, Origin):
        return start
    if isinstance(start, Real) and not isinstance(start, bool) and math.isfinite(start):
        return Origin(time := float(start) + 0.0, time)
    if isinstance(start, str | os.PathLike):
        with fetch(Path(start)) as stored:
            return replace(_origin_in(stored, model, str(start)), file=Path(start).name)
    import xarray  # slow to import

    if not isinstance(start, xarray.Dataset):
        given = repr(start) if np.isscalar(start) else f"a {type(start).__name__}"
        raise UsageError(f"start must be a finite time, or a whole result that keeps its state, not {given}")
    return _origin_in(start, model, "the result")


def _origin_in(result: xarray.Dataset, model: Model, name: str) -> Origin:
    """Return the states of the runs that a result has, which may be a selection of those that it was made with."""
    origin, run = read_state(result.attrs, model, name), "run"
    assert origin.states
    while run in model.declarations:
        run += "_"
    if run in result.coords:
        numbers = np.atleast_1d(result[run].values)
        if not len(numbers) or numbers.dtype.kind not in "iu" or not 0 <= numbers.min() <= numbers.max() < origin.runs:
            raise UsageError(f"{name} must have some of the runs that it was made with, under their own numbers")
        origin = origin.of_runs(numbers)
    if "time" in result.coords and (last := np.ravel(result["time"])[-1:]).tolist() != [origin.time]:
        raise UsageError(f"{name} keeps the state at time {origin.time:g}, but its samples end at {last.max():g}")
    if run in result.coords and "time" in result.dims:
        _refuse_edits(result.isel(time=-1), origin, run, name)
    return origin


def _refuse_edits(final: xarray.Dataset, origin: Origin, run: str, name: str) -> None:
    """Refuse last samples that differ from the state, since the runs would not go on from what the user sees."""
    assert origin.states
    if origin.states.layout.semantics != "discrete" or origin.states.layout.voxels > 1:
        return
    for species, counts in zip(origin.states.layout.species, origin.states.counts.T, strict=True):
        if species in final and set(final[species].dims) <= {run} and (final[species].values != counts).any():
            raise UsageError(
                f"'{species}' in {name} is not that of its state, as after editing or joining results; "
                "change a count with --set (set= in Python)"
            )
