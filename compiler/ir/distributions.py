"""Samplers that are exact at every mean, up to rounding. Counts go in and come out as reals.

Small means are inverted. Large ones use Hörmann's transformed rejection (PTRS and BTRS, 1993), with probabilities
in Loader's saddle-point form (2000), which loses no digits to cancellation.
"""

import math
from typing import NamedTuple

import numpy as np

from rxn.compiler.ir.builder import Builder, subroutine
from rxn.compiler.ir.elementary import exp, log, log_of_normal, polynomial
from rxn.compiler.ir.memory import Array
from rxn.compiler.ir.random import WORDS, Generator, MaskedGenerator, Streams
from rxn.compiler.ir.values import INT, REAL, Value

STREAM_WORDS = 8
"""The words from one generator to the next. They fill a cache line, so that threads share none."""
_MIN_REJECTED_MEAN = 10
_MAX_INVERSION_STEPS = 120
"""Only rounding error leads an inversion this far, and the draw is then made again."""
_MAX_PRODUCT_FACTORS = 16
_MIN_STIRLING = 8
_NEGLIGIBLE = 1e-18


class Distributions:
    """Emits scalar samplers. The first argument of each is the number of its generator in `words`."""

    def __init__(self, k: Builder, words: Array) -> None:
        self.k, self._words = k, words
        self._reciprocals = k.table(
            f"{words.name} reciprocals", [1 / max(n, 1) for n in range(_MAX_INVERSION_STEPS + 1)]
        )

    def generator(self, stream: Value | int) -> Generator:
        return Generator(self.k, [self._words.at(stream * STREAM_WORDS + word) for word in range(WORDS)])

    @subroutine(REAL)
    def poisson(self, stream: Value, mean: Value) -> Value:
        k, random = self.k, self.generator(stream)
        with k.when(~(mean >= _MIN_REJECTED_MEAN)):
            self._invert(random, mean, -mean, k.value(0.0), mean)
        with k.loop() as loop:
            draw, is_sure, height = _poisson_candidate(random, mean)
            self._return_if(is_sure, draw)
            loop.repeat_if(draw < 0)
            loop.exit_if(log(height) <= self._log_poisson(draw, mean))
        return draw

    @subroutine(REAL)
    def gamma(self, stream: Value, shape: Value) -> Value:
        """Return a gamma draw of scale 1 (Marsaglia and Tsang, 2000)."""
        k, random = self.k, self.generator(stream)
        d = (shape < 1).select(shape + 1, shape) - 1 / 3
        with k.loop() as loop:
            normal, _ = random.normals()
            root = 1 + normal / k.intrinsic("sqrt", 9 * d)
            loop.repeat_if(root <= 0)
            cube = root * root * root
            loop.exit_if(-random.exponential() < normal * normal / 2 + d * (1 - cube + 3 * log(root)))
        self._return_if(shape >= 1, d * cube)
        return d * cube * exp(-random.exponential() / shape)

    @subroutine(REAL, inline=True)
    def binomial(self, stream: Value, trials: Value, chance: Value) -> Value:
        is_likely = chance > 0.5
        rare = self._rare_binomial(stream, trials, is_likely.select(1 - chance, chance))
        return is_likely.select(trials - rare, rare)

    @subroutine(REAL)
    def _rare_binomial(self, stream: Value, n: Value, p: Value) -> Value:
        k, random, mean, q = self.k, self.generator(stream), n * p, 1 - p
        odds = p / q
        with k.when(~(mean >= _MIN_REJECTED_MEAN)):
            log_q = (q == 1).select(-p, log_of_normal(q) * p / (1 - q))  # the factor undoes the rounding of 1 - p
            self._invert(random, mean, n * log_q, odds, (n + 1) * odds)
        spread = k.intrinsic("sqrt", mean * q)
        b = 1.15 + 2.53 * spread
        a, mode = -0.0873 + 0.0248 * b + 0.01 * p, k.intrinsic("floor", mean + p)
        with k.loop() as loop:
            draw, is_sure, height = _propose(random, a, b, mean, 0.5, 0.92 - 4.2 / b, (2.83 + 5.1 / b) * spread)
            self._return_if(is_sure, draw)
            loop.repeat_if((draw < 0) | (draw > n))
            with k.when(abs(draw - mode) <= _MAX_PRODUCT_FACTORS):
                above, below = k.variable(1.0), k.variable(1.0)
                with k.range(0, abs(draw - mode).to(INT)) as step:
                    above *= (n - draw.min(mode) - step) * odds
                    below *= draw.min(mode) + step + 1
                loop.exit_if((draw > mode).select(height * below <= above, height * above <= below))
                loop.repeat_if(True)
            # A binomial probability is that of two Poisson counts, given their sum.
            at_draw, at_mode = (self._log_poisson(x, mean) + self._log_poisson(n - x, n * q) for x in (draw, mode))
            loop.exit_if(log(height) <= at_draw - at_mode)
        return draw

    @subroutine(REAL)
    def hypergeometric(self, stream: Value, marked: Value, others: Value, taken: Value) -> Value:
        """Return how many are marked when `taken` items are picked without replacement.

        Each item gets a uniform rank, which is revealed only as far as is needed to find the lowest `taken`.
        """
        k = self.k
        found, good, bad, left = (k.variable(start) for start in (0.0, marked, others, taken))
        with k.loop() as loop:
            loop.exit_if((left == 0) | (good == 0))
            low_good, low_bad = (self.binomial(stream, group, left / (good + bad)) for group in (good, bad))
            fit = low_good + low_bad <= left
            found += fit.select(low_good, 0.0)
            left -= fit.select(low_good + low_bad, 0.0)
            good.set(fit.select(good - low_good, low_good))
            bad.set(fit.select(bad - low_bad, low_bad))
        return found.get()

    def _invert(self, random: Generator, mean: Value, log_first: Value, fall: Value, rise: Value) -> None:
        """Emit code that returns a draw, by inversion, from a law in which P(n) / P(n - 1) = rise / n - fall."""
        k = self.k
        with k.loop():
            rest = k.variable(random.uniform())
            with k.when(~(rest >= 1 - mean)):  # P(0) is at least this
                k.leave(0.0)
            count, chance = k.variable(0), k.variable(exp(log_first))
            with k.loop() as search:
                with k.when(rest < chance):
                    k.leave(count.to(REAL))
                rest -= chance
                count += 1
                chance *= rise * self._reciprocals[count] - fall
                search.exit_if((count == _MAX_INVERSION_STEPS) | (chance < _NEGLIGIBLE), rarely=True)

    def _return_if(self, is_sure: Value, draw: Value) -> None:
        with self.k.when(is_sure):
            self.k.leave(draw)

    @subroutine(REAL)
    def _log_poisson(self, count: Value, mean: Value) -> Value:
        return _log_poisson(count, mean)


