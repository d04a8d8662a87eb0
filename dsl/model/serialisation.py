"""Converts a model to flat JSON data and back.

The data has a table of `expressions`, each `[op, value, *rows of its operands]`, and a table of `sources`. So depth is
no limit, and a shared part is stored once. A tuple is a list, and any other compound value is `{its type: content}`.

The classes and their fields are found from the annotations of the root class, and a field at its default is left out.
A new field is therefore carried with no change here, and older data gives it its default. Renaming a class, a field or
a kind of leaf, or changing a default, changes the meaning of stored data and needs a new `FORMAT_VERSION`.
"""

import base64
import dataclasses
import math
from collections.abc import Callable
from enum import Enum
from functools import cache
from typing import Any, NamedTuple, TypeVar, get_args, get_type_hints

import numpy as np

from rxn.dsl.errors import ModelError, Position
from rxn.dsl.model.maths.expressions import Expr, fold
from rxn.dsl.source import Source

FORMAT, FORMAT_VERSION = "rxn-model", 1
T = TypeVar("T")


class Field(NamedTuple):
    """One stored field of a dataclass or a named tuple."""

    name: str
    annotation: Any
    default: Any


@cache
def fields_of(kind: type) -> list[Field]:
    """Return the public fields of a dataclass or a named tuple, and none for any other class."""
    if dataclasses.is_dataclass(kind):
        defaults = {field.name: field.default for field in dataclasses.fields(kind) if field.init}
    else:
        known = getattr(kind, "_field_defaults", {})
        defaults = {name: known.get(name, dataclasses.MISSING) for name in getattr(kind, "_fields", ())}
    annotations = get_type_hints(kind) if defaults else {}
    return [Field(name, annotations[name], default) for name, default in defaults.items() if not name.startswith("_")]


@cache
def _classes(root: type) -> dict[str, type]:
    """Return the classes that can be reached from the fields of `root`. Decoding makes no others."""
    found: dict[str, type] = {}
    stack: list[Any] = [root]
    while stack:
        stack += get_args(kind := stack.pop())
        if isinstance(kind, type) and kind.__name__ not in found and (fields_of(kind) or issubclass(kind, Enum)):
            found[kind.__name__] = kind
            stack += [field.annotation for field in fields_of(kind)]
    return found


def encode(root: object, positions: bool = True) -> dict[str, Any]:
    """Return `root` as JSON data, with or without the positions of its parts in their source."""
    encoder = _Encoder(_classes(type(root)), positions)  # type: ignore[arg-type]
    value = encoder.encode(root)
    tables = {"expressions": encoder.expressions, "sources": encoder.sources}
    return {"format": FORMAT, "format_version": FORMAT_VERSION, **tables, "value": value}


def decode(data: Any, root: type[T]) -> T:
    """Return the instance of `root` that `encode` made `data` from, or raise a `ModelError`."""
    try:
        if (version := data["format_version"]) != FORMAT_VERSION:
            raise ModelError(f"the model has format version {version}, and this rxn reads {FORMAT_VERSION}; upgrade it")
        value = _Decoder(_classes(root), data).decode(data["value"])  # type: ignore[arg-type]
        if not isinstance(value, root):
            raise TypeError(f"it holds no {root.__name__}")
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise ModelError(f"the stored model is damaged, or needs a later version of rxn ({error})") from None
    return value


class _Encoder:
    def __init__(self, classes: dict[str, type], positions: bool) -> None:
        self._classes, self._positions = classes, positions
        self.expressions: list[list[Any]] = []
        self.sources: list[dict[str, Any]] = []
        self._expression_rows: dict[Expr, int] = {}
        self._source_rows: dict[Source, int] = {}

    def encode(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (str, int, bool):
            return value
        if kind in (tuple, list):
            return [self.encode(item) for item in value]
        if kind is Expr:
            return {"Expr": fold(value, self._add_expression, self._expression_rows)}
        if kind is Source:
            if value not in self._source_rows:
                self._source_rows[value] = len(self.sources)
                self.sources.append(self._fields(value))
            return {"Source": self._source_rows[value]}
        if self._classes.get(kind.__name__) is kind:
            return {kind.__name__: value.name if isinstance(value, Enum) else self._fields(value)}
        match value:
            case float():
                return float(value) if math.isfinite(value) else {"float": str(value)}
            case str():
                return str(value)
            case np.generic():
                return self.encode(value.item())
            case bytes():
                return {"bytes": base64.b64encode(value).decode()}
            case frozenset():
                return {"frozenset": self.encode(sorted(value))}
            case dict():
                return {"dict": self.encode(list(value.items()))}
            case np.ndarray():
                return {"array": self.encode([value.dtype.str, value.shape, value.tobytes()])}
        raise ModelError(f"a model cannot hold a value of the type {kind.__name__}")

    def _fields(self, record: Any) -> dict[str, Any]:
        return {
            name: self.encode(value)
            for name, _, default in fields_of(type(record))  # type: ignore[arg-type]
            if default is dataclasses.MISSING or getattr(record, name) != default
            if type(value := getattr(record, name)) is not Position or self._positions
        }

    def _add_expression(self, node: Expr, operands: list[int]) -> int:
        self.expressions.append([node.op, self.encode(node.value), *operands])
        return len(self.expressions) - 1


class _Decoder:
    def __init__(self, classes: dict[str, type], data: Any) -> None:
        self._classes = classes
        expressions: list[Expr] = []
        sources: list[Source] = []
        self._makers: dict[str, Callable[[Any], Any]] = {
            "Expr": expressions.__getitem__,
            "Source": sources.__getitem__,
            "float": float,
            "bytes": base64.b64decode,
            "frozenset": frozenset,
            "dict": dict,
            "array": lambda content: np.frombuffer(content[2], content[0]).reshape(content[1]).copy(),
        }
        sources += (self._record(Source, fields) for fields in data["sources"])
        for op, value, *operands in data["expressions"]:
            expressions.append(Expr(op, tuple(expressions[row] for row in operands), self.decode(value)))

    def decode(self, value: Any) -> Any:
        if type(value) is list:
            return tuple([self.decode(item) for item in value])
        if type(value) is not dict:
            return value
        ((name, content),) = value.items()
        if name in self._makers:
            return self._makers[name](self.decode(content))
        kind = self._classes[name]
        return kind[content] if issubclass(kind, Enum) else self._record(kind, content)

    def _record(self, kind: type[T], fields: dict[str, Any]) -> T:
        return kind(**{name: self.decode(value) for name, value in fields.items()})
