"""Plans the continuous variables of a model, which make its runs a piecewise deterministic Markov process.

Between firings the variables follow known paths, so a rate or trigger that reads one is planned like one that reads
time. Under the rate equations a variable is just one more unknown.
"""

from rxn.compiler.expressions.intervals import Interval, bounds
from rxn.compiler.plan.indexing import Values, Varies
from rxn.compiler.plan.plan import PlannedVariables, VariableField, continuous, count
from rxn.dsl.model.maths.expressions import ZERO, Expr, apply, fold, never_negative, rebuild, substitute, total, walk
from rxn.dsl.model.maths.operations import CONDITIONS


class VariablePlanner:
    """Gives the variables their auxiliaries, and finds the firings that change their derivatives."""

    def __init__(self, values: Values, is_solved_by_driver: bool) -> None:
        self._values, self._is_solved_by_driver = values, is_solved_by_driver
        self._indices = [values.index[variable.name] for variable in values.model.variables]
        self._first_field = values.variables
        for _ in range(len(self._indices) * len(VariableField) * is_solved_by_driver):
            values.add_auxiliary()
        self._held: dict[Expr, Expr] = {}
        self._rewritten = {continuous(index): count(unknown) for unknown, index in enumerate(self._indices)}

    def plan(self) -> PlannedVariables:
        """Return the plan's variables. This adds auxiliaries."""
        derivatives = [self._values.live(variable.derivative) for variable in self._values.model.variables]
        if self._is_solved_by_driver:
            derivatives = self._along_rows(derivatives)
            derivatives = [fold(each, self._hold, self._rewritten, self._if_moving) for each in derivatives]
        held = tuple((leaf.value, part) for part, leaf in self._held.items())
        return PlannedVariables(tuple(derivatives), self._first_field, held)

    def derivatives_changed(self) -> Expr:
        """Return the condition that a firing has changed what some derivative reads."""
        return total(_differs(part, leaf) for part, leaf in self._held.items())

    def ranges(self) -> dict[Expr, Interval]:
        """Return the bounds of each variable over the window of time."""
        return {
            continuous(index): Interval(self._field(index, VariableField.LOW), self._field(index, VariableField.HIGH))
            for index in self._indices
        }

    def clipped(self, law: Expr) -> Expr:
        """Return a law that reads a variable as 0 where it is below 0 by no more than the solver's error."""
        read = self._read_by(law)
        return substitute(
            law, {leaf: apply("max", leaf, self._field(leaf.value, VariableField.FLOOR)) for leaf in read}
        )

    def error_of(self, law: Expr) -> Expr:
        """Return how far below 0 the solver's error may take a law, as it does `1 - p` when p tends to 1."""

        def is_positive(node: Expr, signs: list[bool]) -> bool:
            return never_negative(node, signs) if signs else node.op != "number" or node.value >= 0

        errors = {leaf: self._field(leaf.value, VariableField.ERROR) for leaf in self._read_by(law)}
        if not errors or fold(law, is_positive):
            return ZERO
        box = {leaf: Interval(leaf - error, leaf + error) for leaf, error in errors.items()}
        low, high, undefined = bounds(law, box.get, lambda leaf: leaf.op == "count")
        return apply("if", undefined, 0, high - low)

    def _along_rows(self, derivatives: list[Expr]) -> list[Expr]:
        """Return the derivatives with each input as the line of its present row."""
        parts = set(walk(*derivatives))
        read = {name: each for name, each in self._values.tabulated.items() if each.leaf in parts}
        self._values.stop_at_rows(read)
        lines = {each.leaf: each.line for each in read.values()}
        return [substitute(derivative, lines) for derivative in derivatives]

    def _read_by(self, law: Expr) -> list[Expr]:
        return [part for part in walk(law) if part.op == "continuous"]

    def _field(self, index: int, field: VariableField) -> Expr:
        return continuous(self._first_field + (index - self._indices[0]) * len(VariableField) + field)

    def _if_moving(self, node: Expr) -> tuple[Expr, ...]:
        return node.args if Varies.WITH_TIME in self._values.varies(node) else ()

    def _hold(self, node: Expr, args: list[Expr]) -> Expr:
        """Replace each largest part that only firings change by an auxiliary, which the solver takes as constant."""
        if args or Varies.WITH_STATE not in self._values.varies(node):
            return rebuild(node, args) if args else node
        self._held[node] = self._values.add_auxiliary()
        return self._held[node]


def _differs(part: Expr, held: Expr) -> Expr:
    """Return whether two values differ. One that is not a number may stand in a branch that is not taken."""
    if part.op == "count" or part.op in CONDITIONS:
        return apply("!=", part, held)
    return apply("and", apply("!=", part, held), apply("or", apply("==", part, part), apply("==", held, held)))
