"""What the expressions of a model depend on, and the values of those that depend on nothing that changes."""

from collections.abc import Container, Iterable
from dataclasses import replace

from rxn.dsl.model.checks.network import Dependence, state_symbols
from rxn.dsl.model.maths.expressions import TIME, Expr, evaluate, fold, rebuild, symbol
from rxn.dsl.model.model import Event, Formula, Model, Species


class Constants:
    """Finds and evaluates the constant expressions of a model, and records the parameters that they use."""

    def __init__(self, model: Model, events: Iterable[Event] = (), reservoirs: Container[str] = ()) -> None:
        """Take a model whose declarations have no cycle, its events, and the variables that are boundary species."""
        self.model = model
        self._state = set(state_symbols(model))
        self.varies = Dependence(model, [TIME, *self._state])
        """Finds what makes an expression change between events."""
        assignments = [assignment for event in events for assignment in event.assignments]
        self._assigned, self._reservoirs = {name for name, _ in assignments}, reservoirs
        doubtful = (name for name, value in assignments if value.op != "number" or value.value < 0)
        self._may_turn = Dependence(model, map(symbol, doubtful))
        self._frozen: set[str] = set()
        self._opened: dict[Expr, Expr] = {}
        self._start: dict[Expr, float] = {TIME: 0.0}

    def is_species(self, expr: Expr) -> bool:
        return expr.op == "symbol" and isinstance(self.model.declarations[expr.value], Species)

    def stays_positive(self, expr: Expr) -> bool:
        """Return whether a name, or a constant that does not start below 0, is sure not to fall below it."""
        if self.varies(expr):
            return self.is_species(expr) or expr.value in self._reservoirs
        return not self._may_turn(expr)

    def at_start(self, expr: Expr) -> float:
        """Return the value of `expr` at time 0."""

        def visit(node: Expr, args: list[float]) -> float:
            return args[0] if node.op == "symbol" else float(evaluate(node, dict(zip(node.args, args, strict=True))))

        return fold(expr, visit, self._start, self._definition)

    def inlined(self, expr: Expr) -> Expr:
        """Return `expr` with the formulas that vary between events inlined."""

        def visit(node: Expr, args: list[Expr]) -> Expr:
            return node if not args else args[0] if node.op == "symbol" else rebuild(node, args)

        def operands(node: Expr) -> tuple[Expr, ...]:
            return self._definition(node) if self.varies(node) and node not in self._state else ()

        return fold(expr, visit, self._opened, operands)

    def freeze(self, expr: Expr) -> float | None:
        """Return the value of `expr` to build into the model, or None if it can change during a run."""
        reached: dict[Expr, None] = {}
        fold(expr, lambda node, args: None, reached, self._definition)
        names = {node.value for node in reached if node.op == "symbol"}
        if TIME in reached or names & self._assigned or not self._state.isdisjoint(reached):
            return None
        self._frozen |= names
        return self.at_start(expr)

    def with_frozen(self, model: Model) -> Model:
        """Return `model` with the built-in parameters turned into formulas, so that setting one is an error."""
        observed = model.source.observed
        frozen = [
            Formula(p.name, p.value, p.name in observed, p.position) for p in model.parameters if p.name in self._frozen
        ]
        free = tuple(p for p in model.parameters if p.name not in self._frozen)
        return replace(model, parameters=free, formulas=(*frozen, *model.formulas))

    def _definition(self, node: Expr) -> tuple[Expr, ...]:
        return (self.model.declarations[node.value].value,) if node.op == "symbol" else node.args
