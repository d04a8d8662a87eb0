"""Warns when rounding a per-voxel amount changes the total. Every voxel rounds the same way, so the errors add up."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.plan.plan import ANYWHERE, Plan, constant
from rxn.dsl.errors import Diagnostic
from rxn.dsl.model.expressions import Expr, evaluate, walk
from rxn.dsl.model.model import WHOLE_TOLERANCE


def rounding_notices(plan: Plan, values: NDArray[np.float64]) -> Iterator[Diagnostic]:
    """Yield a notice for each per-voxel amount that is rounded, given the initial `values` of a run."""
    if not (space := plan.space) or not plan.is_discrete:
        return
    size = len(space.geometry.whole)
    properties = [column[:size] for column in space.whole_properties or space.properties]
    for (index, amount, region), position in plan.voxel_amounts:
        species = plan.model.species[index]
        if not species.rounded:
            continue
        # Values that change during a run are not known yet. Taking them as 1 reveals a fractional coefficient.
        varying = {leaf: 1.0 for leaf in walk(amount) if leaf.op in ("count", "auxiliary", "time")}
        known: dict[Expr, Any] = {Expr("property", value=n): column for n, column in enumerate(properties)}
        known |= {constant(n): value for n, value in enumerate(values)} | varying
        exact = np.broadcast_to(evaluate(amount, known), size)
        exact = exact[np.isfinite(exact) & (region == ANYWHERE or properties[region] > 0)]
        whole = np.floor(exact + 0.5)
        if (abs(exact - whole) > WHOLE_TOLERANCE * whole.clip(1e-3)).any():
            totals = "" if varying else f", which makes {whole.sum():.0f} in all and not {exact.sum():.7g}"
            message = f"'{species.name}' is rounded to whole molecules in each voxel{totals}"
            yield Diagnostic(message, position, "without 'per voxel', a total is rounded once and scattered", "notice")
