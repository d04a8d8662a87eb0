"""A dense system of linear equations, solved by elimination with partial pivoting."""

from rxn.compiler.ir import Builder, Value, Variable, subroutine


class LinearSystem:
    """An augmented matrix. Each row holds its coefficients and then its right-hand side."""

    def __init__(self, k: Builder, name: str, size: int) -> None:
        self.k, self.size = k, size
        self._rows = k.array(name, size * (size + 1))

    def at(self, row: Value | int, column: Value | int) -> Variable:
        return self._rows.at(row * (self.size + 1) + column)

    def side(self, row: Value | int) -> Variable:
        """Return the right-hand side of a row, which after `solve` is that row's unknown."""
        return self.at(row, self.size)

    def add(self, row: Value | int, column: Value | int, amount: Value) -> None:
        self.at(row, column).set(self.at(row, column) + amount)

    def make_identity(self) -> None:
        with self.k.range(0, self.size) as row, self.k.range(0, self.size) as column:
            self.at(row, column).set(row == column)

    @subroutine()
    def solve(self) -> None:
        """Replace the right-hand side by the solution, which is not finite if the system is singular."""
        k, size, at = self.k, self.size, self.at
        with k.range(0, size) as step:
            best = k.variable(step)
            with k.range(step + 1, size) as row:
                best.set((abs(at(row, step)) > abs(at(best, step))).select(row, best))
            pivot = at(best, step).get()
            with k.range(step, size + 1) as column:
                scaled = at(best, column) / pivot
                at(best, column).set(at(step, column))
                at(step, column).set(scaled)
            with k.range(step + 1, size) as row:
                factor = at(row, step).get()
                with k.when(factor != 0), k.range(step, size + 1) as column:  # a network's matrix is mostly zeros
                    self.add(row, column, -factor * at(step, column))
        with k.range(1, size + 1) as back, k.range(size - back + 1, size) as column:
            self.add(size - back, size, -at(size - back, column) * self.side(column))
