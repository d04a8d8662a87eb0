"""`firings(LABEL)`: its leaf, its checks, and the hidden species that count for it.

A counter is a product of its reactions, so every method and estimator counts firings with no code of its own.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from rxn.dsl.errors import Diagnostic, Position, Report, nearest
from rxn.dsl.model.maths.expressions import ZERO, Expr, substitute, symbol, walk
from rxn.dsl.model.model import Model, Reaction, Species, map_expressions

FIRINGS_IN_SPACE = "a model with a space cannot count firings"


def firings(label: str) -> Expr:
    """Return the leaf for how often the reactions with this label have fired."""
    return Expr("firings", value=label)


def counted_labels(model: Model) -> dict[str, Position | None]:
    """Return the labels whose firings the model reads, each with the position of one use."""
    positions = dict(_expressions(model))
    if not any(part.op == "firings" for part in walk(*positions)):
        return {}
    return {part.value: at for expr, at in positions.items() for part in walk(expr) if part.op == "firings"}


def check_firings(model: Model, report: Report) -> None:
    """Add to `report` each use of `firings` whose label is unknown, or is that of a reversible reaction."""
    counted = counted_labels(model)
    labelled: dict[str, list[Reaction]] = {}
    for reaction in model.reactions if counted else ():
        labelled.setdefault(reaction.label, []).append(reaction)
    labelled.pop("", None)
    for label, position in counted.items():
        if label not in labelled:
            is_family = any(other.startswith(f"{label}[") for other in labelled)
            hint = f"write sum(firings({label}[i]) for i in ...)" if is_family else nearest(label, labelled)
            hint = hint or f"a label stands before its reaction, as in {label}: A -> B @ 1"
            report.add(Diagnostic(f"no reaction has the label '{label}'", position, hint))
        elif _is_reversible(labelled[label]):
            hint = "write the two directions as two reactions, each with its own label"
            report.add(Diagnostic(f"'{label}' goes both ways, so its firings are ambiguous", position, hint))


def with_counters(model: Model) -> Model:
    """Return `model` with a species in place of each `firings`. Counters follow all other species."""
    if not any(reaction.label for reaction in model.reactions) or not (labels := counted_labels(model)):
        return model
    names = {label: _counter_name(model, label) for label in labels}
    added = {label: name for label, name in names.items() if name not in model.declarations}
    leaves = {firings(label): symbol(name) for label, name in names.items()}
    model = map_expressions(model, lambda expr: substitute(expr, leaves))
    counters = (Species(name, ZERO, position=labels[label], is_counter=True) for label, name in added.items())
    reactions = (
        replace(reaction, products=(*reaction.products, (added[reaction.label], 1)))
        if reaction.label in added
        else reaction
        for reaction in model.reactions
    )
    return replace(model, species=(*model.species, *counters), reactions=tuple(reactions))


def is_counter(model: Model, name: str) -> bool:
    """Return whether a name is that of a species which `with_counters` has added."""
    return isinstance(declared := model.declarations.get(name), Species) and declared.is_counter


def _counter_name(model: Model, label: str) -> str:
    name = f"firings({label})"
    while name in model.declarations and not is_counter(model, name):
        name += "_"
    return name


def _is_reversible(reactions: list[Reaction]) -> bool:
    """Return whether one statement has made a reaction and its reverse, which then follow each other."""
    return any(
        a.position == b.position
        and a.reactants != a.products
        and (a.reactants, a.products) == (b.products, b.reactants)
        for a, b in pairwise(reactions)
    )


def _expressions(model: Model) -> Iterator[tuple[Expr, Position | None]]:
    yield model.volume, model.volume_position
    yield from ((declared.value, declared.position) for declared in model.declarations.values())
    yield from ((variable.derivative, variable.derivative_position) for variable in model.variables)
    for reaction in model.reactions:
        yield reaction.rate, reaction.position
        if reaction.delay or reaction.bursts:
            sizes = (size for _, size in reaction.bursts)
            yield from ((expr, reaction.position) for expr in (reaction.delay or ZERO, *sizes))
    for event in model.events:
        values = (value for _, value in event.assignments)
        share = event.division.share if event.division else ZERO
        yield from ((expr, event.position) for expr in (*event.timing, *values, share))
