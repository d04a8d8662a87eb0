"""The statistical checks pass a right sample, fail a slightly wrong one, and refuse one that is too small to tell."""

import numpy as np
import pytest
import xarray
from scipy import stats
from support import fits, follows, has_mean, has_normal_spread, has_variance, is_within

LAW = stats.poisson(100)
MARGINAL = xarray.DataArray([LAW.pmf(np.arange(200))], {"time": [1], "X_value": np.arange(200)})
CHECKS = {
    "fits": (lambda sample: fits(sample, LAW), lambda sample: sample + 1),
    "follows": (lambda sample: follows(sample, MARGINAL), lambda sample: sample + 1),
    "mean": (lambda sample: has_mean(sample, 100), lambda sample: sample + 1),
    "variance": (lambda sample: has_variance(sample, 100), lambda sample: 1.05 * sample),
    "spread": (lambda sample: has_normal_spread(sample, 10), lambda sample: 1.05 * sample),
}


@pytest.mark.parametrize(("check", "distort"), CHECKS.values(), ids=CHECKS)
def test_a_check_can_fail(check, distort):
    sample = LAW.rvs(10_000, random_state=1)
    assert check(sample)
    assert not check(distort(sample))
    assert not check(np.full(100, 90))
    with pytest.raises(AssertionError, match="too few runs"):
        check(sample[:4])


def test_a_tolerance_that_admits_zero_is_refused():
    with pytest.raises(AssertionError, match="from zero"):
        has_mean([0] * 99 + [1000], 10)
    with pytest.raises(AssertionError, match="nothing to compare"):
        is_within([], 1, 0.1)


def test_a_tiny_value_is_tested_as_strictly_as_any():
    assert is_within(1.1e-12, 1e-12, 1e-13)
    assert not is_within(2e-12, 1e-12, 1e-13)


def test_a_nearly_certain_value_is_tested_by_its_exceptions():
    marginal = xarray.DataArray([[0.999, 0.001]], {"time": [1], "X_value": [0, 1]})
    assert follows(np.repeat([0, 1], [4995, 5]), marginal)
    assert not follows(np.repeat([0, 1], [4970, 30]), marginal)
