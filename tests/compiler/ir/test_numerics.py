import numpy as np
import pytest
from generated import fill
from scipy import stats

from rxn.compiler.ir import elementary

RANDOM = np.random.default_rng(1)


@pytest.mark.parametrize(
    ("emit", "reference", "inputs"),
    [
        (elementary.log, np.log, [*10 ** RANDOM.uniform(-320, 308, 4000), 0, -1, 1, np.inf, np.nan, 1 + 1e-9, 2, 3]),
        (elementary.exp, np.exp, [*RANDOM.uniform(-700, 709, 4000), 0, -800, 800, np.inf, -np.inf, np.nan, 1, 1e-9]),
    ],
)
def test_functions_are_accurate_and_the_same_at_every_width(emit, reference, inputs):
    scalar, vector = (fill(lambda x, random: emit(x), inputs, width) for width in (1, 8))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(scalar, reference(inputs), rtol=1e-15)
    np.testing.assert_array_equal(scalar, vector)


@pytest.mark.parametrize(("draw", "law"), [("uniform", "uniform"), ("exponential", "expon")])
def test_draws_follow_their_law(draw, law):
    sample = fill(lambda x, random: getattr(random, draw)(), np.zeros(200_000))
    assert stats.kstest(sample, law).pvalue > 1e-4
    assert abs(np.corrcoef(sample[1:], sample[:-1])[0, 1]) < 4 / len(sample) ** 0.5


def test_a_uniform_draw_keeps_53_bits():
    whole = fill(lambda x, random: random.uniform(), np.zeros(1000)) * 2.0**53
    assert (whole == np.floor(whole)).all() and (whole % 2 == 1).any()
