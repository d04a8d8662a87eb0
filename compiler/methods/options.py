"""The options of methods, which may be given as values or as the text of a command line."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real

from rxn.dsl.errors import UsageError

_TRUTHS = {"true": True, "on": True, "yes": True, "1": True, "false": False, "off": False, "no": False, "0": False}


@dataclass(frozen=True)
class Option:
    """An option of a method. This base class takes true or false."""

    summary: str
    default: object

    def read(self, name: str, value: object) -> object:
        """Return the value that `value` or its text stands for, or raise `UsageError`."""
        found = self._parse(value)
        if found is None and not (value is None and self.default is None):
            raise UsageError(f"the option '{name}' is {self.values}, not {value!r}")
        return found

    @property
    def values(self) -> str:
        """The values that the option takes, in words."""
        return "true or false"

    def _parse(self, value: object) -> object:
        return _TRUTHS.get(str(value).lower())


@dataclass(frozen=True)
class OneOf(Option):
    """An option that takes one of several names."""

    choices: tuple[str, ...]

    @property
    def values(self) -> str:
        return f"one of {', '.join(self.choices)}"

    def _parse(self, value: object) -> object:
        return value if isinstance(value, str) and value in self.choices else None


@dataclass(frozen=True)
class Positive(Option):
    """An option that takes a positive number."""

    maximum: float = math.inf
    is_whole: bool = False

    @property
    def most(self) -> float:
        """The name that release 0.1 gave to `maximum`."""
        return self.maximum

    @property
    def values(self) -> str:
        limit = f" up to {self.maximum:g}" if self.maximum < math.inf else ""
        return f"a positive {'whole ' * self.is_whole}number{limit}"

    def _parse(self, value: object) -> object:
        try:
            number = float(value) if isinstance(value, str | Real) else math.nan
        except (ValueError, OverflowError):
            return None
        if not 0 < number <= min(self.maximum, 1e300) or (self.is_whole and not number.is_integer()):
            return None
        return int(number) if self.is_whole else number


@dataclass(frozen=True)
class PositiveByName(Positive):
    """An option that takes a positive number for each name, as a mapping or as text like "A:0.2,S[1,2]:0.05"."""

    @property
    def values(self) -> str:
        return f"a list like A:0.2,B:0.05, with {super().values} for each name"

    def _parse(self, value: object) -> object:
        if isinstance(value, str):
            *items, rest = re.split(r":\s*([\d.eE+-]+)\s*(?:,|$)", value)
            names = (name.strip().strip("`") for name in items[::2])
            value = None if rest.strip() else dict(zip(names, items[1::2], strict=True))
        if not isinstance(value, Mapping):
            return None
        parse = super()._parse
        found = {str(name): parse(number) for name, number in value.items()}
        return None if None in found.values() else found
