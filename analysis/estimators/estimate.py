"""The `Estimate` that every estimator returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

FORMAT = 1
"""The version of the format of `Estimate.to_dict`."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """A Monte Carlo estimate with its error, as `rxn.mean`, `rxn.probability` and `rxn.sensitivity` return it.

    `value`, `stderr` and the two ends of `interval` are floats, or arrays along `axes` if there are any.

    Attributes:
        value: the estimate.
        stderr: its standard error.
        interval: the lower and upper ends of a 95% confidence interval.
        firings: the number of firings simulated, pilot runs included. A Poisson draw of a leap counts as one.
        runs: the number of runs simulated, pilot runs included.
        seed: the seed that repeats this estimate.
        estimator: the name of the estimator that was used.
        method: the name of the simulation method that was used.
        axes: the labels along each of the axes `expression`, `wrt` and `time` for which several were asked.
        levels: a row of figures for each level of splitting or of multilevel Monte Carlo.
        details: further figures that are particular to the estimator.

    Example:
        >>> found = rxn.mean(rxn.parse("species X; 0 -> X @ 10"), "X", until=1, runs=2000, seed=1)
        >>> round(found.value), found.runs, found.interval[0] < found.value < found.interval[1]
        (10, 2000, True)
    """

    value: Any
    stderr: Any
    interval: tuple[Any, Any]
    firings: int
    runs: int
    seed: int
    estimator: str
    method: str
    axes: Mapping[str, list[Any]] = field(default_factory=dict)
    levels: tuple[Mapping[str, Any], ...] = field(default=(), repr=False)
    details: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def to_dict(self) -> dict[str, Any]:
        """Convert the estimate to plain lists and numbers, as `--json` prints it.

        Returns:
            A dictionary with an entry for each attribute, and `format`, the version of its layout.

        Example:
            >>> found = rxn.mean(rxn.parse("species X; 0 -> X @ 10"), "X", times=[1, 2], runs=2000, seed=1).to_dict()
            >>> found["axes"], [round(value) for value in found["value"]]
            ({'time': [1.0, 2.0]}, [10, 20])
        """
        arrays = {name: np.asarray(getattr(self, name)).tolist() for name in ("value", "stderr", "interval")}
        return {"format": FORMAT, **vars(self), **arrays, "levels": list(self.levels)}

    def __str__(self) -> str:
        return repr(self) if self.axes else f"{rounded(self.value, self.stderr)} ± {self.stderr:.2g}"


def rounded(value: float, stderr: float) -> str:
    """Format a value to the second significant digit of its standard error."""
    if not (value and stderr and np.isfinite([value, stderr]).all()):
        return f"{value:.10g}"
    digits = min(max(int(np.floor(np.log10(abs(value))) - np.floor(np.log10(stderr))) + 2, 2), 17)
    return f"{value:.{max(digits, len(f'{abs(value):.0f}')) if abs(value) < 1e9 else digits}g}"


def quantile(freedom: float) -> float:
    """Return the half-width of a 95% interval in standard errors, from Student's t with these degrees of freedom."""
    from scipy.special import stdtrit  # slow to import

    return float(stdtrit(freedom, 0.975))
