"""Checks that the grid resolves a model's walls, regions and refinements, which are tested only at cell centres."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.space.geometry import Geometry
from rxn.compiler.space.leaks import Reals, depths, find_leak
from rxn.dsl.errors import Diagnostic, Report
from rxn.dsl.model.checks.space import finder, operands_or_definition, reached
from rxn.dsl.model.maths.expressions import Expr, evaluate, fold, rebuild, symbol, walk
from rxn.dsl.model.maths.operations import CONDITIONS, OPERATIONS
from rxn.dsl.model.space import AXES, Lattice, inside, voxel_property

_THICKER = "make it thicker than a voxel, or the voxels smaller"


def check_coverage(geometry: Geometry) -> tuple[Diagnostic, ...]:
    """Return a warning for each region, refinement or wall that holds no voxel.

    Raise `ModelError` instead if molecules or bodies are to be put in such a region, since they would be lost.
    """
    report = Report()
    for diagnostic in (*_empty_regions(geometry), *_empty_conditions(geometry)):
        report.add(diagnostic)
    for wall in geometry.space.walls:
        if not np.any(geometry.value(wall.condition)):
            message = "this wall holds no voxel's centre, so it stops nothing"
            report.add(Diagnostic(message, wall.position, f"{_THICKER}; {geometry.extent}", "warning"))
    for refinement in geometry.space.refinements:
        if not refinement.region and not geometry.model.bodies:
            message = "the model has no bodies, so this refinement holds no voxel"
            report.add(Diagnostic(message, refinement.position, severity="warning"))
    return report.finish()


def _empty_regions(geometry: Geometry) -> Iterator[Diagnostic]:
    model, space = geometry.model, geometry.space
    positions = {region.name: region.position for region in space.regions}
    filled = {placed.region for event in model.events for placed in event.placements}
    filled |= {species.placement.region for species in model.species} | {each.region for each in model.places}
    shaping = {part for expr, _ in space.shaping for part in reached(model, expr)}
    uses: dict[str, Any] = {"reaction": model.reactions, "diffusion": space.diffusions, "refinement": space.refinements}
    for name, cells in geometry.regions.items():
        if (cells & geometry.is_open).any():
            continue
        cause = "all its cells are in walls" if cells.any() else "it has no voxel's centre"
        message, position = f"the region '{name}' is empty: {cause}", positions.get(name, space.position)
        hint = "" if cells.any() else geometry.extent
        idle = [(what, each.position) for what, parts in uses.items() for each in parts if each.region == name]
        if name in filled:
            yield Diagnostic(message, position, hint)
        elif idle:
            for what, at in idle:
                yield Diagnostic(f"{message}, so this {what} has no effect", at, hint, "warning")
        elif name in positions and not (cells.any() and inside(name) in shaping):  # it may be there to name a wall
            yield Diagnostic(message, position, hint, "warning")


def _empty_conditions(geometry: Geometry) -> Iterator[Diagnostic]:
    """Yield a warning for each rate or amount with a condition on coordinates alone that no voxel meets."""
    model = geometry.model
    if geometry.has_bodies:  # they divide voxels as they move
        return
    centres = dict(zip(map(voxel_property, AXES), geometry.voxels.centres, strict=False))
    assigned = {symbol(name) for event in model.events for name, _ in event.assignments}
    is_placed = finder(model, centres.__contains__)
    written_out: dict[Expr, Expr | None] = {}

    def write_out(node: Expr, args: list[Expr | None]) -> Expr | None:
        """Return a part in terms of numbers and coordinates, or None if it can change during a run."""
        if not args:
            return node if node.op == "number" or node in centres else None
        fixed = [arg for arg in args if arg is not None]
        if len(fixed) < len(args) or node in assigned or node.op not in (*OPERATIONS, "symbol"):
            return None
        return rebuild(node, fixed) if node.args else fixed[0]

    def is_never_met(node: Expr) -> bool:
        if node.op not in CONDITIONS or not is_placed(node):
            return False
        condition = fold(node, write_out, written_out, partial(operands_or_definition, model))
        return condition is not None and not np.any(evaluate(condition, dict(centres)))

    never_met = finder(model, is_never_met)
    uses = [(r.rate, r.position) for r in model.reactions] + [(s.value, s.position) for s in model.species]
    uses += [(value, event.position) for event in model.events for _, value in event.assignments]
    for position in dict.fromkeys(position for expr, position in uses if never_met(expr)):
        message = "a condition on coordinates here holds at no voxel's centre"
        yield Diagnostic(message, position, geometry.extent, "warning")


def leaking_walls(geometry: Geometry) -> Iterator[Diagnostic]:
    """Yield a warning for each wall that holds some voxels, but elsewhere is so thin that molecules jump through it."""
    grid, periods = geometry.grid, np.zeros(len(geometry.centres))
    if isinstance(grid, Lattice):
        periods = np.multiply(grid.shape, geometry.spacing) * [edge == "periodic" for edge in grid.boundaries]
    conditions = {inside(region.name): (region.condition,) for region in geometry.space.regions}
    for wall in (wall for wall in geometry.space.walls if np.any(geometry.value(wall.condition))):
        parts = depths(wall.condition, lambda e: conditions.get(e) or operands_or_definition(geometry.model, e))
        leaks = (find_leak(geometry.whole, periods, partial(_value_at, geometry, part)) for part in parts)
        if (leak := next((leak for leak in leaks if leak is not None), None)) is not None:
            where = ", ".join(f"{at:.3g}" for at in leak)
            message = f"this wall leaks: at ({where}) it passes between the centres of voxels, and molecules cross it"
            yield Diagnostic(message, wall.position, _THICKER, "warning")


def _value_at(geometry: Geometry, expr: Expr, points: Reals, cells: NDArray[np.int64]) -> Any:
    """Evaluate `expr` at `points`. A named group of a mesh is tested at `cells` instead."""
    groups = {part: 1.0 * geometry.regions[part.value][cells] for part in walk(expr) if part.op == "region"}
    return geometry.value(expr, groups | dict(zip(map(voxel_property, AXES), points, strict=False)))
