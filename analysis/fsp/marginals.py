"""Marginal distributions, in the forms that `rxn distribution` prints."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from rxn.runtime.storage.tables import Table

_QUANTILES = (0.025, 0.5, 0.975)


def over_time(data: xarray.Dataset) -> xarray.Dataset:
    """Return the distributions with a dimension of time. The stationary distribution is that at infinity."""
    return data if "time" in data.dims else data.expand_dims(time=[np.inf])


def _marginals(data: xarray.Dataset) -> dict[str, tuple[NDArray[Any], NDArray[np.float64]]]:
    """Return each name's values, and their probabilities as [time][value]."""
    return {str(name): (data[found.dims[1]].values, found.values) for name, found in data.items() if found.ndim == 2}


def tables(data: xarray.Dataset) -> Iterator[Table]:
    """Yield tables with a row for each time and value, and a column of probabilities for each name."""
    marginals, heading = _marginals(data), "value"
    every = np.unique(np.concatenate([np.zeros(0, int), *(values for values, _ in marginals.values())]))
    while heading in marginals:
        heading += "_"
    for point, time in enumerate(data["time"].values):
        table = {"time": np.full(len(every), time), heading: every}
        for name, (values, probabilities) in marginals.items():
            table[name] = np.bincount(np.searchsorted(every, values), probabilities[point], len(every))
        yield table


def plain(data: xarray.Dataset) -> dict[str, Any]:
    """Return the distributions as lists and numbers for JSON, in which a value that is not finite becomes null."""
    overall = {str(name): found.values.tolist() for name, found in data.items() if found.ndim == 1}
    names = {
        name: {
            "values": [v if np.isfinite(v) else None for v in values.tolist()],
            "probabilities": probabilities.tolist(),
        }
        for name, (values, probabilities) in _marginals(data).items()
    }
    times = [time if np.isfinite(time) else None for time in data["time"].values.tolist()]
    return {"time": times, "states": data.attrs["states"], **overall, "distributions": names}


def overview(data: xarray.Dataset) -> Iterator[tuple[str, ...]]:
    """Yield the rows of a table of each name's mean, sd and quantiles at the last time."""
    last = data["time"].values[-1]
    yield (f"at {last:g}" if last < np.inf else "stationary", "mean", "sd", *(f"{share:.1%}" for share in _QUANTILES))
    for name, (values, probabilities) in _marginals(data).items():
        shares = probabilities[-1] / probabilities[-1].sum()
        values, shares = values[shares > 0], shares[shares > 0]
        with np.errstate(invalid="ignore"):
            mean = shares @ values
            figures = (
                mean,
                np.sqrt(shares @ (values - mean) ** 2),
                *values[np.searchsorted(shares.cumsum(), _QUANTILES)],
            )
        yield (name, *(f"{figure:.6g}" for figure in figures))
