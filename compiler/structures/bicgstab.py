"""Solves a sparse system by BiCGSTAB (van der Vorst, 1992), preconditioned with its incomplete LU factorisation."""

import math

from rxn.compiler.ir import Array, Value, subroutine
from rxn.compiler.structures.sparse_lu import RightSide, SparseLU

_MAX_ITERATIONS = 100


class BiCGStab:
    """The solution is good enough when each entry's preconditioned residual is within `atol` + `rtol` of its size."""

    def __init__(self, matrix: SparseLU, name: str, atol: Array, rtol: float) -> None:
        k = self.k = matrix.k
        self._matrix, self._atol, self._rtol = matrix, atol, rtol
        self.solution = k.array(f"{name} solution", matrix.size)
        self._original = k.array(f"{name} matrix", matrix.entries)
        self._weight, self._residual, self._shadow, self._direction, self._image, self._product = (
            k.array(f"{name} {part}", matrix.size)
            for part in ("weight", "residual", "shadow", "direction", "image", "product")
        )

    def factor(self) -> None:
        with self.k.range(0, self._matrix.entries) as place:
            self._original[place] = self._matrix.values[place]
        self._matrix.factor()

    def solve(self, right_side: RightSide) -> None:
        """Emit code that sets `solution`, to not-a-number if the iteration does not converge."""
        self._matrix.solve(right_side, self.solution.at)
        self._iterate()

    @subroutine()
    def _iterate(self) -> None:
        k, x, residual, direction, image = self.k, self.solution, self._residual, self._direction, self._image
        with k.range(0, self._matrix.size) as i:
            self._weight[i] = 1 / (self._atol[i] + self._rtol * abs(x[i]))
            residual[i] = self._shadow[i] = direction[i] = x[i]
            x[i] = 0.0
        overlap = k.variable(self._dot(self._shadow, residual))
        with k.range(0, _MAX_ITERATIONS):
            self._leave_if_converged()
            self._apply(direction)
            alpha = overlap / self._dot(self._shadow, self._product)
            with k.range(0, self._matrix.size) as i:
                image[i] = self._product[i]
                x[i] += alpha * direction[i]
                residual[i] -= alpha * image[i]
            self._leave_if_converged()
            self._apply(residual)
            omega = self._dot(self._product, residual) / self._dot(self._product, self._product)
            with k.range(0, self._matrix.size) as i:
                x[i] += omega * residual[i]
                residual[i] -= omega * self._product[i]
            before = overlap.get()
            overlap.set(self._dot(self._shadow, residual))
            beta = overlap / before * alpha / omega
            with k.range(0, self._matrix.size) as i:
                direction[i] = residual[i] + beta * (direction[i] - omega * image[i])
        x[0] = math.nan

    def _leave_if_converged(self) -> None:
        """A residual that is not a number ends the iteration too, and has spoilt the solution."""
        k, worst, checksum = self.k, self.k.variable(0.0), self.k.variable(0.0)
        with k.range(0, self._matrix.size) as i:
            worst.set(worst.max(abs(self._residual[i]) * self._weight[i]))
            checksum += 0 * self._residual[i]
        self.solution[0] += checksum
        with k.when((worst <= 1) | (checksum != 0)):
            k.leave()

    def _apply(self, vector: Array) -> None:
        k, matrix = self.k, self._matrix
        with k.range(0, matrix.size) as row:
            product = k.variable(0.0)
            with k.range(matrix.first[row], matrix.stop[row]) as place:
                product += self._original[place] * vector[matrix.column[place]]
            self._product[row] = product
        matrix.solve(self._product.at, self._product.at)

    def _dot(self, a: Array, b: Array) -> Value:
        total = self.k.variable(0.0)
        with self.k.range(0, self._matrix.size) as i:
            total += (a[i] * self._weight[i]) * (b[i] * self._weight[i])
        return total.get()
