"""Conservation laws: whole-number sums of counts that no reaction changes."""

import math

from rxn.dsl.model.model import Model

Law = dict[int, int]


def conservation_laws(model: Model) -> list[dict[str, int]]:
    """Return a basis of the conservation laws, found by exact elimination. Fixed species are left out."""
    names = [species.name for species in model.species if not species.fixed]
    index = {name: number for number, name in enumerate(names)}
    laws: dict[int, Law] = {number: {number: 1} for number in range(len(names))}
    holders = [{number} for number in range(len(names))]
    steps = [(reaction.reactants, reaction.products) for reaction in model.reactions]
    steps += [((), ((name, 1),)) for reaction in model.reactions for name, _ in reaction.bursts]
    for reactants, products in steps:
        changes: Law = {}
        for sign, side in ((-1, reactants), (1, products)):
            for species, count in ((index[name], count) for name, count in side if name in index):
                for law in holders[species]:
                    changes[law] = changes.get(law, 0) + sign * count * laws[law][species]
        changes = {law: change for law, change in changes.items() if change}
        if not changes:
            continue
        # A pivot whose change has the rarer sign keeps the weights of the other laws positive, as masses are.
        rising = sum(change > 0 for change in changes.values())
        lone_sign = rising * 2 <= len(changes)
        pivot = min(changes, key=lambda law: ((changes[law] > 0) != lone_sign, len(laws[law]), -law))
        pivot_law, step = laws.pop(pivot), changes.pop(pivot)
        for species in pivot_law:
            holders[species].discard(pivot)
        for law, change in changes.items():
            _eliminate(laws[law], pivot_law, -change, step)
            for species in pivot_law:
                (holders[species].add if species in laws[law] else holders[species].discard)(law)
    return [_named(law, names) for law in laws.values()]


def _eliminate(law: Law, pivot_law: Law, numerator: int, denominator: int) -> None:
    """Add numerator / denominator times `pivot_law` to `law`, scaled to stay whole."""
    common = math.gcd(numerator, denominator) * (1 if denominator > 0 else -1)
    if denominator != common:
        law.update({species: weight * (denominator // common) for species, weight in law.items()})
    for species, weight in pivot_law.items():
        law[species] = law.get(species, 0) + weight * (numerator // common)
        if not law[species]:
            del law[species]


def _named(law: Law, names: list[str]) -> dict[str, int]:
    common = math.gcd(*law.values()) * (1 if law[min(law)] > 0 else -1)
    return {names[species]: law[species] // common for species in sorted(law)}
