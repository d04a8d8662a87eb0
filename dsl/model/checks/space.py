"""Checks what may depend on location, on totals or on the state in a spatial model."""

from collections.abc import Callable
from graphlib import CycleError, TopologicalSorter

from rxn.dsl.errors import Diagnostic, Position, Report
from rxn.dsl.model.bodies import ITSELF
from rxn.dsl.model.maths.expressions import TIME, Expr, fold, symbol
from rxn.dsl.model.model import Formula, Model, Parameter, Species
from rxn.dsl.model.space import PATCH_AREA, VOLUME, VOXEL_VOLUME, Space


def check_space(model: Model, space: Space, report: Report) -> None:
    """Add the faults of the spatial part of `model` to `report`."""
    species = {symbol(declared.name) for declared in model.species}
    per_voxel = {symbol(declared.name) for declared in model.species if declared.placement.per_voxel}
    assigned = {symbol(name) for event in model.events for name, _ in event.assignments}
    local = finder(model, lambda part: part.op in ("property", "region"))
    spatial = finder(model, lambda part: part.op in ("property", "region", "within", "volume", "area"))
    changing = finder(model, lambda part: part is TIME or part in species or part in assigned)
    sizes = finder(model, lambda part: part is VOLUME or part.op in ("within", "area"))
    region_totals = finder(model, lambda part: part.op == "within" and part.args[0] is not VOLUME)
    placed_per_voxel = finder(model, per_voxel.__contains__)
    per_voxel_start = finder(model, lambda part: part.op == "initial" and bool(placed_per_voxel(part) or spatial(part)))

    def refuse(found: Expr | None, position: Position | None, what: str, hint: str) -> None:
        if found:
            report.add(Diagnostic(f"{what} cannot depend on '{describe(found)}'", position, hint))

    for expr, position in space.shaping:
        refuse(changing(expr) or sizes(expr), position, "the shape of the space", "use coordinates and constants")
    for expr, position in space.shaping[: len(space.shaping) - len(space.regions) - len(space.walls)]:
        refuse(local(expr), position, "the spacing", "use a constant")
    for parameter in model.parameters:
        refuse(spatial(parameter.value), parameter.position, "a parameter", "declare it with 'let'")
    state = finder(model, lambda part: part is TIME or part in species)
    for diffusion in space.transports:
        hint = "it is a constant that events may set; 'in REGION' confines it"
        refuse(state(diffusion.rate) or spatial(diffusion.rate), diffusion.position, "diffusion", hint)
        if not isinstance(model.declarations.get(diffusion.species), Species | None):
            report.add(Diagnostic(f"'{diffusion.species}' is not a species", diffusion.position))
    global_values: list[tuple[Expr, Position | None]] = [(f.value, f.position) for f in model.formulas if f.observed]
    for declared in model.species:
        refuse(
            placed_per_voxel(declared.value) or region_totals(declared.value),
            declared.position,
            "an initial count",
            "use a parameter",
        )
        global_values += [] if declared.placement.per_voxel else [(declared.value, declared.position)]
    for event in model.events:
        global_values += [(expr, event.position) for expr in event.timing]
        for (name, value), placement in event.placed:
            global_values += [] if placement.per_voxel else [(value, event.position)]
            refuse(per_voxel_start(value), event.position, "an event", "use a parameter")
            if any(placement) and symbol(name) not in species:
                report.add(Diagnostic(f"'{name}' is not a species, and has one value everywhere", event.position))
            if placement.region and not placement.per_voxel:
                _warn_of_whole_totals(model, value, placement.region, event.position, report)
            if placement.per_voxel and event.trigger_values:
                report.add(Diagnostic("'trigger_values' cannot hold a value for each voxel", event.position))
    for expr, position in global_values:
        refuse(
            local(expr),
            position,
            "a value for the whole space",
            "only rates and 'per voxel' amounts differ between voxels",
        )
        refuse(per_voxel_start(expr), position, "this", "an amount per voxel has no one initial value")
    starts = finder(model, lambda part: part.op == "initial")
    for reaction in model.reactions:
        for expr in filter(None, (reaction.rate, reaction.delay)):
            refuse(region_totals(expr) or starts(expr), reaction.position, "a reaction", "it sees only its own voxel")
    summed = species | {VOLUME}
    bad_totals = finder(model, lambda p: p.op == "within" and p.args[0] not in summed and p.args[0].op != "content")
    for expr, position in global_values:
        refuse(bad_totals(expr), position, "this", "only a species has a total in a region")
    membranes = {membrane.name for membrane in space.membranes}
    no_patch = finder(model, lambda part: part is PATCH_AREA and not membranes)
    no_area = finder(model, lambda part: part.op == "area" and part.value[0] not in membranes)
    values = [
        *global_values,
        *((r.rate, r.position) for r in model.reactions),
        *((s.value, s.position) for s in model.species),
    ]
    for expr, position in dict.fromkeys(values):
        refuse(
            no_area(expr) or no_patch(expr),
            position,
            "this",
            "a group of faces is a membrane once 'membrane NAME' says so",
        )
    for expr, position in space.shaping:
        refuse(PATCH_AREA if PATCH_AREA in reached(model, expr) else None, position, "the shape of the space", "")
    if model.places or any(refinement.region and refinement.depth > 1 for refinement in space.refinements):
        _warn_of_laws_that_depend_on_voxel_size(model, species, report)
    if model.volume_position:
        report.add(Diagnostic("a spatial model takes its volume from its space", model.volume_position, "remove this"))
    try:
        regions_in_order(model, space)
    except CycleError as error:
        cycle = error.args[1][::-1]
        position = next(region.position for region in space.regions if region.name == cycle[0])
        report.add(Diagnostic(f"'{cycle[0]}' is defined in terms of itself: {' -> '.join(cycle)}", position))


