"""Plans what happens at membranes: reactions between a patch and the voxel beside it, and permeation."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.plan.indexing import Values
from rxn.compiler.plan.plan import Change, count
from rxn.compiler.space.geometry import Geometry
from rxn.compiler.space.membranes.patches import INNER, OUTER
from rxn.compiler.space.membranes.resolution import unresolved
from rxn.dsl.errors import Diagnostic, Position, error_at
from rxn.dsl.model.checks.network import in_order
from rxn.dsl.model.checks.space import reached
from rxn.dsl.model.maths.expressions import ZERO, Expr, apply, evaluate, number, symbol
from rxn.dsl.model.maths.operations import OPERATIONS
from rxn.dsl.model.membranes import Site, membrane_of, site_of, species_involved
from rxn.dsl.model.model import Reaction
from rxn.dsl.model.space import PATCH_AREA, VOLUME, VOXEL_VOLUME, Diffusion, Permeability

Tabulate = Callable[[str, NDArray[np.float64], NDArray[np.bool_] | None], Expr]
"""Returns the voxel property with a name and values, or a number if that is the same in all of a mask of voxels."""

_MAX_DEPLETION = 0.1
"""The share by which the concentration may fall from a voxel's centre to a surface that adsorbs, with no warning."""
_SLOWEST = 1e-100
"""Stands for a diffusion coefficient of 0 in a divisor."""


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
        self._warnings: list[Diagnostic] = []
        self._used_sides: dict[str, set[int]] = {name: set() for name in self._patches.surfaces}
        self._crossed: dict[str, NDArray[np.bool_]] = {}

    def warnings(self) -> Iterator[Diagnostic]:
        """Yield the warnings, once all reactions and permeabilities are planned."""
        space = self._geometry.space
        for membrane in space.membranes:
            yield from unresolved(self._geometry, membrane, self._used_sides[membrane.name])
        for each in space.diffusions:
            if (home := membrane_of(self._model, each.species)) and not self.home(home, each.region).any():
                message = f"the region '{each.region}' does not touch '{home}', so this diffusion has no effect"
                yield Diagnostic(message, each.position, severity="warning")
        yield from self._warnings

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
            self._warn(message, reaction.position)
        elif self._in_volume(reaction):
            self._used_sides[site.membrane].add(side)
            self._check_adsorption(reaction, site, side, here)
            if self._patches.surrounds(site.membrane, reaction.region):
                message = f"'{reaction.region}' is on both sides of '{site.membrane}', so this uses the inner one"
                self._warn(message, reaction.position, "name a region that is on one side only")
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
        self._check_crossing(permeability, here)
        self._used_sides[membrane] |= {INNER, OUTER} if is_open.any() else {INNER}
        speed = self._from_centre_to_centre(permeability, here)
        inner, outer = (
            self._values.links[self._values.index[permeability.species], side].value for side in (INNER, OUTER)
        )
        ways = [(is_open, INNER, (inner, outer)), (is_open, OUTER, (outer, inner)), (is_drained, INNER, (inner,))]
        for way, (where, side, ends) in enumerate(ways):
            if where.any():
                ratios = where * self._geometry.voxels.volumes / self._volumes_beside(side)
                ratio = self._tabulate(f"way {way} across {membrane} in {region}", ratios, None)
                yield tuple(zip(ends, (-1, 1), strict=False)), speed * ratio * count(ends[0])

    def _from_centre_to_centre(self, permeability: Permeability, here: NDArray[np.bool_]) -> Expr:
        """Return the permeability of the membrane in series with the diffusion to it from the centres on its sides."""
        speed, lag = self._values.live(permeability.rate), ZERO
        for diffusion, depths in self._depths(permeability.species):
            name = f"depth in {diffusion.region} at {permeability.membrane}"
            ratio = apply("abs", speed) / apply("max", self._values.live(diffusion.rate), number(_SLOWEST))
            lag += ratio * self._tabulate(name, depths.sum(axis=0), here)
        return speed / (1 + lag)

    def _depths(self, species: str) -> Iterator[tuple[Diffusion, NDArray[np.float64]]]:
        """Yield each diffusion of a species, with how far it carries a molecule to a patch, as [side][voxel]."""
        voxels = self._patches.voxels
        for diffusion in (each for each in self._geometry.space.diffusions if each.species == species):
            is_there = (voxels >= 0) & self._geometry.contains(diffusion.region)[voxels]
            yield diffusion, np.pad(self._patches.depths * is_there, [(0, 0), (len(self._geometry.bulk), 0)])

    def _check_crossing(self, permeability: Permeability, here: NDArray[np.bool_]) -> None:
        """Refuse a second permeability for one patch, and warn of one that in places leads through two membranes."""
        species, membrane, position = permeability.species, permeability.membrane, permeability.position
        if (here & self._crossed.get(species, False)).any():
            message = f"'{species}' already crosses this part of '{membrane}'"
            raise error_at(position, message, "give each 'across' a region of its own")
        self._crossed[species] = here | self._crossed.get(species, False)
        for other in (name for name in self._patches.surfaces if name != membrane):
            is_shared = self._patches.shared_with(other)[here[len(self._geometry.bulk) :]]
            if is_shared.any() and not is_shared.all():
                message = f"'{membrane}' lies partly against '{other}', and there this takes '{species}' through both"
                self._warn(message, position, "end it with 'in REGION', or declare a membrane 'between' two regions")

    def _check_adsorption(self, reaction: Reaction, site: Site, side: int, here: NDArray[np.bool_]) -> None:
        """Warn of an adsorption that would empty a layer thinner than the voxels."""
        if not reaction.mass_action or (site.on_surface, site.in_volume) != (0, 1):
            return
        species = reaction.reactants[0][0]
        for diffusion, depths in self._depths(species) if reaction.change.get(species, 0) < 0 else ():
            depth = np.average(depths[side, here], weights=self._geometry.voxels.volumes[here])
            drop, coefficient = self._as_written(reaction.rate) * depth, self._as_written(diffusion.rate)
            if drop > _MAX_DEPLETION * coefficient > 0:
                message = f"'{species}' adsorbs up to {drop / coefficient:.0%} too fast, since it diffuses so slowly"
                hint = "the voxels miss the depleted layer at the membrane: use a smaller spacing"
                self._warn(message, reaction.position, hint)

    def _as_written(self, expr: Expr) -> float:
        """Return the value of an expression of parameters as the model gives them, and NaN for any other."""
        model, used = self._model, reached(self._model, expr)
        known: dict[Expr, Any] = {}
        fixed = {symbol(p.name) for p in model.parameters} | {symbol(f.name) for f in model.formulas}
        if any(part.op not in (*OPERATIONS, "number") and part not in fixed for part in used):
            return np.nan
        for name in (name for name in in_order(model) if symbol(name) in used):
            known[symbol(name)] = evaluate(model.declarations[name].value, known)
        return float(evaluate(expr, known))

    def _warn(self, message: str, position: Position | None, hint: str = "") -> None:
        self._warnings.append(Diagnostic(message, position, hint, "warning"))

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
