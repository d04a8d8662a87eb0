"""The solution within the last step, as a polynomial of degree 4 for each unknown."""

from rxn.compiler.integrator.system import OdeSystem
from rxn.compiler.integrator.vectors import Vectors
from rxn.compiler.ir import Value

NEGLIGIBLE = 1e-240
"""Amounts below this count as 0, which keeps them well clear of the floats that are slow and lack digits."""


class DenseOutput:
    """At the fraction s of the step, an unknown is initial + s (change + (1 - s) (a + s (b + s c))).

    The system's totals have polynomials too, after those of the unknowns.
    """

    def __init__(self, vectors: Vectors, system: OdeSystem) -> None:
        k = self.k = vectors.k
        self._vectors, self._system = vectors, system
        self.start, self.span = k.scalar("ode step start"), k.scalar("ode step span")
        spare = 1 + len(system.totals)
        self.initial, *self.terms = (vectors.new(name, spare=spare) for name in ("initial", "change", "a", "b", "c"))
        if system.totals:
            summed = [(total.voxels * system.stride + total.unknown).tolist() for total in system.totals]
            self._summed = k.lists("ode summed", summed)

    @property
    def end(self) -> Value:
        """The end of the step. It equals the start if the step is too short to show in the time."""
        return self.start + self.span

    def fraction(self, time: Value) -> Value:
        return (time >= self.end).select(1.0, (time - self.start) / self.span)

    def value(self, index: Value | int, fraction: Value) -> Value:
        return _evaluate(fraction, *(array[index] for array in (self.initial, *self.terms)))

    def total(self, number: int, fraction: Value) -> Value:
        return self.value(self._vectors.length + number, fraction)

    def move_start(self, time: Value) -> None:
        """Emit code that makes the values at `time` the initial ones, and clears those that are lost in the noise."""
        at, fraction = self._vectors.at, self.fraction(time)
        with self._vectors.blocks() as index:
            value = _evaluate(fraction, *(at(array, index) for array in (self.initial, *self.terms)))
            at(self.initial, index).set((abs(value) < NEGLIGIBLE).select(0.0, value))
        self.start.set(time)

    def bounds(self, index: Value | int, first: Value, last: Value) -> tuple[Value, Value]:
        """Return bounds on an unknown between two fractions, from its chord and its greatest curvature."""
        _, a, b, c = (abs(term[index]) for term in self.terms)
        start, end = self.value(index, first), self.value(index, last)
        bend = (a + 2 * b + 3 * c) * (last - first) * (last - first)
        slack = (abs(end - start) >= 2 * bend).select(0.0, bend / 4)  # a steep chord leaves no room for a turn
        return start.min(end) - slack, start.max(end) + slack

    def sum_totals(self) -> None:
        if not self._system.totals:
            return
        with self.k.range(0, len(self._system.totals)) as total:
            for array in (self.initial, *self.terms):
                array[self._vectors.length + total] = 0.0
                with self._summed.each(total) as (index,):
                    array[self._vectors.length + total] += array[index]


def _evaluate(fraction: Value, initial: Value, change: Value, a: Value, b: Value, c: Value) -> Value:
    return initial + fraction * (change + (1 - fraction) * (a + fraction * (b + fraction * c)))