class PoissonVectors:
    """The Poisson sampler for an array of means, in vectors that have the same width on every CPU."""

    def __init__(self, k: Builder, name: str, size: int) -> None:
        self.k, self.streams = k, Streams(k, f"{name} streams")
        self._size = -(-size // Streams.COUNT) * Streams.COUNT
        self.values = k.array(name, self._size)
        self._means, self._draws = (k.array(f"{name} {part}", self._size + 1) for part in ("means", "candidates"))
        self._positions = k.array(f"{name} positions", self._size + 1, np.int32)

    @subroutine()
    def draw(self) -> None:
        """Replace each mean in `values` by a draw.

        Rejected means are packed together for another round, so that no vector waits on one unlucky lane.
        """
        k, left, width = self.k, self.k.variable(0), Streams.COUNT
        with k.range(0, self._size) as position:
            self._means[left], self._positions[left] = self.values[position], position
            left += self.values[position] >= _MIN_REJECTED_MEAN
        with self.streams.drawing() as random:
            with k.range(0, self._size, width) as first:
                mean = self.values.load(first, width)
                small = (mean < _MIN_REJECTED_MEAN).select(mean, 0.0)
                with k.when((small > 0).any()):
                    self.values.store(first, _invert_lanes(random, small), width)
            with k.loop() as loop:
                loop.exit_if(left == 0)
                with k.range(0, left, width) as first:
                    self._draws.store(first, _poisson_trial(random, self._means.load(first, width)), width)
                left.set(self._keep_rejected(left.get()))

    def _keep_rejected(self, count: Value) -> Value:
        kept = self.k.variable(0)
        with self.k.range(0, count) as n:
            self.values[self._positions[n]] = self._draws[n]
            self._means[kept], self._positions[kept] = self._means[n], self._positions[n]
            kept += self._draws[n] < 0
        return kept.get()


class LanePoissons:
    """The Poisson sampler for one run in each lane. A lane's draws are the same at every SIMD width."""

    def __init__(self, k: Builder, name: str) -> None:
        self.k, self.random = k, MaskedGenerator(k, name)

    @subroutine(REAL)
    def draw(self, mean: Value) -> Value:
        """Return a draw for each lane. One whose mean is 0 takes no random number."""
        k, random, is_large = self.k, self.random, mean >= _MIN_REJECTED_MEAN
        found, large = k.variable(is_large.select(-1.0, 0.0)), mean.max(_MIN_REJECTED_MEAN)
        with k.when((is_small := ~is_large & (mean > 0)).any()):
            random.only(is_small)
            found += _invert_lanes(random, is_small.select(mean, 0.0))
        with k.loop() as loop:
            loop.exit_if(~(is_open := found < 0).any())
            random.only(is_open)
            draw, is_sure, height = _poisson_candidate(random, large)
            is_accepted = k.variable(is_sure)
            with k.when((is_open & ~is_sure).any()):
                is_accepted.set(is_sure | (log_of_normal(height) <= _log_poisson(draw, large)))
            found.set((is_open & is_accepted).select(draw, found))
        return found.get()


def poisson_lanes(random: Generator, mean: Value) -> Value:
    """Return a Poisson draw for each of a vector of means, each from its own generator."""
    k, is_large = random.k, mean >= _MIN_REJECTED_MEAN
    found = k.variable(is_large.select(-1.0, 0.0))
    with k.when((~is_large & (mean > 0)).any()):
        found += _invert_lanes(random, is_large.select(0.0, mean))
    with k.loop() as loop:
        loop.exit_if(~(found < 0).any())
        found.set((found < 0).select(_poisson_trial(random, mean), found))
    return found.get()


def _poisson_trial(random: Generator, mean: Value) -> Value:
    """Return a draw at a large mean, or a negative number if it is rejected."""
    mean = mean.max(_MIN_REJECTED_MEAN)
    draw, is_sure, height = _poisson_candidate(random, mean)
    return (is_sure | (log_of_normal(height) <= _log_poisson(draw, mean))).select(draw, -1.0)


def _invert_lanes(random: Generator, mean: Value) -> Value:
    k = random.k
    rest, chance, found, count = (k.variable(start) for start in (random.uniform(), exp(-mean), mean * 0.0, 0.0))
    with k.loop() as loop:
        rest -= chance
        goes_on = (rest >= 0) & (chance > _NEGLIGIBLE)
        loop.exit_if(~goes_on.any())
        found += goes_on
        count += 1
        chance *= mean * (1 / count)
    return found.get()


class _Candidate(NamedTuple):
    draw: Value
    is_sure: Value
    height: Value
    """A draw that is not sure is accepted if this is below its probability."""


def _propose(random: Generator, a: Value, b: Value, mean: Value, shift: float, sure: Value, scale: Value) -> _Candidate:
    k = random.k
    u, v = random.positive_uniform() - 0.5, random.positive_uniform()
    edge, whole = 0.5 - abs(u), k.intrinsic("floor", mean)
    draw = whole + k.intrinsic("floor", (2 * a / edge + b) * u + (mean - whole) + shift)
    return _Candidate(draw, (edge >= 0.07) & (v <= sure), v * scale * edge * edge / (a + b * edge * edge))


def _poisson_candidate(random: Generator, mean: Value) -> _Candidate:
    b = 0.931 + 2.53 * random.k.intrinsic("sqrt", mean)
    return _propose(random, -0.059 + 0.02483 * b, b, mean, 0.43, 0.9277 - 3.6224 / (b - 2), 1.1239 + 1.1328 / (b - 3.4))


def _log_poisson(count: Value, mean: Value) -> Value:
    gap, ratio, inverse = count - mean, (count - mean) / (count + mean), 1 / count
    near = gap * ratio + 2 * count * ratio * polynomial(ratio * ratio, [0.0, *(1 / n for n in range(3, 19, 2))])
    deviance = (abs(ratio) < 0.1).select(near, count * log_of_normal(count / mean) - gap)
    error = inverse * polynomial(inverse * inverse, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360])
    for n in range(1, _MIN_STIRLING):
        error = (count == n).select(math.lgamma(n + 1) - (n * math.log(n) - n + math.log(math.tau * n) / 2), error)
    return (count == 0).select(-mean, -deviance - log_of_normal(math.tau * count) / 2 - error)
