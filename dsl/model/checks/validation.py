"""Checks a model that Python code has made or edited, in which nothing that a reader ensures can be assumed."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from numbers import Integral, Real
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

import numpy as np

from rxn.dsl.errors import Diagnostic, Position, Report, error_at, nearest
from rxn.dsl.model.bodies import BodyPlacement
from rxn.dsl.model.checks.draws import NOT_IN_SPACE
from rxn.dsl.model.checks.network import check
from rxn.dsl.model.firings import FIRINGS_IN_SPACE
from rxn.dsl.model.inputs import Input
from rxn.dsl.model.maths.distributions import DISTRIBUTIONS
from rxn.dsl.model.maths.expressions import Expr, fold
from rxn.dsl.model.maths.operations import FUNCTIONS, OPERATIONS
from rxn.dsl.model.model import Event, Formula, Model, Parameter, Reaction
from rxn.dsl.model.serialisation import fields_of
from rxn.dsl.model.space import Diffusion, Membrane, Mesh, Permeability

_SPATIAL_LEAVES = ("volume", "property", "region", "within", "content", "area")
_FLOAT = np.dtype(float)


def validate(model: Model) -> list[Diagnostic]:
    """Raise a `ModelError` with the faults of an edited model, or return the warnings that the edits bring."""
    if not model.is_edited:
        return []
    parts, report = list(_parts(model)), Report()
    references = _References(model, report)
    for part in parts:
        references.check(part)
    report.finish()  # what follows needs every name declared
    check(model, report)
    known = {warning.message for warning in model.warnings}
    return [warning for warning in report.finish() if warning.message not in known]


def _parts(model: Model) -> Iterator[Any]:
    """Yield the model and each record in it, after checking its fields against their annotations."""
    stack: list[Any] = [model]
    while stack:
        part = stack.pop()
        if type(part) is tuple:
            stack += reversed(part)
        elif type(part) is not Position and (fields := fields_of(type(part))):  # type: ignore[arg-type]
            for name, annotation, _ in fields:
                if not _test_of(annotation)(value := getattr(part, name)):
                    expected = annotation.__name__ if isinstance(annotation, type) else str(annotation)
                    message = f"{type(part).__name__}.{name} must be {expected}, not {value!r:.80}"
                    raise error_at(None, message, "rxn.parse makes parts of the right types")
                stack.append(value)
            yield part


@cache
def _test_of(annotation: Any) -> Callable[[Any], bool]:
    origin, args = get_origin(annotation), get_args(annotation)
    if origin is Literal:
        return lambda value: value in args
    if origin in (Union, UnionType):
        options = list(map(_test_of, args))
        return lambda value: any(test(value) for test in options)
    if origin is tuple and args[-1] is ...:
        return lambda value: isinstance(value, tuple) and all(map(_test_of(args[0]), value))
    if origin is tuple:
        tests = list(map(_test_of, args))
        return lambda value: (
            isinstance(value, tuple)
            and len(value) == len(tests)
            and all(t(v) for t, v in zip(tests, value, strict=True))
        )
    kind = {int: Integral, float: Real, Any: object}.get(annotation, origin or annotation)
    return lambda value: not isinstance(kind, type) or isinstance(value, kind)


class _References:
    """Checks that the names which each part uses are declared, once each."""

    def __init__(self, model: Model, report: Report) -> None:
        self._model, self._report = model, report
        self._kinds = {body.name for body in model.bodies}
        self._contents = {"", *(species.name for body in model.bodies for species in body.species)}
        self._regions = {region.name for region in model.space.regions} if model.space else set()
        self._membranes = {membrane.name for membrane in model.space.membranes} if model.space else set()
        self._face_groups: set[str] = set()
        if model.space and isinstance(model.space.grid, Mesh):
            self._face_groups |= model.space.grid.face_groups.keys()
            self._regions |= model.space.grid.groups.keys()
        self._position: Position | None = None
        self._seen: dict[Expr, None] = {}
        declared = model.parameters, model.species, model.variables, model.formulas
        names = Counter(part.name for parts in declared for part in parts)
        for name in (name for name, uses in names.items() if uses > 1):
            self._add(f"'{name}' is declared twice")
        for name in model.compartments:
            if not isinstance(model.declarations.get(name), Parameter | Formula):
                self._add(f"the compartment '{name}' needs a parameter or a formula of that name for its size")

    def check(self, part: Any) -> None:
        self._position = getattr(part, "position", None)
        for field in fields_of(type(part)):  # type: ignore[arg-type]
            self._check_value(getattr(part, field.name))
        if region := getattr(part, "region", ""):
            self._require("region", region, self._regions)
        if compartment := getattr(part, "compartment", ""):
            self._require("compartment", compartment, self._model.compartments)
        if membrane := getattr(part, "membrane", ""):
            self._require("membrane", membrane, self._membranes)
        if isinstance(part, Membrane):
            for name in [part.group] if part.group else [part.inner, part.outer or part.inner]:
                self._require("region", name, self._face_groups if part.group else self._regions)
        elif isinstance(part, Reaction):
            for side in (part.reactants, part.products):
                if len(dict(side)) < len(side) or any(count < 1 for _, count in side):
                    self._add(f"a side of a reaction lists each species once, with a count of 1 or more, not {side}")
        elif isinstance(part, Input):
            times, values = part.series.times, part.series.values
            if (
                times.ndim != 1
                or times.shape != values.shape
                or not times.size
                or {times.dtype, values.dtype} != {_FLOAT}
            ):
                self._add(f"the input '{part.name}' needs as many values as times, as arrays of floats")
            elif fault := part.series.fault():
                self._add(f"the input '{part.name}', at index {fault[0]}: {fault[1]}")
        elif isinstance(part, Event) and len(part.placements) not in (0, len(part.assignments)):
            self._add("an event has one placement for each assignment, or none")
        elif isinstance(part, Event) and part.kind != "when" and (part.delay or part.warning):
            self._add("only an event of the kind 'when' has a delay or a warning")
        elif isinstance(part, Event) and part.division and (part.kind == "stop" or part.warning):
            self._add("an event that stops or warns cannot divide")
        if isinstance(part, Event) and part.division:
            self._check_value(part.division.share)
            for name in part.division.kept:
                self._require("name", name, self._model.declarations)
        for pairs in ("reactants", "products", "bursts", "assignments", "releases"):
            for name, _ in getattr(part, pairs, ()):
                self._require("name", name, self._model.declarations, self._contents)
        named = (
            [part.species]
            if isinstance(part, Diffusion | Permeability)
            else [getattr(part, f, "") for f in ("molecule", "product")]
        )
        for name in filter(None, named):
            self._require("name", name, self._model.declarations)
        if kind := getattr(part, "successor", "") or (part.kind if isinstance(part, BodyPlacement) else ""):
            self._require("body", kind, self._kinds)

    def _check_value(self, value: Any) -> None:
        if type(value) is Expr:
            fold(value, self._check_node, self._seen)
        elif type(value) is tuple:
            for item in value:
                self._check_value(item)

    def _check_node(self, node: Expr, _: list[None]) -> None:
        if node.op == "symbol":
            self._require("name", node.value, self._model.declarations)
        elif node.op in _SPATIAL_LEAVES and not self._model.space:
            self._add("an expression refers to space, and the model has none")
        elif node.op in ("region", "within"):
            self._require("region", node.value, self._regions, self._kinds)
        elif node.op == "draw":
            entry = DISTRIBUTIONS.get(node.value[0]) if isinstance(node.value, tuple) and node.value else None
            if not entry or len(entry.arguments) != len(node.args):
                self._add(f"there is no distribution {node.value!r} of {len(node.args)} arguments")
            elif self._model.space:
                self._add(NOT_IN_SPACE)
        elif node.op == "firings":
            if self._model.space:
                self._add(FIRINGS_IN_SPACE)
        elif node.op == "area":
            self._require("membrane", node.value[0], self._membranes)
            self._require("region", node.value[1], self._regions, [""])
        elif node.op == "input":
            self._require("input", node.value, [each.name for each in self._model.inputs])
        elif node.op == "content":
            self._require("name", node.value, self._contents)
        elif node.op not in ("number", "time", *_SPATIAL_LEAVES):
            arguments = OPERATIONS[node.op].arguments if node.op in OPERATIONS else FUNCTIONS.get(node.op)
            if not arguments or (len(node.args) != len(arguments) and not (node.op == "+" and node.args)):
                self._add(f"there is no operation '{node.op}' of {len(node.args)} operands")

    def _require(self, what: str, name: str, *known: Any) -> None:
        if not any(name in names for names in known):
            self._add(f"unknown {what} '{name}'", "" if self._report.failed else nearest(name, known[0]))

    def _add(self, message: str, hint: str = "") -> None:
        self._report.add(Diagnostic(message, self._position, hint))
