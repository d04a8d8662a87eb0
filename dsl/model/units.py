"""Numbers with units, converted to molecules, seconds and micrometres."""

from __future__ import annotations

import re
from functools import cache
from typing import Any, NamedTuple

from rxn.dsl.errors import Position, error_at
from rxn.dsl.model.expressions import Expr

AVOGADRO = 6.02214076e23

# pint evaluates a unit as arithmetic, so only small, single powers get that far.
_POWER = re.compile(r"(\^|\*\*)\s*(-?\d|\(-?\d\))(?!\s*(\^|\*\*|[\d.]))|⁻?[¹²³⁴⁵⁶]")
_PLAIN = re.compile(r"(?:[^\W\d]|[\s*/()%]|(?<![\d.])1(?![\d.]))+")
_LONGEST = 60


class Dimension(NamedTuple):
    """Powers of micrometres and seconds. Molecules are plain counts."""

    length: float = 0
    time: float = 0
    concentration: float = 0
    """How many of the powers of volume came with an amount of substance, and so may turn into a count."""

    def times(self, other: Dimension, power: float = 1) -> Dimension:
        return Dimension(*(round(mine + power * theirs, 9) for mine, theirs in zip(self, other, strict=True)))

    def __str__(self) -> str:
        def join(powers: list[tuple[str, float]]) -> str:
            return "*".join(unit if power == 1 else f"{unit}^{power:g}" for unit, power in powers if power > 0)

        powers = [("um", self.length), ("s", self.time)]
        above, below = join(powers), join([(unit, -power) for unit, power in powers])
        return (above or "1") + (f"/({below})" if "*" in below else f"/{below}" if below else "")


def quantity(value: float, unit: str, position: Position | None) -> Expr:
    """A leaf that holds the converted value and its `Dimension`, until `rxn.dsl.model.unit_checks` removes it."""
    try:
        factor, dimension = _parse(unit.strip())
    except ValueError as error:
        raise error_at(position, str(error), "write units as in [nM], [1/(M*s)], [um^2/s], [fL] or [min]") from None
    # Rounding drops the noise of the conversion, so that 100 [ms] is 0.1 exactly.
    return Expr("quantity", value=(float(f"{value * factor:.15g}") if factor != 1 else value, dimension))


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


@cache
def _parse(text: str) -> tuple[float, Dimension]:
    bare = _POWER.sub("", text)
    if len(text) > _LONGEST or "**" in bare or not _PLAIN.fullmatch(bare):
        raise ValueError(f"cannot read the unit '{text}'")
    try:
        one = 1.0 * _registry().parse_units(text)
        powers = dict(one.dimensionality)
        factor = float(one.to_base_units().magnitude)
    except Exception:  # pint lets errors of its tokeniser and evaluator through
        raise ValueError(f"unknown unit '{text}'") from None
    substance, length, time = (powers.pop(f"[{name}]", 0) for name in ("substance", "length", "time"))
    if powers:
        raise ValueError(f"the unit '{text}' is not made of amounts, lengths and times")
    concentration = min(max(-length / 3, min(substance, 0)), max(substance, 0))
    try:
        return factor * AVOGADRO**substance * 1e6**length, Dimension(length, time, concentration)
    except OverflowError:
        raise ValueError(f"the powers in the unit '{text}' are too large") from None
