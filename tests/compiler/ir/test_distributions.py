from functools import cache

import numpy as np
import pytest
from generated import fill
from scipy import stats
from support import SIGNIFICANCE, fits, has_mean

from rxn.compiler.ir.distributions import STREAM_WORDS, Distributions, PoissonVectors, poisson_lanes
from rxn.compiler.ir.random import Streams

MEANS = [1e-6, 1e-3, 0.3, 4, 9.99, 10, 12.5, 70, 1e3, 1e6, 1e9]
DRAWS = 200_000


def draws_for(mean):
    """Enough to see a count above zero some tens of times."""
    return int(max(DRAWS, 30 / mean))


def with_samplers(draw):
    def emit(x, generator):
        words = x.k.array("stream", STREAM_WORDS, np.int64)
        for index, word in enumerate(generator.state):
            words[index] = word
        samplers = Distributions(x.k, words)
        drawn = draw(samplers, x)
        for index, word in enumerate(generator.state):
            word.set(words[index])
        return drawn

    return emit


def seeded_once(streams, generator):
    is_seeded = streams.k.scalar("is seeded")
    with streams.k.when(is_seeded == 0):
        streams.seed(generator)
        is_seeded.set(1)
    return streams


def in_lanes(means, generator):
    with seeded_once(Streams(means.k, "lanes"), generator).drawing() as random:
        return poisson_lanes(random, means)


def in_vectors(means, generator):
    poissons = PoissonVectors(means.k, "draws", 8)
    seeded_once(poissons.streams, generator)
    poissons.values.store(0, means, 8)
    poissons.draw()
    return poissons.values.load(0, 8)


@pytest.mark.quick_cases("4", "70")
@pytest.mark.parametrize("mean", MEANS)
def test_poisson(mean):
    sample = fill(with_samplers(lambda draws, x: draws.poisson(0, x)), np.full(draws_for(mean), mean))
    assert fits(sample, stats.poisson(mean))


@pytest.mark.thorough
@pytest.mark.parametrize("emit", [in_vectors, in_lanes])
def test_poisson_in_vectors_of_mixed_means(emit):
    samples = fill(emit, np.tile([0, *MEANS[1:]], DRAWS), width=8).reshape(DRAWS, -1).T
    assert not samples[0].any()
    for mean, sample in zip(MEANS[1:], samples[1:], strict=True):
        assert fits(sample, stats.poisson(mean)), mean
    assert fits(fill(emit, np.full(draws_for(1e-6), 1e-6), width=8), stats.poisson(1e-6))


@pytest.mark.quick_cases("0.3")
@pytest.mark.parametrize("chance", [1e-7, 0.3, 0.5, 0.98])
def test_binomial(chance):
    trials = [round(mean / min(chance, 1 - chance)) for mean in MEANS[2:-1]] + [min(round(1e9 / chance), 10**15)]
    emit = with_samplers(lambda draws, n: draws.binomial(0, n, chance))
    for n, sample in zip(trials, fill(emit, np.tile(trials, DRAWS)).reshape(DRAWS, -1).T, strict=True):
        assert fits(sample, stats.binom(n, chance)), n


@pytest.mark.thorough
def test_binomial_at_a_mean_of_one_in_a_million():
    sample = fill(with_samplers(lambda draws, n: draws.binomial(0, n, 1e-7)), np.full(draws_for(1e-6), 10))
    assert fits(sample, stats.binom(10, 1e-7))


def test_hypergeometric():
    sample = fill(with_samplers(lambda draws, n: draws.hypergeometric(0, 40.0, 70.0, n)), np.full(50_000, 33))
    assert fits(sample, stats.hypergeom(110, 40, 33))


@pytest.mark.thorough
def test_gamma():
    samples = fill(with_samplers(lambda draws, x: draws.gamma(0, x)), np.tile(MEANS, DRAWS)).reshape(DRAWS, -1).T
    for shape, sample in zip(MEANS, samples, strict=True):
        # At small shapes most of the law lies below the least float, so that part is tested by its weight.
        hidden = stats.gamma.cdf(1e-300, shape)
        assert has_mean(sample < 1e-300, round(hidden, 9)), shape
        ranks = (stats.gamma.cdf(sample[sample >= 1e-300], shape) - hidden) / (1 - hidden)
        assert stats.kstest(ranks, "uniform").pvalue > SIGNIFICANCE, shape


@cache
def normals(which):
    return fill(lambda x, generator: generator.normals()[which], np.zeros(10**6))


@pytest.mark.thorough
def test_normals_are_normal_and_independent():
    for sample in (normals(0), normals(1), (normals(0) + normals(1)) / np.sqrt(2)):
        assert stats.kstest(sample, "norm").pvalue > SIGNIFICANCE
        assert has_mean(abs(sample) > 3.5, 2 * stats.norm.sf(3.5))
    assert has_mean(normals(0) ** 2 * normals(1) ** 2, 1)
