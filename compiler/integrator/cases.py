"""Groups of expressions, of which generated code evaluates one that it picks by number."""

from collections.abc import Sequence

from rxn.compiler.expressions.lowering import lower
from rxn.compiler.expressions.shapes import ExpressionTable, Load, size
from rxn.compiler.ir import Builder, Value
from rxn.dsl.model.maths.expressions import Expr

_MAX_WRITTEN_OUT = 2000


class Cases:
    """A few groups are each written out, which lets the two ends of an interval share their code. Many share shapes."""

    def __init__(self, k: Builder, name: str, groups: Sequence[Sequence[Expr]]) -> None:
        self.k, self._name, self._groups = k, name, groups

    def values(self, number: Value, load: Load) -> list[Value]:
        """Emit code for the group with this number. It may be called once."""
        k, members = self.k, [expr for group in self._groups for expr in group]
        width = len(self._groups[0])
        if size(*members, limit=_MAX_WRITTEN_OUT) + len(members) > _MAX_WRITTEN_OUT:
            columns = (ExpressionTable(k, f"{self._name} {n}", members[n::width], load) for n in range(width))
            return [column.value(number) for column in columns]
        results = [k.variable(k.in_lanes(0.0)) for _ in range(width)]
        for case in k.cases(number, len(self._groups)):
            values = lower(k, self._groups[case], lambda leaf: load(leaf.op, leaf.value))
            for result, value in zip(results, values, strict=True):
                result.set(value)
        return [result.get() for result in results]
