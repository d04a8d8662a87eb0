"""Chooses the volume that turns a count into a concentration, or back, in a model with compartments.

A species is read as a concentration in its own compartment. A concentration becomes a count in the compartment of the
species or the reaction that it is for. The checker measures an expression without knowing where it is used, so it
leaves a placeholder for the second kind, which `resolved` fills in. What could be meant in two ways is refused.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

from rxn.dsl.errors import ModelError, Position, Report, error_at
from rxn.dsl.model.compartments import compartment_of, compartments_of, listed, reaction_size, size_of
from rxn.dsl.model.maths.expressions import Expr, substitute, walk
from rxn.dsl.model.model import Event, Model, Reaction, Species
from rxn.dsl.model.units.terms import Term, opposed

_SEVERAL = "`several`"
"""Stands for the compartment of a sum of counts from more than one. No declared name has a backtick."""


class Wanted(NamedTuple):
    """Which volume a placeholder stands for."""

    kind: Literal["place", "named", "raised"]
    """That of the place of use; the one after a reaction's `in`; or that of the species under a variable power."""
    compartments: frozenset[str] = frozenset()
    """Those of the species involved."""

    @property
    def leaf(self) -> Expr:
        return Expr("wanted volume", value=self)


def added_homes(terms: Iterable[Term], counts: float) -> Mapping[str, float]:
    """Return the compartments of a sum of closed terms, which has this power of counts."""
    each = [term.homes for term in terms if term.homes]
    names = {name for homes in each for name in homes}
    if not counts or not names:
        return {}
    if len(names) > 1 and all(homes == each[0] for homes in each):
        return each[0]
    return {names.pop() if len(names) == 1 else _SEVERAL: counts}


class Volumes:
    """Finds the volumes for the conversions of one model."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.raised: dict[Expr, Iterable[str]] = {}
        """The compartments of the counts that are raised to a power that is not a number, by that power."""

    def home(self, count: Expr) -> str:
        """Return the compartment of a species, or of the reactions whose firings are counted."""
        model = self._model
        if count.op == "symbol" and isinstance(model.declarations.get(count.value), Species):
            return compartment_of(model, count.value)
        counted = (each for each in model.reactions if count.op == "firings" and each.label == count.value)
        found = {name for reaction in counted for name in compartments_of(model, reaction)}
        return found.pop() if len(found) == 1 else _SEVERAL

    def shares(self, term: Term, count: float, position: Position | None) -> Mapping[str, float] | None:
        """Return how many of the `count` species read as concentrations are in each compartment, if that is clear."""
        homes = {name: power for name, power in term.homes.items() if power}
        if len(homes) == 1:
            homes = dict.fromkeys(homes, count)
        elif not _are_all(homes, count):
            homes = {}
            for (species, _), power in term.compared.items():  # in G * A / (K + A), the sum shows that A is meant
                if share := opposed(term.species.get(species, 0), power):
                    home = self.home(species)
                    homes[home] = homes.get(home, 0) + share
        if _SEVERAL in homes:
            message = "a sum of counts from several compartments cannot be read as a concentration"
            raise error_at(position, message, f"divide by the volume that is meant, as in A / {self._example}")
        return homes if _are_all(homes, count) else None

    def unclear(self, compartments: Iterable[str], position: Position | None) -> ModelError:
        """Return the error for a product in which only some of the species can be concentrations."""
        where = listed(set(compartments) - {_SEVERAL})
        message = f"cannot tell which species is a concentration here, since they are in {where}"
        return error_at(position, message, f"divide that one by its compartment, as in A / {self._example}")

    def resolved(self, model: Model, report: Report) -> Model:
        """Return the converted `model` with a volume in place of each placeholder."""
        self._model = model

        def filled(expr: Expr, position: Position | None, place: str | Reaction | None = None) -> Expr:
            with report:
                wanted = (part for part in walk(expr) if isinstance(part.value, Wanted))
                return substitute(expr, {part: self._volume(part.value, expr, place, position) for part in wanted})
            return expr

        def reaction(old: Reaction) -> Reaction:
            bursts = tuple((name, filled(size, old.position, name)) for name, size in old.bursts)
            return replace(old, bursts=bursts).map(lambda expr: filled(expr, old.position, old))

        def event(old: Event) -> Event:
            assignments = tuple((name, filled(value, old.position, name)) for name, value in old.assignments)
            return replace(old, assignments=assignments).map(lambda expr: filled(expr, old.position))

        return replace(
            model,
            parameters=tuple(replace(p, value=filled(p.value, p.position)) for p in model.parameters),
            species=tuple(replace(s, value=filled(s.value, s.position, s.name)) for s in model.species),
            variables=tuple(
                replace(v, value=filled(v.value, v.position), derivative=filled(v.derivative, v.derivative_position))
                for v in model.variables
            ),
            formulas=tuple(replace(f, value=filled(f.value, f.position)) for f in model.formulas),
            reactions=tuple(map(reaction, model.reactions)),
            events=tuple(map(event, model.events)),
            volume=filled(model.volume, model.volume_position),
        )

    @property
    def _example(self) -> str:
        return self._model.compartments[0]

    def _volume(self, wanted: Wanted, whole: Expr, place: str | Reaction | None, position: Position | None) -> Expr:
        """Return the volume for a placeholder in `whole`, which is the value of a name, a rate, or neither."""
        model = self._model
        if wanted.kind == "named":
            if not isinstance(place, Reaction) or place.compartment not in wanted.compartments - {""}:
                raise self.unclear(wanted.compartments, position)
            return reaction_size(model, place)
        if wanted.kind == "raised":
            found = {name for part in walk(whole) for name in self.raised.get(part, ())}
        elif isinstance(place, Reaction):
            reaction_size(model, place)
            found = compartments_of(model, place)
        elif place and isinstance(model.declarations[place], Species):
            found = {compartment_of(model, place)}
        else:
            found = set(wanted.compartments)
        found = (found or {compartment_of(model, species.name) for species in model.species}) | wanted.compartments
        if len(found) == 1 and _SEVERAL not in found:
            return size_of(model, found.pop(), position)
        hint = f"multiply it by a compartment, as in K * {self._example}"
        if wanted.kind == "raised":
            hint = "raise a ratio, as in (A / K)^n, or use hill"
        elif wanted.compartments:
            hint += f", or divide the species by one, as in A / {self._example}"
        raise error_at(position, "cannot tell in which compartment this concentration becomes a count", hint)


def _are_all(homes: Mapping[str, float], count: float) -> bool:
    """Return whether these powers of species, all on one side of the line, add up to `count`."""
    return all(power * count > 0 for power in homes.values()) and abs(sum(homes.values()) - count) < 1e-6
