"""Plans the inputs that tables give. The driver keeps a few auxiliaries for each, which expressions read.

A stochastic method needs an input's present value and its bounds over a window, whatever the rows between. A solver
of differential equations takes one row at a time, as a straight line, so that it steps over nothing.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

from rxn.dsl.model.maths.expressions import TIME, Expr


class InputField(IntEnum):
    """The auxiliaries of one input."""

    VALUE = 0
    LOW = 1
    """With `HIGH`, the bounds over the window of time."""
    HIGH = 2
    ROW = 3
    """The row that holds now. Its line starts at `LEVEL` at the time `START`, and gains `RISE` over `WIDTH`."""
    START = 4
    WIDTH = 5
    LEVEL = 6
    RISE = 7


class PlannedInput(NamedTuple):
    """Where the fields of an input are among the values."""

    first_field: int
    stepwise: bool
    stops_at_rows: bool = False
    """Whether a solver follows its `line`, so that the driver must act at each row."""

    def field(self, field: InputField) -> Expr:
        return Expr("auxiliary", value=self.first_field + field)

    @property
    def leaf(self) -> Expr:
        """The leaf for its value, which changes between firings, and which no channel may therefore read."""
        return Expr("tabulated", value=self.first_field + InputField.VALUE)

    @property
    def line(self) -> Expr:
        """Its value as a formula of time, which holds until the next row."""
        start, width, level, rise = map(self.field, list(InputField)[InputField.START :])
        return level if self.stepwise else level + rise * ((TIME - start) / width)


def plan_input(stepwise: bool, add_auxiliary: Callable[[], Expr]) -> PlannedInput:
    """Add the auxiliaries of an input, and return where they are."""
    first, *_ = [add_auxiliary() for _ in InputField]
    return PlannedInput(first.value, stepwise)
