"""Numbers with units, converted to molecules, seconds and micrometres."""

from __future__ import annotations

import re
from functools import cache
from typing import Any, NamedTuple

from rxn.dsl.errors import Error, Position, error_at
from rxn.dsl.model.maths.expressions import Expr

AVOGADRO = 6.02214076e23

# pint evaluates a unit as arithmetic, so only small, single powers get that far.
_POWER = re.compile(r"(\^|\*\*)\s*(-?\d|\(-?\d\))(?!\s*(\^|\*\*|[\d.]))|⁻?[¹²³⁴⁵⁶]")
_PLAIN = re.compile(r"(?:[^\W\d]|[\s*/()%]|(?<![\d.])1(?![\d.]))+")
_LONGEST = 60


class Dimension(NamedTuple):
    """The powers of micrometres and seconds in a unit, and what it says of molecules, which are pure numbers."""

    length: float = 0
    time: float = 0
    concentration: float = 0
    """How many of the powers of 1 / volume came with an amount: 1 in [nM], -1 in [1/(M*s)], 0 in [um^3/s]."""
    amount: float = 0
    """The power of the amounts that came with no volume, as in [mol/s]."""

    def times(self, other: Dimension, power: float = 1) -> Dimension:
        return Dimension(*(round(mine + power * theirs, 9) for mine, theirs in zip(self, other, strict=True)))

    def __str__(self) -> str:
        """Return the unit in which the model holds such values, leaving out molecules."""
        return _unit_text({"um": self.length, "s": self.time})

    @property
    def conventional(self) -> str:
        """A unit of this dimension as people write it, with M for a concentration."""
        molar = int(self.concentration)
        amount = self.amount + self.concentration - molar
        return _unit_text({"M": molar, "molecule": amount, "um": self.length + 3 * molar, "s": self.time})


COUNT, DURATION, RATE, LENGTH = Dimension(), Dimension(time=1), Dimension(time=-1), Dimension(length=1)
CONCENTRATION, DIFFUSIVITY = Dimension(length=-3, concentration=1), Dimension(length=2, time=-1)


class Quantity(NamedTuple):
    """A number in molecules, seconds and micrometres, with its dimension."""

    value: float
    dimension: Dimension
    fraction: Position | None = None
    """Where it is written, if that is as `1/2 [h]`, which people read in two ways."""

    @property
    def leaf(self) -> Expr:
        """The leaf that stands for this quantity in an expression until the units are converted."""
        return Expr("quantity", value=self)


def quantity(value: float, unit: str, position: Position | None = None) -> Quantity:
    """Return `value`, which is measured in `unit`, in molecules, seconds and micrometres."""
    try:
        factor, dimension = _parse(unit.strip())
    except ValueError as error:
        raise error_at(position, str(error), "write units as in [nM], [1/(M*s)], [um^2/s], [fL] or [min]") from None
    return Quantity(without_noise(value * factor) if factor != 1 else value, dimension)


def without_noise(value: float) -> float:
    """Return `value` to 15 digits, so that 100 [ms] is exactly 0.1 and 5 * 10^-7 is exactly 5e-7."""
    return float(f"{value:.15g}")


def _unit_text(powers: dict[str, float]) -> str:
    def join(sign: int) -> str:
        kept = ((unit, sign * power) for unit, power in powers.items() if sign * power > 1e-9)
        return "*".join(unit if round(power, 6) == 1 else f"{unit}^{power:g}" for unit, power in kept)

    above, below = join(1), join(-1)
    return (above or "1") + (f"/({below})" if "*" in below else f"/{below}" if below else "")


@cache
def _registry() -> Any:
    try:
        import pint  # slow to import

        return pint.UnitRegistry()
    except Exception as error:  # a pint that does not match its own dependencies fails in many ways
        reason = f"{type(error).__name__}: {error}"
        raise Error(f"units need pint, which failed to load ({reason}); try: pip install --upgrade pint") from error


@cache
def _parse(text: str) -> tuple[float, Dimension]:
    bare = _POWER.sub("", text)
    if len(text) > _LONGEST or "**" in bare or not _PLAIN.fullmatch(bare):
        raise ValueError(f"cannot read the unit '{text}'")
    registry = _registry()
    try:
        one = 1.0 * registry.parse_units(text)
        powers = dict(one.dimensionality)
        factor = float(one.to_base_units().magnitude)
    except Exception:  # pint lets errors of its tokeniser and evaluator through
        raise ValueError(f"unknown unit '{text}'") from None
    substance, length, time = (powers.pop(f"[{name}]", 0) for name in ("substance", "length", "time"))
    if powers:
        raise ValueError(f"the unit '{text}' is not made of amounts, lengths and times")
    concentration = min(max(-length / 3, min(substance, 0)), max(substance, 0))
    dimension = Dimension(length, time, concentration, substance - concentration)
    try:
        return factor * AVOGADRO**substance * 1e6**length, dimension
    except OverflowError:
        raise ValueError(f"the powers in the unit '{text}' are too large") from None
