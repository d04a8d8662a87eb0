"""Errors, and diagnostics that point into a source file."""

from __future__ import annotations

import difflib
import inspect
import re
import traceback
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice, takewhile
from typing import Literal, NamedTuple

from rxn.dsl.source import Source

MAX_SHOWN = 50
_EXCERPT_WIDTH = 100
_MAX_CANDIDATES = 20_000


class Position(NamedTuple):
    """A span of characters in a source."""

    """A span of characters in a source file."""

    source: Source
    offset: int
    length: int = 1

    @classmethod
    def of_line(cls, source: Source, number: int) -> Position:
        """Return the span of a whole line, counted from 1, or of the last if there are fewer."""
        *before, line = source.text.split("\n")[: max(number, 1)]
        return cls(source, sum(map(len, before)) + len(before), len(line))

    @property
    def line(self) -> int:
        return self.source.text.count("\n", 0, self.offset) + 1

    @property
    def column(self) -> int:
        return self.offset - self.source.text.rfind("\n", 0, self.offset)

    @property
    def text(self) -> str:
        return self.source.text[self.offset : self.offset + self.length]

    @property
    def whole_line(self) -> str:
        start, end = self.offset - self.column + 1, self.source.text.find("\n", self.offset)
        return self.source.text[start : end if end >= 0 else None]

    def __str__(self) -> str:
        return f"{self.source.label}:{self.line}:{self.column}"

    def excerpt(self) -> str:
        """Return the line, cut to fit a terminal, with carets under this position."""
        cut = max(0, self.column - 1 - _EXCERPT_WIDTH * 2 // 3) if len(self.whole_line) > _EXCERPT_WIDTH else 0
        shown = "".join(c if c.isprintable() else " " for c in self.whole_line[cut : cut + _EXCERPT_WIDTH])
        indent = self.column - 1 - cut
        return f"    {shown}\n    {' ' * indent}{'^' * max(1, min(self.length, len(shown) - indent))}"


@dataclass(frozen=True)
class Diagnostic:
    """An error, a warning or a notice, with where it arose and a hint at what to do."""

    """An error, warning or notice, with its position in the source and a hint on how to mend it."""

    message: str
    position: Position | None = None
    hint: str = ""
    severity: Literal["error", "warning", "notice"] = "error"

    def __str__(self) -> str:
        lines = [f"{self.severity}: {self.message}"]
        if self.position:
            lines = [f"{self.position}: {lines[0]}", self.position.excerpt()]
        return "\n".join([*lines, f"    hint: {self.hint}"] if self.hint else lines)


class Error(Exception):
    """The base class of every error that rxn raises. Raised itself for a file that cannot be read or written.

    Example:
        >>> try:
        ...     rxn.open("absent.nc")
        ... except rxn.Error as error:
        ...     print(error)
        there is no file absent.nc
    """


class ModelError(Error):
    """A model, or a value given for it, is wrong, or the chosen method does not support the model.

    Args:
        faults: one message or diagnostic for each thing that is wrong.

    Attributes:
        diagnostics: the faults, each with a `message`, a `hint`, a `severity`, and a `position` that has a `line` and
            a `column`, or is None.

    Example:
        >>> try:
        ...     rxn.parse("species Prey; Prei -> 0 @ 1")
        ... except rxn.ModelError as error:
        ...     print(error.diagnostics[0].position.column, error.diagnostics[0].hint)
        15 did you mean 'Prey'?
    """

    def __init__(self, *faults: Diagnostic | str) -> None:
        super().__init__(*faults)
        self.diagnostics = tuple(Diagnostic(fault) if isinstance(fault, str) else fault for fault in faults)

    def __str__(self) -> str:
        more = len(self.diagnostics) - MAX_SHOWN
        return "\n".join(map(str, self.diagnostics[:MAX_SHOWN])) + (f"\n... and {more} more" if more > 0 else "")


class SimulationError(Error):
    """A simulation could not go on, for example because a rate turned negative or a limit was passed.

    Example:
        >>> simulator = rxn.compile(rxn.parse("species X; 0 -> X @ 1000"))
        >>> try:
        ...     simulator.run(until=1, max_firings=10, seed=1)
        ... except rxn.SimulationError:
        ...     print("too many firings")
        too many firings
    """


class UsageError(Error, ValueError):
    """An argument is wrong whatever the model is. This is also a `ValueError`.

    Example:
        >>> try:
        ...     rxn.compile(rxn.parse("species X; 0 -> X @ 1"), "rsa")
        ... except rxn.UsageError as error:
        ...     print(error)
        unknown method 'rsa'; did you mean 'rssa'?
    """


class ModelWarning(UserWarning):
    """The model runs, but it or its result may not mean what its author thinks.

    The warning points at the line that called rxn.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as caught:
        ...     model = rxn.parse("species X = 5; X -> 0 @ 2 * X")  # `->` multiplies by X once more
        >>> caught[0].category is rxn.ModelWarning
        True
    """


def warn(diagnostics: Iterable[Diagnostic]) -> None:
    """Issue each diagnostic as a `ModelWarning` that points at the line from which rxn was called."""
    for diagnostic in diagnostics:
        modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe())]
        is_own = (module.partition(".")[0] in ("rxn", "contextlib", "functools") for module in modules)
        warnings.warn(str(diagnostic), ModelWarning, stacklevel=1 + sum(takewhile(bool, is_own)))


def error_at(position: Position | None, message: str, hint: str = "") -> ModelError:
    """Return an error with one diagnostic, for the caller to raise."""
    return ModelError(Diagnostic(message, position, hint))


class Report:
    """Collects diagnostics, so that a file's errors are raised together. `with report:` catches a `ModelError`."""

    def __init__(self) -> None:
        self._found: dict[object, Diagnostic] = {}

    def add(self, diagnostic: Diagnostic) -> None:
        # A fault in a family recurs for every member; only the first is kept.
        where = diagnostic.position.offset if diagnostic.position else diagnostic.message
        self._found.setdefault((where, diagnostic.severity), diagnostic)

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> bool:
        if not isinstance(error, ModelError):
            return False
        for diagnostic in error.diagnostics:
            self.add(diagnostic)
        return True

    @property
    def failed(self) -> bool:
        return any(found.severity == "error" for found in self._found.values())

    def finish(self) -> tuple[Diagnostic, ...]:
        """Raise all the diagnostics if any is an error, and otherwise return them."""
        found = sorted(self._found.values(), key=lambda d: d.position.offset if d.position else -1)
        if self.failed:
            raise ModelError(*found)
        return tuple(found)


def nearest(name: str, known: Iterable[str]) -> str:
    """Return a hint that names the closest of `known`, or an empty string if none is close."""
    candidates = {other.casefold(): other for other in islice(known, _MAX_CANDIDATES)}
    close = difflib.get_close_matches(name.casefold()[:200], candidates, n=1, cutoff=0.5)
    return f"did you mean '{candidates[close[0]]}'?" if close else ""


def decimal_comma_hint(position: Position) -> str:
    """Return a hint if the line may have a number with a decimal comma, or an empty string."""
    found = re.search(r"(?<![\w.])([0-9]+),([0-9]+)(?![0-9.])", position.whole_line)
    return f"if {found[0]} has a decimal comma, write {found[1]}.{found[2]}" if found else ""
