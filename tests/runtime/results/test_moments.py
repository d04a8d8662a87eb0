from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from rxn.runtime.results.moments import Moments

ROWS = np.random.default_rng(1).normal(1e9, 3, (300, 9000))  # seven rows to a block


def whole():
    moments = Moments(ROWS.shape[1])
    moments.add(ROWS)
    return moments.finish()


def test_against_two_passes():
    np.testing.assert_allclose(whole(), [ROWS.mean(0), ROWS.std(0, ddof=1), ROWS.min(0), ROWS.max(0)], rtol=1e-7)


@settings(max_examples=25)
@given(st.lists(st.integers(0, len(ROWS)), max_size=8))
def test_any_sharing_gives_the_same_bits(cuts):
    total = Moments(ROWS.shape[1])
    for first, stop in pairwise([0, *sorted(cuts), len(ROWS)]):
        part = Moments(ROWS.shape[1], first)
        part.add(ROWS[first:stop])
        total.absorb(part.partial())
    assert (total.finish() == whole()).all()


def test_a_partial_grows_with_the_logarithm_of_its_rows():
    part = Moments(100, first=12_345)
    part.add(np.broadcast_to(1.0, (200_000, 100)))
    assert sum(array.size for array in part.partial().values()) < 200_000 * 100 / 100
