"""The notices that tell a user when an amount is rounded to whole molecules."""

from collections.abc import Container, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rxn.compiler.plan.initial_rules import AMOUNT, is_count, nearest_count
from rxn.compiler.plan.plan import ANYWHERE, Plan, constant
from rxn.dsl.errors import Diagnostic, Position
from rxn.dsl.model.checks.network import state_symbols
from rxn.dsl.model.checks.space import finder
from rxn.dsl.model.maths.distributions import DISTRIBUTIONS
from rxn.dsl.model.maths.expressions import Expr, evaluate, fold, symbol, walk
from rxn.dsl.model.maths.operations import CONDITIONS, STEPS
from rxn.dsl.model.model import WHOLE_TOLERANCE, Formula, Species

_MAX_NAMED = 5
_IS_COUNT, _NEAREST = is_count(AMOUNT), nearest_count(AMOUNT)
_KEEP_WHOLE = ("+", "neg", "*", "min", "max", "abs", "mod", "if")


def describe_rounding(name: str, amounts: ArrayLike) -> list[str]:
    """Return a text such as "A from 6.02 to 6" for the first of the amounts that is a fraction, if any is."""
    exact = np.ravel(amounts)
    known = {AMOUNT: exact}
    fractions = np.flatnonzero((evaluate(_IS_COUNT, known) == 0) & (exact > 0) & np.isfinite(exact))
    return [f"{name} from {exact[at]:.7g} to {evaluate(_NEAREST, known)[at]:.0f}" for at in fractions[:1]]


def initial_rounding_notices(rounded: Sequence[str]) -> list[Diagnostic]:
    """Return one notice for these descriptions of initial counts that are rounded, or none if there are none."""
    more = f", and {len(rounded) - _MAX_NAMED} more" * (len(rounded) > _MAX_NAMED)
    message = f"initial counts are rounded to whole molecules: {', '.join(rounded[:_MAX_NAMED])}{more}"
    return [Diagnostic(message, severity="notice")] if rounded else []


class AssignedAmounts:
    """The amounts that events, bodies and draws give to species that are rounded."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._model = plan, plan.model

    def notices(self, known: Mapping[Expr, Any]) -> Iterator[Diagnostic]:
        """Yield a notice for each amount that is rounded, or may be, in runs whose names start with these values."""
        values = dict(known) if self._amounts else {}
        for name, amount, position in self._amounts:
            if not self._varies(amount):
                for text in describe_rounding(name, evaluate(amount, values)):
                    yield Diagnostic(f"this amount is rounded to whole molecules: {text}", position, severity="notice")
            elif not self._is_whole(amount, values):
                message = f"the amount that this gives '{name}' is rounded to whole molecules each time"
                yield Diagnostic(message, position, severity="notice")

    def drawn_notices(self, known: Mapping[Expr, Any], set_names: Container[str]) -> list[Diagnostic]:
        """Return a notice of the initial counts that are drawn for each run and then rounded, if there are any."""
        drawn = self._plan.randomness.names if self._plan.is_discrete else ()
        rounded = [
            f"{species.name} in each run"
            for species in (self._model.species if drawn else ())
            if species.name in drawn and species.rounded and species.name not in set_names
            if not self._is_whole(species.value, dict(known))
        ]
        return initial_rounding_notices(rounded)

    @cached_property
    def _amounts(self) -> list[tuple[str, Expr, Position | None]]:
        if not self._plan.is_discrete:
            return []
        rounded = {species.name for species in self._model.species if species.rounded} if self._model.events else ()
        found = [
            (name, amount, event.position)
            for event in self._model.events
            for (name, amount), placement in event.placed
            if name in rounded and not placement.per_voxel
        ]
        for body in self._model.bodies:
            own = {species.name: species for species in body.species if species.rounded}
            found += [(name, species.value, species.position) for name, species in own.items()]
            found += [(*pair, rule.position) for rule in body.rules for pair in rule.assignments if pair[0] in own]
        return found

    @cached_property
    def _varies(self) -> Any:
        """A function that tells whether an expression can differ from its value at the start."""
        assigned = {name for event in self._model.events for name, _ in event.assignments}
        changing = {symbol(name) for name in assigned} | set(state_symbols(self._model))
        is_fixed_leaf = ("number", "symbol").__contains__
        return finder(
            self._model, lambda part: part in changing or part.op == "draw" or not (part.args or is_fixed_leaf(part.op))
        )

    def _is_whole(self, amount: Expr, values: dict[Expr, Any]) -> bool:
        """Return whether the form of an amount shows that it is always a whole number."""
        declarations = self._model.declarations

        def operands(node: Expr) -> tuple[Expr, ...]:
            declared = declarations.get(node.value) if node.op == "symbol" else None
            return (declared.value,) if isinstance(declared, Formula) else node.args if self._varies(node) else ()

        def visit(node: Expr, args: list[bool]) -> bool:
            if not self._varies(node):
                return not describe_rounding("", np.abs(evaluate(node, values)))
            if node.op == "symbol":
                return args[0] if args else isinstance(declarations[node.value], Species)
            if node.op == "draw":
                return DISTRIBUTIONS[node.value[0]].is_whole
            if node.op in ("initial", "within"):
                return args[0]
            return node.op in (*STEPS, *CONDITIONS, "content") or (node.op in _KEEP_WHOLE and all(args))

        return fold(amount, visit, operands=operands)


def voxel_rounding_notices(plan: Plan, values: NDArray[np.float64]) -> Iterator[Diagnostic]:
    """Yield a notice for each per-voxel amount that is rounded, given the initial `values` of a run.

    Every voxel rounds the same way, so the errors add up.
    """
    if not (space := plan.space) or not plan.is_discrete:
        return
    size = len(space.geometry.voxels if space.geometry.patches else space.geometry.whole)
    properties = [column[:size] for column in space.whole_properties or space.properties]
    for (index, amount, region), position in plan.voxel_amounts:
        species = plan.model.species[index]
        if not species.rounded:
            continue
        # Values that change during a run are not known yet. Taking them as 1 reveals a fractional coefficient.
        varying = {leaf: 1.0 for leaf in walk(amount) if leaf.op in ("count", "auxiliary", "time", "tabulated")}
        known: dict[Expr, Any] = {Expr("property", value=n): column for n, column in enumerate(properties)}
        known |= {constant(n): value for n, value in enumerate(values)} | varying
        exact = np.broadcast_to(evaluate(amount, known), size)
        exact = exact[np.isfinite(exact) & (region == ANYWHERE or properties[region] > 0)]
        whole = np.floor(exact + 0.5)
        if (abs(exact - whole) > WHOLE_TOLERANCE * whole.clip(1e-3)).any():
            totals = "" if varying else f", which makes {whole.sum():.0f} in all and not {exact.sum():.7g}"
            message = f"'{species.name}' is rounded to whole molecules in each voxel{totals}"
            yield Diagnostic(message, position, "without 'per voxel', a total is rounded once and scattered", "notice")
