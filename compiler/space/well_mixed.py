"""The well-mixed limit of a spatial model, in which diffusion is infinitely fast and reaches everywhere."""

from dataclasses import replace

import numpy as np

from rxn.compiler.plan import kinetics
from rxn.compiler.plan.plan import count
from rxn.compiler.space.coverage import check_coverage
from rxn.compiler.space.geometry import Geometry
from rxn.compiler.space.voxels import is_even
from rxn.dsl.errors import Position, error_at
from rxn.dsl.model.inputs import reading
from rxn.dsl.model.maths.expressions import ONE, Expr, fold, number, rebuild, substitute, symbol, walk
from rxn.dsl.model.model import Event, Formula, Model, Reaction, Species
from rxn.dsl.model.space import EVERYWHERE, VOLUME, VOXEL_VOLUME, Placement


def well_mixed(model: Model) -> Model:
    """Return `model` with its space replaced by one volume, or raise `ModelError` if it has no such limit.

    The result's `warnings` are those about its walls and regions.
    """
    if model.bodies:
        raise error_at(model.bodies[0].position, "a model with bodies has no well-mixed form")
    if model.space and model.space.membranes:
        raise error_at(model.space.membranes[0].position, "a model with membranes has no well-mixed form")
    return _Mixer(replace(model, space=replace(model.space, refinements=()))).mix() if model.space else model


class _Mixer:
    def __init__(self, model: Model) -> None:
        self.model, self.geometry = model, Geometry(model)
        self.volume = self.geometry.volume()
        self.counts = {symbol(species.name): count(index) for index, species in enumerate(model.species)}

    def mix(self) -> Model:
        model, warnings = self.model, check_coverage(self.geometry)
        if self.geometry.voxels.absorbs:
            raise error_at(self.geometry.space.position, "an absorbing boundary has no well-mixed form")
        observed = (replace(f, value=self._overall(f.value, f.position)) for f in model.formulas if f.observed)
        return replace(
            model,
            space=None,
            volume=number(self.volume),
            species=tuple(map(self._species, model.species)),
            formulas=(*(f for f in model.formulas if f.value is reading(f.name)), *observed),
            reactions=tuple(map(self._reaction, model.reactions)),
            events=tuple(map(self._event, model.events)),
            warnings=warnings,
            frozen=frozenset(self.geometry.shaped_by),
        )

    def _inlined(self, expr: Expr, position: Position | None) -> Expr:
        def definition(node: Expr) -> tuple[Expr, ...]:
            declared = self.model.declarations.get(node.value) if node.op == "symbol" else None
            return (declared.value,) if isinstance(declared, Formula) else node.args

        def inline(node: Expr, args: list[Expr]) -> Expr:
            if node.op in ("property", "region") and node is not VOXEL_VOLUME:
                raise error_at(position, f"this depends on '{node.value}', and so has no well-mixed form")
            return args[0] if args and not node.args else rebuild(node, args)

        return fold(expr, inline, operands=definition)

    def _overall(self, expr: Expr, position: Position | None) -> Expr:
        inlined = self._inlined(expr, position)
        shares = {part: part.args[0] * self._share(part.value) for part in walk(inlined) if part.op == "within"}
        return substitute(substitute(inlined, shares), dict.fromkeys((VOLUME, VOXEL_VOLUME), number(self.volume)))

    def _share(self, region: str) -> float:
        return self.geometry.volume(region) / self.volume

    def _amount(self, value: Expr, placement: Placement, position: Position | None) -> Expr:
        if not placement.per_voxel:
            return self._overall(value, position)
        voxels = int(self.geometry.contains(placement.region).sum())
        mean = number(self.geometry.volume(placement.region) / voxels)
        each = substitute(self._inlined(value, position), dict.fromkeys((VOLUME, VOXEL_VOLUME), mean))
        return voxels * self._overall(each, position)

    def _species(self, species: Species) -> Species:
        return replace(
            species, value=self._amount(species.value, species.placement, species.position), placement=EVERYWHERE
        )

    def _event(self, event: Event) -> Event:
        for expr in (*event.timing, *(value for _, value in event.assignments)):
            if event.placements or any(part.op == "within" for part in walk(self._inlined(expr, event.position))):
                raise error_at(event.position, "an event on a part of the space has no well-mixed form")
        return event.map(lambda expr: self._overall(expr, event.position))

    def _reaction(self, reaction: Reaction) -> Reaction:
        rate = self._inlined(reaction.rate, reaction.position)
        used, voxels = set(walk(rate)), len(self.geometry.voxels)
        if not used & {VOLUME, VOXEL_VOLUME} and (used & self.counts.keys() or not reaction.mass_action):
            # The law holds for voxels of this size only, each of which has an equal share of the molecules.
            if not is_even(np.asarray(self.geometry.voxels.volumes)):
                raise error_at(
                    reaction.position, "on voxels of unequal size, this law needs 'voxel_volume' to be mixed"
                )
            rate = self._spread(rate, voxels) * (ONE if reaction.mass_action else voxels)
        rate = self._overall(rate, reaction.position) * self._share(reaction.region)
        return replace(
            reaction, rate=rate, region="", delay=reaction.delay and self._overall(reaction.delay, reaction.position)
        )

    def _spread(self, law: Expr, voxels: int) -> Expr:
        """Return the mean of a law over the voxels: exact for products like A (A - 1), otherwise at the mean counts."""
        indexed = substitute(law, self.counts)
        found = kinetics.recognise(indexed, [], lambda part: all(leaf.op != "count" for leaf in walk(part)))
        if found:
            return law / float(voxels) ** len(found.factors)
        return substitute(law, {species: species / voxels for species in self.counts})
