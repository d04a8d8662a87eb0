"""The file of a fit: netCDF with the groups that ArviZ reads, and one more that holds the whole job as JSON."""

import json
import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from rxn.analysis.fitting.data import Data
from rxn.analysis.fitting.job import Job, Options
from rxn.analysis.fitting.likelihoods.likelihood import Effort, Tally
from rxn.analysis.fitting.priors import Prior
from rxn.analysis.fitting.problem import Problem
from rxn.analysis.fitting.results import report
from rxn.analysis.fitting.samplers.abc import Population
from rxn.analysis.fitting.samplers.metropolis import Chains
from rxn.analysis.fitting.samplers.mixture import Mixture
from rxn.analysis.fitting.samplers.pilot import Pilot
from rxn.dsl.errors import Error
from rxn.dsl.model import serialisation
from rxn.dsl.model.inputs import TimeSeries
from rxn.dsl.model.model import Model, as_read
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.files import replacing
from rxn.runtime.version import VERSION

FORMAT_VERSION = 1
"""The names of the fields of `_CLASSES` are part of the format."""
_VERSION_KEY, _JOB_GROUP = "rxn_fit_format", "rxn_job"
_CLASSES = {
    kind.__name__: kind
    for kind in (Job, Options, Problem, Data, Prior, Chains, Mixture, Effort, Pilot, Tally, Population, TimeSeries)
}


def write(job: Job, path: Path) -> None:
    """Write the job, and replace `path` only once the file is whole."""
    about = {"inference_library": "rxn", "inference_library_version": VERSION, _VERSION_KEY: FORMAT_VERSION}
    about |= {"estimator": job.estimator, "seed": str(job.options.seed), "model_sha256": job.problem.model.sha256}
    observed = job.problem.data.table(job.problem.data.observed)
    groups = {
        "posterior": report.posterior(job).assign_attrs(about),
        "sample_stats": report.sample_statistics(job),
        "observed_data": xarray.Dataset(
            {name: ("measurement", column.to_numpy()) for name, column in observed.items()}
        ),
        _JOB_GROUP: xarray.Dataset({"json": ("byte", np.frombuffer(json.dumps(plain(job)).encode(), np.uint8))}),
    }
    with replacing(path) as file, tempfile.TemporaryDirectory() as folder:
        whole = Path(folder, "fit.nc")
        xarray.Dataset(attrs=about).to_netcdf(whole, engine="h5netcdf")
        for group, dataset in groups.items():
            if dataset.data_vars:
                dataset = dataset.rename({name: str(name).replace("/", "%2F") for name in dataset.data_vars})
                encoding = {name: {"zlib": True} for name in ["json"] if group == _JOB_GROUP}
                dataset.to_netcdf(whole, "a", group=group, engine="h5netcdf", encoding=encoding)
        with whole.open("rb") as stream:
            shutil.copyfileobj(stream, file)


def read(path: Path) -> Job:
    if not path.is_file():
        raise Error(f"there is no file {path}")
    try:
        version = xarray.load_dataset(path, engine="h5netcdf").attrs[_VERSION_KEY]
        if version != FORMAT_VERSION:
            raise Error(f"{path} has format version {version}, and this rxn reads {FORMAT_VERSION}; upgrade rxn")
        stored = xarray.load_dataset(path, group=_JOB_GROUP, engine="h5netcdf")["json"].values
        job: Job = _built(json.loads(stored.tobytes()))
    except (OSError, KeyError, ValueError, TypeError):
        raise Error(f"{path} is not a fit that rxn wrote, or it is damaged") from None
    return job


def plain(value: Any) -> Any:
    """Return a part of a job as JSON data. A dictionary has one key, which says what it stands for."""
    if isinstance(value, Recipe):
        return {"Recipe": [serialisation.encode(value.model), value.model.is_edited, value.method, dict(value.options)]}
    if isinstance(value, np.ndarray):
        return {"array": [value.ravel().tolist(), value.dtype.name, value.shape]}
    if isinstance(value, Mapping):
        return {"mapping": {key: plain(each) for key, each in value.items()}}
    if type(value) in _CLASSES.values():
        names = [field.name for field in fields(value)] if is_dataclass(value) else value._fields
        return {type(value).__name__: {name: plain(getattr(value, name)) for name in names}}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    return value.item() if isinstance(value, np.generic) else value


def _built(data: Any) -> Any:
    if not isinstance(data, dict):
        return list(map(_built, data)) if isinstance(data, list) else data
    ((kind, content),) = data.items()
    if kind == "Recipe":
        model = serialisation.decode(content[0], Model)
        return Recipe(model if content[1] else as_read(model), *content[2:])
    if kind == "array":
        return np.array(content[0], content[1]).reshape(content[2])
    parts = {key: _built(each) for key, each in content.items()}
    return parts if kind == "mapping" else _CLASSES[kind](**parts)
