"""Plans what happens at membranes: reactions between a patch and the voxel beside it, and permeation."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.plan.indexing import Values
from rxn.compiler.plan.plan import Change, count
from rxn.compiler.space.geometry import Geometry
from rxn.compiler.space.membranes.patches import INNER, OUTER
from rxn.dsl.errors import Diagnostic, error_at
from rxn.dsl.model.expressions import Expr
from rxn.dsl.model.membranes import Site, membrane_of, site_of, species_involved
from rxn.dsl.model.model import Reaction
from rxn.dsl.model.space import PATCH_AREA, VOLUME, VOXEL_VOLUME, Permeability

Tabulate = Callable[[str, NDArray[np.float64], NDArray[np.bool_] | None], Expr]
"""Returns the voxel property with a name and values, or a number if that is the same in all of a mask of voxels."""


class AtMembrane(NamedTuple):
    """How a reaction at a membrane differs from one in a voxel."""

    flag: Expr
    """Is 1 in the patches where it takes place."""
    leaves: dict[Expr, Expr]
    """What the counts of the volume's species, and the sizes, stand for."""
    scale: Expr
    """See `Site.scale`."""

    def index_of(self, species: int) -> int:
        return int(self.leaves.get(count(species), count(species)).value)


class MembranePlanner:
    """Works out where on the membranes each reaction and permeation takes place, and which counts it reaches."""

    def __init__(self, values: Values, geometry: Geometry, tabulate: Tabulate) -> None:
        assert geometry.patches
        self._values, self._model, self._tabulate = values, values.model, tabulate
        self._geometry, self._patches = geometry, geometry.patches
        self.warnings: list[Diagnostic] = []

    def home(self, membrane: str, region: str) -> NDArray[np.bool_]:
        """Return a mask of the patches of a membrane, or with none of the voxels, that are in a region."""
        own = np.append(np.full(len(self._geometry.bulk), not membrane), self._patches.on(membrane))
        return np.asarray(own & self._geometry.contains(region))

    def reaction(self, reaction: Reaction) -> AtMembrane | None:
        """Return how a reaction takes place at its membrane, or None if it is in the volume."""
        if not (site := site_of(self._model, reaction)):
            return None
        side, here = self._side(reaction, site), self.home(site.membrane, reaction.region)
        if not here.any():
            message = f"the region '{reaction.region}' does not touch '{site.membrane}', so this reaction has no effect"
            self.warnings.append(Diagnostic(message, reaction.position, severity="warning"))
        name = f"{site.membrane} in {reaction.region}"
        volume = self._tabulate(f"volume beside {name}", self._volumes_beside(side), here)
        area = self._tabulate(VOXEL_VOLUME.value, self._geometry.voxels.volumes, here)
        indices = (self._values.index[name] for name in self._in_volume(reaction))
        leaves = {count(index): count(self._values.links[index, side].value) for index in indices}
        leaves |= {VOLUME: volume, VOXEL_VOLUME: volume, PATCH_AREA: area}
        return AtMembrane(self._tabulate(name, here.astype(float), None), leaves, site.scale(volume, area))

    def permeation(self, permeability: Permeability) -> Iterator[tuple[Change, Expr]]:
        """Yield the change and the propensity of crossing a membrane: out, in, and out to an absorbing boundary."""
        membrane, region, position = permeability.membrane, permeability.region, permeability.position
        here, padding = self.home(membrane, region), np.zeros(len(self._geometry.bulk), bool)
        is_open = here & np.append(padding, self._patches.voxels[OUTER] >= 0)
        is_drained = here & np.append(padding, self._patches.is_at_sink)
        if not (is_open | is_drained).any():
            message = f"nothing can cross '{membrane}'{f' in {region!r}' * bool(region)}: it has no voxel on one side"
            raise error_at(position, message, "a reaction can take molecules out of the space, or bring them in")
        inner, outer = (
            self._values.links[self._values.index[permeability.species], side].value for side in (INNER, OUTER)
        )
        ways = [(is_open, INNER, (inner, outer)), (is_open, OUTER, (outer, inner)), (is_drained, INNER, (inner,))]
        for way, (where, side, ends) in enumerate(ways):
            if where.any():
                ratios = where * self._geometry.voxels.volumes / self._volumes_beside(side)
                ratio = self._tabulate(f"way {way} across {membrane} in {region}", ratios, None)
                yield (
                    tuple(zip(ends, (-1, 1), strict=False)),
                    self._values.live(permeability.rate) * ratio * count(ends[0]),
                )

    def _in_volume(self, reaction: Reaction) -> list[str]:
        return [name for name in species_involved(self._model, reaction) if not membrane_of(self._model, name)]

    def _side(self, reaction: Reaction, site: Site) -> int:
        surface, region = self._patches.surfaces[site.membrane], reaction.region
        if (
            self._in_volume(reaction)
            and not surface.is_oriented
            and not self._patches.picks_one_side(site.membrane, region)
        ):
            message = f"the faces of '{site.membrane}' enclose nothing, so it has no inner side"
            raise error_at(reaction.position, message, "end this with 'in REGION', for a region on one side of it")
        return self._patches.side(site.membrane, region)

    def _volumes_beside(self, side: int) -> NDArray[np.float64]:
        """Return the volume on one side of each patch. Where there is none, any positive number serves."""
        volumes = self._geometry.bulk.volumes
        return np.append(volumes, volumes[self._patches.voxels[side]])
