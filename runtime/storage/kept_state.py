"""The final state of a result's runs, as the text of one attribute, which then goes wherever the result does.

The text is a NumPy archive in base 64. It holds the rows that `abi.StateLayout` describes, each value that was set, and
a header in JSON. Later releases read it, so a change to any of them needs a new version.
"""

import base64
import io
import json
import zipfile
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from rxn.compiler.abi import StateLayout
from rxn.dsl.errors import Error, error_at
from rxn.dsl.model.inputs import TimeSeries
from rxn.dsl.model.model import Defaults, Model
from rxn.runtime.execution.states import Origin, States

FORMAT_VERSION = 1
STATE_KEY, VERSION_KEY = "state", "state_format_version"


def state_attributes(origin: Origin, model: Model) -> dict[str, Any]:
    """Return the attributes from which `read_state` makes `origin` again."""
    assert origin.states
    header = {"time": origin.time, "first_time": origin.first_time, "layout": asdict(origin.states.layout)}
    header |= {"model": [model.sha256, _content_sha256(model)], "set": [list(stage) for stage in origin.settings]}
    values = (_as_array(value) for stage in origin.settings for value in stage.values())
    arrays = {"header": json.dumps(header), "rows": origin.states.rows} | {f"set{n}": v for n, v in enumerate(values)}
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, np.asarray(array), allow_pickle=False)
    return {STATE_KEY: base64.b64encode(file.getbuffer()).decode(), VERSION_KEY: FORMAT_VERSION}


def read_state(attributes: Any, model: Model, name: str) -> Origin:
    """Return the state in the attributes of the result called `name`, which must be a result of `model`."""
    if STATE_KEY not in attributes:
        raise Error(f"{name} holds no state to start from; make it with --keep-state (keep_state=True in Python)")
    if (version := attributes.get(VERSION_KEY)) != FORMAT_VERSION:
        raise Error(f"the state in {name} has format version {version}, and this rxn reads {FORMAT_VERSION}")
    try:
        with np.load(io.BytesIO(base64.b64decode(attributes[STATE_KEY])), allow_pickle=False) as archive:
            header, rows = json.loads(archive["header"].item()), archive["rows"]
            values = (archive[f"set{n}"] for n in range(len(archive) - 2))
            settings = tuple({each: _as_setting(next(values)) for each in stage} for stage in header["set"])
        layout = StateLayout(**{field: _tuples(value) for field, value in header["layout"].items()})
    except Exception as error:  # base64, zipfile, NumPy and json raise many kinds of error for bad input
        raise Error(f"the state in {name} is damaged ({error})") from None
    if model.sha256 != header["model"][0] and _content_sha256(model) != header["model"][1]:
        hint = "stages share one model; change its values with --set (set= in Python)"
        raise error_at(None, f"the state in {name} is that of another model", hint)
    return Origin(header["time"], header["first_time"], States(layout, rows), settings)


def _content_sha256(model: Model) -> str:
    """Return a hash that comments, the layout of the text and the `simulate` line do not change."""
    return replace(model, defaults=Defaults(points=0)).sha256  # no file has 0 points, so this counts as an edit


def _as_array(setting: Any) -> Any:
    """Return a value of `set` as an array, which has two dimensions only for the table of an input."""
    return np.stack([setting.times, setting.values]) if isinstance(setting, TimeSeries) else setting


def _as_setting(array: Any) -> Any:
    return TimeSeries(*array) if array.ndim == 2 else array[()]


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
