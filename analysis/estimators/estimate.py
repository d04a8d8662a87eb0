"""The `Estimate` that every estimator returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

FORMAT = 1
"""Of `Estimate.to_dict`."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """`value`, `stderr` and the two ends of `interval` are floats, or arrays with the axes of `axes`."""

    value: Any
    stderr: Any
    interval: tuple[Any, Any]
    """Holds the true value 95 times in 100."""
    firings: int
    """In all, pilot runs included. A Poisson draw of a leap counts as one."""
    runs: int
    seed: int
    estimator: str
    method: str
    axes: Mapping[str, list[Any]] = field(default_factory=dict)
    """The labels along each axis: `expression`, `wrt` and `time`, where several were asked for."""
    levels: tuple[Mapping[str, Any], ...] = field(default=(), repr=False)
    """A row for each level of splitting or of multilevel Monte Carlo."""
    details: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """In plain lists and numbers, as `--json` prints it."""
        arrays = {name: np.asarray(getattr(self, name)).tolist() for name in ("value", "stderr", "interval")}
        return {"format": FORMAT, **vars(self), **arrays, "levels": list(self.levels)}

    def __str__(self) -> str:
        return repr(self) if self.axes else f"{rounded(self.value, self.stderr)} ± {self.stderr:.2g}"


def rounded(value: float, stderr: float) -> str:
    """To the second digit of its error."""
    if not value or not stderr:
        return f"{value:.10g}"
    digits = min(max(int(np.floor(np.log10(abs(value))) - np.floor(np.log10(stderr))) + 2, 2), 17)
    return f"{value:.{max(digits, len(f'{abs(value):.0f}')) if abs(value) < 1e9 else digits}g}"


def quantile(freedom: float) -> float:
    """The half-width of a 95% interval, in standard errors that have so many degrees of freedom."""
    from scipy.special import stdtrit  # slow to import

    return float(stdtrit(freedom, 0.975))
