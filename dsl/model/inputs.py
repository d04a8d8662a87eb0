"""Inputs: measured quantities that a table gives over time.

An input is a `Formula` whose value is its `reading`, and an `Input` of the same name that holds the table.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rxn.dsl.errors import Position
from rxn.dsl.model.maths.expressions import TIME, Expr


@dataclass(frozen=True, eq=False, repr=False)
class TimeSeries:
    """Finite values at one or more strictly rising times, which are in seconds."""

    times: NDArray[np.float64]
    values: NDArray[np.float64]
    path: str = ""
    """The file that it was read from, if any."""
    unit: str = ""
    """The unit of the values, as the file's header spells it."""

    def __repr__(self) -> str:
        return f"<TimeSeries of {len(self.times):,} rows>"

    def fault(self) -> tuple[int, str] | None:
        """Return the first row that a series may not have and the reason, or None."""
        with np.errstate(all="ignore"):
            steps, rises = (np.diff(column, prepend=column[:1]) for column in (self.times, self.values))
        steps[:1] = 1
        faults = {
            "the time is missing": np.isnan(self.times),
            "the value is missing": np.isnan(self.values),
            "a number is infinite or too large": ~(np.isfinite(steps) & np.isfinite(rises) & np.isfinite(self.times)),
            "the time is repeated; for a jump, use 'stepwise' or two close times": steps == 0,
            "the time is earlier than the one before; sort the rows by time": steps < 0,
        }
        found = ((int(rows.argmax()), reason) for reason, rows in faults.items() if rows.any())
        return min(found, key=lambda fault: fault[0], default=None)


@dataclass(frozen=True, slots=True)
class Input:
    """A table that is interpolated linearly, or holds each value if `stepwise`. Outside it, the end values hold."""

    name: str
    series: TimeSeries = field(compare=False)
    stepwise: bool = False
    position: Position | None = field(default=None, compare=False)

    def at(self, time: Any) -> Any:
        """Return the value at a time, or at each of an array of them, with the same rounding as generated code."""
        times, values = self.series.times, self.series.values
        after = np.searchsorted(times, time, side="right")
        row, following = np.maximum(after - 1, 0), np.minimum(after, len(times) - 1)
        if self.stepwise:
            return values[row]
        width = np.where(row < following, times[following] - times[row], np.inf)
        value = values[row] + (values[following] - values[row]) * ((time - times[row]) / width)
        return np.clip(value, np.minimum(values[row], values[following]), np.maximum(values[row], values[following]))


def reading(name: str) -> Expr:
    """Return the present value of an input. Its operand shows every analysis that it depends on time."""
    return Expr("input", (TIME,), name)
