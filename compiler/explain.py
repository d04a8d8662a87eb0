"""The text of `rxnc explain`: a model's method, propensities, bounds, events and conservation laws."""

from collections.abc import Iterator, Mapping
from typing import Any

from rxn.compiler.expressions.intervals import Interval, bounds
from rxn.compiler.methods.choice import Choice
from rxn.compiler.plan import kinetics
from rxn.compiler.plan.conservation import conservation_laws
from rxn.compiler.plan.plan import count
from rxn.dsl.language.printer import derivative_text, equation_text, event_text, expression_text, name_text, number_text
from rxn.dsl.model.compartments import contents, mass_action_volume
from rxn.dsl.model.maths.expressions import ONE, TIME, Expr, evaluate, fold, rebuild, substitute, symbol, total
from rxn.dsl.model.membranes import site_of
from rxn.dsl.model.model import Formula, Model, Parameter, Reaction
from rxn.dsl.model.space import PATCH_AREA, VOXEL_VOLUME

_MAX_CHARACTERS = 200


def explain(choice: Choice, initial: Mapping[Expr, Any], max_items: int | None) -> Iterator[str]:
    """Yield the lines of the text. `initial` has the value of every name at time 0."""
    plan, model = choice.plan, choice.plan.model
    custom = len({channel.reaction for channel in plan.channels if channel.law} & set(range(len(model.reactions))))
    size = f"{sum(not each.is_counter for each in model.species):,} species, {len(model.reactions):,} reactions"
    yield f"{model.name}: {size} ({custom:,} with custom laws)"
    if plan.space:
        geometry = plan.space.geometry
        yield f"space: {len(geometry.bulk):,} voxels, of volume {geometry.volume():g} in all"
        for name in geometry.regions:
            yield f"  {name}: {geometry.contains(name)[: len(geometry.bulk)].sum():,} voxels"
        for name, surface in geometry.patches.surfaces.items() if geometry.patches else ():
            yield f"  {name}: a membrane of {len(surface.areas):,} patches, of area {surface.areas.sum():g} in all"
    for name, species in contents(model).items():
        yield f"  {name}: {len(species):,} species, in a volume of {initial[symbol(name)]:g} at the start"
    if bodies := plan.bodies:
        yield f"bodies: {bodies.count:,}, around which up to {bodies.blocks:,} voxels split into {bodies.parts} each"
        for body, kind in zip(model.bodies, bodies.kinds, strict=True):
            parts = f"{len(body.species)} species, {len(body.reactions)} reactions, {len(body.rules)} rules"
            yield f"  {kind.name}: radius {kind.radius:g}, {parts}"
    yield ""
    yield f"method: {choice.method.name}, because {choice.reason}"
    yield ""
    yield "propensities, and their bounds while each count lies between low and high"
    for reaction in model.reactions[:max_items]:
        law = _propensity(model, reaction)
        low, high, _ = _bounds(model, law, initial)
        yield f"  {equation_text(reaction)}"
        for title, expr in (("propensity", law), ("lower bound", low), ("upper bound", high)):
            yield f"    {title:12} {expression_text(expr, _MAX_CHARACTERS)}"
        if reaction.delay:
            yield f"    {'delay':12} {expression_text(reaction.delay, _MAX_CHARACTERS)}"
    yield from _omitted(len(model.reactions), max_items)
    if model.variables:
        yield from ("", "continuous variables")
        yield from (f"  {derivative_text(variable, _MAX_CHARACTERS)}" for variable in model.variables[:max_items])
        yield from _omitted(len(model.variables), max_items)
    if model.events:
        yield from ("", "events")
        yield from (f"  {event_text(event, _MAX_CHARACTERS)}" for event in model.events[:max_items])
        yield from _omitted(len(model.events), max_items)
    laws = conservation_laws(model)
    yield ""
    yield "conservation laws" + " (of the reactions alone)" * bool(plan.events or plan.has_delays or plan.space)
    for weights in laws[:max_items]:
        conserved = total(w * symbol(name) if w > 0 else -(-w * symbol(name)) for name, w in weights.items())
        is_known = not plan.space and plan.randomness.names.isdisjoint(weights)
        at_start = "" if not is_known else f" = {number_text(evaluate(conserved, dict(initial)))}"
        yield f"  {expression_text(conserved, _MAX_CHARACTERS)}{at_start}"
    yield from _omitted(len(laws), max_items) if laws else ["  none"]


def _omitted(size: int, max_items: int | None) -> list[str]:
    return (
        [f"  ... and {size - max_items:,} more (--all lists them)"]
        if max_items is not None and size > max_items
        else []
    )


def _propensity(model: Model, reaction: Reaction) -> Expr:
    if not reaction.mass_action:
        return reaction.rate
    needs = [(index, needed) for index, (_, needed) in enumerate(reaction.reactants)]
    rate, volume = reaction.rate, VOXEL_VOLUME if model.space else mass_action_volume(model, reaction)
    if site := site_of(model, reaction):
        rate, volume = rate * site.scale(volume, PATCH_AREA), ONE
    law = kinetics.combinatorial(rate, needs, volume).law()
    return substitute(law, {count(index): symbol(name) for index, (name, _) in enumerate(reaction.reactants)})


def _bounds(model: Model, law: Expr, initial: Mapping[Expr, Any]) -> Interval:
    """Return the bounds of a law, simplified by the parameters' signs. The compiled bounds hold for any signs."""

    def definition(node: Expr) -> tuple[Expr, ...]:
        declared = model.declarations.get(node.value) if node.op == "symbol" else None
        return (declared.value,) if isinstance(declared, Formula) else node.args

    def box(leaf: Expr) -> Interval | None:
        if leaf is TIME or (leaf.op == "symbol" and not isinstance(model.declarations[leaf.value], Parameter)):
            name = "time" if leaf is TIME else name_text(leaf.value)
            return Interval(Expr("end", value=f"low({name})"), Expr("end", value=f"high({name})"))
        return None

    def inline(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "input":
            return symbol(node.value)
        return args[0] if args and not node.args else rebuild(node, args)

    return bounds(
        fold(law, inline, operands=definition), box, lambda leaf: leaf.op == "end" or bool(initial.get(leaf, -1) >= 0)
    )
