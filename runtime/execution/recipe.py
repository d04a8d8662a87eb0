"""A model with its method and options: all that another process needs to compile the same program."""

import pickle
import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

from rxn.compiler import pipeline
from rxn.compiler.estimators.observables import MethodRequest, Rewrite, unchanged, with_observables
from rxn.compiler.methods.choice import Choice
from rxn.dsl.errors import Diagnostic
from rxn.dsl.language.queries import read_queries
from rxn.dsl.model.model import Model
from rxn.runtime.arguments.inputs import Inputs
from rxn.runtime.program import Program

_CACHE_SIZE = 16
_lock = threading.RLock()


class Prepared(NamedTuple):
    """The program of a recipe, its inputs, and the warnings about the recipe's expressions."""

    program: Program
    inputs: Inputs
    warnings: list[Diagnostic]


@dataclass(frozen=True, eq=False)
class Recipe:
    """What to compile. Tasks carry a recipe in place of machine code, so that each worker compiles for its own CPU."""

    model: Model
    method: str
    options: Mapping[str, object]
    expressions: tuple[str, ...] = ()
    """The expressions that an estimator observes in place of the model's own observables, if any."""
    rewrite: Rewrite = unchanged
    """Turns the model into the one that an estimator simulates, such as a coupled pair."""
    cpu: str | None = None
    """The CPU level that every worker compiles for, if one was named."""

    def prepared(self) -> Prepared:
        """Return the program and its inputs, which are made once in a process however many threads ask."""
        return self._prepared

    @cached_property
    def _prepared(self) -> Prepared:
        with _lock:
            return _prepare(self)

    @property
    def choice(self) -> Choice:
        """The plan and the method of the program."""
        return self.prepared().program.choice

    @cached_property
    def _key(self) -> tuple[object, ...]:
        # The source is part of the key because error messages name its file.
        model = (self.model.sha256, self.model.source)
        return model, self.method, repr(sorted(self.options.items())), self.expressions, self.rewrite, self.cpu

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recipe) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @cached_property
    def _pickled(self) -> bytes:
        return pickle.dumps((self.model, self.method, self.options, self.expressions, self.rewrite, self.cpu))

    def __reduce__(self) -> tuple[Any, ...]:
        # Every task carries the recipe, and a large model is slow to pickle, so each side converts it only once.
        return _unpickle, (self._pickled,)


@lru_cache(maxsize=_CACHE_SIZE)
def _unpickle(pickled: bytes) -> Recipe:
    return Recipe(*pickle.loads(pickled))


@lru_cache(maxsize=_CACHE_SIZE)
def _prepare(recipe: Recipe) -> Prepared:
    model, requested, warnings = recipe.model, MethodRequest(recipe.method, recipe.options), list[Diagnostic]()
    if recipe.rewrite is not unchanged:
        choice = recipe.rewrite(replace(recipe, rewrite=unchanged).choice, requested)
    else:
        if recipe.expressions:
            expressions, warnings = read_queries(model, recipe.expressions)
            model = with_observables(model, expressions)
        choice = pipeline.plan(model, *requested)
    return Prepared(Program(choice, cpu=recipe.cpu), Inputs(choice.plan), warnings)
