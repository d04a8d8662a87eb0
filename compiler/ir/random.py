"""Random numbers: xoshiro256++ (Blackman and Vigna, 2021), with one generator for each run."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from rxn.compiler.ir.builder import Builder
from rxn.compiler.ir.elementary import log_of_normal, polynomial
from rxn.compiler.ir.values import INT, REAL, Value, Variable, shaped

WORDS = 4
_GOLDEN = 0x9E3779B97F4A7C15


def scramble(z: Value) -> Value:
    """Return the output function of SplitMix64 at `z`. It is one to one, and keeps 0 at 0."""
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return z ^ (z >> 31)


def to_uniform(bits: Value) -> Value:
    """Return the top 53 of 64 bits as a fraction in [0, 1)."""
    if bits.width == 1:
        return (bits >> 11).to(REAL) * 2.0**-53
    # With the top bit clear LLVM would use a signed conversion, which AVX2 does one element at a time.
    return Value(bits.k, bits.k.emit.uitofp((bits & -(2**11)).ir, shaped(REAL, bits.width))) * 2.0**-64


def to_positive_uniform(bits: Value) -> Value:
    """Return the top 52 of 64 bits as a fraction in (0, 1)."""
    return ((bits >> 12) | (0x3FF << 52)).bits_as(REAL) - (1 - 2.0**-53)


class Generator:
    """Emits draws from one xoshiro256++ generator, or from one in each lane."""

    def __init__(self, k: Builder, state: Sequence[Variable]) -> None:
        self.k, self.state = k, state

    def seed(self, seed: Value, stream: Value) -> None:
        """Emit code that sets the state. Each word mixes both keys in its own way, so no two pairs share a state."""
        for index, word in enumerate(self.state):
            word.set(scramble(scramble(seed + (index + 1) * _GOLDEN) + stream * _GOLDEN))

    def bits(self) -> Value:
        a, b, c, d = (word.get() for word in self.state)
        result = self._rotate(a + d, 23) + a
        c, d = c ^ a, d ^ b
        for word, value in zip(self.state, (a ^ d, b ^ c, c ^ (b << 17), self._rotate(d, 45)), strict=True):
            word.set(value)
        return result

    def uniform(self) -> Value:
        """Return a uniform draw from [0, 1), with 53 random bits."""
        return to_uniform(self.bits())

    def positive_uniform(self) -> Value:
        """Return a uniform draw from (0, 1)."""
        return to_positive_uniform(self.bits())

    def exponential(self) -> Value:
        return -log_of_normal(self.positive_uniform())

    def normals(self) -> tuple[Value, Value]:
        """Return two standard normal draws, by the Box-Muller transform.

        The sine and cosine come from series in half the angle, which converge fast.
        """
        radius = self.k.intrinsic("sqrt", 2 * self.exponential())
        half = math.pi * (self.positive_uniform() - 0.5)
        cosine, ratio = (
            polynomial(half * half, [(-1) ** n / math.factorial(2 * n + odd) for n in range(11)]) for odd in (0, 1)
        )
        sine = half * ratio
        return radius * (cosine - sine) * (cosine + sine), 2 * radius * sine * cosine

    def _rotate(self, word: Value, by: int) -> Value:
        return self.k.intrinsic("fshl", word, word, by, kind=INT)


class MaskedGenerator(Generator):
    """A generator in each lane, which steps only in the lanes that need a number."""

    def __init__(self, k: Builder, name: str) -> None:
        words = k.array(name, WORDS, np.int64)
        super().__init__(k, [words.at(word) for word in range(WORDS)])
        self._mask = k.scalar(f"{name} mask", np.int64)

    def only(self, lanes: Value) -> None:
        """Emit code that has the next draws step these lanes alone."""
        self._mask.set(lanes.select(-1, 0))

    def bits(self) -> Value:
        before = [word.get() for word in self.state]
        result = super().bits()
        for word, old in zip(self.state, before, strict=True):
            word.set((self._mask < 0).select(word, old))
        return result


class Streams:
    """Generators that step together as one vector. Their number is fixed, so that draws do not depend on the CPU."""

    COUNT = 8

    def __init__(self, k: Builder, name: str) -> None:
        self.k, self._words = k, k.array(name, WORDS * self.COUNT, np.int64)

    def seed(self, source: Generator) -> None:
        with self.k.range(0, WORDS * self.COUNT) as word:
            self._words[word] = source.bits()

    @contextmanager
    def drawing(self) -> Iterator[Generator]:
        words = [self.k.variable(self._words.load(word * self.COUNT, self.COUNT)) for word in range(WORDS)]
        yield Generator(self.k, words)
        for word, value in enumerate(words):
            self._words.store(word * self.COUNT, value, self.COUNT)
