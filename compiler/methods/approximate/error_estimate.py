"""A running estimate of how far each amount is from that of an exact run: the global error of numerical analysis.

A method adds the local error of each step. The linearised rate equations then carry it on, so that it fades where
the model forgets, and grows where the model amplifies. The estimate draws no random numbers and changes no run.
"""

from rxn.compiler.abi import Assumption
from rxn.compiler.driver.evidence import Evidence
from rxn.compiler.ir import Value, subroutine
from rxn.compiler.methods.approximate.network import Network
from rxn.compiler.methods.jacobian import Jacobian

_MAX_ERROR = 10.0
"""As a multiple of the amount. The linearised equations would let an error grow without limit."""
_NEGLIGIBLE = 1e-9
"""A relative error below this is dropped. With none left, nothing needs to be propagated."""
_TRACE = 1e-6
"""Derivatives are taken at no less than this, because a law is cut off where its reactant is exactly zero."""


class ErrorEstimate:
    """The error of each amount. With `has_fixed_steps`, each step is also compared with the species' lifetimes."""

    def __init__(self, network: Network, slopes: Jacobian, evidence: Evidence, has_fixed_steps: bool) -> None:
        self.k, self._network, self._slopes, self._evidence = network.k, network, slopes, evidence
        self._amounts, self._has_fixed_steps, species = network.run.values, has_fixed_steps, network.plan.counts
        self._errors, self._last = (evidence.array(name, species) for name in ("errors", "amounts with errors"))
        self._growth, self._diagonal = (self.k.array(f"error {name}", species) for name in ("growth", "diagonal"))

    def add(self, channel: Value | int, firings: Value) -> None:
        """Emit code that adds the error of a channel that has fired `firings` times too often."""
        for species, by in self._network.changes.over(channel):
            self._errors[species] += firings * by

    def propagate(self, span: Value) -> None:
        """Emit code that carries the errors through a step, implicitly in each species' own decay for stability."""
        k, network, errors = self.k, self._network, self._errors
        largest = k.variable(k.in_lanes(0.0))
        for species in network.species():
            largest.set(largest.max(abs(errors[species])))
        with k.when((largest > 0).any() | self._has_fixed_steps):
            for species in network.species():
                self._growth[species] = self._diagonal[species] = 0.0
            for channel in network.channels():
                for read, slope in self._slopes.of(channel, self._load):
                    for changed, by in network.changes.over(channel):
                        self._growth[changed] += slope * by * errors[read]
                        self._diagonal[changed] += k.value(changed == read).select(slope * by, 0.0)
            for species in network.species():
                amount, turnover = self._amounts[species], self._diagonal[species] * span
                error = errors[species] + self._growth[species] * span / (1 - turnover.min(0.0))
                limit = _MAX_ERROR * (amount + 1)
                errors[species] = (abs(error) > _NEGLIGIBLE * amount).select(error.min(limit).max(-limit), 0.0)
                self._last[species] = amount
                if self._has_fixed_steps:
                    self._evidence.add(Assumption.SHORT_STEPS, species, abs(turnover) * amount * span, amount * span)

    @subroutine()
    def rescale(self) -> None:
        """Emit code that shrinks each error with its amount, after events or exact firings have changed that."""
        for species in self._network.species():
            self._errors[species] *= ((self._amounts[species] + 1) / (self._last[species] + 1)).min(1.0)
            self._last[species] = self._amounts[species]

    @subroutine()
    def record(self, is_last: Value) -> None:
        """Emit code that adds the relative errors at a sample to the evidence.

        Each lies between -1 and 1, so no one run decides for an ensemble. A small part of a molecule is no error.
        """
        with self.k.range(0, self._network.plan.counts) as species:
            error, amount = self._errors[species], self._amounts[species]
            share = error / (abs(error).max(amount) + 1)
            self._evidence.add(Assumption.ACCURATE_COURSE, species, share, 1.0)
            self._evidence.add(Assumption.ACCURATE_END, species, is_last.select(share, 0.0), is_last)

    def _load(self, op: str, index: Value | int) -> Value:
        value = self._network.run.load(op, index)
        return value.max(_TRACE) if op == "count" else value