def describe(part: Expr) -> str:
    """Return how a message names a leaf, a total or an initial value."""
    if part.op == "area":
        return f"area({part.value[0]})"
    if not part.args or part.op == "input":
        return str(part.value or part.op)
    inner = "..." if part.args[0].args else describe(part.args[0])
    if part.op == "within":
        return str(part.value) if part.args[0] is ITSELF else f"sum({inner} in {part.value})"
    return f"{part.op}({inner})"


def _warn_of_whole_totals(model: Model, value: Expr, region: str, position: Position | None, report: Report) -> None:
    """Warn if an event sets the total in a region from one over the whole space, which is seldom what is meant."""
    observables = {symbol(formula.name) for formula in model.formulas if formula.observed}

    def operands(node: Expr) -> tuple[Expr, ...]:
        return () if node.op in ("within", "initial") or node in observables else operands_or_definition(model, node)

    read: dict[Expr, None] = {}
    fold(value, lambda node, args: None, read, operands)
    totals = {VOLUME, *(symbol(species.name) for species in model.species)}
    totals -= {part.args[0] for part in read if part.op == "within"}  # whoever writes both knows the difference
    if name := next((describe(part) for part in read if part in totals), ""):
        message = f"this event sets an amount in '{region}', but '{name}' is the total over the whole space"
        hint = f"the total there is sum({name} in {region}); if the whole is meant, read it through an 'observe'"
        report.add(Diagnostic(message, position, hint, "warning"))


def _warn_of_laws_that_depend_on_voxel_size(model: Model, species: set[Expr], report: Report) -> None:
    sized = finder(model, lambda part: part in (VOLUME, VOXEL_VOLUME))
    counted = finder(model, species.__contains__)

    def is_proportional(law: Expr) -> bool:
        while law.op in ("*", "/") and len(varying := [arg for arg in law.args if counted(arg)]) == 1:
            if law.op == "/" and counted(law.args[1]):
                return False
            law = varying[0]
        return law in species

    for reaction in model.reactions:
        is_unaffected = not counted(reaction.rate) if reaction.mass_action else is_proportional(reaction.rate)
        if not is_unaffected and not sized(reaction.rate):
            message = "this law holds in each sub-cell as it does in each voxel, so splitting voxels changes its rate"
            hint = "write it for any size: a concentration is A / voxel_volume"
            report.add(Diagnostic(message, reaction.position, hint, "warning"))


def regions_in_order(model: Model, space: Space) -> list[str]:
    """Return the names of the regions, each after those that its condition uses."""
    uses = {r.name: [part.value for part in reached(model, r.condition) if part.op == "region"] for r in space.regions}
    return [name for name in TopologicalSorter(uses).static_order() if name in uses]


def reached(model: Model, expr: Expr) -> set[Expr]:
    """Return the parts of `expr`, and of the formulas and parameters that it uses."""
    seen: dict[Expr, None] = {}
    fold(expr, lambda node, args: None, seen, lambda node: operands_or_definition(model, node))
    return set(seen)


def operands_or_definition(model: Model, node: Expr) -> tuple[Expr, ...]:
    """Return the operands of `node`, or its value if it names a formula or a parameter."""
    declared = model.declarations.get(node.value) if node.op == "symbol" else None
    return (declared.value,) if isinstance(declared, Formula | Parameter) else node.args


def finder(model: Model, wanted: Callable[[Expr], bool]) -> Callable[[Expr], Expr | None]:
    """Return a function that finds the first wanted part of an expression, or of the definitions that it uses."""
    memo: dict[Expr, Expr | None] = {}

    def visit(node: Expr, found: list[Expr | None]) -> Expr | None:
        return node if wanted(node) else next(filter(None, found), None)

    return lambda expr: fold(expr, visit, memo, lambda node: operands_or_definition(model, node))
