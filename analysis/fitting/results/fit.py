"""The `Fit` that `rxn.fit` returns. What it needs of the fitting code is imported on use, since that is slow."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from rxn.analysis.estimators.estimate import rounded
from rxn.dsl.errors import Diagnostic, UsageError, warn
from rxn.runtime.files import replacing
from rxn.runtime.plots import PICTURES

if TYPE_CHECKING:
    import pandas
    import xarray

    from rxn.analysis.fitting.job import Job


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """The posterior distribution of the fitted parameters, as `rxn.fit` returns it. It prints as a table.

    Values are in molecules, seconds and micrometres, like those of a `Model`.

    Attributes:
        posterior: a Dataset with the draws of each parameter, over `chain` and `draw`.
        best: the most probable value of each parameter, on the scale of its prior, in the form that `set` takes.
        log_likelihood: its value at `best` if the likelihood is exact, or else NaN.
        table: a DataFrame with each parameter's best value, mean, deviation, quantiles, `r_hat` and `ess`.
        estimator: `particle`, `fsp`, `abc` or `ode`.
        reason: why that estimator was used.
        seed: the seed that repeats this fit.
        proposals: the number of parameter values that were tried.
        exploded: the number of those for which a run, or the master equation, passed the limit on work.
        firings: the number of firings simulated.
        warnings: the reasons to doubt the fit, each with a `message` and a `hint`.
        is_complete: False if the fit was interrupted.
        details: further figures that are particular to the estimator.

    Example:
        >>> import pandas
        >>> model = rxn.parse("param k = 1; species X; 0 -> X @ k")
        >>> counts = pandas.DataFrame({"time": [10], "X": [99]})
        >>> found = rxn.fit(model, counts, {"k": "gamma(1, 100)"}, estimator="abc", draws=400, seed=1)
        >>> round(found.best["k"]), round(found.table.loc["k", "sd"])
        (10, 1)
    """

    posterior: xarray.Dataset
    best: dict[str, float]
    log_likelihood: float
    table: pandas.DataFrame
    estimator: str
    reason: str
    seed: int
    proposals: int
    exploded: int
    firings: int
    warnings: tuple[Diagnostic, ...]
    is_complete: bool
    details: Mapping[str, Any]
    _job: Job = field(kw_only=True)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> Fit:
        """Open a fit that `save`, `output=` or the command `rxn fit` wrote.

        Args:
            path: the `.nc` file.

        Returns:
            The fit, which can predict, be drawn and be resumed.

        Raises:
            Error: the file is not a fit, or a later release wrote it.

        Example:
            >>> rxn.Fit.load("no such fit.nc")
            Traceback (most recent call last):
            rxn.dsl.errors.Error: there is no file no such fit.nc
        """
        from rxn.analysis.fitting.results import storage

        return fit_of(storage.read(Path(path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit with its model and data to a netCDF file, which ArviZ opens too.

        Args:
            path: the `.nc` file.

        Raises:
            Error: the file cannot be written.

        Example:
            >>> import pandas
            >>> model = rxn.parse("param k = 1; species X; 0 -> X @ k")
            >>> counts = pandas.DataFrame({"time": [10], "X": [99]})
            >>> found = rxn.fit(model, counts, {"k": "gamma(1, 100)"}, estimator="abc", draws=400, seed=1)
            >>> found.save("fit.nc")
            >>> rxn.Fit.load("fit.nc").best == found.best
            True
        """
        from rxn.analysis.fitting.results import storage

        storage.write(self._job, Path(path))

    def predict(
        self,
        times: ArrayLike | None = None,
        *,
        draws: int = 1000,
        seed: int | None = None,
        set: Mapping[str, Any] | None = None,
    ) -> xarray.Dataset:
        """Simulate new runs from their start, each with parameter values drawn from the posterior.

        Args:
            times: rising times; by default those of the data.
            draws: the number of runs, for each condition of the data.
            seed: the seed of the runs; by default that of the fit.
            set: values for parameters or initial counts, in place of those that were fitted, set or in the data.

        Returns:
            The observed columns with their noise, and the other species, variables and observables, over `draw` and
            `time`. If the data set a parameter, there is a dimension of that name; if several, one named `condition`.

        Raises:
            ModelError: a name cannot be set.
            UsageError: an argument is wrong.

        Example:
            >>> import pandas
            >>> model = rxn.parse("param k = 1; species X; 0 -> X @ k")
            >>> counts = pandas.DataFrame({"time": [10], "X": [99]})
            >>> found = rxn.fit(model, counts, {"k": "gamma(1, 100)"}, estimator="abc", draws=400, seed=1)
            >>> round(float(found.predict([20])["X"].mean()), -1)
            200.0
        """
        from rxn.analysis.estimators.problem import positive
        from rxn.analysis.fitting.results.prediction import predict
        from rxn.runtime.arguments.request import make_request, varies
        from rxn.runtime.execution.states import Origin

        problem = self._job.problem
        if varies(problem.model, set):
            raise UsageError("each name in set takes one value")
        inputs, origin = problem.recipe.prepared().inputs, Origin(problem.start_time, problem.start_time)
        grid = np.unique(problem.data.time) if times is None else times
        request = make_request(
            inputs, times=grid, runs=1, seed=self.seed if seed is None else seed, set=set, origin=origin
        )
        warn(request.notices)
        return predict(
            self._job, request.times, positive("draws", draws, 10**8, is_whole=True), request.seed, request.settings
        )

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Draw the pairs of parameters, and the data inside the 90% predictive band.

        Args:
            path: a `.png`, `.svg` or `.pdf` file to write the picture to.

        Returns:
            The Matplotlib figure.

        Raises:
            Error: the file cannot be written, or the fit has no draws yet.

        Example:
            >>> import pandas
            >>> model = rxn.parse("param k = 1; species X; 0 -> X @ k")
            >>> counts = pandas.DataFrame({"time": [10], "X": [99]})
            >>> found = rxn.fit(model, counts, {"k": "gamma(1, 100)"}, estimator="abc", draws=400, seed=1)
            >>> len(found.plot().axes)
            2
        """
        from rxn.analysis.fitting.results.plot import draw
        from rxn.runtime.plots.figures import save
        from rxn.runtime.storage.store import checked_form

        form = checked_form(Path(path), PICTURES) if path else ""
        if not self.best:
            raise UsageError("the fit has no draws yet; resume it")
        figure = draw(self._job)
        if path:
            with replacing(Path(path)) as file:
                save(figure, file, form)
        return figure

    def __repr__(self) -> str:
        rows = [["", "best", "mean", "sd", "95% interval", "R-hat", "ESS"]]
        for name, row in self.table.iterrows() if self.best else ():
            best, mean, low, high = (
                rounded(row[key], np.nan_to_num(row["sd"])) for key in ("best", "mean", "2.5%", "97.5%")
            )
            r_hat = "-" if math.isnan(row["r_hat"]) else f"{row['r_hat']:.3f}"
            rows.append([str(name), best, mean, f"{row['sd']:.2g}", f"{low} to {high}", r_hat, f"{row['ess']:.0f}"])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        chains, draws = self.posterior.sizes["chain"], self.posterior.sizes["draw"]
        facts = [f"{chains} chains of {draws:,} draws" if chains > 1 else f"{draws:,} draws"]
        facts += [f"{self.details[key]:,} {key}" for key in ("particles", "generations") if key in self.details]
        facts += [f"log-likelihood {self.log_likelihood:.3f} at the best point"] * math.isfinite(self.log_likelihood)
        work = f"{self.proposals:,} proposals, of which {self.exploded:,} exploded; seed {self.seed}"
        return "\n".join([*lines, "", f"{self.estimator}: {', '.join(facts)}", work])


def fit_of(job: Job) -> Fit:
    """Return what a job has come to."""
    from rxn.analysis.fitting.results import report

    tally = job.state.tally
    results = report.posterior(job), report.best_point(job), job.best_value, report.table(job)
    work = job.options.seed, tally.proposals, tally.exploded, tally.firings
    findings = tuple(report.doubts(job)), job.best is not None, report.details(job)
    return Fit(*results, job.estimator, job.reason, *work, *findings, _job=job)


def job_of(fit: Fit) -> Job:
    return fit._job
