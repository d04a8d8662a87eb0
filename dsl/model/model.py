"""The immutable `Model` that every reader makes and the compiler takes."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from rxn.dsl.errors import Diagnostic, Position
from rxn.dsl.model.bodies import Body, BodyPlacement
from rxn.dsl.model.inputs import Input
from rxn.dsl.model.interface import ModelInterface
from rxn.dsl.model.maths.expressions import ONE, Expr
from rxn.dsl.model.parts import EVENT_OPTIONS as EVENT_OPTIONS
from rxn.dsl.model.parts import ContinuousVariable as ContinuousVariable
from rxn.dsl.model.parts import Event as Event
from rxn.dsl.model.parts import Formula as Formula
from rxn.dsl.model.parts import Parameter as Parameter
from rxn.dsl.model.parts import Reaction as Reaction
from rxn.dsl.model.parts import Side as Side
from rxn.dsl.model.parts import Species as Species
from rxn.dsl.model.parts import side as side
from rxn.dsl.model.serialisation import decode, encode, fields_of
from rxn.dsl.model.space import Space
from rxn.dsl.source import Source

MAX_REACTIONS = 5_000_000
MAX_MOLECULES = 2**52
COUNT_HINT = "a count is a whole number from 0 to 2^52; floor, ceil and max can make one"
WHOLE_TOLERANCE = 1e-6  # a count this close, relatively, to a whole number is that number
MAX_STOICHIOMETRY = 2**31 - 1
MAX_ORDER = 170  # of one reactant under mass action: 171! is no longer a float


@dataclass(frozen=True, slots=True)
class Defaults:
    """The settings of a model's `simulate` line."""

    until: float | None = None
    points: int | None = None
    runs: int | None = None
    method: str | None = None


Declaration = Parameter | Species | ContinuousVariable | Formula


