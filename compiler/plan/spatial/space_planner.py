"""Makes the `SpacePlan` of a model: its jumps, voxel properties and totals."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from rxn.compiler.plan.indexing import Values
from rxn.compiler.plan.plan import ANYWHERE, Jump, SpacePlan, Total, VoxelAmount, constant
from rxn.compiler.plan.spatial.body_plan import BodiesPlan
from rxn.compiler.plan.spatial.membrane_planner import MembranePlanner
from rxn.compiler.space.coverage import check_coverage, leaking_walls
from rxn.compiler.space.geometry import Geometry
from rxn.compiler.space.voxels import Voxels, is_even
from rxn.dsl.errors import error_at
from rxn.dsl.model.checks.space import reached
from rxn.dsl.model.maths.expressions import ONE, ZERO, Expr, apply, number, substitute, walk
from rxn.dsl.model.membranes import membrane_of, site_of
from rxn.dsl.model.space import PATCH_AREA, VOLUME, VOXEL_VOLUME, inside, voxel_property

EXITS = Expr("property", value="exits")


class SpacePlanner:
    """Resolves the spatial leaves of expressions, and collects the properties and totals that they need."""

    def __init__(self, values: Values) -> None:
        self._values, self._model = values, values.model
        self.geometry = Geometry(values.model)
        self._warnings = (*check_coverage(self.geometry), *leaking_walls(self.geometry), *self.geometry.mesh_warnings)
        self._properties: dict[Expr, Expr] = {}
        self._columns: list[NDArray[np.float64]] = []
        self._totals: dict[tuple[int, int], Total] = {}
        self.body_totals: dict[Expr, Expr] = {}
        """The auxiliary that holds each total over a kind of body."""
        self.membranes = MembranePlanner(values, self.geometry, self._tabulate) if self.geometry.patches else None

    def local(self, expr: Expr, leaves: Mapping[Expr, Expr] = {}) -> Expr:
        """Return `expr` as it is evaluated in one voxel, or in one patch with the `leaves` of `AtMembrane`."""
        return self._resolve(self._values.live(expr), is_local=True, is_tracked=True, leaves=leaves)

    def overall(self, expr: Expr, is_tracked: bool = True) -> Expr:
        """Return `expr` as it is evaluated for the whole space. An untracked total is summed only for samples."""
        return self._resolve(self._values.live(expr), False, is_tracked)

    def region(self, name: str) -> int:
        """Return the column of a region among the voxel properties, or `ANYWHERE` if it holds every voxel."""
        flag = self.flag(name)
        return ANYWHERE if flag is ONE else int(flag.value)

    def home(self, name: str, region: str) -> int:
        """Return the column of the voxels, or for a surface species the patches, in which `name` is placed."""
        if not self.membranes:
            return self.region(region)
        membrane = membrane_of(self._model, name)
        if not self.membranes.home(membrane, region).any():
            message = f"'{name}' cannot be placed in '{region}', which does not touch '{membrane}'"
            raise error_at(self._model.declarations[name].position, message)
        return int(self.flag_at(membrane, region).value)

    def flag_at(self, membrane: str, region: str) -> Expr:
        """Return an expression that is 1 in a region's patches of a membrane or, with none, in its voxels."""
        if not self.membranes:
            return self.flag(region)
        return self._tabulate(f"{membrane} in {region}", self.membranes.home(membrane, region).astype(float), None)

    def flag(self, region: str) -> Expr:
        """Return an expression that is 1 in the voxels of `region` and 0 elsewhere."""
        return self._property(inside(region)) if region else ONE

    def initial_voxel_amounts(self) -> tuple[VoxelAmount, ...]:
        """Return the initial amounts of the species that are given `per voxel`.

        A species' slot among the values holds the amount from the model or from `set`, since the counts are in the
        field.
        """
        voxel_amounts = []
        for index, species in enumerate(self._model.species):
            if species.placement.per_voxel:
                amount = constant(index)
                if any(part.op in ("property", "region", "volume") for part in reached(self._model, species.value)):
                    amount = apply("if", self._values.is_pinned(species.name), amount, self.local(species.value))
                voxel_amounts.append(VoxelAmount(index, amount, self.home(species.name, species.placement.region)))
        return tuple(voxel_amounts)

    def plan(self, voxel_amounts: tuple[VoxelAmount, ...], bodies: BodiesPlan | None) -> SpacePlan:
        jumps = []
        covered: dict[str, NDArray[np.bool_]] = {}
        for diffusion in self.geometry.space.diffusions:
            membrane, region = membrane_of(self._model, diffusion.species), diffusion.region
            here = self.membranes.home(membrane, region) if self.membranes else self.geometry.contains(region)
            if (here & covered.get(diffusion.species, False)).any():
                message = f"'{diffusion.species}' already diffuses in some of these voxels"
                raise error_at(diffusion.position, message, "give each 'diffuse' a region of its own")
            covered[diffusion.species] = here | covered.get(diffusion.species, False)
            rate, species = self._values.live(diffusion.rate), self._values.index[diffusion.species]
            each = rate * self._at_home(EXITS, membrane) * self.flag(region)
            jumps.append(Jump(species, self._values.constant_index(rate), self.region(diffusion.region), each))
        regions = tuple(self.home(species.name, species.placement.region) for species in self._model.species)
        volume, exits = self._property(VOXEL_VOLUME), self._property(EXITS)
        totals = tuple(self._totals.values())
        geometry, leaves = (
            self.geometry,
            tuple(leaf for leaf, found in self._properties.items() if found.op == "property"),
        )
        wholes = tuple(self._column(leaf, geometry.whole) for leaf in leaves if geometry.bulk is not geometry.whole)
        properties = tuple(self._columns)
        return SpacePlan(
            geometry,
            properties,
            volume,
            exits,
            tuple(jumps),
            totals,
            regions,
            voxel_amounts,
            leaves,
            wholes,
            bodies,
            (*self._warnings, *(self.membranes.warnings() if self.membranes else ())),
            tuple(self._values.links.values()),
            self._at_membranes(),
        )

    def _at_membranes(self) -> frozenset[int]:
        model, space = self._model, self.geometry.space
        flags = [bool(site_of(model, reaction)) for reaction in model.reactions]
        flags += [bool(membrane_of(model, each.species)) for each in space.diffusions] + [True] * len(
            space.permeabilities
        )
        return frozenset(np.flatnonzero(flags).tolist())

    def _resolve(self, live: Expr, is_local: bool, is_tracked: bool, leaves: Mapping[Expr, Expr] = {}) -> Expr:
        def resolved(part: Expr) -> Expr | None:
            if part in leaves:
                return leaves[part]
            if part.op == "area":
                return number(self.geometry.volumes[part])
            if part is PATCH_AREA:
                return self._property(VOXEL_VOLUME)
            if part.op == "within":
                if part.args[0] is VOLUME:
                    return number(self.geometry.volume(part.value))
                if part.args[0].op == "content":
                    return self._body_total(part)
                return self._total(self._values.index[part.args[0].value], part.value, is_tracked)
            if part is VOLUME or part is VOXEL_VOLUME:
                return self._at_home(VOXEL_VOLUME, "") if is_local else number(self.geometry.volume())
            if part.op == "count" and not is_local:
                return self._total(part.value, "", is_tracked)
            return self._property(part) if part.op in ("property", "region") else None

        return substitute(live, {part: found for part in walk(live) if (found := resolved(part))})

    def _property(self, leaf: Expr) -> Expr:
        """Return the column of the table of properties for `leaf`, or a number if it is the same in all voxels."""
        if leaf not in self._properties:
            column = self._column(leaf, self.geometry.voxels)
            if is_even(column) and (column[0] if leaf.op == "region" else not self.geometry.is_divided):
                self._properties[leaf] = number(column[0])
            else:
                self._properties[leaf] = Expr("property", value=len(self._columns))
                self._columns.append(column)
        return self._properties[leaf]

    def _at_home(self, leaf: Expr, membrane: str) -> Expr:
        """Return a property that is read only in the patches of a membrane or, with none, only in the voxels."""
        if not self.membranes:
            return self._property(leaf)
        return self._tabulate(leaf.value, self._column(leaf, self.geometry.voxels), self.membranes.home(membrane, ""))

    def _tabulate(self, name: str, column: NDArray[np.float64], is_read: NDArray[np.bool_] | None) -> Expr:
        """Return a named column of properties, or a number if it is the same in all the voxels where it `is_read`."""
        if is_read is not None and is_read.any() and np.ptp(column[is_read]) <= 1e-12 * column[is_read].max():
            return number(column[is_read][0])
        leaf = voxel_property(name)
        if self._properties.get(leaf, ZERO).op != "property":
            self._properties[leaf] = Expr("property", value=len(self._columns))
            self._columns.append(column)
        return self._properties[leaf]

    def _column(self, leaf: Expr, voxels: Voxels) -> NDArray[np.float64]:
        geometry = self.geometry
        if leaf is EXITS and geometry.has_bodies:  # sub-cells have sides along an axis of one voxel too
            tries = 1 + (geometry.neighbours == len(voxels)).any(axis=1)  # see `SubCells.destination`
            return np.asarray(tries * 2 * geometry.grid.axes / geometry.spacing**2)
        return voxels.exits if leaf is EXITS else geometry.at_voxels(leaf, voxels)

    def _body_total(self, total: Expr) -> Expr:
        if total not in self.body_totals:
            self.body_totals[total] = self._values.add_auxiliary() if self.geometry.has_bodies else ZERO
        return self.body_totals[total]

    def _total(self, species: int, region: str, is_tracked: bool) -> Expr:
        key = species, self.region(region)
        total = self._totals.get(key) or Total(self._values.add_auxiliary().value, *key, False)
        self._totals[key] = total._replace(is_tracked=total.is_tracked or is_tracked)
        return Expr("auxiliary", value=total.value)
