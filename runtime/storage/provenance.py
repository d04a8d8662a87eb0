"""The provenance of a stored result: the model, options and command that repeat it."""

import base64
import hashlib
import json
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rxn.compiler.methods.choice import STATS, WELL_MIXED
from rxn.dsl.formats import read_source, readable_source
from rxn.dsl.language.printer import name_text, number_text
from rxn.dsl.model.inputs import TimeSeries
from rxn.dsl.source import Source
from rxn.runtime.arguments.request import NO_LIMIT, Request, make_request
from rxn.runtime.execution.ensemble import Ensemble
from rxn.runtime.execution.recipe import Recipe
from rxn.runtime.execution.states import Origin


def provenance(ensemble: Ensemble, flags: Sequence[str] = (), verb: str = "run") -> dict[str, str]:
    """Return the attributes that repeat a result.

    `flags` are the command's flags that the ensemble does not know of.
    """
    recipe = _recipe(ensemble)
    source = readable_source(recipe.model)
    attached = {name: base64.b64encode(content).decode() for name, content in source.attachments}
    loading = {"define": dict(source.define), "scale": source.scale} | ({"backward": True} if source.backward else {})
    found = {
        "model_file": Path(source.name).name,
        "model_format": source.format,
        "model_text": source.text,
        "options": json.dumps({"load": loading, "compile": compiling(recipe), "run": running(ensemble.request)}),
        "command": shlex.join(["rxn", verb, *_arguments(ensemble, source), *flags]),
    }
    return found | ({"model_attachments": json.dumps(attached)} if attached else {})


def stored_recipe(attributes: Mapping[str, Any]) -> Recipe:
    """Return the model, method and options that a stored result's attributes describe."""
    options, attached = json.loads(attributes["options"]), json.loads(attributes.get("model_attachments", "{}"))
    source = Source(
        attributes["model_file"],
        attributes["model_text"],
        attributes["model_format"],
        tuple(options["load"]["define"].items()),
        options["load"]["scale"],
        tuple((name, base64.b64decode(text)) for name, text in attached.items()),
        options["load"].get("backward", False),
    )
    return Recipe(read_source(source), options["compile"].pop("method"), options["compile"])


def compiling(recipe: Recipe) -> dict[str, Any]:
    """Return the arguments of `rxn.compile` that give this simulator."""
    return {"method": recipe.method, **dict(sorted(recipe.options.items()))}


def running(request: Request) -> dict[str, Any]:
    """Return the arguments of `Simulator.run` that affect the result."""
    return {
        "times": request.times.tolist(),
        "runs": request.runs,
        "seed": request.seed,
        "set": {name: _plain(value) for name, value in sorted(request.settings.items())},
        "record": list(request.columns),
        "max_firings": None if request.max_firings == NO_LIMIT else request.max_firings,
        **({} if request.origin.is_default else {"start": _described(request.origin)}),
        **({"keep_state": True} if request.keeps_state else {}),
    }


def _described(origin: Origin) -> object:
    """Return the time of a fresh start, or else what identifies the saved state."""
    if not origin.states:
        return origin.time
    earlier = [{name: _plain(value) for name, value in stage.items()} for stage in origin.settings]
    return {"file": origin.file, "sha256": hashlib.sha256(origin.states.rows.tobytes()).hexdigest(), "set": earlier}


def _plain(setting: Any) -> Any:
    """Return a value of `set` as lists and numbers, which `set` takes back."""
    return np.asarray((setting.times, setting.values) if isinstance(setting, TimeSeries) else setting).tolist()


def _word(setting: Any) -> str:
    """Return a value of `set` as `--set` takes it, or an empty string if it takes no such value."""
    if isinstance(setting, TimeSeries):
        return setting.path or (str(setting.values[0]) if len(setting.values) == 1 else "")
    return "" if np.ndim(setting) else str(setting)


def _recipe(ensemble: Ensemble) -> Recipe:
    assert ensemble.recipe, "only a Simulator's own ensembles can be repeated"
    return ensemble.recipe


def _arguments(ensemble: Ensemble, source: Source) -> list[str]:
    recipe, request = _recipe(ensemble), ensemble.request
    options, switches = recipe.options, (WELL_MIXED, STATS)
    words = [Path(source.name).name, "--method", recipe.method, "--until", number_text(request.times[-1])]
    words += ["--points", str(len(request.times)), "--runs", str(request.runs), "--seed", str(request.seed)]
    words += [f"--{name.replace('_', '-')}" for name in switches if options.get(name) in (True, "true")]
    words += [] if request.origin.is_default else ["--start", request.origin.file or number_text(request.origin.time)]
    words += ["--keep-state"] * request.keeps_state
    named = {
        "--option": {name: str(value) for name, value in sorted(options.items()) if name not in switches},
        "--define": {name: value if isinstance(value, str) else number_text(value) for name, value in source.define},
        "--set": {name: text for name, value in sorted(request.settings.items()) if (text := _word(value))},
    }
    words += [word for flag, pairs in named.items() for pair in pairs.items() for word in (flag, "=".join(pair))]
    words += ["--scale", number_text(source.scale)] if source.scale else []
    words += ["--backward"] * source.backward
    if list(request.columns) != list(make_request(ensemble.inputs, times=[0], runs=1).columns):
        words += ["--record", ",".join(map(name_text, request.columns))] if request.columns else []
    return words + (["--max-firings", str(request.max_firings)] if request.max_firings < NO_LIMIT else [])
