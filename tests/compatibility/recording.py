"""Describes a release's interface and results as JSON, and finds what a later release lacks of such a description.

It uses only what every release has, since it runs under the release that is recorded and under the one that is tested.
"""

import dataclasses
import inspect
import json
import re
from collections.abc import Mapping
from importlib import import_module
from importlib.resources import files
from numbers import Number
from pathlib import Path

import numpy as np
import typer.main
import xarray

import rxn

RELEASE = Path(__file__).with_name("v0_1_0")
_POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def recorded(name):
    """One of the release's JSON files."""
    return json.loads((RELEASE / f"{name}.json").read_text())


def lacking(old, new, path=""):
    """The entries of `old` that `new` lacks or has changed. Mappings may have gained keys; all else must be equal."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [f"{path} was {old!r} and is {new!r}"]
    found = [f"{path}/{key} is gone" for key in old if key not in new]
    return found + [each for key in old if key in new for each in lacking(old[key], new[key], f"{path}/{key}")]


def plain(value):
    """As JSON holds it. NaN becomes text, so that it equals itself."""
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    return "nan" if value != value else value


def contents(data):
    """All that a Dataset holds."""

    def described(variable):
        kind = variable.dtype.kind.replace("O", "U")  # text is of either kind
        return plain({"dims": variable.dims, "kind": kind, "values": variable.values, "attrs": variable.attrs})

    variables, coordinates = ({name: described(each) for name, each in part.items()} for part in (data, data.coords))
    return {"variables": variables, "coordinates": coordinates, "attrs": plain(data.attrs)}


def signature(function):
    """The kind, position and default of each argument."""
    found = {}
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.VAR_KEYWORD, each.VAR_POSITIONAL) or each.name.startswith("_"):
            continue  # the recorded program passes every keyword that `**options` takes
        found[each.name] = {"by keyword": each.kind != each.POSITIONAL_ONLY}
        found[each.name] |= {"position": position} if each.kind.name in _POSITIONAL else {}
        found[each.name] |= {} if each.default is each.empty else {"default": repr(each.default)}
    return found


def layout(value, like=None, seen=None):
    """The attributes, keys and kinds of value within `value`. The first item of a sequence stands for all.

    To record, give `seen`: the attributes that have been followed already, and are not followed again. To test, give
    `like`: the recorded layout, which is then all that is followed.
    """

    def within(parts):
        return {key: layout(parts[key], like and like[key], seen) for key in parts if like is None or key in like}

    if like == {} or value is None:
        return {}
    if isinstance(value, str | bytes | Number | np.generic | np.ndarray):
        return "text" if isinstance(value, str | bytes) else "array" if np.ndim(value) else "number"
    if isinstance(like, str):
        return type(value).__name__
    if isinstance(value, xarray.Dataset):
        variables = {name: list(variable.dims) for name, variable in value.variables.items()}
        return {"variables": variables, "attrs": {name: {} for name in value.attrs}}
    if callable(value):
        return {"()": signature(value)}
    if isinstance(value, Mapping):
        return within({f"[{key!r}]": each for key, each in value.items()})
    if isinstance(value, list | tuple | frozenset) and not hasattr(value, "_fields"):
        return within({"[0]": next(iter(value))} if value else {})
    if like is not None:
        return within({key: getattr(value, key[1:]) for key in like if hasattr(value, key[1:])})
    inherited = dir(tuple) if isinstance(value, tuple) else ()
    public = [name for name in dir(value) if not name.startswith("_") and name not in inherited]
    parts = {f".{name}": getattr(value, name) for name in public if (type(value), f".{name}") not in seen}
    seen |= {(type(value), key) for key, part in parts.items() if not _is_empty(part)}
    return within(parts)


def _is_empty(value):
    return value is None or (isinstance(value, tuple | Mapping) and not value)


def names():
    """The public functions and classes."""
    found = {}
    for name in rxn.__all__:
        value = getattr(rxn, name)
        found[name] = {"()": signature(value)} if inspect.isfunction(value) else {}
        if inspect.isclass(value):
            bases = [base.__name__ for base in value.__mro__ if base.__module__ == "builtins"]
            bases += [other for other in rxn.__all__ if getattr(rxn, other) in value.__mro__]
            found[name] = {"is a": {base: {} for base in bases}}
            found[name] |= {"()": signature(value)} if dataclasses.is_dataclass(value) else {}
    return found


def methods():
    return {
        method.name: {
            "exact": method.exact,
            "spatial": method.spatial,
            "options": {
                name: {"default": option.default, "choices": {each: {} for each in getattr(option, "choices", ())}}
                for name, option in method.options.items()
            },
        }
        for method in rxn.methods()
    }


def flags():
    """For each command, its flags, and its other arguments by position."""

    def described(command):
        found, position = {}, 0
        for each in command.params:
            facts = {"repeats": each.multiple or each.nargs == -1} | (
                {} if each.required else {"default": each.default}
            )
            if each.param_type_name == "argument":
                found[f"argument {(position := position + 1)}"] = facts
            else:
                found |= {flag: facts | {"is a switch": each.is_flag} for flag in (*each.opts, *each.secondary_opts)}
        return plain(found)

    found = {}
    for name in ("rxn", "rxnc"):
        group = typer.main.get_command(import_module(f"rxn.cli.{name}").app)
        found[name] = described(group)
        found |= {f"{name} {verb}": described(command) for verb, command in group.commands.items()}
    return found


def examples():
    return {
        name: {} for name in sorted(f.name for f in files("rxn.models").iterdir()) if name.endswith((".rxn", ".msh"))
    }


def c_interface(header):
    """The macros, return codes, fields and prototypes of the header of a C library named `gene`."""
    public = re.sub(r"/\*.*?\*/", "", header.partition("Nothing below is part of the interface")[0], flags=re.S)
    found = dict(re.findall(r"#define (GENE_\w+) (\d+)", public) + re.findall(r"(GENE_\w+) = (\d+)", public))
    for body, name in re.findall(r"typedef struct \{(.*?)\} (\w+);", public, re.S):
        fields = re.findall(r"(\w[\w *]*?) ?(\w*[a-z]);", body)
        found[name] = {field: [position, kind] for position, (kind, field) in enumerate(fields)}
    for result, name, arguments in re.findall(r"static inline ([\w *]+?) ?(gene_\w+)\((.*?)\);", public, re.S):
        found[name] = [result, *(" ".join(re.sub(r"\w+$", "", each).split()) for each in arguments.split(","))]
    return found


INTERFACE = {"names": names, "methods": methods, "flags": flags, "examples": examples}
