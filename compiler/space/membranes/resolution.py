"""Checks that a lattice resolves the area of a membrane, and the volumes on its sides."""

from collections.abc import Collection, Iterator

from rxn.compiler.space.geometry import Geometry
from rxn.compiler.space.membranes.patches import INNER
from rxn.dsl.errors import Diagnostic
from rxn.dsl.model.space import Lattice, Membrane

_AREA_TOLERANCE, _VOLUME_TOLERANCE = 0.03, 0.05


def unresolved(geometry: Geometry, membrane: Membrane, sides: Collection[int]) -> Iterator[Diagnostic]:
    """Yield a warning if the patches, or the voxels on one of the `sides`, differ in size from the regions."""
    from rxn.compiler.space.membranes.on_lattice import true_area, true_volume  # SciPy is slow to import

    grid, name, position = geometry.grid, membrane.name, membrane.position
    if not isinstance(grid, Lattice) or not geometry.patches:
        return
    (inner, outer, _), conditions = geometry.sides(membrane), geometry.side_conditions(membrane)
    area = geometry.patches.area(name)
    stated = true_area(grid, geometry.spacing, conditions[0], inner, None if outer is None else conditions[1])
    if outer is not None and stated < area / 2:
        message = f"'{membrane.inner}' and '{membrane.outer}' have a thin gap between them, so '{name}' may have holes"
        yield Diagnostic(message, position, f"make them meet, as with 'not {membrane.inner}'", "warning")
    elif stated and abs(area / stated - 1) > _AREA_TOLERANCE:
        message = f"on this lattice the area of '{name}' is {_error(area, stated)}"
        yield Diagnostic(message, position, "use a smaller spacing", "warning")
    for side in sorted(sides):
        cells = inner if side == INNER else geometry.is_open & ~inner if outer is None else outer
        volume = cells.sum() * geometry.spacing**grid.axes
        stated = true_volume(grid, geometry.spacing, conditions[side], cells)
        if stated and abs(volume / stated - 1) > _VOLUME_TOLERANCE:
            where = "inner" if side == INNER else "outer"
            message = f"in whole voxels, the volume on the {where} side of '{name}' is {_error(volume, stated)}"
            hint = "concentrations and the rate of exchange follow it: try another spacing, or move the region a little"
            yield Diagnostic(message, position, hint, "warning")


def _error(found: float, stated: float) -> str:
    return f"{abs(found / stated - 1):.0%} too {'large' if found > stated else 'small'} ({found:.3g} for {stated:.3g})"
