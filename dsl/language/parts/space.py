"""Reads the statements of a `.rxn` file that describe space."""

import math
from collections.abc import Callable

from lark import Token

from rxn.dsl.attachments import attach
from rxn.dsl.errors import ModelError, error_at, nearest
from rxn.dsl.language.names import Resolver, Scope
from rxn.dsl.language.parts.meshes import read_mesh
from rxn.dsl.language.statements import Node, unquote
from rxn.dsl.model.maths.expressions import ONE
from rxn.dsl.model.space import (
    AROUND_BODIES,
    AXES,
    BOUNDARIES,
    MAX_VOXELS,
    PATCH_AREA,
    VOLUME,
    VOXEL_VOLUME,
    Diffusion,
    Lattice,
    Membrane,
    Mesh,
    Permeability,
    Placement,
    Refinement,
    Region,
    Space,
    inside,
    voxel_property,
)

SPACE_STATEMENTS = ("lattice", "mesh", "region", "wall", "membrane", "diffuse", "refine")


class SpaceReader:
    """Collects the grid, regions, walls, membranes, diffusion and refinements of a model."""

    def __init__(self, names: Resolver) -> None:
        self.names, self.at = names, names.at
        self.source = names.statements.source
        """The model's source, with the mesh attached once that is read."""
        self._declared: Node = None
        self._grid: Lattice | Mesh | None = None
        self._regions: list[Region] = []
        self._diffusions: list[Diffusion] = []
        self._refinements: list[Refinement] = []
        self._membranes: dict[str, Membrane] = {}
        self._permeabilities: list[Permeability] = []

    def declare(self, node: Node, take_name: Callable[[str, Token], None]) -> None:
        """Declare the names that a statement introduces."""
        names = self.names
        if node.data == "region":
            take_name(unquote(node.children[0]), node.children[0])
            self._declare_region(unquote(node.children[0]))
        elif node.data == "membrane":
            take_name(unquote(node.children[0]), node.children[0])
            names.membranes.append(unquote(node.children[0]))
            names.built_in = {"patch_area": PATCH_AREA} | names.built_in
        elif node.data in ("lattice", "mesh"):
            if self._declared:
                raise error_at(self.at(node), "the model has a space already")
            self._declared = node
            axes = AXES if node.data == "mesh" else AXES[: len(node.children[0].children)]
            built_in = {"volume": VOLUME, "voxel_volume": VOXEL_VOLUME, **{axis: voxel_property(axis) for axis in axes}}
            names.built_in = built_in | names.built_in
            if node.data == "mesh":
                names.has_unread_mesh = True
                self._grid = self._mesh(node.children[0])
                names.has_unread_mesh = False
                for group in self._grid.groups:
                    self._declare_region(group)
                names.membranes += self._grid.face_groups
                names.built_in = ({"patch_area": PATCH_AREA} if self._grid.face_groups else {}) | names.built_in

    def read(self, node: Node, scope: Scope) -> None:
        self.require(node)
        written = node.children
        if node.data == "diffuse":
            *moving, rate, across, region = written
            speed, where, crossed = self.names.expression(rate, scope), self.region(region), self.membrane(across)
            for species in (self.names.target(ref, scope) for ref in moving):
                if crossed:
                    self._permeabilities.append(Permeability(species, speed, crossed, where, self.at(node)))
                else:
                    self._diffusions.append(Diffusion(species, speed, where, self.at(node)))
        elif scope and node.data != "wall":
            raise error_at(self.at(node), "this cannot stand inside a 'for'", "move it out of the loop")
        elif node.data == "membrane":
            self._membranes[unquote(written[0])] = self._membrane(node)
        elif node.data == "refine":
            self._refinements.append(self._refinement(*written))
        elif node.data == "lattice" and node is self._declared:
            self._grid = self._lattice(*written)
        elif node.data in ("region", "wall"):
            name = unquote(written[0]) if node.data == "region" else ""
            if isinstance(self._grid, Mesh) and name in self._grid.groups:
                raise error_at(self.at(written[0]), f"the mesh has a group named '{name}' already")
            self._regions.append(Region(name, self.names.expression(written[-1], scope), self.at(node)))

    def region(self, token: Token | None) -> str:
        """Return the region of an optional `in REGION`, or an empty string."""
        if token is None:
            return ""
        if not isinstance(token, Token):
            raise error_at(self.at(token), "a region has no indices")
        if unquote(token) not in self.names.compartments:
            self.require(token)
        return self.names.region(token)

    def membrane(self, token: Token | None) -> str:
        """Return the membrane of an optional `on` or `across`. A mesh's group of faces thus becomes one."""
        if token is None:
            return ""
        self.require(token)
        name = self.names.membrane(token)
        self._membranes.setdefault(name, Membrane(name, group=name, position=self.at(token)))
        return name

    def placement(self, per_voxel: Token | None, region: Token | None) -> Placement:
        if per_voxel:
            self.require(per_voxel)
        return Placement(self.region(region), bool(per_voxel))

    def space(self) -> Space | None:
        named, walls = (tuple(region for region in self._regions if bool(region.name) is has) for has in (True, False))
        if not self._grid:
            return None
        membranes = tuple(sorted(self._membranes.values(), key=lambda membrane: membrane.name))
        diffusions, refinements, permeabilities = (
            tuple(self._diffusions),
            tuple(self._refinements),
            tuple(self._permeabilities),
        )
        return Space(
            self._grid, named, walls, diffusions, self.at(self._declared), refinements, membranes, permeabilities
        )

    def require(self, node: Node) -> None:
        """Refuse `node` if the model has no space."""
        if not self._declared:
            if "space" in self.names.statements.unread_names:
                raise ModelError()
            raise error_at(self.at(node), "the model has no space", "declare one: space lattice 10 x 10, spacing 1")

    def _membrane(self, node: Node) -> Membrane:
        token, around, first, second = node.children
        name, groups = unquote(token), self._grid.face_groups if isinstance(self._grid, Mesh) else {}
        if not first and (group := unquote(around or token)) in groups:
            return Membrane(name, group=group, position=self.at(node))
        if self.names.has_unread_mesh:
            raise ModelError()
        if bool(around) == bool(first):
            hint = f"write membrane {token} around REGION, or membrane {token} between REGION and REGION"
            raise error_at(self.at(node), f"say where '{name}' lies, once", hint)
        return Membrane(name, self.region(around or first), self.region(second), position=self.at(node))

    def _refinement(self, token: Token, written: Node) -> Refinement:
        if self._declared.data == "mesh":
            raise error_at(self.at(token), "only a lattice can be refined", "make the mesh finer there")
        region = "" if token == AROUND_BODIES and token not in self.names.regions else self.region(token)
        depth = self.names.whole_number(self.names.expression(written, {}), written)
        if depth < 1:
            raise error_at(self.at(written), "a voxel is split 1 or more times along each axis")
        if any(earlier.region == region for earlier in self._refinements):
            raise error_at(self.at(token), f"'{unquote(token)}' is refined twice")
        return Refinement(region, depth, self.at(token))

    def _declare_region(self, name: str) -> None:
        self.names.regions.append(name)
        self.names.built_in[name] = inside(name)

    def _lattice(self, sizes: Node, *settings: Node) -> Lattice:
        shape = tuple(self.names.whole_number(self.names.expression(size, {}), size) for size in sizes.children)
        if len(shape) > len(AXES) or min(shape) < 1:
            raise error_at(self.at(sizes), "a lattice has 1 to 3 axes, with at least one voxel along each")
        if math.prod(shape) > MAX_VOXELS:
            message = f"this lattice has {math.prod(shape):,} voxels, and the limit is {MAX_VOXELS:,} (100 million)"
            raise error_at(self.at(sizes), message, "use fewer voxels with a larger spacing")
        given = {setting.data: setting for setting in settings}
        if len(given) < len(settings):
            raise error_at(self.at(settings[-1]), "this is given twice")
        spacing = self.names.expression(given["spacing"].children[0], {}) if "spacing" in given else ONE
        edges = given["boundary"].children if "boundary" in given else BOUNDARIES[:1]
        for edge in edges:
            if edge not in BOUNDARIES:
                hint = nearest(edge, BOUNDARIES) or f"use {', '.join(BOUNDARIES)}"
                raise error_at(self.at(edge), f"unknown boundary '{edge}'", hint)
        if len(edges) not in (1, len(shape)):
            raise error_at(self.at(given["boundary"]), "give one boundary, or one for each axis")
        return Lattice(shape, spacing, tuple(map(str, edges)) * (len(shape) // len(edges)))

    def _mesh(self, quoted: Token) -> Mesh:
        self.source, content = attach(self.source, quoted[1:-1], "mesh", self.at(quoted))
        return read_mesh(quoted[1:-1], content, self.at(quoted))
