"""Collects a run's evidence on the assumptions of its method. See `rxn.compiler.abi.Assumption`."""

import math

from rxn.compiler.abi import EVIDENCE, Assumption, evidence_rows, evidence_shape
from rxn.compiler.ir import Array, Builder, Operand, Value
from rxn.compiler.plan.plan import Plan


class Evidence:
    """The sums of the run in flight. The driver clears them when it begins, and writes them out when it ends."""

    def __init__(self, k: Builder, plan: Plan) -> None:
        self.k, self._rows, self._size = k, evidence_rows(plan), math.prod(evidence_shape(plan))
        self._cleared: list[tuple[Array, int]] = []
        self._sums = self.array(EVIDENCE, self._size)

    def array(self, name: str, size: int) -> Array:
        """Return an array of the workspace that is zero when a run begins."""
        self._cleared.append((self.k.array(name, size), size))
        return self._cleared[-1][0]

    def add(
        self, assumption: Assumption, subject: Value | int, excess: Operand | None = None, scale: Operand | None = None
    ) -> None:
        """Emit code that adds to the sums of one species or reaction."""
        for column, amount in enumerate((excess, scale)):
            if amount is not None:
                self._sums[2 * (self._rows[assumption].start + subject) + column] += amount

    def reset(self) -> None:
        for array, size in self._cleared:
            with self.k.range(0, size) as index:
                array[index] = 0.0

    def write(self, address: Value, run: Value) -> None:
        """Emit code that adds the sums to the caller's array at `address`, unless that is null."""
        written = self.k.outside("evidence of runs", address)
        with self.k.when(address != 0), self.k.range(0, self._size) as index:
            written[run * self._size + index] += self._sums[index]
