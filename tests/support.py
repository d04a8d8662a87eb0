"""What the tests share: the list of exact samplers, and statistical checks.

A check returns whether a sample passes, and raises AssertionError if the sample is too small to tell.
"""

import io
import subprocess
import sys
import warnings
from functools import lru_cache
from importlib import import_module
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest
from scipy import stats

import rxn
from rxn.runtime.simulator import compile_model

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public test files are absent")

SIGNIFICANCE = 1e-4
SIGMAS = 4
_MIN_RUNS_FOR_A_MEAN, _MIN_RUNS_FOR_A_SPREAD = 20, 100
_BALLAST = "\nspecies ballast[1..70]; for i in 1..70: ballast[i] -> 0 @ 1"


class Sampler(NamedTuple):
    method: str
    options: tuple = ()
    ballast: bool = False
    """Whether idle reactions are added, which take a model past the size that is unrolled."""

    def __str__(self):
        return "-".join([self.method, *(str(value) for _, value in self.options), *["large"] * self.ballast])

    def compile(self, text):
        return simulator(text + _BALLAST * self.ballast, self.method, **dict(self.options))

    def final(self, text, name, until, runs=10_000, seed=1, **options):
        data = self.compile(text).run(until=until, points=2, runs=runs, seed=seed, record=[name], **options)
        return data[name].values[:, -1]


EXACT = [Sampler(m.name) for m in rxn.methods() if m.exact and not m.spatial and m.name != "auto"]
EXACT += [Sampler("direct", ballast=True), *(Sampler("rssa", (("search", s),)) for s in ("alias", "factored"))]
EXACT += [Sampler("rssa", (("search", "linear"),)), Sampler("rssa", (("search", "tree"), ("low_width", 3)))]
every_exact_sampler = pytest.mark.parametrize("sampler", EXACT, ids=str)


@lru_cache(maxsize=256)
def simulator(text, method="auto", **options):
    """Compiles only the vector width that a run turns out to need."""
    return compile_model(rxn.parse(text), method, options)


def fits(sample, distribution):
    """Pearson's test of whole numbers against a SciPy distribution, or against probabilities for 0, 1, 2, ..."""
    sample = np.ravel(sample)
    assert len(sample) >= _MIN_RUNS_FOR_A_SPREAD, "too few runs to test a distribution"
    if not hasattr(distribution, "cdf"):
        weights = np.asarray(distribution, float)
        distribution = stats.rv_discrete(values=(np.arange(len(weights)), weights / weights.sum()))
    low, high = distribution.support()
    if sample.min() < low or sample.max() > high:
        return False
    least = 10 / len(sample)
    edges = np.unique(distribution.ppf([least, *np.linspace(0.025, 0.975, 39), 1 - least]))
    edges = edges[distribution.sf(edges) > least / 2]
    expected = len(sample) * np.diff([0, *distribution.cdf(edges), 1])
    observed = np.bincount(np.searchsorted(edges, sample), minlength=len(expected))
    assert len(expected) > 1, "too few runs to test this distribution"
    return stats.chisquare(observed, expected).pvalue > SIGNIFICANCE


def is_within(found, expected, stderr, slack=0.0):
    """Whether `found` is within SIGMAS standard errors of `expected`, plus `slack` for an inexact expected value."""
    rounding = 1e-9 * (np.max(np.abs(expected)) or 1)
    found, expected, tolerance = np.broadcast_arrays(found, expected, SIGMAS * np.asarray(stderr) + slack + rounding)
    assert found.size, "there is nothing to compare"
    assert not expected.any() or not np.all(tolerance >= abs(expected)), "too few runs to tell this value from zero"
    return bool(np.all(abs(found - expected) <= tolerance))


def has_mean(sample, expected, slack=0.0):
    """Whether the mean over the first axis is `expected`, by the sample's own standard error."""
    sample = np.asarray(sample, float)
    assert len(sample) >= _MIN_RUNS_FOR_A_MEAN, "too few runs to test a mean"
    return is_within(sample.mean(axis=0), expected, sample.std(axis=0, ddof=1) / np.sqrt(len(sample)), slack)


def has_variance(sample, expected, slack=0.0):
    sample = np.asarray(sample, float)
    assert len(sample) >= _MIN_RUNS_FOR_A_SPREAD, "too few runs to test a variance"
    return has_mean((sample - sample.mean(axis=0)) ** 2 * len(sample) / (len(sample) - 1), expected, slack)


def has_normal_spread(sample, deviation):
    """The chi-square test of a nearly normal sample's standard deviation, which needs few runs."""
    assert len(sample) >= _MIN_RUNS_FOR_A_MEAN, "too few runs to test a standard deviation"
    low, high = stats.chi2(len(sample) - 1).interval(1 - SIGNIFICANCE)
    return bool(low < len(sample) * np.var(np.asarray(sample, float)) / deviation**2 < high)


def error_of(text, **options):
    with pytest.raises(rxn.ModelError) as caught:
        rxn.parse(text, **options)
    return str(caught.value)


def command_line(name, *arguments):
    return [str(Path(sys.executable).with_name(name)), *map(str, arguments)]


def command(*arguments, status=0):
    """Run `rxn` or `rxnc` in this process, which spares a second of imports."""
    streams = [io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2)]
    with mock.patch.multiple(sys, argv=list(map(str, arguments)), stdout=streams[0], stderr=streams[1]):
        with warnings.catch_warnings(action="default"), pytest.raises(SystemExit) as ended:
            import_module(f"rxn.cli.{arguments[0]}").main()
    done = subprocess.CompletedProcess(arguments, ended.value.code, *(s.buffer.getvalue().decode() for s in streams))
    assert done.returncode == status, done.stderr
    return done


def follows(sample, marginal):
    """As `fits`, against one name's probabilities from `rxn.distribution`, at its last time."""
    values, chances = marginal[marginal.dims[-1]].values, marginal.values[-1]
    assert len(sample) >= _MIN_RUNS_FOR_A_SPREAD, "too few runs to test a distribution"
    if (elsewhere := 1 - chances.max() / chances.sum()) * len(sample) < 20:  # too rare for Pearson's test
        misses = int((sample != values[chances.argmax()]).sum())
        return stats.binomtest(misses, len(sample), elsewhere).pvalue > SIGNIFICANCE
    return fits(sample, stats.rv_discrete(values=(values, chances / chances.sum())))