@dataclass(frozen=True, repr=False)
class Model(ModelInterface):
    """A reaction network, as an immutable value. Make one with `rxn.load`, `rxn.parse` or `Model.from_arrays`.

    The `with` and `without` methods make an edited copy, as does `dataclasses.replace`. The copy is checked when it is
    compiled, and is what runs, pickles, is saved and is stored in results, whatever its source says. Values are in
    molecules, seconds and micrometres.

    Attributes:
        source: the text that the model was first read from, with its `name` and `format`.
        name: the name after `model`, or else that of the file.
        parameters: the parameters, each with a `name` and a `value`. Every value and rate is an expression.
        species: the species, each with a `name`, an initial `value`, and whether it is `fixed`.
        variables: the continuous variables, each with a `name`, an initial `value` and a `derivative`.
        formulas: what `let` and `observe` declare, each with a `name`, a `value`, and whether it is `observed`.
        reactions: the reactions, each with `reactants` and `products` as pairs of a name and a count, a `rate`,
            a `label` and a `delay`. The rate is a constant if `mass_action` is true, and else the whole propensity.
            Products whose coefficients are expressions are in `bursts`, and not in `products`.
        events: the events, each with a `kind`, a `trigger` and `assignments`.
        volume: the volume of a well-mixed model, for the species that are in no compartment.
        compartments: the names of the well-mixed compartments. Each is also a parameter that holds its size, or a
            formula if that follows a variable. A species names its own in `compartment`, and a reaction may too.
        defaults: the `until`, `points`, `runs` and `method` of the `simulate` line, each None if it is not given.
        warnings: the warnings that reading the source gave.
        space: the grid, regions and diffusion of a spatial model, or None.
        bodies: the kinds of body.
        places: the bodies that a run starts with.
        frozen: the parameters whose values are already built into the model, and so cannot be set.
        not_discrete: the reasons, if any, why only a method that takes real amounts can run the model.
        in_file_units: whether amounts are in the units of an SBML file and rates are fluxes, as only `ode` takes them.
        inputs: the tables of the inputs, each with a `name`, whether it is `stepwise`, and a `series` of `times` and
            `values`. A formula of the same name reads each.
        time_unit: the unit of time, such as `s`, if the source gives units, and otherwise an empty string.
        volume_position: where the source gives the volume, for error messages.

    Example:
        >>> from dataclasses import replace
        >>> model = rxn.parse("species X = 3; birth: 0 -> X @ 10; death: X -> 0 @ 1")
        >>> [reaction.label for reaction in model.reactions]
        ['birth', 'death']
        >>> dying = replace(model, reactions=model.reactions[1:])
        >>> rxn.compile(dying).run(times=[0, 100], seed=1)["X"].values.tolist()
        [[3, 0]]
    """

    source: Source = field(default=Source("<model>", ""), compare=False)
    name: str = field(default="", compare=False)
    parameters: tuple[Parameter, ...] = ()
    species: tuple[Species, ...] = ()
    formulas: tuple[Formula, ...] = ()
    reactions: tuple[Reaction, ...] = ()
    events: tuple[Event, ...] = ()
    volume: Expr = ONE
    defaults: Defaults = Defaults()
    warnings: tuple[Diagnostic, ...] = field(default=(), compare=False)
    volume_position: Position | None = field(default=None, compare=False)
    not_discrete: tuple[Diagnostic, ...] = field(default=(), compare=False)
    space: Space | None = None
    frozen: frozenset[str] = frozenset()
    bodies: tuple[Body, ...] = ()
    places: tuple[BodyPlacement, ...] = ()
    in_file_units: bool = False
    variables: tuple[ContinuousVariable, ...] = ()
    compartments: tuple[str, ...] = ()
    inputs: tuple[Input, ...] = ()
    time_unit: str = field(default="", compare=False)
    _as_read: Model | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        for name, _, default in fields_of(Model):
            if default == () and isinstance(value := getattr(self, name), list):
                object.__setattr__(self, name, tuple(value))

    @cached_property
    def declarations(self) -> dict[str, Declaration]:
        """The parameters, species, variables and formulas, by name.

        Example:
            >>> list(rxn.parse("param k = 1; species X; 0 -> X @ k").declarations)
            ['k', 'X']
        """
        everything: list[Declaration] = [*self.parameters, *self.species, *self.variables, *self.formulas]
        return {declared.name: declared for declared in everything}

    @cached_property
    def is_edited(self) -> bool:
        """Whether the model differs from what its source says.

        Example:
            >>> from dataclasses import replace
            >>> model = rxn.parse("species X; 0 -> X @ 1")
            >>> model.is_edited, replace(model, reactions=()).is_edited
            (False, True)
        """
        original = self._as_read
        if original is None:
            return True
        if all(getattr(self, name) is getattr(original, name) for name, _, _ in fields_of(Model)):
            return False
        return self != original or encode(self) != encode(
            original
        )  # equality overlooks names, units, meshes and tables

    @cached_property
    def sha256(self) -> str:
        """The hash that identifies the model in results: that of its source, or of its content once it is edited.

        Example:
            >>> model = rxn.parse("species X; 0 -> X @ 1")
            >>> rxn.compile(model).run(until=1, seed=1).attrs["model_sha256"] == model.sha256
            True
        """
        if not self.is_edited:
            return self.source.sha256
        content = encode(replace(self, source=Source("", ""), name="", warnings=()), positions=False)
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()

    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {len(self.species)} species, {len(self.reactions)} reactions>"

    def __reduce__(self) -> tuple[Callable[..., Model], tuple[Any, ...]]:
        # Expressions may be too deep for pickle itself.
        return _unpickle, (json.dumps(encode(self), separators=(",", ":")), self.is_edited)


def as_read(model: Model) -> Model:
    """Return `model`, marked as what its source says. A copy that differs from it then knows that it is edited."""
    return replace(model, _as_read=model)


def _unpickle(text: str, is_edited: bool) -> Model:
    model = decode(json.loads(text), Model)
    return model if is_edited else as_read(model)


def map_expressions(model: Model, change: Callable[[Expr], Expr]) -> Model:
    """Return `model` with `change` applied to the expressions of its well-mixed parts."""
    return replace(
        model,
        parameters=tuple(replace(p, value=change(p.value)) for p in model.parameters),
        species=tuple(replace(s, value=change(s.value)) for s in model.species),
        variables=tuple(replace(v, value=change(v.value), derivative=change(v.derivative)) for v in model.variables),
        formulas=tuple(replace(f, value=change(f.value)) for f in model.formulas),
        reactions=tuple(reaction.map(change) for reaction in model.reactions),
        events=tuple(event.map(change) for event in model.events),
        volume=change(model.volume),
    )
