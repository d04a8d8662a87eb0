"""Makes and edits models from Python values. `rxn.dsl.model.interface` documents each function."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from rxn.dsl.errors import ModelError, UsageError, error_at, nearest, warn
from rxn.dsl.gc_pause import collector_paused
from rxn.dsl.language.html_table import model_html
from rxn.dsl.language.parts.reactions import doubled_reactants
from rxn.dsl.language.printer import model_text, reaction_names
from rxn.dsl.language.queries import read_queries
from rxn.dsl.model.checks.space import reached
from rxn.dsl.model.checks.validation import validate
from rxn.dsl.model.firings import counted_labels
from rxn.dsl.model.interface import IMPLEMENTATIONS
from rxn.dsl.model.maths.expressions import Expr, number, symbol
from rxn.dsl.model.model import MAX_REACTIONS, MAX_STOICHIOMETRY, Model, Parameter, Reaction, Side, Species

if TYPE_CHECKING:
    import xarray

_MAX_MATRIX_ENTRIES = 10**9


@collector_paused()
def from_arrays(
    species: Mapping[str, float],
    reactants: Any,
    products: Any,
    rates: Any,
    parameters: Mapping[str, float] | None,
    labels: Sequence[str] | None,
) -> Model:
    declared = tuple(Parameter(name, number(value)) for name, value in _named("parameters", parameters or {}, {}))
    model = with_species(Model(parameters=declared), species)
    taken, made = _sides("reactants", reactants, list(species)), _sides("products", products, list(species))
    constants = [_rate_constant(rate, model) for rate in _listed("rates", rates)]
    names = [""] * len(taken) if labels is None else [_label(label) for label in _listed("labels", labels)]
    for what, listed in (("products", made), ("rates", constants), ("labels", names)):
        if len(listed) != len(taken):
            raise UsageError(f"reactants is for {len(taken):,} reactions, and {what} for {len(listed):,}")
    rows = zip(taken, made, constants, names, strict=True)
    return replace(model, reactions=tuple(Reaction(a, b, rate, label=label) for a, b, rate, label in rows))


def with_species(model: Model, species: Mapping[str, float]) -> Model:
    added = [Species(name, number(count)) for name, count in _named("species", species, model.declarations)]
    for each in (each for each in added if each.value.value < 0):
        raise UsageError(f"the initial count of '{each.name}' is negative")
    return replace(model, species=(*model.species, *added))


def without_species(model: Model, names: Sequence[str]) -> Model:
    known = {species.name for species in model.species}
    for name in (name for name in names if not isinstance(name, str) or name not in known):
        raise UsageError(f"the model has no species {name!r}; {nearest(str(name), known)}".removesuffix("; "))
    gone = set(names)
    reactions = tuple(r for r in model.reactions if gone.isdisjoint(dict((*r.reactants, *r.products, *r.bursts))))
    space = model.space and replace(
        model.space,
        diffusions=tuple(each for each in model.space.diffusions if each.species not in gone),
        permeabilities=tuple(each for each in model.space.permeabilities if each.species not in gone),
    )
    species = tuple(species for species in model.species if species.name not in gone)
    return _checked(replace(model, species=species, reactions=reactions, space=space))


def with_reaction(
    model: Model,
    reactants: Mapping[str, int],
    products: Mapping[str, int],
    rate: float | str,
    label: str,
    mass_action: bool,
) -> Model:
    law = _rate_expression(rate, model) if isinstance(rate, str) else _rate_constant(rate, model)
    reaction = Reaction(_side(reactants), _side(products), law, bool(mass_action), _label(label))
    alone, whole = (
        replace(model, reactions=(reaction,), events=()),
        replace(model, reactions=(*model.reactions, reaction)),
    )
    validate(whole if counted_labels(alone) else alone)  # alone if it can be, so that adding many stays quick
    warn(doubled_reactants(reaction))
    return whole


def without_reactions(model: Model, which: Sequence[str | int]) -> Model:
    count, names, gone = len(model.reactions), reaction_names(model), set[int]()
    for wanted in which:
        if isinstance(wanted, Integral):
            found = {int(wanted) % count} if -count <= int(wanted) < count else set()
        else:
            found = {n for n, each in enumerate(model.reactions) if wanted and wanted in (each.label, names[n])}
        if not found:
            raise UsageError(f"the model has no reaction {wanted!r}; {nearest(str(wanted), names)}".removesuffix("; "))
        gone |= found
    return _checked(replace(model, reactions=tuple(r for n, r in enumerate(model.reactions) if n not in gone)))


def stoichiometry(model: Model) -> xarray.DataArray:
    import xarray  # slow to import

    shape = len(model.species), len(model.reactions)
    if math.prod(shape) > _MAX_MATRIX_ENTRIES:
        message = f"a matrix of {shape[0]:,} species by {shape[1]:,} reactions is too large"
        raise error_at(None, message, "each of model.reactions has its own 'change'")
    for reaction in (reaction for reaction in model.reactions if reaction.bursts):
        raise error_at(reaction.position, "a burst has no fixed coefficient, so there is no stoichiometric matrix")
    rows = {species.name: row for row, species in enumerate(model.species) if not species.fixed}
    matrix = np.zeros(shape, np.int64)
    for column, reaction in enumerate(model.reactions):
        for name in reaction.change.keys() & rows.keys():
            matrix[rows[name], column] = reaction.change[name]
    labels = {"species": [species.name for species in model.species], "reaction": reaction_names(model)[: shape[1]]}
    return xarray.DataArray(matrix, labels, ("species", "reaction"), name="stoichiometry")


def to_text(model: Model) -> str:
    validate(model)
    return model_text(model)


def _checked(model: Model) -> Model:
    warn(validate(model))
    return model


def _named(what: str, values: Any, taken: Mapping[str, object]) -> list[tuple[str, float]]:
    if not hasattr(values, "items"):
        raise UsageError(f"{what} takes a mapping of names to numbers, not {values!r:.80}")
    for name, value in values.items():
        if not _label(name) or name == "time" or name in taken:
            raise UsageError(f"the name {name!r} is taken, or cannot be used")
        if not isinstance(value, Real) or not math.isfinite(value):
            raise UsageError(f"'{name}' must be a finite number, not {value!r}")
    return [(str(name), float(value)) for name, value in values.items()]


def _label(text: object) -> str:
    if not isinstance(text, str) or "`" in text or not text.isprintable():
        raise UsageError(f"a name is printable text with no backtick, not {text!r}")
    return str(text)


def _listed(what: str, values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not np.iterable(values):
        raise UsageError(f"{what} takes a list with an entry for each reaction, not {values!r:.80}")
    return list(values)


def _side(counts: Mapping[str, int]) -> Side:
    pairs = _named("a side of a reaction", counts, {})
    _require_counts("a side of a reaction", np.array([count for _, count in pairs]))
    return tuple((name, int(count)) for name, count in pairs if count)


def _sides(what: str, matrix: Any, species: list[str]) -> list[Side]:
    """Return one side of each reaction, from the rows of a dense or sparse matrix."""
    from scipy import sparse  # slow to import

    if hasattr(matrix, "columns") and any(isinstance(name, str) for name in matrix.columns):
        if Counter(matrix.columns) != Counter(species):
            raise UsageError(f"the columns of {what} must be named after the species, once each")
        matrix = matrix[species]
    try:
        given = matrix if sparse.issparse(matrix) else np.asarray(matrix, float)
    except (TypeError, ValueError):
        raise UsageError(f"{what} must be a matrix of numbers") from None
    given = given.reshape(0, len(species)) if given.shape == (0,) else given
    if given.ndim != 2 or given.shape[1] != len(species) or given.shape[0] > MAX_REACTIONS:
        shape = (
            f"a row for each of up to {MAX_REACTIONS:,} reactions, and a column for each of {len(species):,} species"
        )
        raise UsageError(f"{what} must have {shape}, not the shape {given.shape}")
    rows = sparse.csr_array(given, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    _require_counts(what, rows.data)
    terms = list(zip(map(species.__getitem__, rows.indices.tolist()), rows.data.astype(int).tolist(), strict=True))
    return [tuple(terms[first:stop]) for first, stop in pairwise(rows.indptr.tolist())]


def _require_counts(what: str, values: Any) -> None:
    if len(wrong := values[~((values >= 0) & (values <= MAX_STOICHIOMETRY) & (values == np.floor(values)))]):
        raise UsageError(f"{what} must hold whole numbers from 0 to {MAX_STOICHIOMETRY:,}, not {wrong[0]:g}")


def _rate_constant(rate: object, model: Model) -> Expr:
    if isinstance(rate, str) and isinstance(model.declarations.get(rate), Parameter):
        return symbol(str(rate))
    if isinstance(rate, Real) and 0 <= float(rate) < math.inf:
        return number(float(rate))
    raise UsageError(f"a rate constant is a finite number from 0 up, or the name of a parameter, not {rate!r}")


def _rate_expression(text: str, model: Model) -> Expr:
    """Read a rate. How a concentration becomes a count depends on the reaction, and only the reader of a file knows."""
    (rate,), warnings = read_queries(model, [text])
    parameters = {symbol(parameter.name) for parameter in model.parameters if "um" in parameter.unit}
    without_names = re.sub(r"`[^`]*`|(?<![\w.])[^\W\d]\w*", "_", text)
    if re.search(r"[0-9.]\s*\[", without_names) or parameters & reached(model, rate):
        raise ModelError(f"the rate '{text}' has units to convert; add this reaction to the model's text")
    warn(warnings)
    return rate


def register() -> None:
    """Make these functions the implementations of the methods of `Model`."""
    functions = (from_arrays, with_species, without_species, with_reaction, without_reactions, stoichiometry, to_text)
    IMPLEMENTATIONS.update({function.__name__: function for function in functions}, to_html=model_html)
