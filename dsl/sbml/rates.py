"""Derivatives with respect to time, for `rateOf` and for concentrations in compartments that change size."""

from collections.abc import Iterator
from contextlib import contextmanager

from rxn.dsl.errors import error_at
from rxn.dsl.model.maths.derivatives import gradient
from rxn.dsl.model.maths.expressions import ONE, TIME, ZERO, Expr, substitute, total, walk
from rxn.dsl.sbml.document import Part
from rxn.dsl.sbml.reactions import SbmlReaction, read_reaction
from rxn.dsl.sbml.symbols import Symbols, references

_MAX_DEPTH = 60


class Rates:
    """Reads the reactions, each once and on demand, and differentiates formulas by the rate equations."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols, self._document = symbols, symbols.document
        self._ids = {symbols.name(sid): sid for sid in symbols.quantities}
        self._reactions: dict[str, SbmlReaction] = {}
        self._known: dict[str, Expr] = {}
        self._open: list[tuple[str, bool]] = []
        symbols.differentiate = self.of_formula

    def reaction(self, part: Part) -> SbmlReaction:
        """Return a reaction as the file gives it."""
        if part.getId() not in self._reactions:
            with self._working_on(part, is_law=True):
                self._reactions[part.getId()] = read_reaction(part, self._symbols)
        return self._reactions[part.getId()]

    def of_formula(self, expr: Expr) -> Expr:
        """Return the rate of change of an expression, by the chain rule. A jump adds nothing to it."""
        leaves = [part for part in walk(expr) if part is TIME or (part.op == "symbol" and part.value in self._ids)]
        rates = {leaf: ONE if leaf is TIME else self.of_stored(self._ids[leaf.value]) for leaf in leaves}
        moving = [leaf for leaf in leaves if rates[leaf] is not ZERO]
        counts = {Expr("count", value=index): leaf for index, leaf in enumerate(moving)}
        slopes = gradient(substitute(expr, {leaf: count for count, leaf in counts.items()}))
        return total(substitute(slope, counts) * rates[moving[index]] for index, slope in slopes.items())

    def of_stored(self, sid: str) -> Expr:
        """Return the rate of change of the value that is stored for an id, which for a species is its amount."""
        if sid not in self._known:
            with self._working_on(self._symbols.quantities[sid], is_law=False):
                self._known[sid] = self._derive(sid)
        return self._known[sid]

    def _derive(self, sid: str) -> Expr:
        symbols, part = self._symbols, self._symbols.quantities[sid]
        if rate := symbols.formula(symbols.rate_rules.get(sid)):
            growth = self.of_formula(symbols.unit(sid))
            return symbols.unit(sid) * rate + (ZERO if growth is ZERO else symbols.value(sid, part) * growth)
        if value := symbols.formula(symbols.rule(sid)):
            return self.of_formula(symbols.unit(sid) * value)
        if part.getElementName() == "reaction":
            return self.of_formula(self.reaction(part).law)
        if sid not in symbols.species or part.getBoundaryCondition():
            return ZERO
        listing = (r for r in self._document.model.getListOfReactions() if sid in _species_of(r))
        changes = [
            (1 if p.is_product else -1) * p.stoichiometry * p.conversion * written.law
            for written in map(self.reaction, listing)
            for p in written.participants
            if p.id == sid
        ]
        return symbols.amounts.scales[sid] * total(changes)

    @contextmanager
    def _working_on(self, part: Part, is_law: bool) -> Iterator[None]:
        key = (part.getId(), is_law)
        if key in self._open or len(self._open) > _MAX_DEPTH:
            problem = "depends on itself" if key in self._open else f"passes through over {_MAX_DEPTH} formulas"
            raise error_at(self._document.at(part), f"the rate of change of '{part.getId()}' {problem}")
        self._open.append(key)
        try:
            yield
        finally:
            self._open.pop()


def _species_of(reaction: Part) -> set[str]:
    return {reference.getSpecies() for reference in references(reaction)}
